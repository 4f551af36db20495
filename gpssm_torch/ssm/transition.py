"""The transition model: a linear part, a sparse GP and process noise.

    x[t + 1] = A x[t] + B u[t] + b + g(x[t], u[t]) + N(0, Q),    g ~ GP(mean, kernel)

This is the paper's equation 2, with inputs and with the linear part as a prior mean. Its tensors are in standard
units. `forward`, the `sample_` methods and the Pyro sites take and give the user's.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import pyro.distributions as dist
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor, nn

from gpssm_torch.data.batch import Scaler
from gpssm_torch.data.frames import rows_by_name
from gpssm_torch.data.series import Conventions, Names
from gpssm_torch.gp.functions import Functions
from gpssm_torch.gp.laplace import LaplacePosterior
from gpssm_torch.gp.linear import LinearGP
from gpssm_torch.gp.posterior import Basis
from gpssm_torch.gp.sparse import SparseGP, is_readable
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import as_flag, require_choice, require_count
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import resolve_seed, seeded
from gpssm_torch.ssm import prior, sites
from gpssm_torch.ssm.dynamics import OBJECTIVES, VARIANCES, Dynamics, Role, join
from gpssm_torch.ssm.freezing import Freezable
from gpssm_torch.ssm.physics import Physics

LEAST_VARIANCE = 1e-10  # gives noiseless states a density, in standard units
INITIAL_LOG_NOISE = -2.0  # of an untrained transition: Q is about a seventh of a state's variance
COVERAGE_QUANTILE = 0.99  # just short of the maximum, so that a few stray states do not set the coverage
LARGEST_STABLE_RADIUS = 1 + 1e-6  # allows for rounding in the eigenvalue of an integrator
# What a drawn change of A is multiplied by, in turn, until A is stable. The opposite change comes first: at an
# integrator, that gives exactly the posterior cut off at stability.
STABILISING_FACTORS = (-1.0, 0.5, -0.5, 0.2, -0.2, 0.05, -0.05, 0.0)


class TransitionEvidence(NamedTuple):
    """The transitions' term in the bound, which is `rest` + `statistics.expected_log(q)`."""

    statistics: Statistics
    rest: Tensor  # the part that does not depend on q(u)


class DrawnFunctions(NamedTuple):
    """S transitions from the posterior."""

    functions: Functions
    normal: Tensor | None  # (S, R): the values behind any draw from the Laplace posterior, which the emission shares


class Transition(Freezable):
    """x' = A x + B u + b + g(x, u) + N(0, Q), with a GP prior on g and a diagonal Q.

    Args:
        state_dim: D, the number of states.
        input_dim: U, the number of inputs.
        num_inducing: M, the number of inducing points.
        kernel: A GPyTorch kernel on the D + U standardised states and inputs. Default: Matérn 5/2 with one
            lengthscale for each. Unless it is a `ScaleKernel`, each state gets a scale of its own.
        mean: A GPyTorch mean, added to the linear part.
        structure: "second_order" makes the first D // 2 states integrals of the next D // 2, x₁' = x₁ + x₂, and the
            GP and the noise drive only the others.
        variance: What the inducing points leave unexplained is part of the function ("gp"), fresh noise at every
            step ("heteroscedastic"), or absent ("rbf").
    """

    linear: Tensor
    initial_mean: Tensor
    initial_covariance: Tensor
    coverage: Tensor

    def __init__(
        self,
        state_dim: int,
        input_dim: int = 0,
        *,
        num_inducing: int = 20,
        kernel: Kernel | None = None,
        mean: Mean | None = None,
        structure: Literal["full", "second_order"] = "full",
        variance: Literal["gp", "heteroscedastic", "rbf"] = "gp",
    ) -> None:
        super().__init__()
        state_dim = require_count("state_dim", state_dim)
        input_dim = require_count("input_dim", input_dim, 0)
        require_choice("structure", structure, ("full", "second_order"))
        require_choice("variance", variance, tuple(VARIANCES))
        if structure == "second_order" and state_dim < 2:
            raise ValueError('structure="second_order" needs a state_dim of 2 or more.')
        require_memory(80.0 * state_dim * (state_dim + input_dim), "This transition", "Lower state_dim.")
        self.state_dim = state_dim
        self.input_dim = input_dim
        self.structure = structure
        self.variance = variance
        self.integrators = state_dim // 2 if structure == "second_order" else 0

        num_driven = state_dim - self.integrators
        self.gp = SparseGP(state_dim + input_dim, num_driven, num_inducing, kernel, mean)
        self.log_noise = nn.Parameter(torch.full((num_driven,), INITIAL_LOG_NOISE, dtype=torch.float64))
        self.state_scaler = Scaler(state_dim)
        self.input_scaler = Scaler(input_dim)
        # The columns of [A B b]. They are solved in closed form, so they are no business of an optimiser.
        self.register_buffer("linear", torch.zeros(state_dim, state_dim + input_dim + 1, dtype=torch.float64))
        self.register_buffer("initial_mean", torch.zeros(state_dim, dtype=torch.float64))
        self.register_buffer("initial_covariance", torch.eye(state_dim, dtype=torch.float64))
        # How large B / Q got on the training states: beyond it, online learning adds inducing points.
        self.register_buffer("coverage", torch.zeros((), dtype=torch.float64))

        self.input_names: Names = None
        self.state_names: Names = None  # the channels', if the states are those
        self.conventions = Conventions()
        self.laplace: LaplacePosterior | None = None
        self.occupied: Tensor | None = None  # (1 + D, D): the moments of all the states, if p(x₀) has others
        self.tie_integrators()

    def adopt_physics(self, module: nn.Module) -> None:
        """Make a copy of the user's `module` the GP's prior mean."""
        self.gp.mean_module = Physics(module, self.state_scaler, self.input_scaler)

    def tie_integrators(self) -> None:
        """Write x₁' = x₁ + x₂, which holds in the user's units, into the standardised linear part."""
        loc = self.state_scaler.loc
        scale = self.state_scaler.scale
        for position in range(self.integrators):
            velocity = position + self.integrators
            self.linear[position] = 0
            self.linear[position, position] = 1
            self.linear[position, velocity] = scale[velocity] / scale[position]
            self.linear[position, -1] = loc[velocity] / scale[position]

    def _roles(self, objective: str | None) -> tuple[Role, Role]:
        """Those of B and AΣAᵀ in a training `objective`, or without one in a prediction."""
        if objective is None:
            return VARIANCES[self.variance]
        unexplained_role, posterior_role = OBJECTIVES[objective]
        if self.variance == "rbf":
            unexplained_role = "ignored"
        return unexplained_role, posterior_role

    def dynamics(self, objective: str | None = None) -> Dynamics:
        """Freeze the auxiliary model of a training `objective`, or by default the predictive distribution."""
        matrix = self.linear[:, :-1].clone()
        offset = self.linear[:, -1].clone()
        function = LinearGP(matrix, offset, self.gp.posterior())
        return Dynamics(function, self.log_noise.detach().exp(), self._roles(objective))

    def prior_mean(self, basis: Basis, z: Tensor) -> Tensor:
        """The driven states' next value (G, N) at z (N, P), before the GP adds to it."""
        driven_rows = self.linear[self.integrators :]
        mean = torch.addmm(driven_rows[:, -1:], driven_rows[:, :-1], z.T)
        if basis.mean is None:
            return mean
        return mean + basis.mean(z)

    def evidence(
        self,
        basis: Basis,
        z: Tensor,
        successors: Tensor,
        weights: Tensor,
        objective: str = "paper",
    ) -> TransitionEvidence:
        """The term in the bound of N weighted steps from z (N, P) to `successors` (N, D).

        A step contributes Φ = −tr(Q⁻¹ B) / 2 + log N(x' | A u, Q), in the notation of the paper's equation 9. That is
        quadratic in the inducing values u. The statistics hold its coefficients, and the rest is its value at u = 0.
        """
        features, unexplained = basis.project(z)
        targets = successors[:, self.integrators :].T - self.prior_mean(basis, z)
        variance = self.log_noise.exp().unsqueeze(1)
        squared_error = targets.square()
        unexplained_role, _ = self._roles(objective)
        if unexplained_role == "noise":
            variance = variance + unexplained * basis.amplitude.square().unsqueeze(1)
        elif unexplained_role == "penalty":
            squared_error = squared_error + unexplained * basis.amplitude.square().unsqueeze(1)
        rest = -0.5 * (squared_error / variance + (2 * math.pi * variance).log()).sum(0) @ weights
        statistics = basis.statistics(features, targets, weights, variance.reciprocal())
        return TransitionEvidence(statistics, rest)

    def unexplained_to_noise(self, basis: Basis, residual: Tensor) -> Tensor:
        """The largest B / Q over the states (N,), from the unscaled B (K, N): how badly the inducing points cover."""
        signal_to_noise = basis.amplitude**2 / self.log_noise.exp()
        return (residual * signal_to_noise.unsqueeze(-1)).amax(0)

    def set_coverage(self, z: Tensor) -> None:
        """Note how well the inducing points cover the training states and inputs z (N, P)."""
        basis = self.gp.frozen_basis()
        _, unexplained = basis.project(z)
        ratios = self.unexplained_to_noise(basis, unexplained).sort().values
        self.coverage.copy_(ratios[int(COVERAGE_QUANTILE * len(ratios))])

    def draw(self, count: int, gain: float = 1.0) -> DrawnFunctions:
        """Functions from the posterior. `gain` scales the part of each that comes from a Laplace posterior."""
        normal = None
        changes = None
        if self.laplace is not None:
            normal = self._draw_normal(self.laplace, count, gain)
            changes = self.laplace.changes(normal)
        functions = Functions.draw(self.gp.posterior(), count, with_residual=self.variance == "gp", changes=changes)
        return DrawnFunctions(functions, normal)

    def _draw_normal(self, laplace: LaplacePosterior, count: int, gain: float) -> Tensor:
        """Values (S, R) for `laplace.changes`. They come in antithetic pairs, which steadies their mean."""
        num_pairs = (count + 1) // 2
        half = gain * seeds.normal(self.linear, num_pairs, laplace.linear.shape[-1])
        normal = torch.stack([half, -half], 1).flatten(0, 1)[:count]
        if not laplace.stable:
            return normal
        linear_changes, _ = laplace.changes(normal)
        state_matrix = self.linear[:, : self.state_dim].cpu()
        factors = _stabilising_factors(state_matrix, linear_changes[..., : self.state_dim].cpu())
        return normal * factors.to(self.linear.device).unsqueeze(1)

    def standardise(self, x: Any, inputs: Any) -> Tensor:
        """Check states (..., D) and inputs (..., U) in the user's units, and join them in standard ones."""
        x = self.as_rows("x", x, self.state_dim)
        if (inputs is None) != (self.input_dim == 0):
            remedy = "pass inputs" if self.input_dim else "leave inputs out"
            raise ValueError(f"This transition takes {self.input_dim} input(s): {remedy}.")
        x = self.state_scaler.standardise(x)
        if inputs is None:
            return x
        inputs = self.as_rows("inputs", inputs, self.input_dim)
        return join(x, self.input_scaler.standardise(inputs))

    def as_rows(self, name: str, value: Any, width: int) -> Tensor:
        """`value`, which is the user's argument `name`, as a float64 tensor (..., width) on this device."""
        if not isinstance(value, Tensor):
            value = torch.tensor(self._in_column_order(name, value), dtype=torch.float64)
        value = value.to(self.linear)
        if value.ndim == 0 and width == 1:
            return value.unsqueeze(-1)
        if value.ndim == 0 or value.shape[-1] != width:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, and its last dimension must be {width}.")
        return value

    def _in_column_order(self, name: str, value: Any) -> Any:
        """The numbers in `value`, with any named columns in the order of the training data."""
        if name == "inputs":
            return rows_by_name(name, value, self.input_names, self.conventions.categories)
        if _column_labels(value) == set(self.state_names or ()):
            return rows_by_name(name, value, self.state_names, {})
        return rows_by_name(name, value, None, {})  # states can go by any names, such as those of `to_frame`

    def normal(self, mean: Tensor, variance: Tensor, like: Any) -> dist.TorchDistribution:
        """Standardised moments (..., D) as a distribution in the user's units, with the dtype of `like`."""
        dtype = like.dtype if isinstance(like, Tensor) and like.is_floating_point() else torch.float64
        std = variance.clamp_min(LEAST_VARIANCE).sqrt() * self.state_scaler.scale
        validate_args = None if is_readable(mean) else False  # the checks would wait for a device, and cannot be traced
        each_state = dist.Normal(self.state_scaler.restore(mean).to(dtype), std.to(dtype), validate_args)
        return dist.Independent(each_state, 1, validate_args)

    def forward(self, x: Any, inputs: Any = None) -> dist.TorchDistribution:
        """The distribution of the next state, with the function's uncertainty and the process noise.

        `x` (..., D) and `inputs` (..., U) broadcast, and are in the user's units. The result has event shape (D,)
        and the dtype of `x`. It is differentiable in both arguments, and not in the model's parameters.
        """
        next_state = self.dynamics().step(self.standardise(x, inputs))
        return self.normal(next_state.mean, next_state.variance, x)

    def sample_functions(self, num_samples: int = 1, *, seed: int | None = None) -> Callable[..., Tensor]:
        """Draw S noiseless transitions from the posterior, as one differentiable callable.

        It maps `x` (N, D) or (S, N, D), and `inputs` likewise, to next states (S, N, D), in the user's units.
        """
        function = self.dynamics().function
        count = require_count("num_samples", num_samples)
        require_memory(4e3 * count * len(function.gp.basis.points), "This draw", "Lower num_samples.")
        with seeded(resolve_seed(seed), self.linear.device):
            functions = self.draw(count).functions

        def evaluate(x: Any, inputs: Any = None) -> Tensor:
            z = self.standardise(x, inputs)
            if z.ndim > 3 or (z.ndim == 3 and len(z) not in (1, count)):
                raise ValueError(f"x must have shape (N, D) or ({count}, N, D), got {tuple(z.shape[:-1])} rows.")
            z = torch.atleast_2d(z).expand(count, -1, -1)
            return self.state_scaler.restore(function.under(functions, z))

        return evaluate

    def sample_prior(self, steps: int, inputs: Any = None, *, num_samples: int = 1, seed: int | None = None) -> Tensor:
        """Trajectories (S, steps, D) from the GP-SSM prior, by exact sequential conditioning: O(S steps³) time.

        `inputs` has shape (steps, U). States and inputs are in the user's units.
        """
        steps = require_count("steps", steps)
        count = require_count("num_samples", num_samples)
        require_memory(16.0 * (count + 1) * steps * self.state_dim, "Prior sampling", "Lower steps or num_samples.")
        if inputs is not None and len(inputs) != steps:
            raise ValueError(f"inputs has {len(inputs)} rows, and needs one for each of the {steps} steps.")
        placeholder_states = self.linear.new_zeros(steps, self.state_dim)
        standard_inputs = self.standardise(placeholder_states, inputs)[:, self.state_dim :]
        with seeded(resolve_seed(seed), self.linear.device):
            start = seeds.sample(self.initial_distribution(), (count,))
            states = prior.sample_trajectories(self.dynamics(), start, standard_inputs)
        return self.state_scaler.restore(states)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean (D,) and covariance (D, D) of the training states, in standard units."""
        if self.occupied is None:
            return self.initial_mean, self.initial_covariance
        occupied = self.occupied.to(self.linear.device)
        return occupied[0], occupied[1:]

    def initial_distribution(self) -> dist.MultivariateNormal:
        """p(x₀) in standard units."""
        root = torch.linalg.cholesky_ex(self.initial_covariance).L
        return dist.MultivariateNormal(self.initial_mean, scale_tril=root, validate_args=False)

    def pyro_model(self, name: str, *, learn: bool = False) -> Callable[..., dist.TorchDistribution]:
        """Sample the function once, as the Pyro site `name`, and return `step(x, inputs=None)` for that draw.

        The site's prior is the current q(u), which for an untrained transition is the GP prior. With `learn`, the
        kernel, inducing points, linear part and noise become Pyro parameters under `name`.
        """
        return sites.sample_function(self, name, as_flag("learn", learn))

    def pyro_guide(self, name: str) -> None:
        """The Gaussian guide for the site of `pyro_model(name)`."""
        sites.guide(self, name)

    def adopt_guide(self, name: str) -> None:
        """Make what Pyro has learned under `name` this transition's own q(u), and reset that guide to match."""
        sites.adopt(self, name)


def _stabilising_factors(matrix: Tensor, changes: Tensor) -> Tensor:
    """A factor (S,) for each of the `changes` (S, D, D), so that no mode of `matrix` (D, D) is made to grow."""
    radius = float(torch.linalg.eigvals(matrix).abs().max())
    limit = max(LARGEST_STABLE_RADIUS, radius)
    factors = changes.new_ones(len(changes))
    for next_factor in STABILISING_FACTORS:
        changed = matrix + factors[:, None, None] * changes
        unstable = torch.linalg.eigvals(changed).abs().amax(1) > limit
        if not unstable.any():
            break
        factors[unstable] = next_factor
    return factors


def _column_labels(value: Any) -> set[Any]:
    """Those of a frame, a series or a mapping. Anything else has none."""
    if hasattr(value, "columns"):
        return set(value.columns)
    if hasattr(value, "keys"):
        return set(value.keys())
    return set()
