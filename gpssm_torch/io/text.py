"""From the bytes of a delimited text file to rows of cells.

The separator is found by trial: the start of the file is split by each candidate, and the one is taken that leaves
several cells in most of the rows that hold values. Titles and comments hold few values, and so have little say.
"""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from gpssm_torch.io.numbers import is_missing, is_number, tidy
from gpssm_torch.io.rows import Row, has_value

SAMPLE_CHARACTERS = 2**16  # that decide the separator. Each candidate splits them all, so more are slower
SAMPLE_BYTES = 200  # that show whether a file without a byte-order mark is UTF-16

WHITESPACE = " "  # stands for any run of spaces and tabs
ONE_COLUMN = "\x1f"  # a separator that no text holds
_NEVER_IN_NUMBERS = ("\t", ";", "|")  # whereas a comma can be a decimal mark, and a space can group thousands
_SEPARATORS = (*_NEVER_IN_NUMBERS, ",", WHITESPACE, ONE_COLUMN)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

_DECLARED_SEPARATOR = re.compile(r'"?sep=(?P<separator>.)"?(?=\n)')  # a first line "sep=;" is meant for Excel
_STARTS_AS_NUMBER = re.compile(r"[+-]?\d")
_DECIMAL_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")  # 12 or 12,5 or 1,25e-3


class SplitText(NamedTuple):
    rows: list[Row]
    separator: str


def decode(raw: bytes, encoding: str | None) -> str:
    """The text, with Unix line ends. Unless the bytes or `encoding` say otherwise, it is UTF-8 or else Windows-1252."""
    encoding = _evident_encoding(raw, encoding)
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
    text = text.rstrip("\x1a\0")  # DOS's end-of-file mark, and the padding of a file that was allocated ahead
    if "\0" in text:
        raise ValueError("it is not text, and not one of the binary formats xlsx, Parquet, npy, npz or MAT.")
    # The first of these comes from writing Windows line ends through a stream that adds its own.
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text


def _evident_encoding(raw: bytes, requested: str | None) -> str | None:
    """By the byte-order mark, or else as requested, or else by the pattern of zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    if requested is not None:
        return requested
    # In UTF-16, every other byte of ASCII text is zero. A quarter leaves room for names in other scripts.
    head = raw[:SAMPLE_BYTES]
    if head.count(0) <= len(head) // 4:
        return None
    zeros_come_second = head[1::2].count(0) > head[0::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def split_rows(text: str, decimal: str | None) -> SplitText:
    """The text's rows, and the separator that it declares or that was found."""
    declaration = _DECLARED_SEPARATOR.match(text)
    try:
        if declaration:
            separator = declaration["separator"]
            text = text[declaration.end() :]  # its line end stays, so that rows keep their numbers
        else:
            separator = _choose_separator(_sample_of(text), decimal)
        return SplitText(list(_split(text, separator)), separator)
    except csv.Error as error:
        raise ValueError(f"its quotes do not pair up, or it is not a table: {error}.") from error


def _sample_of(text: str) -> str:
    """The start of the text, in whole lines."""
    if len(text) <= SAMPLE_CHARACTERS:
        return text
    return text[: text.find("\n", SAMPLE_CHARACTERS)]


def _split(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_prepared_lines(text, separator), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if len(cells) == 1 and cells[0].isspace():
            yield Row(reader.line_num, [])
        else:
            yield Row(reader.line_num, [tidy(cell) for cell in cells])


def _prepared_lines(text: str, separator: str) -> Iterator[str]:
    """The lines, without what would mislead `csv.reader`."""
    if separator == WHITESPACE:
        text = text.replace("\t", " ")
    for line in io.StringIO(text):
        if line.startswith("#"):  # a lone quote in a comment must not open a cell that swallows the lines below
            line = line.replace('"', "")
        unpadded = line.strip(" \n")
        if separator == WHITESPACE or not unpadded:  # here, padding would become an empty cell
            line = unpadded + "\n"
        yield line


def _choose_separator(sample: str, decimal: str | None) -> str:
    value_rows = {separator: _value_rows(sample, separator) for separator in _SEPARATORS}
    most_rows = max(len(rows) for rows in value_rows.values())

    def splits_most_rows(separator: str) -> bool:
        num_split = sum(len(cells) > 1 for cells in value_rows[separator])
        return num_split > most_rows / 2

    for separator in _NEVER_IN_NUMBERS:
        if splits_most_rows(separator):
            last_row = value_rows[separator][-1]
            if not any(map(_is_several_numbers, last_row)):
                return separator

    spaced_rows = []
    if splits_most_rows(WHITESPACE):
        middle = len(value_rows[WHITESPACE]) // 2
        spaced_rows = value_rows[WHITESPACE][middle:]  # the later half is clear of titles
    if spaced_rows and all(map(_is_all_numbers, spaced_rows)):
        return WHITESPACE  # any commas are decimal ones, as in "1,5 2,5"

    if splits_most_rows(","):
        if decimal is None:
            comma_separates = _comma_separates(sample)
        elif decimal == ",":  # then the numbers are quoted, and few lines are a value when taken whole
            comma_separates = len(value_rows[","]) > 2 * len(value_rows[ONE_COLUMN])
        else:
            comma_separates = True
        if comma_separates:
            return ","

    # Aligned columns may hold stamps or labels too. Without any number, the space is that in "2024-05-01 10:00".
    if spaced_rows and any(map(is_number, spaced_rows[-1])):
        return WHITESPACE
    return ONE_COLUMN


def _value_rows(sample: str, separator: str) -> list[list[str]]:
    """The cells of the rows that hold a value when they are split by this separator."""
    return [row.cells for row in _split(sample, separator) if has_value(row.cells)]


def _is_several_numbers(cell: str) -> bool:
    """Aligned columns that mix tabs with spaces leave such cells, when they are split at the tabs alone."""
    parts = cell.split()
    return not is_number(cell) and len(parts) > 1 and all(map(is_number, parts))


def _is_all_numbers(cells: list[str]) -> bool:
    """Gaps may be among them. "1, 2" does not count, although "1," alone could be a number with a decimal comma."""
    if any(cell.endswith(",") for cell in cells):
        return False
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def _comma_separates(sample: str) -> bool:
    """Whether lines such as 12,5 are two whole numbers, and not one with a decimal comma."""
    lines = [line.strip() for line in sample.splitlines() if line.strip()]
    numeric_lines = [line for line in lines if _STARTS_AS_NUMBER.match(line)]
    if not numeric_lines or not all(map(_DECIMAL_COMMA_NUMBER.fullmatch, numeric_lines)):
        return True
    first = lines.index(numeric_lines[0])
    if first == 0:
        raise ValueError(
            f"{numeric_lines[0]!r} is ambiguous: two columns, or one number with a decimal comma. "
            "Set decimal='.' for two columns, or decimal=',' for one."
        )
    names = next(csv.reader([lines[first - 1]]))
    return len(names) > 1
