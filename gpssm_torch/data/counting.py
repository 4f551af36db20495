"""How many steps lie between one stamp and the next.

An *interval* is the time between two consecutive rows of a trial. There are three ways to count it in steps:

- On a grid, the user has chosen the step, and each row goes to the nearest one.
- Stamps may be too coarse for their sampler: a step of 1.5, floored, gives 0, 1, 3, 4, 6. Each interval is one step.
- Otherwise the step is the usual short interval, and every interval must be near a multiple of it.

Throughout, `column` holds the stamps, for messages, and `trials` holds each trial's row numbers in it.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Step
from gpssm_torch.data.stamps import ParsedTimes
from gpssm_torch.data.time_units import JITTER, MINUTE, TimeAxis, seconds_from, time_axes

# Finding the step.
STEP_QUANTILE = 0.25  # of the intervals: low, since missing rows only lengthen them, yet above a few stray short ones
SINGLE_STEP_TOLERANCE = 0.3  # intervals within this share of that quantile are one step, and are averaged
STEP_DECIMALS = 12  # that a step keeps, which sheds the noise of that average
FEWEST_TO_CONTRADICT = 5  # intervals. Fewer that are longer than a known step may all span missing rows
FEWEST_BUSINESS_DAYS = 10  # intervals. Fewer may avoid the weekends by chance

# Recognising rounded stamps. A few missing rows also give intervals of two lengths, so it takes many of each.
RESOLUTIONS = (MINUTE, *10.0 ** -np.arange(10))  # to which stamps may be written, the coarsest first
RESOLUTION_TOLERANCE = 1e-3  # of the resolution, for floating-point error
FEWEST_ROUNDED = 20  # intervals in all
FEWEST_OF_EACH_LENGTH = 8
NOTABLE_ROUNDING = 1.3  # the ratio of the two lengths beyond which the user is told


class StepCounts(NamedTuple):
    """The number of steps from each row to the next, for each trial."""

    by_trial: list[np.ndarray]
    step: Step
    remark: str = ""  # an assumption behind them, of which the user should be told

    @property
    def num_intervals(self) -> int:
        return sum(len(counts) for counts in self.by_trial)

    @property
    def num_rows(self) -> float:
        """That the trials have once their gaps are filled."""
        return sum(counts.sum() + 1 for counts in self.by_trial)


def count_steps(column: pd.Series, parsed: ParsedTimes, trials: list[np.ndarray], known: Step | None) -> StepCounts:
    """In the `known` step's unit if the stamps allow it, and otherwise in the first unit that gives the fewest gaps."""
    if known is not None and known.grid:
        return _count_on_grid(column, parsed.times, trials, known)
    in_known_unit = []
    in_other_units = []
    errors = []
    for axis in time_axes(parsed, trials):
        known_size = _size_in(axis.unit, known)
        try:
            counts = _count_on_axis(column, axis, trials, known_size)
        except ValueError as error:
            if axis.unit in ("number", "second"):  # a calendar's unit was only a guess, and would confuse a message
                errors.append(error)
            continue
        if known_size is not None:
            in_known_unit.append(counts)
        elif axis.unit != "business day" or _is_every_business_day(counts):
            in_other_units.append(counts)

    candidates = in_known_unit if in_known_unit else in_other_units
    if not candidates:
        raise errors[0]
    return min(candidates, key=lambda counts: counts.num_rows)


def _size_in(unit: str, known: Step | None) -> float | None:
    """The known step's size, if it is in this unit. A step without a unit may be in any but business days."""
    if known is None:
        return None
    if known.unit == unit or (known.unit == "" and unit != "business day"):
        return known.size
    return None


def _is_every_business_day(counts: StepCounts) -> bool:
    return counts.step.size == 1 and counts.num_intervals >= FEWEST_BUSINESS_DAYS


def _count_on_grid(column: pd.Series, times: pd.Index, trials: list[np.ndarray], step: Step) -> StepCounts:
    """Each trial's grid starts at its first row."""
    unit = "second" if times.dtype.kind in "mM" else "number"
    if step.unit not in ("", unit):
        raise ValueError(
            f"time_step is {step}, and time {column.name!r} holds {unit}s. Give it in the time's own units."
        )
    positions = seconds_from(times, times[0])
    by_trial = []
    for rows in trials:
        backwards = np.flatnonzero(np.diff(positions[rows]) < 0)
        if len(backwards):
            raise _backwards_error(column, rows[backwards[0]], rows[backwards[0] + 1])
        elapsed_steps = (positions[rows] - positions[rows[0]]) / step.size
        ticks = np.floor(elapsed_steps + 0.5 + 1e-9)  # halves go up, even if rounding has left them just short
        by_trial.append(np.diff(ticks))
    return StepCounts(by_trial, step._replace(unit=unit))


def _count_on_axis(column: pd.Series, axis: TimeAxis, trials: list[np.ndarray], known_size: float | None) -> StepCounts:
    """Raises ValueError at the first interval that is no whole number of steps."""
    intervals_by_trial = [np.diff(axis.positions[rows]) for rows in trials]
    if axis.unit in ("number", "second") and _are_rounded(intervals_by_trial):
        return _one_step_each(intervals_by_trial, axis)

    all_intervals = np.concatenate(intervals_by_trial)
    size = _step_size(all_intervals, known_size)
    rounding = _rounding_allowance(all_intervals, size)
    by_trial = []
    for rows, intervals in zip(trials, intervals_by_trial, strict=True):
        exact = intervals / size
        counts = np.round(exact)
        tolerance = np.maximum(JITTER * counts, rounding)  # the step's error adds up over a long gap
        faults = np.flatnonzero((counts < 1) | (np.abs(exact - counts) > tolerance))
        if len(faults):
            first = faults[0]
            raise _interval_error(column, rows[first], rows[first + 1], intervals[first], Step(size, axis.unit))
        by_trial.append(counts)
    return StepCounts(by_trial, Step(round(size, STEP_DECIMALS), axis.unit), axis.remark)


def _step_size(intervals: np.ndarray, known_size: float | None) -> float:
    """The mean of the intervals that seem to be a single step."""
    positive = intervals[intervals > 0]
    if len(positive):
        usual = np.quantile(positive, STEP_QUANTILE, method="lower")
    elif known_size:
        usual = known_size
    else:
        usual = 1.0
    single_steps = intervals[np.abs(intervals - usual) < SINGLE_STEP_TOLERANCE * usual]
    size = float(single_steps.mean()) if len(single_steps) else float(usual)

    if known_size and size > 1.5 * known_size:  # nearer to two known steps than to one
        shows_known_step = (np.abs(intervals / known_size - 1) < JITTER).any()
        if shows_known_step or len(intervals) < FEWEST_TO_CONTRADICT:
            return known_size  # the same rate, with most of its rows missing
    return size


def _rounding_allowance(intervals: np.ndarray, size: float) -> float:
    """The error, in steps, that the stamps' resolution explains. A coarse one would excuse anything, and gets 0."""
    if len(intervals) == 0 or not (intervals > 0).all():
        return 0.0
    allowance = _resolution(intervals) / size
    return allowance if allowance <= 2 * JITTER else 0.0


def _resolution(intervals: np.ndarray) -> float:
    """The coarsest round unit that all of them are multiples of, or 0 if there is none."""
    longest = intervals.max()
    for resolution in RESOLUTIONS:
        if resolution > longest * (1 + RESOLUTION_TOLERANCE):
            continue
        multiples = intervals / resolution
        if np.abs(multiples - np.round(multiples)).max() < RESOLUTION_TOLERANCE:
            return float(resolution)
    return 0.0


def _are_rounded(intervals_by_trial: list[np.ndarray]) -> bool:
    """Whether an even sampler, with no row missing, could have given these by rounding its stamps.

    Its intervals have two lengths, one resolution apart, and its stamps stay in a band one resolution wide about
    an even clock. Both tests leave half a resolution to spare.
    """
    intervals = np.concatenate(intervals_by_trial)
    if len(intervals) < FEWEST_ROUNDED or intervals.min() < 0:
        return False
    resolution = _resolution(intervals)
    if not 0.5 * resolution < np.ptp(intervals) < 1.5 * resolution:
        return False
    num_longer = int((intervals > intervals.min() + resolution / 2).sum())
    num_shorter = len(intervals) - num_longer
    if min(num_longer, num_shorter) < FEWEST_OF_EACH_LENGTH:
        return False

    mean_interval = intervals.mean()
    for trial_intervals in intervals_by_trial:
        drift = np.r_[0, (trial_intervals - mean_interval).cumsum()]
        if np.ptp(drift) > 1.5 * resolution:
            return False
    return True


def _one_step_each(intervals_by_trial: list[np.ndarray], axis: TimeAxis) -> StepCounts:
    intervals = np.concatenate(intervals_by_trial)
    size = float(intervals.mean())
    remark = axis.remark
    if not remark and intervals.max() > NOTABLE_ROUNDING * intervals.min():
        remark = f"is taken for the rounded stamps of an even step of {size:.4g}"
    by_trial = [np.ones(len(trial_intervals)) for trial_intervals in intervals_by_trial]
    return StepCounts(by_trial, Step(size, axis.unit), remark)


def _describe_interval(column: pd.Series, previous_row: int, row: int) -> str:
    return f"from {column.iloc[previous_row]} to {column.iloc[row]} at data row {row + 1}"


def _backwards_error(column: pd.Series, previous_row: int, row: int) -> ValueError:
    place = _describe_interval(column, previous_row, row)
    return ValueError(f"Time {column.name!r} runs backwards {place}. Sort the rows, or name a trial column.")


def _interval_error(column: pd.Series, previous_row: int, row: int, interval: float, usual: Step) -> ValueError:
    if interval < 0:
        return _backwards_error(column, previous_row, row)
    remedy = f"Set time_step, such as time_step={_suggested_time_step(usual)}, to put the rows on a grid."
    if interval == 0:
        return ValueError(
            f"Time {column.name!r} repeats {column.iloc[row]} at data row {row + 1}. Remove the repeated row, "
            f"or name a trial column. {remedy}"
        )
    place = _describe_interval(column, previous_row, row)
    return ValueError(f"Time {column.name!r} is irregular: it goes {place}, and the usual step is {usual}. {remedy}")


def _suggested_time_step(step: Step) -> str:
    """The step to two significant digits, as it would be typed in Python: 0.25, or '15min'."""

    def two_digits(number: re.Match[str]) -> str:
        rounded = float(f"{float(number[0]):.2g}")
        return f"{rounded:g}"  # 120, where the first format gives 1.2e+02

    text = re.sub(r"[\d.]+", two_digits, str(step), count=1)
    return text if step.unit == "number" else repr(text)
