"""The variables of a MAT or npz file that go with its spikes. They have no marks, so they are known by their shapes.

| A variable, or a field of a struct, that has           | is          |
|--------------------------------------------------------|-------------|
| a value or a row for each stored bin                   | a signal    |
| the shape (trials, bins) or (trials, bins, columns)    | a signal    |
| a value or a row for each trial                        | a condition |
| a value or a row for each entry of a vector of times   | a signal    |

A struct array with an element for each trial gives a condition for each field of words or numbers, and a signal for
each field that has a value or a column for each of the trial's bins.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpssm_torch.io.spikes.behaviour import Behaviour, Condition, Signal
from gpssm_torch.io.spikes.matlab_values import cell_items, is_cell
from gpssm_torch.io.spikes.trains import SpikeTrains

TIME_NAMES = ("timestamps", "time", "times", "t")  # in lower case, in order of preference


def matlab_behaviour(content: Mapping[str, Any], spikes: str, trains: SpikeTrains, rate: float | None) -> Behaviour:
    """From a file's variables, of which `spikes` names the one that the trains came from."""
    num_trials = len(trains.trials.get("trials", ())) if trains.in_trials or not trains.resolution else 0
    centres = _stored_centres(trains)
    behaviour: Behaviour = {}
    others = {name: value for name, value in content.items() if name != spikes}
    for prefix, fields in _groups(others, ""):
        # Trials that were laid end to end are on a clock that the file knows nothing of.
        times = None if trains.in_trials or trains.resolution else _times_among(fields, rate)
        for name, value in fields.items():
            variable = _from_array(value, centres, num_trials, times)
            if variable is not None and not (times is not None and name.lower() in TIME_NAMES):
                behaviour[prefix + name] = variable
    behaviour |= _from_trial_structs(content.get(spikes), trains, centres, num_trials)
    if trains.conditions:  # a field of this name holds codes, even if they are numbers
        words = [value if isinstance(value, str) else f"condition {value}" for value in trains.conditions]
        behaviour["condition"] = Condition.of("trials", words)
    return behaviour


def _stored_centres(trains: SpikeTrains) -> list[np.ndarray]:
    """The times of the middles of each trial's bins, if the file holds counts."""
    if not trains.resolution:
        return []
    centres = []
    for start, stop in trains.trials["trials"]:
        num_bins = round((stop - start) / trains.resolution)
        centres.append(start + (np.arange(num_bins) + 0.5) * trains.resolution)
    return centres


def _groups(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """These variables, and the fields of each struct among them, with what goes before their names."""
    yield prefix, variables
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _groups(value, f"{prefix}{name}.")


def _times_among(fields: Mapping[str, Any], rate: float | None) -> np.ndarray | None:
    """In seconds. Whole numbers are taken to be samples at the spikes' rate, if those needed one."""
    by_lower_case = {name.lower(): value for name, value in fields.items()}
    for name in TIME_NAMES:
        times = _as_array(by_lower_case.get(name))
        if times is not None and times.dtype.kind in "iuf" and times.squeeze().ndim == 1:
            are_samples = rate is not None and not (times % 1).any()
            return times.ravel() / (rate if are_samples else 1.0)
    return None


def _as_array(value: Any) -> np.ndarray | None:
    """Numbers or words, or None for anything else."""
    if is_cell(value):
        items = cell_items(value)
        is_words = bool(items) and all(isinstance(item, str) for item in items)
        return np.array(items, object) if is_words else None
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufUS" and value.ndim and value.size:
        return value
    return None


def _from_array(
    value: Any, centres: list[np.ndarray], num_trials: int, times: np.ndarray | None
) -> Signal | Condition | None:
    array = _as_array(value)
    if array is None:
        return None
    if array.dtype.kind in "biuf":
        if centres:
            times = np.concatenate(centres)
        is_stacked = len(centres) > 1 and array.ndim in (2, 3) and len(array) == len(centres)
        if is_stacked and all(len(trial) == array.shape[1] for trial in centres):
            return Signal.of(times, array.reshape(len(centres) * array.shape[1], -1))
        samples = None if times is None else _with_rows(array, len(times))
        if samples is not None:
            return Signal.of(times, samples)
    values = _with_rows(array, num_trials)
    return None if values is None else Condition.of("trials", values)


def _with_rows(array: np.ndarray, num_rows: int) -> np.ndarray | None:
    """A vector or a matrix as (num_rows, K), whichever way it lies, or None if it has no such side."""
    if array.ndim > 2 or num_rows not in array.shape:
        return None
    return array.reshape(num_rows, -1) if len(array) == num_rows else array.T


def _from_trial_structs(value: Any, trains: SpikeTrains, centres: list[np.ndarray], num_trials: int) -> Behaviour:
    """From the spikes' own variable, if it is a struct array with an element for each trial."""
    items = cell_items(value) if is_cell(value) else []
    structs = [vars(item) if hasattr(item, "_fieldnames") else item for item in items]
    if not structs or len(structs) != num_trials or not all(isinstance(struct, dict) for struct in structs):
        return {}
    behaviour: Behaviour = {}
    for name in structs[0]:
        values = [struct.get(name) for struct in structs]
        if all(isinstance(item, str | int | float | np.number) for item in values):
            behaviour[name] = Condition.of("trials", np.array(values, object))
            continue
        samples = _trial_samples(values, centres) if centres else None
        if samples is not None and samples.shape[1] != len(trains):  # with a column for each unit, it is the counts
            behaviour[name] = Signal.of(np.concatenate(centres), samples)
    return behaviour


def _trial_samples(values: list[Any], centres: list[np.ndarray]) -> np.ndarray | None:
    """All the trials' rows (N, K), if each value has one for each of its trial's bins."""
    trials = []
    for value, times in zip(values, centres, strict=True):
        array = _as_array(value)
        samples = None if array is None else _with_rows(array.T, len(times))  # a square one has bins along its rows
        if samples is None or samples.dtype.kind not in "biuf":
            return None
        trials.append(samples)
    return np.concatenate(trials) if len({trial.shape[1] for trial in trials}) == 1 else None
