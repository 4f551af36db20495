"""From the bytes of a delimited text file to rows of cells."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from gpssm_torch.io.numbers import is_missing, is_number, tidy

SAMPLE = 2**16  # characters that decide the separator
WHITESPACE = " "
ONE_COLUMN = "\x1f"  # a separator that no text holds

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_STAMP = re.compile(
    r"(\d{1,4}[-/.:]\d{1,2}[-/.:]\d+|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4})[\w:.+ -]*|\d{1,2}:\d\d|\d{4}-\d\d"
    r"|(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*[- ]\d\d(\d\d)?"
)


class Row(NamedTuple):
    """A blank line has no cells, which sets it apart from a row of empty ones."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """A number, a date or a time."""
    return is_number(cell) or _STAMP.fullmatch(cell) is not None


def decode(raw: bytes, encoding: str | None) -> str:
    """By the byte-order mark, the pattern of zero bytes, or else as UTF-8 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"it cannot be read with encoding={encoding!r}: {error}.") from error
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                "The file is not UTF-8, so it is read as Windows-1252. If names look wrong, set encoding.", stacklevel=2
            )
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is not text, and not one of the binary formats xlsx, Parquet, npy, npz or MAT.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _split(text: str, separator: str) -> Iterator[Row]:
    if separator == WHITESPACE:
        text = text.replace("\t", " ")
    # A comment keeps its line, and its quotes must not open a cell.
    lines = (line.replace('"', "") if line.startswith("#") else line for line in io.StringIO(text))
    lines = (line.strip(" \n") + "\n" if separator == WHITESPACE or not line.strip(" \n") else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield Row(reader.line_num, [] if len(cells) == 1 and cells[0].isspace() else [tidy(cell) for cell in cells])


def _holds_numbers(cell: str) -> bool:
    """Whether a cell is really several numbers, as when aligned columns mix tabs with spaces."""
    return not is_number(cell) and len(cell.split()) > 1 and all(map(is_number, cell.split()))


def _comma_parts_columns(sample: str) -> bool:
    """Whether lines such as 12,5 are two whole numbers, and not one with a decimal comma."""
    lines = [line.strip() for line in sample.splitlines() if line.strip()]
    pairs = [line for line in lines if re.match(r"[+-]?\d", line)]
    if not pairs or not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", pair) for pair in pairs):
        return True
    if above := lines[: lines.index(pairs[0])]:
        return len(next(csv.reader(above[-1:]))) > 1
    raise ValueError(
        f"{pairs[0]!r} is ambiguous: two columns, or one number with a decimal comma. "
        "Set decimal='.' for two columns, or decimal=',' for one."
    )


def _choose_separator(sample: str, decimal: str | None) -> str:
    """The separator that parts most of the rows which hold values."""
    marks = ("\t", ";", "|", ",", WHITESPACE, ONE_COLUMN)
    body = {mark: [row.cells for row in _split(sample, mark) if any(map(is_value, row.cells))] for mark in marks}
    enough = 0.5 * max(map(len, body.values()))
    splitting = [mark for mark in marks if sum(len(cells) > 1 for cells in body[mark]) > enough]
    for mark in marks[:3]:
        if mark in splitting and not any(map(_holds_numbers, body[mark][-1])):
            return mark
    spaced = body[WHITESPACE][len(body[WHITESPACE]) // 2 :] if WHITESPACE in splitting else []
    if spaced and all((is_number(c) or is_missing(c)) and not c.endswith(",") for cells in spaced for c in cells):
        return WHITESPACE  # any commas are decimal ones
    if "," in splitting and (
        len(body[","]) > 2 * len(body[ONE_COLUMN]) if decimal == "," else decimal or _comma_parts_columns(sample)
    ):
        return ","
    return WHITESPACE if spaced and any(map(is_number, spaced[-1])) else ONE_COLUMN


def split_rows(text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The text's rows, and the separator that was found."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    sample = text if len(text) <= SAMPLE else text[: text.find("\n", SAMPLE)]
    try:
        separator = declared[1] if declared else _choose_separator(sample, decimal)
        return list(_split(text, separator)), separator
    except csv.Error as error:
        raise ValueError(f"its quotes do not pair up, or it is not a table: {error}.") from error
