"""Simulating counts that feed back on their own rates.

With c for a unit's counts less their mean, its log rate is its predictor, a linear filter of the last H counts, and
a term for each slow average, as in `ssm/likelihoods/history.py`:

    η[t] = predictor[t] + Σₕ filters[h] c[t − H + h] + Σⱼ weights[j] log(1 + scales[j] ramp[j])
    counts[t] ~ Poisson(γ exp η[t])

γ is 1, or for negative binomial counts a gamma variable with a mean of 1. Over a window of W rows, the ramp is
Σₖ (W + 1 − k) c[t − k], and the total is Σₖ c[t − k]. A new row moves both on at a cost that does not depend on W:

    ramp ← ramp − total + W c[t]          total ← total + c[t] − c[t − W]
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.families import LARGEST_LOG_RATE
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import entry

TOLERANCE = 1e-9  # rounding must not put a total that equals its limit above it


class PackedUnits(NamedTuple):
    """How E units draw their counts, and what their last H counts do."""

    filters: np.ndarray  # (H, E), oldest lag first
    past: np.ndarray  # (M, E): the counts before row 0, less their mean. M covers H and every window
    mean: np.ndarray  # (E,), as are all that follow
    limit: np.ndarray  # the largest total of H centred counts that a unit remembers
    ceiling: np.ndarray  # the largest η
    sizes: np.ndarray  # the negative binomial size, or 0 for Poisson counts
    most: np.ndarray  # the largest count, or 0 for a channel that holds none and is passed over


class PackedAverages(NamedTuple):
    """J slow averages of each unit. J may be 0."""

    windows: np.ndarray  # (J,) of integers
    weights: np.ndarray  # (E, J), as are all that follow
    scales: np.ndarray
    totals: np.ndarray  # at row 0
    ramps: np.ndarray  # at row 0
    lowest: np.ndarray  # the range in which a ramp acts
    highest: np.ndarray


@spliced
def _remember(recent: np.ndarray, newest: float, limit: float) -> None:
    """Move the window on by one count. Self-excitation can run away, so a total above `limit` empties it."""
    length = len(recent)
    total = 0.0
    for lag in range(length):
        recent[lag] = recent[lag + 1] if lag + 1 < length else newest
        total += recent[lag]
    if total > limit + TOLERANCE:
        for lag in range(length):
            recent[lag] = 0.0


@partial(entry, allocates=True)
def feed_back(counts: np.ndarray, units: PackedUnits, averages: PackedAverages, rng: np.random.Generator) -> None:
    """The loop of `History.simulate`. `counts` (S, T, E) holds the predictors on entry, and the counts on return."""
    num_paths, num_rows, num_units = counts.shape
    num_past = len(units.past)
    num_lags = len(units.filters)
    num_averages = len(averages.windows)
    recent = np.empty(num_lags)
    totals = np.empty(num_averages)
    ramps = np.empty(num_averages)
    for path in range(num_paths):
        for unit in range(num_units):
            if units.most[unit] == 0:
                continue
            for lag in range(num_lags):
                recent[lag] = units.past[num_past - num_lags + lag, unit]
            for j in range(num_averages):
                totals[j] = averages.totals[unit, j]
                ramps[j] = averages.ramps[unit, j]

            for t in range(num_rows):
                eta = counts[path, t, unit]
                for lag in range(num_lags):
                    eta += units.filters[lag, unit] * recent[lag]
                for j in range(num_averages):
                    ramp = min(max(ramps[j], averages.lowest[unit, j]), averages.highest[unit, j])
                    eta += averages.weights[unit, j] * math.log1p(averages.scales[unit, j] * ramp)
                rate = math.exp(min(eta, units.ceiling[unit], LARGEST_LOG_RATE))
                if units.sizes[unit] > 0:
                    rate *= rng.standard_gamma(units.sizes[unit]) / units.sizes[unit]
                count = min(rng.poisson(rate), units.most[unit])
                counts[path, t, unit] = count

                newest = count - units.mean[unit]
                _remember(recent, newest, units.limit[unit])
                for j in range(num_averages):
                    window = averages.windows[j]
                    if t < window:
                        oldest = units.past[num_past + t - window, unit]
                    else:
                        oldest = counts[path, t - window, unit] - units.mean[unit]
                    ramps[j] += window * newest - totals[j]
                    totals[j] += newest - oldest
