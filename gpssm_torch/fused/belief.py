"""One Gaussian belief about the state, and the small dense algebra that updates it."""

import math
from typing import NamedTuple

import numpy as np

from gpssm_torch.runtime.jit import inner


class Belief(NamedTuple):
    """A prior, the site that multiplies it (see `protocol.Site`), and the posterior. Vectors (D,), matrices (D, D)."""

    mean: np.ndarray
    root: np.ndarray  # holds the covariance until `factorise`
    point: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    new_mean: np.ndarray
    new_root: np.ndarray
    factor: np.ndarray  # scratch
    pull: np.ndarray  # scratch


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        copy(source[i], target[i])


@inner
def factorise(matrix: np.ndarray) -> None:
    """Replace a lower triangle with its Cholesky factor. Pivots are lifted, so singular matrices pass."""
    for i in range(len(matrix)):
        lift = abs(matrix[i, i]) * 1e-10 + 1e-14
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[j, i] = 0.0
            matrix[i, j] = value / matrix[j, j] if j < i else math.sqrt(lift if value < 0 else value + lift)


@inner
def solve_rows(factor: np.ndarray, rows: np.ndarray) -> None:
    """Replace each row r with factor⁻¹ r, for a lower triangular factor."""
    for r in range(len(rows)):
        for i in range(len(factor)):
            value = rows[r, i]
            for k in range(i):
                value -= factor[i, k] * rows[r, k]
            rows[r, i] = value / factor[i, i]


@inner
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            value = 0.0
            for k in range(len(right)):
                value += left[i, k] * right[k, j]
            out[i, j] = value


@inner
def condition(belief: Belief, site_value: float) -> float:
    """Fill in the posterior and return the log evidence, as `gaussian.condition` does."""
    size, root, factor, narrowed = len(belief.mean), belief.root, belief.factor, belief.new_root
    multiply(belief.curvature, root, narrowed)
    for i in range(size):
        for j in range(i + 1):
            value = 1.0 if i == j else 0.0
            for k in range(size):
                value += root[k, i] * narrowed[k, j]
            factor[i, j] = value
    factorise(factor)
    copy_rows(root, narrowed)
    solve_rows(factor, narrowed)
    log_evidence = site_value
    for i in range(size):
        belief.pull[i], belief.new_mean[i] = 0.0, belief.mean[i]
    for i in range(size):
        bend = 0.0
        for j in range(size):
            bend += belief.curvature[i, j] * (belief.mean[j] - belief.point[j])
        log_evidence += (belief.mean[i] - belief.point[i]) * (belief.gradient[i] - 0.5 * bend)
        for j in range(size):
            belief.pull[j] += narrowed[i, j] * (belief.gradient[i] - bend)
    for j in range(size):
        log_evidence += 0.5 * belief.pull[j] * belief.pull[j] - math.log(factor[j, j])
        for i in range(size):
            belief.new_mean[i] += narrowed[i, j] * belief.pull[j]
    return log_evidence


@inner
def place_sigma_points(mean: np.ndarray, root: np.ndarray, points: np.ndarray) -> None:
    """The rule of `gaussian.sigma_rule` into points (D, N): the mean, D points either side, then copies of the mean."""
    size = len(mean)
    reach = math.sqrt(max(size, 3))
    for i in range(size):
        for n in range(points.shape[1]):
            points[i, n] = mean[i]
        for k in range(size):
            points[i, 1 + k] += reach * root[i, k]
            points[i, 1 + size + k] -= reach * root[i, k]


@inner
def sigma_mean(values: np.ndarray, size: int) -> float:
    """The expectation of a function from its values (N,) at the sigma points."""
    result = 0.0
    for n in range(1, 2 * size + 1):
        result += values[n] - values[0]
    return values[0] + result / (2 * max(size, 3))


@inner
def regress(values: np.ndarray, slope: np.ndarray, misfit: np.ndarray) -> float:
    """Fit a plane to values (N,) at the sigma points, and return their mean.

    `slope` (D,) is per whitened state. The products of two functions' `misfit` (D + 1,) sum to what the planes
    miss of their covariance.
    """
    size = len(slope)
    reach, mean = max(size, 3), sigma_mean(values, size)
    for k in range(size):
        slope[k] = (values[1 + k] - values[1 + size + k]) / (2 * math.sqrt(reach))
        misfit[k] = ((values[1 + k] + values[1 + size + k]) / 2 - mean) / math.sqrt(reach)
    misfit[size] = (values[0] - mean) * math.sqrt(1 - size / reach)
    return mean
