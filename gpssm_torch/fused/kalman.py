"""The sigma-point Kalman smoother of `smoothers/kalman.py` for one sequence."""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.belief import (
    Belief,
    condition,
    copy,
    copy_rows,
    factorise,
    multiply,
    place_sigma_points,
    regress,
    sigma_mean,
    solve_rows,
)
from gpssm_torch.fused.emission import Linearised, PackedEmission, find_site
from gpssm_torch.fused.gp import Moments, PackedGP, evaluate, trace_penalty
from gpssm_torch.fused.lanes import WIDTH, load, store
from gpssm_torch.fused.proposal import draw_gaussian
from gpssm_torch.runtime.jit import entry, inner


class Pass(NamedTuple):
    """`kalman.GaussianPass` for one sequence. A filter alone keeps one row, and no backward model."""

    means: np.ndarray
    roots: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray
    noise_roots: np.ndarray


class Scratch(NamedTuple):
    slope: np.ndarray  # (D, D)
    misfit: np.ndarray  # (D, D + 1)
    whitened: np.ndarray  # (D, D)
    penalties: np.ndarray  # (sigma points padded,)


@inner
def _predict(moments: Moments, scratch: Scratch, belief: Belief) -> None:
    """Make the belief's prior the next state's moments, from the GP's results at the sigma points."""
    size = len(belief.mean)
    for i in range(size):
        belief.mean[i] = regress(moments.mean[i], scratch.slope[i], scratch.misfit[i])
        for j in range(i + 1):
            value = scratch.misfit[i, size] * scratch.misfit[j, size]
            for k in range(size):
                value += scratch.slope[i, k] * scratch.slope[j, k] + scratch.misfit[i, k] * scratch.misfit[j, k]
            belief.root[i, j] = value
        belief.root[i, i] += sigma_mean(moments.variance[i], size)
    factorise(belief.root)


@inner
def _link(belief: Belief, scratch: Scratch, offset: np.ndarray, gain: np.ndarray, noise_root: np.ndarray) -> None:
    """The distribution of the last row's state given this one's. The belief holds that posterior, and this prior."""
    size, whitened, rest = len(offset), scratch.whitened, belief.factor
    for i in range(size):
        for j in range(size):
            whitened[i, j] = scratch.slope[j, i]
    solve_rows(belief.root, whitened)
    for i in range(size):
        for j in range(i + 1):
            rest[i, j] = 1.0 if i == j else 0.0
            for k in range(size):
                rest[i, j] -= whitened[i, k] * whitened[j, k]
    factorise(rest)
    multiply(belief.new_root, rest, noise_root)
    multiply(belief.new_root, whitened, gain)
    for r in range(size):
        offset[r] = belief.new_mean[r]
        for i in range(size - 1, -1, -1):
            for k in range(i + 1, size):
                gain[r, i] -= gain[r, k] * belief.root[k, i]
            gain[r, i] /= belief.root[i, i]
            offset[r] -= gain[r, i] * belief.mean[i]


@entry
def run_filter(
    gp: PackedGP,
    moments: Moments,
    inputs: np.ndarray,
    emission: PackedEmission,
    emission_gp: PackedGP,
    emission_moments: Moments,
    plane: Linearised,
    belief: Belief,
    started: bool,
    result: Pass,
    scratch: Scratch,
    stop: np.ndarray,
    log_evidence: np.ndarray,
) -> None:
    """Fill `result` and `log_evidence` (T,). On entry the belief's prior is p(x₀), or if `started`, row 0's filter."""
    for t in range(len(inputs)):
        if stop[0]:
            return
        penalty = 0.0
        if t > 0:
            place_sigma_points(belief.new_mean, belief.new_root, plane.points)
            evaluate(gp, plane.points, inputs[t - 1], moments)
            for n in range(0, len(scratch.penalties), WIDTH):
                store(scratch.penalties, n, trace_penalty(moments.variance, moments.charged, n))
            penalty = sigma_mean(scratch.penalties, len(belief.mean))
            _predict(moments, scratch, belief)
            if len(result.gains) > 0:
                _link(belief, scratch, result.offsets[t - 1], result.gains[t - 1], result.noise_roots[t - 1])
        if t == 0 and started:
            copy(belief.mean, belief.new_mean)
            copy_rows(belief.root, belief.new_root)
        else:
            value = find_site(emission, emission_gp, emission_moments, t, plane, belief)
            log_evidence[t] = condition(belief, value) - penalty
        copy(belief.new_mean, result.means[t % len(result.means)])
        copy_rows(belief.new_root, result.roots[t % len(result.means)])


@entry
def sample_paths(
    result: Pass, causal: bool, counter: np.ndarray, stop: np.ndarray, work: np.ndarray, states: np.ndarray
) -> None:
    """Fill `states` (S, T, D) from the smoother, or if `causal` from the filter. `work` is (2, D, S padded)."""
    last = len(result.means) - 1
    for t in range(last, -1, -1):
        if stop[0]:
            return
        x, later = work[t % 2], work[1 - t % 2]
        if causal or t == last:
            draw_gaussian(result.means[t], result.roots[t], counter, x)
        else:
            draw_gaussian(result.offsets[t], result.noise_roots[t], counter, x)
            for i in range(len(x)):
                for k in range(len(x)):
                    for n in range(0, x.shape[1], WIDTH):
                        store(x, (i, n), load(x, (i, n)) + load(later, (k, n)) * result.gains[t, i, k])
        for s in range(len(states)):
            for i in range(len(x)):
                states[s, t, i] = x[i, s]
