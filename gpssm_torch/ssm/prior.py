"""Trajectories from the GP-SSM prior, each function value conditioned on all the earlier ones (the paper's equation 4).

Let K = L Lᵀ be the covariance of the GP's values at the points visited so far, so that those values are L ε for
standard normal ε. A new point has the covariances k with them, and the variance κ. It adds one row to the factor:

    l = L⁻¹ k,    d = √(κ − lᵀ l),    new value = lᵀ ε + d ε_new.

Only L⁻¹ is kept. Its new row is (−lᵀ L⁻¹ / d, 1 / d), so step t costs O(t²).
"""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from gpssm_torch.gp.strategy import JITTER
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.ssm.dynamics import Dynamics, join

MOST_STEPS = 5000  # the cost is cubic
SMALLEST_CONDITIONAL_VARIANCE = 1e-30  # keeps d positive where rounding has used up the jitter


@torch.no_grad()
def sample_trajectories(dynamics: Dynamics, start: Tensor, inputs: Tensor) -> Tensor:
    """States (S, T, D) from `start` (S, D) under `inputs` (T, U), in standard units. q(u) plays no part."""
    steps = len(inputs)
    if steps > MOST_STEPS:
        raise ValueError(f"Exact prior sampling takes at most {MOST_STEPS} steps, got {steps}. Lower steps.")
    num_kernels = len(dynamics.function.gp.basis.whiten)
    require_memory(16.0 * num_kernels * steps**2, "Prior sampling", "Lower steps.")
    return torch.stack([_trajectory(dynamics, x, inputs) for x in start])


def _trajectory(dynamics: Dynamics, x: Tensor, inputs: Tensor) -> Tensor:
    """One path (T, D) from the state x (D,)."""
    function = dynamics.function
    basis = function.gp.basis
    steps = len(inputs)
    visited = x.new_zeros(steps, function.matrix.shape[1])
    inverse_factor = x.new_zeros(len(basis.whiten), steps, steps)  # L⁻¹ for each kernel
    gp_normals, noise_normals = seeds.normal(x, 2, len(basis.amplitude), steps)
    for t in range(steps):
        z = join(x, inputs[t])
        visited[t] = z
        covariances = basis.covariance(z[None], visited[: t + 1])[:, 0]  # k, and then κ
        earlier = inverse_factor[:, :t, :t]
        factor_row = (earlier @ covariances[:, :t, None])[..., 0]
        conditional_variance = (1 + JITTER) * covariances[:, t] - factor_row.square().sum(-1)
        conditional_std = conditional_variance.clamp_min(SMALLEST_CONDITIONAL_VARIANCE).sqrt()
        inverse_factor[:, t, :t] = -(factor_row[:, None] @ earlier)[:, 0] / conditional_std[:, None]
        inverse_factor[:, t, t] = 1 / conditional_std

        conditional_mean = (factor_row * gp_normals[:, :t]).sum(-1)
        value = basis.amplitude * (conditional_mean + conditional_std * gp_normals[:, t])
        if basis.mean is not None:
            value = value + basis.mean(z[None])[:, 0]
        value = value + dynamics.noise.sqrt() * noise_normals[:, t]
        x = linear(z, function.matrix, function.offset) + pad(value, (dynamics.integrators, 0))
    return visited[:, : len(x)]
