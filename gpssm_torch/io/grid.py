"""From rows of cells, out of a text file or a sheet, to a typed table.

`to_frame` strips what is not data, settles the table's width, and then gives each column a type. Where a file can be
read in two ways, it raises an error that names the row and the option that decides.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import chain

import numpy as np
import pandas as pd

from gpssm_torch.io import numbers
from gpssm_torch.io.header import find_header
from gpssm_torch.io.margins import without_bare_total, without_side_notes, without_stray_notes, without_totals
from gpssm_torch.io.rows import SAMPLE_ROWS, Row, filled_width, has_comment_mark, has_value
from gpssm_torch.io.timebase import add_stated_times, is_timebase_name, starts_with_stamps
from gpssm_torch.io.units import units_by_label

LEAST_DOUBLED_LINES = 6  # in a shorter file, blank lines can alternate with the others by chance

# LabVIEW ends its names with "Comment", and writes that cell only in the rows that have one.
_COMMENT_NAME = re.compile(r"comments?|notes?|remarks?", re.IGNORECASE)


def to_frame(
    rows: list[Row],
    *,
    header: bool | None,
    decimal: str | None,
    point_is_safe: bool,
    empty_rows: str | None,
    missing: Collection[str],
) -> pd.DataFrame:
    """The table in these rows. The options are those of `read_table` and of `numbers.decimal_mark`.

    `missing` holds the user's codes that are words, case-folded.
    """
    rows = _without_doubled_line_ends(rows)
    if missing:
        rows = [_with_codes_as_nan(row, missing) for row in rows]
    top = find_header(without_side_notes(rows), header)
    data = _data_rows(top.data)

    if top.names is None:
        width = _unnamed_width(data)
    else:
        data, width = _fit_to_names(data, top.names)
    data = without_stray_notes(data, width)
    _require_width(data, width, has_names=top.names is not None)
    data = _without_spacing(data, width, empty_rows)

    if decimal is None:
        decimal = numbers.decimal_mark(chain.from_iterable(row.cells for row in data), point_is_safe)
    labels = _column_labels(top.names, width)
    frame = _typed_frame(data, labels, decimal, has_names=top.names is not None)
    if empty_rows is None:
        frame = _without_empty_rows(frame, data, width)
    frame = without_bare_total(frame, last_line=data[-1].line)

    add_stated_times(frame, top, decimal)
    units = units_by_label(labels, top.units)
    if units:
        frame.attrs["units"] = units
    return frame


def _without_doubled_line_ends(rows: list[Row]) -> list[Row]:
    """A Windows file whose CR and LF were each converted to a line end has a blank line after every row."""
    if len(rows) >= LEAST_DOUBLED_LINES and not any(row.cells for row in rows[1::2]):
        return rows[::2]
    return rows


def _with_codes_as_nan(row: Row, codes: Collection[str]) -> Row:
    return Row(row.line, ["nan" if cell.casefold() in codes else cell for cell in row.cells])


def _data_rows(rows: list[Row]) -> list[Row]:
    """The rows under the header, less comments, totals, and blank lines at either end."""
    rows = without_totals([row for row in rows if not _is_comment(row)])
    if not any(any(row.cells) for row in rows):
        raise ValueError("it holds no row of numbers.")
    not_blank = [index for index, row in enumerate(rows) if row.cells]
    return rows[not_blank[0] : not_blank[-1] + 1]


def _is_comment(row: Row) -> bool:
    """A row that starts with a label such as #3 has values after it, and #DIV/0! is a fault to report."""
    if not has_comment_mark(row):
        return False
    is_spreadsheet_error = row.cells[0].endswith(("!", "?"))
    return not is_spreadsheet_error and not has_value(row.cells[1:])


def _most_common(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=counts.__getitem__)


def _unnamed_width(rows: list[Row]) -> int:
    """The usual number of cells, less any at the end that no row fills."""
    usual_length = _most_common(len(row.cells) for row in rows if any(row.cells))
    widest_filled = max(filled_width(row.cells) for row in rows)
    return min(usual_length, widest_filled)


def _fit_to_names(rows: list[Row], names: list[str]) -> tuple[list[Row], int]:
    """The rows and the table's width. That is the header's, unless it ends in names that the rows need not fill.

    Those are a column of comments, and an oscilloscope's Start and Increment, whose values stand in the header alone.
    """
    named_width = filled_width(names)
    usual_width = _most_common(filled_width(row.cells) for row in rows[:SAMPLE_ROWS])
    unfilled_names = names[usual_width:named_width]
    if not unfilled_names or not all(
        _COMMENT_NAME.fullmatch(name) or is_timebase_name(name) for name in unfilled_names
    ):
        return rows, named_width

    width_with_comments = usual_width
    while width_with_comments < named_width and _COMMENT_NAME.fullmatch(names[width_with_comments]):
        width_with_comments += 1
    shortest_length = min(len(row.cells) for row in rows if any(row.cells))
    if width_with_comments == named_width and shortest_length >= named_width:  # every row has its cell for a comment
        return rows, named_width
    widest_filled = max(filled_width(row.cells) for row in rows)
    if widest_filled > width_with_comments:  # "Start" is a column after all, or a row is too long
        return rows, named_width

    width = width_with_comments if widest_filled > usual_width else usual_width
    # A row that lacks more than its comment stays short, and is reported.
    padded = [_padded(row, width) if len(row.cells) >= usual_width else row for row in rows]
    return padded, width


def _padded(row: Row, width: int) -> Row:
    return Row(row.line, row.cells + [""] * (width - len(row.cells)))


def _require_width(rows: list[Row], width: int, has_names: bool) -> None:
    """Raise if a row is cut short, or has something past the last column. Empty rows may have any length."""
    for row in rows:
        if not any(row.cells):
            continue
        num_cells = len(row.cells) if len(row.cells) <= width else max(width, filled_width(row.cells))
        if num_cells != width:
            reference = "the header has" if has_names else "other rows have"
            raise ValueError(
                f"row {row.line} has {num_cells} cell(s), where {reference} {width}. "
                "Correct it, and mark missing values with NaN."
            )


def _without_spacing(rows: list[Row], width: int, empty_rows: str | None) -> list[Row]:
    """The rows, less the empty ones that are known not to be missing samples."""
    if empty_rows == "skip":
        return [row for row in rows if any(row.cells)]
    if width <= 1:  # in a single column, a gap looks just like spacing
        return rows
    end = len(rows)
    while not any(rows[end - 1].cells):  # a spreadsheet writes separators for rows that were only formatted
        end -= 1
    if empty_rows == "gap":
        return rows[:end]
    return [row for row in rows[:end] if row.cells]  # a missing sample would have kept its separators


def _without_empty_rows(frame: pd.DataFrame, rows: list[Row], width: int) -> pd.DataFrame:
    """The table without its empty rows, of which the user has said nothing. Raise if they could be missing samples."""
    if width > 1:
        empty = [index for index, row in enumerate(rows) if not any(row.cells)]
    else:  # pandas writes a gap in a single column as "", which is a cell, and stays
        empty = [index for index, row in enumerate(rows) if not row.cells]
    if not empty:
        return frame
    # Rows before the first reading shift nothing. Under a time column, a missing sample would have kept its stamp.
    after_a_reading = [index for num_empty_before, index in enumerate(empty) if index > num_empty_before]
    if after_a_reading and not starts_with_stamps(frame):
        raise ValueError(
            f"row {rows[after_a_reading[0]].line} is empty, which is ambiguous: "
            "it could be a missing sample, or only spacing. Set empty_rows to 'gap' or 'skip'."
        )
    return frame.drop(index=empty).reset_index(drop=True)


def _column_labels(names: list[str] | None, width: int) -> list[str | int]:
    """Each column's name, or its position if it has none."""
    if names is None:
        return list(range(width))
    labels: list[str | int] = [name if name else position for position, name in enumerate(names[:width])]
    for label, count in Counter(labels).items():
        if count > 1:
            raise ValueError(f"the header names the column {label!r} twice. Rename one.")
    return labels


def _typed_frame(rows: list[Row], labels: list[str | int], decimal: str, has_names: bool) -> pd.DataFrame:
    width = len(labels)
    padding = [""] * width
    cells_by_row = [(row.cells + padding)[:width] for row in rows]
    cells_by_column = zip(*cells_by_row, strict=True)
    lines = [row.line for row in rows]
    columns = {}
    for label, cells in zip(labels, cells_by_column, strict=True):
        is_spacer = has_names and isinstance(label, int) and not any(cells)  # as when a sheet's table starts at B2
        if not is_spacer:
            columns[label] = _typed_column(cells, decimal, label, lines)
    return pd.DataFrame(columns)


def _typed_column(
    cells: tuple[str, ...], decimal: str, label: str | int, lines: list[int]
) -> np.ndarray | list[str | None]:
    """Floats, or text if the column has more words than numbers. A word among numbers is an error."""
    if decimal == "." and "_" not in "".join(cells):  # Python would take the label 1_000 for a number
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass  # it holds gaps, text, or numbers that only the slower parser knows
    value_of = {cell: numbers.parse(cell, decimal) for cell in set(cells)}
    values = [value_of[cell] for cell in cells]
    if None not in values:
        return np.array(values, dtype=float)

    num_numbers = sum(value is not None and not math.isnan(value) for value in values)
    num_words = sum(value_of[cell] is None and not numbers.is_spoiled(cell) for cell in cells)
    if num_numbers == 0 or num_words > num_numbers:
        return [None if numbers.is_missing(cell) else cell for cell in cells]
    faulty = values.index(None)
    raise ValueError(
        f"row {lines[faulty]} has {cells[faulty]!r} in the number column {label!r}. Correct it, or leave the cell "
        "empty if the value is missing."
    )
