"""Data that are valid and yet mislead. Each finding names the column and the rows, and says what to do.

The thresholds are judgements. A finding is only a warning, but a false one teaches users to ignore the rest, so each
test asks for clear evidence.
"""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from gpssm_torch.data.series import Names, Series

Role = Literal["Channel", "Input"]

# Bounds on the cost, and on a message's length.
MOST_VALUES = 500_000  # that are looked at
MOST_COMPARED = 300  # channels, since every pair is compared
MOST_LISTED_ROWS = 5

FEWEST_VALUES = 10  # on which any finding about a column may rest

# Rows that were passed as a list, and so became trials.
LONGEST_ROW = 12
FEWEST_TRIALS_PER_VALUE = 4

# Codes for a missing reading. A distance is to the nearest other value, in ranges of the bulk of the others.
KNOWN_CODES = {127, 128, 255, 32767, 32768, 65535, 2147483647, 2147483648, 6999, 7999, 9998}  # mostly integers' limits
SMALLEST_FILL_VALUE = 1e29  # fill values for floats lie near the top of float32's range
NINES = r"9{3,}(00|25)?"  # the digits of 99.9, 9999, 99900 or 999.25
BULK_QUANTILES = [0.02, 0.98]
KNOWN_CODE_DISTANCE = 0.7
UNKNOWN_CODE_DISTANCE = 4
LARGEST_CODE_SHARE = 0.2  # of the rows. An unknown value that is more common is a state of the plant, such as "off"
FEWEST_LEVELS = 5  # among the first LEVEL_ROWS values. With fewer the column is a switch, whose levels all lie apart
LEVEL_ROWS = 1000

# Angles that wrap. All but the periods are shares of the period.
ANGLE_PERIODS = (360.0, 2 * np.pi)
ANGLE_MARGIN = 0.01  # by which rounding may leave the range
SMALLEST_WRAP = 0.8
LARGEST_USUAL_MOVE = 0.15
SMALLEST_LEAP = 0.4  # a move between this and a wrap is typical of noise that fills the range

COPY_CORRELATION = 0.999  # squared, between two channels' changes from row to row
TIME_TOLERANCE = 1e-6  # relative, between the changes of a column that rises evenly


class _Wraps(NamedTuple):
    period: float
    rows: np.ndarray  # at which the angle has jumped by one period


def suspects(series: Series, counts: bool) -> Iterator[str]:
    """A message for each finding. Rows are numbered from 0, through all the trials. `counts` are spared most tests."""
    yield from _layout_findings(series, counts)
    if not counts:
        outputs = _first_rows(series.outputs)
        yield from _column_findings("Channel", outputs, series.output_names)
        yield from _copy_findings(outputs, series.output_names)
    if series.input_dim > 0:
        yield from _column_findings("Input", _first_rows(series.inputs), series.input_names)


def suspects_beside_counts(series: Series, is_count: np.ndarray) -> Iterator[str]:
    """The findings in the real channels of one session, whose others hold counts by the mask (E,)."""
    outputs = np.where(is_count, np.nan, _first_rows(series.outputs))
    yield from _column_findings("Channel", outputs, series.output_names)
    yield from _copy_findings(outputs, series.output_names)


def repeated_value(values: np.ndarray) -> tuple[float, str] | None:
    """A value that a third or more of a varying channel's rows (T,) hold, and which rows those are."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 2 or counts.max() < counts.sum() / 3:
        return None
    commonest = distinct[counts.argmax()]
    return float(commonest), _list_rows(np.flatnonzero(values == commonest))


def _first_rows(trials: list[np.ndarray]) -> np.ndarray:
    """The trials end to end, up to MOST_VALUES."""
    rows_left = MOST_VALUES // trials[0].shape[1]
    heads = []
    for trial in trials:
        head = np.asarray(trial[:rows_left], float)
        heads.append(head)
        rows_left -= len(head)
    return np.concatenate(heads)


def _column_name(names: Names, column: int) -> str:
    return repr(names[column]) if names else str(column)


def _list_rows(rows: np.ndarray) -> str:
    listed = ", ".join(map(str, rows[:MOST_LISTED_ROWS]))
    if len(rows) > MOST_LISTED_ROWS:
        return f"{listed} and {len(rows) - MOST_LISTED_ROWS} more"
    return listed


def _layout_findings(series: Series, counts: bool) -> Iterator[str]:
    num_trials = len(series.outputs)
    longest = max(series.lengths)
    is_list_of_vectors = series.layout == "list" and series.output_dim == 1 and min(series.lengths) == longest
    are_many_and_short = longest <= LONGEST_ROW and num_trials >= FEWEST_TRIALS_PER_VALUE * longest
    if is_list_of_vectors and are_many_and_short:
        yield (
            f"y is a list of {num_trials} arrays of {longest} values, "
            f"and is read as {num_trials} short trials of one channel. If each is a row, pass np.array(y)."
        )
    elif not counts and num_trials == 1 and series.output_dim > longest:
        yield (
            f"y has {longest} rows and {series.output_dim} channels. Time must run down the rows: "
            "pass y.T if it does not."
        )


def _column_findings(role: Role, table: np.ndarray, names: Names) -> Iterator[str]:
    """At most one for each column of the table (T, K)."""
    may_hold_time = role == "Channel" and table.shape[1] > 1
    for column, values in enumerate(table.T):
        subject = f"{role} {_column_name(names, column)}"
        code = _missing_code(values)
        if code is not None:
            rows = _list_rows(np.flatnonzero(values == code))
            remedy = "make it NaN" if role == "Channel" else "fill those rows"
            yield (
                f"{subject} is {code:g} in rows {rows}, far from all its other values. If that is "
                f"a code for a missing reading, {remedy}, or read the file with missing={code:g}."
            )
            continue
        wraps = _angle_wraps(values)
        if wraps is not None:
            yield (
                f"{subject} jumps by about {wraps.period:.4g} at rows {_list_rows(wraps.rows)}, "
                "as an angle does where it wraps. Unwrap it with np.unwrap, or give its sine and cosine."
            )
        elif may_hold_time and _rises_evenly(values):
            yield f"{subject} rises evenly through all the rows, as time does. If it is the time, make it the index."


def _missing_code(values: np.ndarray) -> float | None:
    """An extreme that lies far from all the other values, and repeats or looks like a logger's code."""
    observed = values[~np.isnan(values)]
    if len(observed) <= FEWEST_VALUES:
        return None
    for extreme in (observed.min(), observed.max()):
        others = observed[observed != extreme]
        if len(np.unique(others[:LEVEL_ROWS])) < FEWEST_LEVELS:
            continue
        low, high = np.quantile(others, BULK_QUANTILES)
        distance = np.abs(others - extreme).min()
        if _is_known_code(extreme):
            is_code = distance > KNOWN_CODE_DISTANCE * (high - low)
        else:
            repeats = len(observed) - len(others) > 1
            is_rare = 1 - len(others) / len(observed) < LARGEST_CODE_SHARE
            is_code = repeats and is_rare and distance > UNKNOWN_CODE_DISTANCE * (high - low)
        if is_code:
            return float(extreme)
    return None


def _is_known_code(value: float) -> bool:
    magnitude = abs(value)
    digits = f"{magnitude:.7g}".replace(".", "")  # float32 keeps seven
    return magnitude in KNOWN_CODES or magnitude > SMALLEST_FILL_VALUE or re.fullmatch(NINES, digits) is not None


def _angle_wraps(values: np.ndarray) -> _Wraps | None:
    """An angle stays within one turn and moves in small steps, but for jumps of nearly a whole turn."""
    observed_rows = np.flatnonzero(~np.isnan(values))
    if len(observed_rows) < FEWEST_VALUES:
        return None
    observed = values[observed_rows]
    moves = np.abs(np.diff(observed))
    for period in ANGLE_PERIODS:
        is_wrap = moves > SMALLEST_WRAP * period
        if not is_wrap.any() or not _is_within_one_turn(observed, period):
            continue
        is_leap = (moves > SMALLEST_LEAP * period) & ~is_wrap
        moves_smoothly = 0 < np.median(moves) < LARGEST_USUAL_MOVE * period
        if moves_smoothly and is_leap.sum() < is_wrap.sum():
            return _Wraps(period, observed_rows[1:][is_wrap])
    return None


def _is_within_one_turn(angles: np.ndarray, period: float) -> bool:
    """From 0 to the period, or half a period to either side of 0."""
    for start in (0, -period / 2):
        lowest = start - ANGLE_MARGIN * period
        highest = start + (1 + ANGLE_MARGIN) * period
        if lowest <= angles.min() and angles.max() <= highest:
            return True
    return False


def _rises_evenly(values: np.ndarray) -> bool:
    changes = np.diff(values)
    return changes[0] > 0 and np.allclose(changes, changes[0], rtol=TIME_TOLERANCE, atol=0)


def _copy_findings(outputs: np.ndarray, names: Names) -> Iterator[str]:
    num_channels = outputs.shape[1]
    if not 1 < num_channels <= MOST_COMPARED:
        return
    are_copies = _pairs_of_copies(outputs)
    for channel in range(num_channels):
        originals = np.flatnonzero(are_copies[:channel, channel])
        if len(originals):
            copy_name = _column_name(names, channel)
            original_name = _column_name(names, int(originals[0]))
            yield (
                f"Channel {copy_name} is a copy of channel {original_name} in all rows, "
                "but for its units. Two sensors that agree so well look noiseless. Leave one out."
            )


def _pairs_of_copies(outputs: np.ndarray) -> np.ndarray:
    """Which pairs (E, E) of channels change in proportion, over the rows that both have.

    Two real sensors of one signal differ in their noise, which their changes from row to row show.
    """
    changes = np.diff(outputs, axis=0)
    observed = (~np.isnan(changes)).astype(float)
    changes = np.nan_to_num(changes)
    changes = changes / np.maximum(np.abs(changes).max(0), 1e-300)  # so that fourth powers cannot overflow
    products = changes.T @ changes
    squares = (changes**2).T @ observed  # [i, j] sums channel i's over the rows that channel j has
    are_correlated = products**2 > COPY_CORRELATION * squares * squares.T
    moving = (changes != 0).astype(float)
    return are_correlated & (moving.T @ moving >= FEWEST_VALUES)
