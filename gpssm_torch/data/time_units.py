"""The units in which times can be counted: bare numbers, seconds, business days or months.

Monthly and business-day records are uneven in seconds, and even in the unit of their calendar. So every unit that
the dates allow is offered, and `counting` keeps the one that leaves the fewest gaps.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.stamps import ParsedTimes

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0

JITTER = 0.1  # the share of a step by which a stamp may be off: room for a logger's delays, and far from half a step
MONTH_EDGE_DAYS = 4  # a month's first or last working day lies this near its edge, after a weekend and a holiday
SHORTEST_MONTH_DAYS = 26  # February, less a weekend

# When Europe, North America and Australia change their clocks.
SUNDAY = 6
LATEST_CHANGE_HOUR = 4
CHANGE_MONTHS = [3, 4, 9, 10, 11]
DAYLIGHT_SAVING_REMARK = "jumps by an hour, which is taken for daylight saving"


class TimeAxis(NamedTuple):
    """The rows' positions in one unit."""

    unit: str
    positions: np.ndarray
    remark: str = ""  # an assumption behind them, of which the user should be told


def seconds_from(times: pd.Index, origin: Any) -> np.ndarray:
    """The seconds from `origin` to each time. For bare numbers, their differences."""
    elapsed = times - origin
    if times.dtype.kind in "mM":
        elapsed = elapsed / pd.Timedelta(seconds=1)
    return np.asarray(elapsed, float)


def time_axes(parsed: ParsedTimes, trials: list[np.ndarray]) -> Iterator[TimeAxis]:
    """Each axis on which the rows could be counted, the preferred first. `trials` holds each trial's row numbers."""
    times = parsed.times
    seconds = seconds_from(times, times[0])
    if times.dtype.kind == "M":
        yield from _date_axes(parsed, seconds, trials)
    elif times.dtype.kind == "m":
        yield TimeAxis("second", seconds)
    else:
        yield TimeAxis("number", seconds)


def _date_axes(parsed: ParsedTimes, seconds: np.ndarray, trials: list[np.ndarray]) -> Iterator[TimeAxis]:
    wall = parsed.times if parsed.wall is None else parsed.wall
    wall_days = seconds_from(wall, wall[0]) / DAY
    day_intervals = np.concatenate([np.diff(wall_days[rows]) for rows in trials])
    in_whole_days = not (day_intervals % 1).any()

    if _is_monthly(wall, day_intervals):
        yield TimeAxis("month", (12 * wall.year + wall.month).to_numpy(float))
    if in_whole_days:
        if (wall.day_of_week < 5).all():
            dates = wall.to_numpy().astype("M8[D]")
            yield TimeAxis("business day", np.busday_count(dates[0], dates).astype(float))
        yield TimeAxis("second", wall_days * DAY)
    elif parsed.wall is not None:
        yield TimeAxis("second", seconds)
        yield TimeAxis("second", wall_days * DAY)  # for a sampler that follows the local clock
    else:
        steady = _without_daylight_saving(parsed.times, seconds)
        remark = DAYLIGHT_SAVING_REMARK if (steady != seconds).any() else ""
        yield TimeAxis("second", steady, remark)


def _is_monthly(dates: pd.DatetimeIndex, day_intervals: np.ndarray) -> bool:
    """Whether the dates are a month or more apart, and keep to one place in the month."""
    if not (day_intervals >= SHORTEST_MONTH_DAYS).all():
        return False
    if dates.day.nunique() == 1 or dates.is_month_end.all():
        return True
    near_start = (dates.day <= MONTH_EDGE_DAYS).all()
    near_end = (dates.days_in_month - dates.day <= MONTH_EDGE_DAYS).all()
    is_uneven = len(set(day_intervals)) > 1  # a short record of every 30th day stays near an edge too
    return (near_start or near_end) and is_uneven


def _without_daylight_saving(times: pd.DatetimeIndex, seconds: np.ndarray) -> np.ndarray:
    """Local time with no zone jumps by an hour, early on a Sunday in spring or autumn. Take such jumps out."""
    intervals = np.diff(seconds)
    if len(intervals) < 3:  # too few for the median to ignore a jump
        return seconds
    usual = np.median(intervals)
    if not 0 < usual <= HOUR:
        return seconds
    ends = times[1:]
    change_is_due = (ends.day_of_week == SUNDAY) & (ends.hour <= LATEST_CHANGE_HOUR) & ends.month.isin(CHANGE_MONTHS)
    excess = intervals - usual
    is_an_hour_off = np.abs(np.abs(excess) - HOUR) <= JITTER * usual
    hours_jumped = np.where(change_is_due & is_an_hour_off, np.sign(excess), 0.0)
    return seconds - HOUR * np.r_[0, hours_jumped.cumsum()]
