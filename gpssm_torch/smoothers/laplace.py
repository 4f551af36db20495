"""Laplace's approximation to one row's likelihood, for counts, heavy tails and GP emissions.

Channel e depends on the state through its predictor η[e] ≈ centre[e] + C[e] (x − mean), where `mean` is the predicted
state's. If its log density has the slope g[e] and the curvature h[e] in η[e], the site has

    gradient = Cᵀ g          curvature = Cᵀ diag(h) C

Conditioning the predicted state on that site is a Newton step towards the posterior's mode, and the next site is
expanded there. The number of steps is fixed, as a test for convergence would wait for the device.

For counts, each rate is averaged over the posterior of the step before. The expansion then ends at the mean and not
at the mode, which lies above it by enough to make learning drift.
"""

from typing import NamedTuple

from torch import Tensor
from torch.linalg import solve_triangular, vecdot

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.smoothers.gaussian import condition
from gpssm_torch.ssm.likelihoods.linear import Emission
from gpssm_torch.ssm.protocol import GaussianSite


class _LinearPredictor(NamedTuple):
    """η ≈ centre + matrix (x − mean), and the variances (B, 1, E) of η given x that a `Family` takes."""

    matrix: Tensor  # (E, D) for a linear emission, and (B, E, D) for a GP
    centre: Tensor  # (B, 1, E)
    charged: Tensor | None  # to the bound
    added: Tensor | None  # to the noise


def laplace_site(emission: Emission, t: int, mean: Tensor, root: Tensor, outer_products: Tensor) -> GaussianSite:
    """Row t's site, for a predicted state with `mean` (B, 1, D) and `root` (B, 1, D, D).

    `outer_products` (E, D²) holds c cᵀ for each row c of the emission's matrix.
    """
    family = emission.family
    predictor = _linearise_predictor(emission, t, mean, root)
    y = emission.values[:, t].unsqueeze(1)
    observed = emission.observed[:, t].unsqueeze(1)

    def sum_channels(point: Tensor, log_kernels: Tensor, slopes: Tensor, curvatures: Tensor) -> GaussianSite:
        value = vecdot(log_kernels, observed) + emission.constants[:, t, None]
        gradient = (slopes * observed) @ predictor.matrix
        curvature = _state_curvature(predictor.matrix, curvatures * observed, outer_products)
        return GaussianSite(point, value, gradient, curvature)

    point = mean
    eta = predictor.centre
    charged = predictor.charged
    eta_variance = None  # under the posterior of the step before
    for _ in range(family.newton_steps):
        slopes, curvatures = family.derivatives(y, eta, charged, predictor.added)
        log_kernels = family.log_kernel(y, eta, charged, predictor.added)
        curvatures = family.damp(y, eta, slopes, curvatures)
        posterior = condition(mean, root, sum_channels(point, log_kernels, slopes, curvatures))

        point = posterior.mean
        eta = predictor.centre + (point - mean) @ predictor.matrix.mT
        if family.averages_predictor:
            eta_variance = family.blur(_predictor_variance(predictor.matrix, posterior.root, outer_products))
            charged = eta_variance if predictor.charged is None else predictor.charged + eta_variance

    slopes, curvatures = family.derivatives(y, eta, charged, predictor.added)
    log_kernels = family.log_kernel(y, eta, charged, predictor.added)
    if eta_variance is not None:  # conditioning on the site charges for the posterior's width again
        log_kernels = log_kernels + 0.5 * curvatures * eta_variance
    return sum_channels(point, log_kernels, slopes, curvatures)


def _linearise_predictor(emission: Emission, t: int, mean: Tensor, root: Tensor) -> _LinearPredictor:
    """A GP emission is regressed on sigma points, and what the regression leaves counts as noise."""
    if emission.function.posterior is None:
        centre, charged, added = emission.predictor(t, mean)
        return _LinearPredictor(emission.function.matrix, centre, charged, added)

    nodes, weights = sigma_rule(mean.shape[-1], mean)
    weights = weights.unsqueeze(0)
    eta, charged, added = emission.predictor(t, mean + nodes @ root[:, 0].mT)
    centre = weights @ eta
    deviations = eta - centre
    whitened_slope = (nodes.T * weights) @ deviations
    matrix = solve_triangular(root[:, 0].mT, whitened_slope, upper=True).mT

    mean_added = weights @ (deviations - nodes @ whitened_slope).square()
    if added is not None:
        mean_added = mean_added + weights @ added
    mean_charged = None if charged is None else weights @ charged
    return _LinearPredictor(matrix, centre, mean_charged, mean_added)


def _state_curvature(matrix: Tensor, curvatures: Tensor, outer_products: Tensor) -> Tensor:
    """Cᵀ diag(h) C (B, 1, D, D), for the channels' `curvatures` h (B, 1, E)."""
    if matrix.ndim == 2:  # without a copy of C for each sequence
        curvature = (curvatures[:, 0] @ outer_products).unflatten(-1, (matrix.shape[1], -1))
    else:
        curvature = (matrix.mT * curvatures) @ matrix
    return curvature.unsqueeze(1)


def _predictor_variance(matrix: Tensor, root: Tensor, outer_products: Tensor) -> Tensor:
    """The diagonal (B, 1, E) of C P Cᵀ, for a state whose covariance P has this `root` (B, 1, D, D)."""
    if matrix.ndim == 2:
        return (root @ root.mT).flatten(2) @ outer_products.T
    return (matrix @ root[:, 0]).square().sum(-1).unsqueeze(1)
