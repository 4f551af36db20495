"""Least squares on plain arrays."""

import numpy as np


def ridge(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least-squares coefficients that survive collinear columns."""
    gram = design.T @ design
    return np.linalg.solve(gram + (1e-8 * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram)), design.T @ targets)
