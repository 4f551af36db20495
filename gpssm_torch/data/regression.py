"""Least squares on NumPy arrays."""

import numpy as np

# The penalty is there to keep the solve well posed, not to shrink: it is about the root of double precision.
RELATIVE_PENALTY = 1e-8  # of the mean diagonal entry of XᵀX
ABSOLUTE_PENALTY = 1e-12  # for a design that is all zero


def ridge(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least-squares coefficients (XᵀX + λI)⁻¹ Xᵀy, with a λ just large enough to survive collinear columns."""
    gram = design.T @ design
    penalty = RELATIVE_PENALTY * np.trace(gram) / len(gram) + ABSOLUTE_PENALTY
    return np.linalg.solve(gram + penalty * np.eye(len(gram)), design.T @ targets)
