"""The GP emission of the double GP model, from the paper's supplement.

    η = C x + F u + d + h(x),    h ~ GP(0, kernel)

h has inducing values v, and q(v) takes natural-gradient steps as q(u) does. The optimum is in closed form for
Gaussian noise. Counts are first replaced by the working responses of iteratively reweighted least squares.
"""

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
from gpssm_torch.ssm.likelihoods.base import BoundTerm
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood, Predictor
from gpssm_torch.ssm.samples import Samples

GP_FAMILIES = {"gp": "gaussian", "gp_poisson": "poisson"}  # by their names as settings

# The GP's variance at the start. For real values, it is what the linear emission leaves unexplained, above a floor.
INITIAL_LOG_RATE_VARIANCE = 0.1
LEAST_INITIAL_VARIANCE = 0.01
COUNT_STEP_SHARE = 0.5  # working responses hold only near the present q(v), so a full step can overshoot
LEAST_CURVATURE = 1e-8  # keeps the working response of a silent unit finite


class GPLikelihood(LinearLikelihood):
    """A linear emission plus a sparse GP of the state, with a q(v) of its own.

    Args:
        state_dim: D, the number of states.
        output_dim: E, the number of channels.
        input_dim: U, the number of inputs, which feed through linearly.
        family: Gaussian noise, or Poisson counts with the emission as their log rate.
        history: For counts, how many of a unit's own earlier bins its rate depends on, lag by lag.
        slow_history: With `history`, its rate also depends on its averages over 4, 16 and 64 times as many bins.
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
        slow_history: bool = True,
        num_inducing: int = 20,
        kernel: Kernel | None = None,
    ) -> None:
        require_choice("family", family, tuple(GP_FAMILIES.values()))
        super().__init__(state_dim, output_dim, input_dim, family=family, history=history, slow_history=slow_history)
        self.gp = SparseGP(state_dim, output_dim, num_inducing, kernel, None)
        self.start = "counts" if self.counts else "gp"

    @property
    def is_rescalable(self) -> bool:
        return type(self) is GPLikelihood and self.gp.is_rescalable()

    def rescale(self, scale: Tensor) -> None:
        super().rescale(scale)
        self.gp.rescale(scale, 1.0)

    def stored_form(self) -> dict[str, Any]:
        num_inducing = len(self.gp.variational_strategy.inducing_points)
        return super().stored_form() | {"num_inducing": num_inducing, "kernel": self.gp.covar_module}

    def _begin_gp(self, samples: Samples) -> None:
        if self.counts:
            variance = torch.full_like(self.log_shape, INITIAL_LOG_RATE_VARIANCE)
        else:
            variance = self._residual_variance(samples).clamp_min(LEAST_INITIAL_VARIANCE)
        place_gp(self.gp, samples.z[:, : self.state_dim], variance)
        predictor = self.predictor(samples.batch, samples.states)
        self.gp.variational_strategy.set_optimum(self._statistics(self.gp.frozen_basis(), samples, predictor))

    def expected_rates(self, batch: Batch, means: Tensor, roots: Tensor) -> Tensor:
        """Sigma points give the mean and variance of η, which is then taken to be normal."""
        nodes, weights = sigma_rule(self.state_dim, means)
        weights = weights[:, None, None]
        sigma_points = (means.unsqueeze(2) + nodes @ roots.mT).transpose(1, 2)  # in the place of samples
        eta, gp_variance = self.predictor(batch, sigma_points)
        assert gp_variance is not None
        mean = (eta * weights).sum(1)
        squared_deviation = (eta - mean.unsqueeze(1)).square() + gp_variance
        variance = (squared_deviation * weights).sum(1)
        return self.family().averaged(mean, variance, self.ceiling)

    def bound_term(self, samples: Samples, posterior: Posterior | None) -> BoundTerm:
        assert posterior is not None
        predictor = self.predictor(samples.batch, samples.states, posterior)
        target = self._statistics(posterior.basis, samples, predictor)
        step_share = COUNT_STEP_SHARE if self.counts else 1.0
        return BoundTerm(self._log_density(samples.batch, predictor), target, step_share)

    @torch.no_grad()
    def _statistics(self, basis: Basis, samples: Samples, predictor: Predictor) -> Statistics:
        """The target of q(v)'s natural-gradient step, given the current `predictor` at the sampled states.

        Each observation acts as a Gaussian one of η, with the value η + gradient / curvature and the curvature as its
        precision. For Gaussian noise, that is the observation itself.
        """
        states = samples.states
        outputs = samples.batch.outputs.unsqueeze(1)
        gradient, curvature = self.family().derivatives(outputs.nan_to_num(0.0), predictor.eta, predictor.variance)
        curvature = curvature.clamp_min(LEAST_CURVATURE)
        linear_part = states @ self.function().matrix.T + self.offsets(samples.batch).unsqueeze(1)
        targets = predictor.eta - linear_part + gradient / curvature
        precision = (curvature * ~outputs.isnan()).expand_as(predictor.eta)
        weights = samples.row_weights.expand(states.shape[:3]).flatten()
        features, _ = basis.project(states.flatten(0, 2))
        return basis.statistics(features, targets.flatten(0, 2).T, weights, precision.flatten(0, 2).T)
