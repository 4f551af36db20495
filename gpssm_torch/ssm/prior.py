"""Trajectories from the GP-SSM prior, each function value conditioned on all the earlier ones."""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from gpssm_torch.gp.strategy import JITTER
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.ssm.dynamics import Dynamics, join

MOST_STEPS = 5000  # the cost is cubic


@torch.no_grad()
def sample_trajectories(dynamics: Dynamics, start: Tensor, inputs: Tensor) -> Tensor:
    """States (S, T, D) from `start` (S, D) under `inputs` (T, U), in standard units. q(u) plays no part."""
    steps = len(inputs)
    if steps > MOST_STEPS:
        raise ValueError(f"Exact prior sampling takes at most {MOST_STEPS} steps, got {steps}. Lower steps.")
    require_memory(16.0 * len(dynamics.function.gp.basis.whiten) * steps**2, "Prior sampling", "Lower steps.")
    return torch.stack([_trajectory(dynamics, x, inputs) for x in start])


def _trajectory(dynamics: Dynamics, x: Tensor, inputs: Tensor) -> Tensor:
    basis, steps = dynamics.function.gp.basis, len(inputs)
    visited = x.new_zeros(steps, dynamics.function.matrix.shape[1])
    whiten = x.new_zeros(len(basis.whiten), steps, steps)  # the inverse Cholesky factor, grown a row at a time
    draws, noise = seeds.normal(x, 2, len(basis.amplitude), steps)
    for t in range(steps):
        visited[t] = z = join(x, inputs[t])
        cross = basis.covariance(z[None], visited[: t + 1])[:, 0]
        row = (whiten[:, :t, :t] @ cross[:, :t, None])[..., 0]
        pivot = ((1 + JITTER) * cross[:, t] - row.square().sum(-1)).clamp_min(1e-30).sqrt()
        whiten[:, t, :t] = -(row[:, None] @ whiten[:, :t, :t])[:, 0] / pivot[:, None]
        whiten[:, t, t] = 1 / pivot
        value = basis.amplitude * ((row * draws[:, :t]).sum(-1) + pivot * draws[:, t])
        if basis.mean is not None:
            value = value + basis.mean(z[None])[:, 0]
        value = value + dynamics.noise.sqrt() * noise[:, t]
        x = linear(z, dynamics.function.matrix, dynamics.function.offset) + pad(value, (dynamics.integrators, 0))
    return visited[:, : len(x)]
