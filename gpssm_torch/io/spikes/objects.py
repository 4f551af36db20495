"""NWB files, and the objects of Neo, pynapple, PyNWB and SpikeInterface, which are known by their attributes."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.io.spikes.build import make_trains, spike_seconds
from gpssm_torch.io.spikes.events import from_events, read_events
from gpssm_torch.io.spikes.trains import SpikeTrains, in_seconds
from gpssm_torch.runtime.checks import given, import_extra, warn_unused

LABELS = ("quality", "group", "KSLabel", "label")
ALWAYS = np.array([[-np.inf, np.inf]])


def _labels(columns: Any, get: Any) -> list[str] | None:
    """From the first column of quality labels. "group" is more often an electrode's."""
    for name in (name for name in LABELS if name in columns):
        words = [v.decode() if isinstance(v, bytes) else "" if pd.isna(v) else str(v) for v in get(name)]
        if name != "group" or {word.lower() for word in words} & {"good", "mua", "noise"}:
            return words
    return None


def _without(intervals: np.ndarray, holes: np.ndarray) -> np.ndarray:
    for start, stop in holes:
        pieces = np.r_[np.minimum(intervals, start), np.maximum(intervals, stop)]
        intervals = pieces[pieces[:, 1] > pieces[:, 0]]
    return intervals


def _from_units(table: Any) -> SpikeTrains:
    """An NWB table of units."""
    if table is None or "spike_times" not in table.colnames:
        raise ValueError("it has no table of units with spike times.")

    def ragged(name: str) -> list[np.ndarray]:
        return np.split(np.asarray(table[name].target.data[:]), np.asarray(table[name].data[:], np.int64)[:-1])

    trains = make_trains(
        ragged("spike_times"), None, table.id[:], _labels(table.colnames, lambda name: table[name].data[:])
    )
    if "obs_intervals" not in table.colnames:
        return trains
    return replace(trains, observed=[own.reshape(-1, 2) if own.size else ALWAYS for own in ragged("obs_intervals")])


def _from_nwb(content: Any) -> SpikeTrains:
    trains = _from_units(content.units)
    tables = {name: getattr(content, name) for name in ("trials", "epochs", "invalid_times")} | dict(
        content.intervals or {}
    )
    trials = {
        name: np.c_[t["start_time"].data[:], t["stop_time"].data[:]] for name, t in tables.items() if t is not None
    }
    if "invalid_times" not in trials:
        return replace(trains, trials=trials)
    observed = [_without(own, trials["invalid_times"]) for own in trains.observed or [ALWAYS] * len(trains)]
    return replace(trains, trials=trials, observed=observed)


def read_nwb(path: Path) -> SpikeTrains:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about schema versions
        with import_extra("pynwb", "spikes").NWBHDF5IO(path, "r") as io:
            return _from_nwb(io.read())


def _observed(train: Any, times: list[np.ndarray]) -> np.ndarray:
    """pynapple's default support runs from the first spike to the last, which says nothing of the recording."""
    if hasattr(train, "t_stop"):
        return in_seconds([[train.t_start, train.t_stop]])
    if not hasattr(train, "time_support") or not len(support := in_seconds(train.time_support).reshape(-1, 2)):
        return ALWAYS
    every = np.concatenate(times)
    if len(support) == 1 and len(every) and np.allclose(support[0], [every.min(), every.max()], 0, 1e-9):
        return ALWAYS
    return support


def _neo_ids(trains: list[Any]) -> list[Any] | None:
    for key in ("unit_id", "cluster_id", "id", None):
        ids = [getattr(t, "annotations", {}).get(key) if key else getattr(t, "name", None) for t in trains]
        if None not in ids and len(set(ids)) == len(ids):
            return ids
    return None


def _from_sorting(sorting: Any) -> SpikeTrains:
    if sorting.get_num_segments() != 1:
        raise ValueError(f"This sorting has {sorting.get_num_segments()} segments. Pass one of them.")
    ids, labels = sorting.get_unit_ids(), _labels(sorting.get_property_keys(), sorting.get_property)
    return make_trains(
        [sorting.get_unit_spike_train(unit) for unit in ids], sorting.get_sampling_frequency(), ids, labels
    )


def _from_whole(source: Any) -> SpikeTrains | None:
    """Objects that are no collection of trains, and know their units."""
    if hasattr(source, "session_start_time"):
        return _from_nwb(source)
    if hasattr(source, "colnames"):
        return _from_units(source)
    if hasattr(source, "get_unit_spike_train"):
        return _from_sorting(source)
    if isinstance(source, pd.DataFrame) and "spike_times" in source and source["spike_times"].dtype == object:
        trains = make_trains(list(source["spike_times"]), None, source.index, _labels(source.columns, source.get))
        return replace(trains, observed=[np.reshape(own, (-1, 2)) for own in source.get("obs_intervals", ())])
    if hasattr(source, "time_support") and hasattr(source, "d"):
        if source.d.ndim > 1 or (source.d % 1).any():
            raise ValueError(
                "This pynapple object holds signals or counts, not spikes. Pass counts to fit as they are."
            )
        trains = from_events(source.t, source.d, None, 1.0)  # as `to_tsd` makes it
        return replace(trains, observed=[_observed(source, trains.times)] * len(trains))
    return None


def read_objects(source: Any, rate: float | None) -> SpikeTrains:
    if (whole := _from_whole(source)) is not None:
        warn_unused(given(sample_rate=rate), "this object knows its units")
        return whole
    if isinstance(source, pd.DataFrame):
        return read_events(source, rate)
    if hasattr(source, "segments"):
        if len(source.segments) != 1:
            raise ValueError(f"This Neo block has {len(source.segments)} segments. Pass one of them.")
        source = source.segments[0]
    epochs, source = getattr(source, "epochs", ()), getattr(source, "spiketrains", source)
    if hasattr(source, "to_bool_array"):
        raise ValueError("These spikes are binned already. Pass source.to_array().T to fit.")
    if not hasattr(source, "__len__"):
        raise ValueError(f"source must be a path, lists of spike times, or a Neo or pynapple object, got {source!r}.")
    if isinstance(source, Mapping) or (isinstance(source, pd.Series) and source.dtype == object):
        units, trains = list(source.keys()), [source[key] for key in list(source.keys())]
    else:
        alone = (
            hasattr(source, "rescale") or hasattr(source, "t") or (len(source) > 0 and np.isscalar(next(iter(source))))
        )
        units, trains = None, [source] if alone else list(source)
    known = [hasattr(t, "rescale") or hasattr(t, "t") or np.asarray(t).dtype.kind == "m" for t in trains]
    warn_unused(given(sample_rate=rate) * all(known), "these objects know their units")
    times = [
        in_seconds(getattr(t, "t", t)) if own else spike_seconds(t, rate or 1)
        for t, own in zip(trains, known, strict=True)
    ]
    bare = np.concatenate([[], *(t for t, own in zip(times, known, strict=True) if not own)])
    if rate is None and len(bare) and not (bare % 1).any():
        warnings.warn(
            "These times are all whole numbers, and are taken as seconds. If they are samples, set sample_rate in Hz.",
            stacklevel=3,
        )
    ids = _neo_ids(trains) if units is None and all(hasattr(train, "t_stop") for train in trains) else None
    labels = _labels(getattr(source, "metadata_columns", ()), getattr(source, "get_info", None))
    return replace(
        make_trains(times, None, units or ids, labels),
        observed=[_observed(source if hasattr(source, "time_support") else train, times) for train in trains],
        trials={epoch.name or "trials": in_seconds(epoch) for epoch in epochs},
        were_positions=ids is not None,
    )
