"""Expectations under a Gaussian, and planes fitted to a function, by the unscented transform.

The rule (Julier and Uhlmann, 1997) is that of `gp/quadrature.py`. For N(m, L Lᵀ) in D dimensions, and c = max(D, 3),

    the point m has the weight 1 − D / c,        and the points m ± √c L[:, k] each have the weight 1 / 2c.

Arrays hold the centre first, then the D points on the plus side, then the D on the minus side.
"""

import math

import numpy as np

from gpssm_torch.runtime.jit import inner

LEAST_SQUARED_RADIUS = 3  # c = 3 matches a Gaussian's fourth moment. With more states, c = D keeps the weights ≥ 0


@inner
def place_sigma_points(mean: np.ndarray, root: np.ndarray, points: np.ndarray) -> None:
    """Fill `points` (D, 2D + 1 padded). The padding holds copies of the mean."""
    size = len(mean)
    radius = math.sqrt(max(size, LEAST_SQUARED_RADIUS))
    for i in range(size):
        for n in range(points.shape[1]):
            points[i, n] = mean[i]
        for k in range(size):
            points[i, 1 + k] += radius * root[i, k]
            points[i, 1 + size + k] -= radius * root[i, k]


@inner
def sigma_mean(values: np.ndarray, size: int) -> float:
    """The expectation of a function of `size` states, from its values at the sigma points."""
    excess = 0.0
    for n in range(1, 2 * size + 1):
        excess += values[n] - values[0]
    return values[0] + excess / (2 * max(size, LEAST_SQUARED_RADIUS))


@inner
def regress(values: np.ndarray, slope: np.ndarray, misfit: np.ndarray) -> float:
    """Fit a plane to a function's values at the sigma points, and return their mean.

    `slope` (D,) is in the whitened state L⁻¹(x − m). `misfit` (D + 1,) holds the residuals of each pair of points and
    then of the centre, times the root of their weight. So two functions' covariance is slope · slope + misfit · misfit.
    """
    size = len(slope)
    squared_radius = max(size, LEAST_SQUARED_RADIUS)
    radius = math.sqrt(squared_radius)
    mean = sigma_mean(values, size)
    for k in range(size):
        plus = values[1 + k]
        minus = values[1 + size + k]
        slope[k] = (plus - minus) / (2 * radius)
        misfit[k] = ((plus + minus) / 2 - mean) / radius
    misfit[size] = (values[0] - mean) * math.sqrt(1 - size / squared_radius)
    return mean
