"""A Laplace posterior over a candidate's linear parts and GP weights.

Around the fitted parameters θ̂, the posterior is taken to be N(θ̂, H⁻¹), where H is the Gauss-Newton curvature of the
objective in `descent.py` (MacKay, 1992). That quadratic is flat along valleys that are really curved, such as changes
of the states' axes, and a draw along one would leave it. So the precision is raised to H + c I, with the least c at
which draws fit the data about as well as they should. Under the quadratic, a draw raises the loss on average by

    ½ tr(JᵀJ (H + c I)⁻¹)

and that is compared with what a few draws really do.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Estimate, Rows

PROBES = 6  # pairs of opposite draws, each of which costs two runs
TOLERANCE = 2.0  # draws may fit the data this many times worse than the quadratic says
EXTRA_PRECISIONS = (0.0, *np.geomspace(1, 1e16, 17))  # the values of c, in turn

# Below these, an eigenvalue of H is rounding error.
LEAST_PRECISION = 1e-6
LEAST_RELATIVE_PRECISION = 1e-15


def _mean_loss(estimate: Estimate, rows: Rows, steps: np.ndarray) -> float:
    """After each of `steps` (K, N) and its opposite, between which the gradient cancels."""
    losses = []
    for step in steps:
        pair = [estimate.moved(sign * step).run(rows).loss for sign in (-1, 1)]
        losses.append(np.mean(pair))
    return float(np.mean(losses))


def _for_maps_alone(estimate: Estimate, root: np.ndarray) -> np.ndarray:
    """A factor with the same covariance among the maps' parameters, no more columns than those need, and no others."""
    layout = estimate.layout
    in_maps = slice(layout.transition.start, layout.emission.stop)
    (upper,) = scipy.linalg.qr(root[in_maps].T, mode="r")
    lower = upper[: in_maps.stop - in_maps.start].T
    return np.pad(lower, ((in_maps.start, layout.size - in_maps.stop), (0, 0)))


def posterior_root(estimate: Estimate, rows: Rows, descent: Descent) -> np.ndarray:
    """A factor (N, R) of the covariance. The lengthscales and the states' axes stay as they are."""
    transition = replace(estimate.transition, learns_lengthscales=False)
    emission = replace(estimate.emission, learns_lengthscales=False)
    estimate = replace(estimate, transition=transition, emission=emission, rotates=False)
    free = estimate.mask
    result = estimate.run(rows, derive=True)

    precisions, directions = np.linalg.eigh(np.nan_to_num(descent.expand(estimate, result).curvature))
    precisions = precisions.clip(max(LEAST_PRECISION, LEAST_RELATIVE_PRECISION * precisions[-1]))
    gram = np.nan_to_num(result.gram)[np.ix_(free, free)]
    data_precisions = np.einsum("ij,ij->j", directions, gram @ directions)
    # What the data do not touch keeps its prior, such as the effect of an input that never moved.
    untouched = result.gram.diagonal()[free] == 0
    is_informed = (directions[untouched] ** 2).sum(0) < 0.5

    normal = np.random.default_rng(0).standard_normal((len(precisions), PROBES))
    root = np.zeros((len(free), len(precisions)))
    for extra in EXTRA_PRECISIONS:
        root[free] = directions / np.sqrt(precisions + extra * is_informed)
        rise = _mean_loss(estimate, rows, (root @ normal).T) - result.loss
        expected_rise = 0.5 * (data_precisions / (precisions + extra)).sum()
        if rise < TOLERANCE * (expected_rise + 1):
            break
    return _for_maps_alone(estimate, root)
