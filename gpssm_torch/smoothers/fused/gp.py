"""The frozen GP, evaluated on blocks of particles. Arrays keep particles on their last axis."""

from typing import NamedTuple

import numpy as np

from gpssm_torch.jit import inlined, inner
from gpssm_torch.smoothers.fused.functions import absolute, at_least, at_most, exp_in_range, fill, sqrt
from gpssm_torch.smoothers.fused.lanes import WIDTH, Lanes, load, store

TILE = 4  # rows of a quadratic form that share each load; forms are padded to a multiple of it
FARTHEST = 200.0  # a kernel this far out is zero in effect, and its square is not yet a slow subnormal number


class PackedGP(NamedTuple):
    """O outputs of P inputs. Every variance is a mix of J quadratic forms in the M covariances k(z).

    Sums over outputs are taken when packing, so the paper's whole trace penalty is a single form.
    """

    smoothness: float
    rates: np.ndarray  # (P,)
    points: np.ndarray  # (M, P), already multiplied by the rates
    weights: np.ndarray  # (O, M)
    linear: np.ndarray  # (O, P)
    offset: np.ndarray  # (O,)
    forms: np.ndarray  # (J, M padded, M padded), folded onto the lower triangle
    form_offsets: np.ndarray  # (J,)
    noise: np.ndarray  # (O,)
    noise_mix: np.ndarray  # (O, J): what joins the noise
    charge_mix: np.ndarray  # (O, J): what is charged to the bound


class Moments(NamedTuple):
    """The GP's results for N particles, and the scratch space of one block."""

    mean: np.ndarray  # (O, N)
    variance: np.ndarray  # (O, N)
    charged: np.ndarray  # (O, N)
    covariances: np.ndarray  # (M padded, WIDTH)
    scaled: np.ndarray  # (P, WIDTH)
    form_values: np.ndarray  # (J, WIDTH)


@inlined
def _profile(smoothness: float, distance: Lanes) -> Lanes:
    """The kernel at a distance, which for the RBF kernel is squared."""
    distance = at_most(distance, FARTHEST)
    decay = exp_in_range(distance * -1.0)
    if smoothness == 1.5:
        return decay * distance + decay
    if smoothness == 2.5:
        return decay * ((distance * (1 / 3) + 1.0) * distance + 1.0)
    return decay


@inlined
def _covariances(smoothness: float, points: np.ndarray, scaled: np.ndarray, out: np.ndarray) -> None:
    """Two passes, because short loop bodies let the CPU overlap more inducing points."""
    count, size = points.shape
    for m in range(count):
        gap = load(scaled, (0, 0)) - points[m, 0]
        square = gap * gap
        for p in range(1, size):
            gap = load(scaled, (p, 0)) - points[m, p]
            square += gap * gap
        if smoothness > 2.5:
            store(out, (m, 0), square)
        else:
            store(out, (m, 0), absolute(gap) if size == 1 else sqrt(square))
    for m in range(count):
        store(out, (m, 0), _profile(smoothness, load(out, (m, 0))))


@inlined
def _quadratic_form(forms: np.ndarray, j: int, k: np.ndarray) -> Lanes:
    """Four rows at a time: each load feeds four independent sums, which keeps the multipliers busy."""
    result = fill(0.0)
    for m in range(0, forms.shape[1], TILE):
        a = b = c = d = fill(0.0)
        for n in range(m + TILE):
            value = load(k, (np.uint64(n), 0))
            a += value * forms[j, m, n]
            b += value * forms[j, m + 1, n]
            c += value * forms[j, m + 2, n]
            d += value * forms[j, m + 3, n]
        result += a * load(k, (m, 0)) + b * load(k, (m + 1, 0)) + (c * load(k, (m + 2, 0)) + d * load(k, (m + 3, 0)))
    return result


@inner
def evaluate(gp: PackedGP, x: np.ndarray, inputs: np.ndarray, out: Moments) -> None:
    """Fill `out` for states x (D, N) and one row of inputs (U,). A block's covariances stay in the L1 cache."""
    states, k = len(x), out.covariances
    for p in range(states, len(gp.rates)):
        store(out.scaled, (p, 0), fill(inputs[p - states] * gp.rates[p]))
    for n in range(0, x.shape[1], WIDTH):
        for p in range(states):
            store(out.scaled, (p, 0), load(x, (p, n)) * gp.rates[p])
        _covariances(gp.smoothness, gp.points, out.scaled, k)
        for j in range(len(gp.forms)):
            store(out.form_values, (j, 0), at_least(_quadratic_form(gp.forms, j, k) + gp.form_offsets[j], 0.0))
        for o in range(len(gp.offset)):
            mean, variance, charged = fill(gp.offset[o]), fill(gp.noise[o]), fill(0.0)
            for p in range(len(gp.rates)):
                mean += (load(x, (p, n)) if p < states else fill(inputs[p - states])) * gp.linear[o, p]
            for m in range(len(gp.points)):
                mean += load(k, (m, 0)) * gp.weights[o, m]
            for j in range(len(gp.forms)):
                variance += load(out.form_values, (j, 0)) * gp.noise_mix[o, j]
                charged += load(out.form_values, (j, 0)) * gp.charge_mix[o, j]
            store(out.mean, (o, n), mean)
            store(out.variance, (o, n), variance)
            store(out.charged, (o, n), charged)


@inlined
def trace_penalty(variance: np.ndarray, charged: np.ndarray, n: int) -> Lanes:
    """Half the charged variance over the noise, summed over states, for the block that starts at particle n."""
    penalty = fill(0.0)
    for d in range(len(variance)):
        penalty += load(charged, (d, n)) / at_least(load(variance, (d, n)), 1e-300)
    return 0.5 * penalty
