"""What a pandas index says: which trial a row is from, and when.

A *panel* is a frame whose index has several levels. One of them is the time, and the others are the trial's key.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.resample import HELD_INPUTS_WARNING, inputs_by_step, outputs_by_step
from gpssm_torch.data.series import Labels, Series
from gpssm_torch.data.ticks import read_clock

TIME_INDEXES = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)  # the indexes that always hold times
# How pandas' names begin for business and custom calendars, half months, business hours and weeks of the month.
CALENDAR_PREFIXES = ("B", "C", "SM", "bh", "cbh", "WOM")


def is_panel(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series) and value.index.nlevels > 1


def split_panel(value: pd.DataFrame | pd.Series, like: Sequence[Any] = ()) -> tuple[list[dict[Any, Any]], list[Any]]:
    """The trials' keys, and the trials, in order of first appearance.

    A key maps the names of the levels to their values. `like` gives other names, if it has one for each level.
    """
    index = value.index
    time_level = _time_level(index)
    key_levels = [level for level in range(index.nlevels) if level != time_level]
    trial_of_row, distinct_keys = index.droplevel(time_level).factorize()
    if (trial_of_row < 0).any():
        raise ValueError(f"The index lacks a trial's key in row {trial_of_row.argmin()}. Fill it in.")

    if len(like) == len(key_levels):
        names = list(like)
    else:
        names = [index.names[level] or f"level_{level}" for level in key_levels]
    if len(names) == 1:
        keys = [{names[0]: key} for key in distinct_keys]
    else:
        keys = [dict(zip(names, key, strict=True)) for key in distinct_keys]

    trial_ends = np.bincount(trial_of_row).cumsum()
    rows_by_trial = np.split(np.argsort(trial_of_row, kind="stable"), trial_ends[:-1])
    by_time = value.droplevel(key_levels)
    return keys, [by_time.iloc[rows] for rows in rows_by_trial]


def _time_level(index: pd.MultiIndex) -> int:
    """The last level that holds times, or else the last of all."""
    for level in reversed(range(index.nlevels)):
        if isinstance(index.levels[level], TIME_INDEXES):
            return level
    return index.nlevels - 1


def for_keys(inputs: Any, keys: list[dict[Any, Any]]) -> Any:
    """A panel's inputs as its trials, in their order. They are a panel too, or have one row for each key."""
    if not isinstance(inputs, pd.DataFrame | pd.Series):
        return inputs
    level_names = list(keys[0])
    trial_by_key = {}
    if inputs.index.nlevels > len(level_names):
        input_keys, trials = split_panel(inputs, level_names)
        for key, trial in zip(input_keys, trials, strict=True):
            trial_by_key[tuple(key.values())] = trial
    else:
        for row, label in enumerate(inputs.index):
            values = label if isinstance(label, tuple) else (label,)
            trial_by_key[values] = inputs.iloc[[row]].reset_index(drop=True)

    wanted = [tuple(key.values()) for key in keys]
    for values in wanted:
        if values not in trial_by_key:
            raise ValueError(
                f"The index of y has the trial {values}, and that of inputs has not. Give both the same levels."
            )
    return [trial_by_key[values] for values in wanted]


def is_timed(indexes: Sequence[pd.Index | None], step: Step | None, panel: bool) -> bool:
    """Whether every index holds times. Bare numbers are times only in a panel, or on a grid."""
    on_numeric_grid = step is not None and step.grid and step.unit in ("", "number")
    numbers_are_times = panel or on_numeric_grid
    for index in indexes:
        if index is None or isinstance(index, pd.RangeIndex):  # pandas' default, which only numbers the rows
            return False
        holds_times = isinstance(index, TIME_INDEXES) or (numbers_are_times and index.dtype.kind in "iuf")
        if not holds_times:
            return False
    return True


class _TrialClocks(NamedTuple):
    """The clocks of one trial's outputs and inputs. Both start at the first row of the outputs."""

    outputs: Clock
    inputs: Clock


def on_clock(
    series: Series, output_indexes: Sequence[pd.Index], input_indexes: Sequence[pd.Index] | None, future: int
) -> Series:
    """The series with a row for every step, and with inputs for `future` steps more.

    Inputs that have indexes are aligned by them. Others have a row for each row of y, and then the `future` ones.
    """
    step = series.conventions.step
    if input_indexes is None:
        trial_clocks = [_TrialClocks(clock, clock) for clock in _read_clocks(output_indexes, step)]
    else:
        trial_clocks = _aligned_clocks(output_indexes, input_indexes, step)

    outputs = []
    inputs = []
    inputs_are_held = False
    for y, u, clocks in zip(series.outputs, series.inputs, trial_clocks, strict=True):
        outputs.append(outputs_by_step(y, clocks.outputs.ticks, series.input_dim))
        num_steps = len(outputs[-1])  # that the inputs' clock must cover
        if input_indexes is None:
            inputs.append(_inputs_by_position(u, clocks.outputs, num_steps))
        else:
            num_steps += future
            inputs.append(_inputs_by_time(u, clocks, num_steps, future))
        inputs_are_held |= _skips_steps(clocks.inputs, num_steps)
    if inputs_are_held and series.input_dim > 0 and not series.conventions.per_trial:
        warnings.warn(HELD_INPUTS_WARNING, stacklevel=4)

    labels = [Labels(index, clocks.outputs) for index, clocks in zip(output_indexes, trial_clocks, strict=True)]
    conventions = series.conventions._replace(step=trial_clocks[0].outputs.step)
    return replace(series, outputs=outputs, inputs=inputs, labels=labels, conventions=conventions)


def _inputs_by_position(inputs: np.ndarray, clock: Clock, num_steps: int) -> np.ndarray:
    """The first rows share the stamps of y. Any further rows are one step each."""
    num_stamped = len(clock.ticks)
    past = inputs_by_step(inputs[:num_stamped], clock, num_steps)
    if len(inputs) == num_stamped:
        return past
    return np.concatenate([past, inputs[num_stamped:]])


def _inputs_by_time(inputs: np.ndarray, clocks: _TrialClocks, num_steps: int, future: int) -> np.ndarray:
    """Inputs with stamps, for `num_steps` steps from the first row of y, of which the last `future` follow y."""
    last_tick = num_steps - 1
    if clocks.inputs.ticks[-1] < last_tick and not clocks.inputs.step.grid:
        needed = clocks.outputs.at(np.array([last_tick]))[0]
        raise ValueError(
            f"inputs ends at {clocks.inputs.times[-1]}, and must reach {needed}, {future} step(s) after y."
        )
    on_the_clock = inputs[-len(clocks.inputs.ticks) :]  # it leaves out any rows from before y
    return inputs_by_step(on_the_clock, clocks.inputs, num_steps, clocks.outputs.times[0])


def _skips_steps(clock: Clock, num_steps: int) -> bool:
    """Whether any of the first `num_steps` steps has no row. On a grid that is expected, and does not count."""
    if clock.step.grid:
        return False
    return int(clock.ticks.searchsorted(num_steps)) < num_steps


def _read_clocks(indexes: Sequence[pd.Index], step: Step | None) -> list[Clock]:
    """A clock for each trial, all with one step. It must be `step`, if that is given."""
    calendar_step = _calendar_step(indexes)
    if calendar_step is not None and step in (None, calendar_step):
        return [Clock(index.array, index, np.arange(len(index)), calendar_step) for index in indexes]
    first, *others = indexes
    column = first.append(others).to_series(name=first.name or "index").reset_index(drop=True)
    edges = np.cumsum([0, *map(len, indexes)])
    rows_by_trial = [np.arange(start, stop) for start, stop in pairwise(edges)]
    return read_clock(column, rows_by_trial, step)


def _calendar_step(indexes: Sequence[pd.Index]) -> Step | None:
    """One step of the frequency that all the indexes declare, if it follows a calendar that only pandas can count."""
    first = indexes[0]
    if not isinstance(first, pd.DatetimeIndex) or first.freq is None:
        return None
    if not all(getattr(index, "freq", None) == first.freq for index in indexes):
        return None
    if first.freqstr == "B":  # ordinary business days are counted from the stamps, which allows gaps
        return None
    if not first.freq.rule_code.startswith(CALENDAR_PREFIXES):
        return None
    return Step(1.0, first.freqstr)


def _aligned_clocks(
    output_indexes: Sequence[pd.Index], input_indexes: Sequence[pd.Index], step: Step | None
) -> list[_TrialClocks]:
    """The clocks of y and of the inputs, which may begin earlier, end later, and fill the gaps of y."""
    on_grid = step is not None and step.grid
    for output_index in output_indexes:
        if not output_index.is_monotonic_increasing:
            _require_clock(output_index)
    trimmed_indexes = [
        _trim_to_outputs(input_index, output_index, on_grid)
        for output_index, input_index in zip(output_indexes, input_indexes, strict=True)
    ]
    if on_grid:
        output_clocks = _read_clocks(output_indexes, step)
        input_clocks = _read_clocks(trimmed_indexes, step)
    else:
        # The inputs have every stamp of y, and maybe more, so they show the step best.
        input_clocks = _read_clocks(trimmed_indexes, step)
        output_clocks = list(map(_clock_within, output_indexes, trimmed_indexes, input_clocks))
    return [_TrialClocks(*pair) for pair in zip(output_clocks, input_clocks, strict=True)]


def _trim_to_outputs(input_index: pd.Index, output_index: pd.Index, on_grid: bool) -> pd.Index:
    """The inputs' index from the first row of y on. A grid keeps it whole: an earlier input may still be in force."""
    same_type = type(output_index) is type(input_index)
    if not same_type or _has_zone(output_index) != _has_zone(input_index):
        raise ValueError(
            f"The index of y holds {output_index.dtype}, and that of inputs {input_index.dtype}. "
            "Give both the same kind."
        )
    if on_grid:
        start = output_index[:1]
        uncovered = start[start < input_index[0]]
    else:
        uncovered = output_index[~output_index.isin(input_index)]
    if len(uncovered):
        raise ValueError(
            f"y has a row at {uncovered[0]}, and inputs has none there: "
            f"its index runs from {input_index[0]} to {input_index[-1]}. Align them."
        )
    if on_grid:
        return input_index
    first_row = int(np.argmax(input_index == output_index[0]))
    return input_index[first_row:]


def _has_zone(index: pd.Index) -> bool:
    return getattr(index, "tz", None) is not None


def _clock_within(output_index: pd.Index, input_index: pd.Index, input_clock: Clock) -> Clock:
    """The part of the inputs' clock at which y has rows."""
    if input_index.is_unique:
        rows = np.flatnonzero(input_index.isin(output_index))
        if len(rows) != len(output_index):  # y repeats a stamp
            _require_clock(output_index)
    else:
        rows = np.arange(len(output_index))  # rounded stamps repeat, so only their order can match them
    return Clock(input_clock.stamps[rows], input_clock.times[rows], input_clock.ticks[rows], input_clock.step)


def _require_clock(index: pd.Index) -> None:
    """Raise the error that names the row at which this index runs backwards or repeats."""
    _read_clocks([index], None)
