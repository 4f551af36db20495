"""What stands around a table's data: notes at the side, and totals underneath.

Each is left out with a warning. The thresholds are judgements, and lean towards keeping cells: a note that is kept
usually ends in an error that names its row, whereas a reading that is dropped is lost.
"""

import re
import warnings

import numpy as np
import pandas as pd

from gpssm_torch.io.rows import Row, filled_width, has_value, is_word, sampling_stride

# Side notes fill few rows, and fewer than the data do. Otherwise they are a column, or a second table.
MOST_NOTE_ROWS = 30
MOST_NOTE_SHARE = 0.6
TOP_ROWS = 100  # notes stand at the top, so these rows are all looked at, and the rest are sampled

ROWS_PER_TOTAL = 5  # at least. A "total" that is more frequent is a category in a column of labels
SUMMARY_CONTEXT_ROWS = 1000  # at the end, in which a summary's label must be unique, for the same reason

# A total without a label is known by its arithmetic alone, so chance must be ruled out.
TOTAL_TOLERANCE = 1e-7  # relative. It allows for a sum that was printed with eight digits
LEAST_TERMS = 5  # that are not zero, in each sum
LONE_TOTAL_RATIO = 3  # by which a sum in only one column must exceed its largest term

# The labels that spreadsheets give to sums, in English, German, French, Italian, Dutch and Chinese, and a sigma.
_TOTAL = re.compile(
    r"(grand |sub-? ?)?totals?( .*)?|sum|summe|gesamt(ergebnis)?|somme|totale|totaal|合计|σ|∑", re.IGNORECASE
)
# Statistics that people add under a table. Higher up, these words are more likely to be labels of data.
_SUMMARY = re.compile(r"mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count|std(ev)?|sd", re.IGNORECASE)


def without_side_notes(rows: list[Row]) -> list[Row]:
    """The rows, less a few rows of words that an empty column sets apart from the data, on either side.

    A Tektronix oscilloscope puts its settings on the left, and people type remarks on the right:

        Record Length,2500,,0.000,0.12
        Sample Interval,1e-3,,0.001,0.25
        ,,,0.002,0.48
    """
    filled_rows = [row for row in rows if any(row.cells)]
    occupancy = _occupancy(filled_rows)
    for gap in range(1, len(occupancy) - 1):
        if occupancy[gap]:
            continue
        left = slice(0, gap)
        right = slice(gap + 1, None)
        for notes, data in ((left, right), (right, left)):
            note_height = max(occupancy[notes])
            if not 0 < note_height <= min(MOST_NOTE_ROWS, MOST_NOTE_SHARE * max(occupancy[data])):
                continue
            if notes == left and _has_heading_on_left(filled_rows[0], gap):
                continue
            # The sample can miss a cell in the empty column, which then goes with the notes.
            margin = slice(0, gap + 1) if notes == left else slice(gap, None)
            example = _first_note_beside_data(filled_rows, margin, data)
            if example is not None:
                _warn_of_notes(next(filter(is_word, example.cells[margin])), example.line)
                return [Row(row.line, row.cells[data]) for row in rows]
    return rows


def _occupancy(filled_rows: list[Row]) -> list[int]:
    """For each column, how many rows of a sample have something in it."""
    sample = filled_rows[:TOP_ROWS] + filled_rows[TOP_ROWS :: sampling_stride(filled_rows)]
    width = max((filled_width(row.cells) for row in sample), default=0)
    counts = [0] * width
    for row in sample:
        for column, cell in enumerate(row.cells):
            if cell:
                counts[column] += 1
    return counts


def _has_heading_on_left(first_row: Row, gap: int) -> bool:
    """Whether a row of names extends to the left of the gap. What stands there is then a sparse column, not notes."""
    if not any(first_row.cells[:gap]):
        return False
    ends_at_gap = len(first_row.cells) <= gap + 1
    return ends_at_gap or is_word(first_row.cells[gap + 1])


def _first_note_beside_data(rows: list[Row], margin: slice, data: slice) -> Row | None:
    """The first row with a word in the margin and a value in the data, unless the margin is too full for notes."""
    noted_rows = [row for row in rows if any(row.cells[margin])]
    if len(noted_rows) > MOST_NOTE_ROWS:
        return None
    for row in noted_rows:
        if any(map(is_word, row.cells[margin])) and has_value(row.cells[data]):
            return row
    return None


def without_stray_notes(rows: list[Row], width: int) -> list[Row]:
    """The rows, less words that some of them have past the last column, as in "0.1,20.5,valve stuck"."""
    long_rows = [row for row in rows if len(row.cells) > width and filled_width(row.cells) > width]
    if not long_rows or len(long_rows) > len(rows) / 2:
        return rows
    notes = [_first_filled(row.cells[width:]) for row in long_rows]
    if not all(map(is_word, notes)):
        return rows
    # After a word, the note could be the rest of a text that holds the separator and lacks its quotes.
    if any(is_word(row.cells[width - 1]) for row in long_rows):
        return rows
    _warn_of_notes(notes[0], long_rows[0].line)
    return [Row(row.line, row.cells[:width]) for row in rows]


def _warn_of_notes(example: str, line: int) -> None:
    warnings.warn(f"Notes beside the data, such as {example!r} in row {line}, are left out.", stacklevel=3)


def _first_filled(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def without_totals(rows: list[Row]) -> list[Row]:
    """The rows, less a spreadsheet's totals and subtotals anywhere, and other summaries at the end."""
    labels = [_first_filled(row.cells).rstrip(": ") for row in rows]
    # Most rows start with a digit, and the test for a letter spares them the pattern.
    dropped = {index for index, label in enumerate(labels) if label[:1].isalpha() and _TOTAL.fullmatch(label)}
    if len(dropped) > max(1, len(rows) / ROWS_PER_TOTAL):
        dropped = set()

    last_labels = labels[-SUMMARY_CONTEXT_ROWS:]
    for index in range(len(rows) - 1, len(rows) // 2, -1):
        label = labels[index]
        if _SUMMARY.fullmatch(label) and last_labels.count(label) == 1:
            dropped.add(index)
        elif label and index not in dropped:  # the last row of data
            break
    if not dropped:
        return rows

    first = min(dropped)
    subject = f"Row {rows[first].line} ({labels[first]!r})"
    if len(dropped) > 1:
        subject += f" and {len(dropped) - 1} more like it"
    warnings.warn(f"{subject} sums up the others, and is left out.", stacklevel=2)
    return [row for index, row in enumerate(rows) if index not in dropped]


def without_bare_total(frame: pd.DataFrame, last_line: int) -> pd.DataFrame:
    """The table, less a last row without a label in which every number is its column's sum, as AutoSum leaves it."""
    if not _ends_with_bare_total(frame):
        return frame
    warnings.warn(f"Row {last_line} is the total of the others, and is left out.", stacklevel=2)
    return frame.iloc[:-1]


def _ends_with_bare_total(frame: pd.DataFrame) -> bool:
    if len(frame) <= LEAST_TERMS:
        return False
    values = frame.select_dtypes("float").to_numpy()
    is_summed = ~np.isnan(values[-1]) & (values[-1] != 0)
    last_texts = frame.select_dtypes(exclude="float").iloc[-1]
    if not is_summed.any() or last_texts.notna().any():
        return False

    totals = values[-1, is_summed]
    terms = values[:-1, is_summed]
    if not np.allclose(np.nansum(terms, axis=0), totals, rtol=TOTAL_TOLERANCE, atol=0):
        return False
    num_terms = (np.nan_to_num(terms) != 0).sum(axis=0)
    if num_terms.min() < LEAST_TERMS:
        return False
    if len(totals) > 1:
        return True
    # Small whole numbers of both signs often add up to the next one.
    return bool(abs(totals[0]) > LONE_TOTAL_RATIO * np.nanmax(np.abs(terms)))
