"""A Laplace posterior over a candidate's linear parts and GP weights."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Estimate, Rows

PROBES = 6
FAIR = 2.0  # draws may fit the data this many times worse than the quadratic says


def posterior_root(estimate: Estimate, rows: Rows, descent: Descent) -> np.ndarray:
    """A factor (N, R) of the covariance. The lengthscales stay as they are.

    The quadratic is flat along valleys that are really curved, such as changes of the states' axes, and a draw along
    one would leave it. The precision is therefore raised until draws fit the data about as well as they should.
    """
    maps = [replace(part, learns_rates=False) for part in estimate.maps]
    estimate = replace(estimate, transition=maps[0], emission=maps[1], turning=False)
    result, free, rng = estimate.run(rows, derive=True), estimate.mask, np.random.default_rng(0)
    local = descent.expand(estimate, result)
    curvature = np.nan_to_num(local.curvature)
    values, vectors = np.linalg.eigh(curvature)
    values = values.clip(max(1e-6, 1e-15 * values[-1]))
    informed = np.einsum("ij,ij->j", vectors, np.nan_to_num(result.gram)[np.ix_(free, free)] @ vectors)
    unseen = result.gram.diagonal()[free] == 0  # such as the effect of an input that never moved
    normal, root = rng.standard_normal((len(values), PROBES)), np.zeros((len(free), len(values)))
    for extra in (0.0, *np.geomspace(1, 1e16, 17)):
        root[free] = vectors / np.sqrt(values + extra * ((vectors[unseen] ** 2).sum(0) < 0.5))
        excess = [np.mean([estimate.moved(s * step).run(rows).loss for s in (-1, 1)]) for step in (root @ normal).T]
        if np.mean(excess) - result.loss < FAIR * (0.5 * (informed / (values + extra)).sum() + 1):
            break
    kept = root[estimate.edges[0] : estimate.edges[2]]
    return np.pad(scipy.linalg.qr(kept.T, mode="r")[0][: len(kept)].T, ((estimate.edges[0], estimate.size**2), (0, 0)))
