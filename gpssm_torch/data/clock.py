"""A time column as whole steps of a regular clock."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

JITTER = 0.1  # of a step


class Clock(NamedTuple):
    """A trial's `stamps` as the user wrote them, the `ticks` that they fall on, and what gives any other tick's."""

    stamps: np.ndarray
    ticks: np.ndarray
    origin: Any
    step: Any

    def labels(self, start: int, stop: int) -> np.ndarray:
        """Stamps for these ticks: the user's own where there are any."""
        ticks = np.arange(start, stop)
        if isinstance(self.step, float):
            digits = 9 - int(np.floor(np.log10(self.step)))
            labels = np.round(self.origin + self.step * ticks, digits).astype(object)
        else:
            labels = np.array(
                [str(self.origin + self.step * int(tick)).removeprefix("0 days ") for tick in ticks], object
            )
        inside = (self.ticks >= start) & (self.ticks < stop)
        labels[self.ticks[inside] - start] = self.stamps[inside]
        return labels


def _readings(column: pd.Series) -> list[pd.Series]:
    """Every way in which the whole column can be read as dates or times of day."""
    if column.dtype.kind in "mM":
        return [column]
    column, found = column.astype(str), []
    if column.str.fullmatch(r"\d+:\d\d(:\d\d([.,]\d+)?)?").all():
        return [pd.to_timedelta(column.str.replace(",", ".").str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True))]
    zoned = bool(column.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)$").any())
    options: list[dict[str, Any]] = [{"format": "ISO8601"}, {"dayfirst": True}, {"dayfirst": False}]
    for option in options:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = pd.to_datetime(column, errors="coerce", utc=zoned, **option)
        if parsed.notna().all():
            found.append(parsed)
            if "format" in option:
                break
    return found


def _positions(times: pd.Series) -> tuple[np.ndarray, Any]:
    """Times as numbers, and the length of their unit."""
    if times.dtype.kind == "M" and len(times) > 2 and (times.dt.day.nunique() == 1 or times.dt.is_month_end.all()):
        months = (12 * times.dt.year + times.dt.month).to_numpy(float)
        if len(np.unique(months)) == times.nunique():
            return months, pd.offsets.MonthEnd() if times.dt.is_month_end.all() else pd.DateOffset(months=1)
    if times.dtype.kind in "mM":
        return (times - times.iloc[0]).dt.total_seconds().to_numpy(), pd.Timedelta(seconds=1)
    return (times - times.iloc[0]).to_numpy(float), 1.0


def _clocks(column: pd.Series, times: pd.Series, trials: list[np.ndarray]) -> tuple[list[Clock], float]:
    positions, unit = _positions(times)
    gaps = [np.diff(positions[rows]) for rows in trials]
    every = np.concatenate(gaps)
    usual = np.quantile(every[every > 0], 0.25, method="lower") if (every > 0).any() else 1.0
    near = every[np.abs(every - usual) < 0.3 * usual]
    step, clocks = float(near.mean()) if len(near) else 1.0, []
    for rows, gap in zip(trials, gaps, strict=True):
        counts = np.round(gap / step)
        wrong = np.flatnonzero((counts < 1) | (np.abs(gap / step - counts) > JITTER))
        if len(wrong):
            before, row = rows[wrong[0]], rows[wrong[0] + 1]
            place = f"from {column.iloc[before]} to {column.iloc[row]} at data row {row + 1}"
            if gap[wrong[0]] == 0:
                raise ValueError(
                    f"Time {column.name!r} repeats {column.iloc[row]} at data row {row + 1}. "
                    "Remove the repeated row, or name a trial column."
                )
            if gap[wrong[0]] < 0:
                raise ValueError(f"Time {column.name!r} runs backwards {place}. Sort the rows, or name a trial column.")
            raise ValueError(
                f"Time {column.name!r} is irregular: it goes {place}, and the usual step is {step:g}. "
                "Resample to a regular grid."
            )
        length = unit * (round(step) if isinstance(unit, pd.offsets.BaseOffset) else step)
        ticks = np.r_[0, counts.cumsum()].clip(max=2.0**62).astype(np.int64)
        clocks.append(Clock(column.iloc[rows].to_numpy(object), ticks, times.iloc[rows[0]], length))
    return clocks, step


def read_clock(column: pd.Series, trials: list[np.ndarray]) -> tuple[list[Clock], float]:
    """A clock for each trial's rows, and their common step: in the column's units, or in seconds or months."""
    if column.isna().any():
        raise ValueError(
            f"Time {column.name!r} is missing at data row {column.isna().argmax() + 1}. Fill it in, or remove the row."
        )
    readings = [column] if column.dtype.kind in "iuf" else _readings(column)
    if not readings:
        raise ValueError(
            f"Time {column.name!r} is not numbers, or dates in one format such as 2024-12-31 23:59:00. "
            f"It starts with {column.iloc[0]!r}."
        )
    results, errors = [], []
    for times in readings:
        try:
            results.append(_clocks(column, times, trials))
        except ValueError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    if any(not np.array_equal(a.ticks, b.ticks) for a, b in zip(results[0][0], results[-1][0], strict=True)):
        # Swapping day and month turns every change of day into a long gap, so a reading without gaps is the true one.
        results = [result for result in results if all(clock.ticks[-1] + 1 == len(clock.ticks) for clock in result[0])]
        if len(results) != 1:
            raise ValueError(
                f"Time {column.name!r} is ambiguous: {column.iloc[0]!r} could have the day or the month first. "
                "Write dates as 2024-12-31."
            )
    return results[0]
