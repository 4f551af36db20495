"""Numbers as people write them: decimal commas, grouped thousands, and the usual spellings of "missing"."""

import re
from collections.abc import Iterable

# In lower case.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "?", "."}  # people, R and Stata
    | {"-", "--", "---", "–", "—"}  # printed tables
    | {"<na>", "nat"}  # pandas
    | {"#n/a", "#na", "#nv", "#n/d"}  # spreadsheets, in several languages
    | {"\\n", "(null)"}  # exports from databases
    | {"-nan", "+nan", "1.#qnan", "-1.#ind", "nan(ind)", "-nan(ind)"}  # C's printf, on Unix and on Windows
)

# A number with text around it, such as "about 0.4" or "1.5 V", or a spreadsheet's error, such as #DIV/0! or #NAME?.
# Such a cell is a reading that went wrong, so it is no evidence of a name or of a column of text.
_SPOILED = re.compile(r"\d[.,]\d|^#.*[!?]$")

# Cells that agree on a decimal mark before the rest go unread. Fewer are quicker, and more outvote more strays.
DECISIVE_VOTES = 200


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    return re.compile(
        rf"""
        [+-]?
        (?:
            (?: \d+ | [1-9]\d{{0,2}} (?:[{thousands} '’]\d{{3}})+ )  # 1234, or in groups: 1,234 or 1 234 or 1'234
            (?: [{decimal}]\d* )?
          | [{decimal}]\d+                                           # .5
        )
        (?: [ed][+-]?\d+ )?                                          # Fortran writes 2.5D+01
        | [+-]? inf(?:inity)?
        """,
        re.IGNORECASE | re.VERBOSE,
    )


# Both by decimal mark.
_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}
_TO_PYTHON_FLOAT = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans(",dD", ".ee", ". '’")}

# What comes along when a table is pasted from a document or a web page.
_TYPOGRAPHY = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{ZERO WIDTH SPACE}": None,
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,
    }
)
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．＋－", "0123456789.+-")  # as typed on East Asian keyboards
_TO_ASCII = {**_TYPOGRAPHY, **_FULL_WIDTH}


def tidy(cell: str) -> str:
    """The cell without padding, invisible characters or a typographic minus."""
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    return cell.strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_spoiled(cell: str) -> bool:
    """Whether a cell that is no number was meant to be one."""
    return _SPOILED.search(cell) is not None


def _with_leading_sign(cell: str) -> str:
    """Accountants write −1.5 as (1.5) or as 1.5-."""
    if cell.endswith(")") and cell.startswith("("):
        return "-" + cell[1:-1].strip()
    if cell.endswith("-"):
        return "-" + cell[:-1].rstrip()
    return cell


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    signed = _with_leading_sign(cell)
    return any(pattern.fullmatch(signed) for pattern in _NUMBER.values())


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, and None if it is text."""
    signed = _with_leading_sign(cell)
    if _NUMBER[decimal].fullmatch(signed):
        return float(signed.translate(_TO_PYTHON_FLOAT[decimal]))
    if is_missing(cell):
        return float("nan")
    return None


def decimal_mark(cells: Iterable[str], point_is_safe: bool) -> str:
    """The mark that most cells use, of those that are a number under one mark only.

    A cell such as 1,234 is a number under both, and if there is no other evidence, that is an error. So is 1.234,
    unless `point_is_safe`: nothing about the file suggests a locale in which points separate thousands.
    """
    votes = dict.fromkeys(_NUMBER, 0)
    ambiguous = None
    for cell in cells:
        if "," not in cell and "." not in cell:
            continue
        signed = _with_leading_sign(cell)
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(signed)]
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] >= DECISIVE_VOTES:
                break
        elif marks and ambiguous is None and ("," in cell or not point_is_safe):
            ambiguous = cell
    if ambiguous is not None and not any(votes.values()):
        raise ValueError(
            f"{ambiguous!r} is ambiguous: its mark could be a decimal one or separate thousands. "
            "Name the decimal mark with decimal='.' or decimal=','."
        )
    return "," if votes[","] > votes["."] else "."
