"""Expectations under a Gaussian, from a few points: the unscented transform (Julier and Uhlmann, 1997).

For N(0, I) in D dimensions, and c = max(D, 3), the origin has the weight 1 − D / c, and the two points at ±√c on each
axis have the weight 1 / 2c.
"""

import math

import torch
from torch import Tensor

LEAST_SQUARED_RADIUS = 3  # c = 3 matches a Gaussian's fourth moment. With more states, c = D keeps the weights ≥ 0


def sigma_rule(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Points (2 size + 1, size), the origin first, and weights that integrate cubics exactly under N(0, I)."""
    squared_radius = max(size, LEAST_SQUARED_RADIUS)
    on_axes = torch.eye(size, dtype=like.dtype, device=like.device) * math.sqrt(squared_radius)
    points = torch.cat([on_axes.new_zeros(1, size), on_axes, -on_axes])
    origin_weight = like.new_full((1,), 1 - size / squared_radius)
    axis_weights = like.new_full((2 * size,), 0.5 / squared_radius)
    return points, torch.cat([origin_weight, axis_weights])
