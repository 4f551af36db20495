"""The states on ordered, orthonormal axes.

Any invertible map of the states gives an equivalent model, so their axes mean nothing. What they add to the channels,
C x, does not depend on that map. With the states' covariance L Lᵀ and the singular value decomposition C L = U S Vᵀ,
the covariance of C x is U S² Uᵀ. So U holds its principal axes, and Uᵀ C (x − mean) are the coordinates on them.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.ambient import verb


@dataclass(frozen=True)
class LatentAxes:
    """K = min(D, E) uncorrelated axes, by falling share. Their unit is the predictor's: for counts, the log rate.

    Attributes:
        loadings: Shape (E, K), with orthonormal columns: each channel's weight on each axis. Beside counts, that
            of behaviour is zero.
        shares: Of the variance that the states give to the predictors, shape (K,). They sum to 1.
        centre: The mean state (D,).
        projection: From states to the axes, shape (D, K).
    """

    loadings: Tensor
    shares: Tensor
    centre: Tensor
    projection: Tensor

    def project(self, states: Any) -> Tensor:
        """(..., D) -> (..., K)."""
        return (torch.as_tensor(states).to(self.centre) - self.centre) @ self.projection


@verb
def latent_axes(model: GPSSM) -> LatentAxes:
    """The principal axes of what the states add to the channels through `emission_matrix`, over the training data."""
    emission_matrix = model.estimates().get("emission_matrix")
    if emission_matrix is None:
        raise ValueError("latent_axes needs an emission matrix, which a likelihood of your own does not have.")
    is_unit = model.likelihood.count_channels
    if model.likelihood.counts:  # behaviour has units of its own, in which it could outweigh any log rate
        emission_matrix = emission_matrix * is_unit.unsqueeze(1)
    mean, covariance = model.transition.moments()
    scaler = model.transition.state_scaler
    covariance_root = scaler.scale.unsqueeze(1) * torch.linalg.cholesky(covariance)  # in the states' units
    directions, singular_values, _ = torch.linalg.svd((emission_matrix @ covariance_root).cpu(), full_matrices=False)

    # An axis has no sign, so its largest loading is made positive.
    largest_loadings = directions.gather(0, directions.abs().argmax(0, keepdim=True))
    loadings = directions * largest_loadings.sign()
    variances = singular_values.square()
    return LatentAxes(
        loadings=loadings,
        shares=variances / variances.sum().clamp_min(1e-300),
        centre=scaler.restore(mean).cpu(),
        projection=emission_matrix.cpu().T @ loadings,
    )
