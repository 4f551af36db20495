"""pynapple's `Tsd` and `TsdFrame` as pandas frames on a clock, one for each epoch.

pynapple keeps the rows of all its epochs end to end, so as an array they would run across the gaps. The library is
optional, and its objects are known by their attributes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.binning import bridged, on_bins
from gpssm_torch.data.clock import Step
from gpssm_torch.data.frames import as_frame, index_seconds, is_pynapple, pynapple_frame, time_index, unit_name
from gpssm_torch.data.series import Epoch, Names


class Unpacked(NamedTuple):
    """`y` and `inputs` with no pynapple object in them, and each trial's epoch if they came with epochs."""

    y: Any
    inputs: Any
    epochs: list[Epoch] | None = None


class _Piece(NamedTuple):
    """One epoch of a pynapple object."""

    frame: pd.DataFrame
    epoch: Epoch
    owner: int  # which of a list's objects it is from


def has_several_epochs(value: Any) -> bool:
    return is_pynapple(value) and len(_row_ranges(value)) > 1


def unpacked(y: Any, inputs: Any, output_names: Names, step: Step | None, future: int = 0) -> Unpacked:
    """An object of one epoch becomes a frame, and one of several a list of them. Anything else stays as it is.

    Inputs from pynapple are put on the rows of y, and on `future` more steps.
    """
    if not holds_pynapple(y):
        if not holds_pynapple(inputs):
            return Unpacked(y, inputs)
        indexes = [getattr(trial, "index", None) for trial in _objects(y)]
        if indexes and all(isinstance(index, pd.TimedeltaIndex) for index in indexes):
            return Unpacked(y, on_rows(inputs, indexes, list(range(len(indexes))), step, future))
        return _by_epochs_of_inputs(y, inputs)
    objects = _objects(y)
    pieces = []
    for owner, value in enumerate(objects):
        frame = pynapple_frame(value)
        pieces += _pieces(value, frame.set_axis(_channel_names(frame, output_names), axis=1), owner)
    if not pieces:
        raise ValueError("y is empty: no row lies in its time support.")

    trials = [piece.frame for piece in pieces]
    if holds_pynapple(inputs):
        inputs = on_rows(inputs, [trial.index for trial in trials], [piece.owner for piece in pieces], step, future)
    elif is_pynapple(y) and len(pieces) > 1:
        inputs = _split_like(y, inputs)
    epochs = [piece.epoch for piece in pieces]
    if is_pynapple(y) and len(trials) == 1:
        return Unpacked(trials[0], inputs, epochs)
    return Unpacked(trials, inputs, epochs)


def _objects(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def holds_pynapple(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(is_pynapple, value))
    if type(value).__module__.startswith("pynapple") and not is_pynapple(value):
        raise ValueError(
            f"pynapple's {type(value).__name__} has no row of values for each time. Give a Tsd or a TsdFrame, such as "
            "count(bin_size) makes of spikes. The metadata of an IntervalSet can be the inputs."
        )
    return is_pynapple(value)


def _row_ranges(value: Any) -> dict[int, slice]:
    """The rows of each epoch that has any, by the epoch's number."""
    support = value.time_support
    if not len(support):  # pynapple gives a single row no support
        return {0: slice(0, len(value))} if len(value) else {}
    firsts = value.t.searchsorted(support.start, "left")
    ends = value.t.searchsorted(support.end, "right")
    return {epoch: slice(firsts[epoch], ends[epoch]) for epoch in np.flatnonzero(ends > firsts).tolist()}


def _pieces(value: Any, frame: pd.DataFrame, owner: int) -> list[_Piece]:
    support = value.time_support
    if not len(support):
        return [_Piece(frame, Epoch(0, value.t[0], value.t[-1], {}), owner)] if len(frame) else []
    metadata = {name: np.asarray(support.get_info(name)) for name in support.metadata_columns}
    pieces = []
    for number, rows in _row_ranges(value).items():
        of_epoch = {name: values[number] for name, values in metadata.items()}
        epoch = Epoch(number, float(support.start[number]), float(support.end[number]), of_epoch)
        pieces.append(_Piece(frame.iloc[rows], epoch, owner))
    return pieces


def _channel_names(frame: pd.DataFrame, expected: Names) -> Sequence[Any]:
    """Numbered columns are units, as `TsGroup.count` gives them, unless the numbers are only pynapple's default."""
    labels = list(frame.columns)
    if all(isinstance(label, str) for label in labels):
        return labels
    names = [label if isinstance(label, str) else unit_name(label) for label in labels]
    if labels != list(range(len(labels))):
        return names
    if expected is not None:
        return names if set(names) <= set(expected) else range(len(labels))
    values = frame.to_numpy()
    are_counts = len(labels) > 1 and not ((values < 0) | (values > np.floor(values))).any()
    return names if are_counts else range(len(labels))


def _split_like(y: Any, inputs: Any) -> Any:
    """Other inputs by the epochs of y, if they have a row for each of its rows or for each of its epochs."""
    frame = as_frame(inputs)
    if frame is None and getattr(inputs, "ndim", 0) not in (1, 2):
        return inputs
    rows = inputs if frame is None else frame.iloc
    num_rows = len(inputs if frame is None else frame)
    ranges = _row_ranges(y)
    if num_rows == len(y):
        return [rows[epoch_rows] for epoch_rows in ranges.values()]
    if num_rows == len(y.time_support):  # an epoch that is too short for a bin is no trial
        return rows[list(ranges)]
    return inputs


def _by_epochs_of_inputs(y: Any, inputs: Any) -> Unpacked:
    """For a y that has no times in seconds, and so goes with the inputs by position."""
    pieces = []
    for owner, value in enumerate(_objects(inputs)):
        pieces += _pieces(value, pynapple_frame(value), owner)
    frames = [piece.frame for piece in pieces]
    if len(frames) == 1 and is_pynapple(inputs):
        return Unpacked(y, frames[0])
    ends = np.cumsum([len(frame) for frame in frames])
    if getattr(y, "ndim", 0) in (1, 2) and len(ends) and len(y) == ends[-1]:  # its rows cross the same gaps
        whole = as_frame(y)
        if whole is None:
            whole = pd.DataFrame(np.asarray(y))
        trials = []
        for frame, end in zip(frames, ends, strict=True):
            trials.append(whole.iloc[end - len(frame) : end].set_axis(frame.index))
        return Unpacked(trials, frames, [piece.epoch for piece in pieces])
    return Unpacked(y, frames)


def on_rows(inputs: Any, indexes: list[pd.Index], owners: list[int], step: Step | None, future: int) -> Any:
    """pynapple's inputs at each trial's times. One object serves all, or else each of the `owners` has one."""
    signals = _objects(inputs)
    num_owners = owners[-1] + 1
    if len(signals) not in (1, num_owners):
        raise ValueError(f"y has {num_owners} part(s), and inputs has {len(signals)}. Give one for each, or just one.")
    width = _step_size(indexes, signals[0]) if step is None else step.size
    frames = []
    for number, signal in enumerate(signals):
        served = [index for index, owner in zip(indexes, owners, strict=True) if len(signals) == 1 or owner == number]
        frames += _resampled(signal, served, width, future)
    return frames


def _step_size(indexes: list[pd.Index], signal: Any) -> float:
    intervals = np.concatenate([np.diff(index_seconds(index)) for index in indexes])
    if not len(intervals):
        intervals = np.diff(signal.t)
    return float(np.median(intervals)) if len(intervals) else 1.0


def _resampled(signal: Any, indexes: list[pd.Index], width: float, future: int) -> list[pd.DataFrame]:
    """The signal over a bin around each row of y. Rows after its end are left out, for the caller to judge."""
    last_covered = signal.t[-1] + width / 2 if len(signal) else -np.inf
    ticks = []
    stamps = []
    edges = []
    for index in indexes:
        times = index_seconds(index)
        times = np.r_[times, times[-1] + width * np.arange(1, future + 1)]
        covered = times[times <= last_covered] if times[0] <= last_covered else times
        stamps.append(time_index(covered))
        ticks.append(np.round((covered - covered[0]) / width).astype(int))
        # Between its stamps y may skip steps, and along them it may drift from an even clock.
        centres = np.interp(np.arange(ticks[-1][-1] + 1), ticks[-1], covered)
        edges.append(np.r_[centres - width / 2, centres[-1] + width / 2])

    source = pynapple_frame(signal)
    columns = {}
    for label, column in source.items():
        binned = on_bins(signal.t, column.to_numpy(float), edges)
        columns[label] = bridged(str(label), binned, edges)
    frames = []
    for trial, index in enumerate(stamps):
        frames.append(pd.DataFrame({label: values[trial][ticks[trial]] for label, values in columns.items()}, index))
    return frames
