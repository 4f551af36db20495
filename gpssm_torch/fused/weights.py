"""Particle weights: normalising them, and drawing from them. Padding has a log weight of −∞."""

import math

import numpy as np

from gpssm_torch.fused.functions import at_least, exp, fill, first_lane, largest, total
from gpssm_torch.fused.lanes import WIDTH, load, store, uniform
from gpssm_torch.runtime.jit import inner


@inner
def normalise(log_weights: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Write the normalised weights. Return log Σ w, and the effective sample size (Σ w)² / Σ w²."""
    peaks = fill(-math.inf)
    for n in range(0, len(weights), WIDTH):
        peaks = at_least(peaks, load(log_weights, n))
    peak = largest(peaks)
    sums = fill(0.0)
    squares = fill(0.0)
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
def resample(weights: np.ndarray, count: int, counter: np.ndarray, parents: np.ndarray) -> None:
    """Systematic resampling (Kitagawa, 1996) of the first `count` particles.

    Each particle marks where the next one's offspring start, and a running maximum fills the rest. The usual search
    loop would mispredict a branch for every particle.
    """
    for n in range(len(parents)):
        parents[n] = 0
    position = first_lane(uniform(counter))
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
    """Replace the weights with their cumulative sums."""
    for n in range(1, len(weights)):
        weights[n] += weights[n - 1]


@inner
def draw_index(cumulative: np.ndarray, count: int, counter: np.ndarray) -> int:
    """One of the first `count` indices, drawn by bisecting their `cumulative` weights."""
    level = first_lane(uniform(counter))
    low = 0
    high = count - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] < level:
            low = middle + 1
        else:
            high = middle
    return low
