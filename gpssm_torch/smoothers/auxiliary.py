"""The paper's auxiliary state-space model, whose smoothing distribution is q*(x)."""

from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

from gpssm_torch.data.batch import Batch
from gpssm_torch.fused.families import LARGEST_BLUR
from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.smoothers.gaussian import condition
from gpssm_torch.ssm.dynamics import Dynamics, join
from gpssm_torch.ssm.likelihoods.base import Likelihood, Observations
from gpssm_torch.ssm.likelihoods.linear import Emission
from gpssm_torch.ssm.protocol import Site
from gpssm_torch.ssm.transition import Transition


class AuxiliaryModel:
    """A frozen GP-SSM on one batch, as a `MarkovModel`. Under a training objective it carries the trace penalty."""

    def __init__(self, transition: Transition, dynamics: Dynamics, observations: Observations, batch: Batch) -> None:
        self.dynamics, self.observations, self.lengths = dynamics, observations, batch.lengths
        self.inputs = batch.inputs.to(dynamics.noise.dtype)
        self.initial_mean, self.initial_covariance = transition.initial_mean, transition.initial_covariance

    @cached_property
    def _has_successor(self) -> Tensor:
        """(B, T, 1): the penalty falls on every state but a sequence's last."""
        device = self.inputs.device
        rows = torch.arange(1, self.inputs.shape[1] + 1, device=device)
        return (rows < torch.tensor(self.lengths).to(device).unsqueeze(1)).unsqueeze(-1).to(self.inputs.dtype)

    def initial(self) -> dist.MultivariateNormal:
        root = torch.linalg.cholesky_ex(self.initial_covariance)[0].to(self.inputs.dtype)
        return dist.MultivariateNormal(self.initial_mean.to(root.dtype), scale_tril=root, validate_args=False)

    def step(self, t: int | slice, x: Tensor) -> tuple[dist.Independent, Tensor | None]:
        mean, variance, penalty = self.dynamics.step(join(x, self.inputs[:, t].unsqueeze(-2)))
        normal = dist.Independent(dist.Normal(mean, variance.sqrt(), validate_args=False), 1, validate_args=False)
        return normal, None if penalty is None else -penalty * self._has_successor[:, t]

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        return self.observations.log_likelihood(t, x)


class EmissionModel(AuxiliaryModel):
    """An auxiliary model with a built-in likelihood, and so a `GaussianMarkovModel`."""

    observations: Emission

    @property
    def exact_sites(self) -> bool:
        return self.observations.function.posterior is None and self.observations.family.newton_steps == 0

    def site(self, t: int, mean: Tensor, root: Tensor) -> Site:
        """A Laplace approximation, found in a fixed number of damped Newton steps.

        For counts, each rate is averaged over the posterior of the step before. The expansion is then at the mean
        and not the mode, which lies above it by enough to make learning drift.
        """
        emission, point = self.observations, mean
        matrix, centre, charged, added = self._linearise(t, mean, root)
        y, observed = emission.values[:, t].unsqueeze(1), emission.observed[:, t].unsqueeze(1)
        family, blur, eta, uncertain = emission.family, None, centre, charged
        for remaining in range(family.newton_steps, -1, -1):
            gradient, curvature = family.slope(y, eta, uncertain, added)
            terms = family.log_kernel(y, eta, uncertain, added)
            if remaining:
                curvature = family.damp(y, eta, gradient, curvature)
            elif blur is not None:  # conditioning on the site charges for the posterior's width again
                terms = terms + 0.5 * curvature * blur
            value = vecdot(terms, observed) + emission.constants[:, t, None]
            information = (matrix.mT * (curvature * observed)) @ matrix
            site = Site(point, value, (gradient * observed) @ matrix, information.unsqueeze(1))
            if remaining:
                point, narrowed, _ = condition(mean, root, site)
                eta = centre + (point - mean) @ matrix.mT
                if family.blurred:
                    blur = (matrix @ narrowed[:, 0]).square().sum(-1).unsqueeze(1).clamp_max(LARGEST_BLUR)
                    uncertain = blur if charged is None else charged + blur
        return site

    def _linearise(self, t: int, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """η ≈ centre + matrix (x − mean), and its variances. A GP emission is regressed on sigma points."""
        if self.observations.function.posterior is None:
            return self.observations.function.matrix, *self.observations.predictor(t, mean)
        nodes, weights = sigma_rule(mean.shape[-1], mean)
        weights = weights.unsqueeze(0)
        eta, charged, added = self.observations.predictor(t, mean + nodes @ root[:, 0].mT)
        centre = weights @ eta
        slope = (nodes.T * weights) @ (eta - centre)
        misfit = weights @ (eta - centre - nodes @ slope).square()
        matrix = solve_triangular(root[:, 0].mT, slope, upper=True).mT
        return (
            matrix,
            centre,
            None if charged is None else weights @ charged,
            misfit + (0 if added is None else weights @ added),
        )


def auxiliary_model(
    transition: Transition, likelihood: Likelihood, batch: Batch, dtype: torch.dtype, objective: str | None = None
) -> AuxiliaryModel:
    """The model of q*(x) under a training `objective`, or by default the predictive model."""
    observations = likelihood.bind(batch, dtype, predictive=objective is None)
    kind = EmissionModel if isinstance(observations, Emission) else AuxiliaryModel
    return kind(transition, transition.dynamics(objective).to(dtype), observations, batch)
