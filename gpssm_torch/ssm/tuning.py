"""Tuning curves: each unit's log rate as a GP of the state's posterior mean."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary

SMOOTHNESS = 1.5


class Tuning(NamedTuple):
    """E curves over the P standardised states and inputs, on M points."""

    share: float  # of the rates. What the shares of all tunings leave is the emission's own
    metric: Tensor  # (P, P): turns states and inputs into the kernel's argument
    points: Tensor  # (M, P), after that
    weights: Tensor  # (M, E)
    offsets: Tensor  # (E,)

    def rates(self, z: Tensor, ceiling: Tensor) -> Tensor:
        """(T, P) -> (T, E), per bin."""
        metric, points, weights, offsets = (part.to(z) for part in self[1:])
        return torch.minimum(torch.addmm(offsets, covariances(z @ metric, points), weights).exp(), ceiling)


def covariances(z: Tensor, points: Tensor) -> Tensor:
    """(N, P) and (M, P) -> (N, M)."""
    return Stationary(SMOOTHNESS, z.new_ones(z.shape[1]))(z, points)[0]
