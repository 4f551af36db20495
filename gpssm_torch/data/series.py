"""The checked container for everything that users pass as `y` and `inputs`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpssm_torch.data.clock import Clock, Step

SCAN_VALUES = 2**20  # checks and moments read this many values at a time, so a memory map is never loaded whole

Names = tuple[str, ...] | None


class Window(NamedTuple):
    """Rows `start:stop` of one trial."""

    trial: int
    start: int
    stop: int


class Conventions(NamedTuple):
    """How the training data were written, beyond their names. A model reads all later data in the same way."""

    categories: dict[str, list[str]] = {}  # the words of each input that had them
    step: Step | None = None
    per_trial: bool = False  # the inputs were one row for each trial
    units: dict[str, str] = {}  # of the columns that had any


class Labels(NamedTuple):
    """What the user calls one trial and its rows."""

    rows: pd.Index
    clock: Clock | None = None  # where they fall among the model's rows
    key: dict[Any, Any] = {}  # by the names of a panel's levels


@dataclass(frozen=True)
class Series:
    """Trials of outputs (T, E) and inputs (T, U), in the user's units. NaN in an output means unobserved."""

    outputs: list[np.ndarray]
    inputs: list[np.ndarray]
    layout: Literal["single", "stacked", "list"] = "list"
    output_names: Names = None
    input_names: Names = None
    is_delayed: bool = False  # a model has applied its dead times to the inputs
    conventions: Conventions = Conventions()
    labels: list[Labels] | None = None  # for each trial, if they came with an index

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
            labels=None,
        )

    def head(self, trial: int, rows: int) -> "Series":
        """A trial's first rows, with its clock."""
        return replace(self.select([Window(trial, 0, rows)]), labels=self.labels and [self.labels[trial]])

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
            for offset, block in blocks_of(trial):
                bad = (block < 0) | (block > np.floor(block)) | (block > largest)
                if bad.any():
                    place = locate("y", self.layout, index, offset, block, bad, self.output_names)
                    span = "0 or more" if largest == np.inf else f"from 0 to {largest:g} under this likelihood"
                    raise ValueError(f"{place}, but counts are whole numbers, {span}. Use NaN for a missing count.")


def delayed(inputs: np.ndarray, delay: Sequence[int]) -> np.ndarray:
    """Column j of `inputs` (T, U) as it was `delay[j]` rows earlier. Beyond its ends, an input holds its value."""
    rows = (np.arange(len(inputs))[:, None] - np.array(delay)).clip(0, len(inputs) - 1)
    return np.take_along_axis(np.asarray(inputs), rows, 0)


class ColumnMoments(NamedTuple):
    """Statistics of each column, shape (E,), over its observed values."""

    observed: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    largest: np.ndarray
    smallest: np.ndarray


def column_moments(trials: Sequence[np.ndarray], transform: Callable[[Tensor], Tensor] | None = None) -> ColumnMoments:
    """After any `transform`. The deviation is exactly 0 for a column that is absent, or constant but for rounding."""

    def blocks() -> Iterator[np.ndarray]:
        for trial in trials:
            for _, block in blocks_of(trial):
                yield transform(torch.tensor(block)).numpy() if transform else block

    width = trials[0].shape[1]
    count, total, squares = np.zeros((3, width))
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    for block in blocks():
        count += (~np.isnan(block)).sum(0)
        total += np.nansum(block, 0)
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    with np.errstate(all="ignore"):
        single = (low.astype(np.float32) == low) & (high.astype(np.float32) == high) & ((low % 1 > 0) | (high % 1 > 0))
        constant = high - low <= np.where(single, 3e-7, 4e-15) * np.maximum(np.abs(low), np.abs(high))
    constant &= count > 0
    mean = np.where(constant, low, total / np.maximum(count, 1))
    for block in blocks():
        squares += np.nansum((block - mean) ** 2, 0)
    return ColumnMoments(count, mean, np.sqrt(squares / np.maximum(count, 1)) * ~constant, high, low)


def blocks_of(trial: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    rows = max(1, SCAN_VALUES // max(1, trial.shape[1]))
    for offset in range(0, len(trial), rows):
        yield offset, np.ascontiguousarray(trial[offset : offset + rows], dtype=float)


def locate(
    argument: str, layout: str, trial: int, offset: int, block: np.ndarray, bad: np.ndarray, names: Names
) -> str:
    row, column = np.argwhere(bad)[0]
    value = "NaN" if np.isnan(block[row, column]) else f"{block[row, column]:g}"
    label = repr(names[column]) if names and len(names) == block.shape[1] else column
    return (
        f"{argument} is {value} at {'' if layout == 'single' else f'trial {trial}, '}row {offset + row}, column {label}"
    )
