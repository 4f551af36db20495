"""Simulating counts that feed back on their own rates."""

import math
from functools import partial

import numpy as np

from gpssm_torch.fused.families import LARGEST_LOG_RATE
from gpssm_torch.runtime.jit import entry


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
    """The loop of `History.simulate`. `counts` holds the predictors on entry."""
    length = len(recent)
    for path in range(counts.shape[0]):
        for unit in range(counts.shape[2]):
            for lag in range(length):
                recent[lag] = past[lag, unit]
            for t in range(counts.shape[1]):
                eta, total = counts[path, t, unit], 0.0
                for lag in range(length):
                    eta += filters[lag, unit] * recent[lag]
                rate = math.exp(min(eta, ceiling[unit], LARGEST_LOG_RATE))
                if size[unit] > 0:
                    rate *= rng.standard_gamma(size[unit]) / size[unit]
                counts[path, t, unit] = min(rng.poisson(rate), most)
                for lag in range(length):
                    recent[lag] = recent[lag + 1] if lag + 1 < length else counts[path, t, unit] - mean[unit]
                    total += recent[lag]
                if total > limit[unit] + 1e-9:
                    for lag in range(length):
                        recent[lag] = 0.0
