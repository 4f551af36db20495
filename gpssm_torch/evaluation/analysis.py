"""Equilibria, stability and limit cycles of the learned dynamics, with uncertainty from sampled functions.

Both analyses hold the inputs u constant and turn the process noise off, which leaves the map x ↦ f(x, u).

A fixed point solves f(x) = x. Newton's method, x ← x + (I − J)⁻¹ (f(x) − x) with J = ∂f/∂x, is run on the mean
function from every inducing point. Then it is run on each sampled function from each solution, to see how far that
moves. A fixed point is stable if J's spectral radius is below 1.

A limit cycle is found by running each sampled function until it has settled. The path's upward crossings of its mean
suggest a period, which is accepted if the path, shifted by it, matches itself.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.gp.functions import Functions
from gpssm_torch.inference import simulation
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.ambient import verb
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.ssm.dynamics import Dynamics, jacobian, join

# Fixed points. Distances are in standard deviations of the states.
NEARBY = 0.5  # a sampled function's fixed point this close is the same one. No Newton step is longer
SAME_POINT = 1e-3  # two solutions for the mean function this close are one
REGION_MARGIN = 1  # about the inducing points. Further out the function is mostly its prior
MOST_NEWTON_STEPS = 40
FINISHED_STEP = 1e-8  # the iteration ends once no start moves further
SOLVED_STEP = 1e-5  # a start has reached a fixed point if its last step and its residual are below these
SOLVED_RESIDUAL = 1e-6
NEWTON_MEMORY_ROWS = 100  # Newton's method is allowed the memory of a simulation this long

# Limit cycles. Amplitudes are root mean squares, in standard deviations of the states.
SETTLING_STEPS = 8000  # the second half is examined, and it must hold about four periods
LARGEST_STATE = 1e6  # a path that has exploded is held here, so that its statistics stay finite
SMALLEST_AMPLITUDE = 1e-3
LARGEST_AMPLITUDE = 1e3
STEADY_RATIOS = (0.95, 1.05)  # between the amplitudes of the two halves of the examined path
MOST_CROSSINGS = 4  # of its mean, upwards, that an orbit may make before it closes
CLOSURE_TOLERANCE = 0.1  # of the amplitude, between the path and itself one period later
LARGEST_INTERPOLATION_ERROR = 0.3  # that is allowed on top, for periods of only a few rows
ORBIT_PERIODS = 4  # that are returned


@dataclass(frozen=True)
class FixedPoint:
    """A state that the mean dynamics leave unchanged.

    Attributes:
        state: Shape (D,), in the states' units.
        eigenvalues: Of the Jacobian there, complex, shape (D,), largest modulus first. It is stable if all are below 1.
        probability: The share of the sampled functions that have a fixed point nearby.
        state_std: The standard deviation (D,) of theirs.
        radius_std: The standard deviation of their largest moduli.
        stable_probability: The share of theirs that are stable.
    """

    state: Tensor
    eigenvalues: Tensor
    probability: float
    state_std: Tensor
    radius_std: float
    stable_probability: float


@dataclass(frozen=True)
class LimitCycle:
    """An oscillation that lasts with the process noise off.

    Attributes:
        period: In steps: the median over the sampled functions that have one.
        period_std: Its standard deviation over them.
        probability: The share of the sampled functions that have one.
        orbit: States (steps, D) over a few periods, under the function with the median period.
    """

    period: float
    period_std: float
    probability: float
    orbit: Tensor


class _SampledMaps(NamedTuple):
    """The frozen dynamics under constant inputs, with functions from their posterior."""

    dynamics: Dynamics
    functions: Functions
    inputs: Tensor  # (U,), in standard units


class _NewtonResult(NamedTuple):
    """For S functions, with N starts each."""

    states: Tensor  # (S, N, D): where each start ended
    solved: Tensor  # (S, N): whether that is a fixed point
    jacobians: Tensor  # (S, N, D, D)


def _sample_maps(model: GPSSM, inputs: Any, num_samples: int, num_steps: int, seed: int) -> _SampledMaps:
    """Check the arguments, and that paths of `num_steps` fit in memory, and draw the functions."""
    transition = model.transition
    if inputs is None:
        standard_inputs = transition.linear.new_zeros(transition.input_dim)
    else:
        state_and_inputs = transition.standardise(transition.initial_mean, inputs)
        standard_inputs = state_and_inputs[..., transition.state_dim :]
        if standard_inputs.ndim != 1:
            raise ValueError(f"inputs must be one constant row, of shape ({transition.input_dim},).")
    dynamics = transition.dynamics()
    simulation.require_path_memory(model, require_count("num_samples", num_samples, 2), num_steps, "state_dim")
    with seeded(seed, model.device):
        functions = transition.draw(num_samples).functions
    return _SampledMaps(dynamics, functions, standard_inputs)


@torch.inference_mode(False)
@verb
def fixed_points(model: GPSSM, inputs: Any = None, *, num_samples: int = 50, seed: int = 0) -> list[FixedPoint]:
    """The fixed points in and around the region that the inducing points cover, in order of their first state.

    `inputs` (U,) are held constant, by default at their training mean.
    """
    maps = _sample_maps(model, inputs, num_samples, NEWTON_MEMORY_ROWS, seed)
    gp = maps.dynamics.function.gp
    inducing_states = gp.basis.points[:, : model.transition.state_dim]
    starts = torch.cat([inducing_states, model.transition.initial_mean[None]])

    mean_map = maps._replace(functions=Functions.mean_of(gp))
    result = _newton(mean_map, starts[None])
    states = result.states[0]
    jacobians = result.jacobians[0]
    in_region = (states > starts.amin(0) - REGION_MARGIN) & (states < starts.amax(0) + REGION_MARGIN)
    accepted = result.solved[0] & in_region.all(-1)
    return [
        _with_uncertainty(model, maps, states[index], jacobians[index], num_samples)
        for index in _distinct(states, accepted)
    ]


def _newton(maps: _SampledMaps, x: Tensor) -> _NewtonResult:
    """Newton's method for f(x) = x, from the starts x (S, N, D)."""

    def f(states: Tensor) -> Tensor:
        return maps.dynamics.function.under(maps.functions, join(states, maps.inputs))

    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    for _ in range(MOST_NEWTON_STEPS):
        jacobians = jacobian(f, x)
        step = torch.linalg.solve_ex(identity - jacobians, f(x) - x).result
        step = step.nan_to_num(0.0, 0.0, 0.0)  # where I − J is singular, stay
        damping = (step.norm(dim=-1, keepdim=True) / NEARBY).clamp_min(1)
        x = x + step / damping
        if step.abs().max() < FINISHED_STEP:
            break
    residual = f(x) - x
    solved = (step.norm(dim=-1) < SOLVED_STEP) & (residual.norm(dim=-1) < SOLVED_RESIDUAL)
    return _NewtonResult(x, solved, jacobians)


def _distinct(states: Tensor, accepted: Tensor) -> list[int]:
    """One row number for each different point among the accepted states (N, D), in order of their first state."""
    candidates = accepted.nonzero()[:, 0].tolist()
    candidates.sort(key=lambda index: float(states[index, 0]))
    distinct: list[int] = []
    for index in candidates:
        if all((states[index] - states[other]).norm() > SAME_POINT for other in distinct):
            distinct.append(index)
    return distinct


def _with_uncertainty(
    model: GPSSM, maps: _SampledMaps, state: Tensor, mean_jacobian: Tensor, num_samples: int
) -> FixedPoint:
    """A fixed point (D,) of the mean function, with what becomes of it under the sampled functions."""
    result = _newton(maps, state.expand(num_samples, 1, -1))
    sampled_states = result.states[:, 0]
    is_nearby = (sampled_states - state).norm(dim=-1) < NEARBY
    persists = result.solved[:, 0] & is_nearby
    sampled_jacobians = result.jacobians[:, 0]
    spectral_radii = _eigenvalues(sampled_jacobians[persists])[:, 0].abs()
    num_stable = float((spectral_radii < 1).sum())
    scaler = model.transition.state_scaler
    return FixedPoint(
        state=scaler.restore(state).cpu(),
        eigenvalues=_eigenvalues(mean_jacobian),
        probability=float(persists.double().mean()),
        state_std=_sample_std(scaler.restore(sampled_states[persists]).cpu()),
        radius_std=float(_sample_std(spectral_radii)),
        stable_probability=num_stable / max(1, len(spectral_radii)),
    )


def _eigenvalues(matrices: Tensor) -> Tensor:
    """(..., D, D) -> (..., D), the largest modulus first."""
    values = torch.linalg.eigvals(matrices.cpu())
    return values.gather(-1, values.abs().argsort(-1, descending=True))


def _sample_std(samples: Tensor) -> Tensor:
    """Over the first axis. It is infinite if there are too few samples to tell."""
    if len(samples) < 2:
        return torch.full(samples.shape[1:], torch.inf, dtype=samples.dtype)
    return samples.std(0)


@torch.inference_mode(False)
@verb
def limit_cycle(model: GPSSM, inputs: Any = None, *, num_samples: int = 50, seed: int = 0) -> LimitCycle | None:
    """The oscillation that noiseless runs settle into, or None if fewer than a tenth of sampled functions have one.

    `inputs` (U,) are held constant, by default at their training mean. Periods of up to about 1000 steps are found.
    """
    maps = _sample_maps(model, inputs, num_samples, SETTLING_STEPS, seed)
    paths = _settled_paths(model, maps, num_samples, seed)
    periods = np.array([_period(path) for path in paths.cpu().numpy()])
    cycling = np.flatnonzero(~np.isnan(periods))
    if len(cycling) < num_samples / 10:
        return None
    by_period = cycling[periods[cycling].argsort()]
    median_sample = by_period[len(by_period) // 2]
    period = float(periods[median_sample])
    orbit = paths[median_sample, -round(ORBIT_PERIODS * period) :]
    return LimitCycle(
        period=period,
        period_std=float(periods[cycling].std()),
        probability=len(cycling) / num_samples,
        orbit=model.transition.state_scaler.restore(orbit).cpu(),
    )


def _settled_paths(model: GPSSM, maps: _SampledMaps, num_samples: int, seed: int) -> Tensor:
    """The second half (S, T, D) of a noiseless run under each function, from a draw of the initial state."""
    with seeded(seed, model.device):
        starts = seeds.sample(model.transition.initial_distribution(), (num_samples,))
    inputs = maps.inputs.expand(SETTLING_STEPS, -1)
    paths = simulation.run_paths(model, maps.dynamics, maps.functions, starts, inputs, noise_scale=0.0, seed=seed)
    settled = paths[:, SETTLING_STEPS // 2 :]
    return settled.nan_to_num(LARGEST_STATE).clamp(-LARGEST_STATE, LARGEST_STATE)


def _period(path: np.ndarray) -> float:
    """The period of a settled path (T, D), or NaN if it dies out, grows, or wanders as chaos does."""
    centred = path - path.mean(0)
    early, late = np.split(centred, 2)
    amplitude = _root_mean_square(late)
    if not SMALLEST_AMPLITUDE < amplitude < LARGEST_AMPLITUDE:
        return np.nan
    lowest_ratio, highest_ratio = STEADY_RATIOS
    if not lowest_ratio < amplitude / _root_mean_square(early) < highest_ratio:
        return np.nan

    widest_state = centred.std(0).argmax()
    crossings = _upward_crossings(centred[:, widest_state])
    num_intervals = len(crossings) - 1
    for crossings_per_period in range(1, MOST_CROSSINGS + 1):
        if num_intervals <= 3 * crossings_per_period:  # three periods or fewer prove nothing
            break
        period = crossings_per_period * (crossings[-1] - crossings[0]) / num_intervals
        # Between rows, a straight line misses a sinusoid by up to (2π / period)² / 8, about 5 / period².
        interpolation_error = min(LARGEST_INTERPOLATION_ERROR, 5 / period**2)
        if _closure_error(centred, period) < CLOSURE_TOLERANCE * amplitude + amplitude * interpolation_error:
            return float(period)
    return np.nan


def _upward_crossings(signal: np.ndarray) -> np.ndarray:
    """The times, in fractions of rows, at which the signal rises through zero."""
    rows = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    return rows + signal[rows] / (signal[rows] - signal[rows + 1])


def _closure_error(path: np.ndarray, period: float) -> float:
    """How far the path (T, D) lies from itself one period later."""
    all_rows = np.arange(len(path))
    rows = np.arange(len(path) - int(period) - 1)
    later = np.stack([np.interp(rows + period, all_rows, column) for column in path.T], 1)
    return _root_mean_square(later - path[rows])


def _root_mean_square(values: np.ndarray) -> float:
    return np.sqrt(np.mean(values**2))
