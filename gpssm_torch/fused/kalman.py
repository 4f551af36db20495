"""The sigma-point Kalman smoother of `smoothers/kalman.py` for one sequence (Särkkä, 2013).

The filter holds N(m, R Rᵀ) for x[t], so that x[t] = m + R ε with ε standard normal. A plane through the transition's
values at sigma points gives the prior of the next row:

    x[t + 1] ≈ m' + F ε + noise,        with the covariance L Lᵀ = F Fᵀ + the plane's misfit + the mean variance.

A site from `emission.py` then conditions it, and the mean trace penalty is taken from the row's log evidence.

Paths are drawn backwards. With W = Fᵀ L⁻ᵀ, the same plane gives

    x[t] | x[t + 1] ~ N(m + G (x[t + 1] − m'), R (I − W Wᵀ) Rᵀ),        for the gain G = R W L⁻¹.
"""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.belief import PackedBelief, condition
from gpssm_torch.fused.emission import LinearisedEmission, PackedEmission, find_site
from gpssm_torch.fused.gp import GPEvaluation, PackedGP, evaluate, trace_penalty
from gpssm_torch.fused.lanes import WIDTH, load, load_one, store
from gpssm_torch.fused.linalg import (
    cholesky,
    copy,
    copy_square,
    multiply_transposed,
    solve,
    solve_transposed,
    transpose,
)
from gpssm_torch.fused.proposal import draw_gaussian
from gpssm_torch.fused.sigma_points import place_sigma_points, regress, sigma_mean
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import entry


class PackedGaussianPass(NamedTuple):
    """The filter at each row, and the backward model x[t] = offsets[t] + gains[t] x[t + 1] + noise_roots[t] ε.

    To keep only the last row's filter, give it one row. To skip the backward model, give that none.
    """

    means: np.ndarray  # (T, D)
    roots: np.ndarray  # (T, D, D)
    offsets: np.ndarray  # (T − 1, D)
    gains: np.ndarray  # (T − 1, D, D)
    noise_roots: np.ndarray  # (T − 1, D, D)


class KalmanScratch(NamedTuple):
    deviations: np.ndarray  # (D, 2D + 1 padded): F, and then the misfit of `regress`
    transposed: np.ndarray  # (2D + 1, D padded)
    product: np.ndarray  # (D, D padded)
    penalties: np.ndarray  # (2D + 1 padded,): at the sigma points


@spliced
def _mean_penalty(step: GPEvaluation, penalties: np.ndarray, size: int) -> float:
    for n in range(0, len(penalties), WIDTH):
        store(penalties, n, trace_penalty(step.variance, step.charged, n))
    return sigma_mean(penalties, size)


@spliced
def _predict(step: GPEvaluation, scratch: KalmanScratch, belief: PackedBelief) -> None:
    """Make the belief's prior that of the next row, from the transition's `step` at the sigma points."""
    size = len(belief.prior_mean)
    deviations = scratch.deviations
    covariance = belief.prior_root  # factorised in place
    for i in range(size):
        belief.prior_mean[i] = regress(step.mean[i], deviations[i, :size], deviations[i, size:])
    transpose(deviations, scratch.transposed)
    multiply_transposed(scratch.transposed, scratch.transposed, covariance)
    for i in range(size):
        covariance[i, i] += sigma_mean(step.variance[i], size)
    cholesky(covariance)


@spliced
def _backward_model(
    belief: PackedBelief, scratch: KalmanScratch, offset: np.ndarray, gain: np.ndarray, noise_root: np.ndarray
) -> None:
    """The law of one row's state given the next. The belief holds that row's posterior, and the next row's prior."""
    size = len(offset)
    product = scratch.product
    slope = scratch.deviations  # F, then Wᵀ = L⁻¹ F, and then L⁻ᵀ Wᵀ
    solve(belief.prior_root, slope)

    unexplained = belief.scratch_matrix  # I − W Wᵀ, and then its factor
    multiply_transposed(slope, slope, unexplained)
    for i in range(size):
        for n in range(0, size, WIDTH):
            store(unexplained, (i, n), load(unexplained, (i, n)) * -1.0)
        unexplained[i, i] += 1.0
    cholesky(unexplained)
    multiply_transposed(belief.transposed_root, unexplained, product)
    copy_square(product, noise_root)

    regression = belief.scratch_matrix  # W L⁻¹
    solve_transposed(belief.prior_root, slope)
    transpose(slope, regression)
    multiply_transposed(belief.transposed_root, regression, product)
    copy_square(product, gain)
    for i in range(size):
        carried = 0.0
        for k in range(size):
            carried += gain[i, k] * belief.prior_mean[k]
        offset[i] = belief.posterior_mean[i] - carried


@entry
def run_filter(
    gp: PackedGP,
    step: GPEvaluation,
    inputs: np.ndarray,
    emission: PackedEmission,
    emission_gp: PackedGP,
    emission_evaluation: GPEvaluation,
    plane: LinearisedEmission,
    belief: PackedBelief,
    started: bool,
    result: PackedGaussianPass,
    scratch: KalmanScratch,
    stop: np.ndarray,
    log_evidence: np.ndarray,
) -> None:
    """Fill `result` and `log_evidence` (T,). On entry the belief's prior is p(x₀), or if `started`, row 0's filter."""
    for t in range(len(inputs)):
        if stop[0]:
            return
        penalty = 0.0
        if t > 0:
            place_sigma_points(belief.posterior_mean, belief.posterior_root, plane.sigma_points)
            evaluate(gp, plane.sigma_points, inputs[t - 1], step)
            penalty = _mean_penalty(step, scratch.penalties, len(belief.prior_mean))
            _predict(step, scratch, belief)
            if len(result.gains) > 0:
                _backward_model(belief, scratch, result.offsets[t - 1], result.gains[t - 1], result.noise_roots[t - 1])
        if t == 0 and started:
            copy(belief.prior_mean, belief.posterior_mean)
            copy_square(belief.prior_root, belief.posterior_root)
            transpose(belief.prior_root, belief.transposed_root)
        else:
            site_value = find_site(emission, emission_gp, emission_evaluation, t, plane, belief)
            log_evidence[t] = condition(belief, site_value) - penalty
        row = t % len(result.means)
        copy(belief.posterior_mean, result.means[row])
        copy_square(belief.posterior_root, result.roots[row])


@entry
def sample_paths(
    result: PackedGaussianPass,
    causal: bool,
    counter: np.ndarray,
    stop: np.ndarray,
    work: np.ndarray,
    states: np.ndarray,
) -> None:
    """Fill `states` (S, T, D) from the smoother, or if `causal` from the filter. `work` is (2, D, S padded)."""
    last = len(result.means) - 1
    for t in range(last, -1, -1):
        if stop[0]:
            return
        x = work[t % 2]
        x_next = work[1 - t % 2]
        if causal or t == last:
            draw_gaussian(result.means[t], result.roots[t], counter, x)
        else:
            draw_gaussian(result.offsets[t], result.noise_roots[t], counter, x)
            for i in range(len(x)):
                for n in range(0, x.shape[1], WIDTH):
                    state = load(x, (i, n))
                    for k in range(len(x)):
                        state += load(x_next, (k, n)) * load_one(result.gains, (t, i, k))
                    store(x, (i, n), state)
        for s in range(len(states)):
            for i in range(len(x)):
                states[s, t, i] = x[i, s]
