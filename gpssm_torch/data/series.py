"""The checked container for everything that users pass as `y` and `inputs`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

SCAN_VALUES = 2**20  # checks and moments read this many values at a time, so a memory map is never loaded whole
LARGEST_VALUE = 1e150  # squares of larger values overflow

Names = tuple[str, ...] | None


class Window(NamedTuple):
    """Rows `start:stop` of one trial."""

    trial: int
    start: int
    stop: int


@dataclass(frozen=True)
class Series:
    """Trials of outputs (T, E) and inputs (T, U), in the user's units. NaN in an output means unobserved."""

    outputs: list[np.ndarray]
    inputs: list[np.ndarray]
    layout: Literal["single", "stacked", "list"] = "list"
    output_names: Names = None
    input_names: Names = None
    is_delayed: bool = False  # a model has applied its dead times to the inputs

    @property
    def lengths(self) -> list[int]:
        return [len(trial) for trial in self.outputs]

    @property
    def output_dim(self) -> int:
        return self.outputs[0].shape[1]

    @property
    def input_dim(self) -> int:
        return self.inputs[0].shape[1]

    def whole(self) -> list[Window]:
        """One window for each trial."""
        return [Window(trial, 0, length) for trial, length in enumerate(self.lengths)]

    def select(self, windows: Sequence[Window]) -> "Series":
        """The windows as trials of their own, without copying."""
        return replace(
            self,
            outputs=[self.outputs[w.trial][w.start : w.stop] for w in windows],
            inputs=[self.inputs[w.trial][w.start : w.stop] for w in windows],
            layout="list",
        )

    def delayed(self, delay: Sequence[int], before: np.ndarray | None = None) -> "Series":
        """With each input's dead time applied. The first trial follows the inputs `before` (N, U), if any are given."""
        if not any(delay):
            return self
        inputs = [delayed(trial, delay) for trial in self.inputs]
        if before is not None:
            inputs[0] = delayed(np.concatenate([before, self.inputs[0]]), delay)[len(before) :]
        return replace(self, inputs=inputs, is_delayed=True)

    def gather(self, windows: Sequence[Window], lead: int) -> tuple[np.ndarray, np.ndarray]:
        """Padded outputs (B, lead + T, E), starting `lead` rows early, and inputs (B, T, U)."""
        steps = max(w.stop - w.start for w in windows)
        outputs = np.full((len(windows), lead + steps, self.output_dim), np.nan)
        inputs = np.empty((len(windows), steps, self.input_dim))
        for row, (trial, start, stop) in enumerate(windows):
            early = min(lead, start)
            known = self.outputs[trial][start - early : stop]  # a forecast's window reaches past the outputs
            outputs[row, lead - early : lead - early + len(known)] = known
            inputs[row, : stop - start] = self.inputs[trial][start:stop]
            inputs[row, stop - start :] = self.inputs[trial][stop - 1]
        return outputs, inputs

    def require_counts(self, largest: float = np.inf) -> None:
        """Raise unless every observed output is a whole number from 0 to `largest`."""
        for index, trial in enumerate(self.outputs):
            for offset, block in _blocks(trial):
                bad = (block < 0) | (block > np.floor(block)) | (block > largest)
                if bad.any():
                    place = _locate("y", self.layout, index, offset, block, bad, self.output_names)
                    span = "0 or more" if largest == np.inf else f"from 0 to {largest:g} under this likelihood"
                    raise ValueError(f"{place}, but counts are whole numbers, {span}. Use NaN for a missing count.")


def delayed(inputs: np.ndarray, delay: Sequence[int]) -> np.ndarray:
    """Column j of `inputs` (T, U) as it was `delay[j]` rows earlier. Beyond its ends, an input holds its value."""
    rows = (np.arange(len(inputs))[:, None] - np.array(delay)).clip(0, len(inputs) - 1)
    return np.take_along_axis(np.asarray(inputs), rows, 0)


class Moments(NamedTuple):
    """Statistics of each column, shape (E,), over its observed values."""

    observed: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    largest: np.ndarray
    smallest: np.ndarray


def column_moments(trials: Sequence[np.ndarray], transform: Callable[[Tensor], Tensor] | None = None) -> Moments:
    """After any `transform`. The standard deviation of a constant or absent column is exactly 0."""

    def blocks() -> Iterator[np.ndarray]:
        for trial in trials:
            for _, block in _blocks(trial):
                yield transform(torch.tensor(block)).numpy() if transform else block

    width = trials[0].shape[1]
    count, total, squares = np.zeros((3, width))
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    for block in blocks():
        count += (~np.isnan(block)).sum(0)
        total += np.nansum(block, 0)
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    mean = np.where(high == low, low, total / np.maximum(count, 1))
    for block in blocks():
        squares += np.nansum((block - mean) ** 2, 0)
    return Moments(count, mean, np.sqrt(squares / np.maximum(count, 1)), high, low)


def as_series(
    y: Any, inputs: Any = None, *, output_names: Names = None, input_names: Names = None, future: int = 0
) -> Series:
    """Check `y` and `inputs`. Given names put a DataFrame's columns in order. `inputs` has `future` extra rows."""
    if isinstance(y, Series):
        return y
    outputs, layout, output_names = as_trials("y", y, output_names, allow_nan=True)
    if inputs is None:
        return Series(outputs, [np.empty((len(trial) + future, 0)) for trial in outputs], layout, output_names)
    controls, _, input_names = as_trials("inputs", inputs, input_names, allow_nan=False)
    if len(controls) != len(outputs):
        raise ValueError(f"y has {len(outputs)} trial(s) and inputs has {len(controls)}. Give inputs for each trial.")
    for index, (trial, control) in enumerate(zip(outputs, controls, strict=True)):
        if len(control) != len(trial) + future:
            where = "" if layout == "single" else f" in trial {index}"
            reason = f"len(y) + horizon = {len(trial)} + {future}" if future else "one for each row of y"
            raise ValueError(f"inputs has {len(control)} rows{where}, and needs {len(trial) + future}: {reason}.")
    return Series(outputs, controls, layout, output_names, input_names)


def as_trials(
    argument: str, value: Any, names: Names, *, allow_nan: bool
) -> tuple[list[np.ndarray], Literal["single", "stacked", "list"], Names]:
    """One argument as a list of checked (T, E) arrays, with its layout and column names."""
    layout: Literal["single", "stacked", "list"] = "list"
    if isinstance(value, list | tuple) and len(value) and _is_trial(value[0], value):
        trials = []
        for item in value:
            array, names = _as_array(argument, item, names)
            trials.append(array)
    else:
        array, names = _as_array(argument, value, names)
        trials, layout = (list(array), "stacked") if array.ndim == 3 else ([array], "single")
    if not trials:
        raise ValueError(f"{argument} holds no trials.")
    trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials]
    for index, trial in enumerate(trials):
        where = argument if layout == "single" else f"Trial {index} of {argument}"
        if trial.ndim != 2:
            raise ValueError(
                f"{where} has shape {trial.shape}. Give (T,), (T, E), (B, T, E) or a list of (T, E) arrays."
            )
        if len(trial) == 0 or (allow_nan and trial.shape[1] == 0):
            raise ValueError(f"{where} is empty: its shape is {trial.shape}.")
        if trial.shape[1] != trials[0].shape[1]:
            raise ValueError(f"{where} has {trial.shape[1]} columns, and trial 0 has {trials[0].shape[1]}.")
        for offset, block in _blocks(trial):
            bad = np.abs(block) > LARGEST_VALUE if allow_nan else ~(np.abs(block) <= LARGEST_VALUE)
            if bad.any():
                remedy = "Use NaN for a missing value." if allow_nan else "Inputs must be known: fill the gap."
                place = _locate(argument, layout, index, offset, block, bad, names)
                fault = "" if np.isnan(block[bad][0]) else f", which is not a finite number below {LARGEST_VALUE:g}"
                raise ValueError(f"{place}{fault}. {remedy}")
    return trials, layout, names


def _is_trial(first: Any, items: Sequence[Any]) -> bool:
    """Arrays in a list are trials. Nested plain lists are one array, unless they are ragged."""
    if isinstance(first, list | tuple):
        return any(not hasattr(item, "__len__") or len(item) != len(first) for item in items)
    return getattr(first, "ndim", 0) > 0


def _as_array(argument: str, value: Any, names: Names) -> tuple[np.ndarray, Names]:
    if isinstance(value, pd.Series):
        return _from_frame(argument, value.to_frame(), None)[0], names or _names_of(value.to_frame())
    if isinstance(value, pd.DataFrame):
        return _from_frame(argument, value, names)
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.dtype == torch.bfloat16 else value).numpy()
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
    if array.dtype.kind in "OUS" and array.ndim <= 2:
        return _from_frame(argument, pd.DataFrame(array), None)[0], names
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{argument} holds {array.dtype} values, and must hold real numbers.")
    return array, names


def _names_of(frame: pd.DataFrame) -> Names:
    return tuple(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None


def _from_frame(argument: str, frame: pd.DataFrame, expected: Names) -> tuple[np.ndarray, Names]:
    names = _names_of(frame)
    if expected and names and names != expected:
        if sorted(names) != sorted(expected):
            raise ValueError(f"{argument} has the columns {list(names)}, where {list(expected)} are expected.")
        frame, names = frame[list(expected)], expected
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy(), names or expected  # a view, where the frame wraps a memory map
    array = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "mMc":
            raise ValueError(f"Column {name!r} of {argument} holds {column.dtype}, not real numbers. Leave it out.")
        numbers = pd.to_numeric(column, errors="coerce")
        words = np.flatnonzero(numbers.isna() & column.notna())
        if len(words):
            raise ValueError(
                f"{argument} has the text {column.iloc[words[0]]!r} in row {words[0]}, column {name!r}. "
                "Correct it, or use NaN for a missing value."
            )
        array[:, position] = numbers.to_numpy(dtype=float, na_value=np.nan)
    return array, names or expected


def _blocks(trial: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    rows = max(1, SCAN_VALUES // max(1, trial.shape[1]))
    for offset in range(0, len(trial), rows):
        yield offset, np.asarray(trial[offset : offset + rows], dtype=float)


def _locate(
    argument: str, layout: str, trial: int, offset: int, block: np.ndarray, bad: np.ndarray, names: Names
) -> str:
    row, column = np.argwhere(bad)[0]
    value = "NaN" if np.isnan(block[row, column]) else f"{block[row, column]:g}"
    label = repr(names[column]) if names and len(names) == block.shape[1] else column
    return (
        f"{argument} is {value} at {'' if layout == 'single' else f'trial {trial}, '}row {offset + row}, column {label}"
    )
