"""The mean model's derivatives at one point."""

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.ssm.dynamics import jacobian
from gpssm_torch.ssm.member import Member


@torch.inference_mode(False)
def linearised(model: Member, z: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """See `GPSSM.linearise`. `z` (P,) holds the standardised state and inputs."""
    if z.ndim != 1 or not bool(z.isfinite().all()):
        raise ValueError("state and inputs must each be one finite row, of the shapes (D,) and (U,).")
    transition, likelihood, size = model.transition, model.likelihood, model.transition.state_dim
    dynamics, zeros = transition.dynamics(), z.new_zeros(1, 1, likelihood.output_dim)
    past = z.new_full((1, likelihood.history_length, likelihood.output_dim), torch.nan)

    def both(rows: Tensor) -> Tensor:
        mean = likelihood.mean(Batch(zeros, rows[None, :, size:], past, [1]), rows[None, None, :, :size])[0, 0]
        return torch.cat([transition.state_scaler.restore(dynamics.step(rows)[0]), likelihood.restored_mean(mean)], 1)

    scale = torch.cat([transition.state_scaler.scale, transition.input_scaler.scale])
    slopes = (jacobian(both, z[None])[0] / scale).cpu().numpy()
    return slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]
