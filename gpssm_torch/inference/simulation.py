"""Free runs and forecasts, each path under a function of its own."""

from dataclasses import replace

import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.gp.functions import WAVES, Functions
from gpssm_torch.inference.results import Forecast, Simulation
from gpssm_torch.inference.sweeps import Diverged, final_cloud, sweep
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed, seeded
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.packing import obstacle
from gpssm_torch.ssm.dynamics import Dynamics, join
from gpssm_torch.ssm.parts import Parts
from gpssm_torch.ssm.protocol import Smoother


def require_path_memory(model: Parts, samples: int, steps: int, argument: str) -> None:
    """Refuse a simulation that cannot fit."""
    transition, width = model.transition, model.transition.state_dim + model.likelihood.output_dim
    function = 3 * WAVES * (len(transition.gp.variational_strategy.inducing_points) + width)
    size = 8.0 * (samples * (4 * steps * width + function) + 3 * steps * width)
    require_memory(
        size, f"Simulating {samples} paths of {steps} steps", f"Lower num_samples or {argument}.", model.device
    )


def _is_fused(model: Parts, dynamics: Dynamics) -> bool:
    return driver.permitted(obstacle(dynamics.function.gp), model.backend)


def run_paths(
    model: Parts, dynamics: Dynamics, functions: Functions, x: Tensor, inputs: Tensor, noisy: bool, seed: int
) -> Tensor:
    """States (S, T, D) from x (S, D) under `inputs` (T, U), each path under its own function."""
    white = noisy and model.transition.variance != "rbf" and not functions.has_residual
    dynamics = replace(dynamics, roles=("noise" if white else "ignored", "ignored"))
    if _is_fused(model, dynamics):
        return driver.run_paths(dynamics, functions, x, inputs, noisy, seed)
    rows = [x]
    for control in inputs[:-1]:
        z = join(rows[-1], control)
        x = dynamics.function.under(functions, z.unsqueeze(1))[:, 0]
        if white:
            x = x + dynamics.step(z)[1].sqrt() * torch.randn_like(x)
        elif noisy:
            x = x + torch.nn.functional.pad(dynamics.noise.sqrt(), (dynamics.integrators, 0)) * torch.randn_like(x)
        rows.append(x)
    return torch.stack(rows, 1)


def simulate(model: Parts, start: Tensor, inputs: Tensor, batch: Batch, noisy: bool, seed: int) -> Simulation:
    """Run from `start` (S, D) under `inputs` (T, U), and observe the last rows, which `batch` describes."""
    transition = model.transition
    dynamics = transition.dynamics()
    with seeded(seed, model.device):
        functions = Functions.draw(dynamics.function.gp, len(start), with_residual=transition.variance == "gp")
        states = run_paths(model, dynamics, functions, start.double(), inputs, noisy, seed)[:, -batch.lengths[0] :]
        if not bool(states.abs().max() < 1e30):
            raise Diverged("The simulated states grew without bound. Fit with stable=True, or simulate fewer steps.")
        observations = model.likelihood.scaler.restore(
            model.likelihood.simulate(batch, states, _is_fused(model, dynamics))
        )
    return Simulation(transition.state_scaler.restore(states).to(model.dtype), observations.to(model.dtype))


def forecast(model: Parts, series: Series, trial: int, smoother: Smoother, samples: int, seed: int) -> Forecast:
    """Continue one trial for as many rows as its inputs outlast its outputs."""
    length, total = len(series.outputs[trial]), len(series.inputs[trial])
    cloud = final_cloud(model, series.select([Window(trial, 0, length)]), smoother, derive_seed(seed, trial, 0))
    last = model.batch(series, [Window(trial, length - 1, length)])
    start = sweep(model, last, smoother, samples, derive_seed(seed, trial, 1), cloud).states[0, :, 0]
    future = model.batch(series, [Window(trial, length, total)])
    inputs = torch.cat([last.inputs[0], future.inputs[0]])
    result = simulate(model, start, inputs, future, True, derive_seed(seed, trial, 2))
    return Forecast(result.observations, result.states)
