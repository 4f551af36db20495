"""A power transform of positive outputs, whose noise grows with their level.

It is that of Box and Cox (1964), continued below a knee k > 0 by its tangent:

    g(y) = (yᵖ − 1) / p, or log y at p = 0     for y ≥ k
    g(y) = g(k) + (y − k) kᵖ⁻¹                 for y < k

So zeros, and any later value, have a finite density. The model describes g(y), and a density of y adds log g′(y).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, column_moments

KNEE_SHARE = 0.25  # of the smallest training value: new values may fall well below it and stay on the curve
# How much of the data is searched for the least positive value, so that a memory map is not loaded whole.
SEARCHED_TRIALS = 1000
SEARCHED_ROWS = 2**16
LARGEST_LOG = 300  # exp of it can still be squared in double precision


class Warp(NamedTuple):
    """The transform of each channel. A channel whose power is 1 stays as it is."""

    power: Tensor  # (E,)
    knee: Tensor  # (E,)

    @staticmethod
    def of(series: Series, power: np.ndarray) -> "Warp":
        """With each knee at the least positive value if there are zeros, and otherwise well below it."""
        least_positive = np.full(series.output_dim, np.inf)
        for trial in series.outputs[:SEARCHED_TRIALS]:
            head = np.asarray(trial[:SEARCHED_ROWS], float)
            least_positive = np.minimum(least_positive, np.where(head > 0, head, np.inf).min(0))
        smallest = column_moments(series.outputs).smallest
        knee = np.where(smallest > 0, KNEE_SHARE * smallest, least_positive)
        knee = np.where(np.isfinite(knee), knee, 1.0)  # for a channel with no positive value
        return Warp(torch.tensor(power, dtype=torch.float64), torch.from_numpy(knee))

    def apply(self, y: Tensor) -> Tensor:
        """g(y), (..., E) -> (..., E)."""
        power, knee = self._on_device_of(y)
        clamped = torch.maximum(y, knee)
        log_y = clamped.log()
        curve = torch.where(power == 0, log_y, (power * log_y).expm1() / power)
        below_knee = (y - clamped) * knee ** (power - 1)
        return torch.where(power == 1, y, curve + below_knee)

    def undo(self, z: Tensor) -> Tensor:
        """The inverse of `apply`, with zero for what would be negative."""
        power, knee = self._on_device_of(z)
        clamped = torch.maximum(z, self.apply(knee))
        # `y` is built in stages under one name, because a forecast's samples are large.
        y = torch.where(power == 0, clamped, (power * clamped).log1p() / power).clamp_max(LARGEST_LOG).exp()
        y = y + (z - clamped) * knee ** (1 - power)
        return torch.where(power == 1, z, y.clamp_min(0))

    def log_slope(self, y: Tensor) -> Tensor:
        """log g′(y), the log Jacobian (..., E) of `apply`."""
        power, knee = self._on_device_of(y)
        return (power - 1) * torch.maximum(y, knee).log()

    def _on_device_of(self, like: Tensor) -> "Warp":
        return Warp(self.power.to(like.device), self.knee.to(like.device))
