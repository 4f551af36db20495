"""Newton updates of the linear maps, and the moments of p(x₀). Gradient steps on a linear part wreck slow systems.

There are two maps: the transition's [A B b], and the emission's weights. Given the sampled states, each row w of a map
is a regression of its own, with a gradient g and a curvature H*. It takes the step

    H ← H + ρ (H* − H)          w ← w + ρ H⁻¹ g

At ρ = 1 and with Gaussian noise, that is least squares. Below ρ = 1, it is a step of recursive least squares.
A map has R rows and F columns, and goes by the name of the buffer that holds it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.quantities import Quantity
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.choices import Choices
from gpssm_torch.svi.stability import stabilised

# Added to a diagonal, as a share of it and outright. They are small enough to matter only to a singular matrix.
RELATIVE_DAMPING = 1e-9  # of a curvature, for collinear inputs
ABSOLUTE_DAMPING = 1e-12
RELATIVE_JITTER = 1e-4  # of the states' covariance, for states that are constant or move together
ABSOLUTE_JITTER = 1e-6

LONGEST_LOG_RATE_STEP = 2.0  # far from the optimum, a longer Newton step overshoots an exponential


class LinearMaps:
    """Keeps [A B b], the emission's weights and p(x₀) at their optimum for the sampled states.

    Attributes:
        fixed: The user's fixed values, by the parameter's name.
        partly_fixed: Those of them in which some entries are NaN, and so are learned.
        free: For each map, 1 at the entries that are learned and 0 at the others.
        priors: For each map, the user's priors on its blocks.
        curvatures: For each map that has taken a step, H (R, F, F).
    """

    def __init__(self, model: Member, settings: Choices, fixed: Mapping[str, Any] | None = None) -> None:
        """For a model of one session. If it is one of several, `fixed` is its share of the settings' values."""
        self.model = model
        self.fixed = fixed or settings.fixed or {}
        self.stable = settings.stable
        self.curvatures: dict[str, Tensor] = {}

        open_entries = parameters.open_entries(model, self.fixed)
        self.partly_fixed = {name: self.fixed[name] for name, is_open in open_entries.items() if is_open.any()}

        self.free = {"linear": torch.ones(model.transition.linear.shape, dtype=torch.float64)}
        emission_map = model.likelihood.map_name
        if emission_map:
            self.free[emission_map] = torch.ones(model.likelihood.get_buffer(emission_map).shape, dtype=torch.float64)
        self.priors: dict[str, dict[str, Any]] = {map_name: {} for map_name in self.free}
        self._constrain_blocks(settings.priors or {}, open_entries)

    def _constrain_blocks(self, priors: Mapping[str, Any], open_entries: Mapping[str, Tensor]) -> None:
        """Fill in `priors` and `free` for each named block of a map, such as "state_matrix"."""
        held = set(self.fixed)
        if self.model.has_identity_emission(self.fixed):
            held |= {"emission_matrix", "emission_offset"}

        for name, quantity in parameters.quantities(self.model, priors).items():
            if name in priors:
                _require_learnable(name, quantity)
            if quantity.columns is None:
                continue
            map_name, columns = quantity.columns
            if name in priors:
                self.priors[map_name][name] = priors[name]
            elif name in self.partly_fixed:
                is_open = open_entries[name]
                self.free[map_name][:, columns] = is_open.reshape(len(is_open), -1)
            elif name in held:
                self.free[map_name][:, columns] = 0
        self.free["linear"][: self.model.transition.integrators] = 0
        for map_name, free in self.free.items():
            owner = self.model.transition if map_name == "linear" else self.model.likelihood
            if owner.is_frozen:
                free.zero_()

    @torch.no_grad()
    def update_transition(
        self, samples: Samples, rho: float, average: Callable[[Tensor], Tensor], trials: bool = False
    ) -> None:
        """Step [A B b] and set p(x₀). With whole `trials`, p(x₀) is learned from their first rows."""
        transition = self.model.transition
        gradient, curvature = _transition_normal_equations(transition, samples)
        transition.linear += self._step(transition, "linear", average(gradient), average(curvature), rho)

        mean, covariance = self._state_moments()
        if self.stable and "state_matrix" not in self.fixed:
            self._stabilise(mean)

        if trials:
            transition.occupied = torch.cat([mean[None], covariance])
            first_mean, first_covariance = _first_state_moments(samples, mean, covariance, average)
            self._move_initial_distribution(first_mean, first_covariance, rho)
        else:
            transition.occupied = None
            self._move_initial_distribution(mean, covariance, 1.0)  # these are running averages already

    @torch.no_grad()
    def update_emission(
        self, samples: Samples, rho: float, average: Callable[[Tensor], Tensor], share: float = 1.0
    ) -> None:
        """Step the emission's weights, if it has any to learn. Its session has this `share` of all the rows."""
        likelihood = self.model.likelihood
        map_name = likelihood.map_name
        if map_name is None or not self.free[map_name].any():
            return
        influence = 0.0 if self.model.transition.is_frozen else share
        gradient, curvature, column_sizes = likelihood.newton_system(samples, average, influence)
        step = self._step(likelihood, map_name, gradient, curvature, rho)
        # The sizes are zero for real values, whose steps need no limit.
        log_rate_change = (step * column_sizes).norm(dim=1, keepdim=True)
        excess = (log_rate_change / LONGEST_LOG_RATE_STEP).clamp_min(1)
        likelihood.get_buffer(map_name).add_(step / excess)

    def _step(self, owner: torch.nn.Module, map_name: str, gradient: Tensor, curvature: Tensor, rho: float) -> Tensor:
        """Update H, and return ρ H⁻¹ g (R, F) with the user's priors added to both."""
        if map_name in self.curvatures:
            curvature = torch.lerp(self.curvatures[map_name].to(curvature.device), curvature, rho)
        self.curvatures[map_name] = curvature

        priors = self.priors[map_name]
        if priors:
            prior_gradient, prior_curvature = _prior_derivatives(self.model, owner, map_name, priors)
            gradient = gradient + prior_gradient
            curvature = curvature + torch.diag_embed(prior_curvature)
        return rho * newton_step(gradient, curvature, self.free[map_name].to(gradient.device))

    def _state_moments(self) -> tuple[Tensor, Tensor]:
        """The mean (D,) and covariance (D, D) of all the states, averaged over steps as H is."""
        state_dim = self.model.transition.state_dim
        gram = self.curvatures["linear"][-1]  # any row's H is a multiple of the second moments of (x, u, 1)
        total_weight = gram[-1, -1]
        mean = gram[-1, :state_dim] / total_weight
        covariance = gram[:state_dim, :state_dim] / total_weight - torch.outer(mean, mean)
        jitter = RELATIVE_JITTER * covariance.diagonal().abs() + ABSOLUTE_JITTER
        return mean, covariance + torch.diag_embed(jitter)

    def _stabilise(self, state_mean: Tensor) -> None:
        """Make A stable. b makes up for the change at the `state_mean`."""
        transition = self.model.transition
        matrix = transition.linear[:, : transition.state_dim]
        stable_matrix = stabilised(matrix.cpu().numpy(), transition.integrators)
        change = torch.from_numpy(stable_matrix).to(matrix) - matrix
        matrix += change
        if "state_offset" not in self.fixed:
            transition.linear[:, -1] -= change @ state_mean

    def _move_initial_distribution(self, mean: Tensor, covariance: Tensor, share: float) -> None:
        transition = self.model.transition
        if "initial_mean" not in self.fixed:
            transition.initial_mean.lerp_(mean, share)
        if "initial_covariance" not in self.fixed:
            transition.initial_covariance.lerp_(covariance, share)


def newton_step(gradient: Tensor, curvature: Tensor, free: Tensor) -> Tensor:
    """The step (R, F) in the entries that are `free` (R or 1, F), with the others held."""
    mean_diagonal = curvature.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
    damping = RELATIVE_DAMPING * mean_diagonal + ABSOLUTE_DAMPING
    # A held entry gets a row and column of the identity and no gradient, so its step is zero.
    both_free = free.unsqueeze(-1) * free.unsqueeze(-2)
    system = curvature * both_free + torch.diag_embed(1 - free + damping)
    return torch.linalg.solve_ex(system, gradient * free).result


def _require_learnable(name: str, quantity: Quantity) -> None:
    """Only what Adam or Newton's method learns can have a prior."""
    if quantity.parameter is None and quantity.columns is None:
        raise ValueError(f"{name!r} is part of the prior on the first state. It can be fixed, but has no prior.")


def _transition_normal_equations(transition: Transition, samples: Samples) -> tuple[Tensor, Tensor]:
    """The gradient (D, F) and curvature (D, F, F) of least squares for [A B b].

    The GP is left out on purpose. The linear part then takes the whole trend, which is what extrapolates, and the
    GP only what is left. Solved jointly, a smooth GP can stand in for any slope, and A is arbitrary.
    """
    design = torch.cat([samples.z, torch.ones_like(samples.z[:, :1])], 1)
    weighted_design = design * samples.weights.unsqueeze(1)
    residuals = samples.successors - design @ transition.linear.T
    # Integrators have no noise. Their rows are held, so any precision will do.
    precision = torch.nn.functional.pad(transition.log_noise.neg().exp(), (transition.integrators, 0), value=1.0)
    gradient = (residuals.T @ weighted_design) * precision.unsqueeze(1)
    curvature = (design.T @ weighted_design) * precision[:, None, None]
    return gradient, curvature


def _prior_derivatives(
    model: Member, owner: torch.nn.Module, map_name: str, priors: Mapping[str, Any]
) -> tuple[Tensor, Tensor]:
    """The gradient and a diagonal curvature, both (R, F), of the user's `priors` in one of the `owner`'s maps.

    The curvature is the size of the Hessian's row sums, which is exact for a prior on each entry alone.
    """
    original = getattr(owner, map_name)
    with torch.enable_grad():
        probe = original.clone().requires_grad_()
        setattr(owner, map_name, probe)
        try:
            (gradient,) = torch.autograd.grad(parameters.log_prior(model, priors), probe, create_graph=True)
        finally:
            setattr(owner, map_name, original)
        connected = gradient + 0 * probe  # autograd refuses a gradient that is constant
        (row_sums,) = torch.autograd.grad(connected.sum(), probe)
    return gradient.detach(), row_sums.abs()


def _first_state_moments(
    samples: Samples, mean: Tensor, covariance: Tensor, average: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the trials' first states, shrunk towards the `mean` and `covariance` of all states.

    It is as if D further trials had begun anywhere, which keeps the covariance of a few trials at full rank.
    """
    num_trials = average(mean.new_full((), len(samples.states)))  # processes that divide the sessions differ in it
    trials_share = num_trials / (num_trials + len(mean))
    first_states = samples.states[:, :, 0].flatten(0, 1)
    sampled_second_moment = average(first_states.T @ first_states / len(first_states))
    sampled_mean = average(first_states.mean(0))

    second_moment = torch.lerp(covariance + mean.outer(mean), sampled_second_moment, trials_share)
    first_mean = torch.lerp(mean, sampled_mean, trials_share)
    return first_mean, second_moment - first_mean.outer(first_mean)
