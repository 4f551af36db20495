"""From a column of stamps to a clock for each trial."""

import datetime
import math
import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.scales import DAY, JITTER, scales, seconds_from
from gpssm_torch.data.stamps import Reading, readings

SAME_RATE = 0.05


def _resolution(gaps: np.ndarray) -> float:
    """The coarsest round unit that all of them are multiples of."""
    units = (
        unit for unit in (60.0, *10.0 ** -np.arange(10)) if np.abs(gaps / unit - np.round(gaps / unit)).max() < 1e-3
    )
    return next((float(unit) for unit in units if unit <= gaps.max() * 1.001), 0.0)


def _is_rounded(gaps: list[np.ndarray]) -> bool:
    """Whether these are the gaps of an even sampler, with no row missing, whose stamps are too coarse to show it."""
    every = np.concatenate(gaps)
    if (
        len(every) < 20
        or every.min() < 0
        or not (unit := _resolution(every))
        or not 0.5 * unit < np.ptp(every) < 1.5 * unit
    ):
        return False
    longer = int((every > every.min() + unit / 2).sum())
    drifts = (np.ptp(np.r_[0, (own - every.mean()).cumsum()]) for own in gaps)
    return min(longer, len(every) - longer) >= 8 and max(drifts) <= 1.5 * unit


class Counted(NamedTuple):
    """The steps from each row to the next, for each trial."""

    steps: list[np.ndarray]
    step: Step
    remark: str


def _count(
    column: pd.Series, trials: list[np.ndarray], unit: str, positions: np.ndarray, known: float | None
) -> Counted:
    gaps = [np.diff(positions[rows]) for rows in trials]
    every = np.concatenate(gaps)
    if unit in ("number", "second") and _is_rounded(gaps):
        size = float(every.mean())
        remark = f"is taken for the rounded stamps of an even step of {size:.4g}" * bool(
            every.max() > 1.3 * every.min()
        )
        return Counted([np.ones(len(own)) for own in gaps], Step(size, unit), remark)
    usual = np.quantile(every[every > 0], 0.25, method="lower") if (every > 0).any() else known or 1.0
    near = every[np.abs(every - usual) < 0.3 * usual]
    size = float(near.mean()) if len(near) else float(usual)
    if known and (len(every) < 5 or (np.abs(every / known - 1) < JITTER).any()) and size > 1.5 * known:
        size = known  # the same rate, with most of its rows missing
    rounding = _resolution(every) / size if (every > 0).all() and len(every) else 0.0
    counted = [np.round(own / size) for own in gaps]
    for rows, gap, counts in zip(trials, gaps, counted, strict=True):
        slack = np.maximum(JITTER * counts, rounding * (rounding <= 2 * JITTER))
        if len(wrong := np.flatnonzero((counts < 1) | (np.abs(gap / size - counts) > slack))):
            raise _fault(column, rows[wrong[0]], rows[wrong[0] + 1], gap[wrong[0]], Step(size, unit))
    return Counted(counted, Step(round(size, 12), unit), "")


def _fault(column: pd.Series, before: int, row: int, gap: float, usual: Step) -> ValueError:
    place = f"from {column.iloc[before]} to {column.iloc[row]} at data row {row + 1}"
    if gap < 0:
        return ValueError(f"Time {column.name!r} runs backwards {place}. Sort the rows, or name a trial column.")
    value = re.sub(r"[\d.]+", lambda number: f"{float(f'{float(number[0]):.2g}'):g}", str(usual), count=1)
    grid = (
        f"Set time_step, such as time_step={value if usual.unit == 'number' else repr(value)}, "
        "to put the rows on a grid."
    )
    if gap == 0:
        return ValueError(
            f"Time {column.name!r} repeats {column.iloc[row]} at data row {row + 1}. Remove the repeated row, "
            f"or name a trial column. {grid}"
        )
    return ValueError(f"Time {column.name!r} is irregular: it goes {place}, and the usual step is {usual}. {grid}")


def _on_grid(column: pd.Series, reading: Reading, trials: list[np.ndarray], step: Step) -> Counted:
    unit = "second" if reading.times.dtype.kind in "mM" else "number"
    if step.unit not in ("", unit):
        raise ValueError(
            f"time_step is {step}, and time {column.name!r} holds {unit}s. Give it in the time's own units."
        )
    positions, counted = seconds_from(reading.times, reading.times[0]), []
    for rows in trials:
        if len(wrong := np.flatnonzero(np.diff(positions[rows]) < 0)):
            raise _fault(column, rows[wrong[0]], rows[wrong[0] + 1], -1.0, step)
        counted.append(np.diff(np.floor((positions[rows] - positions[rows[0]]) / step.size + 0.5 + 1e-9)))
    return Counted(counted, step._replace(unit=unit), "")


def _counted(column: pd.Series, reading: Reading, trials: list[np.ndarray], known: Step | None) -> Counted:
    """In the `known` unit if the stamps allow it, and otherwise in the first that gives the fewest gaps."""
    if known and known.grid:
        return _on_grid(column, reading, trials, known)
    found, errors = [], []
    for unit, positions, remark in scales(reading, trials):
        alike = known is not None and (known.unit == unit or (not known.unit and unit != "business day"))
        try:
            own = _count(column, trials, unit, positions, known.size if known and alike else None)
        except ValueError as error:
            errors += [error] * (unit in ("number", "second"))
            continue
        if alike or unit != "business day" or (own.step.size == 1 and sum(map(len, own.steps)) >= 10):
            found.append((not alike, sum(part.sum() for part in own.steps), own._replace(remark=remark or own.remark)))
    if not found:
        raise errors[0]
    return min(found, key=lambda entry: entry[:2])[2]


def _choose(column: pd.Series, found: list[tuple[Reading, Counted]], known: Step | None) -> tuple[Reading, Counted]:
    """Swapping day and month turns every change of day into a long gap, so the reading with far fewer is right."""
    found = [
        pair
        for pair in found
        if known and pair[1].step.unit == known.unit and math.isclose(pair[1].step.size, known.size, rel_tol=SAME_RATE)
    ] or found
    spans = [sum(part.sum() + 1 for part in counted.steps) for _, counted in found]
    best = found[int(np.argmin(spans))]
    rivals = [span for (reading, _), span in zip(found, spans, strict=True) if not reading.times.equals(best[0].times)]
    doubt = f"Time {column.name!r} is ambiguous: {column.iloc[0]!r} could have the day or the month first."
    if rivals and min(rivals) == min(spans):
        warnings.warn(
            f"{doubt} It is read like {best[0].order}. Otherwise set time_format, such as '%m/%d/%Y %H:%M'.",
            stacklevel=3,
        )
    elif rivals and len(column) < min(spans) > min(rivals) / 2:
        raise ValueError(f"{doubt} Set time_format, such as '%d/%m/%Y %H:%M'.")
    return best


def read_clock(
    column: pd.Series, trials: list[np.ndarray], known: Step | None = None, form: str | None = None
) -> list[Clock]:
    """A clock for each trial's rows, with one step. It must be the `known` one, which a model or the user has set."""
    options = _options(column, form, known is not None and known.unit in ("", "number"))
    found, errors = [], []
    for reading in options:
        try:
            found.append((reading, _counted(column, reading, trials, known)))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    reading, (counted, step, remark) = _choose(column, found, known)
    if remark:
        warnings.warn(f"Time {column.name!r} {remark}.", stacklevel=2)
    if known and not any(map(len, counted)):
        step = known._replace(unit=known.unit or step.unit)
    elif known and (known.unit not in ("", step.unit) or not math.isclose(step.size, known.size, rel_tol=SAME_RATE)):
        raise ValueError(f"The time step is {step}, and the model was trained on {known}. Resample the data.")
    times = reading.times
    if reading.wall is not None and column.dtype.kind != "M" and step.size % DAY == 0:  # its zone is only an offset
        times = reading.wall.tz_localize(datetime.timezone(reading.wall[-1] - times[-1].tz_localize(None)))
    stamps = column.to_numpy(object) if column.dtype.kind not in "mM" else column.array
    ticks = [np.r_[0, own.cumsum()].clip(max=2.0**62).astype(np.int64) for own in counted]
    return [Clock(stamps[rows], times[rows], own, step, reading.form) for rows, own in zip(trials, ticks, strict=True)]


def _options(column: pd.Series, form: str | None, plain: bool) -> list[Reading]:
    if column.isna().any():
        raise ValueError(
            f"Time {column.name!r} is missing at data row {column.isna().argmax() + 1}. Fill it in, or remove the row."
        )
    options = readings(column, form, plain)
    if not options:
        expected = (
            f"in the time_format {form!r}" if form else "numbers, or dates in one format such as 2024-12-31 23:59:00"
        )
        raise ValueError(
            f"Time {column.name!r} is not {expected}. It starts with {column.iloc[0]!r}."
            + " Set time_format." * (not form)
        )
    return options


def read_times(column: pd.Series, form: str | None) -> pd.Index:
    """The times that a column of stamps stands for, whether or not they are even."""
    options = _options(column, form, False)
    if all(reading.times.equals(options[0].times) for reading in options):
        times, wall = options[0][:2]
        return wall if wall is not None and column.dtype.kind != "M" and (wall == wall.normalize()).all() else times
    with suppress(ValueError):
        return read_clock(column, [np.arange(len(column))], None, form)[0].times
    rising = [reading.times for reading in options if reading.times.is_monotonic_increasing]
    if len(rising) != 1:
        raise ValueError(
            f"Time {column.name!r} is ambiguous: {column.iloc[0]!r} could have the day or the month first. "
            "Set time_format, such as '%d/%m/%Y %H:%M'."
        )
    return rising[0]
