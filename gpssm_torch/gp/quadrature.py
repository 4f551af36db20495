"""Expectations under a Gaussian, from a few points."""

import math

import torch
from torch import Tensor


def sigma_rule(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Points (2 size + 1, size) and positive weights that integrate cubics exactly under N(0, I)."""
    reach = max(size, 3)
    eye = torch.eye(size, dtype=like.dtype, device=like.device) * math.sqrt(reach)
    weights = torch.cat([like.new_full((1,), 1 - size / reach), like.new_full((2 * size,), 0.5 / reach)])
    return torch.cat([eye.new_zeros(1, size), eye, -eye]), weights
