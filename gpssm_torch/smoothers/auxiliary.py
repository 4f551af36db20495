"""The auxiliary state-space model, whose smoothing distribution is the optimal q(x): eq. 12 of the paper.

    q*(x) ∝ p(x₀) ∏ p(y[t] | x[t]) exp(−tr(Q⁻¹ (B + A Σ Aᵀ)) / 2) N(x[t + 1] | m + A μ, Q)

The GP is replaced by its posterior mean m + A μ, which makes the states Markov. Its variances B and A Σ Aᵀ at x[t]
remain as the trace penalty, a potential that keeps the states where the function is known. The predictive model has
the same form, with those variances added to Q and no penalty.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.smoothers.flat import FlatStep
from gpssm_torch.smoothers.laplace import laplace_site
from gpssm_torch.ssm.dynamics import Dynamics, join
from gpssm_torch.ssm.likelihoods.base import Likelihood, Observations
from gpssm_torch.ssm.likelihoods.linear import Emission
from gpssm_torch.ssm.protocol import GaussianSite
from gpssm_torch.ssm.transition import Transition


class DiagonalNormal(NamedTuple):
    """The next state's distribution as bare tensors, which cost less at each row than a `Distribution` does."""

    mean: Tensor  # (..., N, D)
    std: Tensor  # the same, or (D,) if it does not depend on the state


class AuxiliaryModel:
    """A frozen GP-SSM on one batch, as a `MarkovModel`. Under a training objective it carries the trace penalty."""

    def __init__(self, transition: Transition, dynamics: Dynamics, observations: Observations, batch: Batch) -> None:
        self.dynamics = dynamics
        self.observations = observations
        self.lengths = batch.lengths
        self.inputs = batch.inputs.to(dynamics.noise.dtype)
        self.initial_mean = transition.initial_mean
        self.initial_covariance = transition.initial_covariance
        self._shortest = min(batch.lengths)
        self._device_lengths = torch.tensor(self.lengths).to(self.inputs.device)  # now, so that no sweep waits for it

    def initial(self) -> dist.MultivariateNormal:
        root = torch.linalg.cholesky_ex(self.initial_covariance).L.to(self.inputs.dtype)
        return dist.MultivariateNormal(self.initial_mean.to(root.dtype), scale_tril=root, validate_args=False)

    def step(self, t: int | slice, x: Tensor) -> tuple[dist.Independent, Tensor | None]:
        next_state, potential = self.diagonal_step(t, x)
        normal = dist.Normal(next_state.mean, next_state.std, validate_args=False)
        return dist.Independent(normal, 1, validate_args=False), potential

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        return self.observations.log_likelihood(t, x)

    def diagonal_step(self, t: int | slice, x: Tensor) -> tuple[DiagonalNormal, Tensor | None]:
        """`step`, without making a `Distribution`."""
        z = join(x, self.inputs[:, t].unsqueeze(-2)) if self.inputs.shape[-1] else x
        next_state, potential = self._evaluate(z)
        all_have_successors = isinstance(t, int) and t + 1 < self._shortest
        if potential is None or all_have_successors:
            return next_state, potential
        return next_state, potential * self._has_successor[:, t]

    def _evaluate(self, z: Tensor) -> tuple[DiagonalNormal, Tensor | None]:
        """The dynamics at states and inputs z (..., P), and minus the trace penalty (...) if there is one."""
        if self._flat_step is None or z.requires_grad:
            mean, variance, penalty = self.dynamics.step(z)
            return DiagonalNormal(mean, variance.sqrt()), None if penalty is None else -penalty

        shape = z.shape[:-1]
        mean, std, potential = self._flat_step(z.reshape(-1, z.shape[-1]))
        mean = mean.view(*shape, mean.shape[-1])
        if std.ndim > 1:
            std = std.view(*shape, std.shape[-1])
        if potential is not None:
            potential = potential.view(shape)
        return DiagonalNormal(mean, std), potential

    @cached_property
    def _flat_step(self) -> FlatStep | None:
        """The dynamics in fewer operations, if the kernel and the mean allow it."""
        basis = self.dynamics.function.gp.basis
        if isinstance(basis.covariance, Stationary) and basis.mean is None:
            return FlatStep(self.dynamics)
        return None

    @property
    def is_row(self) -> Tensor:
        """(B, T, 1): false for padding."""
        return pad(self._has_successor[:, :-1], (0, 0, 1, 0), value=1.0).bool()

    @cached_property
    @torch.inference_mode(False)  # or it could not take part in a later backward pass
    def _has_successor(self) -> Tensor:
        """(B, T, 1): the penalty falls on every state but a sequence's last."""
        next_rows = torch.arange(1, self.inputs.shape[1] + 1, device=self.inputs.device)
        return (next_rows < self._device_lengths.unsqueeze(1)).unsqueeze(-1).to(self.inputs.dtype)


class _GaussianRows(NamedTuple):
    """What the sites of a linear emission with Gaussian noise need, for all rows."""

    precisions: Tensor  # (B, T, E), zero where unobserved
    targets: Tensor  # (B, T, E): the values less the offsets
    curvatures: Tensor  # (B, T, D²)


class EmissionModel(AuxiliaryModel):
    """An auxiliary model with a built-in likelihood, and so a `GaussianMarkovModel`."""

    observations: Emission

    @property
    def exact_sites(self) -> bool:
        return self.observations.function.posterior is None and self.observations.family.newton_steps == 0

    def site(self, t: int, mean: Tensor, root: Tensor) -> GaussianSite:
        if self.exact_sites:
            return self._exact_site(t, mean)
        return laplace_site(self.observations, t, mean, root, self._outer_products)

    def sites(self, means: Tensor, roots: Tensor) -> GaussianSite:
        """All rows' sites, as those of B T sequences of one row, for `means` (B, T, D) and `roots` (B, T, D, D)."""
        single_rows = self._with_rows(as_single_rows)
        return single_rows.site(0, as_single_rows(means), as_single_rows(roots))

    def chunk(self, sequences: slice) -> Self:
        """Some of the sequences. Each is still swept for as many rows as the longest of all has."""
        model = self._with_rows(lambda rows: rows[sequences])
        model.lengths = [max(self.lengths)] * len(model.inputs)
        model._has_successor = self._has_successor[sequences]
        return model

    def block(self, rows: slice) -> Self:
        """Some consecutive rows of every sequence."""
        model = self._with_rows(lambda values: values[:, rows])
        model.lengths = [model.inputs.shape[1]] * len(self.lengths)
        model._shortest = self._shortest - rows.start
        model._has_successor = self._has_successor[:, rows]
        return model

    def _with_rows(self, rearrange: Callable[[Tensor], Tensor]) -> Self:
        """A copy, with each tensor (B, T, ...) of the data rearranged."""
        emission = self.observations
        model = copy.copy(self)
        model.inputs = rearrange(self.inputs)
        model.observations = replace(
            emission,
            offsets=rearrange(emission.offsets),
            values=rearrange(emission.values),
            observed=rearrange(emission.observed),
            constants=rearrange(emission.constants),
        )
        vars(model).pop("_gaussian_rows", None)  # cached for the old rows
        return model

    def _exact_site(self, t: int, mean: Tensor) -> GaussianSite:
        """With the residual r = y − C x − offset, the log likelihood is the quadratic −rᵀ R⁻¹ r / 2 plus a constant."""
        rows = self._gaussian_rows
        matrix = self.observations.function.matrix
        residual = torch.addmm(rows.targets[:, t], mean[:, 0], matrix.T, alpha=-1)
        weighted_residual = residual * rows.precisions[:, t]
        value = torch.add(self.observations.constants[:, t], vecdot(weighted_residual, residual), alpha=-0.5)
        gradient = weighted_residual @ matrix
        curvature = rows.curvatures[:, t].view(len(mean), 1, matrix.shape[1], -1)
        return GaussianSite(mean, value[:, None], gradient[:, None], curvature)

    @cached_property
    def _gaussian_rows(self) -> _GaussianRows:
        emission = self.observations
        precisions = emission.observed / emission.family.shape
        return _GaussianRows(precisions, emission.values - emission.offsets, precisions @ self._outer_products)

    @cached_property
    def _outer_products(self) -> Tensor:
        """(E, D²): c cᵀ for each row c of the emission's matrix C. Then Cᵀ diag(w) C is one product with w."""
        matrix = self.observations.function.matrix
        return (matrix.unsqueeze(1) * matrix.unsqueeze(2)).flatten(1)


def as_single_rows(rows: Tensor) -> Tensor:
    """(B, T, ...) -> (B T, 1, ...): each row as a sequence of its own."""
    return rows.flatten(0, 1).unsqueeze(1)


def auxiliary_model(
    transition: Transition, likelihood: Likelihood, batch: Batch, dtype: torch.dtype, objective: str | None = None
) -> AuxiliaryModel:
    """The model of q*(x) under a training `objective`, or by default the predictive model."""
    observations = likelihood.bind(batch, dtype, predictive=objective is None)
    kind = EmissionModel if isinstance(observations, Emission) else AuxiliaryModel
    return kind(transition, transition.dynamics(objective).to(dtype), observations, batch)
