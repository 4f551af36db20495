"""A population's nonlinear readout: each unit's rate as a mixture of tuning curves and the emission's own rate.

    rate(z) = (1 − Σ shareₖ) emission(z) + Σ shareₖ exp(offsetₖ + φₖ(z) wₖ),        z = (state, inputs)

A tuning curve is a sparse GP, as in the paper's double GP model, with the whitened features φ. Its posterior is
Laplace's, with the curvature that a unit's mean rate would give. Then all the units share the principal axes of the
features, and along each axis a weight has the variance 1 / (1 + mean rate · information). A covariance for each unit,
as `GPLikelihood` has, would take M times the memory and the time.

The readout says what is observed at a state. The states themselves are inferred through the emission.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary

SMOOTHNESS = 1.5  # Matérn's ν. A smoother kernel would round off the peaks of narrow curves
VALUES_AT_ONCE = 2**21  # bounds the (rows, M) and (rows, E) tensors of an evaluation


class TuningCurves(NamedTuple):
    """E curves over the P standardised states and inputs, with one kernel, M points and R features."""

    share: float  # of the rates
    metric: Tensor  # (P, P): turns states and inputs into the kernel's argument, so it holds the lengthscales
    points: Tensor  # (M, P), after that
    axes: Tensor  # (M, R): turns the covariances with the points into features, whose weights have a unit prior
    weights: Tensor  # (R, E)
    offsets: Tensor  # (E,): the logarithms of the units' mean rates
    information: Tensor | None  # (R,): each feature's sum of squares in training. Files of format 2 have none

    def features(self, z: Tensor) -> Tensor:
        """(N, P) -> (N, R)."""
        return covariances(z @ self.metric.to(z), self.points.to(z)) @ self.axes.to(z)

    def log_rates(self, z: Tensor, deviations: Tensor | None = None) -> Tensor:
        """At z (N, P), shape (N, E). Standard normal `deviations` (N, E) make them draws, with the same mean rate."""
        features = self.features(z)
        log_rates = torch.addmm(self.offsets.to(z), features, self.weights.to(z))
        if deviations is None or self.information is None:
            return log_rates
        weight_variances = 1 / (1 + torch.outer(self.information, self.offsets.exp()))
        variance = features.square() @ weight_variances.to(z)
        return log_rates + variance.sqrt() * deviations - variance / 2


class Readout(NamedTuple):
    """What the shares of the `curves` leave goes to the emission."""

    curves: tuple[TuningCurves, ...]

    @property
    def serves_every_verb(self) -> bool:
        """That of a file of format 2 serves only hidden units and `rates`, as it did when it was stored."""
        return all(curves.information is not None for curves in self.curves)

    def rates(
        self,
        z: Tensor,
        emission_rates: Tensor,
        ceiling: Tensor,
        history_terms: Tensor | None = None,
        deviations: Tensor | None = None,
    ) -> Tensor:
        """The counts per bin (..., E) that are expected at z (..., P), where the emission expects `emission_rates`.

        No curve passes the `ceiling` (E,). Any `history_terms` add to the curves' log rates, and `deviations` draw the
        curves. Both broadcast to the result.
        """
        shape = emission_rates.shape
        rates = emission_rates * (1 - sum(curves.share for curves in self.curves))
        flat_rates = rates.reshape(-1, shape[-1])
        flat_z = z.reshape(-1, z.shape[-1])
        flat_history = None if history_terms is None else history_terms.expand(shape).reshape(flat_rates.shape)
        flat_deviations = None if deviations is None else deviations.expand(shape).reshape(flat_rates.shape)
        for curves in self.curves:
            rows_at_once = max(1, VALUES_AT_ONCE // (len(curves.points) + shape[-1]))
            for start in range(0, len(flat_z), rows_at_once):
                rows = slice(start, start + rows_at_once)
                log_rates = curves.log_rates(flat_z[rows], None if flat_deviations is None else flat_deviations[rows])
                if flat_history is not None:
                    log_rates += flat_history[rows]
                flat_rates[rows] += curves.share * torch.minimum(log_rates.exp(), ceiling.to(z))
        return flat_rates.view(shape)


def covariances(z: Tensor, points: Tensor) -> Tensor:
    """The kernel (N, M) between z (N, P) and `points` (M, P)."""
    kernel = Stationary(SMOOTHNESS, z.new_ones(z.shape[1]))
    return kernel(z, points)[0]
