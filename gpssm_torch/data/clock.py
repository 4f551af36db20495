"""The clock of one trial, for tables and for indexes alike."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.stamps import ONE_DAY
from gpssm_torch.data.time_units import DAY, HOUR, MINUTE

DECIMALS_BELOW_STEP = 9  # that a computed time keeps: it sheds binary noise, so that 0.1 + 0.2 reads 0.3


class Step(NamedTuple):
    """The time from one row to the next. With `grid`, the user chose it, and rows go to their nearest step."""

    size: float
    unit: str  # "number", "second", "month", "business day", a pandas frequency, or "" if a stored model does not say
    grid: bool = False

    def __str__(self) -> str:
        if self.unit in ("", "number"):
            return f"{self.size:g}"
        if self.unit != "second":
            return f"{self.size:g} {self.unit}(s)"
        for seconds, symbol in ((DAY, "D"), (HOUR, "h"), (MINUTE, "min")):
            if self.size >= seconds:
                return f"{self.size / seconds:g}{symbol}"
        return f"{self.size:g}s"

    @staticmethod
    def chosen(value: Any) -> "Step":
        """From the user's `time_step`."""
        with suppress(ValueError, TypeError):
            step = _parse_step(value)
            if 0 < step.size < math.inf:
                return step
        raise ValueError(
            f'time_step must be a positive number in the time\'s own units, or a length such as "15min", got {value!r}.'
        )


def _parse_step(value: Any) -> Step:
    """A number, in whatever unit the times turn out to have, or else a length of time."""
    if not isinstance(value, np.timedelta64):  # `float` can take one of these for a bare number
        with suppress(ValueError, TypeError):
            return Step(float(value), "", grid=True)
    length = f"1{value}" if str(value).isalpha() else value  # "h" means "1h"
    return Step(pd.Timedelta(length).total_seconds(), "second", grid=True)


class Clock(NamedTuple):
    """When each of the user's rows of one trial was recorded, and where it falls among the model's rows."""

    stamps: np.ndarray  # as the user wrote them
    times: pd.Index  # that they stand for: numbers, timedeltas or dates
    ticks: np.ndarray  # the number of steps since the first row
    step: Step
    form: str | None = None  # the `strftime` format of further stamps, if it is not ISO's

    @staticmethod
    def even(origin: float, size: float) -> "Clock":
        """For rows that have no stamps."""
        return Clock(np.array([origin]), pd.Index([origin]), np.zeros(1, int), Step(size, "number", grid=True))

    def at(self, ticks: np.ndarray) -> pd.Index:
        """The times of any ticks.

        Each is counted from the last stamp up to it, so that a step's rounding does not add up. On a grid the stamps
        lie between the steps, so all are counted from the first.
        """
        if self.step.grid:
            anchor_rows = np.zeros_like(ticks, dtype=int)
        else:
            anchor_rows = (self.ticks.searchsorted(ticks, "right") - 1).clip(0)
        anchors = self.times[anchor_rows]
        num_steps = ticks - self.ticks[anchor_rows]

        if self.step.unit == "number":
            return _add_numbers(anchors, num_steps, self.step.size)
        if self.step.unit == "second":
            return _add_seconds(anchors, num_steps, self.step.size)
        offset = self._calendar_offset()
        dates = []
        for anchor, count in zip(anchors, num_steps, strict=True):
            # Even an offset of zero would move a date that is not on the calendar.
            dates.append(anchor + offset * int(self.step.size * count) if count else anchor)
        return pd.DatetimeIndex(dates)

    def labels(self, start: int, stop: int, *, verbatim: bool = True) -> np.ndarray:
        """Stamps for the ticks `start:stop`. If `verbatim`, as for a table, the user's stamps where there are any."""
        times = self.at(np.arange(start, stop))
        if times.dtype.kind == "m" and self._shows_time_of_day():
            times = times % ONE_DAY
        labels = np.array(times.strftime(self.form) if self.form else times.tolist(), object)
        if times.dtype.kind not in "if":
            labels[:] = [str(label).removeprefix("0 days ") for label in labels]
        if verbatim and not self.step.grid:
            inside = (self.ticks >= start) & (self.ticks < stop)
            labels[self.ticks[inside] - start] = self.stamps[inside]
        return labels

    def _calendar_offset(self) -> pd.DateOffset:
        """One unit of a step whose length varies."""
        if self.step.unit == "business day":
            return pd.offsets.BusinessDay()
        if self.step.unit != "month":
            return pd.tseries.frequencies.to_offset(self.step.unit)
        if self.times.is_month_end.all():
            return pd.offsets.MonthEnd()
        return pd.DateOffset(months=1)

    def _shows_time_of_day(self) -> bool:
        """Whether stamps that stand for timedeltas start again at midnight, as a stopwatch's do not."""
        if self.times[0] >= ONE_DAY or "day" in str(self.stamps[0]):
            return False
        last_hour, _, _ = str(self.stamps[-1]).partition(":")
        return int(last_hour) < 24


def _add_numbers(anchors: pd.Index, num_steps: np.ndarray, size: float) -> pd.Index:
    if anchors.dtype.kind == "i" and size.is_integer():
        return pd.Index(anchors + int(size) * num_steps)
    decimals = DECIMALS_BELOW_STEP - math.floor(math.log10(size))
    return pd.Index(np.round(anchors.to_numpy() + size * num_steps, decimals))


def _add_seconds(anchors: pd.Index, num_steps: np.ndarray, size: float) -> pd.Index:
    zone = getattr(anchors, "tz", None)
    if zone is None or size % DAY != 0:
        return anchors + pd.to_timedelta(np.round(1e9 * size * num_steps), unit="ns")
    # Steps of whole days keep the local time of day when daylight saving begins or ends.
    wall_times = anchors.tz_localize(None) + pd.to_timedelta(size * num_steps, unit="s")
    return wall_times.tz_localize(zone, ambiguous=num_steps > 0, nonexistent="shift_forward")
