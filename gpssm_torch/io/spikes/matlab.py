"""MAT and npz files. They have no standard layout, so a structure is understood whole, or refused.

| A variable that is                               | holds                                                 |
|--------------------------------------------------|-------------------------------------------------------|
| a cell array of vectors                          | times for each unit, or for each unit and trial       |
| a struct with a cell array of times              | the same, as CellExplorer and FieldTrip save it       |
| a struct with vectors of times and of clusters   | an entry for each spike                               |
| a struct array with a field of times             | an element for each unit, each trial, or each of both |
| cells of cells of structs with times             | units, grouped by electrode                           |
| a struct array or cell array of count matrices   | an element for each trial                             |

Failing those, the file may hold an array of counts, loose vectors of times and clusters, or one vector of times.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpssm_torch.io.arrays import read_mat, read_npz
from gpssm_torch.io.spikes.build import common_spans, lay_end_to_end, make_trains, require_seconds, unit_id
from gpssm_torch.io.spikes.counts import are_trial_counts, from_count_array, from_trial_counts, is_counts
from gpssm_torch.io.spikes.events import from_events
from gpssm_torch.io.spikes.matlab_behaviour import matlab_behaviour
from gpssm_torch.io.spikes.matlab_values import (
    Struct,
    as_struct,
    as_vectors,
    cell_items,
    first_field,
    is_cell,
    is_numeric,
)
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.runtime.checks import given, warn_unused

# Fields' names in lower case, in order of preference.
TIME_FIELDS = ("times", "time", "spike_times", "spiketimes", "st", "timestamp")
TRIAL_FIELDS = ("trial", "trials", "trialid", "trial_id", "trialnum")
ID_FIELDS = ("uid", "cluid", "cluster_id", "unit_id", "unit", "id", "label")  # with an entry for each unit
CLUSTER_FIELDS = (  # with an entry for each spike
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
EVENT_FIELDS = (*TIME_FIELDS, *TRIAL_FIELDS, *CLUSTER_FIELDS)
WHOLE_FILE = "the whole file"  # in place of a variable's name, if the spikes are loose vectors
CELL_EXPLORER_FIELDS = ("ts", "sr", "uid")  # these mark its structs, in which `times` is in seconds
FIELDTRIP_SPANS = "trialtime"  # the trials' starts and stops. With it, `time` is in seconds too

# Reading waits until one variable is chosen, so that the others raise no errors and give no warnings.
Reader = Callable[[], SpikeTrains]


def read_matlab(path: Path, rate: float | None, variable: str | None) -> SpikeTrains:
    content = read_mat(path) if path.suffix.lower() == ".mat" else read_npz(path)
    readers = _find_readers(content, rate, variable)
    if len(readers) != 1:
        candidates = list(readers)
        raise ValueError(
            "one variable must hold the spikes, as a cell array of vectors, structs with a field 'times', or counts, "
            f"and {candidates or 'none'} do. Set variable to one of {candidates or list(content)}."
        )
    ((name, read),) = readers.items()
    trains = read()
    if name == WHOLE_FILE:  # its vectors of times and clusters are no behaviour
        content = {key: value for key, value in content.items() if key.lower() not in EVENT_FIELDS}
    return replace(trains, behaviour=matlab_behaviour(content, name, trains, rate))


def _find_readers(content: dict[str, Any], rate: float | None, variable: str | None) -> dict[str, Reader]:
    """A reader for each variable that could hold the spikes, of the most telling kind that the file has."""
    variables = {name: value for name, value in content.items() if variable in (None, name)}
    readers = {}
    for name, value in variables.items():
        reader = _structure_reader(value, rate, name, parent={})
        if reader is not None:
            readers[name] = reader
    if readers:
        return readers

    count_arrays = {name: value for name, value in variables.items() if is_counts(value)}
    if count_arrays:
        return {name: partial(from_count_array, value, rate, name) for name, value in count_arrays.items()}

    whole_file = as_struct(content)
    if variable is None and _has_times(whole_file) and first_field(whole_file, CLUSTER_FIELDS) is not None:
        return {WHOLE_FILE: partial(_from_struct, whole_file, rate, parent={})}

    return {name: partial(_from_times, [value], rate) for name, value in variables.items() if np.ndim(value) == 1}


def _structure_reader(value: Any, rate: float | None, name: str, parent: Struct) -> Reader | None:
    """What reads this variable, if it is a struct or a cell array that holds spikes."""
    struct = as_struct(value)
    if _has_times(struct):
        return partial(_from_struct, struct, rate, parent)
    if "spikes" in struct:  # CellExplorer's cell_metrics has the times in there, and the ids beside it
        return _structure_reader(struct["spikes"], rate, name, parent=struct)
    if is_cell(value):
        return _cell_reader(value, rate, name)
    return None


def _cell_reader(cell: Any, rate: float | None, name: str) -> Reader | None:
    """What reads this cell array, if it holds spikes. A struct array arrives as a cell array of structs."""
    items = cell_items(cell)
    if not items:
        return None
    if are_trial_counts(items):
        return partial(from_trial_counts, items, rate, name)
    if all(map(is_numeric, items)):
        return partial(_from_cell, cell, rate)
    structs = [as_struct(item) for item in items]
    if all(structs):
        if _has_times(structs[0]) or _count_matrices(_shared_fields(structs)) is not None:
            return partial(_from_struct_array, structs, rate, name)
        return None
    times = list(_nested_times(cell))
    return partial(_from_times, times, rate) if times else None


def _has_times(struct: Struct) -> bool:
    return first_field(struct, TIME_FIELDS) is not None


def _nested_times(value: Any) -> Iterator[np.ndarray]:
    """The times in cells of cells of structs, which pad each group with empty ones."""
    times = first_field(as_struct(value), TIME_FIELDS)
    if times is not None:
        yield from (vector for vector in as_vectors(times) if vector.size)
    elif is_cell(value):
        for item in cell_items(value):
            yield from _nested_times(item)


def _from_times(times: list[np.ndarray], rate: float | None) -> SpikeTrains:
    """From each unit's times."""
    require_seconds(times, rate)
    return make_trains(times, rate)


def _from_cell(cell: Any, rate: float | None) -> SpikeTrains:
    """From a cell array of vectors: a list of units, or a matrix of units by trials."""
    if not isinstance(cell, np.ndarray) or cell.squeeze().ndim < 2:
        return _from_times(as_vectors(cell), rate)
    if cell.ndim > 2:
        raise ValueError(f"its cell array has the shape {cell.shape}. Save one of units by trials.")
    num_units, num_trials = cell.shape
    warnings.warn(f"The cell array is read as {num_units} units by {num_trials} trials.", stacklevel=2)
    return _from_units_by_trials([as_vectors(unit) for unit in cell], rate)


def _from_units_by_trials(vectors: Sequence[Sequence[np.ndarray]], rate: float | None) -> SpikeTrains:
    """From `vectors[unit][trial]`, the times on each trial's own clock."""
    times = [np.concatenate(unit) for unit in vectors]
    trains = _from_times(times, rate)
    seconds = [unit_times / (rate or 1.0) for unit_times in times]
    trials = [_vector_of_each_spike(unit) for unit in vectors]
    return lay_end_to_end(trains, seconds, trials, common_spans(seconds, num_trials=len(vectors[0])))


def _vector_of_each_spike(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """For each entry of the concatenated vectors, the index of the one that it came from."""
    return np.arange(len(vectors)).repeat(_lengths(vectors))


def _lengths(vectors: Sequence[np.ndarray]) -> list[int]:
    return [len(vector) for vector in vectors]


def _from_struct(struct: Struct, rate: float | None, parent: Struct) -> SpikeTrains:
    """From one struct for the whole recording. Its `parent` is the struct that it is a field of, or is empty."""
    is_cell_explorer = any(name in struct or name in parent for name in CELL_EXPLORER_FIELDS)
    if (is_cell_explorer and "times" in struct) or FIELDTRIP_SPANS in struct:
        warn_unused(given(sample_rate=rate), "this format's times are in seconds")
        rate = 1.0
    time_field = first_field(struct, TIME_FIELDS)
    trial_field = first_field(struct, TRIAL_FIELDS)
    cluster_field = first_field(struct, CLUSTER_FIELDS)
    times = as_vectors(time_field)

    if not is_cell(time_field) and np.size(cluster_field) == len(times[0]) > 1:
        has_trials = np.shape(trial_field) == times[0].shape
        trials = np.asarray(trial_field) if has_trials else None
        return from_events(times[0], np.asarray(cluster_field), trials, rate)
    if trial_field is not None and _lengths(as_vectors(trial_field)) == _lengths(times):
        trial_numbers = [vector.astype(int) for vector in as_vectors(trial_field)]
        return _with_ids(_from_numbered_trials(times, trial_numbers, struct, rate), struct)
    if is_cell(time_field):
        return _with_ids(_from_cell(time_field, rate), parent | struct)
    if not is_cell_explorer:
        _refuse_unknown_labels(struct, times[0])
    return _with_ids(_from_times(times, rate), parent | struct)


def _from_numbered_trials(
    times: list[np.ndarray], trial_numbers: list[np.ndarray], struct: Struct, rate: float | None
) -> SpikeTrains:
    """From each unit's times, and the number of the trial of each."""
    if FIELDTRIP_SPANS in struct:
        trains = _from_times(times, rate)
        trials = [numbers - 1 for numbers in trial_numbers]  # MATLAB counts from 1
        spans = np.reshape(struct[FIELDTRIP_SPANS], (-1, 2)).astype(float)
        return lay_end_to_end(trains, times, trials, spans)
    units = _vector_of_each_spike(times)
    trains = from_events(np.concatenate(times), units, np.concatenate(trial_numbers), rate)
    return _with_silent_units(trains, len(times))


def _refuse_unknown_labels(struct: Struct, times: np.ndarray) -> None:
    """Raise if a field gives each spike a whole number, and these repeat. To ignore it could merge units or trials."""
    if len(times) <= 2:
        return
    for name, field in struct.items():
        if name in TIME_FIELDS or not is_numeric(field) or np.shape(field) != times.shape:
            continue
        is_whole = not (field % 1).any()
        if is_whole and 1 < len(np.unique(field)) <= len(field) / 2:
            raise ValueError(
                f"its field {name!r} may say which unit or trial each spike is from. "
                "Rename it 'clusters' or 'trial', or remove it."
            )


def _from_struct_array(structs: list[Struct], rate: float | None, name: str) -> SpikeTrains:
    """From a struct array, with an element for each unit, for each trial, or for each of both."""
    fields = _shared_fields(structs)
    time_fields = first_field(fields, TIME_FIELDS)
    trial_fields = first_field(fields, TRIAL_FIELDS)
    conditions = [np.asarray(value).tolist() for value in fields.get("condition", ())]
    if time_fields is None:
        matrices = _count_matrices(fields)
        if matrices is None:
            raise ValueError("only some of its structs have a field of times. Give one to each.")
        return replace(from_trial_counts(matrices, rate, name), conditions=conditions)

    if any(map(is_cell, time_fields)):
        trials_by_units = [as_vectors(field) for field in time_fields]
        same_units = len({len(trial) for trial in trials_by_units}) == 1
        marked_as_trials = trial_fields is not None or bool(conditions)
        if not (same_units and marked_as_trials):
            raise ValueError(
                "each of its structs holds a cell array of times, and could be a trial or a unit. "
                "If they are trials, give each a field 'trial'."
            )
        units_by_trials = list(zip(*trials_by_units, strict=True))
        return replace(_from_units_by_trials(units_by_trials, rate), conditions=conditions)

    times = as_vectors(time_fields)
    if trial_fields is not None:
        return _from_structs_with_trials(times, trial_fields, first_field(fields, ID_FIELDS), rate)
    scalar_fields = {key: values for key, values in fields.items() if _are_scalars(values)}
    return _with_ids(_from_times(times, rate), scalar_fields)


def _shared_fields(structs: list[Struct]) -> Struct:
    """The fields that every struct has, each as a list of their values."""
    fields = {}
    for name in structs[0]:
        if all(name in struct for struct in structs):
            fields[name] = [struct[name] for struct in structs]
    return fields


def _count_matrices(fields: Struct) -> list[np.ndarray] | None:
    """The values of the first field that holds counts, whatever its name."""
    return next(filter(are_trial_counts, fields.values()), None)


def _are_scalars(values: list[Any]) -> bool:
    return all(np.ndim(value) == 0 for value in values)


def _from_structs_with_trials(
    times: list[np.ndarray], trials: list[Any], ids: list[Any] | None, rate: float | None
) -> SpikeTrains:
    """From each struct's times, its trial or that of each spike, and perhaps its unit or that of each spike."""
    one_trial_each = all(np.size(trial) == 1 for trial in trials)
    structs_are_units = ids is None and not one_trial_each
    if structs_are_units:
        ids = list(range(len(times)))
    elif ids is None:  # they are the trials of a single unit
        ids = [0] * len(times)
    spike_units = _for_each_spike(ids, times)
    spike_trials = _for_each_spike(trials, times)
    trains = from_events(np.concatenate(times), spike_units, spike_trials, rate)
    return _with_silent_units(trains, len(times)) if structs_are_units else trains


def _for_each_spike(values: list[Any], times: list[np.ndarray]) -> np.ndarray:
    repeated = [np.broadcast_to(value, vector.shape) for value, vector in zip(values, times, strict=True)]
    return np.concatenate(repeated)


def _with_silent_units(trains: SpikeTrains, num_units: int) -> SpikeTrains:
    """Put back the units, numbered from 0, that a list of spikes has lost because they have none."""
    times_of = dict(zip(trains.units, trains.times, strict=True))
    complete = make_trains([times_of.get(unit, []) for unit in range(num_units)], None)
    observed = [trains.observed[0]] * num_units if trains.observed else []  # all units share their trials
    return replace(complete, trials=trains.trials, observed=observed, in_trials=trains.in_trials)


def _with_ids(trains: SpikeTrains, struct: Struct) -> SpikeTrains:
    """Name the units by the first of the struct's lists of ids that tells them all apart.

    CellExplorer's cluID, for one, starts again on each shank.
    """
    id_lists = {}
    for name in ID_FIELDS:
        if name in struct and np.size(struct[name]) == len(trains):
            id_lists[name] = [_as_builtin(value) for value in np.ravel(struct[name])]
    for ids in id_lists.values():
        if len(set(ids)) == len(trains):
            units = [unit_id(value) for value in ids]
            return replace(trains, units=units, ids=id_lists, were_positions=True)
    return trains


def _as_builtin(value: Any) -> Any:
    """`tolist` would leave the NumPy scalars that are inside a cell array."""
    return value.item() if isinstance(value, np.generic) else value
