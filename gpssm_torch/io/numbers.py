"""Numbers as people write them: decimal commas, grouped thousands, and the usual spellings of "missing"."""

import re
from collections.abc import Iterable

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "null", "none", "nil", "missing", "<na>", "nat", "-", "--", "---"]
    + ["–", "—", "?", ".", "#n/a", "#na", "#nv", "#n/d", "\\n", "(null)", "1.#qnan", "-1.#ind", "nan(ind)", "-nan(ind)"]
)

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        rf"{_EXPONENT}|[+-]?inf(?:inity)?",
        re.IGNORECASE,
    )
    for mark, group in ((".", ","), (",", "."))
}
_PLAIN = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans(",dD", ".ee", ". '’")}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None})
_TIDY |= {ord(wide): plain for wide, plain in zip("０１２３４５６７８９．＋－", "0123456789.+-", strict=True)}


def tidy(cell: str) -> str:
    """Without padding, invisible characters or a typographic minus."""
    return cell.strip() if cell.isascii() else cell.translate(_TIDY).strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _signed(cell: str) -> str:
    """Accountants write −1.5 as (1.5) or as 1.5-."""
    if cell[-1:] == ")" and cell[0] == "(":
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1].rstrip() if cell[-1:] == "-" else cell


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return any(pattern.fullmatch(_signed(cell)) for pattern in _PATTERNS.values())


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, and None if it is text."""
    if _PATTERNS[decimal].fullmatch(signed := _signed(cell)):
        return float(signed.translate(_PLAIN[decimal]))
    return float("nan") if is_missing(cell) else None


def decimal_mark(cells: Iterable[str], point_is_safe: bool) -> str:
    """The mark that most of the telling cells use. Raises if the only evidence is a value such as 1,234."""
    votes, doubtful = dict.fromkeys(_PATTERNS, 0), None
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(_signed(cell))]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and ("," in cell or not point_is_safe):
                doubtful = doubtful or cell
            if max(votes.values()) >= 200:
                break
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"{doubtful!r} is ambiguous: its mark could be a decimal one or separate thousands. "
            "Name the decimal mark with decimal='.' or decimal=','."
        )
    return "," if votes[","] > votes["."] else "."
