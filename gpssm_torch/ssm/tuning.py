"""Tuning curves: each unit's log rate as a GP of the state's posterior mean.

    log rate(z) = offsets + k(z metric, points) weights

The kernel k is a Matérn one with unit lengthscales: the metric holds the directions that matter, and their scales.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary

SMOOTHNESS = 1.5  # Matérn's ν. A smoother kernel would round off the peaks of narrow curves


class Tuning(NamedTuple):
    """E curves over the P standardised states and inputs, on M points."""

    share: float  # of the rates. What the shares of all tunings leave goes to the emission
    metric: Tensor  # (P, P): turns states and inputs into the kernel's argument
    points: Tensor  # (M, P), after that
    weights: Tensor  # (M, E)
    offsets: Tensor  # (E,)

    def rates(self, z: Tensor, ceiling: Tensor) -> Tensor:
        """The counts per bin (T, E) that are expected at z (T, P), up to `ceiling` (E,)."""
        features = covariances(z @ self.metric.to(z), self.points.to(z))
        log_rates = torch.addmm(self.offsets.to(z), features, self.weights.to(z))
        return torch.minimum(log_rates.exp(), ceiling)


def covariances(z: Tensor, points: Tensor) -> Tensor:
    """The kernel (N, M) between z (N, P) and `points` (M, P)."""
    kernel = Stationary(SMOOTHNESS, z.new_ones(z.shape[1]))
    return kernel(z, points)[0]
