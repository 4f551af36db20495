"""Newton's method for the weights of a linear emission, and the prior on them.

A channel's predictor is η = X w, for a design X of N rows and F columns. If g and h are the gradient and curvature of
each row's log density in η, then the gradient in w is Xᵀ g and the curvature is Xᵀ diag(h) X. A step moves η by up to
each column's largest entry times the step, so those entries are the scale in which its length is judged.

The weights have independent normal priors with a mean of zero. In a population, each state's loadings share a
precision that is learned: automatic relevance determination, as in Bayesian PCA (Bishop, 1999). That relies on the
states turning until each is either needed or not. States that several sessions share cannot, so there the units'
weights on the states and the inputs have a full covariance, which is learned in the same way.
"""

import torch
from torch import Tensor

from gpssm_torch.ssm.likelihoods.base import NewtonSystem

WEIGHT_PRECISION = 1.0  # a standard normal prior keeps the weights of silent units and absent sensors finite
OFFSET_PRECISION = 1e-2  # nearly flat, since a mean log rate can be far from zero
# A slow average's weight is the power with which the rate follows it, so it should be a fraction. A recording holds few
# such windows, and around its own mean they seem to predict a reversal. A deviation of 1/4 keeps that out of the fit.
SLOW_HISTORY_PRECISION = 16.0
LOG_RATE_VARIANCE = 2.0  # the most that the prior on its loadings expects of a unit in a population
# Of a full covariance. A mixture of states that no unit may read would wander freely, and swamp each of them.
INDEPENDENT_SHARE = 0.1
# States fade where their loadings are shrunk, which shrinks those further. So the precision of a session is lowered by
# this times its influence on the states. It was chosen on held-out training trials of one recording.
FEEDBACK_DISCOUNT = 0.5
RELEVANCE_STEPS = 5  # of EM, for each Newton step


def shared_design_system(design: Tensor, gradient: Tensor, curvature: Tensor) -> NewtonSystem:
    """For one `design` (N, F) that serves all E channels, and each row's derivatives (E, N) in η."""
    num_channels = len(curvature)
    num_columns = design.shape[1]
    if num_channels < num_columns:  # the temporary array is (E, N, F) in this way, and (N, F, F) in the other
        gram = (design * curvature.unsqueeze(-1)).mT @ design
    else:
        outer_products = (design.unsqueeze(1) * design.unsqueeze(2)).flatten(1)
        gram = (curvature @ outer_products).unflatten(1, (num_columns, -1))
    return NewtonSystem(gradient @ design, gram, design.abs().amax(0))


def separate_designs_system(designs: Tensor, gradient: Tensor, curvature: Tensor) -> NewtonSystem:
    """For `designs` (E, N, F) that differ between channels, and each row's derivatives (E, N) in η."""
    gram = (designs * curvature.unsqueeze(-1)).mT @ designs
    return NewtonSystem((gradient.unsqueeze(1) @ designs)[:, 0], gram, designs.abs().amax((0, 1)))


def loading_precisions(loadings: Tensor, curvature: Tensor, is_unit: Tensor) -> Tensor:
    """Each state's prior precision (D,), from its `loadings` (E, D) and the likelihood's `curvature` (E, F, F).

    EM sets it to the reciprocal of the loadings' expected square. For a state that no unit needs, it grows without end.
    Only the channels that are units, by the mask `is_unit` (E,), have a say.
    """
    state_dim = loadings.shape[1]
    least = max(WEIGHT_PRECISION, state_dim / LOG_RATE_VARIANCE)
    shares = is_unit.to(loadings.dtype) / is_unit.sum()
    mean_square = shares @ loadings.square()
    data_precision = curvature.diagonal(dim1=1, dim2=2)[:, :state_dim]
    precision = torch.full_like(mean_square, least)
    for _ in range(RELEVANCE_STEPS):
        posterior_variance = shares @ (data_precision + precision).reciprocal()
        precision = (mean_square + posterior_variance).reciprocal().clamp_min(least)
    return torch.where(mean_square > 0, precision, least)  # loadings of exactly zero have not been fitted yet


def joint_precision(weights: Tensor, curvature: Tensor, is_unit: Tensor, state_dim: int, offset_column: int) -> Tensor:
    """The prior precision (K, K) of the K `weights` (E, F) before the offset, given the `curvature` (E, F, F).

    EM sets its inverse to those weights' expected outer product, with the offset integrated out.
    """
    block = weights[:, :offset_column]
    with_offset = curvature[:, :offset_column, offset_column]
    of_offset = curvature[:, offset_column, offset_column, None, None] + OFFSET_PRECISION
    explained = with_offset.unsqueeze(2) * with_offset.unsqueeze(1) / of_offset
    data_precision = curvature[:, :offset_column, :offset_column] - explained

    shares = is_unit.to(weights.dtype) / is_unit.sum()
    mean_square = (block.T * shares) @ block
    identity = torch.eye(offset_column, dtype=weights.dtype, device=weights.device)
    least = max(WEIGHT_PRECISION, state_dim / LOG_RATE_VARIANCE)
    precision = least * identity
    for _ in range(RELEVANCE_STEPS):
        posterior_covariances = torch.linalg.inv_ex(data_precision + precision).inverse
        covariance = mean_square + torch.tensordot(shares, posterior_covariances, 1)
        covariance = torch.lerp(covariance, covariance * identity, INDEPENDENT_SHARE)
        # For a variance v, 1 / v + least² v / 4 is never below `least`. So this bounds every direction at once.
        precision = torch.linalg.inv_ex(covariance).inverse + least**2 * covariance / 4
    return torch.where(block.any(), precision, least * identity)  # weights of exactly zero have not been fitted yet
