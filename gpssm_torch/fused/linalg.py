"""Dense algebra on matrices of a few rows, in place. At this size, loops beat a call to LAPACK.

Products and solves are written as sums of whole rows, so that the lanes hold a row's entries. The matrices that supply
or receive those rows have padded columns. Lanes never mix, so what the padding holds has no effect.
"""

import math

import numpy as np

from gpssm_torch.fused.functions import fill
from gpssm_torch.fused.lanes import WIDTH, load, load_one, store
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import inner

# Added to a covariance's diagonal before it is factorised: well above the rounding error, and far below any noise.
RELATIVE_JITTER = 1e-10
ABSOLUTE_JITTER = 1e-14


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def copy_square(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a square matrix. Either may be padded."""
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]


@inner
def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Either may be padded."""
    for i in range(len(target)):
        for j in range(len(source)):
            target[i, j] = source[j, i]


@inner
def multiply_transposed(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out ← leftᵀ right, for a padded `right` and `out`. Four rows share each load, and none waits for another."""
    last = len(out) - 1
    for n in range(0, out.shape[1], WIDTH):
        for i0 in range(0, len(out), 4):
            i1 = min(i0 + 1, last)  # past the end, the last row is simply computed again
            i2 = min(i0 + 2, last)
            i3 = min(i0 + 3, last)
            row0 = row1 = row2 = row3 = fill(0.0)
            for k in range(len(right)):
                entries = load(right, (k, n))
                row0 += load_one(left, (k, i0)) * entries
                row1 += load_one(left, (k, i1)) * entries
                row2 += load_one(left, (k, i2)) * entries
                row3 += load_one(left, (k, i3)) * entries
            store(out, (i0, n), row0)
            store(out, (i1, n), row1)
            store(out, (i2, n), row2)
            store(out, (i3, n), row3)


@inner
def cholesky(matrix: np.ndarray) -> None:
    """Replace a padded matrix, given by its upper triangle, with its lower Cholesky factor.

    Each column of the factor is found as a row, and later moved across the diagonal. Jitter lets singular ones pass.
    """
    for i in range(len(matrix)):
        jitter = abs(matrix[i, i]) * RELATIVE_JITTER + ABSOLUTE_JITTER
        root = 0.0
        for n in range(i - i % WIDTH, len(matrix), WIDTH):
            row = load(matrix, (i, n))
            for k in range(i):
                row -= load_one(matrix, (k, i)) * load(matrix, (k, n))
            if n <= i:  # this block holds the diagonal
                store(matrix, (i, n), row)
                root = math.sqrt(jitter if matrix[i, i] < 0 else matrix[i, i] + jitter)
            store(matrix, (i, n), row * (1 / root))
        matrix[i, i] = root
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
            matrix[j, i] = 0.0


@inner
def solve(factor: np.ndarray, matrix: np.ndarray) -> None:
    """matrix ← factor⁻¹ matrix, by forward substitution, for a lower triangular factor and a padded square matrix."""
    for i in range(len(matrix)):
        for n in range(0, len(matrix), WIDTH):
            row = load(matrix, (i, n))
            for k in range(i):
                row -= load_one(factor, (i, k)) * load(matrix, (k, n))
            store(matrix, (i, n), row * (1 / factor[i, i]))


@spliced
def solve_transposed(factor: np.ndarray, matrix: np.ndarray) -> None:
    """matrix ← factor⁻ᵀ matrix, by back substitution."""
    last = len(matrix) - 1
    for i in range(last, -1, -1):
        for n in range(0, len(matrix), WIDTH):
            row = load(matrix, (i, n))
            for k in range(last, i, -1):
                row -= load_one(factor, (k, i)) * load(matrix, (k, n))
            store(matrix, (i, n), row * (1 / factor[i, i]))
