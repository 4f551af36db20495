"""Particle weights: normalising them, and drawing from them."""

import math

import numpy as np

from gpssm_torch.fused.functions import at_least, exp, fill, largest, total
from gpssm_torch.fused.lanes import WIDTH, load, store
from gpssm_torch.runtime.jit import inner


@inner
def normalise(log_weights: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Write the normalised weights. Return the log of their former sum, and the effective sample size."""
    peaks = fill(-math.inf)
    for n in range(0, len(weights), WIDTH):
        peaks = at_least(peaks, load(log_weights, n))
    peak, sums, squares = largest(peaks), fill(0.0), fill(0.0)
    for n in range(0, len(weights), WIDTH):
        weight = exp(load(log_weights, n) - peak)
        store(weights, n, weight)
        sums += weight
        squares += weight * weight
    mass = total(sums)
    for n in range(0, len(weights), WIDTH):
        store(weights, n, load(weights, n) * (1 / mass))
    return peak + math.log(mass), mass * mass / total(squares)


@inner
def resample(weights: np.ndarray, count: int, phase: float, parents: np.ndarray) -> None:
    """Systematic resampling. Each particle marks where its successor's offspring start, and a running maximum fills
    the rest: the usual search loop would mispredict a branch for every particle."""
    for n in range(len(parents)):
        parents[n] = 0
    position = phase
    for n in range(count - 1):
        position += weights[n] * count
        if position < count:
            parents[np.uint64(position)] = n + 1
    latest = parents[0]
    for n in range(len(parents)):
        latest = max(latest, parents[n])
        parents[n] = latest


@inner
def accumulate(weights: np.ndarray) -> None:
    for n in range(1, len(weights)):
        weights[n] += weights[n - 1]


@inner
def search(cumulative: np.ndarray, count: int, level: float) -> int:
    """The first of `count` indices whose cumulative weight reaches `level`."""
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] < level:
            low = middle + 1
        else:
            high = middle
    return low
