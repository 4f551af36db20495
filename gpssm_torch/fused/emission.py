"""The built-in likelihoods: on blocks of particles, and as a Gaussian site."""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.belief import Belief, condition, copy, place_sigma_points, regress, sigma_mean
from gpssm_torch.fused.families import LARGEST_BLUR, terms
from gpssm_torch.fused.functions import at_most, fill, total
from gpssm_torch.fused.gp import Moments, PackedGP, evaluate
from gpssm_torch.fused.lanes import WIDTH, load, store
from gpssm_torch.runtime.jit import inner


class PackedEmission(NamedTuple):
    """`linear.Emission` for one sequence."""

    family: int
    newton_steps: int
    blurred: bool  # see `Family.blurred`
    dof: float
    shape: np.ndarray  # (E,)
    matrix: np.ndarray  # (D, E padded)
    offsets: np.ndarray  # (T, E)
    values: np.ndarray  # (T, E)
    observed: np.ndarray  # (T, E)
    constants: np.ndarray  # (T,)


class Linearised(NamedTuple):
    """η ≈ centre + matrix (x − mean) for one row, with its variances, and the scratch space that finds it."""

    matrix: np.ndarray  # (D, E padded), as are the vectors that follow
    centre: np.ndarray
    charged: np.ndarray
    added: np.ndarray
    blur: np.ndarray  # from the posterior of the Newton step before
    slopes: np.ndarray
    bends: np.ndarray
    points: np.ndarray  # (D, sigma points padded)
    misfit: np.ndarray  # (D + 1,)


@inner
def log_likelihood(
    emission: PackedEmission, gp: PackedGP, moments: Moments, t: int, x: np.ndarray, out: np.ndarray
) -> None:
    """Row t's log likelihood at x (D, N) into out (N,). A `gp` without outputs means a linear emission."""
    has_gp = len(gp.offset) > 0
    if has_gp:
        evaluate(gp, x, gp.offset, moments)
    for n in range(0, len(out), WIDTH):
        store(out, n, fill(emission.constants[t]))
    for e in range(len(emission.shape)):
        if emission.observed[t, e] == 0:
            continue
        y, shape = emission.values[t, e], emission.shape[e]
        for n in range(0, len(out), WIDTH):
            eta = fill(emission.offsets[t, e])
            for d in range(len(x)):
                eta += load(x, (d, n)) * emission.matrix[d, e]
            charged = added = fill(0.0)
            if has_gp:
                eta += load(moments.mean, (e, n))
                charged, added = load(moments.charged, (e, n)), load(moments.variance, (e, n))
            term = terms(emission.family, (y, eta, shape, emission.dof, charged, added, has_gp))[0]
            store(out, n, load(out, n) + term)


@inner
def _add_gp(gp: PackedGP, moments: Moments, belief: Belief, plane: Linearised) -> None:
    """Regress the emission's GP on sigma points of the belief, and add that plane to the linear emission."""
    size, slope = len(belief.mean), belief.pull
    place_sigma_points(belief.mean, belief.root, plane.points)
    evaluate(gp, plane.points, gp.offset, moments)
    for e in range(len(gp.offset)):
        plane.centre[e] += regress(moments.mean[e], slope, plane.misfit)
        plane.charged[e] = sigma_mean(moments.charged[e], size)
        plane.added[e] = sigma_mean(moments.variance[e], size)
        for k in range(size + 1):
            plane.added[e] += plane.misfit[k] * plane.misfit[k]
        for i in range(size - 1, -1, -1):  # from whitened states back to states
            for k in range(i + 1, size):
                slope[i] -= belief.root[k, i] * slope[k]
            slope[i] /= belief.root[i, i]
            plane.matrix[i, e] += slope[i]


@inner
def _expand(emission: PackedEmission, t: int, plane: Linearised, belief: Belief, damped: bool) -> float:
    """The site's gradient and curvature at `belief.point`, and, unless `damped`, its value."""
    size, family, value = len(belief.mean), emission.family, emission.constants[t]
    for e in range(0, len(plane.centre), WIDTH):
        predictors = load(plane.centre, e)
        for i in range(size):
            predictors += load(plane.matrix, (i, e)) * (belief.point[i] - belief.mean[i])
        store(plane.slopes, e, predictors)
    for e in range(len(emission.shape)):
        eta, charged, added = plane.slopes[e], plane.charged[e] + plane.blur[e], plane.added[e]
        plane.slopes[e] = plane.bends[e] = 0.0
        if emission.observed[t, e] == 0:
            continue
        term, gradient, curvature, reach = terms(
            family, (emission.values[t, e], eta, emission.shape[e], emission.dof, charged, added, added + charged > 0)
        )
        if not damped:
            value += term
            value += 0.5 * curvature * plane.blur[e]
        elif abs(reach) > 0.1:
            curvature = abs(gradient / reach)
        plane.slopes[e], plane.bends[e] = gradient, curvature
    for i in range(size):
        sums = fill(0.0)
        for e in range(0, len(plane.centre), WIDTH):
            sums += load(plane.slopes, e) * load(plane.matrix, (i, e))
        belief.gradient[i] = total(sums)
        for j in range(i + 1):
            sums = fill(0.0)
            for e in range(0, len(plane.centre), WIDTH):
                sums += load(plane.bends, e) * load(plane.matrix, (i, e)) * load(plane.matrix, (j, e))
            belief.curvature[i, j] = belief.curvature[j, i] = total(sums)
    return value


@inner
def _blur(matrix: np.ndarray, root: np.ndarray, out: np.ndarray) -> None:
    """The variance of each entry of matrixᵀ x, for x with this covariance factor."""
    for e in range(0, len(out), WIDTH):
        variance = fill(0.0)
        for k in range(len(root)):
            spread = fill(0.0)
            for i in range(len(root)):
                spread += load(matrix, (i, e)) * root[i, k]
            variance += spread * spread
        store(out, e, at_most(variance, LARGEST_BLUR))


@inner
def find_site(
    emission: PackedEmission, gp: PackedGP, moments: Moments, t: int, plane: Linearised, belief: Belief
) -> float:
    """Row t's site for the belief's prior, as `EmissionModel.site` finds it. Returns the site's value."""
    for e in range(len(emission.shape)):
        plane.centre[e], plane.blur[e] = emission.offsets[t, e], 0.0
    for e in range(0, len(plane.centre), WIDTH):
        for i in range(len(belief.mean)):
            store(plane.matrix, (i, e), load(emission.matrix, (i, e)))
            store(plane.centre, e, load(plane.centre, e) + load(emission.matrix, (i, e)) * belief.mean[i])
    if len(gp.offset) > 0:
        _add_gp(gp, moments, belief, plane)
    copy(belief.mean, belief.point)
    value = 0.0
    for remaining in range(emission.newton_steps, -1, -1):
        value = _expand(emission, t, plane, belief, remaining > 0)
        if remaining > 0:
            condition(belief, 0.0)
            copy(belief.new_mean, belief.point)
            if emission.blurred:
                _blur(plane.matrix, belief.new_root, plane.blur)
    return value
