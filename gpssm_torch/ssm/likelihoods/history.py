"""Terms for each unit's own recent counts, and their feedback during a simulation."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.fused.history import feed_back
from gpssm_torch.runtime import seeds
from gpssm_torch.ssm.likelihoods.families import Family

MOST_BUMPS = 10


def smooth_basis(length: int) -> Tensor:
    """Raised cosines (K, length), oldest lag first: one bin wide at the last bin, and wider further back."""
    if length <= MOST_BUMPS:
        return torch.eye(length, dtype=torch.float64).flip(1)
    position = torch.log(torch.arange(length, 0, -1, dtype=torch.float64) + 2)
    position = (position - position[-1]) / (position[0] - position[-1]) * (MOST_BUMPS - 1)
    distance = (position - torch.arange(MOST_BUMPS).unsqueeze(1)).clamp(-1, 1)
    bumps = (1 + torch.cos(math.pi * distance)) / 2
    return bumps / bumps.norm(dim=1, keepdim=True).clamp_min(1e-12)


class History(nn.Module):
    """Features of the last `length` counts of each of E units. A missing count stands at the unit's mean."""

    basis: Tensor
    busiest: Tensor

    def __init__(self, length: int, units: int) -> None:
        super().__init__()
        self.scaler = Scaler(units)
        self.register_buffer("basis", smooth_basis(length))
        self.register_buffer("busiest", torch.full((units,), 1e6, dtype=torch.float64))  # counts in `length` bins

    def adapt(self, series: Series) -> None:
        """Learn each unit's mean, spread and busiest stretch."""
        moments, length = column_moments(series.outputs), self.basis.shape[1]
        self.scaler.set(moments.mean, np.maximum(moments.std, 1))
        busiest, rows = np.maximum(1, moments.mean * length), max(4 * length, 2**20 // series.output_dim)
        for trial in series.outputs:
            for start in range(0, len(trial), rows):
                block = np.nan_to_num(np.asarray(trial[start : start + rows + length], dtype=float))
                total = np.pad(block, ((length, 0), (0, 0))).cumsum(0)
                busiest = np.maximum(busiest, (total[length:] - total[:-length]).max(0))
        self.busiest.copy_(torch.as_tensor(busiest))

    def features(self, batch: Batch) -> Tensor:
        """Shape (B, T, E, K). Row t sees only the rows before it."""
        counts = self.scaler.standardise(torch.cat([batch.past, batch.outputs[:, :-1]], 1)).nan_to_num(0.0)
        filtered = conv1d(counts.mT.flatten(0, 1).unsqueeze(1), self.basis.unsqueeze(1))
        return filtered.unflatten(0, (len(counts), -1)).permute(0, 3, 1, 2)

    def filters(self, weights: Tensor) -> Tensor:
        """What each lag's count, less its mean, adds to η: shape (H, E), oldest first, for `weights` (E, K)."""
        return (weights @ self.basis).T / self.scaler.scale

    def simulate(self, family: Family, eta: Tensor, weights: Tensor, past: Tensor, fused: bool) -> Tensor:
        """Counts (S, T, E) for predictors `eta` (S, T, E) plus the feedback of those counts, after `past` (H, E).

        Self-excitation can run away. A unit that outdoes its busiest training stretch therefore forgets its recent
        counts, and its rate in one bin never exceeds that stretch's total.
        """
        filters = self.filters(weights)
        recent = (past - self.scaler.loc).nan_to_num(0.0)
        limit = self.busiest - self.scaler.loc * len(past)
        ceiling, mixture = family.link(self.busiest), family.poisson_mixture()
        if fused and mixture:
            counts = eta.double().contiguous().clone()
            rng = seeds.numpy_generator()
            arrays = (counts, filters, recent, self.scaler.loc, limit, ceiling, mixture[0].double())
            feed_back(*(a.contiguous().numpy() for a in arrays), mixture[1], np.empty(len(past)), rng)
            return counts
        recent, rows = recent.expand(len(eta), -1, -1), []
        for predictor in eta.unbind(1):
            rows.append(family.draw(torch.minimum(predictor + (recent * filters).sum(1), ceiling)))
            recent = torch.cat([recent[:, 1:], (rows[-1] - self.scaler.loc).unsqueeze(1)], 1)
            recent = recent * (recent.sum(1, keepdim=True) <= limit + 1e-9)
        return torch.stack(rows, 1)
