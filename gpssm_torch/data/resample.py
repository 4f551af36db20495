"""From rows with stamps to one row for each step of a clock.

An output is a sample, so a step without one is a gap. An input acts all the time, so it holds its last value.
"""

import numpy as np

from gpssm_torch.data.clock import Clock
from gpssm_torch.data.time_units import seconds_from
from gpssm_torch.runtime.memory import require_memory

# A record that is nearly all gaps is likelier to be separate recordings, and is refused unless it is short anyway.
MOST_STEPS_PER_ROW = 100
ALWAYS_ALLOWED_STEPS = 10_000

HELD_INPUTS_WARNING = "Time steps are skipped. The inputs are taken to hold their last value through them."


def outputs_by_step(values: np.ndarray, ticks: np.ndarray, inputs: int) -> np.ndarray:
    """Rows (N, E) at `ticks` (N,) as a row for each step. Skipped steps are NaN, and rows in one step are averaged.

    `inputs` is the number of input columns, for which there must be memory too.
    """
    num_steps = int(ticks[-1]) + 1
    has_one_row_per_step = num_steps == len(ticks) and np.diff(ticks).all()
    if has_one_row_per_step:
        return values
    if num_steps > max(MOST_STEPS_PER_ROW * len(ticks), ALWAYS_ALLOWED_STEPS):
        raise ValueError(
            f"The time column spreads {len(ticks)} rows over {num_steps} steps. "
            "Mark separate recordings with a trial column."
        )
    num_channels = values.shape[1]
    num_columns = num_channels + inputs + 2  # with two of row numbers, on the way
    require_memory(8.0 * num_steps * num_columns, "Filling the time column's gaps", "Use a trial column.")

    values = np.asarray(values, float)
    first_rows = np.flatnonzero(np.diff(ticks, prepend=-1))  # of each step that has any
    observed = (~np.isnan(values)).astype(float)
    totals = np.add.reduceat(np.nan_to_num(values), first_rows)
    counts = np.add.reduceat(observed, first_rows)
    result = np.full((num_steps, num_channels), np.nan)
    result[ticks[first_rows]] = totals / np.where(counts > 0, counts, np.nan)
    return result


def inputs_by_step(values: np.ndarray, clock: Clock, length: int, origin: object = None) -> np.ndarray:
    """Rows (N, U) on the `clock` as a row for each of `length` steps. Each value holds until the next.

    On a grid a step gets the mean over its duration. The grid starts at the `origin`, by default the first stamp.
    """
    if values.shape[1] == 0:
        return np.empty((length, 0))
    if clock.step.grid:
        positions = seconds_from(clock.times, clock.times[0] if origin is None else origin) / clock.step.size
        return _step_means(values, positions, length)
    has_one_row_per_step = clock.ticks[-1] + 1 == len(values)
    if has_one_row_per_step and len(values) >= length:
        return values[:length]  # a view
    latest_rows = clock.ticks.searchsorted(np.arange(length), "right") - 1
    return values[latest_rows]


def _step_means(values: np.ndarray, positions: np.ndarray, length: int) -> np.ndarray:
    """The mean over [k, k + 1), for each step k, of inputs (N, U) that change at `positions` (N,).

    Their integral is piecewise linear, so interpolating it is exact, and even a pulse within one step keeps its area.
    """
    knots = np.r_[positions, max(length, positions[-1]) + 1]  # the last value holds beyond the last step
    initial = values[0]  # taken off first, so that a constant input stays exactly constant
    areas = np.diff(knots)[:, None] * (values - initial)
    integrals = np.pad(areas.cumsum(0), ((1, 0), (0, 0)))
    step_edges = np.arange(length + 1)
    means = [np.diff(np.interp(step_edges, knots, integral)) for integral in integrals.T]
    return initial + np.stack(means, 1)
