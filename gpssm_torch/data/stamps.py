"""Every way in which a column can be read as dates or times.

A stamp such as 03/04/2023 has more than one meaning. All that fit the whole column are kept, and `ticks` chooses.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

ONE_DAY = pd.Timedelta(days=1)

COMPACT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
COMPACT_CENTURIES = (18, 22)  # a whole number is taken for a date only from 1800 to 2200
MONTH_FORMATS = (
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
ISO = "ISO8601"  # pandas' name for it
DAY_FIRST = "%d/%m/%Y"
MONTH_FIRST = "%m/%d/%Y"
# Where the year, the month and the day stand among a date's three numbers, the likeliest order first.
FIELD_POSITIONS = {DAY_FIRST: (2, 1, 0), MONTH_FIRST: (2, 0, 1), "%y/%m/%d": (0, 1, 2)}
FIRST_YEAR_OF_1900S = 69  # among years of two digits, as in `strptime`
TRIED_ROWS = 3  # a format is tried on these first, since failing on a whole column is slow

# Regular expressions.
ZONE = r" ?(?:Z|[+-]\d\d:?\d\d)$"
TIME_WITH_ZONE = r"(?<=:\d\d)(?:\.\d+)?" + ZONE
FRACTION_BEFORE_ZONE = r"(?<=:\d\d)((?:\.\d+)?)" + ZONE  # the same, with any fraction of a second as its group
THREE_NUMBERS = r"^(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T,]+(?P<time>.*))?$"
TIME_OF_DAY = r"^(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))? ?(?P<half>[AaPp][Mm])?$"
QUARTER = r"\d{4}[- ]?Q[1-4]"


class ParsedTimes(NamedTuple):
    """One meaning of a column of stamps."""

    times: pd.Index  # numbers, timedeltas or instants
    wall: pd.DatetimeIndex | None = None  # what the local clock showed, if the times have a zone
    form: str | None = None  # in which further stamps are written, if not ISO's
    order: str = ""  # of the day and the month, if that was a guess


def parse_stamps(column: pd.Series, form: str | None, compact_dates: bool) -> list[ParsedTimes]:
    """Every meaning of the column, the likeliest first.

    `form` is a `strptime` format. With `compact_dates`, numbers such as 20230418 are dates even without one.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        return [ParsedTimes(pd.PeriodIndex(column).to_timestamp())]
    if column.dtype.kind in "mM":
        times = pd.Index(column)
        has_zone = getattr(times, "tz", None) is not None
        return [ParsedTimes(times, times.tz_localize(None) if has_zone else None)]
    if column.dtype.kind in "iuf":
        return _parse_numbers(column, form, compact_dates)
    text = column.astype(str).str.strip()
    if form is None:
        return _guess_text(text)
    return _parse_with_format(text, form)


def _to_dates(values: pd.Series | pd.DataFrame, **options: object) -> pd.DatetimeIndex | None:
    """`pd.to_datetime`, or None unless every row parses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas comments on formats that are only being tried
        dates = pd.to_datetime(values, errors="coerce", **options)
    return pd.DatetimeIndex(dates) if dates.notna().all() else None


def _parse_numbers(column: pd.Series, form: str | None, compact_dates: bool) -> list[ParsedTimes]:
    if form is not None:
        num_digits = len(pd.Timestamp(0).strftime(form))
        text = column.astype(np.int64).astype(str).str.zfill(num_digits)  # a number has lost its leading zeros
        return [parsed._replace(form=form) for parsed in _parse_with_format(text, form)]
    if compact_dates:
        dates = _compact_dates(column)
        if dates is not None:
            return [dates]
    dtype = float if column.dtype.kind == "f" else np.int64
    return [ParsedTimes(pd.Index(column.to_numpy(dtype)))]


def _compact_dates(column: pd.Series) -> ParsedTimes | None:
    """Whole numbers such as 201912 and 20230418."""
    first = column.iloc[0]
    if not np.isfinite(first):
        return None
    num_digits = len(str(int(first)))
    if num_digits not in COMPACT_FORMATS or (column % 1).any():
        return None
    earliest, latest = COMPACT_CENTURIES
    century = 10 ** (num_digits - 2)
    if not column.between(earliest * century, latest * century).all():
        return None

    form = COMPACT_FORMATS[num_digits]
    text = column.astype(np.int64).astype(str)
    dates = _to_dates(text, format=form)
    if dates is None or not (dates.strftime(form) == text).all():  # parsing alone lets a field have too few digits
        return None
    return ParsedTimes(dates, form=form)


def _has_zone(text: pd.Series) -> bool:
    return bool(text.str.contains(TIME_WITH_ZONE).any())


def _parse_with_format(text: pd.Series, form: str) -> list[ParsedTimes]:
    """The one meaning of the text in this format, if it has one. An empty format stands for ISO's."""
    if not form:
        form = ISO
    has_zone = _has_zone(text)
    dates = _to_dates(text, format=form, utc=has_zone)
    if dates is None:
        return []
    if not has_zone:
        return [ParsedTimes(dates)]
    local_text = text.str.replace(FRACTION_BEFORE_ZONE, r"\1", regex=True)
    local_form = form.replace("%z", "").strip()
    return [ParsedTimes(dates, _to_dates(local_text, format=local_form))]


def _guess_text(text: pd.Series) -> list[ParsedTimes]:
    """The meanings under the first kind of format that fits. The strictest kinds go first."""
    for parse in (_times_without_dates, _iso_dates, _quarters, _numeric_dates, _months, _free_dates):
        meanings = parse(text)
        if meanings:
            return meanings
    return []


def _times_without_dates(text: pd.Series) -> list[ParsedTimes]:
    """Times of day, or a stopwatch's. A fall of over half a day is a midnight, unless the hours ever pass 23."""
    times = _times_of_day(text)
    if times is None:
        return []
    days = np.zeros(len(times), int)
    if times.max() < ONE_DAY:
        passes_midnight = np.diff(times) < -ONE_DAY / 2
        days[1:] = passes_midnight.cumsum()
    return [ParsedTimes(times + days * ONE_DAY)]


def _times_of_day(text: pd.Series) -> pd.TimedeltaIndex | None:
    """Such as 23:59, 7:05:30,25 and 1:30 PM, to the microsecond."""
    fields = text.str.extract(TIME_OF_DAY)
    if fields["hours"].isna().any():
        return None
    written_hours = fields["hours"].astype(int)
    half = fields["half"].fillna("").str.lower()
    hours = written_hours.where(half == "", written_hours % 12 + np.where(half == "pm", 12, 0))
    minutes = fields["minutes"].astype(int)
    seconds = fields["seconds"].fillna("0").str.replace(",", ".").astype(float)
    microseconds = 1e6 * (3600 * hours + 60 * minutes + seconds)
    return pd.TimedeltaIndex(pd.to_timedelta(microseconds.round(), unit="us"))


def _iso_dates(text: pd.Series) -> list[ParsedTimes]:
    starts_with_year = re.match(r"\d{4}", text.iloc[0])
    return _parse_with_format(text, ISO) if starts_with_year else []


def _quarters(text: pd.Series) -> list[ParsedTimes]:
    if not text.str.fullmatch(QUARTER).all():
        return []
    quarters = pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q")
    return [ParsedTimes(quarters.to_timestamp())]


def _numeric_dates(text: pd.Series) -> list[ParsedTimes]:
    """Three numbers, in each order that gives real dates, and maybe a time."""
    fields = text.str.extract(THREE_NUMBERS)
    if fields[0].isna().any():
        return []
    times = _times_of_day(fields["time"].fillna("0:00"))
    if times is None:
        return []
    numbers = fields[[0, 1, 2]].astype(int)
    meanings = []
    for order, (year, month, day) in FIELD_POSITIONS.items():
        if fields[year].str.len().min() < 2 or numbers[day].max() > 31:
            continue
        years = _full_years(numbers[year])
        dates = _to_dates(pd.DataFrame({"year": years, "month": numbers[month], "day": numbers[day]}))
        if dates is not None:
            meanings.append(ParsedTimes(dates + times, order=order))
    return meanings


def _full_years(years: pd.Series) -> pd.Series:
    century = np.where(years < FIRST_YEAR_OF_1900S, 2000, 1900)
    return years.where(years > 99, century + years)


def _months(text: pd.Series) -> list[ParsedTimes]:
    """Such as Jan-10 and 01/2010, in the first format that fits."""
    for form in MONTH_FORMATS:
        dates = _try_dates(text, format=form)
        if dates is not None:
            return [ParsedTimes(dates)]
    return []


def _free_dates(text: pd.Series) -> list[ParsedTimes]:
    """Whatever else pandas can infer, with the day first and with the month first."""
    has_zone = _has_zone(text)
    meanings = []
    for order in (DAY_FIRST, MONTH_FIRST):
        dates = _try_dates(text, dayfirst=order == DAY_FIRST, utc=has_zone)
        if dates is not None:
            meanings.append(ParsedTimes(dates, order=order))
    return meanings


def _try_dates(text: pd.Series, **options: object) -> pd.DatetimeIndex | None:
    """`_to_dates`, for options that will probably fail."""
    if _to_dates(text.head(TRIED_ROWS), **options) is None:
        return None
    return _to_dates(text, **options)
