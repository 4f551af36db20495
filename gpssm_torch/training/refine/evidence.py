"""The GPs' amplitudes and lengthscales, chosen by the evidence under a Laplace posterior (MacKay, 1992).

An output's M whitened weights w have the prior N(0, a² I) and a posterior covariance Σ. The matrix Γ = I − Σ / a² says
how far the data have determined each direction, and its trace counts the determined weights. The evidence is
stationary in the amplitude a where

    a² = |w|² / tr Γ

The input scales, which are inverse lengthscales, move with the other parameters. Alone, that would favour ever shorter
lengthscales, so the objective also gets the evidence's Occam factor. With K the covariance at the inducing points,
and L its Cholesky factor, that factor's slope in a log input scale is taken as ½ tr(Γ L⁻¹ dK L⁻ᵀ), summed over the
outputs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.maps import Map

# The update trusts a quadratic that holds only nearby, so one round may change an amplitude by only so much.
MOST_SHRINKAGE = 2
MOST_GROWTH = 3
AMPLITUDE_RANGE = (1e-7, 10)  # in standard units
FEWEST_DETERMINED = 1e-3  # keeps the update finite where the data say nothing
LARGEST_LOG_RATIO = 20  # keeps the penalty finite


class Occam(NamedTuple):
    """The penalty for short lengthscales: its `slope` (N,) in each log input scale, at the distances `origin` (N,).

    It is taken to grow with the squared input scale, as it does for small ones. So the penalty is half of its gradient,
    and its curvature is twice that gradient.
    """

    slope: np.ndarray | float = 0.0
    origin: np.ndarray | float = 0.0

    def gradient(self, distance: np.ndarray) -> np.ndarray:
        """At these distances (N,) of the parameters from their prior means."""
        log_ratio = np.minimum(distance - self.origin, LARGEST_LOG_RATIO)
        return self.slope * np.exp(2 * log_ratio)


NO_OCCAM = Occam()


def _determination(part: Map, covariance: np.ndarray) -> np.ndarray:
    """Γ (G, M, M) for each output that has a GP, from the posterior covariance of the map's parameters."""
    has_gp = part.amplitude > 0
    _, weight_index, _ = part.split(np.arange(len(covariance)))
    index = weight_index[has_gp]
    weight_covariances = covariance[index[:, :, None], index[:, None, :]]
    return np.eye(len(part.points)) - weight_covariances / part.amplitude[has_gp, None, None] ** 2


def _with_new_amplitudes(part: Map, determination: np.ndarray) -> Map:
    has_gp = part.amplitude > 0
    num_determined = np.trace(determination, axis1=1, axis2=2).clip(FEWEST_DETERMINED)
    stationary = np.sqrt((part.weights[has_gp] ** 2).sum(1) / num_determined)
    current = part.amplitude[has_gp]
    amplitude = part.amplitude.copy()
    amplitude[has_gp] = stationary.clip(current / MOST_SHRINKAGE, current * MOST_GROWTH).clip(*AMPLITUDE_RANGE)
    return replace(part, amplitude=amplitude)


def evidence_update(estimate: Estimate, curvature: np.ndarray) -> tuple[Estimate, Occam]:
    """New amplitudes, and the penalty on the input scales, from the objective's `curvature` in the free parameters."""
    layout = estimate.layout
    covariance = np.zeros((layout.size, layout.size))
    covariance[np.ix_(estimate.mask, estimate.mask)] = np.linalg.inv(curvature)
    slope = np.zeros(layout.size)

    def updated(part: Map, place: slice) -> Map:
        if not len(part.points):
            return part
        determination = _determination(part, covariance[place, place])
        scale_slopes = 0.5 * (part.covariance_derivatives * determination.sum(0)).sum((1, 2))
        slope[place] = part.join(0.0, 0.0, scale_slopes.clip(0))
        return _with_new_amplitudes(part, determination) if part.learns_amplitude else part

    transition = updated(estimate.transition, layout.transition)
    emission = updated(estimate.emission, layout.emission)
    distance, _ = estimate.prior
    return replace(estimate, transition=transition, emission=emission), Occam(slope, distance)
