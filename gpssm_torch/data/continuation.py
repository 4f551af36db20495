"""A trial that arrives in chunks. Its `Tail` stands for all that came before, so a chunk costs only its own rows.

Outputs and inputs are two streams. Each chunk of either begins where the last one ended, and the inputs may end one
row before the outputs, since a controller reads y[t] before it chooses u[t]. Until that input comes, the one before it
holds.

A row is settled once nothing that comes later can change it. The last row is not if it awaits its input, or if it is on
a grid, where further readings can fall on its step.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.chunks import Chunk, Readings
from gpssm_torch.data.clock import Step
from gpssm_torch.data.indexes import TIME_INDEXES, on_clock
from gpssm_torch.data.series import Conventions, Labels, Series


@dataclass(frozen=True)
class Tail:
    """The end of a trial: its last few settled rows, and the readings after them."""

    settled_outputs: np.ndarray  # (C, E)
    settled_inputs: np.ndarray  # (C, U), before any delay
    open_outputs: np.ndarray  # (R, E)
    open_inputs: np.ndarray  # (R, U), or (R − 1, U) while the last reading awaits its input
    held_inputs: np.ndarray  # (1, U): those that are in force after the settled rows, until others come
    settled_rows: int = 0  # in the whole trial
    stamps: pd.Index | None = None  # on a clock: the time of any last settled row, and those of the open readings
    step: Step | None = None
    numbers: pd.Index | None = None  # without a clock: the last two labels, if they are numbers
    key: dict[Any, Any] = field(default_factory=dict)

    @staticmethod
    def empty(channels: int, usual_inputs: np.ndarray, step: Step | None) -> "Tail":
        """Before a trial's first row. `usual_inputs` (U,) hold until the first ones come."""
        outputs = np.empty((0, channels))
        inputs = np.empty((0, len(usual_inputs)))
        return Tail(outputs, inputs, outputs, inputs, usual_inputs[None], step=step)

    @property
    def is_empty(self) -> bool:
        return self.settled_rows == 0 and len(self.open_outputs) == 0

    @property
    def awaits_input(self) -> bool:
        return len(self.open_inputs) < len(self.open_outputs)

    @property
    def on_grid(self) -> bool:
        return self.stamps is not None and self.step is not None and self.step.grid


class Continuation:
    """One trial after a further chunk, whose inputs run `horizon` rows past its outputs.

    Its `series` holds the earlier tail's settled rows and all that follow them. The first `settled` are settled now.
    """

    def __init__(self, earlier: Tail, chunk: Chunk, conventions: Conventions, horizon: int = 0) -> None:
        self._earlier = earlier
        # The last settled row goes in front of the readings, so that the clock sees any gap between two chunks.
        self._anchors = min(1, earlier.settled_rows)
        self._outputs = _stacked(earlier.settled_outputs[-1:], earlier.open_outputs, chunk.outputs.values)
        self._stamps = _stamps(earlier, chunk.outputs)
        known = _stacked(earlier.held_inputs[: self._anchors], earlier.open_inputs)
        if self._stamps is not None and chunk.inputs.timed:
            self._inputs, self._awaiting = _timed_inputs(known, chunk.inputs, self._stamps, earlier, horizon)
        else:
            needed = len(self._outputs) + horizon - len(known)
            given = _with_condition(chunk.inputs.values, needed, earlier, conventions)
            self._inputs, self._awaiting = _counted_inputs(known, given, needed, earlier, horizon)

        rows = Series([self._outputs], [self._inputs.values], conventions=conventions._replace(step=earlier.step))
        rows = self._labelled(rows, chunk, horizon)
        assert rows.labels is not None
        self._labels = rows.labels[0]._replace(key=chunk.key)
        self.series = replace(
            rows,
            outputs=[_stacked(earlier.settled_outputs, rows.outputs[0][self._anchors :])],
            inputs=[_stacked(earlier.settled_inputs, rows.inputs[0][self._anchors :])],
            labels=[self._labels],
        )
        self.settled = self.series.lengths[0]
        clock = self._labels.clock
        if self._awaiting or (clock is not None and clock.step.grid):
            self.settled -= 1

    def _labelled(self, rows: Series, chunk: Chunk, horizon: int) -> Series:
        if self._stamps is None:
            length = self._earlier.settled_rows - self._anchors + len(self._outputs)
            return replace(rows, labels=[Labels(_last_numbers(self._earlier, chunk.outputs, length))])
        input_stamps = None if self._inputs.index is None else [self._inputs.index]
        return on_clock(rows, [self._stamps], input_stamps, horizon)

    def tail(self, memory: int) -> Tail:
        """With the last `memory` settled rows. It shares no memory with the user's arrays."""
        clock = self._labels.clock
        newly_settled = self.settled - len(self._earlier.settled_outputs)
        settled_steps = self._anchors + newly_settled
        first_open = settled_steps if clock is None else int(clock.ticks.searchsorted(settled_steps))
        inputs = self._inputs_at_readings()
        chosen_inputs = inputs[:-1] if self._awaiting else inputs
        kept = slice(max(0, self.settled - memory), self.settled)
        tail = Tail(
            settled_outputs=np.array(self.series.outputs[0][kept], float),
            settled_inputs=np.array(self.series.inputs[0][kept], float),
            open_outputs=np.array(self._outputs[first_open:], float),
            open_inputs=np.array(chosen_inputs[first_open:], float),
            held_inputs=np.array([inputs[max(0, first_open - 1)]], float),
            settled_rows=self._earlier.settled_rows + newly_settled,
            step=self._earlier.step,
            key=self._labels.key,
        )
        if clock is None:
            return replace(tail, numbers=self._labels.rows)
        step = clock.step if clock.ticks[-1] > 0 else tail.step  # a single stamp shows no step
        return replace(tail, stamps=_last_stamps(self._labels, settled_steps, first_open), step=step)

    def _inputs_at_readings(self) -> np.ndarray:
        if self._inputs.index is None:
            return self._inputs.values[: len(self._outputs)]
        return self._inputs.values[self._inputs.index.searchsorted(self._stamps, "right") - 1]


def _stacked(*parts: np.ndarray) -> np.ndarray:
    """End to end. A lone part is not copied, as it may be a large memory map."""
    filled = [part for part in parts if len(part)]
    if len(filled) > 1:
        return np.concatenate(filled)
    return filled[0] if filled else parts[0]


def _stamps(tail: Tail, outputs: Readings) -> pd.Index | None:
    """Of the tail's readings and the new ones, or None without a clock."""
    if not len(outputs.values):
        return tail.stamps
    if tail.is_empty:
        return outputs.index if outputs.timed else None
    if outputs.timed != (tail.stamps is not None):
        had, has = ("no times", "some") if outputs.timed else ("times", "none")
        raise ValueError(f"The state's rows had {had}, and y has {has}. Give times in every call, or in none.")
    if tail.stamps is None or outputs.index is None:
        return None
    _require_same_kind("y", outputs.index, tail.stamps)
    if outputs.index[0] < tail.stamps[-1] or (outputs.index[0] == tail.stamps[-1] and not tail.on_grid):
        raise ValueError(
            f"y starts at {outputs.index[0]}, and the state has read up to {tail.stamps[-1]}. Pass only later rows."
        )
    return _in_zone_of(tail.stamps, outputs.index).append(outputs.index)


def _require_same_kind(argument: str, index: pd.Index, stamps: pd.Index) -> None:
    zoned = [getattr(times, "tz", None) is not None for times in (index, stamps)]
    is_time = [isinstance(times, TIME_INDEXES) for times in (index, stamps)]
    if (any(is_time) and type(index) is not type(stamps)) or zoned[0] != zoned[1]:
        raise ValueError(
            f"The index of {argument} holds {index.dtype}, and must hold {stamps.dtype} like earlier rows."
        )


def _in_zone_of(stamps: pd.Index, other: pd.Index) -> pd.Index:
    zone = getattr(other, "tz", None)
    return stamps if zone is None else stamps.tz_convert(zone)


def _with_condition(given: np.ndarray, needed: int, tail: Tail, conventions: Conventions) -> np.ndarray:
    """Where the inputs are a trial's condition, one row serves for all, and it need be given only once."""
    if not conventions.per_trial or len(given) > 1:
        return given
    if len(given) == 0 and tail.is_empty:
        return given
    condition = given if len(given) else tail.held_inputs
    return np.broadcast_to(condition, (needed, condition.shape[1]))


def _counted_inputs(
    known: np.ndarray, given: np.ndarray, needed: int, tail: Tail, horizon: int
) -> tuple[Readings, bool]:
    """The `known` inputs and those that follow by position. Says whether the last is only the one before it, held."""
    if known.shape[1] == 0:
        return Readings(np.empty((len(known) + needed, 0))), False
    inputs = _stacked(known, given)
    if len(given) == needed:
        return Readings(inputs), False
    may_be_short = horizon == 0 or tail.awaits_input
    if may_be_short and len(given) == needed - 1:
        held = inputs[-1:] if len(inputs) else tail.held_inputs
        return Readings(_stacked(inputs, held)), True
    rows = "each row to come" if horizon else "each row of y"
    if tail.awaits_input:
        rows = f"the state's last row, which awaits its input, and one for {rows}"
    message = f"inputs has {len(given)} rows, and needs {needed}: one for {rows}."
    if may_be_short:
        message += " The last may be left out, if it is not chosen yet."
    raise ValueError(message)


def _timed_inputs(
    known: np.ndarray, given: Readings, stamps: pd.Index, tail: Tail, horizon: int
) -> tuple[Readings, bool]:
    """By their stamps, passing over those that are `known`. Says whether the last reading awaits its input."""
    assert given.index is not None
    _require_same_kind("inputs", given.index, stamps)
    values = given.values
    index = _in_zone_of(given.index, stamps)
    if len(known):
        is_new = index > stamps[len(known) - 1]
        values = _stacked(known, values[is_new])
        index = stamps[: len(known)].append(index[is_new])
    on_grid = tail.step is not None and tail.step.grid
    if horizon or on_grid or index[-1] >= stamps[-1]:
        return Readings(values, index, True), False
    return Readings(_stacked(values, values[-1:]), index.append(stamps[-1:]), True), True


def _last_numbers(tail: Tail, outputs: Readings, rows: int) -> pd.Index:
    """Enough labels for a forecast to go on from. `rows` is how many the whole trial has."""
    if not len(outputs.values) and tail.numbers is not None:
        return tail.numbers
    if outputs.index is None or outputs.index.dtype.kind not in "iuf":
        return pd.RangeIndex(rows - 1, rows, name="row")
    numbers = outputs.index if tail.numbers is None else tail.numbers.append(outputs.index)
    return numbers[-2:].copy(deep=True).rename(outputs.index.name)


def _last_stamps(labels: Labels, settled_steps: int, first_open: int) -> pd.Index:
    """The time of the last settled row, if there is one, and the stamps of the readings after it."""
    assert labels.clock is not None
    if settled_steps == 0:
        return labels.rows.copy(deep=True)
    has_stamp = labels.clock.ticks[first_open - 1] == settled_steps - 1
    if has_stamp and not labels.clock.step.grid:
        return labels.rows[first_open - 1 :].copy(deep=True)
    anchor = stamps_at(labels, np.array([settled_steps - 1]))
    return anchor.append(labels.rows[first_open:])


def stamps_at(labels: Labels, ticks: np.ndarray) -> pd.Index:
    """The times of any ticks of a trial's clock, written as its index writes them."""
    assert labels.clock is not None
    times = labels.clock.at(ticks).rename(labels.rows.name)
    if isinstance(labels.rows, pd.PeriodIndex):
        times = times.to_period(labels.rows.freq)
    if labels.clock.form:  # dates as numbers, such as 20241231
        return pd.Index(times.strftime(labels.clock.form).astype(int), name=labels.rows.name)
    return times
