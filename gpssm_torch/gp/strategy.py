"""A GPyTorch variational strategy with the paper's closed-form updates of q(u).

In whitened form the prior is N(0, I), and the optimum for some `Statistics` has the natural parameters

    η₁* = shift,        η₂* = −½ (I + precision).

Batch learning sets η to η*. Stochastic variational inference moves η a share ρ of the way there, which is a step along
the natural gradient (Hoffman et al., 2013). Online learning adds new statistics to those that η already holds.
"""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP
from gpytorch.variational import NaturalVariationalDistribution, VariationalStrategy
from linear_operator import to_dense
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from gpssm_torch.gp.statistics import Statistics, inverse_root
from gpssm_torch.runtime.checks import as_flag

JITTER = 1e-6  # relative to the prior variance, so that it means the same in any units
LEAST_JITTER = 1e-30  # for a point where the prior variance is 0, as a linear kernel's is at the origin


def add_jitter(covariance: Tensor) -> Tensor:
    """A prior covariance (..., M, M) made safe to factorise."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    return covariance + torch.diag_embed(JITTER * variances + LEAST_JITTER)


class _ProjectedPrior(NamedTuple):
    """The prior at N points."""

    features: Tensor  # (..., N, M), whitened
    mean: Tensor  # (..., N)
    covariance: LinearOperator  # (..., N, N)


class NaturalStrategy(VariationalStrategy):
    """Holds a whitened q(u) in natural parameters η, inside any `ApproximateGP`. It caches nothing.

    Args:
        model: The GP whose `forward` gives the prior.
        inducing_points: Shape (M, P).
        batch_shape: (G,) for G independent outputs, or () for one.
        learn_inducing_locations: Whether the inducing points are parameters.
    """

    _variational_distribution: NaturalVariationalDistribution
    inducing_points: Tensor

    def __init__(
        self,
        model: ApproximateGP,
        inducing_points: Tensor,
        batch_shape: tuple[int, ...] = (),
        learn_inducing_locations: bool = True,
    ) -> None:
        size = inducing_points.shape[-2] if inducing_points.ndim > 1 else len(inducing_points)
        distribution = NaturalVariationalDistribution(size, torch.Size(batch_shape)).to(inducing_points)
        learns_points = as_flag("learn_inducing_locations", learn_inducing_locations)
        super().__init__(model, inducing_points, distribution, learns_points)
        # Otherwise GPyTorch's first call overwrites q(u) with noise from the global generator.
        self.variational_params_initialized.fill_(1)

    @property
    def variational_distribution(self) -> MultivariateNormal:
        return self._variational_distribution()

    @property
    def prior_distribution(self) -> MultivariateNormal:
        return MultivariateNormal(torch.zeros_like(self._variational_distribution.natural_vec), self._eye())

    def _eye(self) -> Tensor:
        return torch.diag_embed(torch.ones_like(self._variational_distribution.natural_vec))

    def _project(self, x: Tensor, inducing_points: Tensor, **kwargs: Any) -> _ProjectedPrior:
        size = inducing_points.shape[-2]
        joint = self.model.forward(torch.cat([inducing_points, x], dim=-2), **kwargs)
        covariance = joint.lazy_covariance_matrix
        inducing_covariance = to_dense(covariance[..., :size, :size]).double()
        whiten = inverse_root(add_jitter(inducing_covariance))
        cross_covariance = to_dense(covariance[..., :size, size:]).double()
        features = (whiten @ cross_covariance).mT.to(x.dtype)
        return _ProjectedPrior(features, joint.mean[..., size:], covariance[..., size:, size:])

    def forward(
        self,
        x: Tensor,
        inducing_points: Tensor,
        inducing_values: Tensor,
        variational_inducing_covar: LinearOperator | None = None,
        diag: bool = True,
        **kwargs: Any,
    ) -> MultivariateNormal:
        """q(f) at x. For q(w) = N(μ, Σ) and features Φ, it adds Φ μ and Φ (Σ − I) Φᵀ to the prior's moments."""
        prior = self._project(x, inducing_points, **kwargs)
        left_factor = prior.features @ (to_dense(variational_inducing_covar) - self._eye())
        mean = prior.mean + (prior.features @ inducing_values.unsqueeze(-1)).squeeze(-1)
        covariance = prior.covariance + MatmulLinearOperator(left_factor, prior.features.mT)
        return MultivariateNormal(mean, covariance)

    @torch.no_grad()
    def statistics(self, x: Tensor, targets: Tensor, noise: Tensor | float) -> Statistics:
        """Sufficient statistics of `targets` (..., N) seen at `x` (N, P) with a `noise` variance that broadcasts."""
        rows = x.unsqueeze(-1) if x.ndim == 1 else x
        prior = self._project(rows, self.inducing_points)
        return Statistics.of(prior.features, targets - prior.mean, torch.ones_like(targets) / noise)

    def absorbed(self) -> Statistics:
        """The statistics that q(u) now holds: η less the prior's share."""
        natural = self._variational_distribution
        shift = natural.natural_vec.detach().clone()
        precision = -2 * natural.natural_mat.detach() - self._eye()
        return Statistics(shift, precision)

    @torch.no_grad()
    def set_optimum(self, statistics: Statistics) -> None:
        """η ← η*, the optimum for these statistics."""
        natural = self._variational_distribution
        natural.natural_vec.copy_(statistics.shift)
        natural.natural_mat.copy_(-0.5 * (statistics.precision + self._eye()))

    def step(self, statistics: Statistics, rho: float) -> None:
        """η ← η + ρ (η* − η): a natural-gradient step. Scale a minibatch's statistics to the whole series first."""
        kept = self.absorbed().scaled(1 - rho)
        self.set_optimum(kept.plus(statistics.scaled(rho)))

    def add(self, statistics: Statistics, forgetting: float = 1.0) -> None:
        """The online update: take q(u) as the prior, after multiplying what it has absorbed by `forgetting`."""
        kept = self.absorbed().scaled(forgetting)
        self.set_optimum(kept.plus(statistics))

    def resize(self, inducing_points: Tensor) -> None:
        """Replace the inducing points (M, P) with any number of others, and reset q(u) to the prior."""
        natural = self._variational_distribution
        learned = natural.natural_vec.requires_grad
        replacement = NaturalVariationalDistribution(len(inducing_points), natural.batch_shape)
        self._variational_distribution = replacement.to(inducing_points).requires_grad_(learned)
        self.inducing_points = torch.nn.Parameter(inducing_points.clone(), self.inducing_points.requires_grad)
