"""Poisson draws for many paths, whose mean over the paths is far steadier than that of independent ones.

At a hundredth of a spike a bin, 400 independent paths hold four spikes, give or take two, and so a forecast's mean
would be mostly noise. Here the paths share one uniform number for each bin and unit, and each path moves it on by its
chance of a spike. That is systematic sampling (Madow, 1949): the number of paths that spike is within one of its
expectation. Every path still sees a uniform number, so its counts are exactly Poisson, and independent given its rates.
"""

import math

import torch
from torch import Tensor

from gpssm_torch.runtime import seeds

LONGEST_STRIDE = (3 - math.sqrt(5)) / 2  # where spikes are common, steps of the golden section cover [0, 1) evenly
HIGHEST_RATE = 4.0  # above it, independent draws are steady enough, and inverting the distribution takes many terms
MOST_TERMS = 30  # at that rate, a larger count has a chance below 10⁻¹⁶


def stratified_poisson(rates: Tensor) -> Tensor:
    """Counts with these `rates` (S, ...), stratified over the first axis."""
    low_rates = rates.double().clamp_max(HIGHEST_RATE)
    probability = (-low_rates).exp()  # of no spike
    strides = (1 - probability).clamp_max(LONGEST_STRIDE)
    start = seeds.uniform(low_rates, 1, *rates.shape[1:])
    uniform = (start + strides.cumsum(0) - strides).frac()

    # Invert the distribution function.
    counts = torch.zeros_like(low_rates)
    cumulative = probability
    for count in range(1, MOST_TERMS + 1):
        is_larger = uniform >= cumulative
        if rates.is_cpu and not is_larger.any():  # a device would have to be waited for
            break
        counts += is_larger
        probability = probability * low_rates / count
        cumulative = cumulative + probability

    is_high = rates > HIGHEST_RATE
    independent = torch.poisson(rates * is_high, seeds.generator())
    return torch.where(is_high, independent, counts.to(rates.dtype))
