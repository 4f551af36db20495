"""MAT and npz files. A structure is understood whole, or refused."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpssm_torch.io.spikes.build import by_trial, from_counts, is_counts, make_trains, require_seconds
from gpssm_torch.io.spikes.events import from_events
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.io.tables import read_mat, read_npz
from gpssm_torch.runtime.checks import given, warn_unused

TIMES = ("times", "time", "spike_times", "spiketimes", "st", "timestamp")
UNITS = (
    "clusters",
    "cluster",
    "clu",
    "spike_clusters",
    "cluster_id",
    "units",
    "unit",
    "unit_id",
    "neuron",
    "ids",
    "id",
    "cluid",
)
IDS = ("uid", "cluid", "cluster_id", "unit_id", "unit", "id", "label")
TRIALS = ("trial", "trials", "trialid", "trial_id", "trialnum")


def _is_cell(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def _items(cell: Any) -> list[Any]:
    return list(cell.ravel(order="F") if isinstance(cell, np.ndarray) else cell)


def _struct(value: Any) -> dict[str, Any]:
    """Its fields in lower case, or none if it is no struct. SciPy leaves those inside nested cells as objects."""
    if hasattr(value, "_fieldnames"):
        value = {name: getattr(value, name) for name in value._fieldnames}
    return {name.lower(): field for name, field in value.items()} if isinstance(value, dict) else {}


def _field(struct: dict[str, Any], names: tuple[str, ...]) -> Any:
    name = next((name for name in names if name in struct), None)
    return None if name is None else np.zeros(0) if struct[name] is None else struct[name]


def _vectors(value: Any) -> list[np.ndarray]:
    """Squeezing makes a cell array of one unit a vector, and one spike a float."""
    return [np.zeros(0) if v is None else np.atleast_1d(v) for v in (_items(value) if _is_cell(value) else [value])]


def _is_numeric(value: Any) -> bool:
    return value is None or (not _is_cell(value) and np.asarray(value).dtype.kind in "iuf")


def _named(trains: SpikeTrains, struct: dict[str, Any]) -> SpikeTrains:
    """With the first of the struct's lists of ids that tells all the units apart."""
    lists = {
        name: np.ravel(struct[name]).tolist() for name in IDS if name in struct and np.size(struct[name]) == len(trains)
    }
    ids = next((own for own in lists.values() if len(set(own)) == len(trains)), None)
    if ids is None:
        return trains
    return replace(trains, units=make_trains([[]] * len(ids), None, ids).units, ids=lists, were_positions=True)


def _plain(times: list[np.ndarray], rate: float | None) -> SpikeTrains:
    require_seconds(times, rate)
    return make_trains(times, rate)


def _grid(cells: list[list[np.ndarray]], rate: float | None) -> SpikeTrains:
    """From each unit's times in each trial."""
    times = [np.concatenate(unit) for unit in cells]
    trials = [np.arange(len(unit)).repeat([len(own) for own in unit]) for unit in cells]
    return by_trial(_plain(times, rate), [own / (rate or 1.0) for own in times], trials, len(cells[0]))


def _from_cell(cell: Any, rate: float | None) -> SpikeTrains:
    if not isinstance(cell, np.ndarray) or cell.squeeze().ndim < 2:
        return _plain(_vectors(cell), rate)
    if cell.ndim > 2:
        raise ValueError(f"its cell array has the shape {cell.shape}. Save one of units by trials.")
    warnings.warn(f"The cell array is read as {len(cell)} units by {cell.shape[1]} trials.", stacklevel=2)
    return _grid([_vectors(row) for row in cell], rate)


def _from_struct(struct: dict[str, Any], rate: float | None, parent: dict[str, Any]) -> SpikeTrains:
    field, trial, units = (_field(struct, names) for names in (TIMES, TRIALS, UNITS))
    if {"ts", "sr", "uid"} & {*struct, *parent} and "times" in struct or "trialtime" in struct:
        warn_unused(given(sample_rate=rate), "this format's times are in seconds")
        rate = 1.0
    times = _vectors(field)
    if not _is_cell(field) and np.size(units) == len(times[0]) > 1:
        return from_events(
            times[0], np.asarray(units), np.asarray(trial) if np.shape(trial) == times[0].shape else None, rate
        )
    if trial is not None and [len(own) for own in _vectors(trial)] == [len(own) for own in times]:
        numbers = [own.astype(int) for own in _vectors(trial)]
        if "trialtime" in struct:  # FieldTrip's, which counts from 1
            laid = by_trial(
                _plain(times, rate),
                times,
                [own - 1 for own in numbers],
                np.reshape(struct["trialtime"], (-1, 2)).astype(float),
            )
            return _named(laid, struct)
        owners = np.arange(len(times)).repeat([len(own) for own in times])
        return _named(
            with_silent(from_events(np.concatenate(times), owners, np.concatenate(numbers), rate), len(times)), struct
        )
    if not _is_cell(field) and not {"ts", "sr", "uid"} & {*struct, *parent}:
        for name, other in struct.items():
            labels = (
                _is_numeric(other) and np.shape(other) == times[0].shape and len(times[0]) > 2 and not (other % 1).any()
            )
            if labels and name not in TIMES and 1 < len(np.unique(other)) <= len(other) / 2:
                raise ValueError(
                    f"its field {name!r} may say which unit or trial each spike is from. "
                    "Rename it 'clusters' or 'trial', or remove it."
                )
    return _named(_from_cell(field, rate) if _is_cell(field) else _plain(times, rate), parent | struct)


def with_silent(trains: SpikeTrains, count: int) -> SpikeTrains:
    """Units that are numbered from 0, with those put back that have no spike."""
    own = dict(zip(trains.units, trains.times, strict=True))
    whole = make_trains([own.get(unit, []) for unit in range(count)], None)
    return replace(whole, trials=trains.trials, observed=trains.observed[:1] * count, in_trials=trains.in_trials)


def _from_structs(structs: list[dict[str, Any]], rate: float | None, name: str) -> SpikeTrains:
    """A struct array, with an element for each unit, for each trial, or for each of both."""
    columns = {
        key: [struct[key] for struct in structs] for key in structs[0] if all(key in struct for struct in structs)
    }
    fields, trials = _field(columns, TIMES), _field(columns, TRIALS)
    conditions = [np.asarray(value).tolist() for value in columns.get("condition", ())]
    if fields is None:
        matrices = next(values for values in columns.values() if _holds_counts(values))
        ragged_rows = len({len(matrix) for matrix in matrices}) > 1  # otherwise rows are units, as in GPFA and DataHigh
        return replace(from_counts([m if ragged_rows else m.T for m in matrices], rate, name), conditions=conditions)
    if any(map(_is_cell, fields)):
        cells = [_vectors(field) for field in fields]
        if len(set(map(len, cells))) > 1 or (trials is None and not conditions):
            raise ValueError(
                "each of its structs holds a cell array of times, and could be a trial or a unit. "
                "If they are trials, give each a field 'trial'."
            )
        return replace(_grid([list(unit) for unit in zip(*cells, strict=True)], rate), conditions=conditions)
    times = [_vectors(field)[0] for field in fields]
    if trials is None:
        scalars = {key: values for key, values in columns.items() if all(np.ndim(value) == 0 for value in values)}
        return _named(_plain(times, rate), scalars)
    each_trial, ids = all(np.size(trial) == 1 for trial in trials), _field(columns, IDS)
    owners = ids if ids is not None else [0] * len(times) if each_trial else range(len(times))
    units, numbers = (
        np.concatenate([np.broadcast_to(v, t.shape) for v, t in zip(part, times, strict=True)])
        for part in (owners, trials)
    )
    trains = from_events(np.concatenate(times), units, numbers, rate)
    return trains if ids is not None or each_trial else with_silent(trains, len(times))


def _holds_counts(values: list[Any]) -> bool:
    matrices = all(isinstance(value, np.ndarray) and value.ndim == 2 for value in values)
    return matrices and any(map(is_counts, values)) and all(is_counts(value) or not value.any() for value in values)


def _nested(value: Any) -> Iterator[np.ndarray]:
    """The times in cells of cells of structs, which pad each group with empty ones."""
    if (times := _field(_struct(value), TIMES)) is not None:
        yield from (own for own in _vectors(times) if own.size)
    elif _is_cell(value):
        for item in _items(value):
            yield from _nested(item)


def _reader(value: Any, rate: float | None, name: str, parent: dict[str, Any]) -> Callable[[], SpikeTrains] | None:
    """What reads this variable, if it holds spikes."""
    if struct := _struct(value):
        if _field(struct, TIMES) is not None:
            return partial(_from_struct, struct, rate, parent)
        return _reader(struct["spikes"], rate, name, struct) if "spikes" in struct else None
    if not _is_cell(value) or not (items := _items(value)):
        return None
    if _holds_counts(items):
        return partial(_from_structs, [{"counts": item} for item in items], rate, name)
    if all(map(_is_numeric, items)):
        return partial(_from_cell, value, rate)
    if all(structs := list(map(_struct, items))):
        known = _field(structs[0], TIMES) is not None or any(
            _holds_counts([s.get(key) for s in structs]) for key in structs[0]
        )
        return partial(_from_structs, structs, rate, name) if known else None
    return partial(_plain, times, rate) if (times := list(_nested(value))) else None


def _from_matrix(counts: np.ndarray, rate: float | None, name: str) -> SpikeTrains:
    """Time is a matrix's longer side. Three dimensions are trials, bins and units."""
    return from_counts(
        list(counts) if counts.ndim == 3 else [counts if len(counts) >= counts.shape[1] else counts.T], rate, name
    )


def read_matlab(path: Path, rate: float | None, variable: str | None) -> SpikeTrains:
    content = read_mat(path) if path.suffix.lower() == ".mat" else read_npz(path)
    chosen = {name: value for name, value in content.items() if variable in (None, name)}
    found = {name: read for name, value in chosen.items() if (read := _reader(value, rate, name, {}))}
    found = found or {
        name: partial(_from_matrix, value, rate, name) for name, value in chosen.items() if is_counts(value)
    }
    loose = _struct(content)
    if not found and variable is None and _field(loose, TIMES) is not None and _field(loose, UNITS) is not None:
        return _from_struct(loose, rate, {})
    found = found or {name: partial(_plain, [value], rate) for name, value in chosen.items() if np.ndim(value) == 1}
    if len(found) != 1:
        raise ValueError(
            f"one variable must hold the spikes, as a cell array of vectors, structs with a field 'times', or counts, "
            f"and {list(found) or 'none'} do. Set variable to one of {list(found) or list(content)}."
        )
    return next(iter(found.values()))()
