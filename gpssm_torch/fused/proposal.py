"""Moving a cloud of particles one row on, with or without a look at the observation.

A particle's transition is N(m, S²), for a diagonal S of deviations. The bootstrap proposal draws from that. The
adapted proposal draws from its product with the row's site, by the equations of `belief.py` with L = S:

    C Cᵀ = I + S H S,        v = C⁻¹ S (g − H δ),        x = m + S C⁻ᵀ (v + ε),

for δ = m − point and a standard normal ε. The product's mass is the particle's lookahead. All particles share one site.
"""

import numpy as np

from gpssm_torch.fused.belief import PackedBelief
from gpssm_torch.fused.functions import fill, log, normal, sqrt, total
from gpssm_torch.fused.lanes import WIDTH, Lanes, load, store
from gpssm_torch.fused.linalg import cholesky
from gpssm_torch.runtime.jit import inlined, inner


@inner
def match_moments(mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, belief: PackedBelief) -> None:
    """Give the belief's prior the moments of a mixture of N(mean, variance), both (D, N), with `weights` (N,)."""
    centre = belief.prior_mean
    covariance = belief.prior_root  # factorised in place
    for i in range(len(mean)):
        first_moment = fill(0.0)
        for n in range(0, len(weights), WIDTH):
            first_moment += load(weights, n) * load(mean, (i, n))
        centre[i] = total(first_moment)
        for j in range(i + 1):
            second_moment = fill(0.0)
            for n in range(0, len(weights), WIDTH):
                product = (load(mean, (i, n)) - centre[i]) * (load(mean, (j, n)) - centre[j])
                weight = load(weights, n)
                if i == j:
                    product += load(variance, (i, n))
                second_moment += weight * product
            covariance[j, i] = total(second_moment)
    cholesky(covariance)


@inlined
def _condition_block(
    belief: PackedBelief, mean: np.ndarray, std: np.ndarray, n: int, work: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Condition the transitions of the block that starts at particle n, factorising and solving a row at a time.

    `work` (D + 1, D, WIDTH) receives C, with reciprocals on its diagonal, and v in its last row.
    Returns δ · (g − H δ / 2) + |v|² / 2, and 1 / det C.
    """
    size = len(mean)
    exponent = fill(0.0)
    inverse_determinant = fill(1.0)
    for i in range(size):
        h_delta = fill(0.0)
        for j in range(size):
            h_delta += (load(mean, (j, n)) - belief.point[j]) * belief.curvature[i, j]
        v = load(std, (i, n)) * (belief.gradient[i] - h_delta)
        for j in range(i + 1):
            element = load(std, (i, n)) * load(std, (j, n)) * belief.curvature[i, j]
            for k in range(j):
                element -= load(work, (i, k, 0)) * load(work, (j, k, 0))
            if j < i:
                element *= load(work, (j, j, 0))
                v -= element * load(work, (size, j, 0))
            else:
                element = 1.0 / sqrt(element + 1.0)
                v *= element
                inverse_determinant *= element
            store(work, (i, j, 0), element)
        store(work, (size, i, 0), v)
        delta = load(mean, (i, n)) - belief.point[i]
        exponent += delta * (belief.gradient[i] - 0.5 * h_delta) + 0.5 * v * v
    return exponent, inverse_determinant


@inner
def look_ahead(
    belief: PackedBelief, site_value: float, mean: np.ndarray, std: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """The site's log evidence (N,) under each particle's transition."""
    for n in range(0, len(out), WIDTH):
        exponent, inverse_determinant = _condition_block(belief, mean, std, n, work)
        store(out, n, exponent + log(inverse_determinant) + site_value)


@inner
def draw_adapted(
    belief: PackedBelief, mean: np.ndarray, std: np.ndarray, work: np.ndarray, counter: np.ndarray, x: np.ndarray
) -> None:
    """Fill x (D, N) with a draw from each particle's transition times the site."""
    size = len(x)
    for n in range(0, x.shape[1], WIDTH):
        _condition_block(belief, mean, std, n, work)
        for i in range(size - 1, -1, -1):  # v ← C⁻ᵀ (v + ε), by back substitution
            whitened = load(work, (size, i, 0)) + normal(counter)
            for k in range(i + 1, size):
                whitened -= load(work, (k, i, 0)) * load(work, (size, k, 0))
            whitened *= load(work, (i, i, 0))
            store(work, (size, i, 0), whitened)
            store(x, (i, n), load(mean, (i, n)) + load(std, (i, n)) * whitened)


@inner
def draw_bootstrap(mean: np.ndarray, std: np.ndarray, counter: np.ndarray, x: np.ndarray) -> None:
    """Fill x (D, N) with a draw from each particle's transition."""
    for i in range(len(x)):
        for n in range(0, x.shape[1], WIDTH):
            store(x, (i, n), load(mean, (i, n)) + load(std, (i, n)) * normal(counter))


@inner
def draw_gaussian(mean: np.ndarray, root: np.ndarray, counter: np.ndarray, x: np.ndarray) -> None:
    """Fill x (D, N) with draws from N(mean, root rootᵀ)."""
    for n in range(0, x.shape[1], WIDTH):
        for i in range(len(x)):
            store(x, (i, n), fill(mean[i]))
        for k in range(len(x)):
            noise = normal(counter)
            for i in range(len(x)):
                store(x, (i, n), load(x, (i, n)) + noise * root[i, k])


@inner
def divide_by_site(belief: PackedBelief, site_value: float, x: np.ndarray, log_weights: np.ndarray) -> None:
    """Subtract the log site at x (D, N) from `log_weights` (N,): the proposal has already counted it."""
    for n in range(0, len(log_weights), WIDTH):
        log_site = fill(site_value)
        for i in range(len(x)):
            h_delta = fill(0.0)
            for j in range(len(x)):
                h_delta += (load(x, (j, n)) - belief.point[j]) * belief.curvature[i, j]
            delta = load(x, (i, n)) - belief.point[i]
            log_site += delta * (belief.gradient[i] - 0.5 * h_delta)
        store(log_weights, n, load(log_weights, n) - log_site)
