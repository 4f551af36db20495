"""Drawing particles by their weights, for B sequences at once."""

import torch
from torch import Tensor

from gpssm_torch.runtime import seeds


def pick(values: Tensor, index: Tensor) -> Tensor:
    """The particles `index` (B, K) of `values` (B, N, ...)."""
    trailing = values.shape[2:]
    singletons = (1,) * len(trailing)
    return values.gather(1, index.reshape(index.shape + singletons).expand(index.shape + trailing))


def multinomial_indices(weights: Tensor, count: int) -> Tensor:
    """Independent indices (B, count), with the probabilities `weights` (B, N)."""
    return _quantiles(weights, seeds.uniform(weights, len(weights), count))


def systematic_indices(weights: Tensor, grid: Tensor) -> Tensor:
    """Indices (B, K) from one uniform draw, which shifts the `grid` of the K levels k / K (Kitagawa, 1996)."""
    uniform = seeds.uniform(weights, len(weights), 1)
    return _quantiles(weights, torch.add(grid, uniform, alpha=1 / len(grid)))


def _quantiles(weights: Tensor, levels: Tensor) -> Tensor:
    last = weights.shape[-1] - 1  # rounding can leave the weights' sum below a level
    return torch.searchsorted(weights.cumsum(-1), levels).clamp_max_(last)
