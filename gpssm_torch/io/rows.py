"""Rows of cells, as a text file or a sheet gives them, and the kinds of cell.

A cell is one of three things: a value (a number, a date or a time), missing, or a word (any other text).
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gpssm_torch.io.numbers import is_missing, is_number

# About how many rows stand for a long table when its layout is judged. More would be slower, and seldom surer.
SAMPLE_ROWS = 500

# This only tells stamps from names. Their order of day and month is settled later, from the whole column.
_STAMP = re.compile(
    r"""
    (?: \d{1,4}[-/.:]\d{1,2}[-/.:]\d+             # 2024-05-01, 1.5.2024 or 10:00:05
      | \d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}       # 1-May-24
    ) [\w:.+ -]*                                  # and then any time, fraction or zone
    | \d{1,2}:\d\d                                # 10:00
    | \d{4}-\d\d                                  # monthly statistics: 2024-05
    | (?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*[- ]\d\d(?:\d\d)?  # and as Excel shows them: May-24
    """,
    re.VERBOSE,
)


class Row(NamedTuple):
    """A blank line has no cells, which sets it apart from a row of empty ones."""

    line: int  # in the file, from 1
    cells: list[str]

    def cell(self, column: int) -> str:
        """The cell in that column, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""

    def cells_in(self, columns: Iterable[int]) -> list[str]:
        return [self.cell(column) for column in columns]


def is_value(cell: str) -> bool:
    return is_number(cell) or _STAMP.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not is_value(cell) and not is_missing(cell)


def has_value(cells: Iterable[str]) -> bool:
    return any(map(is_value, cells))


def filled_width(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end that trailing separators leave."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def has_comment_mark(row: Row) -> bool:
    """Whether the row starts as a comment does in NumPy's, MATLAB's or a C program's output. #N/A is no comment."""
    if not row.cells:
        return False
    first = row.cells[0]
    return first.startswith(("#", "%", "//")) and not is_missing(first)


def sampling_stride(rows: list[Row]) -> int:
    """The stride at which a sample of the rows spans the whole table."""
    return max(1, len(rows) // SAMPLE_ROWS)
