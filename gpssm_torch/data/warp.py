"""A power transform of positive outputs, whose noise grows with their level."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, column_moments


class Warp(NamedTuple):
    """Box and Cox's (yᵖ − 1) / p, which is log y at p = 0. A channel whose power is 1 stays as it is.

    Below its knee the curve goes on as a straight line, so zeros, and any later value, have a finite density.
    """

    power: Tensor  # (E,)
    knee: Tensor  # (E,)

    @staticmethod
    def of(series: Series, power: np.ndarray) -> "Warp":
        """With each knee at the least positive value if there are zeros, and otherwise well below it."""
        heads = [np.asarray(trial[: 2**16], float) for trial in series.outputs[:1000]]
        least = np.min([np.where(head > 0, head, np.inf).min(0) for head in heads], 0)
        smallest = column_moments(series.outputs).smallest
        knee = np.where(smallest > 0, smallest / 4, least)
        return Warp(torch.tensor(power, dtype=torch.float64), torch.from_numpy(np.where(np.isfinite(knee), knee, 1.0)))

    def _on(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.power.to(like.device), self.knee.to(like.device)

    def apply(self, y: Tensor) -> Tensor:
        """(..., E) -> (..., E)."""
        power, knee = self._on(y)
        bent = torch.maximum(y, knee)
        curve = torch.where(power == 0, bent.log(), (power * bent.log()).expm1() / power)
        return torch.where(power == 1, y, curve + (y - bent) * knee ** (power - 1))

    def undo(self, z: Tensor) -> Tensor:
        """The inverse of `apply`, with zero for what would be negative."""
        power, knee = self._on(z)
        start = self.apply(knee)
        bent = torch.maximum(z, start)
        curve = torch.where(power == 0, bent, (power * bent).log1p() / power).clamp_max(300).exp()
        return torch.where(power == 1, z, (curve + (z - bent) * knee ** (1 - power)).clamp_min(0))

    def log_slope(self, y: Tensor) -> Tensor:
        """The log Jacobian (..., E) of `apply`."""
        power, knee = self._on(y)
        return (power - 1) * torch.maximum(y, knee).log()
