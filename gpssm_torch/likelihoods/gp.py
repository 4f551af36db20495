"""The GP emission of the paper's double GP model."""

from typing import Literal

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.functions import Functions
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.likelihoods.linear import LinearLikelihood
from gpssm_torch.runtime import require_choice

ROWS_AT_ONCE = 2**13  # bounds the (rows, E, M) tensors of a prediction


class GPLikelihood(LinearLikelihood):
    """A linear emission plus a sparse GP of the state, with a q(v) of its own.

    Args:
        state_dim: D, the number of states.
        output_dim: E, the number of channels.
        input_dim: U, the number of inputs, which feed through linearly.
        family: Gaussian noise, or Poisson counts with the emission as their log rate.
        history: For counts, how many of a unit's own earlier bins its rate depends on.
        num_inducing: The number of inducing points.
        kernel: A GPyTorch kernel on the D standardised states. Default: Matérn 5/2.
    """

    def __init__(
        self,
        state_dim: int,
        output_dim: int,
        input_dim: int = 0,
        *,
        family: Literal["gaussian", "poisson"] = "gaussian",
        history: int = 0,
        num_inducing: int = 20,
        kernel: Kernel | None = None,
    ) -> None:
        require_choice("family", family, ("gaussian", "poisson"))
        super().__init__(state_dim, output_dim, input_dim, family=family, history=history)
        self.gp = SparseGP(state_dim, output_dim, num_inducing, kernel, None)

    def frozen_gp(self, dtype: torch.dtype) -> Posterior:
        return self.gp.posterior().to(dtype)

    def predictor(self, batch: Batch, states: Tensor, posterior: Posterior | None = None) -> tuple[Tensor, Tensor]:
        """As for the linear emission. The learner passes a `posterior` that is differentiable in θ."""
        eta, posterior = self.linear_predictor(batch, states), posterior or self.gp.posterior()
        parts = [posterior.moments(rows) for rows in states.flatten(0, -2).split(ROWS_AT_ONCE)]
        mean, residual, spread = (torch.cat(part).reshape(eta.shape) for part in zip(*parts, strict=True))
        return eta + mean, residual + spread

    @torch.no_grad()
    def evidence(
        self, basis: Basis, batch: Batch, states: Tensor, weights: Tensor, eta: Tensor, variance: Tensor
    ) -> Statistics:
        """The statistics of q(v)'s natural-gradient step, given the current `predictor` and `weights` (B, 1, T).

        Each observation acts as a Gaussian one at its Newton target, which for Gaussian noise is the value itself.
        """
        outputs = batch.outputs.unsqueeze(1)
        gradient, curvature = self.family().slope(outputs.nan_to_num(0.0), eta, variance)
        curvature = curvature.clamp_min(1e-8)
        targets = eta - self.linear_predictor(batch, states) + gradient / curvature
        precision = (curvature * ~outputs.isnan()).expand_as(eta).flatten(0, 2).T
        weights = weights.expand(states.shape[:3]).flatten()
        return basis.statistics(basis.project(states.flatten(0, 2))[0], targets.flatten(0, 2).T, weights, precision)

    def path_predictor(self, batch: Batch, states: Tensor) -> Tensor:
        functions = Functions.draw(self.gp.posterior(), len(states), with_residual=True)
        values = [functions(rows) for rows in states.split(max(1, ROWS_AT_ONCE // len(states)), dim=1)]
        return super().path_predictor(batch, states) + torch.cat(values, 1)
