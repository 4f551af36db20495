"""A table's time: a column that stamps the rows, or a start and an increment that an instrument states in its place.

CH1,CH2,Start,Increment         a Rigol oscilloscope: in the header, with the values in the row of units
Volt,Volt,0,1e-3

X0        0.0                   LabVIEW: in the preamble, above a time column that may be empty
Delta_X   0.001
"""

import math
import re

import numpy as np
import pandas as pd

from gpssm_torch.io import numbers
from gpssm_torch.io.header import Header
from gpssm_torch.io.rows import is_value

STEP_TOLERANCE = 0.01  # relative. Stamps that were rounded for printing pass, and measurements hardly ever do
MOST_SETTING_ROWS = 200  # of the preamble, that are searched for a start and an increment
TIME_DIGITS = 9  # kept beyond the increment's first, so that three steps of 0.1 give 0.3

# What instruments call the first sample's time (Start, X0, t_0, XZERO, X Origin), and the time between samples
# (Increment, XINCR, Delta_X, dt, Sample Interval).
_START = re.compile(r"start|[xt]_?0|xzero|x ?origin", re.IGNORECASE)
_INCREMENT = re.compile(r"(x ?)?incr(ement)?|delta[_ ]?[xt]|d[xt]|sampl(e|ing) (interval|period)", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"\s*[:=]\s*")  # a setting in a single cell: "# dt = 0.01" or "Sample interval: 0.01"


def is_timebase_name(name: str) -> bool:
    return bool(_START.fullmatch(name) or _INCREMENT.fullmatch(name))


def rises_evenly(column: pd.Series) -> bool:
    """Whether these numbers rise in two or more equal steps, as times and row numbers do."""
    steps = np.diff(column)
    return bool(len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=STEP_TOLERANCE))


def starts_with_stamps(frame: pd.DataFrame) -> bool:
    """Whether the first column stamps the rows of the others."""
    first_column = frame.iloc[:, 0].dropna()
    if frame.shape[1] < 2 or len(first_column) < 3:
        return False
    if first_column.dtype.kind == "f":
        return rises_evenly(first_column)
    return is_value(first_column.iloc[0]) and first_column.is_unique


def add_stated_times(frame: pd.DataFrame, header: Header, decimal: str) -> None:
    """If the file states an increment, put the times in a column that it has or names for them, or in the index."""
    times = _stated_times(header, len(frame), decimal)
    if times is None:
        return
    stated_in_names = any(_INCREMENT.fullmatch(name) for name in header.names or ())
    if not stated_in_names and starts_with_stamps(frame):
        return
    if frame.iloc[:, 0].isna().all():
        frame[frame.columns[0]] = times
    elif stated_in_names and "time" not in frame:
        frame.insert(0, "time", times)
    else:
        frame.index = pd.Index(times, name="time")


def _stated_times(header: Header, num_rows: int, decimal: str) -> np.ndarray | None:
    settings = _settings(header)
    start = _numeric_setting(settings, _START, decimal)
    increment = _numeric_setting(settings, _INCREMENT, decimal)
    if not 0 < increment < math.inf:
        return None
    decimals = TIME_DIGITS - int(np.log10(increment))
    return np.round(start + increment * np.arange(num_rows), decimals)


def _settings(header: Header) -> list[tuple[str, str]]:
    """All pairs of cells above the data that could be a name and its value."""
    settings = list(zip(header.names or (), header.units, strict=False))
    for row in header.preamble[:MOST_SETTING_ROWS]:
        cells = row.cells
        if len(cells) == 1:
            cells = _ASSIGNMENT.split(cells[0])
        if len(cells) > 1:
            name = cells[0].strip("#%: ")
            settings.append((name, cells[1]))
    return settings


def _numeric_setting(settings: list[tuple[str, str]], pattern: re.Pattern[str], decimal: str) -> float:
    """The first number that is stated under such a name, or else 0."""
    for name, cell in settings:
        if pattern.fullmatch(name):
            value = numbers.parse(cell, decimal)
            if value is not None and not math.isnan(value):
                return value
    return 0.0
