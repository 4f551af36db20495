"""Where two blocks of a long trial meet: whether their filters agree, and which of their paths continue each other."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from gpssm_torch.smoothers.gaussian import moments
from gpssm_torch.ssm.protocol import Cloud

# Two filters of a few hundred particles differ by up to about this much by chance.
LARGEST_SQUARED_SHIFT = 0.1  # between their means, in variances
LARGEST_LOG_RATIO = 0.4  # between their variances
MOST_ASSIGNED_PATHS = 2000  # an exact assignment takes cubic time


def mean_and_variance(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """Of each state, both (B, 1, D)."""
    mean, covariance = moments(cloud.points, cloud.log_weights.exp())
    return mean, covariance.diagonal(dim1=-2, dim2=-1)


def filters_agree(first: Cloud, second: Cloud) -> bool:
    """Whether two filters are one, as far as their particles can tell."""
    mean, variance = mean_and_variance(first)
    other_mean, other_variance = mean_and_variance(second)
    same_place = (mean - other_mean).square() < LARGEST_SQUARED_SHIFT * variance
    same_width = (other_variance / variance).log().abs() < LARGEST_LOG_RATIO
    return bool((same_place & same_width).all())


def joined_paths(paths: Tensor, starts: Tensor, earlier_ends: Tensor) -> Tensor:
    """`paths` (S, T, D), reordered so that each continues the earlier path that is nearest.

    `starts` and `earlier_ends`, both (S, D), are the two blocks' samples of the row that they share.
    """
    both = torch.cat([earlier_ends, starts]).double().cpu()
    both = (both - both.mean(0)) / both.std(0).clamp_min(1e-12)
    ends, beginnings = both.split(len(starts))
    if len(starts) <= MOST_ASSIGNED_PATHS:
        _, order = linear_sum_assignment(torch.cdist(ends, beginnings).square())
        return paths[torch.from_numpy(order)]
    # Pair them by their ranks along the axis in which they differ most.
    axis = torch.linalg.eigh(beginnings.T @ beginnings).eigenvectors[:, -1]
    ranks = (ends @ axis).argsort().argsort()
    return paths[(beginnings @ axis).argsort()[ranks]]
