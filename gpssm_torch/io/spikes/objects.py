"""Spikes in memory: lists, dicts, DataFrames, and the objects of Neo, pynapple, PyNWB and SpikeInterface.

Those libraries are optional, so their objects are known by their attributes:

| Attribute              | Object                                        |
|------------------------|-----------------------------------------------|
| `session_start_time`   | PyNWB's file                                  |
| `colnames`             | PyNWB's table of units                        |
| `get_unit_spike_train` | SpikeInterface's sorting                      |
| `segments`             | Neo's block                                   |
| `spiketrains`          | Neo's segment                                 |
| `t_stop`               | Neo's spike train                             |
| `rescale`              | any array with physical units, as Neo's are   |
| `to_bool_array`        | Elephant's binned trains                      |
| `time_support`         | any of pynapple's                             |
| `t`, and with it `d`   | pynapple's times, and times that carry values |
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.io.spikes.build import ALWAYS, make_trains, quality_labels, spike_seconds
from gpssm_torch.io.spikes.events import from_events, read_events
from gpssm_torch.io.spikes.nwb import from_nwb_file, from_units_table
from gpssm_torch.io.spikes.trains import SpikeTrains, in_seconds
from gpssm_torch.runtime.checks import given, warn_unused

NEO_ID_ANNOTATIONS = ("unit_id", "cluster_id", "id")  # in order of preference
PYNAPPLE_PRECISION = 1e-9  # seconds, to which it rounds times


def read_objects(source: Any, rate: float | None) -> SpikeTrains:
    recording = _from_recording(source)
    if recording is not None:
        warn_unused(given(sample_rate=rate), "this object knows its units")
        return recording
    if isinstance(source, pd.DataFrame):
        return read_events(source, rate)
    if hasattr(source, "segments"):
        if len(source.segments) != 1:
            raise ValueError(f"This Neo block has {len(source.segments)} segments. Pass one of them.")
        source = source.segments[0]
    trains = _from_collection(getattr(source, "spiketrains", source), rate)
    epochs = {epoch.name or "trials": in_seconds(epoch) for epoch in getattr(source, "epochs", ())}
    return replace(trains, trials=epochs)


def _from_recording(source: Any) -> SpikeTrains | None:
    """From an object that is no collection of trains and knows its unit of time, or None for any other."""
    if hasattr(source, "session_start_time"):
        return from_nwb_file(source)
    if hasattr(source, "colnames"):
        return from_units_table(source)
    if hasattr(source, "get_unit_spike_train"):
        return _from_sorting(source)
    if isinstance(source, pd.DataFrame) and "spike_times" in source and source["spike_times"].dtype == object:
        return _from_units_frame(source)
    if hasattr(source, "time_support") and hasattr(source, "d"):
        return _from_pynapple_events(source)
    return None


def _from_sorting(sorting: Any) -> SpikeTrains:
    if sorting.get_num_segments() != 1:
        raise ValueError(f"This sorting has {sorting.get_num_segments()} segments. Pass one of them.")
    units = sorting.get_unit_ids()
    quality = quality_labels(sorting.get_property_keys(), sorting.get_property)
    samples = [sorting.get_unit_spike_train(unit) for unit in units]
    return make_trains(samples, sorting.get_sampling_frequency(), units, quality)


def _from_units_frame(frame: pd.DataFrame) -> SpikeTrains:
    """From a row for each unit, as PyNWB's `units.to_dataframe()` gives it."""
    quality = quality_labels(frame.columns, frame.get)
    trains = make_trains(list(frame["spike_times"]), None, frame.index, quality)
    observed = [np.reshape(intervals, (-1, 2)) for intervals in frame.get("obs_intervals", ())]
    return replace(trains, observed=observed)


def _from_pynapple_events(events: Any) -> SpikeTrains:
    """From times whose values are their units' ids, as `TsGroup.to_tsd()` gives them."""
    if events.d.ndim > 1 or (events.d % 1).any():
        raise ValueError("This pynapple object holds signals or counts, not spikes. Pass counts to fit as they are.")
    trains = from_events(events.t, events.d, trials=None, rate=1.0)
    return replace(trains, observed=[_observed_intervals(events, trains.times)] * len(trains))


def _from_collection(source: Any, rate: float | None) -> SpikeTrains:
    """From a list or a mapping of trains, or from a single one."""
    if hasattr(source, "to_bool_array"):
        raise ValueError("These spikes are binned already. Pass source.to_array().T to fit.")
    if not hasattr(source, "__len__"):
        raise ValueError(f"source must be a path, lists of spike times, or a Neo or pynapple object, got {source!r}.")
    is_keyed = isinstance(source, Mapping) or (isinstance(source, pd.Series) and source.dtype == object)
    if is_keyed:
        keys = list(source.keys())
        trains = [source[key] for key in keys]
        units: list[Any] | None = keys
    else:
        trains = [source] if _is_single_train(source) else list(source)
        units = _neo_ids(trains)

    times = _times_in_seconds(trains, rate)
    quality = None
    if hasattr(source, "metadata_columns"):  # pynapple's group
        quality = quality_labels(source.metadata_columns, source.get_info)
    # A pynapple group has one support for all its units, and Neo's trains each have their own span.
    holders = [source] * len(trains) if hasattr(source, "time_support") else trains
    return replace(
        make_trains(times, None, units, quality),
        observed=[_observed_intervals(holder, times) for holder in holders],
        were_positions=not is_keyed and units is not None,
    )


def _is_single_train(source: Any) -> bool:
    if hasattr(source, "rescale") or hasattr(source, "t"):
        return True
    return len(source) > 0 and np.isscalar(next(iter(source)))


def _neo_ids(trains: list[Any]) -> list[Any] | None:
    """For Neo's trains, the first annotation that tells them all apart, or else their names if those do."""
    if not all(hasattr(train, "t_stop") for train in trains):
        return None
    annotations = [getattr(train, "annotations", {}) for train in trains]
    candidates = []
    for key in NEO_ID_ANNOTATIONS:
        candidates.append([annotation.get(key) for annotation in annotations])
    candidates.append([getattr(train, "name", None) for train in trains])
    for ids in candidates:
        if None not in ids and len(set(ids)) == len(ids):
            return ids
    return None


def _times_in_seconds(trains: list[Any], rate: float | None) -> list[np.ndarray]:
    """Each train's times. The `rate` applies only to bare numbers."""
    is_bare = [not _knows_its_unit(train) for train in trains]
    if not any(is_bare):
        warn_unused(given(sample_rate=rate), "these objects know their units")
    times = []
    bare_times = []
    for train, bare in zip(trains, is_bare, strict=True):
        if bare:
            seconds = spike_seconds(train, rate)
            bare_times.append(seconds)
        else:
            seconds = in_seconds(getattr(train, "t", train))
        times.append(seconds)

    all_bare_times = np.concatenate([[], *bare_times])
    if rate is None and len(all_bare_times) and not (all_bare_times % 1).any():
        warnings.warn(
            "These times are all whole numbers, and are taken as seconds. If they are samples, set sample_rate in Hz.",
            stacklevel=5,  # the caller of `read_spikes`
        )
    return times


def _knows_its_unit(train: Any) -> bool:
    return hasattr(train, "rescale") or hasattr(train, "t") or np.asarray(train).dtype.kind == "m"


def _observed_intervals(holder: Any, times: list[np.ndarray]) -> np.ndarray:
    """The intervals (n, 2) that a Neo or pynapple object says were recorded. `times` are those of all the units."""
    if hasattr(holder, "t_stop"):
        return in_seconds([[holder.t_start, holder.t_stop]])
    if not hasattr(holder, "time_support"):
        return ALWAYS
    support = in_seconds(holder.time_support).reshape(-1, 2)
    if not len(support) or _is_default_support(support, times):
        return ALWAYS
    return support


def _is_default_support(support: np.ndarray, times: list[np.ndarray]) -> bool:
    """pynapple's default runs from the first spike to the last, which says nothing of the recording."""
    all_times = np.concatenate(times)
    if len(support) != 1 or not len(all_times):
        return False
    return np.allclose(support[0], [all_times.min(), all_times.max()], rtol=0, atol=PYNAPPLE_PRECISION)
