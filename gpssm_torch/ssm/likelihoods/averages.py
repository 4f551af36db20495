"""Slow averages of each unit's own counts, which follow a rate that drifts over many lengths of its history.

A window of W rows weights the count k rows back by (W + 1 − k) / W. That is close to an exponential average over W / 3
rows, but it ends, so a finite past determines it. With n for the weighted count, and m for what the unit's mean rate
would give, the feature is

    log((n + 1) / (m + 1)) = log(1 + scale · ramp),      ramp = Σₖ (W + 1 − k) (count[t − k] − mean)

The ratio is the posterior mean of a gain on the mean rate, under a Gamma(1, 1) prior. Through its logarithm, the rate
follows a power of the recent rate, and not its exponential, as in log-linear Poisson autoregression.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from gpssm_torch.data.series import Series

WINDOW_FACTORS = (4, 16, 64)  # times the history's length. Windows much closer than a factor of 4 are nearly collinear
LONGEST_WINDOW = 10_000  # rows. Every segment of a minibatch, and every filter state, carries that many
VALUES_AT_ONCE = 2**20  # bounds the memory in which a long recording is scanned
UNTRAINED_RAMP = 1e30  # in effect, no limit


class WindowSums(NamedTuple):
    """Of centred counts, over each of J windows that end before a row: shape (..., E, J)."""

    totals: Tensor
    ramps: Tensor


class SlowAverages(nn.Module):
    """For E units with a history of `length` bins."""

    lowest: Tensor  # (E, J): the range of the ramps in training
    highest: Tensor

    def __init__(self, length: int, units: int) -> None:
        super().__init__()
        self.windows = [factor * length for factor in WINDOW_FACTORS if factor * length <= LONGEST_WINDOW]
        shape = (units, len(self.windows))
        self.register_buffer("lowest", torch.full(shape, -UNTRAINED_RAMP, dtype=torch.float64))
        self.register_buffer("highest", torch.full(shape, UNTRAINED_RAMP, dtype=torch.float64))

    def adapt(self, series: Series, centre: Callable[[Tensor], Tensor]) -> None:
        """Learn the range of each ramp. `centre` turns outputs into centred counts."""
        memory = self.windows[-1]
        block_rows = max(memory, VALUES_AT_ONCE // series.output_dim)
        self.lowest.zero_()
        self.highest.zero_()
        for trial in series.outputs:
            for start in range(0, len(trial), block_rows):
                first = max(0, start - memory)
                counts = torch.tensor(np.asarray(trial[first : start + block_rows], float)).to(self.lowest)
                ramps = self.sums(centre(counts), start - first).ramps
                torch.minimum(self.lowest, ramps.amin(0), out=self.lowest)
                torch.maximum(self.highest, ramps.amax(0), out=self.highest)

    def sums(self, centred: Tensor, first: int) -> WindowSums:
        """Before each row from `first` to N, of N `centred` counts (..., N, E). Earlier counts stand at the mean.

        With S[t] for the sum of all the rows before t, a total is S[t] − S[t − W], and a ramp is W S[t] − Σₖ S[t − k].
        """
        once = pad(centred, (0, 0, 1, 0)).cumsum(-2)  # S
        twice = once.cumsum(-2) - once  # the sum of S over the rows before t
        rows = torch.arange(first, once.shape[-2], device=centred.device)
        totals = []
        ramps = []
        for window in self.windows:
            window_starts = (rows - window).clamp_min(0)
            totals.append(once[..., first:, :] - once.index_select(-2, window_starts))
            ramps.append(window * once[..., first:, :] - twice[..., first:, :] + twice.index_select(-2, window_starts))
        return WindowSums(torch.stack(totals, -1), torch.stack(ramps, -1))

    def scales(self, mean_counts: Tensor) -> Tensor:
        """(E, J): 1 / (W (m + 1))."""
        by_window = [1 / (window * (mean_counts * (window + 1) / 2 + 1)) for window in self.windows]
        return torch.stack(by_window, -1)

    def features(self, centred: Tensor, first: int, mean_counts: Tensor) -> Tensor:
        """(..., N + 1 − first, E, J), for the arguments of `sums`."""
        return torch.log1p(self.sums(centred, first).ramps * self.scales(mean_counts))
