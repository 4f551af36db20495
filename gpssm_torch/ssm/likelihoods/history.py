"""Terms for each unit's own recent counts, and their feedback during a simulation.

A unit's predictor gains Σₖ weights[k] · Σₕ basis[k, h] · count[t − h], with the counts standardised. That can express a
refractory period or a burst. A long history is covered by a few raised cosines in the logarithm of the lag (Pillow
et al., 2008).
"""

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

MOST_BUMPS = 10  # more would resolve finer timing, at the price of a weight each for every unit
LAG_SHIFT = 2  # is added to a lag before its logarithm, or the first bumps would be narrower than a bin
UNTRAINED_BUSIEST = 1e6  # in effect, no limit
VALUES_AT_ONCE = 2**20  # bounds the memory in which a long recording is scanned
ROUNDING_MARGIN = 1e-9  # so that a stretch which just equals the busiest one does not count as beyond it


def smooth_basis(length: int) -> Tensor:
    """Raised cosines (K, length), oldest lag first: one bin wide at the last bin, and wider further back."""
    if length <= MOST_BUMPS:  # a weight for each lag
        return torch.eye(length, dtype=torch.float64).flip(1)
    lags = torch.arange(length, 0, -1, dtype=torch.float64)
    log_lags = torch.log(lags + LAG_SHIFT)
    position = (log_lags - log_lags[-1]) / (log_lags[0] - log_lags[-1]) * (MOST_BUMPS - 1)  # bump k peaks at k
    distance = (position - torch.arange(MOST_BUMPS).unsqueeze(1)).clamp(-1, 1)
    bumps = (1 + torch.cos(math.pi * distance)) / 2
    return bumps / bumps.norm(dim=1, keepdim=True).clamp_min(1e-12)  # a bump can fall between two lags


class History(nn.Module):
    """Features of the last `length` counts of each of E units. A missing count stands at the unit's mean."""

    basis: Tensor  # (K, length)
    busiest: Tensor  # (E,): the most counts that `length` consecutive bins held in training

    def __init__(self, length: int, units: int) -> None:
        super().__init__()
        self.scaler = Scaler(units)
        self.register_buffer("basis", smooth_basis(length))
        self.register_buffer("busiest", torch.full((units,), UNTRAINED_BUSIEST, dtype=torch.float64))

    def adapt(self, series: Series) -> None:
        """Learn each unit's mean, standard deviation and busiest stretch."""
        length = self.basis.shape[1]
        moments = column_moments(series.outputs)
        self.scaler.set(moments.mean, np.maximum(moments.std, 1))  # a rare spike must not become a huge feature

        busiest = np.maximum(1, moments.mean * length)
        block_rows = max(4 * length, VALUES_AT_ONCE // series.output_dim)  # blocks overlap by `length` rows
        for trial in series.outputs:
            for start in range(0, len(trial), block_rows):
                block = np.nan_to_num(np.asarray(trial[start : start + block_rows + length], dtype=float))
                cumulative = np.pad(block, ((length, 0), (0, 0))).cumsum(0)
                window_totals = cumulative[length:] - cumulative[:-length]
                busiest = np.maximum(busiest, window_totals.max(0))
        self.busiest.copy_(torch.as_tensor(busiest))

    def features(self, batch: Batch) -> Tensor:
        """Shape (B, T, E, K). Row t sees only the rows before it."""
        counts = torch.cat([batch.past, batch.outputs[:, :-1]], 1)
        counts = self.scaler.standardise(counts).nan_to_num(0.0)
        signals = counts.mT.flatten(0, 1).unsqueeze(1)  # (B · E, 1, rows)
        filtered = conv1d(signals, self.basis.unsqueeze(1))  # (B · E, K, T)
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
        mean_counts = self.scaler.loc
        recent = (past - mean_counts).nan_to_num(0.0)
        largest_total = self.busiest - mean_counts * len(past)  # of `recent`, from which the mean is taken
        largest_eta = family.link(self.busiest)

        mixture = family.poisson_mixture()
        if fused and mixture is not None:
            counts = eta.double().contiguous().clone()  # the kernel overwrites each predictor with its count
            tensors = (counts, filters, recent, mean_counts, largest_total, largest_eta, mixture.size.double())
            arrays = [tensor.contiguous().numpy() for tensor in tensors]
            feed_back(*arrays, mixture.largest, np.empty(len(past)), seeds.numpy_generator())
            return counts

        recent = recent.expand(len(eta), -1, -1)
        rows = []
        for row_eta in eta.unbind(1):
            feedback = (recent * filters).sum(1)
            row = family.draw(torch.minimum(row_eta + feedback, largest_eta))
            rows.append(row)
            recent = torch.cat([recent[:, 1:], (row - mean_counts).unsqueeze(1)], 1)
            within_limit = recent.sum(1, keepdim=True) <= largest_total + ROUNDING_MARGIN
            recent = recent * within_limit
        return torch.stack(rows, 1)
