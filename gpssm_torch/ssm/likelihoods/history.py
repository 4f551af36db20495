"""Terms for each unit's own recent counts, and their feedback during a simulation.

A unit's predictor gains Σₖ weights[k] · Σₕ basis[k, h] · count[t − h], with the counts standardised. That can express a
refractory period or a burst. A long history is covered by a few raised cosines in the logarithm of the lag (Pillow
et al., 2008). The rate can also follow the unit's averages over much longer windows, which `averages.py` describes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.fused.history import PackedAverages, PackedUnits, feed_back
from gpssm_torch.runtime import seeds
from gpssm_torch.ssm.likelihoods.averages import SlowAverages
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


class _Units(NamedTuple):
    """`PackedUnits`, as tensors."""

    filters: Tensor
    past: Tensor
    mean: Tensor
    limit: Tensor
    ceiling: Tensor
    sizes: Tensor
    most: Tensor


class _SlowFeedback(NamedTuple):
    """`PackedAverages`, as tensors and without the windows."""

    weights: Tensor
    scales: Tensor
    totals: Tensor
    ramps: Tensor
    lowest: Tensor
    highest: Tensor


def _as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


class History(nn.Module):
    """Features of each unit's earlier counts: K of the last `length`, and J slow averages if it has any.

    A missing count stands at the unit's mean. In a channel that is no unit, every feature is zero.
    """

    basis: Tensor  # (K, length)
    busiest: Tensor  # (E,): the most counts that `length` consecutive bins held in training
    is_unit: Tensor  # (E,)

    def __init__(self, length: int, is_unit: Tensor, slow: bool) -> None:
        super().__init__()
        num_channels = len(is_unit)
        self.length = length
        self.scaler = Scaler(num_channels)
        self.averages = SlowAverages(length, num_channels) if slow else None
        self.register_buffer("basis", smooth_basis(length))
        self.register_buffer("busiest", torch.full((num_channels,), UNTRAINED_BUSIEST, dtype=torch.float64))
        self.register_buffer("is_unit", is_unit.clone(), persistent=False)

    @property
    def windows(self) -> list[int]:
        """The J slow averages' lengths."""
        return [] if self.averages is None else self.averages.windows

    @property
    def memory(self) -> int:
        """How many earlier rows the features depend on."""
        return max([self.length, *self.windows])

    @property
    def num_features(self) -> int:
        return len(self.basis) + len(self.windows)

    def adapt(self, series: Series) -> None:
        """Learn each unit's mean, standard deviation and busiest stretch."""
        length = self.length
        moments = column_moments(series.outputs)
        mean_counts = moments.mean * self.is_unit.cpu().numpy()
        self.scaler.set(mean_counts, np.maximum(moments.std, 1))  # a rare spike must not become a huge feature

        busiest = np.maximum(1, mean_counts * length)
        block_rows = max(4 * length, VALUES_AT_ONCE // series.output_dim)  # blocks overlap by `length` rows
        for trial in series.outputs:
            for start in range(0, len(trial), block_rows):
                block = np.nan_to_num(np.asarray(trial[start : start + block_rows + length], dtype=float))
                cumulative = np.pad(block, ((length, 0), (0, 0))).cumsum(0)
                window_totals = cumulative[length:] - cumulative[:-length]
                busiest = np.maximum(busiest, window_totals.max(0))
        self.busiest.copy_(torch.as_tensor(busiest))
        if self.averages is not None:
            self.averages.adapt(series, self._centred)

    def _centred(self, outputs: Tensor) -> Tensor:
        """Counts (..., E) less their mean, with zeros where there are none."""
        return (outputs - self.scaler.loc).nan_to_num(0.0) * self.is_unit

    def features(self, batch: Batch) -> Tensor:
        """Shape (B, T, E, K + J). Row t sees only the rows before it. The batch's past has at least `length` rows."""
        centred = self._centred(torch.cat([batch.past, batch.outputs[:, :-1]], 1))
        num_past = batch.past.shape[1]
        standard = centred[:, num_past - self.length :] / self.scaler.scale
        signals = standard.mT.flatten(0, 1).unsqueeze(1)  # (B · E, 1, rows)
        filtered = conv1d(signals, self.basis.unsqueeze(1))  # (B · E, K, T)
        features = filtered.unflatten(0, (len(centred), -1)).permute(0, 3, 1, 2)
        if self.averages is None:
            return features
        return torch.cat([features, self.averages.features(centred, num_past, self.scaler.loc)], -1)

    def filters(self, weights: Tensor) -> Tensor:
        """What each lag's count, less its mean, adds to η: shape (H, E), oldest first, for `weights` (E, K + J)."""
        return (weights[:, : len(self.basis)] @ self.basis).T / self.scaler.scale * self.is_unit

    def row_terms(self, weights: Tensor) -> Callable[[np.ndarray], np.ndarray]:
        """For a stream on the CPU: what any number of earlier outputs (N, E) add to the next row's η (E,)."""
        filters = self.filters(weights).numpy()
        mean_counts = self.scaler.loc.numpy()
        is_unit = self.is_unit.numpy()
        slow_weights = weights[:, len(self.basis) :].numpy()
        scales = self._slow_feedback(weights, weights.new_zeros(0, len(weights))).scales.numpy()
        lags = np.arange(self.memory, 0, -1)
        ramp_weights = (np.array(self.windows) + 1.0 - lags[:, None]).clip(0)  # (M, J)

        def terms(past: np.ndarray) -> np.ndarray:
            centred = np.nan_to_num(past[-len(lags) :] - mean_counts) * is_unit
            by_lag = centred[-len(filters) :] * filters[-len(centred) :]
            ramps = centred.T @ ramp_weights[-len(centred) :]
            return by_lag.sum(0) + (slow_weights * np.log1p(scales * ramps)).sum(1)

        return terms

    # Simulation.

    def simulate(self, family: Family, eta: Tensor, weights: Tensor, past: Tensor, fused: bool) -> Tensor:
        """Counts (S, T, E) for predictors `eta` (S, T, E) plus the feedback of those counts, after `past` (N, E).

        Self-excitation can run away. A unit that outdoes its busiest training stretch therefore forgets its recent
        counts, and its rate in one bin never exceeds that stretch's total. Its slow averages act only within the range
        that they had in training, or have at the start. What is returned for a channel that is no unit means nothing.
        """
        centred_past = pad(self._centred(past), (0, 0, self.memory - len(past), 0))
        mixture = family.poisson_mixture()
        units = _Units(
            filters=self.filters(weights),
            past=centred_past,
            mean=self.scaler.loc,
            limit=self.busiest - self.scaler.loc * self.length,
            ceiling=family.link(self.busiest),
            sizes=mixture.size,
            most=mixture.largest,
        )
        slow = self._slow_feedback(weights, centred_past)
        if not fused:
            return self._feed_back(family, eta, units, slow)

        counts = eta.double().contiguous().clone()  # the kernel overwrites each predictor with its count
        packed_units = PackedUnits(*map(_as_array, units))
        packed_averages = PackedAverages(np.array(self.windows, np.int64), *map(_as_array, slow))
        feed_back(counts.numpy(), packed_units, packed_averages, seeds.numpy_generator())
        return counts

    def _slow_feedback(self, weights: Tensor, centred_past: Tensor) -> _SlowFeedback:
        slow_weights = weights[:, len(self.basis) :]
        if self.averages is None:
            return _SlowFeedback(*[slow_weights] * len(_SlowFeedback._fields))  # each is empty
        sums = self.averages.sums(centred_past, len(centred_past))
        ramps = sums.ramps[0]
        return _SlowFeedback(
            weights=slow_weights,
            scales=self.averages.scales(self.scaler.loc),
            totals=sums.totals[0],
            ramps=ramps,
            lowest=torch.minimum(self.averages.lowest, ramps),
            highest=torch.maximum(self.averages.highest, ramps),
        )

    def _feed_back(self, family: Family, eta: Tensor, units: _Units, slow: _SlowFeedback) -> Tensor:
        """`fused.history.feed_back` in PyTorch, for all paths at once."""
        num_paths = len(eta)
        recent = units.past[-self.length :].expand(num_paths, -1, -1)
        centred_rows = [row.expand(num_paths, -1) for row in units.past]
        window_lengths = eta.new_tensor(self.windows)
        totals = slow.totals
        ramps = slow.ramps
        rows = []
        for row_eta in eta.unbind(1):
            slow_features = torch.log1p(slow.scales * ramps.clamp(slow.lowest, slow.highest))
            feedback = (recent * units.filters).sum(1) + (slow.weights * slow_features).sum(-1)
            row = family.draw(torch.minimum(row_eta + feedback, units.ceiling))
            rows.append(row)

            newest = self._centred(row)
            recent = torch.cat([recent[:, 1:], newest.unsqueeze(1)], 1)
            within_limit = recent.sum(1, keepdim=True) <= units.limit + ROUNDING_MARGIN
            recent = recent * within_limit
            if self.windows:
                oldest = torch.stack([centred_rows[-window] for window in self.windows], -1)
                ramps = ramps + window_lengths * newest.unsqueeze(-1) - totals
                totals = totals + newest.unsqueeze(-1) - oldest
                centred_rows.append(newest)
        return torch.stack(rows, 1)
