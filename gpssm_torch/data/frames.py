"""Containers with named columns, as arrays of numbers in a model's order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.series import Names

MOST_WORDS = 40


def as_frame(value: Any) -> pd.DataFrame | None:
    """From pandas, Arrow, Polars, a dict of columns or a structured array. Anything else gives None."""
    if isinstance(value, np.ndarray):
        return (
            pd.DataFrame(value) if value.dtype.names or (value.dtype.kind in "OUS" and value.ndim in (1, 2)) else None
        )
    if isinstance(value, pd.DataFrame | pd.Series):
        return value if isinstance(value, pd.DataFrame) else value.to_frame()
    if isinstance(value, Mapping):
        return pd.DataFrame(dict(value)) if any(map(np.ndim, value.values())) else pd.DataFrame([dict(value)])
    if hasattr(value, "column_names"):
        return value.to_pandas()
    if type(value).__module__.startswith("polars"):
        columns = value.get_columns() if hasattr(value, "get_columns") else [value]
        return pd.DataFrame({column.name or 0: column.to_numpy() for column in columns})
    if isinstance(value, pd.Categorical) or (isinstance(value, list | tuple) and value and isinstance(value[0], str)):
        return pd.DataFrame({0: value})
    return None


def names_of(frame: pd.DataFrame) -> Names:
    return tuple(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None


def _is_wordy(column: pd.Series) -> bool:
    return (
        column.dtype.kind not in "biufcmM"
        and column.notna().any()
        and pd.to_numeric(column.astype(object).head(1000), errors="coerce").isna().all()
    )


def _spelt(column: pd.Series) -> pd.Series:
    return column.astype(object).map(lambda word: str(word).strip().casefold(), na_action="ignore")


def find_categories(frames: Sequence[pd.DataFrame]) -> dict[str, list[str]]:
    """The sorted words of each column that holds no number. Case and padding do not count."""
    found: dict[str, set[str]] = {}
    for name, column in (item for frame in frames for item in frame.items()):
        if _is_wordy(column):
            found.setdefault(str(name), set()).update(_spelt(column).dropna())
            if len(found[str(name)]) > MOST_WORDS:
                raise ValueError(
                    f"Input {name!r} holds more than {MOST_WORDS} different words, such as {column.iloc[0]!r}. "
                    "Leave it out, or give it as numbers."
                )
    return {name: sorted(words) for name, words in found.items()}


def coded(frame: pd.DataFrame, categories: Mapping[str, list[str]]) -> pd.DataFrame:
    """Two words become 0 and 1. More become a 0/1 column for each word but the first, named like "mode=fast"."""
    if not categories:
        return frame
    columns: dict[Any, Any] = {}
    for name, column in frame.items():
        words = categories.get(
            str(name), next(iter(categories.values())) if frame.shape[1] == len(categories) == 1 and name == 0 else None
        )
        if words is None or (len(words) <= 2 and column.dtype.kind in "biuf"):
            columns[name] = column.array
            continue
        spelt = _spelt(column)
        if len(new := np.flatnonzero(spelt.notna() & ~spelt.isin(words))):
            raise ValueError(
                f"Input {name!r} is {column.iloc[new[0]]!r} in row {new[0]}, and the model knows only {words}."
            )
        for word in words[1:] or [""]:
            label = name if len(words) <= 2 else f"{name}={word}" if isinstance(name, str) else (name, word)
            columns[label] = np.where(spelt.isna(), np.nan, spelt == word)
    return pd.DataFrame(columns, frame.index)


def from_frame(argument: str, frame: pd.DataFrame, expected: Names) -> tuple[np.ndarray, Names]:
    """Its values (T, K), in the order of the `expected` names if both sides have names."""
    names = names_of(frame)
    if expected and names and names != expected:
        if sorted(names) != sorted(expected):
            raise ValueError(f"{argument} has the columns {list(names)}, where {list(expected)} are expected.")
        frame, names = frame[list(expected)], expected
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy(), names or expected  # a view, where the frame wraps a memory map
    array = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "mMc":
            raise ValueError(f"Column {name!r} of {argument} holds {column.dtype}, not real numbers. Leave it out.")
        numbers = pd.to_numeric(column, errors="coerce")
        words = np.flatnonzero(numbers.isna() & column.notna())
        if len(words):
            raise ValueError(
                f"{argument} has the text {column.iloc[words[0]]!r} in row {words[0]}, column {name!r}. "
                "Correct it, or use NaN for a missing value."
            )
        array[:, position] = numbers.to_numpy(dtype=float, na_value=np.nan)
    return array, names or expected


def rows_by_name(argument: str, value: Any, names: Names, categories: Mapping[str, list[str]]) -> Any:
    """Named rows, or one row as a Series or dict, as an array in the model's order. Anything else stays as it is."""
    one = isinstance(value, str) or (isinstance(value, Mapping) and not any(map(np.ndim, value.values())))
    if isinstance(value, str):
        value = [value]
    elif isinstance(value, pd.Series):
        if not all(isinstance(name, str) for name in value.index):
            return value.to_numpy().copy()
        value, one = value.to_dict(), True
    elif isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        columns = list(
            dict.fromkeys(n.rpartition("=")[0] if n.rpartition("=")[0] in categories else n for n in names or ())
        )
        value, one = dict(zip(columns or range(len(value)), value, strict=False)), True
    if (frame := as_frame(value)) is None:
        return value
    array = np.array(from_frame(argument, coded(frame, categories), names)[0], float, order="C")
    return array[0] if one else array
