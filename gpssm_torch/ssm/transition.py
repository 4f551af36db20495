"""The transition model: a linear part, a sparse GP and process noise."""

import math
from collections.abc import Callable
from typing import Any, Literal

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
from gpssm_torch.gp.sparse import DoubleModule, SparseGP, is_plain
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import as_flag, require_choice, require_count
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import resolve_seed, seeded
from gpssm_torch.ssm import prior, sites
from gpssm_torch.ssm.dynamics import OBJECTIVES, VARIANCES, Dynamics, Role, join
from gpssm_torch.ssm.physics import Physics

LEAST_VARIANCE = 1e-10  # gives noiseless states a density, in standard units


class Transition(DoubleModule):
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
        self.state_dim = state_dim = require_count("state_dim", state_dim)
        self.input_dim = input_dim = require_count("input_dim", input_dim, 0)
        require_choice("structure", structure, ("full", "second_order"))
        require_choice("variance", variance, tuple(VARIANCES))
        if structure == "second_order" and state_dim < 2:
            raise ValueError('structure="second_order" needs a state_dim of 2 or more.')
        require_memory(80.0 * state_dim * (state_dim + input_dim), "This transition", "Lower state_dim.")
        self.structure, self.variance = structure, variance
        self.integrators = state_dim // 2 if structure == "second_order" else 0
        driven = state_dim - self.integrators
        self.gp = SparseGP(state_dim + input_dim, driven, num_inducing, kernel, mean)
        self.log_noise = nn.Parameter(torch.full((driven,), -2.0, dtype=torch.float64))
        self.state_scaler, self.input_scaler = Scaler(state_dim), Scaler(input_dim)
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
        self.gp.mean_module = Physics(module, self.state_scaler, self.input_scaler)

    def tie_integrators(self) -> None:
        """Write x₁' = x₁ + x₂, which holds in the user's units, into the standardised linear part."""
        loc, scale = self.state_scaler.loc, self.state_scaler.scale
        for row in range(self.integrators):
            rate = row + self.integrators
            self.linear[row] = 0
            self.linear[row, row] = 1
            self.linear[row, rate] = scale[rate] / scale[row]
            self.linear[row, -1] = loc[rate] / scale[row]

    def _roles(self, objective: str | None) -> tuple[Role, Role]:
        roles = VARIANCES[self.variance] if objective is None else OBJECTIVES[objective]
        return ("ignored", roles[1]) if self.variance == "rbf" else roles

    def dynamics(self, objective: str | None = None) -> Dynamics:
        """Freeze the auxiliary model of a training `objective`, or by default the predictive distribution."""
        function = LinearGP(self.linear[:, :-1].clone(), self.linear[:, -1].clone(), self.gp.posterior())
        return Dynamics(function, self.log_noise.detach().exp(), self._roles(objective))

    def prior_mean(self, basis: Basis, z: Tensor) -> Tensor:
        """The driven states' next value (G, N) at z (N, P), before the GP adds to it."""
        rows = self.linear[self.integrators :]
        mean = torch.addmm(rows[:, -1:], rows[:, :-1], z.T)
        return mean if basis.mean is None else mean + basis.mean(z)

    def evidence(
        self,
        basis: Basis,
        z: Tensor,
        successors: Tensor,
        weights: Tensor,
        objective: str = "paper",
    ) -> tuple[Statistics, Tensor]:
        """Statistics of N weighted steps from z (N, P) to `successors` (N, D), and the rest of their term in the bound.

        The term is the rest plus `statistics.expected_log(q)`.
        """
        features, residual = basis.project(z)
        targets = successors[:, self.integrators :].T - self.prior_mean(basis, z)
        variance, misfit, role = self.log_noise.exp().unsqueeze(1), targets.square(), self._roles(objective)[0]
        if role == "noise":
            variance = variance + residual * basis.amplitude.square().unsqueeze(1)
        elif role == "penalty":
            misfit = misfit + residual * basis.amplitude.square().unsqueeze(1)
        rest = -0.5 * (misfit / variance + (2 * math.pi * variance).log()).sum(0) @ weights
        return basis.statistics(features, targets, weights, variance.reciprocal()), rest

    def strain(self, basis: Basis, residual: Tensor) -> Tensor:
        """The largest B / Q over the states (N,), from the unscaled B (K, N): how badly the inducing points cover."""
        return (residual * (basis.amplitude**2 / self.log_noise.exp()).unsqueeze(-1)).amax(0)

    def set_coverage(self, z: Tensor) -> None:
        """Note how well the inducing points cover the training states and inputs z (N, P)."""
        basis = self.gp.frozen_basis()
        strain = self.strain(basis, basis.project(z)[1])
        self.coverage.copy_(strain.sort()[0][int(0.99 * len(strain))])

    def draw(self, count: int, gain: float = 1.0) -> tuple[Functions, Tensor | None]:
        """Functions from the posterior, and any normal values (S, R) of `doubt` behind them.

        `gain` scales those. They come in opposite pairs, which steadies their mean.
        """
        normal = changes = None
        if self.laplace is not None:
            half = gain * seeds.normal(self.linear, (count + 1) // 2, self.laplace.linear.shape[-1])
            normal = torch.stack([half, -half], 1).flatten(0, 1)[:count]
            if self.laplace.stable:
                normal = normal * self._stable_shares(self.laplace.changes(normal)[0]).unsqueeze(1)
            changes = self.laplace.changes(normal)
        return Functions.draw(self.gp.posterior(), count, with_residual=self.variance == "gp", changes=changes), normal

    def _stable_shares(self, changes: Tensor) -> Tensor:
        """A factor (S,) for each change of the linear part, so that no mode grows.

        The opposite change comes first: at an integrator, that is exactly the posterior cut off at stability.
        """
        matrix, changes = (part[..., : self.state_dim].cpu() for part in (self.linear, changes))
        limit, shares = (
            max(1 + 1e-6, float(torch.linalg.eigvals(matrix).abs().max())),
            torch.ones(len(changes)).double(),
        )
        for share in (-1.0, 0.5, -0.5, 0.2, -0.2, 0.05, -0.05, 0.0):
            if not (
                growing := torch.linalg.eigvals(matrix + shares[:, None, None] * changes).abs().amax(1) > limit
            ).any():
                break
            shares[growing] = share
        return shares.to(self.linear.device)

    def standardise(self, x: Any, inputs: Any) -> Tensor:
        """Check states (..., D) and inputs (..., U) in the user's units, and join them in standard ones."""
        x = self.as_rows("x", x, self.state_dim)
        if (inputs is None) != (self.input_dim == 0):
            remedy = "pass inputs" if self.input_dim else "leave inputs out"
            raise ValueError(f"This transition takes {self.input_dim} input(s): {remedy}.")
        x = self.state_scaler.standardise(x)
        if inputs is None:
            return x
        return join(x, self.input_scaler.standardise(self.as_rows("inputs", inputs, self.input_dim)))

    def as_rows(self, name: str, value: Any, width: int) -> Tensor:
        """`value` as a float64 tensor (..., width) on this device."""
        if not isinstance(value, Tensor):
            if name == "inputs":
                value = rows_by_name(name, value, self.input_names, self.conventions.categories)
            else:  # states can go by any names, such as those of `to_frame`
                own = set(getattr(value, "columns", getattr(value, "keys", list)()))
                value = rows_by_name(name, value, self.state_names if own == set(self.state_names or ()) else None, {})
            value = torch.tensor(value, dtype=torch.float64)
        value = value.to(self.linear)
        if value.ndim == 0 and width == 1:
            return value.unsqueeze(-1)
        if value.ndim == 0 or value.shape[-1] != width:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, and its last dimension must be {width}.")
        return value

    def normal(self, mean: Tensor, variance: Tensor, like: Any) -> dist.TorchDistribution:
        """Standardised moments (..., D) as a distribution in the user's units, with the dtype of `like`."""
        dtype = like.dtype if isinstance(like, Tensor) and like.is_floating_point() else torch.float64
        std = variance.clamp_min(LEAST_VARIANCE).sqrt() * self.state_scaler.scale
        checks = None if is_plain(mean) else False  # they would wait for a device, and cannot be traced
        return dist.Independent(
            dist.Normal(self.state_scaler.restore(mean).to(dtype), std.to(dtype), checks), 1, checks
        )

    def forward(self, x: Any, inputs: Any = None) -> dist.TorchDistribution:
        """The distribution of the next state, with the function's uncertainty and the process noise.

        `x` (..., D) and `inputs` (..., U) broadcast, and are in the user's units. The result has event shape (D,)
        and the dtype of `x`. It is differentiable in both arguments, and not in the model's parameters.
        """
        mean, variance, _ = self.dynamics().step(self.standardise(x, inputs))
        return self.normal(mean, variance, x)

    def sample_functions(self, num_samples: int = 1, *, seed: int | None = None) -> Callable[..., Tensor]:
        """Draw S noiseless transitions from the posterior, as one differentiable callable.

        It maps `x` (N, D) or (S, N, D), and `inputs` likewise, to next states (S, N, D), in the user's units.
        """
        dynamics, count = self.dynamics(), require_count("num_samples", num_samples)
        require_memory(4e3 * count * len(dynamics.function.gp.basis.points), "This draw", "Lower num_samples.")
        with seeded(resolve_seed(seed), self.linear.device):
            functions = self.draw(count)[0]

        def evaluate(x: Any, inputs: Any = None) -> Tensor:
            z = self.standardise(x, inputs)
            if z.ndim > 3 or (z.ndim == 3 and len(z) not in (1, count)):
                raise ValueError(f"x must have shape (N, D) or ({count}, N, D), got {tuple(z.shape[:-1])} rows.")
            return self.state_scaler.restore(
                dynamics.function.under(functions, torch.atleast_2d(z).expand(count, -1, -1))
            )

        return evaluate

    def sample_prior(self, steps: int, inputs: Any = None, *, num_samples: int = 1, seed: int | None = None) -> Tensor:
        """Trajectories (S, steps, D) from the GP-SSM prior, by exact sequential conditioning: O(S steps³) time.

        `inputs` has shape (steps, U). States and inputs are in the user's units.
        """
        steps, count = require_count("steps", steps), require_count("num_samples", num_samples)
        require_memory(16.0 * (count + 1) * steps * self.state_dim, "Prior sampling", "Lower steps or num_samples.")
        origin = self.linear.new_zeros(steps, self.state_dim)
        if inputs is not None and len(inputs) != steps:
            raise ValueError(f"inputs has {len(inputs)} rows, and needs one for each of the {steps} steps.")
        controls = self.standardise(origin, inputs)[:, self.state_dim :]
        with seeded(resolve_seed(seed), self.linear.device):
            start = seeds.sample(self.initial_distribution(), (count,))
            return self.state_scaler.restore(prior.sample_trajectories(self.dynamics(), start, controls))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean (D,) and covariance (D, D) of the training states, in standard units."""
        if self.occupied is None:
            return self.initial_mean, self.initial_covariance
        occupied = self.occupied.to(self.linear.device)
        return occupied[0], occupied[1:]

    def initial_distribution(self) -> dist.MultivariateNormal:
        """p(x₀) in standard units."""
        root = torch.linalg.cholesky_ex(self.initial_covariance)[0]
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
