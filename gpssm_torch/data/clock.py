"""The clock of one trial, for tables and for indexes alike."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.scales import DAY, HOUR


class Step(NamedTuple):
    """The time from one row to the next. With `grid`, the user chose it, and readings go to their nearest step."""

    size: float
    unit: str  # "number", "second", "month", "business day", a pandas frequency, or "" if a stored model does not say
    grid: bool = False

    def __str__(self) -> str:
        if self.unit == "second":
            size, name = next(
                (s, n) for s, n in ((DAY, "D"), (HOUR, "h"), (60, "min"), (1, "s")) if self.size >= s or s == 1
            )
            return f"{self.size / size:g}{name}"
        return f"{self.size:g}" + f" {self.unit}(s)" * (self.unit not in ("", "number"))

    @staticmethod
    def chosen(value: Any) -> "Step":
        """From the user's `time_step`."""
        with suppress(ValueError, TypeError):
            try:
                step = Step(float(value if not isinstance(value, np.timedelta64) else ""), "", True)
            except (ValueError, TypeError):
                step = Step(
                    pd.Timedelta(value if not str(value).isalpha() else f"1{value}").total_seconds(), "second", True
                )
            if 0 < step.size < math.inf:
                return step
        raise ValueError(
            f'time_step must be a positive number in the time\'s own units, or a length such as "15min", got {value!r}.'
        )


class Clock(NamedTuple):
    """A trial's `stamps` as the user wrote them, the `times` that they stand for, and the `ticks` that they fall on."""

    stamps: np.ndarray
    times: pd.Index
    ticks: np.ndarray
    step: Step
    form: str | None = None

    @staticmethod
    def even(origin: float, size: float) -> "Clock":
        """For rows that have no stamps."""
        return Clock(np.array([origin]), pd.Index([origin]), np.zeros(1, int), Step(size, "number", True))

    def at(self, ticks: np.ndarray) -> pd.Index:
        """The times of any ticks, each counted from the last stamp before it."""
        rows = (self.ticks.searchsorted(ticks, "right") - 1).clip(0) * (not self.step.grid)
        anchors, counts, (size, unit, _) = self.times[rows], ticks - self.ticks[rows], self.step
        if unit == "number":
            moved = np.round(anchors.to_numpy() + size * counts, 9 - math.floor(math.log10(size)))
            return pd.Index(anchors + int(size) * counts if anchors.dtype.kind == "i" and size.is_integer() else moved)
        if unit == "second":
            if size % DAY or not getattr(anchors, "tz", None):
                return anchors + pd.to_timedelta(np.round(1e9 * size * counts), unit="ns")
            return (anchors.tz_localize(None) + pd.to_timedelta(size * counts, unit="s")).tz_localize(
                anchors.tz, ambiguous=counts > 0, nonexistent="shift_forward"
            )
        month = pd.offsets.MonthEnd() if unit == "month" and self.times.is_month_end.all() else pd.DateOffset(months=1)
        offset = month if unit == "month" else pd.tseries.frequencies.to_offset("B" if unit == "business day" else unit)
        return pd.DatetimeIndex(
            [own + offset * int(size * count) if count else own for own, count in zip(anchors, counts, strict=True)]
        )

    def labels(self, start: int, stop: int, *, verbatim: bool = True) -> np.ndarray:
        """Stamps for these ticks. If `verbatim`, as for a table, the user's own where there are any."""
        times = self.at(np.arange(start, stop))
        if times.dtype.kind == "m" and self.times[0] < pd.Timedelta(days=1) and "day" not in str(self.stamps[0]):
            hours = int(str(self.stamps[-1]).partition(":")[0])
            times = times % pd.Timedelta(days=1) if hours < 24 else times
        labels = np.array(times.strftime(self.form) if self.form else times.tolist(), object)
        labels[:] = labels if times.dtype.kind in "if" else [str(label).removeprefix("0 days ") for label in labels]
        if verbatim and not self.step.grid:
            inside = (self.ticks >= start) & (self.ticks < stop)
            labels[self.ticks[inside] - start] = self.stamps[inside]
        return labels
