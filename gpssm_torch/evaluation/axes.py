"""The states on ordered, orthonormal axes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpssm_torch.model import GPSSM


@dataclass(frozen=True)
class LatentAxes:
    """K = min(D, E) uncorrelated axes, by falling share. Their unit is the predictor's: for counts, the log rate.

    Attributes:
        loadings: Shape (E, K), with orthonormal columns: each channel's weight on each axis.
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


@torch.no_grad()
def latent_axes(model: GPSSM) -> LatentAxes:
    """The principal axes of what the states add to the channels through `emission_matrix`, over the training data."""
    if (matrix := model.estimates().get("emission_matrix")) is None:
        raise ValueError("latent_axes needs an emission matrix, which a likelihood of your own does not have.")
    (mean, covariance), scaler = model.transition.moments(), model.transition.state_scaler
    root = scaler.scale.unsqueeze(1) * torch.linalg.cholesky(covariance)
    loadings, sizes, _ = torch.linalg.svd((matrix @ root).cpu(), full_matrices=False)
    loadings = loadings * loadings.gather(0, loadings.abs().argmax(0, keepdim=True)).sign()
    shares = sizes.square() / sizes.square().sum().clamp_min(1e-300)
    return LatentAxes(loadings, shares, scaler.restore(mean).cpu(), matrix.cpu().T @ loadings)
