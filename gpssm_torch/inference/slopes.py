"""The mean model's derivatives at one point."""

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.ssm.dynamics import jacobian
from gpssm_torch.ssm.member import Member


@torch.inference_mode(False)
def linearised(member: Member, z: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """See `GPSSM.linearise`. `z` (P,) holds the standardised state and inputs."""
    if z.ndim != 1 or not bool(z.isfinite().all()):
        raise ValueError("state and inputs must each be one finite row, of the shapes (D,) and (U,).")
    transition = member.transition
    likelihood = member.likelihood
    size = transition.state_dim
    dynamics = transition.dynamics()
    any_outputs = z.new_zeros(1, 1, likelihood.output_dim)
    unknown_past = z.new_full((1, likelihood.history_length, likelihood.output_dim), torch.nan)

    def next_state_and_output(row: Tensor) -> Tensor:
        """(1, P) -> (1, D + E), in the user's units."""
        next_state, _, _ = dynamics.step(row)
        batch = Batch(any_outputs, row[None, :, size:], unknown_past, [1])
        output = likelihood.mean(batch, row[None, None, :, :size])[0, 0]
        return torch.cat([transition.state_scaler.restore(next_state), likelihood.restored_mean(output)], 1)

    scale = torch.cat([transition.state_scaler.scale, transition.input_scaler.scale])
    slopes = (jacobian(next_state_and_output, z[None])[0] / scale).cpu().numpy()
    return slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]
