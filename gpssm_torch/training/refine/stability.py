"""Keeping the eigenvalues of an estimate's state matrix A inside the unit circle.

An eigenvalue λ with left and right eigenvectors l and r, scaled so that l r = 1, moves by l dA r. Its modulus moves by

    d|λ| = Re(l dA r |λ| / λ)

That makes stability a linear constraint on a step. What the step still overshoots is projected back afterwards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpssm_torch.svi.stability import stabilised
from gpssm_torch.training.refine.estimate import Estimate

INTEGRATOR = 1 - 1e-7  # the largest eigenvalue of a stable model
SLOW_MODULUS = 0.95  # a smaller eigenvalue seldom reaches the circle in one step


class SlowModes(NamedTuple):
    """The eigenvalues near the unit circle, with one of each conjugate pair."""

    moduli: np.ndarray  # (K,)
    gradients: np.ndarray  # (K, F), in the free parameters

    @staticmethod
    def none(estimate: Estimate) -> "SlowModes":
        return SlowModes(np.zeros(0), np.zeros((0, np.count_nonzero(estimate.mask))))


def slow_modes(estimate: Estimate) -> SlowModes:
    size = estimate.size
    eigenvalues, right = np.linalg.eig(estimate.transition.linear[:, :size])
    slow = np.flatnonzero((np.abs(eigenvalues) > SLOW_MODULUS) & (eigenvalues.imag >= 0))
    if not len(slow):
        return SlowModes.none(estimate)

    layout = estimate.layout
    linear_index, _, _ = estimate.transition.split(np.arange(layout.size)[layout.transition])
    left = np.linalg.inv(right + 1e-12 * np.eye(size))  # a defective matrix has dependent eigenvectors
    gradients = np.zeros((len(slow), layout.size))
    for gradient, k in zip(gradients, slow, strict=True):
        in_matrix = np.outer(left[k], right[:, k]) * np.abs(eigenvalues[k]) / eigenvalues[k]
        gradient[linear_index[:, :size]] = in_matrix.real
    return SlowModes(np.abs(eigenvalues[slow]), gradients[:, estimate.mask])


def stable_step(newton_step: np.ndarray, directions: np.ndarray, modes: SlowModes) -> np.ndarray:
    """The step (F,) nearest to Newton's that carries no eigenvalue past an integrator's, to first order.

    `directions` (F, K) is the inverse curvature times the modes' gradients. This is an active-set method: each mode
    that would cross is held on the boundary by a Lagrange multiplier.
    """
    step = newton_step
    held = np.zeros(len(modes.moduli), bool)
    while True:
        crossing = modes.moduli + modes.gradients @ step > INTEGRATOR
        if not (crossing & ~held).any():
            return step
        held |= crossing
        excess = modes.moduli + modes.gradients @ newton_step - INTEGRATOR
        held_directions = directions[:, held]
        multipliers, *_ = np.linalg.lstsq(modes.gradients[held] @ held_directions, excess[held], rcond=1e-12)
        step = newton_step - held_directions @ multipliers


def made_stable(estimate: Estimate) -> Estimate:
    """With no eigenvalue of the linear part beyond an integrator's, and the same step from the mean state."""
    transition = estimate.transition
    size = estimate.size
    free_rows = transition.free[:, :size].any(1)
    if not free_rows.any():
        return estimate
    state_matrix = transition.linear[:, :size]
    first_free_row = int(free_rows.argmax())
    change = stabilised(state_matrix, first_free_row, INTEGRATOR) - state_matrix
    if not change.any():
        return estimate
    linear = transition.linear.copy()
    linear[:, :size] += change
    linear[:, -1] -= transition.free[:, -1] * (change @ estimate.initial_mean)
    return replace(estimate, transition=replace(transition, linear=linear))
