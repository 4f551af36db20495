"""From rows of cells, out of a text file or a sheet, to a typed table: titles, the header, empty rows and numbers."""

import re
import warnings
from collections import Counter
from itertools import chain

import numpy as np
import pandas as pd

from gpssm_torch.io import numbers
from gpssm_torch.io.text import Row, is_value

_UNIT = re.compile(
    r"[\[(].*[\])]|[-%1]?|(°|deg ?)[CFK]?|[kmµuMn]?(s|V|A|m|g|N|W|Pa|Hz|K|l|L|bar)(/\w+)?|sec|min|h|rpm|rad|ppm"
)
_SPOILED = re.compile(r"\d[.,]\d|^#.*[!?]$")  # a number with text around it, or a spreadsheet's error


def _filled_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _is_comment(row: Row) -> bool:
    return bool(row.cells) and row.cells[0].startswith(("#", "%", "//")) and not numbers.is_missing(row.cells[0])


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or times, judged on rows from the whole file."""
    sample = [row.cells for row in rows[:: max(1, len(rows) // 500)] if any(map(is_value, row.cells))]
    values = Counter(k for cells in sample for k, cell in enumerate(cells) if is_value(cell))
    words = Counter(
        k for cells in sample for k, cell in enumerate(cells) if not is_value(cell) and not numbers.is_missing(cell)
    )
    present = Counter(k for cells in sample for k in range(len(cells)))
    return sorted(k for k, count in values.items() if count >= words[k] and present[k] > len(sample) / 2)


def _starts_with_dashes(rows: list[Row]) -> bool:
    """Whether the first row says "no unit" for each column. If gaps use dashes too, it is a gap."""
    if not rows or set(rows[0].cells) - {""} != {"-"} or any("-" in row.cells for row in rows[1:]):
        return False
    warnings.warn(f"Row {rows[0].line} holds only dashes, and is read as a row of units.", stacklevel=2)
    return True


def _find_header(rows: list[Row], header: bool | None) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the index of the first row of data."""
    columns = _value_columns(rows)
    if not columns:
        raise ValueError("it holds no column of numbers.")

    def cells_of(row: Row) -> list[str]:
        return [row.cells[k] if k < len(row.cells) else "" for k in columns]

    def is_data(row: Row) -> bool:
        cells = cells_of(row)
        return (
            len(row.cells) > columns[-1]
            and any(map(is_value, cells))
            and all(is_value(c) or numbers.is_missing(c) for c in cells)
        )

    def is_names(row: Row) -> bool:
        words = [c for c in cells_of(row) if not is_value(c) and not numbers.is_missing(c)]
        unnamed_index = not cells_of(row)[0]
        return bool(words) and len(words) >= len(columns) - unnamed_index

    first = next((i for i, row in enumerate(rows) if is_data(row) and not _is_comment(row)), len(rows))
    above = [i for i in range(first) if any(rows[i].cells)]
    spoiled = {i for i in above if all(_SPOILED.search(cell) or is_value(cell) for cell in cells_of(rows[i]))}
    for i in above:  # NumPy writes its header as a comment
        if i not in spoiled and _is_comment(rows[i]) and rows[i].cells[0].startswith("#"):
            cells = [rows[i].cells[0].lstrip("# "), *rows[i].cells[1:]]
            cells = cells[1:] if len(cells) > len(rows[min(first, len(rows) - 1)].cells) and not cells[0] else cells
            rows[i] = Row(
                rows[i].line, cells if _filled_width(cells) <= len(rows[min(first, len(rows) - 1)].cells) else []
            )
    named = [i for i in above if is_names(rows[i])]
    if named and header is not False:
        while len(named) > 1 and named[-1] in spoiled:  # data, in which the stray text is then reported
            named.pop()
        units, start = len(named) > 1 and all(_UNIT.fullmatch(cell) for cell in rows[named[-1]].cells), named[-1] + 1
        if len(columns) == 1 and not units and start - 2 in named and re.fullmatch(r"\w+", rows[start - 2].cells[0]):
            title, name = (row.cells[0] for row in rows[start - 2 : start])
            warnings.warn(f"{title!r} is read as a title, and {name!r} below it as the column's name.", stacklevel=2)
        return rows[named[-1 - units]].cells, start + _starts_with_dashes(rows[start:])
    # Of the rows above, those as wide as the data are either gaps or something that only the user can name.
    wide = [
        i for i in above if len(rows[i].cells) > columns[-1] and not is_names(rows[i]) and all(cells_of(rows[i])[-1:])
    ]
    start = wide[0] if wide else first
    if start == len(rows):
        raise ValueError("it holds no row of numbers.")
    if header:
        return rows[start].cells, start + 1
    cells = [cell for cell in rows[start].cells if cell]
    counting = cells == [str(k) for k in range(len(cells))] and (len(cells) > 2 or len(cells) < len(rows[start].cells))
    if header is None and (counting or (wide and not all(map(numbers.is_missing, cells)))):
        raise ValueError(
            f"row {rows[start].line} is ambiguous: {rows[start].cells[:6]} could be column names or data. "
            "Correct it, or set header to True or False."
        )
    return None, start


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
    words = sum(value is None and not _SPOILED.search(cell) for cell, value in zip(cells, values, strict=True))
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
    rows: list[Row], header: bool | None, decimal: str | None, point_is_safe: bool, empty_rows: str | None
) -> pd.DataFrame:
    """See `read_table`."""
    if len(rows) > 5 and not any(row.cells for row in rows[1::2]):  # saved with doubled line ends
        rows = rows[::2]
    names, start = _find_header(rows, header)
    rows = [
        row
        for row in rows[start:]
        if not (_is_comment(row) and not any(map(is_value, row.cells[1:])) and not row.cells[0].endswith(("!", "?")))
    ]
    while rows and not rows[-1].cells:
        rows.pop()
    rows = rows[next((i for i, row in enumerate(rows) if row.cells), 0) :]
    if not any(any(row.cells) for row in rows):
        raise ValueError("it holds no row of numbers.")
    usual = Counter(len(row.cells) for row in rows if any(row.cells)).most_common(1)[0][0]
    width = _filled_width(names) if names else min(usual, max(_filled_width(row.cells) for row in rows))
    while width > 1 and not any(rows[-1].cells):
        rows.pop()
    for row in rows:
        if any(row.cells) and not _filled_width(row.cells) <= width <= len(row.cells):
            raise ValueError(
                f"row {row.line} has {min(len(row.cells), max(width, _filled_width(row.cells)))} cell(s), where "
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
    return frame
