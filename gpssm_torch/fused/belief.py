"""One Gaussian belief about the state, and its update by a site.

A site is a Gaussian stand-in for one row's log likelihood: value + g · δ − δᵀ H δ / 2 at the state point + δ. For a
prior N(m, L Lᵀ), and δ = m − point, the posterior is N(m + R v, R Rᵀ), with

    C Cᵀ = I + Lᵀ H L,        R = L C⁻ᵀ,        v = Rᵀ (g − H δ),
    log evidence = value + δ · (g − H δ / 2) + |v|² / 2 − log det C.

L is never inverted, so states without noise stay exact. `smoothers/gaussian.py` does the same in PyTorch.
"""

import math
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.linalg import cholesky, multiply_transposed, solve, transpose
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import inner


class PackedBelief(NamedTuple):
    """A prior, the site that multiplies it, and the posterior. Vectors are (D,), and matrices (D, D padded)."""

    prior_mean: np.ndarray
    prior_root: np.ndarray  # L, lower triangular
    point: np.ndarray
    gradient: np.ndarray  # g
    curvature: np.ndarray  # H
    posterior_mean: np.ndarray
    posterior_root: np.ndarray  # R, not triangular
    transposed_root: np.ndarray  # Rᵀ
    scratch_matrix: np.ndarray
    scratch_vector: np.ndarray


@spliced
def _update_root(belief: PackedBelief, factor: np.ndarray) -> None:
    """Write C into `factor`, and R into the belief."""
    product = belief.posterior_root  # holds H L until R is known
    transposed = belief.transposed_root  # Lᵀ, and then Rᵀ = C⁻¹ Lᵀ
    transpose(belief.prior_root, transposed)
    multiply_transposed(belief.curvature, belief.prior_root, product)
    multiply_transposed(belief.prior_root, product, factor)
    for i in range(len(factor)):
        factor[i, i] += 1.0
    cholesky(factor)
    solve(factor, transposed)
    transpose(transposed, belief.posterior_root)


@inner
def condition(belief: PackedBelief, site_value: float) -> float:
    """Fill in the posterior, and return the log evidence."""
    size = len(belief.prior_mean)
    factor = belief.scratch_matrix
    whitened_step = belief.scratch_vector  # v
    _update_root(belief, factor)
    for i in range(size):
        whitened_step[i] = 0.0
        belief.posterior_mean[i] = belief.prior_mean[i]

    log_evidence = site_value
    for i in range(size):
        h_delta = 0.0
        for j in range(size):
            h_delta += belief.curvature[i, j] * (belief.prior_mean[j] - belief.point[j])
        log_evidence += (belief.prior_mean[i] - belief.point[i]) * (belief.gradient[i] - 0.5 * h_delta)
        for j in range(size):
            whitened_step[j] += belief.posterior_root[i, j] * (belief.gradient[i] - h_delta)
    for j in range(size):
        log_evidence += 0.5 * whitened_step[j] * whitened_step[j] - math.log(factor[j, j])
        for i in range(size):
            belief.posterior_mean[i] += belief.posterior_root[i, j] * whitened_step[j]
    return log_evidence
