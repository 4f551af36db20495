"""From a column of stamps to a clock for each trial.

Each meaning that the stamps could have is counted in steps, and the one that leaves the fewest gaps is taken. That
settles whether the day or the month comes first: swapping them turns every change of day into a long gap.
"""

import datetime
import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.counting import StepCounts, count_steps
from gpssm_torch.data.stamps import ParsedTimes, parse_stamps
from gpssm_torch.data.time_units import DAY

SAME_STEP_TOLERANCE = 0.05  # relative. It allows for a step that was estimated from a few jittered stamps
DECISIVE_RATIO = 2  # a meaning that has gaps is trusted only if any other needs this many times its rows
LARGEST_TICK = 2.0**62  # keeps an absurd gap within int64, so that it can be refused with a clear message


class _CountedTimes(NamedTuple):
    """One meaning of the stamps, and the steps between them under it."""

    parsed: ParsedTimes
    counts: StepCounts


def read_clock(
    column: pd.Series, trials: list[np.ndarray], known: Step | None = None, form: str | None = None
) -> list[Clock]:
    """A clock for each trial, all with one step. `trials` holds each trial's row numbers in the column.

    The step must be the `known` one, if a model or the user has set any. `form` is a `strptime` format.
    """
    numbers_expected = known is not None and known.unit in ("", "number")
    meanings = _meanings(column, form, compact_dates=not numbers_expected)
    parsed, counts = _choose(column, _count_each(column, meanings, trials, known), known)
    if counts.remark:
        warnings.warn(f"Time {column.name!r} {counts.remark}.", stacklevel=2)

    step = _checked_step(counts, known)
    times = _times_to_continue(column, parsed, step)
    stamps = column.array if column.dtype.kind in "mM" else column.to_numpy(object)
    clocks = []
    for rows, trial_counts in zip(trials, counts.by_trial, strict=True):
        ticks = np.r_[0, trial_counts.cumsum()].clip(max=LARGEST_TICK).astype(np.int64)
        clocks.append(Clock(stamps[rows], times[rows], ticks, step, parsed.form))
    return clocks


def read_times(column: pd.Series, form: str | None) -> pd.Index:
    """The times that a column of stamps stands for, whether or not they are even."""
    meanings = _meanings(column, form, compact_dates=True)
    first = meanings[0]
    if all(meaning.times.equals(first.times) for meaning in meanings):
        wall = _wall_of_text(column, first)
        if wall is not None and (wall == wall.normalize()).all():
            return wall  # local midnights are dates, which UTC would move to another day
        return first.times

    with suppress(ValueError):
        (clock,) = read_clock(column, [np.arange(len(column))], None, form)
        return clock.times
    # Uneven times have no gaps to compare, but they still have to rise.
    rising = [meaning.times for meaning in meanings if meaning.times.is_monotonic_increasing]
    if len(rising) != 1:
        raise _ambiguity_error(column)
    return rising[0]


def _meanings(column: pd.Series, form: str | None, *, compact_dates: bool) -> list[ParsedTimes]:
    """`parse_stamps`, which must find at least one."""
    missing = column.isna()
    if missing.any():
        raise ValueError(
            f"Time {column.name!r} is missing at data row {missing.argmax() + 1}. Fill it in, or remove the row."
        )
    meanings = parse_stamps(column, form, compact_dates)
    if meanings:
        return meanings
    example = f"It starts with {column.iloc[0]!r}."
    if form:
        raise ValueError(f"Time {column.name!r} is not in the time_format {form!r}. {example}")
    raise ValueError(
        f"Time {column.name!r} is not numbers, or dates in one format such as 2024-12-31 23:59:00. "
        f"{example} Set time_format."
    )


def _count_each(
    column: pd.Series, meanings: list[ParsedTimes], trials: list[np.ndarray], known: Step | None
) -> list[_CountedTimes]:
    """The meanings under which the stamps are even. If there is none, raise the fault of the likeliest."""
    counted = []
    errors = []
    for parsed in meanings:
        try:
            counted.append(_CountedTimes(parsed, count_steps(column, parsed, trials, known)))
        except ValueError as error:
            errors.append(error)
    if not counted:
        raise errors[0]
    return counted


def _choose(column: pd.Series, candidates: list[_CountedTimes], known: Step | None) -> _CountedTimes:
    """The first with the fewest gaps, among those that have the known step if any do."""
    if known is not None:
        matching = [
            candidate
            for candidate in candidates
            if candidate.counts.step.unit == known.unit and _same_size(candidate.counts.step, known)
        ]
        if matching:
            candidates = matching
    best = min(candidates, key=lambda candidate: candidate.counts.num_rows)
    rivals = [candidate for candidate in candidates if not candidate.parsed.times.equals(best.parsed.times)]
    if not rivals:
        return best

    best_rows = best.counts.num_rows
    rival_rows = min(rival.counts.num_rows for rival in rivals)
    has_gaps = best_rows > len(column)
    if rival_rows == best_rows:  # as within a single day, where the choice changes only the labels
        warnings.warn(
            f"{_ambiguity(column)} It is read like {best.parsed.order}. "
            "Otherwise set time_format, such as '%m/%d/%Y %H:%M'.",
            stacklevel=3,
        )
    elif has_gaps and rival_rows < DECISIVE_RATIO * best_rows:
        raise _ambiguity_error(column)
    return best


def _ambiguity(column: pd.Series) -> str:
    return f"Time {column.name!r} is ambiguous: {column.iloc[0]!r} could have the day or the month first."


def _ambiguity_error(column: pd.Series) -> ValueError:
    return ValueError(f"{_ambiguity(column)} Set time_format, such as '%d/%m/%Y %H:%M'.")


def _same_size(step: Step, other: Step) -> bool:
    return math.isclose(step.size, other.size, rel_tol=SAME_STEP_TOLERANCE)


def _checked_step(counts: StepCounts, known: Step | None) -> Step:
    """The data's step, which must agree with any known one."""
    step = counts.step
    if known is None:
        return step
    if counts.num_intervals == 0:  # single rows show no step
        return known if known.unit else known._replace(unit=step.unit)
    if known.unit not in ("", step.unit) or not _same_size(step, known):
        raise ValueError(f"The time step is {step}, and the model was trained on {known}. Resample the data.")
    return step


def _wall_of_text(column: pd.Series, parsed: ParsedTimes) -> pd.DatetimeIndex | None:
    """The local times, if the stamps are text with offsets from UTC. Such text does not say when the offset changes."""
    return None if column.dtype.kind == "M" else parsed.wall


def _times_to_continue(column: pd.Series, parsed: ParsedTimes, step: Step) -> pd.Index:
    """The times from which a clock counts on. Daily stamps keep their local time, under the last offset."""
    wall = _wall_of_text(column, parsed)
    if wall is None or step.size % DAY != 0:
        return parsed.times
    last_offset = wall[-1] - parsed.times[-1].tz_localize(None)
    return wall.tz_localize(datetime.timezone(last_offset))
