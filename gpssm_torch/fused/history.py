"""Simulating counts that feed back on their own rates.

Each unit's log rate is its predictor plus a linear filter of its last H counts:

    η[t] = predictor[t] + Σₕ filters[h] (counts[t − H + h] − mean),        counts[t] ~ Poisson(γ exp η[t]).

γ is 1, or for negative binomial counts a gamma variable with a mean of 1.
"""

import math
from functools import partial

import numpy as np

from gpssm_torch.fused.families import LARGEST_LOG_RATE
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import entry

TOLERANCE = 1e-9  # rounding must not put a total that equals its limit above it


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


@partial(entry, allocates=True)  # Numba's Poisson sampler does
def feed_back(
    counts: np.ndarray,
    filters: np.ndarray,
    past: np.ndarray,
    mean: np.ndarray,
    limit: np.ndarray,
    ceiling: np.ndarray,
    size: np.ndarray,
    most: float,
    recent: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """The loop of `History.simulate`.

    Args:
        counts: (S, T, E). It holds the predictors on entry, and the counts on return.
        filters: (H, E), oldest lag first.
        past: (H, E): the counts before row 0, less their mean.
        mean: (E,): each unit's mean count.
        limit: (E,): the largest total of H such centred counts that a unit remembers.
        ceiling: (E,): the largest η.
        size: (E,): the negative binomial size, or 0 for Poisson counts.
        most: The largest count.
        recent: (H,) of scratch space.
        rng: The source of the draws.
    """
    paths, rows, units = counts.shape
    for path in range(paths):
        for unit in range(units):
            for lag in range(len(recent)):
                recent[lag] = past[lag, unit]
            for t in range(rows):
                eta = counts[path, t, unit]
                for lag in range(len(recent)):
                    eta += filters[lag, unit] * recent[lag]
                rate = math.exp(min(eta, ceiling[unit], LARGEST_LOG_RATE))
                if size[unit] > 0:
                    rate *= rng.standard_gamma(size[unit]) / size[unit]
                count = min(rng.poisson(rate), most)
                counts[path, t, unit] = count
                _remember(recent, count - mean[unit], limit[unit])
