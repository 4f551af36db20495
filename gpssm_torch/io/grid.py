"""From rows of cells, out of a text file or a sheet, to a typed table: titles, the header, empty rows and numbers."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.io import numbers
from gpssm_torch.io.header import SPOILED, Header, filled_width, find_header, is_comment
from gpssm_torch.io.margins import (
    INCREMENT,
    OPTIONAL,
    optional_columns,
    stated_times,
    without_bare_total,
    without_side_notes,
    without_stray_notes,
    without_totals,
)
from gpssm_torch.io.text import Row, is_value


def _column(cells: tuple[str, ...], decimal: str, name: object, lines: list[int]) -> np.ndarray | list[str | None]:
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    known = {cell: numbers.parse(cell, decimal) for cell in set(cells)}
    values = [known[cell] for cell in cells]
    if None not in values:
        return np.array(values, dtype=float)
    words = sum(value is None and not SPOILED.search(cell) for cell, value in zip(cells, values, strict=True))
    if not max(1, words) <= sum(value is not None and value == value for value in values):
        return [None if numbers.is_missing(cell) else cell for cell in cells]
    row = values.index(None)
    raise ValueError(
        f"row {lines[row]} has {cells[row]!r} in the number column {name!r}. Correct it, or leave the cell empty if "
        "the value is missing."
    )


def _keeps_time(frame: pd.DataFrame) -> bool:
    """Whether the first column stamps the rows. A row that stood for a gap would then have kept its stamp."""
    first = frame.iloc[:, 0].dropna()
    if frame.shape[1] < 2 or len(first) < 3:
        return False
    if first.dtype.kind != "f":
        return is_value(first.iloc[0]) and first.is_unique
    steps = np.diff(first)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01))


def to_frame(
    rows: list[Row],
    header: bool | None,
    decimal: str | None,
    point_is_safe: bool,
    empty_rows: str | None,
    missing: Collection[str] = (),
) -> pd.DataFrame:
    """See `read_table`."""
    if len(rows) > 5 and not any(row.cells for row in rows[1::2]):  # saved with doubled line ends
        rows = rows[::2]
    if missing:
        rows = [Row(row.line, ["nan" if cell.casefold() in missing else cell for cell in row.cells]) for row in rows]
    rows = without_side_notes(rows)
    top = find_header(rows, header)
    (names, start, _), preamble = top, rows[: top.start]
    rows = [
        row
        for row in rows[start:]
        if not (is_comment(row) and not any(map(is_value, row.cells[1:])) and not row.cells[0].endswith(("!", "?")))
    ]
    rows = without_totals(rows)
    while rows and not rows[-1].cells:
        rows.pop()
    rows = rows[next((i for i, row in enumerate(rows) if row.cells), 0) :]
    if not any(any(row.cells) for row in rows):
        raise ValueError("it holds no row of numbers.")
    usual = Counter(len(row.cells) for row in rows if any(row.cells)).most_common(1)[0][0]
    width = filled_width(names) if names else min(usual, max(filled_width(row.cells) for row in rows))
    if names and optional_columns(
        names, present := Counter(filled_width(row.cells) for row in rows[:500]).most_common(1)[0][0]
    ):
        stated = next((k for k in range(present, width) if not OPTIONAL.fullmatch(names[k])), width)
        short = min(len(row.cells) for row in rows if any(row.cells)) < width or stated < width
        if short and present < width and all(filled_width(row.cells) <= stated for row in rows):
            width = stated if any(filled_width(row.cells) > present for row in rows) else present
            rows = [
                Row(row.line, row.cells + [""] * (width - len(row.cells))) if len(row.cells) >= present else row
                for row in rows
            ]
    rows = without_stray_notes(rows, width)
    while width > 1 and not any(rows[-1].cells):
        rows.pop()
    for row in rows:
        if any(row.cells) and not filled_width(row.cells) <= width <= len(row.cells):
            raise ValueError(
                f"row {row.line} has {min(len(row.cells), max(width, filled_width(row.cells)))} cell(s), where "
                f"{'the header has' if names else 'other rows have'} {width}. "
                "Correct it, and mark missing values with NaN."
            )
    if empty_rows == "skip":
        rows = [row for row in rows if any(row.cells)]
    elif empty_rows is None and width > 1:
        rows = [row for row in rows if row.cells]
    columns = list(zip(*((row.cells + [""] * width)[:width] for row in rows), strict=True))
    decimal = decimal or numbers.decimal_mark(chain.from_iterable(row.cells for row in rows), point_is_safe)
    labels, lines = [name or k for k, name in enumerate((names or [""] * width)[:width])], [row.line for row in rows]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"the header names the column {repeated[0]!r} twice. Rename one.")
    kept = [
        (label, cells)
        for label, cells in zip(labels, columns, strict=True)
        if isinstance(label, str) or any(cells) or not names
    ]
    frame = pd.DataFrame({label: _column(cells, decimal, label, lines) for label, cells in kept})
    empty = [i for i, row in enumerate(rows) if (not any(row.cells) if width > 1 else not row.cells)]
    if empty_rows is None and empty:
        if not _keeps_time(frame) and empty[-1] >= len(empty):
            raise ValueError(
                f"row {lines[next(i for k, i in enumerate(empty) if i > k)]} is empty, which is ambiguous: "
                "it could be a missing sample, or only spacing. Set empty_rows to 'gap' or 'skip'."
            )
        frame = frame.drop(index=empty).reset_index(drop=True)
    return _with_margins(without_bare_total(frame, lines[-1]), labels, top, preamble, decimal)


def _with_margins(
    frame: pd.DataFrame, labels: list[Any], top: Header, preamble: list[Row], decimal: str
) -> pd.DataFrame:
    """With the units in `attrs`, and any stated times: in their own column if one is named, and else as the index."""
    times = stated_times(preamble, top, len(frame), decimal)
    in_header = any(INCREMENT.fullmatch(name) for name in top.names or ())
    if times is not None and (in_header or not _keeps_time(frame)):
        if frame.iloc[:, 0].isna().all():
            frame[frame.columns[0]] = times
        elif in_header and "time" not in frame:
            frame.insert(0, "time", times)
        else:
            frame.index = pd.Index(times, name="time")
    stated = ((label, unit.strip("[]() ")) for label, unit in zip(labels, top.units, strict=False))
    if units := {
        label: unit
        for label, unit in stated
        if unit not in ("", "-", "1", "TS", "RN") and not re.fullmatch(r"\d+[sdn]", unit)
    }:
        frame.attrs["units"] = units
    return frame
