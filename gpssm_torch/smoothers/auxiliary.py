"""The paper's auxiliary state-space model, whose smoothing distribution is q*(x)."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

from gpssm_torch.data.batch import Batch
from gpssm_torch.fused.families import LARGEST_BLUR
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.smoothers.flat import FlatStep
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
        self.inputs, self._shortest = batch.inputs.to(dynamics.noise.dtype), min(batch.lengths)
        self.initial_mean, self.initial_covariance = transition.initial_mean, transition.initial_covariance
        if not self.inputs.is_cpu:  # now, so that no sweep waits for a copy
            self._lengths = torch.tensor(self.lengths).to(self.inputs.device)

    @cached_property
    def _lengths(self) -> Tensor:
        return torch.tensor(self.lengths)

    @cached_property
    def _flat(self) -> FlatStep | None:
        basis = self.dynamics.function.gp.basis
        return FlatStep(self.dynamics) if isinstance(basis.covariance, Stationary) and basis.mean is None else None

    @cached_property
    @torch.inference_mode(False)
    def _has_successor(self) -> Tensor:
        """(B, T, 1): the penalty falls on every state but a sequence's last."""
        device = self.inputs.device
        rows = torch.arange(1, self.inputs.shape[1] + 1, device=device)
        return (rows < self._lengths.unsqueeze(1)).unsqueeze(-1).to(self.inputs.dtype)

    def initial(self) -> dist.MultivariateNormal:
        root = torch.linalg.cholesky_ex(self.initial_covariance)[0].to(self.inputs.dtype)
        return dist.MultivariateNormal(self.initial_mean.to(root.dtype), scale_tril=root, validate_args=False)

    def advance(self, t: int | slice, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """`step` as plain tensors: the mean, the deviation, which may be one (D,) for all, and the log potential."""
        z = join(x, self.inputs[:, t].unsqueeze(-2)) if self.inputs.shape[-1] else x
        if self._flat is None or z.requires_grad:
            mean, variance, penalty = self.dynamics.step(z)
            std, potential = variance.sqrt(), None if penalty is None else -penalty
        else:
            mean, std, potential = self._flat(z.reshape(-1, z.shape[-1]))
            mean, std = (
                mean.view(*z.shape[:-1], mean.shape[-1]),
                std if std.ndim == 1 else std.view(*z.shape[:-1], std.shape[-1]),
            )
            potential = None if potential is None else potential.view(z.shape[:-1])
        if potential is None or (isinstance(t, int) and t + 1 < self._shortest):
            return mean, std, potential
        return mean, std, potential * self._has_successor[:, t]

    def step(self, t: int | slice, x: Tensor) -> tuple[dist.Independent, Tensor | None]:
        mean, std, potential = self.advance(t, x)
        return dist.Independent(dist.Normal(mean, std, validate_args=False), 1, validate_args=False), potential

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        return self.observations.log_likelihood(t, x)


class EmissionModel(AuxiliaryModel):
    """An auxiliary model with a built-in likelihood, and so a `GaussianMarkovModel`."""

    observations: Emission

    @property
    def exact_sites(self) -> bool:
        return self.observations.function.posterior is None and self.observations.family.newton_steps == 0

    def _with_rows(self, pick: Callable[[Tensor], Tensor]) -> Self:
        model, rows = copy.copy(self), ("offsets", "values", "observed", "constants")
        changed: dict[str, Any] = {name: pick(getattr(self.observations, name)) for name in rows}
        model.observations = replace(self.observations, **changed)
        model.inputs = pick(self.inputs)
        vars(model).pop("_exact", None)
        return model

    def part(self, span: slice) -> Self:
        """Some of the sequences. Each is still swept for as many rows as the longest of all has."""
        model = self._with_rows(lambda rows: rows[span])
        model.lengths, model._has_successor = [max(self.lengths)] * len(model.inputs), self._has_successor[span]
        return model

    def sites(self, means: Tensor, roots: Tensor) -> Site:
        """All rows' sites, as those of B T sequences of one row, for `means` (B, T, D) and `roots` (B, T, D, D)."""
        apart = self._with_rows(lambda rows: rows.flatten(0, 1).unsqueeze(1))
        return apart.site(0, means.flatten(0, 1).unsqueeze(1), roots.flatten(0, 1).unsqueeze(1))

    @cached_property
    def _products(self) -> Tensor:
        """(E, D²): each channel's row of the emission's matrix, times itself."""
        matrix = self.observations.function.matrix
        return (matrix.unsqueeze(1) * matrix.unsqueeze(2)).flatten(1)

    @cached_property
    def _exact(self) -> tuple[Tensor, Tensor, Tensor]:
        """For Gaussian noise: each row's precisions (B, T, E), values less offsets, and curvature (B, T, D²)."""
        emission = self.observations
        precisions = emission.observed / emission.family.shape
        return precisions, emission.values - emission.offsets, precisions @ self._products

    def site(self, t: int, mean: Tensor, root: Tensor) -> Site:
        if not self.exact_sites:
            return self._laplace(t, mean, root)
        (precisions, targets, curvature), matrix = (
            (part[:, t] for part in self._exact),
            self.observations.function.matrix,
        )
        misfit = torch.addmm(targets, mean[:, 0], matrix.T, alpha=-1)
        pull = misfit * precisions
        value = torch.add(self.observations.constants[:, t], vecdot(pull, misfit), alpha=-0.5)
        return Site(mean, value[:, None], (pull @ matrix)[:, None], curvature.view(len(mean), 1, matrix.shape[1], -1))

    def _laplace(self, t: int, mean: Tensor, root: Tensor) -> Site:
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
            if matrix.ndim == 2:  # without a copy of it for each sequence
                information = ((curvature * observed)[:, 0] @ self._products).unflatten(-1, (matrix.shape[1], -1))
            else:
                information = (matrix.mT * (curvature * observed)) @ matrix
            site = Site(point, value, (gradient * observed) @ matrix, information.unsqueeze(1))
            if remaining:
                point, narrowed, _ = condition(mean, root, site)
                eta = centre + (point - mean) @ matrix.mT
                if family.blurred:
                    if matrix.ndim == 2:
                        blur = (narrowed @ narrowed.mT).flatten(2) @ self._products.T
                    else:
                        blur = (matrix @ narrowed[:, 0]).square().sum(-1).unsqueeze(1)
                    blur = blur.clamp(0, LARGEST_BLUR)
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
