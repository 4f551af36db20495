"""Containers with named columns, as arrays of numbers in a model's order."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.series import Names

MOST_WORDS = 40  # in one input. Each becomes a column, and a text with more is likelier a label than a setting
SNIFFED_ROWS = 1000  # that decide whether a column holds words, so that a long one is not parsed twice

UNIT_NAME = re.compile(r"((?P<session>.+)/)?unit (?P<id>.+)")  # of a channel: "unit 6", or in a session "day1/unit 6"


def unit_name(unit: Any) -> str:
    """The name of the channel that holds a sorted unit's counts."""
    return f"unit {unit}"


def time_index(seconds: np.ndarray) -> pd.TimedeltaIndex:
    """Times as an index that is a clock, to the nanosecond."""
    return pd.TimedeltaIndex(np.round(1e9 * seconds).astype(np.int64).view("m8[ns]"), name="time")


def index_seconds(index: pd.Index) -> np.ndarray:
    """An index of timedeltas as numbers."""
    return index.to_numpy() / np.timedelta64(1, "s")


def is_pynapple(value: Any) -> bool:
    """Whether this is a `Tsd` or a `TsdFrame`. Its class is asked, since a DataFrame's columns are attributes too."""
    return hasattr(type(value), "as_units") and hasattr(type(value), "d") and value.ndim <= 2


def pynapple_frame(value: Any) -> pd.DataFrame:
    """The rows of all its epochs, with their times."""
    values = np.asarray(value.values[:])
    columns = value.columns if values.ndim == 2 else None
    return pd.DataFrame(values, time_index(value.t), columns, copy=False)


def as_frame(value: Any) -> pd.DataFrame | None:
    """From pandas, Arrow, Polars, pynapple, a dict of columns, a structured array or a list of words. Else None."""
    if isinstance(value, np.ndarray):
        holds_objects_or_text = value.dtype.kind in "OUS" and value.ndim in (1, 2)
        return pd.DataFrame(value) if value.dtype.names or holds_objects_or_text else None
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return value.to_frame()
    if isinstance(value, Mapping):
        return pd.DataFrame([dict(value)]) if _holds_scalars(value) else pd.DataFrame(dict(value))
    if is_pynapple(value):
        return pynapple_frame(value)
    if hasattr(value, "column_names"):  # Arrow
        return value.to_pandas()
    if type(value).__module__.startswith("polars"):
        columns = value.get_columns() if hasattr(value, "get_columns") else [value]
        return pd.DataFrame({column.name or 0: column.to_numpy() for column in columns})
    is_list_of_words = isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], str)
    if is_list_of_words or isinstance(value, pd.Categorical):
        return pd.DataFrame({0: value})
    return None


def _holds_scalars(mapping: Mapping[Any, Any]) -> bool:
    return all(np.ndim(value) == 0 for value in mapping.values())


def names_of(frame: pd.DataFrame) -> Names:
    """The names of its columns, if all of them are strings."""
    if all(isinstance(name, str) for name in frame.columns):
        return tuple(frame.columns)
    return None


def from_frame(argument: str, frame: pd.DataFrame, expected: Names) -> tuple[np.ndarray, Names]:
    """Its values (T, K) and their names, in the order of the `expected` names if both sides have names."""
    names = names_of(frame)
    if not names:
        names = expected
    elif expected and names != expected:
        if sorted(names) != sorted(expected):
            raise ValueError(f"{argument} has the columns {list(names)}, where {list(expected)} are expected.")
        frame = frame[list(expected)]
        names = expected

    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy(), names  # a view, where the frame wraps a memory map
    array = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        array[:, position] = _as_numbers(argument, name, column)
    return array, names


def _as_numbers(argument: str, name: Any, column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mMc":
        raise ValueError(f"Column {name!r} of {argument} holds {column.dtype}, not real numbers. Leave it out.")
    numbers = pd.to_numeric(column, errors="coerce")
    text_rows = np.flatnonzero(numbers.isna() & column.notna())
    if len(text_rows):
        row = text_rows[0]
        raise ValueError(
            f"{argument} has the text {column.iloc[row]!r} in row {row}, column {name!r}. "
            "Correct it, or use NaN for a missing value."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def find_categories(frames: Sequence[pd.DataFrame]) -> dict[str, list[str]]:
    """The sorted words of each column that holds no number. Case and padding do not count."""
    words_by_column: dict[str, set[str]] = {}
    for frame in frames:
        for name, column in frame.items():
            if not _holds_words(column):
                continue
            words = words_by_column.setdefault(str(name), set())
            words.update(_normalised(column).dropna())
            if len(words) > MOST_WORDS:
                raise ValueError(
                    f"Input {name!r} holds more than {MOST_WORDS} different words, such as {column.iloc[0]!r}. "
                    "Leave it out, or give it as numbers."
                )
    return {name: sorted(words) for name, words in words_by_column.items()}


def _holds_words(column: pd.Series) -> bool:
    if column.dtype.kind in "biufcmM" or column.isna().all():
        return False
    numbers = pd.to_numeric(column.astype(object).head(SNIFFED_ROWS), errors="coerce")
    return numbers.isna().all()


def _normalised(column: pd.Series) -> pd.Series:
    return column.astype(object).map(lambda word: str(word).strip().casefold(), na_action="ignore")


def coded(frame: pd.DataFrame, categories: Mapping[str, list[str]]) -> pd.DataFrame:
    """Two words become 0 and 1. More become a 0/1 column for each word but the first, named like "mode=fast"."""
    if not categories:
        return frame
    columns: dict[Any, Any] = {}
    for name, column in frame.items():
        words = categories.get(str(name))
        is_lone_and_unnamed = frame.shape[1] == 1 and name == 0
        if is_lone_and_unnamed and len(categories) == 1:
            (words,) = categories.values()
        is_numeric = column.dtype.kind in "biuf"
        if words is None or (is_numeric and len(words) <= 2):  # 0 and 1 may be given in place of two words
            columns[name] = column.array
        else:
            columns |= _indicators(name, column, words)
    return pd.DataFrame(columns, frame.index)


def _indicators(name: Any, column: pd.Series, words: list[str]) -> dict[Any, np.ndarray]:
    """The 0/1 columns that stand for one column of words, by their labels. They are NaN where it is missing."""
    normalised = _normalised(column)
    unknown_rows = np.flatnonzero(normalised.notna() & ~normalised.isin(words))
    if len(unknown_rows):
        row = unknown_rows[0]
        raise ValueError(f"Input {name!r} is {column.iloc[row]!r} in row {row}, and the model knows only {words}.")

    def indicator(word: str) -> np.ndarray:
        return np.where(normalised.isna(), np.nan, normalised == word)

    if len(words) < 2:
        return {name: indicator("")}  # a constant, so that the input keeps its place
    if len(words) == 2:
        return {name: indicator(words[1])}
    if isinstance(name, str):
        return {f"{name}={word}": indicator(word) for word in words[1:]}
    return {(name, word): indicator(word) for word in words[1:]}  # no string, so that the frame stays unnamed


def rows_by_name(argument: str, value: Any, names: Names, categories: Mapping[str, list[str]]) -> Any:
    """Named rows, or one row as a Series or dict, as an array in the model's order. Anything else stays as it is."""
    if isinstance(value, pd.Series) and not all(isinstance(name, str) for name in value.index):
        return value.to_numpy().copy()
    row = _single_row(value, names, categories)
    frame = as_frame(value if row is None else row)
    if frame is None:
        return value
    numbers, _ = from_frame(argument, coded(frame, categories), names)
    array = np.array(numbers, float, order="C")
    return array if row is None else array[0]


def _single_row(value: Any, names: Names, categories: Mapping[str, list[str]]) -> Mapping[Any, Any] | None:
    """The values by column, if `value` is one row that has names or words."""
    if isinstance(value, str):
        return {0: value}
    if isinstance(value, pd.Series):
        return value.to_dict()
    if isinstance(value, Mapping) and _holds_scalars(value):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        columns = names_before_coding(names, categories) if names else range(len(value))
        return dict(zip(columns, value, strict=False))
    return None


def names_before_coding(names: Sequence[str], categories: Mapping[str, list[str]]) -> list[str]:
    """The user's columns: ("pump", "mode=fast", "mode=slow") came from ["pump", "mode"]."""
    columns = []
    for name in names:
        prefix, _, _ = name.rpartition("=")
        column = prefix if prefix in categories else name
        if column not in columns:
            columns.append(column)
    return columns
