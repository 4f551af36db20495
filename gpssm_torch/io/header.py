"""The top of a table: a preamble, the names, and rows of units under them."""

import re
import warnings
from collections import Counter
from typing import NamedTuple

from gpssm_torch.io import numbers
from gpssm_torch.io.text import Row, is_value

_SYMBOL = (
    r"(?:[kmcdhµμunpMG]?(?:s|V|A|m|g|N|W|Wh|J|Pa|Hz|K|l|L|bar|mol|Ohm|Ω|S|T|F|Nm|VA|var)|h|hr|d|t|rad|ft|in|lbf?|gal"
    r"|(?:°|º|[Dd]eg(?:ree)?s?[ _]?)[CFK]?|C|%|‰)(?:\^?-?\d|[²³])?"
)
_WORDS = (
    r"(?:milli|micro|kilo)?(?:sec(?:ond)?|min(?:ute)?|hour|day|volt|amp(?:ere)?|watt"
    r"|met(?:er|re)|count|newton|lit(?:er|re))s?"
    r"|rpm|pp[mb]|psi[ag]?|dB\w?|lu?x|mph|cfs|gpm"
    r"|atm|torr|mmHg|NTU|PSU|RH|%\s?\w+|a\.?u\.?"
    r"|celsius|kelvin|percent|unitless|sequence"
)
_UNIT = re.compile(  # or a logger's type or format
    rf"[\[(].*[\])]|[-1]?|(?:1/)?(?:{_SYMBOL}|(?i:{_WORDS}))(?:[/*·. ](?:{_SYMBOL}|(?i:{_WORDS})))*"
    r"|TS|RN|Avg|Smp|Tot|Max|Min|Std|WVc|\d+[sdn]|(?i:[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+)"
)
SPOILED = re.compile(r"\d[.,]\d|^#.*[!?]$")  # a number with text around it, or a spreadsheet's error


class Header(NamedTuple):
    names: list[str] | None
    start: int  # the index of the first row of data
    units: list[str] = []


def filled_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def is_comment(row: Row) -> bool:
    return bool(row.cells) and row.cells[0].startswith(("#", "%", "//")) and not numbers.is_missing(row.cells[0])


def value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or times, judged on rows from the whole file."""
    sample = [row.cells for row in rows[:: max(1, len(rows) // 500)] if any(map(is_value, row.cells))]
    values = Counter(k for cells in sample for k, cell in enumerate(cells) if is_value(cell))
    words = Counter(
        k for cells in sample for k, cell in enumerate(cells) if not is_value(cell) and not numbers.is_missing(cell)
    )
    present = Counter(k for cells in sample for k in range(len(cells)))
    return sorted(
        k
        for k, count in values.items()
        if count >= max(words[k], min(2, max(values.values()))) and present[k] > len(sample) / 2
    )


def _starts_with_dashes(rows: list[Row]) -> bool:
    """Whether the first row says "no unit" for each column. If gaps use dashes too, it is a gap."""
    if not rows or set(rows[0].cells) - {""} != {"-"} or any("-" in row.cells for row in rows[1:]):
        return False
    warnings.warn(f"Row {rows[0].line} holds only dashes, and is read as a row of units.", stacklevel=2)
    return True


def _is_units(cells: list[str], columns: list[int]) -> bool:
    """Names differ from each other and are never blank. Units repeat, and come from a small vocabulary."""
    own = [cells[k] if k < len(cells) else "" for k in columns]
    words = [cell for cell in own if cell and not is_value(cell) and not numbers.is_missing(cell)]
    known = sum(_UNIT.fullmatch(cell) is not None for cell in words)
    if not words or any(is_value(cell) and cell != "1" and cell[0] != "(" for cell in own):
        return False
    return len(set(words)) < len(words) or (known > 0 if len(words) < len(own) - 1 else 2 * known >= len(words))


def _names_over_units(rows: list[Row], above: list[int], columns: list[int]) -> tuple[int, int] | None:
    """The row of names, and the last of the rows of units that follow it, if there are any."""
    found = None
    for last in above[::-1][:2]:
        top = last
        while top - 1 in above and last - top < 4 and _is_units(rows[top].cells, columns):
            top -= 1
            own = [rows[top].cells[k] if k < len(rows[top].cells) else "" for k in columns]
            filled = [cell for cell in rows[top].cells if cell]
            fits = len(filled) == len(set(filled)) and all(own[1:]) and not all(map(is_value, filled))
            # A row of units has no more to say than the names have, which sets those apart from a title.
            if (
                fits
                and filled_width(rows[top + 1].cells) <= filled_width(rows[top].cells) <= len(rows[top + 1].cells) + 1
            ):
                found = top, last
        if found:
            break
    return found


def find_header(rows: list[Row], header: bool | None) -> Header:
    columns = value_columns(rows)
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

    def is_setting(row: Row) -> bool:
        """A name and its value, above a table whose rows leave their first cell empty."""
        return (
            bool(row.cells[0])
            and not is_value(row.cells[0])
            and not all(cells_of(row))
            and rows[len(rows) // 2].cells[:1] == [""]
        )

    first = next(
        (i for i, row in enumerate(rows) if is_data(row) and not is_comment(row) and not is_setting(row)), len(rows)
    )
    above = [i for i in range(first) if any(rows[i].cells)]
    spoiled = {i for i in above if all(SPOILED.search(cell) or is_value(cell) for cell in cells_of(rows[i]))}
    for i in above:  # NumPy writes its header as a comment
        if i not in spoiled and is_comment(rows[i]) and rows[i].cells[0].startswith("#"):
            cells = [rows[i].cells[0].lstrip("# "), *rows[i].cells[1:]]
            cells = cells[1:] if len(cells) > len(rows[min(first, len(rows) - 1)].cells) and not cells[0] else cells
            rows[i] = Row(
                rows[i].line, cells if filled_width(cells) <= len(rows[min(first, len(rows) - 1)].cells) else []
            )
    top = _names_over_units(rows, [i for i in above if i not in spoiled], columns) if header is not False else None
    if top is not None and top[1] == above[-1]:
        return Header(rows[top[0]].cells, top[1] + 1 + _starts_with_dashes(rows[top[1] + 1 :]), rows[top[0] + 1].cells)
    named = [i for i in above if is_names(rows[i])]
    if named and header is not False:
        while len(named) > 1 and named[-1] in spoiled:  # data, in which the stray text is then reported
            named.pop()
        start = named[-1] + 1
        if top is not None and top[1] == named[-1]:
            return Header(rows[top[0]].cells, start, rows[top[0] + 1].cells)
        if len(columns) == 1 and start - 2 in named and re.fullmatch(r"\w+", rows[start - 2].cells[0]):
            title, name = (row.cells[0] for row in rows[start - 2 : start])
            warnings.warn(f"{title!r} is read as a title, and {name!r} below it as the column's name.", stacklevel=2)
        return Header(rows[named[-1]].cells, start + _starts_with_dashes(rows[start:]))
    # Of the rows above, those as wide as the data are either gaps or something that only the user can name.
    wide = [
        i for i in above if len(rows[i].cells) > columns[-1] and not is_names(rows[i]) and all(cells_of(rows[i])[-1:])
    ]
    start = wide[0] if wide else first
    if start == len(rows):
        raise ValueError("it holds no row of numbers.")
    if header:
        return Header(rows[start].cells, start + 1)
    cells = [cell for cell in rows[start].cells if cell]
    counting = cells == [str(k) for k in range(len(cells))] and (len(cells) > 2 or len(cells) < len(rows[start].cells))
    if header is None and (counting or (wide and not all(map(numbers.is_missing, cells)))):
        raise ValueError(
            f"row {rows[start].line} is ambiguous: {rows[start].cells[:6]} could be column names or data. "
            "Correct it, or set header to True or False."
        )
    return Header(None, start)
