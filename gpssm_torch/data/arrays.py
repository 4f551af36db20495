"""One argument, in any container, as checked arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from gpssm_torch.data.frames import as_frame, coded, from_frame, names_of
from gpssm_torch.data.series import Layout, Membership, Names, Session, all_names, blocks_of, describe_first

LARGEST_VALUE = 1e150  # squares of much larger values overflow


class CheckedTrials(NamedTuple):
    """One argument as arrays (T, E), with the way in which they came and the names of their columns."""

    trials: list[np.ndarray]
    layout: Layout
    names: Names


def holds_trials(value: Any) -> bool:
    """Arrays in a list are trials. Nested Python lists are one array, unless they are ragged."""
    if not isinstance(value, list | tuple) or len(value) == 0:
        return False
    first = value[0]
    if isinstance(first, list | tuple):
        is_rectangular = all(hasattr(item, "__len__") and len(item) == len(first) for item in value)
        return not is_rectangular
    return getattr(first, "ndim", 0) > 0 or as_frame(first) is not None


def as_trials(
    argument: str, value: Any, names: Names, categories: Mapping[str, list[str]], *, allow_nan: bool
) -> CheckedTrials:
    """Read and check the `value` of the argument called `argument`.

    Named columns are put in the order of `names`, and words are coded by `categories`. Outputs `allow_nan`, and need
    a column. Inputs must be known throughout, and may have no column.
    """
    layout: Layout
    if holds_trials(value):
        layout = "list"
        arrays = []
        for item in value:
            array, names = _as_array(argument, item, names, categories)  # later trials follow the first one's names
            arrays.append(array)
    else:
        array, names = _as_array(argument, value, names, categories)
        if array.ndim == 3:
            layout = "stacked"
            arrays = list(array)
        else:
            layout = "single"
            arrays = [array]
    if not arrays:
        raise ValueError(f"{argument} holds no trials.")

    trials = [array[:, None] if array.ndim == 1 else array for array in arrays]
    checked = CheckedTrials(trials, layout, names)
    for index, trial in enumerate(trials):
        _check_shape(argument, checked, index, needs_column=allow_nan)
        if trial.shape[1] != trials[0].shape[1]:
            raise ValueError(
                f"Trial {index} of {argument} has {trial.shape[1]} columns, and trial 0 has {trials[0].shape[1]}."
            )
        _check_values(argument, checked, index, allow_nan=allow_nan)
    return checked


def columns_differ(y: Any) -> bool:
    """Whether these are trials that have different sets of labels, or different numbers of columns."""
    if not holds_trials(y):
        return False
    label_sets = set()
    widths = set()
    for item in y:
        frame = as_frame(item)
        shape: Any = getattr(item if frame is None else frame, "shape", ())
        widths.add(shape[1] if len(shape) > 1 else 1)
        labels = None if frame is None else _labels(frame)
        if labels is not None:
            label_sets.add(frozenset(labels))
    return len(label_sets) > 1 or len(widths) > 1


def as_grouped_trials(y: Any) -> tuple[CheckedTrials, Membership]:
    """Outputs whose columns may differ. Each distinct set of columns is a session, in the order of its first trial."""
    is_list = holds_trials(y)
    trials = []
    of_trial = []
    known: list[Session] = []
    numbers: dict[frozenset[str] | int, int] = {}  # by a session's labels, or without any by its width
    layout: Layout = "list"
    for item in y if is_list else [y]:
        frame = as_frame(item)
        labels = None if frame is None else _labels(frame)
        names = None
        if frame is not None and labels is not None:
            item = frame.set_axis(list(labels), axis=1)
            names = known[numbers[frozenset(labels)]].names if frozenset(labels) in numbers else labels
        array, _ = _as_array("y", item, names, {})
        if not is_list:
            layout = "stacked" if array.ndim == 3 else "single"
        for trial in array if layout == "stacked" else [array]:
            trials.append(trial[:, None] if trial.ndim == 1 else trial)
            checked = CheckedTrials(trials, layout, names)
            _check_shape("y", checked, len(trials) - 1, needs_column=True)
            _check_values("y", checked, len(trials) - 1, allow_nan=True)
            width = trials[-1].shape[1]
            number = numbers.setdefault(width if names is None else frozenset(names), len(known))
            if number == len(known):
                first = sum(len(session.columns) for session in known)
                known.append(Session(tuple(range(first, first + width)), names))
            of_trial.append(number)
    if not trials:
        raise ValueError("y holds no trials.")
    return CheckedTrials(trials, layout, all_names(known)), Membership(tuple(known), tuple(of_trial))


def _labels(frame: pd.DataFrame) -> Names:
    """What tells its columns from another session's. Numbers do too, as units' ids, unless pandas made them up."""
    if isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0:
        return None
    return names_of(frame) or tuple(map(str, frame.columns))


def _as_array(argument: str, value: Any, names: Names, categories: Mapping[str, list[str]]) -> tuple[np.ndarray, Names]:
    """One container as an array of real numbers, with its names. A memory map is not copied."""
    frame = as_frame(value)
    if frame is not None:
        return from_frame(argument, coded(frame, categories), names)
    if isinstance(value, torch.Tensor):
        tensor = value.detach().cpu()
        if tensor.dtype == torch.bfloat16:  # NumPy has no such type
            tensor = tensor.double()
        value = tensor.numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array. Pass unequal trials as a list of arrays.") from error

    if array.ndim == 0:
        raise ValueError(
            f"{argument} must be an array, tensor or DataFrame, got {value!r}. "
            "read_table opens files, and SpikeTrains.bin gives counts."
        )
    if array.dtype.kind in "OUS" and array.ndim <= 2:  # objects or text, which may still stand for numbers
        numbers, _ = from_frame(argument, pd.DataFrame(array), None)
        return numbers, names
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{argument} holds {array.dtype} values, and must hold real numbers.")
    return array, names


def _check_shape(argument: str, checked: CheckedTrials, index: int, *, needs_column: bool) -> None:
    trial = checked.trials[index]
    subject = argument if checked.layout == "single" else f"Trial {index} of {argument}"
    if trial.ndim != 2:
        raise ValueError(f"{subject} has shape {trial.shape}. Give (T,), (T, E), (B, T, E) or a list of (T, E) arrays.")
    num_rows, num_columns = trial.shape
    if num_rows == 0 or (needs_column and num_columns == 0):
        raise ValueError(f"{subject} is empty: its shape is {trial.shape}.")


def _check_values(argument: str, checked: CheckedTrials, index: int, *, allow_nan: bool) -> None:
    for offset, block in blocks_of(checked.trials[index]):
        if allow_nan:
            bad = np.abs(block) > LARGEST_VALUE
            remedy = "Use NaN for a missing value."
        else:
            bad = ~(np.abs(block) <= LARGEST_VALUE)  # NaN fails every comparison
            remedy = "Inputs must be known: fill the gap."
        if not bad.any():
            continue
        fault = describe_first(argument, checked.layout, index, offset, block, bad, checked.names)
        if not np.isnan(block[bad][0]):
            fault += f", which is not a finite number below {LARGEST_VALUE:g}"
        raise ValueError(f"{fault}. {remedy}")
