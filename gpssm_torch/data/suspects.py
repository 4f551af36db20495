"""Data that are valid and yet mislead. Each finding names the column and the rows, and says what to do."""

import re
from collections.abc import Iterator

import numpy as np

from gpssm_torch.data.series import Names, Series

MOST_VALUES = 500_000  # that are looked at
MOST_COMPARED = 300  # channels
WORD_LIMITS = {127, 128, 255, 32767, 32768, 65535, 2147483647, 2147483648, 6999, 7999, 9998}


def _name(names: Names, column: int) -> str:
    return repr(names[column]) if names else str(column)


def _rows(flags: np.ndarray) -> str:
    rows = np.flatnonzero(flags)
    return ", ".join(map(str, rows[:5])) + f" and {len(rows) - 5} more" * (len(rows) > 5)


def _code(values: np.ndarray) -> float | None:
    """An extreme that lies far from all the other values, and repeats or looks like a logger's code."""
    seen = values[~np.isnan(values)]
    for code in (seen.min(), seen.max()) if len(seen) > 10 else ():
        rest = seen[seen != code]
        if len(np.unique(rest[:1000])) < 5:
            continue
        low, high = np.quantile(rest, [0.02, 0.98])
        typical = (
            abs(code) in WORD_LIMITS
            or abs(code) > 1e29
            or re.fullmatch(r"9{3,}(00|25)?", f"{abs(code):.7g}".replace(".", ""))
        )
        distance, share = np.abs(rest - code).min(), 1 - len(rest) / len(seen)
        if distance > (high - low) * (0.7 if typical else 4) and (
            typical or (share < 0.2 and len(seen) - len(rest) > 1)
        ):
            return float(code)
    return None


def _wraps(values: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The period of an angle, and the rows at which it has jumped by one."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 10:
        return None
    low, high, steps = values[rows].min(), values[rows].max(), np.abs(np.diff(values[rows]))
    for period in (360.0, 2 * np.pi):
        bounded = any(start - 0.01 * period <= low and high <= start + 1.01 * period for start in (0, -period / 2))
        jumps = steps > 0.8 * period
        if (
            bounded
            and jumps.any()
            and 0 < np.median(steps) < 0.15 * period
            and np.mean((steps > 0.4 * period) & ~jumps) < jumps.mean()
        ):
            return period, np.isin(np.arange(len(values)), rows[1:][jumps])
    return None


def _copies(rows: np.ndarray) -> Iterator[tuple[int, int]]:
    """Two real sensors of one signal differ in their noise, which their steps from row to row show."""
    steps = np.diff(rows, axis=0)
    seen, steps = 1.0 * ~np.isnan(steps), np.nan_to_num(steps)
    steps = steps / np.maximum(np.abs(steps).max(0), 1e-300)
    products, squares = steps.T @ steps, (steps**2).T @ seen
    alike = (products**2 > 0.999 * squares * squares.T) & (1.0 * (steps != 0).T @ (steps != 0) >= 10)
    return (
        (int(first), int(second))
        for second in range(len(alike))
        for first in np.flatnonzero(alike[:second, second])[:1]
    )


def _layout(series: Series, counts: bool) -> Iterator[str]:
    trials, longest = len(series.lengths), max(series.lengths)
    if series.layout == "list" and series.output_dim == 1 and longest == min(series.lengths) <= min(12, trials / 4):
        yield (
            f"y is a list of {trials} arrays of {longest} values, "
            f"and is read as {trials} short trials of one channel. If each is a row, pass np.array(y)."
        )
    elif not counts and trials == 1 and series.output_dim > longest:
        yield (
            f"y has {longest} rows and {series.output_dim} channels. Time must run down the rows: "
            "pass y.T if it does not."
        )


def suspects(series: Series, counts: bool) -> Iterator[str]:
    """Rows are counted from 0, through all the trials."""
    yield from _layout(series, counts)
    for role, trials, names in (
        ("Channel", series.outputs, series.output_names),
        ("Input", series.inputs, series.input_names),
    ):
        if not trials[0].shape[1] or (counts and role == "Channel"):
            continue
        room, heads = MOST_VALUES // trials[0].shape[1], []
        for trial in trials:
            heads.append(np.asarray(trial[:room], float))
            room -= len(heads[-1])
        rows = np.concatenate(heads)
        for column, values in enumerate(rows.T):
            where, steps = f"{role} {_name(names, column)}", np.diff(values)
            if (code := _code(values)) is not None:
                yield (
                    f"{where} is {code:g} in rows {_rows(values == code)}, far from all its other values. If that is "
                    f"a code for a missing reading, {'make it NaN' if role == 'Channel' else 'fill those rows'}, "
                    f"or read the file with missing={code:g}."
                )
            elif wrap := _wraps(values):
                yield (
                    f"{where} jumps by about {wrap[0]:.4g} at rows {_rows(wrap[1])}, as an angle does where it wraps. "
                    "Unwrap it with np.unwrap, or give its sine and cosine."
                )
            elif (
                role == "Channel"
                and rows.shape[1] > 1
                and steps[0] > 0
                and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
            ):
                yield f"{where} rises evenly through all the rows, as time does. If it is the time, make it the index."
        if role == "Channel" and 1 < rows.shape[1] <= MOST_COMPARED:
            for first, second in _copies(rows):
                yield (
                    f"Channel {_name(names, second)} is a copy of channel {_name(names, first)} in all rows, "
                    "but for its units. Two sensors that agree so well look noiseless. Leave one out."
                )


def repeated_value(values: np.ndarray) -> tuple[float, str] | None:
    """A value that over a third of a channel's rows (T,) hold, and which rows those are."""
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(found) < 2 or counts.max() < counts.sum() / 3:
        return None
    return float(found[counts.argmax()]), _rows(values == found[counts.argmax()])
