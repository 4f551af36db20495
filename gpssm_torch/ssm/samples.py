"""Draws from q(x), arranged for the updates that follow a sweep."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.ssm.dynamics import join

LEAST_NOISE = 1e-4  # a start that claims less cannot move


class Samples(NamedTuple):
    """Draws from q(x): as paths, and as N transitions. Weights make sums estimate those over the whole series."""

    batch: Batch
    states: Tensor  # (B, S, T, D)
    row_weights: Tensor  # (B, 1, T)
    z: Tensor  # (N, P)
    successors: Tensor  # (N, D)
    weights: Tensor  # (N,)

    @staticmethod
    def of(batch: Batch, states: Tensor, successors: Tensor, weights: Tensor) -> "Samples":
        """`weights` (B, T) is on the CPU, so choosing the transitions that count does not wait for the device."""
        shape = states.shape[:3]
        weights = weights.unsqueeze(1) / shape[1]
        has_successor = torch.arange(1, shape[2]) < torch.tensor(batch.lengths)[:, None, None]
        pairs = (weights[..., :-1] * has_successor).expand(-1, shape[1], -1).flatten()
        index = pairs.nonzero()[:, 0]
        states, chosen = states.double(), index.to(states.device)
        z = join(states[:, :, :-1], batch.inputs[:, None, :-1]).flatten(0, 2).index_select(0, chosen)
        later = successors.flatten(0, 2).index_select(0, chosen).double()
        return Samples(batch, states, weights.to(z.device), z, later, pairs[index].to(z.device))


def weighted_variance(residual: Tensor, weights: Tensor) -> Tensor:
    """Over all but the last dimension, skipping NaN. A column with no values has variance 1."""
    weights = (weights * ~residual.isnan()).flatten(0, -2)
    return ((residual.nan_to_num(0.0).square().flatten(0, -2) * weights).sum(0) + 1e-9) / (weights.sum(0) + 1e-9)
