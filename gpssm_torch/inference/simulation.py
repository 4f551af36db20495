"""Free runs of one member. Each path keeps one draw of the function: x[t + 1] = f(x[t], u[t]) + noise, f ~ q(f).

A calibration from validation corrects the paths' spread. Where they were too wide, its gain scales down the process
noise and the draws of f. Where they were too narrow, it adds an AR(1) disturbance to the outputs.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.gp.functions import WAVES, Functions
from gpssm_torch.gp.linear import affine_change
from gpssm_torch.inference.results import Forecast, Simulation
from gpssm_torch.inference.sweeps import Diverged, sweep
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.packing import obstacle
from gpssm_torch.ssm.dynamics import Dynamics, join
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.linear import ROWS_AT_ONCE
from gpssm_torch.ssm.member import Calibration, Member
from gpssm_torch.ssm.protocol import Cloud, Smoother

LARGEST_STATE = 1e30  # in standard units: still finite in float32


def require_path_memory(member: Member, samples: int, steps: int, argument: str) -> None:
    """Refuse a simulation that cannot fit. `argument` is what the user calls `steps`."""
    width = member.transition.state_dim + member.likelihood.output_dim
    inducing = len(member.transition.gp.variational_strategy.inducing_points)
    function_values = 3 * WAVES * (inducing + width)
    path_values = 4 * steps * width
    size = 8.0 * (samples * (path_values + function_values) + 3 * steps * width)
    job = f"Simulating {samples} paths of {steps} steps"
    require_memory(size, job, f"Lower num_samples or {argument}.", member.device)


def draw_states(member: Member, series: Series, belief: Cloud, smoother: Smoother, samples: int, seed: int) -> Tensor:
    """Samples (S, D) of the `belief` at one trial's last observed row. Only its smoother knows what a cloud means."""
    length = series.lengths[0]
    last_row = member.batch(series, [Window(0, length - 1, length)])
    return sweep(member, last_row, smoother, samples, seed, belief).states[0, :, 0]


def forecast(member: Member, series: Series, start: Tensor, seed: int) -> Forecast:
    """From `start` (S, D) at one trial's last observed row, for as many rows as its inputs outlast its outputs."""
    length = series.lengths[0]
    total = len(series.inputs[0])
    last_row = member.batch(series, [Window(0, length - 1, length)])
    future = member.batch(series, [Window(0, length, total)])
    inputs = torch.cat([last_row.inputs[0], future.inputs[0]])
    result = simulate(member, start, inputs, future, True, seed)
    return Forecast(result.observations, result.states)


def simulate(member: Member, start: Tensor, inputs: Tensor, batch: Batch, noisy: bool, seed: int) -> Simulation:
    """Run from `start` (S, D) under `inputs` (T, U), and observe the last rows, which `batch` describes."""
    transition = member.transition
    likelihood = member.likelihood
    dynamics = transition.dynamics()
    steps = batch.lengths[0]
    nearest = member.nearest_calibration(steps)
    calibration = None if nearest is None else member.calibrations[nearest]
    gain = 1.0 if calibration is None else calibration.gain
    noise_scale = gain if noisy else 0.0
    with seeded(seed, member.device):
        functions, laplace_draws = transition.draw(len(start), gain)
        states = run_paths(member, dynamics, functions, start.double(), inputs, noise_scale, seed)[:, -steps:]
        if not bool(states.amax() - states.amin() < LARGEST_STATE):
            raise Diverged("The simulated states grew without bound. Fit with stable=True, or simulate fewer steps.")
        observations = likelihood.simulate(batch, states, _is_fused(member, dynamics))
        if laplace_draws is not None:
            observations = observations + _emission_change(likelihood, laplace_draws, states, batch.inputs[0])
        if noisy and calibration is not None and calibration.variance.any():
            observations = observations + _disturbance(calibration, len(start), steps).to(observations.device)
    states = transition.state_scaler.restore(states)
    observations = likelihood.restore(observations)
    return Simulation(states.to(member.dtype), observations.to(member.dtype))


def run_paths(
    member: Member, dynamics: Dynamics, functions: Functions, x: Tensor, inputs: Tensor, noise_scale: float, seed: int
) -> Tensor:
    """States (S, T, D) from x (S, D) under `inputs` (T, U), each under its own function.

    `noise_scale` multiplies the process noise's standard deviation.
    """
    # What the inducing points leave unexplained is in the drawn functions, or absent, or else fresh noise.
    residual_is_noise = noise_scale > 0 and member.transition.variance != "rbf" and not functions.has_residual
    dynamics = replace(dynamics, roles=("noise" if residual_is_noise else "ignored", "ignored"))
    if _is_fused(member, dynamics):
        return driver.run_paths(dynamics, functions, x, inputs, noise_scale, seed)
    deviation = pad(dynamics.noise.sqrt(), (dynamics.integrators, 0))
    rows = [x]
    for control in inputs[:-1]:
        z = join(rows[-1], control)
        following = dynamics.function.under(functions, z.unsqueeze(1))[:, 0]
        if residual_is_noise:
            _, variance, _ = dynamics.step(z)
            deviation = variance.sqrt()
        if noise_scale:
            following = following + noise_scale * deviation * seeds.normal(following)
        rows.append(following)
    return torch.stack(rows, 1)


def _is_fused(member: Member, dynamics: Dynamics) -> bool:
    return driver.permitted(obstacle(dynamics.function.gp), member.backend)


def _emission_change(likelihood: Likelihood, laplace_draws: Tensor, states: Tensor, inputs: Tensor) -> Tensor:
    """How far (S, T, E) each path's draw of the emission is from the mean one, along its `states` (S, T, D)."""
    assert likelihood.laplace is not None
    linear, weights = likelihood.laplace.changes(laplace_draws)
    size = states.shape[-1]
    change = states @ linear[..., :size].mT + affine_change(linear[..., size:], inputs)
    if likelihood.gp is not None:
        functions = replace(Functions.mean_of(likelihood.gp.posterior()), weights=weights)
        blocks = states.split(max(1, ROWS_AT_ONCE // len(states)), 1)
        change += torch.cat([functions(block) for block in blocks], 1)
    return change


def _disturbance(calibration: Calibration, count: int, steps: int) -> Tensor:
    """AR(1) paths (S, T, E) from zero, in antithetic pairs.

    The calibration's variance is only an estimate, so each pair draws its own, which makes the paths Student's.
    """
    rng = seeds.numpy_generator()
    pairs = (count + 1) // 2
    shocks = rng.standard_normal((pairs, steps, len(calibration.variance)))
    shocks = shocks * np.sqrt(calibration.dof / rng.chisquare(calibration.dof, (pairs, 1, 1)))
    decay = calibration.decay
    unit_paths = lfilter([math.sqrt(1 - decay**2)], [1, -decay], shocks, axis=1)  # their variance tends to 1
    paths = torch.from_numpy(unit_paths) * calibration.variance.sqrt().cpu()
    return torch.stack([paths, -paths], 1).flatten(0, 1)[:count]
