"""The checked container for everything that users pass as `y` and `inputs`, and scans over its values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpssm_torch.data.clock import Clock, Step

SCAN_VALUES = 2**20  # checks and moments read this many values at a time, so a memory map is never loaded whole

# A column is constant if its range is within this share of its magnitude.
SINGLE_ROUNDING = 3e-7  # about 2.5 times the machine epsilon of float32
DOUBLE_ROUNDING = 4e-15  # about 18 times that of float64

Names = tuple[str, ...] | None
Layout = Literal["single", "stacked", "list"]  # (T, E), (B, T, E), or a list of (T, E): results come back the same way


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


class Epoch(NamedTuple):
    """The interval of a pynapple object that a trial came from, in seconds."""

    number: int
    start: float
    end: float
    metadata: dict[str, Any]


class Labels(NamedTuple):
    """What the user calls one trial and its rows."""

    rows: pd.Index
    clock: Clock | None = None  # where they fall among the model's rows
    key: dict[Any, Any] = {}  # by the names of a panel's levels
    epoch: Epoch | None = None


class Session(NamedTuple):
    """Channels that were recorded together."""

    columns: tuple[int, ...]  # their places among the channels of all the sessions
    names: Names


class Membership(NamedTuple):
    """The sessions that there are, and the one that each trial belongs to."""

    known: tuple[Session, ...]
    of_trial: tuple[int, ...]
    padded: bool = False  # the trials came with every session's columns, and so do results

    def trials_of(self, session: int) -> list[int]:
        return [trial for trial, its in enumerate(self.of_trial) if its == session]


def total_width(known: Sequence[Session]) -> int:
    """The number of channels of all the sessions."""
    return 1 + max(max(session.columns) for session in known)


def all_names(known: Sequence[Session], distinct: bool = True) -> Names:
    """Of all the sessions' channels. To be `distinct` where any repeats, each takes its session's number: "1:name"."""
    plain = {}
    numbered = {}
    for number, session in enumerate(known):
        if session.names is None:
            return None
        for column, name in zip(session.columns, session.names, strict=True):
            plain[column] = name
            numbered[column] = f"{number}:{name}"
    any_repeats = len(set(plain.values())) < len(plain)
    names = numbered if distinct and any_repeats else plain
    return tuple(names[column] for column in sorted(names))


@dataclass(frozen=True)
class Series:
    """Trials of outputs (T, E) and inputs (T, U), in the user's units. NaN in an output means unobserved.

    With `sessions`, a trial has only its own session's columns, and `output_names` are those of all the sessions.
    """

    outputs: list[np.ndarray]
    inputs: list[np.ndarray]
    layout: Layout = "list"
    output_names: Names = None
    input_names: Names = None
    is_delayed: bool = False  # a model has applied its dead times to the inputs
    conventions: Conventions = Conventions()
    labels: list[Labels] | None = None  # for each trial, if they came with an index
    sessions: Membership | None = None

    @property
    def lengths(self) -> list[int]:
        return [len(trial) for trial in self.outputs]

    @property
    def output_dim(self) -> int:
        """With sessions, that of the widest."""
        if self.sessions is not None:
            return max(len(session.columns) for session in self.sessions.known)
        return self.outputs[0].shape[1]

    @property
    def input_dim(self) -> int:
        return self.inputs[0].shape[1]

    def session_of(self, trial: int) -> int:
        return 0 if self.sessions is None else self.sessions.of_trial[trial]

    def names_of(self, trial: int) -> Names:
        """Those of the channels in a result about this trial."""
        if self.sessions is None or self.sessions.padded:
            return self.output_names
        return self.sessions.known[self.sessions.of_trial[trial]].names

    def trials_by_session(self) -> list[list[int]]:
        """The numbers of each session's trials."""
        if self.sessions is None:
            return [list(range(len(self.outputs)))]
        return [self.sessions.trials_of(session) for session in range(len(self.sessions.known))]

    def by_session(self) -> list["Series"]:
        """Each session's trials, without copying. A session that is absent from these data has none."""
        if self.sessions is None:
            return [self]
        parts = []
        for session, trials in zip(self.sessions.known, self.trials_by_session(), strict=True):
            part = replace(
                self,
                outputs=[self.outputs[trial] for trial in trials],
                inputs=[self.inputs[trial] for trial in trials],
                layout="list",
                output_names=session.names,
                labels=None if self.labels is None else [self.labels[trial] for trial in trials],
                sessions=None,
            )
            parts.append(part)
        return parts

    def whole(self) -> list[Window]:
        """One window for each trial."""
        return [Window(trial, 0, length) for trial, length in enumerate(self.lengths)]

    def select(self, windows: Sequence[Window]) -> "Series":
        """Each window as a trial, without copying."""
        outputs = [self.outputs[window.trial][window.start : window.stop] for window in windows]
        inputs = [self.inputs[window.trial][window.start : window.stop] for window in windows]
        sessions = self.sessions
        if sessions is not None:
            sessions = sessions._replace(of_trial=tuple(sessions.of_trial[window.trial] for window in windows))
        return replace(self, outputs=outputs, inputs=inputs, layout="list", labels=None, sessions=sessions)

    def head(self, trial: int, rows: int) -> "Series":
        """A trial's first rows, with its clock."""
        head = self.select([Window(trial, 0, rows)])
        if not self.labels:
            return head
        return replace(head, labels=[self.labels[trial]])

    def delayed(self, delay: Sequence[int], before: np.ndarray | None = None) -> "Series":
        """With each input's dead time applied. The first trial follows the inputs `before` (N, U), if any are given."""
        if not any(delay):
            return self
        inputs = [delayed(trial, delay) for trial in self.inputs]
        if before is not None:
            joined = np.concatenate([before, self.inputs[0]])
            inputs[0] = delayed(joined, delay)[len(before) :]
        return replace(self, inputs=inputs, is_delayed=True)

    def gather(self, windows: Sequence[Window], lead: int) -> tuple[np.ndarray, np.ndarray]:
        """The windows' outputs (B, lead + T, E), starting `lead` rows early, and their inputs (B, T, U).

        Outputs are padded with NaN, and inputs with their last row. The windows must be of one session.
        """
        longest = max(window.stop - window.start for window in windows)
        width = self.outputs[windows[0].trial].shape[1]
        outputs = np.full((len(windows), lead + longest, width), np.nan)
        inputs = np.empty((len(windows), longest, self.input_dim))
        for position, (trial, start, stop) in enumerate(windows):
            rows_before = min(lead, start)
            available = self.outputs[trial][start - rows_before : stop]  # a forecast's window goes past the outputs
            first = lead - rows_before
            outputs[position, first : first + len(available)] = available
            length = stop - start
            inputs[position, :length] = self.inputs[trial][start:stop]
            inputs[position, length:] = self.inputs[trial][stop - 1]
        return outputs, inputs

    def require_counts(self, largest: float | np.ndarray = np.inf) -> None:
        """Raise unless every observed output is a whole number from 0 to `largest`, which NaN waives for a channel."""
        limits = np.broadcast_to(largest, self.output_dim)
        for index, trial in enumerate(self.outputs):
            for offset, block in blocks_of(trial):
                bad = (block < 0) | (block > np.floor(block)) | (block > limits)  # NaN passes all three
                bad &= ~np.isnan(limits)
                if bad.any():
                    fault = describe_first("y", self.layout, index, offset, block, bad, self.output_names)
                    limit = limits[np.argwhere(bad)[0, 1]]
                    allowed = "0 or more" if limit == np.inf else f"from 0 to {limit:g} under this likelihood"
                    raise ValueError(f"{fault}, but counts are whole numbers, {allowed}. Use NaN for a missing count.")


def delayed(inputs: np.ndarray, delay: Sequence[int]) -> np.ndarray:
    """Column j of `inputs` (T, U) as it was `delay[j]` rows earlier. Beyond its ends, an input holds its value."""
    source_rows = np.arange(len(inputs))[:, None] - np.array(delay)
    source_rows = source_rows.clip(0, len(inputs) - 1)
    return np.take_along_axis(np.asarray(inputs), source_rows, 0)


def blocks_of(trial: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """A trial (T, E) in consecutive blocks of rows, in double precision, each with the number of its first row."""
    block_rows = max(1, SCAN_VALUES // max(1, trial.shape[1]))
    for offset in range(0, len(trial), block_rows):
        yield offset, np.ascontiguousarray(trial[offset : offset + block_rows], dtype=float)


def describe_first(
    argument: str, layout: Layout, trial: int, offset: int, block: np.ndarray, bad: np.ndarray, names: Names
) -> str:
    """The first `bad` value of a block, for a message: "y is -1 at trial 2, row 7, column 'a'"."""
    row, column = np.argwhere(bad)[0]
    value = block[row, column]
    shown_value = "NaN" if np.isnan(value) else f"{value:g}"
    shown_trial = "" if layout == "single" else f"trial {trial}, "
    shown_column = repr(names[column]) if names and len(names) == block.shape[1] else column
    return f"{argument} is {shown_value} at {shown_trial}row {offset + row}, column {shown_column}"


class ColumnMoments(NamedTuple):
    """Statistics of each column, shape (E,), over its observed values."""

    observed: np.ndarray  # how many there are
    mean: np.ndarray
    std: np.ndarray
    largest: np.ndarray
    smallest: np.ndarray


def column_moments(trials: Sequence[np.ndarray], transform: Callable[[Tensor], Tensor] | None = None) -> ColumnMoments:
    """After any `transform`. The deviation is exactly 0 for a column that is absent, or constant but for rounding.

    It takes two passes, since a sum of raw squares loses a small variance about a large mean.
    """
    num_columns = trials[0].shape[1]
    count = np.zeros(num_columns)
    total = np.zeros(num_columns)
    smallest = np.full(num_columns, np.inf)
    largest = np.full(num_columns, -np.inf)
    for block in _transformed_blocks(trials, transform):
        count += (~np.isnan(block)).sum(0)
        total += np.nansum(block, 0)
        smallest = np.fmin(smallest, np.fmin.reduce(block))
        largest = np.fmax(largest, np.fmax.reduce(block))
    is_constant = (count > 0) & _differ_only_by_rounding(smallest, largest)
    divisor = np.maximum(count, 1)
    mean = np.where(is_constant, smallest, total / divisor)

    squares = np.zeros(num_columns)
    for block in _transformed_blocks(trials, transform):
        squares += np.nansum((block - mean) ** 2, 0)
    std = np.where(is_constant, 0.0, np.sqrt(squares / divisor))
    return ColumnMoments(count, mean, std, largest, smallest)


def _transformed_blocks(
    trials: Sequence[np.ndarray], transform: Callable[[Tensor], Tensor] | None
) -> Iterator[np.ndarray]:
    for trial in trials:
        for _, block in blocks_of(trial):
            yield block if transform is None else transform(torch.tensor(block)).numpy()


def _differ_only_by_rounding(smallest: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """For each column, in the precision that its values seem to have been recorded in."""
    with np.errstate(all="ignore"):  # an absent column has infinite extremes, and large ones overflow float32
        fits_single = (smallest.astype(np.float32) == smallest) & (largest.astype(np.float32) == largest)
        has_fraction = (smallest % 1 > 0) | (largest % 1 > 0)  # whole numbers fit too, and are exact
        tolerance = np.where(fits_single & has_fraction, SINGLE_ROUNDING, DOUBLE_ROUNDING)
        magnitude = np.maximum(np.abs(smallest), np.abs(largest))
        return largest - smallest <= tolerance * magnitude
