"""The built-in likelihoods: on blocks of particles, and as a Gaussian site.

Channel e has the predictor η = offsets[t, e] + matrix[:, e] · x, plus a GP of x if there is one, and a density from
`families.py`. A site (see `belief.py`) is a Laplace approximation of a row's log likelihood:

1. Make η linear in the state around the prior's mean m: η ≈ centre + Cᵀ (x − m). A GP is regressed on sigma points.
2. At a point, at first m, expand each channel's log density in η. The site has the gradient C slopes, and the
   curvature C diag(curvatures) Cᵀ.
3. Condition the prior on that site, and move the point to the posterior's mean. That is one Newton step.

Steps 2 and 3 run a fixed number of times, which is 0 for Gaussian noise, and a last expansion gives the site. In a
channel of counts, each expansion averages η over the posterior of the step before, so that the steps approach
the posterior's mean and not its mode. `smoothers/auxiliary.py` does the same in PyTorch.
"""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.belief import PackedBelief, condition
from gpssm_torch.fused.families import LARGEST_BLUR, density_terms
from gpssm_torch.fused.functions import at_most, fill, total
from gpssm_torch.fused.gp import GPEvaluation, PackedGP, evaluate
from gpssm_torch.fused.lanes import WIDTH, load, store
from gpssm_torch.fused.linalg import copy, multiply_transposed
from gpssm_torch.fused.sigma_points import place_sigma_points, regress, sigma_mean
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import inlined, inner

SHORTEST_DAMPED_STEP = 0.1  # in η. A shorter step is safe undamped, and its secant would approach 0 / 0


class PackedEmission(NamedTuple):
    """The `Emission` of `ssm/likelihoods/linear.py`, for one sequence and without its GP."""

    families: np.ndarray  # (E,): codes from `families.py`
    newton_steps: int
    averages_predictor: bool  # in any channel
    is_averaged: np.ndarray  # (E padded,): 1 in those channels, and 0 in the others
    dof: float
    shape: np.ndarray  # (E,)
    matrix: np.ndarray  # (D, E padded)
    offsets: np.ndarray  # (T, E)
    values: np.ndarray  # (T, E)
    observed: np.ndarray  # (T, E): 0 where a value is missing
    constants: np.ndarray  # (T,): the part of the log likelihood that does not depend on the state


class LinearisedEmission(NamedTuple):
    """η ≈ centre + matrixᵀ (x − m) for one row, with its variances, and the scratch space that finds a site."""

    matrix: np.ndarray  # (D, E padded)
    loadings: np.ndarray  # (D, E padded): that matrix for the posterior's whitened state
    centre: np.ndarray  # (E padded,), as are the five that follow
    charged: np.ndarray
    added: np.ndarray
    blur: np.ndarray  # the variance of η under the posterior of the Newton step before
    slopes: np.ndarray  # of each log density in η
    curvatures: np.ndarray
    sigma_points: np.ndarray  # (D, 2D + 1 padded)
    misfit: np.ndarray  # (D + 1,), as in `regress`


@spliced
def _evaluate_without_inputs(gp: PackedGP, x: np.ndarray, out: GPEvaluation) -> None:
    no_inputs = gp.offset  # any vector will do, since none of it is read
    evaluate(gp, x, no_inputs, out)


@inner
def log_likelihood(
    emission: PackedEmission, gp: PackedGP, evaluation: GPEvaluation, t: int, x: np.ndarray, out: np.ndarray
) -> None:
    """Row t's log likelihood at x (D, N) into out (N,). A `gp` without outputs means a linear emission."""
    has_gp = len(gp.offset) > 0
    if has_gp:
        _evaluate_without_inputs(gp, x, evaluation)
    for n in range(0, len(out), WIDTH):
        store(out, n, fill(emission.constants[t]))
    for e in range(len(emission.shape)):
        if emission.observed[t, e] == 0:
            continue
        y = emission.values[t, e]
        family = emission.families[e]
        shape = emission.shape[e]
        for n in range(0, len(out), WIDTH):
            eta = fill(emission.offsets[t, e])
            for d in range(len(x)):
                eta += load(x, (d, n)) * emission.matrix[d, e]
            charged = added = fill(0.0)
            if has_gp:
                eta += load(evaluation.mean, (e, n))
                charged = load(evaluation.charged, (e, n))
                added = load(evaluation.variance, (e, n))
            terms = density_terms(family, y, eta, shape, emission.dof, charged, added, has_gp)
            store(out, n, load(out, n) + terms.value)


@spliced
def _set_linear_part(emission: PackedEmission, t: int, mean: np.ndarray, plane: LinearisedEmission) -> None:
    for e in range(len(emission.shape)):
        plane.centre[e] = emission.offsets[t, e]
        plane.blur[e] = 0.0
    for e in range(0, len(plane.centre), WIDTH):
        for i in range(len(mean)):
            store(plane.matrix, (i, e), load(emission.matrix, (i, e)))
            store(plane.centre, e, load(plane.centre, e) + load(emission.matrix, (i, e)) * mean[i])


@spliced
def _add_gp(gp: PackedGP, evaluation: GPEvaluation, belief: PackedBelief, plane: LinearisedEmission) -> None:
    """Regress the emission's GP on sigma points of the prior, and add that plane. What it misses is added variance."""
    size = len(belief.prior_mean)
    root = belief.prior_root
    slope = belief.scratch_vector
    place_sigma_points(belief.prior_mean, root, plane.sigma_points)
    _evaluate_without_inputs(gp, plane.sigma_points, evaluation)
    for e in range(len(gp.offset)):
        plane.centre[e] += regress(evaluation.mean[e], slope, plane.misfit)
        plane.charged[e] = sigma_mean(evaluation.charged[e], size)
        plane.added[e] = sigma_mean(evaluation.variance[e], size)
        for k in range(size + 1):
            plane.added[e] += plane.misfit[k] * plane.misfit[k]
        for i in range(size - 1, -1, -1):  # slope ← root⁻ᵀ slope: from whitened states back to states
            for k in range(i + 1, size):
                slope[i] -= root[k, i] * slope[k]
            slope[i] /= root[i, i]
            plane.matrix[i, e] += slope[i]


@spliced
def _predictors_at_point(plane: LinearisedEmission, belief: PackedBelief, out: np.ndarray) -> None:
    for e in range(0, len(out), WIDTH):
        eta = load(plane.centre, e)
        for i in range(len(belief.point)):
            eta += load(plane.matrix, (i, e)) * (belief.point[i] - belief.prior_mean[i])
        store(out, e, eta)


@spliced
def _sum_over_channels(plane: LinearisedEmission, belief: PackedBelief) -> None:
    """The site's gradient and curvature in the state, from each channel's in η."""
    channels = len(plane.centre)
    for i in range(len(belief.point)):
        gradient = fill(0.0)
        for e in range(0, channels, WIDTH):
            gradient += load(plane.slopes, e) * load(plane.matrix, (i, e))
        belief.gradient[i] = total(gradient)
        for j0 in range(0, i + 1, 3):  # three entries share each weighted row. The last may be computed again
            j1 = min(j0 + 1, i)
            j2 = min(j0 + 2, i)
            sum0 = sum1 = sum2 = fill(0.0)
            for e in range(0, channels, WIDTH):
                weighted = load(plane.curvatures, e) * load(plane.matrix, (i, e))
                sum0 += weighted * load(plane.matrix, (j0, e))
                sum1 += weighted * load(plane.matrix, (j1, e))
                sum2 += weighted * load(plane.matrix, (j2, e))
            belief.curvature[i, j0] = belief.curvature[j0, i] = total(sum0)
            belief.curvature[i, j1] = belief.curvature[j1, i] = total(sum1)
            belief.curvature[i, j2] = belief.curvature[j2, i] = total(sum2)


@spliced
def _expand(emission: PackedEmission, t: int, plane: LinearisedEmission, belief: PackedBelief, damped: bool) -> float:
    """Set the site's gradient and curvature at `belief.point`. Return its value, which means nothing if `damped`.

    Damping takes the curvature with which a channel alone would step exactly as far as its limit.
    """
    predictors = plane.slopes  # each is read before its slope replaces it
    _predictors_at_point(plane, belief, predictors)
    value = emission.constants[t]
    for e in range(len(emission.shape)):
        eta = predictors[e]
        charged = plane.charged[e] + plane.blur[e]
        added = plane.added[e]
        plane.slopes[e] = plane.curvatures[e] = 0.0
        if emission.observed[t, e] == 0:
            continue
        y = emission.values[t, e]
        uncertain = added + charged > 0
        terms = density_terms(emission.families[e], y, eta, emission.shape[e], emission.dof, charged, added, uncertain)
        curvature = terms.curvature
        if not damped:
            value += terms.value
            value += 0.5 * curvature * plane.blur[e]  # conditioning on the site will charge for the blur again
        elif abs(terms.step_limit) > SHORTEST_DAMPED_STEP:
            curvature = abs(terms.slope / terms.step_limit)
        plane.slopes[e] = terms.slope
        plane.curvatures[e] = curvature
    _sum_over_channels(plane, belief)
    return value


@spliced
def _blur(matrix: np.ndarray, root: np.ndarray, loadings: np.ndarray, is_averaged: np.ndarray, out: np.ndarray) -> None:
    """The variance of each averaged entry of matrixᵀ x, for x with the covariance root rootᵀ."""
    multiply_transposed(root, matrix, loadings)
    for e in range(0, len(out), WIDTH):
        variance = fill(0.0)
        for k in range(len(root)):
            loading = load(loadings, (k, e))
            variance += loading * loading
        store(out, e, at_most(variance, LARGEST_BLUR) * load(is_averaged, e))


@inlined  # a call would copy hundreds of its arguments' fields in every row
def find_site(
    emission: PackedEmission,
    gp: PackedGP,
    evaluation: GPEvaluation,
    t: int,
    plane: LinearisedEmission,
    belief: PackedBelief,
) -> float:
    """Write row t's site for the belief's prior into the belief, and return the site's value."""
    _set_linear_part(emission, t, belief.prior_mean, plane)
    if len(gp.offset) > 0:
        _add_gp(gp, evaluation, belief, plane)
    copy(belief.prior_mean, belief.point)
    value = 0.0
    for steps_left in range(emission.newton_steps, -1, -1):
        takes_step = steps_left > 0
        value = _expand(emission, t, plane, belief, takes_step)
        if takes_step:
            condition(belief, 0.0)
            copy(belief.posterior_mean, belief.point)
            if emission.averages_predictor:
                _blur(plane.matrix, belief.posterior_root, plane.loadings, emission.is_averaged, plane.blur)
    return value
