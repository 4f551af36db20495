"""Every way in which a column can be read as dates or times."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MONTHS = (
    "%b-%y",
    "%b-%Y",
    "%b %y",
    "%b %Y",
    "%B %Y",
    "%B-%y",
    "%y-%b",
    "%Y-%b",
    "%m/%Y",
    "%m.%Y",
    "%m-%Y",
    "%Y/%m",
    "%YM%m",
)
ZONE = r"(?<=:\d\d)((?:\.\d+)?) ?(?:Z|[+-]\d\d:?\d\d)$"
FIELDS = r"^(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T,]+(.*))?$"
TIME_OF_DAY = r"^(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp][Mm])?$"
ONE_DAY = pd.Timedelta(days=1)


class Reading(NamedTuple):
    """`times` are numbers, timedeltas or instants. `wall` is what the local clock showed, if they have a zone."""

    times: pd.Index
    wall: pd.DatetimeIndex | None = None
    form: str | None = None  # in which further stamps are written, if not ISO's
    order: str = ""  # of the day and the month, if that was a guess


def _dates(column: pd.Series, **options: object) -> pd.DatetimeIndex | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = pd.to_datetime(column, errors="coerce", **options)
    return pd.DatetimeIndex(parsed) if parsed.notna().all() else None


def _compact(column: pd.Series) -> Reading | None:
    """Whole numbers such as 201912 and 20230418."""
    width = len(str(int(column.iloc[0]))) if np.isfinite(column.iloc[0]) else 0
    if (
        width not in COMPACT
        or (column % 1).any()
        or not column.between(18 * 10 ** (width - 2), 22 * 10 ** (width - 2)).all()
    ):
        return None
    text = column.astype(np.int64).astype(str)
    dates = _dates(text, format=COMPACT[width])
    return (
        Reading(dates, form=COMPACT[width])
        if dates is not None and (dates.strftime(COMPACT[width]) == text).all()
        else None
    )


def _times_of_day(column: pd.Series) -> pd.TimedeltaIndex | None:
    parts = column.str.extract(TIME_OF_DAY)
    if parts[0].isna().any():
        return None
    hours, half = parts[0].astype(int), parts[3].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    seconds = 3600 * hours + 60 * parts[1].astype(int) + parts[2].fillna("0").str.replace(",", ".").astype(float)
    return pd.TimedeltaIndex(pd.to_timedelta((1e6 * seconds).round(), unit="us"))


def _numeric_dates(column: pd.Series) -> Iterator[Reading]:
    """Three numbers, in each order that gives real dates, and maybe a time."""
    parts = column.str.extract(FIELDS)
    if parts[0].isna().any() or (times := _times_of_day(parts[3].fillna("0:00"))) is None:
        return
    numbers = parts[[0, 1, 2]].astype(int)
    for order, (year, month, day) in (("%d/%m/%Y", (2, 1, 0)), ("%m/%d/%Y", (2, 0, 1)), ("%y/%m/%d", (0, 1, 2))):
        years = numbers[year].where(numbers[year] > 99, 1900 + numbers[year] + 100 * (numbers[year] < 69))
        fields = pd.DataFrame({"year": years, "month": numbers[month], "day": numbers[day]})
        if parts[year].str.len().min() > 1 and (dates := _dates(fields)) is not None and numbers[day].max() <= 31:
            yield Reading(dates + times, order=order)


def _of_text(column: pd.Series, form: str | None) -> list[Reading]:
    if form is None and (times := _times_of_day(column)) is not None:
        midnights = np.r_[0, (np.diff(times) < -ONE_DAY / 2).cumsum()] * (times.max() < ONE_DAY)
        return [Reading(times + midnights * ONE_DAY)]
    zoned = bool(column.str.contains(ZONE.replace("((", "(?:(")).any())
    if form is not None or re.match(r"\d{4}", column.iloc[0]):
        if (dates := _dates(column, format=form or "ISO8601", utc=zoned)) is not None:
            bare = column.str.replace(ZONE, r"\1", regex=True)
            return [
                Reading(dates, _dates(bare, format=(form or "ISO8601").replace("%z", "").strip()) if zoned else None)
            ]
        if form is not None:
            return []
    if column.str.fullmatch(r"\d{4}[- ]?Q[1-4]").all():
        return [Reading(pd.PeriodIndex(column.str.replace(r"[- ]", "", regex=True), freq="Q").to_timestamp())]
    if found := list(_numeric_dates(column)):
        return found
    ways: list[dict[str, Any]] = [*({"format": month} for month in MONTHS), {"dayfirst": True}, {"dayfirst": False}]
    for options in ways:
        if (
            _dates(column.head(3), utc=zoned, **options) is not None
            and (dates := _dates(column, utc=zoned, **options)) is not None
        ):
            found.append(Reading(dates, order="%d/%m/%Y" if options.get("dayfirst") else "%m/%d/%Y"))
            if "format" in options:
                break
    return found


def readings(column: pd.Series, form: str | None = None, plain: bool = False) -> list[Reading]:
    """The likeliest first. `form` is a `strptime` format, and `plain` says that numbers are no dates."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return [Reading(pd.PeriodIndex(column).to_timestamp())]
    if column.dtype.kind in "mM":
        times = pd.Index(column)
        return [Reading(times, times.tz_localize(None) if getattr(times, "tz", None) else None)]
    if column.dtype.kind in "iuf":
        if form is None:
            return [
                (not plain and _compact(column))
                or Reading(pd.Index(column.to_numpy(np.int64 if column.dtype.kind in "iu" else float)))
            ]
        whole = column.astype(np.int64).astype(str).str.zfill(len(pd.Timestamp(0).strftime(form)))
        return [reading._replace(form=form) for reading in _of_text(whole, form)]
    return _of_text(column.astype(str).str.strip(), form)
