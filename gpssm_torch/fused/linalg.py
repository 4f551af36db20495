"""Dense algebra on matrices of a few rows, in place. At this size, loops beat a call to LAPACK."""

import math

import numpy as np

from gpssm_torch.runtime.jit import inner

# Added to a covariance's diagonal before it is factorised: well above the rounding error, and far below any noise.
RELATIVE_JITTER = 1e-10
ABSOLUTE_JITTER = 1e-14


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        copy(source[i], target[i])


@inner
def cholesky(matrix: np.ndarray) -> None:
    """Replace a matrix, given by its lower triangle, with its Cholesky factor. Jitter lets singular ones pass."""
    for i in range(len(matrix)):
        jitter = abs(matrix[i, i]) * RELATIVE_JITTER + ABSOLUTE_JITTER
        for j in range(i + 1):
            remainder = matrix[i, j]
            for k in range(j):
                remainder -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[j, i] = 0.0
                matrix[i, j] = remainder / matrix[j, j]
            else:
                pivot = jitter if remainder < 0 else remainder + jitter
                matrix[i, i] = math.sqrt(pivot)


@inner
def solve_rows(factor: np.ndarray, rows: np.ndarray) -> None:
    """Replace each row r with factor⁻¹ r, for a lower triangular factor. That is, rows ← rows factor⁻ᵀ."""
    for r in range(len(rows)):
        for i in range(len(factor)):
            remainder = rows[r, i]
            for k in range(i):
                remainder -= factor[i, k] * rows[r, k]
            rows[r, i] = remainder / factor[i, i]


@inner
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            entry = 0.0
            for k in range(len(right)):
                entry += left[i, k] * right[k, j]
            out[i, j] = entry
