"""The frozen GP, evaluated on blocks of particles. Arrays keep particles on their last axis.

Let k be the M covariances between z = (state, inputs) and the inducing points. Output o has

    mean     = weights[o] · k + linear[o] · z + offset[o]
    variance = noise[o] + Σⱼ noise_mix[o, j] qⱼ
    charged  = Σⱼ charge_mix[o, j] qⱼ                    with qⱼ = form_offsets[j] + kᵀ forms[j] k.

The paper's two variances B and AΣAᵀ are both quadratic in k, so any sum of them is one form q. The objective decides
which join the noise, and which are charged to the bound as its trace penalty. `smoothers/cpu/packing.py` takes the
sums over outputs beforehand, so the paper's whole penalty is a single form.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gpssm_torch.fused.functions import absolute, at_least, at_most, exp_in_range, fill, sqrt
from gpssm_torch.fused.lanes import WIDTH, Lanes, load, load_one, store
from gpssm_torch.fused.matern import FARTHEST, NEAREST, PROFILES, Profile, covariance, covariance_slope
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import inlined, inner

TILE = 4  # rows of a quadratic form that share each load. M is padded to a multiple of it
SMALLEST_VARIANCE = 1e-300  # as a divisor, so that a state without noise has a penalty of 0 and not 0 / 0


def covariances(a: np.ndarray, b: np.ndarray, smoothness: float) -> np.ndarray:
    """The kernel (N, M) in NumPy, between rows that are already multiplied by the inverse lengthscales."""
    profile = PROFILES[smoothness]
    squared = cdist(a, b, "sqeuclidean")
    r = squared if profile.squared else np.sqrt(squared)
    return covariance.py_func(profile, r, np.exp(-r))


def covariance_slopes(distances: np.ndarray, smoothness: float) -> np.ndarray:
    """The kernel's derivative in the squared distance, in NumPy, at the `distances` between such rows."""
    profile = PROFILES[smoothness]
    r = distances**2 if profile.squared else distances
    return covariance_slope.py_func(profile, r, np.exp(-r), r.clip(NEAREST))


class PackedGP(NamedTuple):
    """O outputs of P inputs, whose variances are mixes of J quadratic forms."""

    profile: Profile
    inverse_lengthscales: np.ndarray  # (P,)
    points: np.ndarray  # (M, P), already multiplied by those
    line: np.ndarray  # (M, 3): z, eᶻ and e⁻ᶻ of each point for `_covariances_on_a_line`, or empty
    weights: np.ndarray  # (O, M padded)
    linear: np.ndarray  # (O, P)
    offset: np.ndarray  # (O,)
    forms: np.ndarray  # (J, tiles, M padded, TILE): lower triangles, with a tile's rows interleaved
    form_offsets: np.ndarray  # (J,)
    noise: np.ndarray  # (O,)
    noise_mix: np.ndarray  # (O, J): what joins the noise
    charge_mix: np.ndarray  # (O, J): what is charged to the bound


class GPEvaluation(NamedTuple):
    """The GP's results for N particles, and the intermediate values of the last block."""

    mean: np.ndarray  # (O, N)
    variance: np.ndarray  # (O, N)
    charged: np.ndarray  # (O, N)
    covariances: np.ndarray  # (M padded, WIDTH): k
    scaled: np.ndarray  # (P, WIDTH): z times the inverse lengthscales
    form_values: np.ndarray  # (J, WIDTH): q


@inner
def _covariances(profile: Profile, points: np.ndarray, scaled: np.ndarray, out: np.ndarray) -> None:
    """k into `out`, which first holds the distances. Two short loops let the CPU overlap several inducing points."""
    for m in range(len(points)):
        square = fill(0.0)
        for p in range(points.shape[1]):
            gap = load(scaled, (p, 0)) - points[m, p]
            square += gap * gap
        store(out, (m, 0), at_most(square if profile.squared else sqrt(square), FARTHEST))
    for m in range(len(points)):
        r = load(out, (m, 0))
        store(out, (m, 0), covariance(profile, r, exp_in_range(r * -1.0)))


@inner
def _covariances_on_a_line(profile: Profile, line: np.ndarray, scaled: np.ndarray, out: np.ndarray) -> None:
    """With one input, e^−|x − z| is the lesser of e⁻ˣ eᶻ and eˣ e⁻ᶻ, so one exponential serves all the points."""
    x = at_most(at_least(load(scaled, (0, 0)), -FARTHEST), FARTHEST)
    exp_x = exp_in_range(x)
    exp_minus_x = 1.0 / exp_x
    for m in range(len(line)):
        z = line[m, 0]
        exp_z = line[m, 1]
        exp_minus_z = line[m, 2]
        r = absolute(x - z)
        decay = at_most(exp_minus_x * exp_z, exp_x * exp_minus_z)
        store(out, (m, 0), covariance(profile, r, decay))


@inner
def _quadratic_form(form: np.ndarray, k: np.ndarray) -> Lanes:
    """kᵀ form k, four rows at a time: each load feeds four independent sums, which keeps the multipliers busy."""
    result = fill(0.0)
    for tile in range(len(form)):
        m = tile * TILE
        row0 = row1 = row2 = row3 = fill(0.0)
        for column in range(m + TILE):
            entry = load(k, (column, 0))
            row0 += entry * load_one(form, (tile, column, 0))
            row1 += entry * load_one(form, (tile, column, 1))
            row2 += entry * load_one(form, (tile, column, 2))
            row3 += entry * load_one(form, (tile, column, 3))
        first_pair = row0 * load(k, (m, 0)) + row1 * load(k, (m + 1, 0))
        second_pair = row2 * load(k, (m + 2, 0)) + row3 * load(k, (m + 3, 0))
        result += first_pair + second_pair
    return result


@inner
def _dot(weights: np.ndarray, k: np.ndarray) -> Lanes:
    """weights · k over a multiple of TILE points, in separate sums so that none waits for another."""
    sum0 = sum1 = sum2 = sum3 = fill(0.0)
    for m in range(0, len(weights), TILE):
        sum0 += load(k, (m, 0)) * load_one(weights, m)
        sum1 += load(k, (m + 1, 0)) * load_one(weights, m + 1)
        sum2 += load(k, (m + 2, 0)) * load_one(weights, m + 2)
        sum3 += load(k, (m + 3, 0)) * load_one(weights, m + 3)
    return sum0 + sum1 + (sum2 + sum3)


@spliced
def _store_output(gp: PackedGP, o: int, x: np.ndarray, n: int, inputs: np.ndarray, out: GPEvaluation) -> None:
    """Output o for the block that starts at particle n, from that block's k and q."""
    size = len(x)
    mean = _dot(gp.weights[o], out.covariances) + gp.offset[o]
    variance = fill(gp.noise[o])
    charged = fill(0.0)
    for p in range(len(gp.inverse_lengthscales)):
        z = load(x, (p, n)) if p < size else fill(inputs[p - size])
        mean += z * gp.linear[o, p]
    for j in range(len(gp.forms)):
        form_value = load(out.form_values, (j, 0))
        variance += form_value * gp.noise_mix[o, j]
        charged += form_value * gp.charge_mix[o, j]
    store(out.mean, (o, n), mean)
    store(out.variance, (o, n), variance)
    store(out.charged, (o, n), charged)


@inner
def evaluate(gp: PackedGP, x: np.ndarray, inputs: np.ndarray, out: GPEvaluation) -> None:
    """Fill `out` for states x (D, N) and one row of inputs (U,). A block's covariances stay in the L1 cache."""
    size = len(x)
    for p in range(size, len(gp.inverse_lengthscales)):
        store(out.scaled, (p, 0), fill(inputs[p - size] * gp.inverse_lengthscales[p]))
    for n in range(0, x.shape[1], WIDTH):
        for p in range(size):
            store(out.scaled, (p, 0), load(x, (p, n)) * gp.inverse_lengthscales[p])
        if len(gp.line) > 0:
            _covariances_on_a_line(gp.profile, gp.line, out.scaled, out.covariances)
        else:
            _covariances(gp.profile, gp.points, out.scaled, out.covariances)
        for j in range(len(gp.forms)):
            form_value = _quadratic_form(gp.forms[j], out.covariances) + gp.form_offsets[j]
            store(out.form_values, (j, 0), at_least(form_value, 0.0))  # rounding can take a variance below zero
        for o in range(len(gp.offset)):
            _store_output(gp, o, x, n, inputs, out)


@inlined
def trace_penalty(variance: np.ndarray, charged: np.ndarray, n: int) -> Lanes:
    """½ Σ charged / variance over the states, for the block that starts at particle n.

    With the paper's objective this is ½ tr Q⁻¹(B + AΣAᵀ).
    """
    penalty = fill(0.0)
    for d in range(len(variance)):
        penalty += load(charged, (d, n)) / at_least(load(variance, (d, n)), SMALLEST_VARIANCE)
    return 0.5 * penalty
