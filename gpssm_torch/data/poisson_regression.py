"""Poisson regressions of many units on one design, on any device.

Each unit's weights w maximise Σ (y η − exp η) − |w|² / 2, for η = offset + X w. The columns of X are orthogonal, so at
a constant rate μ the curvature is the diagonal 1 + μ XᵀX. With that as their preconditioner, conjugate gradients
(Polak and Ribière, 1969) need only a few steps, each of two matrix products for all the units.
"""

import torch
from torch import Tensor

MOST_STEPS = 40  # sharply tuned units take about 30, and most others under 10
TOLERANCE = 0.05  # nats that a step may still promise the average unit
STEPS_BETWEEN_CHECKS = 4  # each waits for the device
LARGEST_LOG_RATE = 30.0  # keeps float32 finite
TINY = 1e-20


def mean_counts(counts: Tensor) -> Tensor:
    """(N, K), with NaN -> (K,). One more bin, with a tenth of a spike, keeps a silent unit's logarithm finite."""
    num_observed = (~counts.isnan()).sum(0)
    return (counts.nansum(0) + 0.1) / (num_observed + 1)


def principal_axes(gram: Tensor) -> tuple[Tensor, Tensor]:
    """For a design with this XᵀX (R, R): the sums of squares (R,) along the axes (R, R) that make it orthogonal."""
    information, axes = torch.linalg.eigh(gram.double())
    return information.clamp_min(0).to(gram.dtype), axes.to(gram.dtype)


def poisson_weights(
    design: Tensor, counts: Tensor, offsets: Tensor, start: Tensor | None = None, tolerance: float = TOLERANCE
) -> Tensor:
    """The most probable weights (R, K) for a nearly orthogonal `design` (N, R), and `counts` (N, K) with NaN for gaps.

    `offsets` are (K,) or (N, K).
    """
    observed = (~counts.isnan()).to(design.dtype)
    y = counts.nan_to_num(0.0)
    preconditioner = 1 / (1 + torch.outer(design.square().sum(0), y.mean(0)))
    weights = torch.zeros_like(preconditioner) if start is None else start
    eta = offsets + design @ weights
    direction = torch.zeros_like(weights)
    previous_gradient = torch.zeros_like(weights)
    previous_norm = torch.ones_like(weights[0])
    for step in range(1, MOST_STEPS + 1):
        rates = eta.clamp_max(LARGEST_LOG_RATE).exp_().mul_(observed)
        gradient = design.T @ (y - rates) - weights
        scaled = preconditioner * gradient
        momentum = (scaled * (gradient - previous_gradient)).sum(0) / previous_norm
        direction = scaled + momentum.clamp_min(0) * direction
        previous_gradient = gradient
        previous_norm = (scaled * gradient).sum(0) + TINY

        # Newton's step along the direction. Where it raises a log rate by more than 1, it would overshoot.
        change = design @ direction
        curvature = (rates * change.square()).sum(0) + direction.square().sum(0)
        length = (gradient * direction).sum(0) / (curvature + TINY)
        rise = (length * change * observed).amax(0).clamp_min(1)
        length = length * (1 + rise.log()) / rise
        weights = weights + length * direction
        eta = eta.addcmul_(change, length)
        if step % STEPS_BETWEEN_CHECKS == 0 and float(previous_norm.mean()) / 2 < tolerance:
            break
    return weights
