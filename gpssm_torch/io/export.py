"""Results as CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from gpssm_torch.runtime.files import atomic_write

LARGEST_WHOLE_NUMBER = 1e15  # a spreadsheet keeps 15 digits, so larger numbers stay floats


def write_csv(path: str | None, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Write to `path`, atomically, or to standard output."""
    names = [str(name) for name in header]
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():  # the same bytes in any locale
            sys.stdout.reconfigure(encoding="utf-8")
        _write_rows(sys.stdout, names, rows)
        return
    # Without a byte-order mark, Excel reads the file in the system's code page.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    with atomic_write(path) as file:
        stream = io.TextIOWrapper(file, encoding, newline="")
        _write_rows(stream, names, rows)
        stream.detach()  # flushes, and leaves the file for `atomic_write` to close


def _write_rows(stream: TextIO, names: list[str], rows: Iterable[Sequence[Any]]) -> None:
    # Text is quoted, so that a spreadsheet which splits on semicolons finds no cell inside it.
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_as_cell, names))
    for row in rows:
        writer.writerow(map(_as_cell, row))


def _as_cell(value: Any) -> Any:
    """NaN is empty, whole numbers lose their ".0", and text that could run as a formula gets an apostrophe in front."""
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if value.is_integer() and abs(value) < LARGEST_WHOLE_NUMBER:
            return int(value)
    elif isinstance(value, str) and _could_be_formula(value):
        return f"'{value}"
    return value


def _could_be_formula(text: str) -> bool:
    return text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
