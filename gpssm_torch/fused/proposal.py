"""Moving a cloud of particles one row on, with or without a look at the observation."""

import numpy as np

from gpssm_torch.fused.belief import Belief, factorise
from gpssm_torch.fused.functions import fill, log, normal, sqrt, total
from gpssm_torch.fused.lanes import WIDTH, Lanes, load, store
from gpssm_torch.runtime.jit import inlined, inner


@inner
def pool(mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, belief: Belief) -> None:
    """Make the belief's prior the moments of the mixture of N(mean, variance), both (D, N)."""
    for i in range(len(mean)):
        sums = fill(0.0)
        for n in range(0, len(weights), WIDTH):
            sums += load(weights, n) * load(mean, (i, n))
        belief.mean[i] = total(sums)
        for j in range(i + 1):
            sums = fill(0.0)
            for n in range(0, len(weights), WIDTH):
                spread = (load(mean, (i, n)) - belief.mean[i]) * (load(mean, (j, n)) - belief.mean[j])
                sums += load(weights, n) * (spread + load(variance, (i, n)) if i == j else spread)
            belief.root[i, j] = total(sums)
    factorise(belief.root)


@inlined
def _condition_block(
    belief: Belief, mean: np.ndarray, std: np.ndarray, n: int, work: np.ndarray
) -> tuple[Lanes, Lanes]:
    """`gaussian.condition` for one block, each particle with a diagonal root of its own.

    `work` (D + 1, D, WIDTH) receives the Cholesky factor, with reciprocals on its diagonal, and in its last row the
    whitened pull. Returns the log evidence without the determinant, and the determinant's reciprocal root.
    """
    size, exponent, shrink = len(mean), fill(0.0), fill(1.0)
    for i in range(size):
        bend = fill(0.0)
        for j in range(size):
            bend += (load(mean, (j, n)) - belief.point[j]) * belief.curvature[i, j]
        pull = load(std, (i, n)) * (belief.gradient[i] - bend)
        for j in range(i + 1):
            value = load(std, (i, n)) * load(std, (j, n)) * belief.curvature[i, j]
            for k in range(j):
                value -= load(work, (i, k, 0)) * load(work, (j, k, 0))
            if j < i:
                value *= load(work, (j, j, 0))
                pull -= value * load(work, (size, j, 0))
            else:
                value = 1.0 / sqrt(value + 1.0)
                pull *= value
                shrink *= value
            store(work, (i, j, 0), value)
        store(work, (size, i, 0), pull)
        exponent += (load(mean, (i, n)) - belief.point[i]) * (belief.gradient[i] - 0.5 * bend) + 0.5 * pull * pull
    return exponent, shrink


@inner
def look_ahead(
    belief: Belief, value: float, mean: np.ndarray, std: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """The site's log evidence (N,) under each particle's transition."""
    for n in range(0, len(out), WIDTH):
        exponent, shrink = _condition_block(belief, mean, std, n, work)
        store(out, n, exponent + log(shrink) + value)


@inner
def draw_adapted(
    belief: Belief, mean: np.ndarray, std: np.ndarray, work: np.ndarray, counter: np.ndarray, x: np.ndarray
) -> None:
    """Sample each particle's transition times the site."""
    size = len(x)
    for n in range(0, x.shape[1], WIDTH):
        _condition_block(belief, mean, std, n, work)
        for i in range(size - 1, -1, -1):
            value = load(work, (size, i, 0)) + normal(counter)
            for k in range(i + 1, size):
                value -= load(work, (k, i, 0)) * load(work, (size, k, 0))
            value *= load(work, (i, i, 0))
            store(work, (size, i, 0), value)
            store(x, (i, n), load(mean, (i, n)) + load(std, (i, n)) * value)


@inner
def draw_blind(mean: np.ndarray, std: np.ndarray, counter: np.ndarray, x: np.ndarray) -> None:
    """Sample each particle's transition."""
    for i in range(len(x)):
        for n in range(0, x.shape[1], WIDTH):
            store(x, (i, n), load(mean, (i, n)) + load(std, (i, n)) * normal(counter))


@inner
def draw_gaussian(mean: np.ndarray, root: np.ndarray, counter: np.ndarray, x: np.ndarray) -> None:
    """Fill x (D, N) with draws from one Gaussian."""
    for n in range(0, x.shape[1], WIDTH):
        for i in range(len(x)):
            store(x, (i, n), fill(mean[i]))
        for k in range(len(x)):
            noise = normal(counter)
            for i in range(len(x)):
                store(x, (i, n), load(x, (i, n)) + noise * root[i, k])


@inner
def divide_by_site(belief: Belief, value: float, x: np.ndarray, log_weights: np.ndarray) -> None:
    for n in range(0, len(log_weights), WIDTH):
        site = fill(value)
        for i in range(len(x)):
            bend = fill(0.0)
            for j in range(len(x)):
                bend += (load(x, (j, n)) - belief.point[j]) * belief.curvature[i, j]
            site += (load(x, (i, n)) - belief.point[i]) * (belief.gradient[i] - 0.5 * bend)
        store(log_weights, n, load(log_weights, n) - site)
