"""What stands around a table: notes at the side, totals underneath, and a start and an increment for its time."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpssm_torch.io import numbers
from gpssm_torch.io.header import Header, filled_width
from gpssm_torch.io.text import Row, is_value

TOTAL = re.compile(
    r"(grand |sub-? ?)?totals?( .*)?|sum|summe|gesamt(ergebnis)?|somme|totale|totaal|合计|σ|∑", re.IGNORECASE
)
SUMMARY = re.compile(r"mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count|std(ev)?|sd", re.IGNORECASE)
START = re.compile(r"start|[xt]_?0|xzero|x ?origin", re.IGNORECASE)
INCREMENT = re.compile(r"(x ?)?incr(ement)?|delta[_ ]?[xt]|d[xt]|sampl(e|ing) (interval|period)", re.IGNORECASE)
OPTIONAL = re.compile(r"comments?|notes?|remarks?", re.IGNORECASE)
MOST_NOTES = 30  # rows


def _is_word(cell: str) -> bool:
    return not is_value(cell) and not numbers.is_missing(cell)


def without_side_notes(rows: list[Row]) -> list[Row]:
    """Less a few rows of words that an empty column sets apart from the data, on either side."""
    body = [row for row in rows if any(row.cells)]
    sample = body[:100] + body[100 :: max(1, len(body) // 500)]
    width = max((filled_width(row.cells) for row in sample), default=0)
    used = [sum(k < len(row.cells) and bool(row.cells[k]) for row in sample) for k in range(width)]
    for gap in (k for k in range(1, width - 1) if not used[k]):
        for notes, data in ((slice(0, gap + 1), slice(gap + 1, None)), (slice(gap, None), slice(0, gap))):
            few = 0 < max(used[notes]) <= min(MOST_NOTES, 0.6 * max(used[data]))
            noted = [row for row in body if any(row.cells[notes])] if few else []
            beside = [
                row for row in noted if any(map(_is_word, row.cells[notes])) and any(map(is_value, row.cells[data]))
            ]
            headed = noted and noted[0] is body[0] and all(map(_is_word, body[0].cells[data][:1])) and notes.start == 0
            if beside and len(noted) <= MOST_NOTES and not headed:
                warnings.warn(
                    f"Notes beside the data, such as {next(filter(_is_word, beside[0].cells[notes]))!r} in row "
                    f"{beside[0].line}, are left out.",
                    stacklevel=2,
                )
                return [Row(row.line, row.cells[data]) for row in rows]
    return rows


def without_stray_notes(rows: list[Row], width: int) -> list[Row]:
    """Less words to the right of the last column, in a few rows."""
    strays = [k for k, row in enumerate(rows) if len(row.cells) > width and filled_width(row.cells) > width]
    notes = [next(filter(None, rows[k].cells[width:])) for k in strays]
    if (
        not strays
        or len(strays) > len(rows) / 2
        or not all(map(_is_word, notes))
        or not all(_is_last_a_value(rows[k], width) for k in strays)
    ):
        return rows
    warnings.warn(
        f"Notes beside the data, such as {notes[0]!r} in row {rows[strays[0]].line}, are left out.", stacklevel=2
    )
    return [Row(row.line, row.cells[:width]) for row in rows]


def _is_last_a_value(row: Row, width: int) -> bool:
    """Otherwise the note could be the rest of a text that holds the separator."""
    return not _is_word(row.cells[width - 1])


def without_totals(rows: list[Row]) -> list[Row]:
    """Less a spreadsheet's totals, anywhere, and other summaries at the end."""

    def label(row: Row) -> str:
        return next(filter(None, row.cells), "").rstrip(": ")

    dropped = {k for k, row in enumerate(rows) if (word := label(row))[:1].isalpha() and TOTAL.fullmatch(word)}
    dropped = dropped if len(dropped) <= max(1, len(rows) / 5) else set()
    for k in range(len(rows) - 1, len(rows) // 2, -1):
        word = label(rows[k])
        if SUMMARY.fullmatch(word) and sum(label(row) == word for row in rows[-1000:]) == 1:
            dropped.add(k)
        elif word and k not in dropped:
            break
    if not dropped:
        return rows
    first = rows[min(dropped)]
    warnings.warn(
        f"Row {first.line} ({label(first)!r}){f' and {len(dropped) - 1} more like it' * (len(dropped) > 1)} sums up "
        "the others, and is left out.",
        stacklevel=2,
    )
    return [row for k, row in enumerate(rows) if k not in dropped]


def without_bare_total(frame: pd.DataFrame, line: int) -> pd.DataFrame:
    """Less a last row without a label, in which every number is the sum of its column."""
    values = frame.select_dtypes("float").to_numpy()
    filled = ~np.isnan(values[-1]) & (values[-1] != 0)
    if len(frame) < 6 or not filled.any() or frame.select_dtypes(exclude="float").iloc[-1].notna().any():
        return frame
    above = values[:-1, filled]
    if (
        not np.allclose(np.nansum(above, 0), values[-1, filled], rtol=1e-7, atol=0)
        or (np.nan_to_num(above) != 0).sum(0).min() < 5
    ):
        return frame
    if filled.sum() == 1 and not (np.abs(values[-1, filled]) > 3 * np.nanmax(np.abs(above))).all():
        return frame
    warnings.warn(f"Row {line} is the total of the others, and is left out.", stacklevel=2)
    return frame.iloc[:-1]


def optional_columns(names: list[str], present: int) -> bool:
    """Whether the names past those that the rows fill are an instrument's own."""
    return all(
        any(kind.fullmatch(name) for kind in (START, INCREMENT, OPTIONAL))
        for name in names[present : filled_width(names)]
    )


def _pairs(preamble: list[Row], header: Header) -> Iterator[tuple[str, str]]:
    yield from zip(header.names or (), header.units, strict=False)
    for row in preamble[:200]:
        cells = row.cells if len(row.cells) > 1 else re.split(r"\s*[:=]\s*", "".join(row.cells))
        yield from ((name.strip("#%: "), value) for name, value in zip(cells[:1], cells[1:2], strict=False))


def stated_times(preamble: list[Row], header: Header, count: int, decimal: str) -> np.ndarray | None:
    """The times of `count` rows, if the file states an increment."""
    pairs = [(name, numbers.parse(value, decimal)) for name, value in _pairs(preamble, header)]
    start, step = (
        next((v for name, v in pairs if kind.fullmatch(name) and v is not None and v == v), 0.0)
        for kind in (START, INCREMENT)
    )
    return np.round(start + step * np.arange(count), 9 - int(np.log10(step))) if 0 < step < np.inf else None
