"""Results as CSV that is safe to open in a spreadsheet."""

import csv
import io
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from gpssm_torch.runtime.files import atomic_write


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Whole numbers lose their ".0"."""
    if isinstance(value, float):
        return "" if value != value else int(value) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return value


def write_csv(path: str | None, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """To `path`, atomically, or to standard output."""

    def write(stream: Any) -> None:
        # Text is quoted, so that a spreadsheet which splits on semicolons finds no cell inside it.
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow([inert(str(name)) for name in header])
        writer.writerows([inert(value) for value in row] for row in rows)

    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():  # the same bytes in any locale
            sys.stdout.reconfigure(encoding="utf-8")
        return write(sys.stdout)
    encoding = "utf-8" if all(str(name).isascii() for name in header) else "utf-8-sig"  # Excel needs the mark
    with atomic_write(path) as file:
        stream = io.TextIOWrapper(file, encoding, newline="")
        write(stream)
        stream.detach()
