"""The GP emission of the paper's double GP model."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.placement import place_gp
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.runtime.checks import require_choice
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.samples import Samples

GP_FAMILIES = {"gp": "gaussian", "gp_poisson": "poisson"}  # by their names as settings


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

    gp: SparseGP

    def __init__(
        self,
        state_dim: int,
        output_dim: int,
        input_dim: int = 0,
        *,
        family: str = "gaussian",
        history: int = 0,
        num_inducing: int = 20,
        kernel: Kernel | None = None,
    ) -> None:
        require_choice("family", family, tuple(GP_FAMILIES.values()))
        super().__init__(state_dim, output_dim, input_dim, family=family, history=history)
        self.gp = SparseGP(state_dim, output_dim, num_inducing, kernel, None)
        self.start = "counts" if self.counts else "gp"

    @property
    def is_rescalable(self) -> bool:
        return type(self) is GPLikelihood and self.gp.is_rescalable()

    def rescale(self, scale: Tensor) -> None:
        super().rescale(scale)
        self.gp.rescale(scale, 1.0)

    def stored_form(self) -> dict[str, Any]:
        size = len(self.gp.variational_strategy.inducing_points)
        return super().stored_form() | {"num_inducing": size, "kernel": self.gp.covar_module}

    def _begin_gp(self, samples: Samples) -> None:
        scale = torch.full_like(self.log_shape, 0.1) if self.counts else self._misfit(samples).clamp_min(0.01)
        place_gp(self.gp, samples.z[:, : self.state_dim], scale)
        moments = self.predictor(samples.batch, samples.states)
        self.gp.variational_strategy.set_optimum(self.evidence(self.gp.frozen_basis(), *samples[:3], *moments))

    def expected_rates(self, batch: Batch, means: Tensor, roots: Tensor) -> Tensor:
        nodes, weights = sigma_rule(self.state_dim, means)
        eta, variance = self.predictor(batch, (means.unsqueeze(2) + nodes @ roots.mT).transpose(1, 2))
        mean = (eta * weights[:, None, None]).sum(1)
        spread = (eta - mean.unsqueeze(1)).square() + (0 if variance is None else variance)
        return self.family().averaged(mean, (spread * weights[:, None, None]).sum(1), self.ceiling)

    def bound_term(self, samples: Samples, posterior: Posterior | None) -> tuple[Tensor, Statistics, float]:
        assert posterior is not None
        moments = self.predictor(samples.batch, samples.states, posterior)
        target = self.evidence(posterior.basis, *samples[:3], *moments)
        return self.log_density(samples.batch, *moments), target, 0.5 if self.counts else 1.0

    @torch.no_grad()
    def evidence(
        self, basis: Basis, batch: Batch, states: Tensor, weights: Tensor, eta: Tensor, variance: Tensor | None
    ) -> Statistics:
        """The statistics of q(v)'s natural-gradient step, given the current `predictor` and `weights` (B, 1, T).

        Each observation acts as a Gaussian one at its Newton target, which for Gaussian noise is the value itself.
        """
        outputs = batch.outputs.unsqueeze(1)
        gradient, curvature = self.family().slope(outputs.nan_to_num(0.0), eta, variance)
        curvature = curvature.clamp_min(1e-8)
        targets = eta - (states @ self.function().matrix.T + self.offsets(batch).unsqueeze(1)) + gradient / curvature
        precision = (curvature * ~outputs.isnan()).expand_as(eta).flatten(0, 2).T
        weights = weights.expand(states.shape[:3]).flatten()
        return basis.statistics(basis.project(states.flatten(0, 2))[0], targets.flatten(0, 2).T, weights, precision)
