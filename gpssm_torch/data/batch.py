"""Windows of a series as padded tensors in standard units, and the scaler that defines those units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn


class Batch(NamedTuple):
    """B windows padded to T rows. Padding counts as unobserved."""

    outputs: Tensor  # (B, T, E), NaN where unobserved
    inputs: Tensor  # (B, T, U)
    past: Tensor  # (B, H, E): the outputs just before each window, for history terms
    lengths: list[int]


class Scaler(nn.Module):
    """The affine map between the user's units and standard units, in which the model computes."""

    loc: Tensor
    scale: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("loc", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(size, dtype=torch.float64))

    def set(self, loc: np.ndarray | Tensor, scale: np.ndarray | Tensor) -> None:
        """Adopt a location and scale. A constant column is scaled by its magnitude, or by 1 if it is zero."""
        loc = torch.as_tensor(loc).to(self.loc)
        scale = torch.as_tensor(scale).to(self.loc)
        magnitude = torch.where(loc != 0, loc.abs(), 1.0)
        self.scale.copy_(torch.where(scale > 0, scale, magnitude))
        self.loc.copy_(loc)

    def standardise(self, value: Tensor) -> Tensor:
        """From the user's units to standard units."""
        return (value - self.loc) / self.scale

    def restore(self, value: Tensor) -> Tensor:
        """From standard units to the user's, in the scaler's precision."""
        return torch.addcmul(self.loc, value.to(self.scale.dtype), self.scale)
