"""Free runs and forecasts, each path under a function of its own."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.gp.functions import WAVES, Functions
from gpssm_torch.gp.linear import affine_change
from gpssm_torch.inference.results import Forecast, Simulation
from gpssm_torch.inference.sweeps import Diverged, final_cloud, sweep
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed, seeded
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.packing import obstacle
from gpssm_torch.ssm.dynamics import Dynamics, join
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.linear import ROWS_AT_ONCE
from gpssm_torch.ssm.member import Calibration, Member
from gpssm_torch.ssm.protocol import Smoother


def require_path_memory(model: Member, samples: int, steps: int, argument: str) -> None:
    """Refuse a simulation that cannot fit."""
    transition, width = model.transition, model.transition.state_dim + model.likelihood.output_dim
    function = 3 * WAVES * (len(transition.gp.variational_strategy.inducing_points) + width)
    size = 8.0 * (samples * (4 * steps * width + function) + 3 * steps * width)
    require_memory(
        size, f"Simulating {samples} paths of {steps} steps", f"Lower num_samples or {argument}.", model.device
    )


def _is_fused(model: Member, dynamics: Dynamics) -> bool:
    return driver.permitted(obstacle(dynamics.function.gp), model.backend)


def run_paths(
    model: Member, dynamics: Dynamics, functions: Functions, x: Tensor, inputs: Tensor, noise: float, seed: int
) -> Tensor:
    """States (S, T, D) from x (S, D) under `inputs` (T, U), each under its own function. `noise` scales Q's root."""
    white = noise > 0 and model.transition.variance != "rbf" and not functions.has_residual
    dynamics = replace(dynamics, roles=("noise" if white else "ignored", "ignored"))
    if _is_fused(model, dynamics):
        return driver.run_paths(dynamics, functions, x, inputs, noise, seed)
    rows = [x]
    for control in inputs[:-1]:
        z = join(rows[-1], control)
        x = dynamics.function.under(functions, z.unsqueeze(1))[:, 0]
        if white:
            x = x + noise * dynamics.step(z)[1].sqrt() * seeds.normal(x)
        elif noise:
            x = x + noise * torch.nn.functional.pad(dynamics.noise.sqrt(), (dynamics.integrators, 0)) * seeds.normal(x)
        rows.append(x)
    return torch.stack(rows, 1)


def band_at(model: Member, horizon: int) -> Calibration | None:
    """The validation whose horizon is nearest, by ratio. It is void once the transition has lost its posterior."""
    if model.transition.laplace is None:
        return None
    return min(model.calibrations, key=lambda band: abs(math.log(band.horizon / horizon)), default=None)


def _disturbance(band: Calibration, count: int, steps: int) -> Tensor:
    """Paths (S, T, E) in opposite pairs. Each has a variance of its own, as the band's is only an estimate."""
    rng, pairs = seeds.numpy_generator(), (count + 1) // 2
    shocks = rng.standard_normal((pairs, steps, len(band.variance))) * np.sqrt(
        band.dof / rng.chisquare(band.dof, (pairs, 1, 1))
    )
    half = (
        torch.from_numpy(lfilter([math.sqrt(1 - band.decay**2)], [1, -band.decay], shocks, axis=1))
        * band.variance.sqrt()
    )
    return torch.stack([half, -half], 1).flatten(0, 1)[:count]


def _emission_change(likelihood: Likelihood, normal: Tensor, states: Tensor, inputs: Tensor) -> Tensor:
    assert likelihood.laplace is not None
    linear, weights = likelihood.laplace.changes(normal)
    size = states.shape[-1]
    change = states @ linear[..., :size].mT + affine_change(linear[..., size:], inputs)
    if likelihood.gp is not None:
        drawn = replace(Functions.mean_of(likelihood.gp.posterior()), weights=weights)
        change += torch.cat([drawn(rows) for rows in states.split(max(1, ROWS_AT_ONCE // len(states)), 1)], 1)
    return change


def simulate(model: Member, start: Tensor, inputs: Tensor, batch: Batch, noisy: bool, seed: int) -> Simulation:
    """Run from `start` (S, D) under `inputs` (T, U), and observe the last rows, which `batch` describes."""
    transition, likelihood, steps = model.transition, model.likelihood, batch.lengths[0]
    dynamics, band = transition.dynamics(), band_at(model, steps)
    gain = band.gain if band else 1.0
    with seeded(seed, model.device):
        functions, normal = transition.draw(len(start), gain)
        states = run_paths(model, dynamics, functions, start.double(), inputs, gain * noisy, seed)[:, -steps:]
        if not bool(states.amax() - states.amin() < 1e30):
            raise Diverged("The simulated states grew without bound. Fit with stable=True, or simulate fewer steps.")
        observations = likelihood.simulate(batch, states, _is_fused(model, dynamics))
        if normal is not None:
            observations = observations + _emission_change(likelihood, normal, states, batch.inputs[0])
        if noisy and band and band.variance.any():
            observations = observations + _disturbance(band, len(start), steps).to(observations.device)
    restored = transition.state_scaler.restore(states), likelihood.restore(observations)
    return Simulation(*(part.to(model.dtype) for part in restored))


def forecast(model: Member, series: Series, trial: int, smoother: Smoother, samples: int, seed: int) -> Forecast:
    """Continue one trial for as many rows as its inputs outlast its outputs."""
    length, total = len(series.outputs[trial]), len(series.inputs[trial])
    cloud = final_cloud(model, series.select([Window(trial, 0, length)]), smoother, derive_seed(seed, trial, 0))
    last = model.batch(series, [Window(trial, length - 1, length)])
    start = sweep(model, last, smoother, samples, derive_seed(seed, trial, 1), cloud).states[0, :, 0]
    future = model.batch(series, [Window(trial, length, total)])
    inputs = torch.cat([last.inputs[0], future.inputs[0]])
    result = simulate(model, start, inputs, future, True, derive_seed(seed, trial, 2))
    return Forecast(result.observations, result.states)
