"""Equilibria, stability and limit cycles of the learned dynamics, with uncertainty from sampled functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.gp.functions import Functions
from gpssm_torch.inference import simulation
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.ssm.dynamics import Dynamics, jacobian, join

NEARBY = 0.5  # in standard deviations of the states: a sampled function's fixed point this close is the same one
SETTLING_STEPS = 8000


@dataclass(frozen=True)
class FixedPoint:
    """A state that the mean dynamics leave unchanged.

    Attributes:
        state: Shape (D,), in the states' units.
        eigenvalues: Of the Jacobian there, complex, shape (D,), largest modulus first. It is stable if all are below 1.
        probability: The share of the sampled functions that have a fixed point nearby.
        state_std: The spread (D,) of theirs.
        radius_std: The spread of their largest moduli.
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
        period_std: Its spread over them.
        probability: The share of the sampled functions that have one.
        orbit: States (steps, D) over a few periods, under the function with the median period.
    """

    period: float
    period_std: float
    probability: float
    orbit: Tensor


def _setting(model: GPSSM, inputs: Any, samples: int, steps: int, seed: int) -> tuple[Dynamics, Functions, Tensor]:
    """The frozen dynamics, sampled functions, and the standardised constant inputs (U,)."""
    transition = model.transition
    control = transition.linear.new_zeros(transition.input_dim)
    if inputs is not None:
        control = transition.standardise(transition.initial_mean, inputs)[..., transition.state_dim :]
        if control.ndim != 1:
            raise ValueError(f"inputs must be one constant row, of shape ({transition.input_dim},).")
    dynamics = transition.dynamics()
    simulation.require_path_memory(model, require_count("num_samples", samples, 2), steps, "state_dim")
    with seeded(seed, model.device):
        functions = transition.draw(samples)[0]
    return dynamics, functions, control


def _solve(dynamics: Dynamics, functions: Functions, x: Tensor, control: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method from x (S, N, D). Returns where it ends, whether that is a fixed point, and the Jacobians."""

    def step(states: Tensor) -> Tensor:
        return dynamics.function.under(functions, join(states, control))

    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    for _ in range(40):
        slopes = jacobian(step, x)
        move = torch.linalg.solve_ex(eye - slopes, step(x) - x)[0].nan_to_num(0.0, 0.0, 0.0)
        x = x + move / (move.norm(dim=-1, keepdim=True) / NEARBY).clamp_min(1)
        if move.abs().max() < 1e-8:
            break
    return x, (move.norm(dim=-1) < 1e-5) & ((step(x) - x).norm(dim=-1) < 1e-6), slopes


def _eigenvalues(slopes: Tensor) -> Tensor:
    values = torch.linalg.eigvals(slopes.cpu())
    return values.gather(-1, values.abs().argsort(-1, descending=True))


def _spread(values: Tensor) -> Tensor:
    return values.std(0) if len(values) > 1 else torch.full(values.shape[1:], torch.inf, dtype=values.dtype)


@torch.inference_mode(False)
@torch.no_grad()
def fixed_points(model: GPSSM, inputs: Any = None, *, num_samples: int = 50, seed: int = 0) -> list[FixedPoint]:
    """The fixed points in and around the region that the inducing points cover, in order of their first state.

    `inputs` (U,) are held constant, by default at their training mean.
    """
    dynamics, functions, control = _setting(model, inputs, num_samples, 100, seed)
    scaler, guesses = model.transition.state_scaler, dynamics.function.gp.basis.points[:, : model.transition.state_dim]
    guesses = torch.cat([guesses, model.transition.initial_mean[None]])
    ends, solved, slopes = (
        part[0] for part in _solve(dynamics, Functions.mean_of(dynamics.function.gp), guesses[None], control)
    )
    solved &= ((ends > guesses.amin(0) - 1) & (ends < guesses.amax(0) + 1)).all(-1)
    distinct: list[int] = []
    for index in sorted(solved.nonzero()[:, 0].tolist(), key=lambda index: float(ends[index, 0])):
        if all((ends[index] - ends[other]).norm() > 1e-3 for other in distinct):
            distinct.append(index)
    results = []
    for index in distinct:
        others, found, bends = (
            part[:, 0] for part in _solve(dynamics, functions, ends[index].expand(num_samples, 1, -1), control)
        )
        found &= (others - ends[index]).norm(dim=-1) < NEARBY
        radii = _eigenvalues(bends[found])[:, 0].abs()
        shares = float(found.double().mean()), float((radii < 1).sum()) / max(1, len(radii))
        spreads = _spread(scaler.restore(others[found]).cpu()), float(_spread(radii))
        results.append(
            FixedPoint(scaler.restore(ends[index]).cpu(), _eigenvalues(slopes[index]), shares[0], *spreads, shares[1])
        )
    return results


def _period(path: np.ndarray) -> float:
    """The period of a settled path (T, D), or NaN if it dies out, grows, or wanders as chaos does."""
    centred = path - path.mean(0)
    early, late = (np.sqrt(np.mean(half**2)) for half in np.split(centred, 2))
    if not (1e-3 < late < 1e3 and 0.95 < late / early < 1.05):
        return np.nan
    signal = centred[:, centred.std(0).argmax()]
    rises = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    times = rises + signal[rises] / (signal[rises] - signal[rises + 1])
    for loops in (1, 2, 3, 4):  # an orbit can cross its mean several times before it closes
        if len(times) > 3 * loops + 1:
            period = loops * (times[-1] - times[0]) / (len(times) - 1)
            rows = np.arange(len(path) - int(period) - 1)
            later = np.stack([np.interp(rows + period, np.arange(len(path)), column) for column in centred.T], 1)
            if np.sqrt(np.mean((later - centred[rows]) ** 2)) < 0.1 * late + late * min(0.3, 5 / period**2):
                return float(period)
    return np.nan


@torch.inference_mode(False)
@torch.no_grad()
def limit_cycle(model: GPSSM, inputs: Any = None, *, num_samples: int = 50, seed: int = 0) -> LimitCycle | None:
    """The oscillation that noiseless runs settle into, or None if fewer than a tenth of sampled functions have one.

    `inputs` (U,) are held constant, by default at their training mean. Periods of up to about 1000 steps are found.
    """
    dynamics, functions, control = _setting(model, inputs, num_samples, SETTLING_STEPS, seed)
    with seeded(seed, model.device):
        start = seeds.sample(model.transition.initial_distribution(), (num_samples,))
    paths = simulation.run_paths(model, dynamics, functions, start, control.expand(SETTLING_STEPS, -1), 0.0, seed)
    paths = paths[:, SETTLING_STEPS // 2 :].nan_to_num(1e6).clamp(-1e6, 1e6)
    periods = np.array([_period(path) for path in paths.cpu().numpy()])
    cycling = np.flatnonzero(~np.isnan(periods))
    if len(cycling) < num_samples / 10:
        return None
    middle = cycling[periods[cycling].argsort()[len(cycling) // 2]]
    orbit = model.transition.state_scaler.restore(paths[middle, -round(4 * periods[middle]) :]).cpu()
    return LimitCycle(float(periods[middle]), float(periods[cycling].std()), len(cycling) / num_samples, orbit)
