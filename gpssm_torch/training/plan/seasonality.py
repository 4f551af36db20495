"""A quick test for a clear season, for fits that can have none. It would rather miss one than imagine one.

A channel is regressed on its own last values, the inputs' last values, and a line. Then each phase of a calendar period
gets a mean of its own. The season is clear if that removes much of the residual, and more than the Bayesian information
criterion asks for (Schwarz, 1978). A resonance fails the test, since its past predicts it and its phase wanders. A
response to a periodic input may pass it, so a period at which an input repeats does not count.
"""

import math

import numpy as np

from gpssm_torch.data.regression import ridge
from gpssm_torch.data.series import Series

# In rows: quarters, working days, days, months, hours, half hours, weeks, quarter hours, and hours of a week.
PERIODS = (4, 5, 7, 12, 24, 48, 365.25 / 7, 96, 168)
FEWEST_CYCLES = 4
LAGS = 3
MOST_RESIDUAL_SHARE = 0.75  # that the season may leave
NOISELESS = 1e-6  # a residual that is so small a share of the channel's variance leaves nothing to explain

PERIODIC_INPUT_SHARE = 0.5  # of its variance, which a mean for each phase explains
HARMONICS = 6  # a nonlinear plant may answer an input at any of its first so many

# These keep the test to milliseconds. More channels are a population, which has no calendar.
MOST_ROWS = 2000
MOST_CHANNELS = 16
MOST_INPUTS = 32


def clear_period(series: Series) -> float | None:
    """The period of the clearest season at the end of the longest trial, if there is one."""
    if series.output_dim > MOST_CHANNELS or series.input_dim > MOST_INPUTS:
        return None
    trial = int(np.argmax(series.lengths))
    outputs = np.asarray(series.outputs[trial][-MOST_ROWS:], float)
    inputs = np.asarray(series.inputs[trial][-MOST_ROWS:], float)
    seasons = []
    with np.errstate(all="ignore"):
        for y in outputs.T:
            seasons += _seasons_of(y, inputs)
        for _, period in sorted(seasons, reverse=True):
            if not _an_input_repeats(inputs, period):
                return period
    return None


def _seasons_of(y: np.ndarray, inputs: np.ndarray) -> list[tuple[float, float]]:
    """The gain in the criterion, and the period, of each season that is clear in one channel (T,)."""
    times = np.arange(LAGS, len(y))
    lagged_outputs = [y[times - lag] for lag in range(LAGS + 1)]
    lagged_inputs = [inputs[times - lag] for lag in range(LAGS + 1)]
    table = np.column_stack([*lagged_outputs, *lagged_inputs, times])  # the first column is the target
    complete = ~np.isnan(table).any(1)
    times = times[complete]
    table = table[complete]
    num_rows, num_columns = table.shape
    if num_rows < FEWEST_CYCLES * num_columns:
        return []
    table = _standardised(table)
    residual = _residual_sum(table)
    if not residual > NOISELESS * num_rows:
        return []
    residual_dof = num_rows - num_columns  # in place of the rows, which would flatter a short record
    seasons = []
    for period in PERIODS:
        if residual_dof >= FEWEST_CYCLES * period:
            share = _residual_sum(_less_phase_means(table, times, period)) / residual
            gain = -residual_dof * np.log(share) - (period - 1) * math.log(num_rows)
            if share < MOST_RESIDUAL_SHARE and gain > 0:
                seasons.append((float(gain), period))
    return seasons


def _an_input_repeats(inputs: np.ndarray, period: float) -> bool:
    """At this period, or at one of which it is a harmonic."""
    num_rows = len(inputs)
    moving = _standardised(inputs[:, np.ptp(inputs, axis=0) > 0])
    for multiple in range(1, HARMONICS + 1):
        num_phases = multiple * period
        if 2 * num_phases > num_rows:
            break
        residuals = _less_phase_means(moving, np.arange(num_rows), num_phases)
        unexplained = (residuals**2).sum(0) / (num_rows - num_phases)
        if (unexplained < 1 - PERIODIC_INPUT_SHARE).any():
            return True
    return False


def _standardised(table: np.ndarray) -> np.ndarray:
    deviations = table.std(0)
    return (table - table.mean(0)) / np.where(deviations > 0, deviations, 1.0)


def _residual_sum(table: np.ndarray) -> float:
    """The sum of squares that is left of the first column, after a regression on the others."""
    target = table[:, 0]
    design = table[:, 1:]
    return float(((target - design @ ridge(design, target)) ** 2).sum())


def _less_phase_means(table: np.ndarray, times: np.ndarray, period: float) -> np.ndarray:
    """A regression among these columns has the residuals of one with a mean for each phase."""
    phases = (times % period).astype(int)
    counts = np.bincount(phases).clip(1)
    centred = table.copy()
    for column in centred.T:
        column -= (np.bincount(phases, column) / counts)[phases]
    return centred
