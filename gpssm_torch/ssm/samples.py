"""Draws from q(x), arranged for the updates that follow a sweep."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.ssm.dynamics import join

# The smallest noise variance that training starts from, in standard units. Under less, the sampled states merely
# repeat the start, and it cannot move.
LEAST_NOISE = 1e-4
PSEUDO_WEIGHT = 1e-9  # of one imagined residual of size 1, which decides a variance only where there is no other


class Samples(NamedTuple):
    """Draws from q(x): as paths, and as N transitions. Weights make sums estimate those over the whole series."""

    batch: Batch
    states: Tensor  # (B, S, T, D)
    row_weights: Tensor  # (B, 1, T)
    z: Tensor  # (N, P): the state and inputs that each transition leaves from
    successors: Tensor  # (N, D): the state that it arrives at
    weights: Tensor  # (N,)

    @staticmethod
    def of(batch: Batch, states: Tensor, successors: Tensor, weights: Tensor) -> "Samples":
        """From a sweep's `states` (B, S, T, D) and `successors` (B, S, T − 1, D), and each row's weight (B, T).

        `weights` is on the CPU, so choosing the transitions that count does not wait for the device.
        """
        num_samples = states.shape[1]
        num_rows = states.shape[2]
        device = states.device
        row_weights = weights.unsqueeze(1) / num_samples
        has_successor = torch.arange(1, num_rows) < torch.tensor(batch.lengths)[:, None, None]
        transition_weights = (row_weights[..., :-1] * has_successor).expand(-1, num_samples, -1).flatten()
        counted = transition_weights.nonzero()[:, 0]
        counted_on_device = counted.to(device)

        states = states.double()
        z = join(states[:, :, :-1], batch.inputs[:, None, :-1])
        return Samples(
            batch=batch,
            states=states,
            row_weights=row_weights.to(device),
            z=z.flatten(0, 2).index_select(0, counted_on_device),
            successors=successors.flatten(0, 2).index_select(0, counted_on_device).double(),
            weights=transition_weights[counted].to(device),
        )


def weighted_variance(residual: Tensor, weights: Tensor) -> Tensor:
    """The mean square over all but the last dimension, skipping NaN. A column with no values has variance 1."""
    observed_weights = (weights * ~residual.isnan()).flatten(0, -2)
    sum_of_squares = (residual.nan_to_num(0.0).square().flatten(0, -2) * observed_weights).sum(0)
    return (sum_of_squares + PSEUDO_WEIGHT) / (observed_weights.sum(0) + PSEUDO_WEIGHT)
