"""Rows with stamps, spread over a clock's steps."""

import numpy as np

from gpssm_torch.data.clock import Clock
from gpssm_torch.data.scales import seconds_from
from gpssm_torch.runtime.memory import require_memory

MOST_GAP_ROWS = 100  # for each row of data
HELD = "Time steps are skipped. The inputs are taken to hold their last value through them."


def spread_outputs(values: np.ndarray, ticks: np.ndarray, inputs: int) -> np.ndarray:
    """Skipped steps are gaps, and several readings in a step are averaged. Memory must hold the `inputs` too."""
    length = int(ticks[-1]) + 1
    if length == len(ticks) and np.diff(ticks).all():
        return values
    if length > max(MOST_GAP_ROWS * len(ticks), 10_000):
        raise ValueError(
            f"The time column spreads {len(ticks)} rows over {length} steps. "
            "Mark separate recordings with a trial column."
        )
    require_memory(
        8.0 * length * (values.shape[1] + inputs + 2), "Filling the time column's gaps", "Use a trial column."
    )
    firsts, values = np.flatnonzero(np.diff(ticks, prepend=-1)), np.asarray(values, float)
    totals, counts = (np.add.reduceat(part, firsts) for part in (np.nan_to_num(values), 1.0 * ~np.isnan(values)))
    spread = np.full((length, values.shape[1]), np.nan)
    spread[ticks[firsts]] = totals / np.where(counts > 0, counts, np.nan)
    return spread


def spread_inputs(values: np.ndarray, clock: Clock, length: int, origin: object = None) -> np.ndarray:
    """For `length` steps. Each value holds until the next. On a grid, a step gets its mean, which keeps the dose.

    A grid starts at the `origin`, by default the first stamp.
    """
    if not values.shape[1]:
        return np.empty((length, 0))
    if not clock.step.grid:
        whole = clock.ticks[-1] + 1 == len(values) >= length
        return values[:length] if whole else values[clock.ticks.searchsorted(np.arange(length), "right") - 1]
    places = seconds_from(clock.times, clock.times[0] if origin is None else origin) / clock.step.size
    places = np.r_[places, max(length, places[-1]) + 1]
    doses = np.pad((np.diff(places)[:, None] * (values - values[0])).cumsum(0), ((1, 0), (0, 0)))
    return values[0] + np.stack([np.diff(np.interp(np.arange(length + 1), places, dose)) for dose in doses.T], 1)
