"""The units in which dates can be counted: seconds, business days or months."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.stamps import Reading

JITTER = 0.1  # of the time from one row to the next
HOUR, DAY = 3600.0, 86400.0


def seconds_from(times: pd.Index, origin: Any) -> np.ndarray:
    """Or for numbers, their differences."""
    return np.asarray((times - origin) / pd.Timedelta(seconds=1) if times.dtype.kind in "mM" else times - origin, float)


def _without_daylight_saving(times: pd.DatetimeIndex, seconds: np.ndarray) -> np.ndarray:
    """Local time with no zone jumps by an hour, early on a Sunday in spring or autumn."""
    gaps = np.diff(seconds)
    if len(gaps) < 3 or not 0 < (usual := np.median(gaps)) <= HOUR:
        return seconds
    due = (times[1:].day_of_week == 6) & (times[1:].hour <= 4) & times[1:].month.isin([3, 4, 9, 10, 11])
    jumps = np.sign(gaps - usual) * (due & (np.abs(np.abs(gaps - usual) - HOUR) <= JITTER * usual))
    return seconds - HOUR * np.r_[0, jumps.cumsum()]


def scales(reading: Reading, trials: list[np.ndarray]) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each unit that could count the rows, their positions in it, and what the user should be told of that."""
    times = reading.times
    seconds = seconds_from(times, times[0])
    if times.dtype.kind != "M":
        yield "second" if times.dtype.kind == "m" else "number", seconds, ""
        return
    wall = times if reading.wall is None else reading.wall
    days = seconds_from(wall, wall[0]) / DAY
    gaps = np.concatenate([np.diff(days[rows]) for rows in trials])
    edges = (wall.day <= 4).all() or (wall.days_in_month - wall.day <= 4).all()
    if (gaps >= 26).all() and (wall.day.nunique() == 1 or wall.is_month_end.all() or (edges and len(set(gaps)) > 1)):
        yield "month", (12 * wall.year + wall.month).to_numpy(float), ""
    if not (gaps % 1).any():
        if (wall.day_of_week < 5).all():
            dates = wall.to_numpy().astype("M8[D]")
            yield "business day", np.busday_count(dates[0], dates).astype(float), ""
        yield "second", days * DAY, ""
    elif reading.wall is not None:
        yield "second", seconds, ""
        yield "second", days * DAY, ""
    else:
        steady = _without_daylight_saving(times, seconds)
        yield "second", steady, "jumps by an hour, which is taken for daylight saving" * bool((steady != seconds).any())
    if reading.wall is None and (gaps == 0).any():
        yield "second", _without_daylight_saving(times, seconds), "jumps by an hour, which is taken for daylight saving"
