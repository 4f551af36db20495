"""The frozen GP, evaluated on blocks of particles. Arrays keep particles on their last axis."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gpssm_torch.fused.functions import absolute, at_least, at_most, exp_in_range, fill, sqrt
from gpssm_torch.fused.lanes import WIDTH, Lanes, load, spread, store
from gpssm_torch.runtime.jit import inlined, inner

TILE = 4  # rows of a quadratic form that share each load; forms are padded to a multiple of it
FARTHEST = 200.0  # a kernel this far out is zero in effect, and its square is not yet a slow subnormal number
MATERN_TERMS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3), math.inf: (0.0, 0.0)}  # by smoothness


def covariances(a: np.ndarray, b: np.ndarray, smoothness: float) -> np.ndarray:
    """The kernel (N, M) between rows that are already multiplied by the rates, for callers outside the kernels."""
    squared, (first, second) = cdist(a, b, "sqeuclidean"), MATERN_TERMS[smoothness]
    distance = squared if smoothness == math.inf else np.sqrt(squared)
    return ((second * distance + first) * distance + 1) * np.exp(-distance)


class PackedGP(NamedTuple):
    """O outputs of P inputs. Every variance is a mix of J quadratic forms in the M covariances k(z).

    Sums over outputs are taken when packing, so the paper's whole trace penalty is a single form.
    """

    squared: bool  # the RBF kernel takes squared distances
    terms: tuple[float, float]  # of a Matérn kernel's polynomial
    rates: np.ndarray  # (P,)
    points: np.ndarray  # (M, P), already multiplied by the rates
    line: np.ndarray  # (M, 3) for `_profiles_on_a_line`, or empty
    weights: np.ndarray  # (O, M padded)
    linear: np.ndarray  # (O, P)
    offset: np.ndarray  # (O,)
    forms: np.ndarray  # (J, tiles, M padded, TILE): lower triangles, with a tile's rows interleaved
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


@inner
def _distances(points: np.ndarray, scaled: np.ndarray, squared: bool, out: np.ndarray) -> None:
    for m in range(len(points)):
        square = fill(0.0)
        for p in range(points.shape[1]):
            gap = load(scaled, (p, 0)) - points[m, p]
            square += gap * gap
        store(out, (m, 0), at_most(square if squared else sqrt(square), FARTHEST))


@inner
def _profiles(terms: tuple[float, float], count: int, out: np.ndarray) -> None:
    """Turn distances r into (1 + a r + b r²) e⁻ʳ. A short loop body lets the CPU overlap several inducing points."""
    for m in range(count):
        distance = load(out, (m, 0))
        store(out, (m, 0), exp_in_range(distance * -1.0) * ((distance * terms[1] + terms[0]) * distance + 1.0))


@inner
def _profiles_on_a_line(terms: tuple[float, float], points: np.ndarray, scaled: np.ndarray, out: np.ndarray) -> None:
    """With one input, e^−|x − z| is the lesser of e⁻ˣ eᶻ and eˣ e⁻ᶻ, so one exponential serves all the points.

    Each row of `points` holds z, eᶻ and e⁻ᶻ.
    """
    x = at_most(at_least(load(scaled, (0, 0)), -FARTHEST), FARTHEST)
    rising = exp_in_range(x)
    falling = 1.0 / rising
    for m in range(len(points)):
        distance = absolute(x - points[m, 0])
        decay = at_most(falling * points[m, 1], rising * points[m, 2])
        store(out, (m, 0), decay * ((distance * terms[1] + terms[0]) * distance + 1.0))


@inner
def _quadratic_form(form: np.ndarray, k: np.ndarray) -> Lanes:
    """Four rows at a time: each load feeds four independent sums, which keeps the multipliers busy."""
    result = fill(0.0)
    for tile in range(len(form)):
        m = tile * TILE
        a = b = c = d = fill(0.0)
        for n in range(m + TILE):
            value = load(k, (n, 0))
            a += value * spread(form, (tile, n, 0))
            b += value * spread(form, (tile, n, 1))
            c += value * spread(form, (tile, n, 2))
            d += value * spread(form, (tile, n, 3))
        result += a * load(k, (m, 0)) + b * load(k, (m + 1, 0)) + (c * load(k, (m + 2, 0)) + d * load(k, (m + 3, 0)))
    return result


@inner
def _dot(weights: np.ndarray, rows: np.ndarray) -> Lanes:
    """Σ weights[m] rows[m] over a multiple of TILE rows, in separate sums so that none waits for another."""
    a = b = c = d = fill(0.0)
    for m in range(0, len(weights), TILE):
        a += load(rows, (m, 0)) * spread(weights, m)
        b += load(rows, (m + 1, 0)) * spread(weights, m + 1)
        c += load(rows, (m + 2, 0)) * spread(weights, m + 2)
        d += load(rows, (m + 3, 0)) * spread(weights, m + 3)
    return a + b + (c + d)


@inner
def evaluate(gp: PackedGP, x: np.ndarray, inputs: np.ndarray, out: Moments) -> None:
    """Fill `out` for states x (D, N) and one row of inputs (U,). A block's covariances stay in the L1 cache."""
    states, k = len(x), out.covariances
    for p in range(states, len(gp.rates)):
        store(out.scaled, (p, 0), fill(inputs[p - states] * gp.rates[p]))
    for n in range(0, x.shape[1], WIDTH):
        for p in range(states):
            store(out.scaled, (p, 0), load(x, (p, n)) * gp.rates[p])
        if len(gp.line) > 0:
            _profiles_on_a_line(gp.terms, gp.line, out.scaled, k)
        else:
            _distances(gp.points, out.scaled, gp.squared, k)
            _profiles(gp.terms, len(gp.points), k)
        for j in range(len(gp.forms)):
            store(out.form_values, (j, 0), at_least(_quadratic_form(gp.forms[j], k) + gp.form_offsets[j], 0.0))
        for o in range(len(gp.offset)):
            mean, variance, charged = _dot(gp.weights[o], k) + gp.offset[o], fill(gp.noise[o]), fill(0.0)
            for p in range(len(gp.rates)):
                mean += (load(x, (p, n)) if p < states else fill(inputs[p - states])) * gp.linear[o, p]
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
