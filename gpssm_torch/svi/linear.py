"""Closed-form and Newton updates of the linear maps, which gradient steps would only wreck."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.choices import Choices

LARGEST_RADIUS = 0.999


def transition_slopes(transition: Transition, z: Tensor, successors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient (D, F) and curvature (D, F, F) of least squares for [A B b], from N weighted transitions.

    The GP is left out on purpose. The linear part then takes the whole trend, which is what extrapolates, and the
    GP only what is left. Solved jointly, a smooth GP can stand in for any slope, and A is arbitrary.
    """
    design = torch.cat([z, torch.ones_like(z[:, :1])], 1)
    weighted = design * weights.unsqueeze(1)
    precision = torch.nn.functional.pad(transition.log_noise.neg().exp(), (transition.integrators, 0), value=1.0)
    gradient = (successors - design @ transition.linear.T).T @ weighted
    return gradient * precision.unsqueeze(1), (design.T @ weighted) * precision[:, None, None]


def prior_slopes(owner: torch.nn.Module, buffer: str, log_prior: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
    """The gradient and diagonal curvature of the users' priors in one of a module's buffers."""
    original = getattr(owner, buffer)
    with torch.enable_grad():
        setattr(owner, buffer, probe := original.clone().requires_grad_())
        try:
            (gradient,) = torch.autograd.grad(log_prior(), probe, create_graph=True)
        finally:
            setattr(owner, buffer, original)
        (bend,) = torch.autograd.grad((gradient + 0 * probe).sum(), probe)
    return gradient.detach(), bend.abs()


def newton_step(gradient: Tensor, curvature: Tensor, free: Tensor) -> Tensor:
    """The step (R, F) in the entries that are `free` (R or 1, F), with the others held."""
    damping = 1e-9 * curvature.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True) + 1e-12  # for collinear inputs
    system = curvature * (free.unsqueeze(-1) * free.unsqueeze(-2)) + torch.diag_embed(1 - free + damping)
    return torch.linalg.solve_ex(system, gradient * free)[0]


def _radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def stabilised(matrix: np.ndarray, integrators: int, limit: float = LARGEST_RADIUS) -> np.ndarray:
    """A nearby matrix (D, D) with no eigenvalue beyond `limit`, and the same first `integrators` rows."""
    if not np.isfinite(matrix).all() or _radius(matrix) <= limit:
        return matrix
    if integrators == 0:
        triangle, rotation = scipy.linalg.schur(matrix)
        row = 0
        while row < len(matrix):  # shrink only the modes that are too slow
            size = 2 if row + 1 < len(matrix) and triangle[row + 1, row] != 0 else 1
            block = triangle[row : row + size, row : row + size]
            block *= limit / max(limit, _radius(block))
            row += size
        return rotation @ triangle @ rotation.T
    damped = np.zeros_like(matrix)  # every eigenvalue is 0 or 0.5
    damped[:integrators] = matrix[:integrators]
    for row in range(integrators):
        damped[integrators + row, row] = -0.25 / matrix[row, integrators + row]
    blends = (matrix + share * (damped - matrix) for share in np.geomspace(1e-5, 1, 41))
    return next(blend for blend in blends if _radius(blend) <= limit)


class LinearMaps:
    """Keeps [A B b], the emission's weights and p(x₀) at their optimum for the sampled states.

    Below ρ = 1 the curvature is a running average, which makes each update a step of recursive least squares.
    """

    def __init__(self, model: Member, settings: Choices) -> None:
        self.model, self.fixed, self.stable = model, settings.fixed or {}, settings.stable
        self.curvatures: dict[str, Tensor] = {}
        self.free = {"linear": torch.ones(model.transition.linear.shape, dtype=torch.float64)}
        if buffer := model.likelihood.map_name:
            self.free[buffer] = torch.ones(model.likelihood.get_buffer(buffer).shape, dtype=torch.float64)
        held = {
            *self.fixed,
            *(("emission_matrix", "emission_offset") if model.has_identity_emission(self.fixed) else ()),
        }
        self.priors: dict[str, dict[str, Any]] = {buffer: {} for buffer in self.free}
        priors, entries = settings.priors or {}, parameters.open_entries(model, self.fixed)
        for name, quantity in parameters.quantities(model, settings.priors).items():
            if name in priors and quantity.parameter is None and quantity.columns is None:
                raise ValueError(
                    f"{name!r} is part of the prior on the first state. It can be fixed, but has no prior."
                )
            if quantity.columns and name in priors:
                self.priors[quantity.columns[0]][name] = priors[name]
            elif quantity.columns and name in held:
                self.free[quantity.columns[0]][:, quantity.columns[1]] = (
                    entries[name].reshape(len(entries[name]), -1) if name in entries and entries[name].any() else 0
                )
        self.free["linear"][: model.transition.integrators] = 0
        self.partly = {name: self.fixed[name] for name, own in entries.items() if own.any()}

    @torch.no_grad()
    def update_transition(
        self, samples: Samples, rho: float, average: Callable[[Tensor], Tensor], trials: bool = False
    ) -> None:
        """With whole `trials`, p(x₀) is learned from their first rows."""
        transition, size = self.model.transition, self.model.transition.state_dim
        gradient, curvature = map(average, transition_slopes(transition, *samples[3:]))
        transition.linear += self._step(transition, "linear", gradient, curvature, rho)
        gram = self.curvatures["linear"][-1]  # the moments of (x, u, 1), up to a factor
        mean = gram[-1, :size] / gram[-1, -1]
        if self.stable and "state_matrix" not in self.fixed:
            matrix = transition.linear[:, :size]
            change = torch.from_numpy(stabilised(matrix.cpu().numpy(), transition.integrators)).to(matrix) - matrix
            matrix += change
            if "state_offset" not in self.fixed:
                transition.linear[:, -1] -= change @ mean
        spread = gram[:size, :size] / gram[-1, -1] - torch.outer(mean, mean)
        spread, share = spread + torch.diag_embed(1e-4 * spread.diagonal().abs() + 1e-6), 1.0
        transition.occupied = torch.cat([mean[None], spread]) if trials else None
        if trials:  # as if D further trials had begun anywhere
            firsts, own = samples.states[:, :, 0].flatten(0, 1), len(samples.states) / (len(samples.states) + size)
            square = torch.lerp(spread + mean.outer(mean), average(firsts.T @ firsts) / len(firsts), own)
            mean = torch.lerp(mean, average(firsts.mean(0)), own)
            spread, share = square - mean.outer(mean), rho
        for name, value in (("initial_mean", mean), ("initial_covariance", spread)):
            if name not in self.fixed:
                getattr(transition, name).lerp_(value, share)

    @torch.no_grad()
    def update_emission(self, samples: Samples, rho: float, average: Callable[[Tensor], Tensor]) -> None:
        likelihood, buffer = self.model.likelihood, self.model.likelihood.map_name
        if buffer is None or not self.free[buffer].any():
            return
        gradient, curvature, reach = likelihood.newton_system(samples, average)
        step = self._step(likelihood, buffer, gradient, curvature, rho)
        likelihood.get_buffer(buffer).add_(step / ((step * reach).norm(dim=1, keepdim=True) / 2).clamp_min(1))

    def _step(self, owner: torch.nn.Module, buffer: str, gradient: Tensor, curvature: Tensor, rho: float) -> Tensor:
        if buffer in self.curvatures:
            curvature = torch.lerp(self.curvatures[buffer].to(curvature.device), curvature, rho)
        self.curvatures[buffer] = curvature
        if self.priors[buffer]:
            pull, bend = prior_slopes(owner, buffer, lambda: parameters.log_prior(self.model, self.priors[buffer]))
            gradient, curvature = gradient + pull, curvature + torch.diag_embed(bend)
        return rho * newton_step(gradient, curvature, self.free[buffer].to(gradient.device))
