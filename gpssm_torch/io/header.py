"""The top of a table: a preamble, the names, and rows of units under them.

    "TOA5","Site","CR1000"          preamble: titles, comments and an instrument's settings
    "TIMESTAMP","AirT"              names
    "TS","Deg C"                    units
    "","Avg"                        further rows of that kind, which are dropped
    "2024-05-01 00:00:00",11.5      data

Any part but the data may be absent, so the search works upwards from the data. It finds the columns that hold values,
and the first row that has nothing else in them. Above that row it looks for names over units, then for names alone.
Only the cells in those columns count, because a column of text has words in every row.
"""

import re
import warnings
from collections import Counter
from typing import NamedTuple

from gpssm_torch.io.numbers import is_missing, is_spoiled
from gpssm_torch.io.rows import Row, filled_width, has_comment_mark, has_value, is_value, is_word, sampling_stride
from gpssm_torch.io.units import are_units

MOST_UNIT_ROWS = 4  # a TOA5 file has two. Each one more lets the search climb further into the preamble
_ONE_WORD = re.compile(r"\w+")


class Header(NamedTuple):
    """A table's rows, divided at its header."""

    preamble: list[Row]  # all that is above the data, with the names and the units
    names: list[str] | None
    units: list[str]
    data: list[Row]


class _Top(NamedTuple):
    """What is known of a table before its names are. Rows are given by their index in `rows`."""

    rows: list[Row]
    columns: list[int]  # those that hold values
    first_data: int  # the first row that is plainly data, or len(rows)
    above: list[int]  # the rows before it that are not empty
    spoiled: set[int]  # those among them that look like data with a faulty cell


class _UnitBlock(NamedTuple):
    """The indexes of a row of names, and of the last of the rows of units under it."""

    names: int
    last: int


def find_header(rows: list[Row], header: bool | None) -> Header:
    """Divide the rows at their header. `header` is the user's word on whether there are names, if they gave it."""
    top = _survey(rows)
    if header is not False:
        named = _header_of_words(top)
        if named is not None:
            return named
    return _header_without_words(top, header)


def _survey(rows: list[Row]) -> _Top:
    columns = _value_columns(rows)
    if not columns:
        raise ValueError("it holds no column of numbers.")
    first_data = _first_data_row(rows, columns)
    above = [index for index in range(first_data) if any(rows[index].cells)]
    spoiled = {index for index in above if _is_spoiled_data(rows[index], columns)}

    data_width = len(rows[min(first_data, len(rows) - 1)].cells)
    uncommented = list(rows)
    for index in above:
        if index not in spoiled:
            uncommented[index] = _uncommented(rows[index], data_width)
    return _Top(uncommented, columns, first_data, above, spoiled)


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or times, judged on rows from the whole file."""
    sample = [row for row in rows[:: sampling_stride(rows)] if has_value(row.cells)]
    num_cells: Counter[int] = Counter()
    num_values: Counter[int] = Counter()
    num_words: Counter[int] = Counter()
    for row in sample:
        for column, cell in enumerate(row.cells):
            num_cells[column] += 1
            if is_value(cell):
                num_values[column] += 1
            elif not is_missing(cell):
                num_words[column] += 1

    # A lone value, such as the date in a title, makes no column, unless the table has only one row.
    least_values = min(2, max(num_values.values(), default=0))
    columns = []
    for column in sorted(num_values):
        mostly_values = num_values[column] >= max(num_words[column], least_values)
        in_most_rows = num_cells[column] > len(sample) / 2
        if mostly_values and in_most_rows:
            columns.append(column)
    return columns


def _first_data_row(rows: list[Row], columns: list[int]) -> int:
    # LabVIEW can leave the time column empty. Settings such as "Channels, 2" then have their names outside the columns
    # of values, and would pass for rows with a gap.
    first_column_is_empty = rows[len(rows) // 2].cells[:1] == [""]
    for index, row in enumerate(rows):
        if not _is_data(row, columns) or has_comment_mark(row):
            continue
        if first_column_is_empty and _is_setting(row, columns):
            continue
        return index
    return len(rows)


def _is_data(row: Row, columns: list[int]) -> bool:
    if len(row.cells) <= columns[-1]:
        return False
    cells = row.cells_in(columns)
    return has_value(cells) and not any(map(is_word, cells))


def _is_setting(row: Row, columns: list[int]) -> bool:
    """Whether the row starts with a name, and has too few values to fill the columns."""
    name = row.cells[0]
    return name != "" and not is_value(name) and not all(row.cells_in(columns))


def _is_spoiled_data(row: Row, columns: list[int]) -> bool:
    return all(is_spoiled(cell) or is_value(cell) for cell in row.cells_in(columns))


def _is_names(row: Row, columns: list[int]) -> bool:
    cells = row.cells_in(columns)
    if not cells[0]:  # pandas and R leave the index without a name
        cells = cells[1:]
    return bool(cells) and all(map(is_word, cells))


def _uncommented(row: Row, data_width: int) -> Row:
    """The row without a leading #, since `numpy.savetxt` writes its header as a comment.

    A comment with more cells than the data have is prose, and becomes a blank line.
    """
    if not has_comment_mark(row) or not row.cells[0].startswith("#"):
        return row
    cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
    if not cells[0] and len(cells) > data_width:  # split at spaces, "# t y" has the mark in a cell of its own
        cells = cells[1:]
    if filled_width(cells) > data_width:
        return Row(row.line, [])
    return Row(row.line, cells)


def _header_of_words(top: _Top) -> Header | None:
    """The header, if a row above the data has words for names."""
    rows = top.rows
    block = _find_unit_block(top)
    if block is not None and block.last == top.above[-1]:
        start = _skip_dashes(rows, block.last + 1)
        return _header_with_units(rows, block, start)

    candidates = [index for index in top.above if _is_names(rows[index], top.columns)]
    if not candidates:
        return None
    # The lowest candidate wins, as titles stand above names. Spoiled rows stay with the data, which report the fault.
    while len(candidates) > 1 and candidates[-1] in top.spoiled:
        candidates.pop()
    names_index = candidates[-1]
    if block is not None and block.last == names_index:
        return _header_with_units(rows, block, names_index + 1)

    if len(top.columns) == 1 and names_index - 1 in candidates:
        # In a single column, "y" over "ERR" could as well be a name over a faulty first reading.
        title = rows[names_index - 1].cells[0]
        name = rows[names_index].cells[0]
        if _ONE_WORD.fullmatch(title):
            warnings.warn(f"{title!r} is read as a title, and {name!r} below it as the column's name.", stacklevel=3)
    start = _skip_dashes(rows, names_index + 1)
    return Header(preamble=rows[:start], names=rows[names_index].cells, units=[], data=rows[start:])


def _header_with_units(rows: list[Row], block: _UnitBlock, start: int) -> Header:
    names = rows[block.names].cells
    units = rows[block.names + 1].cells
    return Header(preamble=rows[:start], names=names, units=units, data=rows[start:])


def _find_unit_block(top: _Top) -> _UnitBlock | None:
    """Names over rows of units, which end just above the data or with one row between, such as a faulty reading."""
    intact = [index for index in top.above if index not in top.spoiled]
    for last in reversed(intact[-2:]):
        block = None
        # The highest fit wins, because in a TOA5 file the units could pass for names over the row of Avg and Max.
        for units_index in range(last, last - MOST_UNIT_ROWS, -1):
            names_index = units_index - 1
            units = top.rows[units_index]
            if names_index not in intact or not are_units(units.cells_in(top.columns)):
                break
            if _can_name(top.rows[names_index], units, top.columns):
                block = _UnitBlock(names_index, last)
        if block is not None:
            return block
    return None


def _can_name(row: Row, units: Row, columns: list[int]) -> bool:
    """Whether a row could hold the names for these units. Some may be numbers, as in Keysight's "x-axis,1,2"."""
    names = [cell for cell in row.cells if cell]
    if len(set(names)) < len(names) or all(map(is_value, names)):
        return False
    if not all(row.cells_in(columns[1:])):  # only an index may go without a name
        return False
    # Every unit has a name, and at most a last column of comments has no cell for a unit. A title seldom fits so well.
    return filled_width(units.cells) <= filled_width(row.cells) <= len(units.cells) + 1


def _skip_dashes(rows: list[Row], start: int) -> int:
    """The start of the data, past any row whose dashes say "no unit". If gaps are dashes too, that row is a gap."""
    if start == len(rows):
        return start
    filled_cells = {cell for cell in rows[start].cells if cell}
    if filled_cells != {"-"} or any("-" in row.cells for row in rows[start + 1 :]):
        return start
    warnings.warn(f"Row {rows[start].line} holds only dashes, and is read as a row of units.", stacklevel=3)
    return start + 1


def _header_without_words(top: _Top, header: bool | None) -> Header:
    """The table starts at its first row of full width. That row is data, unless the user says that it holds names."""
    rows = top.rows
    # Such rows above the plain data are gaps, or a mix of words and values that only the user can explain.
    unexplained = [
        index for index in top.above if rows[index].cell(top.columns[-1]) and not _is_names(rows[index], top.columns)
    ]
    start = unexplained[0] if unexplained else top.first_data
    if start == len(rows):
        raise ValueError("it holds no row of numbers.")
    first = rows[start]
    if header:
        return Header(preamble=rows[: start + 1], names=first.cells, units=[], data=rows[start + 1 :])
    if header is None:
        is_mixed = bool(unexplained) and not all(map(is_missing, first.cells))
        if is_mixed or _counts_from_zero(first):
            raise ValueError(
                f"row {first.line} is ambiguous: {first.cells[:6]} could be column names or data. "
                "Correct it, or set header to True or False."
            )
    return Header(preamble=rows[:start], names=None, units=[], data=rows[start:])


def _counts_from_zero(row: Row) -> bool:
    """Whether the row is what pandas writes for columns without names: "0,1,2", or ",0,1" with an index.

    A bare "0" or "0,1" is too common a first reading to ask about.
    """
    filled_cells = [cell for cell in row.cells if cell]
    if filled_cells != [str(position) for position in range(len(filled_cells))]:
        return False
    return len(filled_cells) > 2 or "" in row.cells
