"""Moving a state matrix's eigenvalues inside a circle, so that the linear part cannot explode."""

import numpy as np
import scipy.linalg

LARGEST_RADIUS = 0.999  # a mode can still last about a thousand rows
# How far to go towards a damped matrix, in the order of trying: eight shares to a decade, and the last always works.
DAMPING_SHARES = np.geomspace(1e-5, 1, 41)


def stabilised(matrix: np.ndarray, integrators: int, limit: float = LARGEST_RADIUS) -> np.ndarray:
    """A nearby matrix (D, D) with no eigenvalue beyond `limit`, and the same first `integrators` rows."""
    if not np.isfinite(matrix).all() or _spectral_radius(matrix) <= limit:
        return matrix
    if integrators == 0:
        return _shrink_slow_modes(matrix, limit)
    return _blend_with_damped(matrix, integrators, limit)


def _spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _shrink_slow_modes(matrix: np.ndarray, limit: float) -> np.ndarray:
    """In the real Schur form each mode is a block on the diagonal, so it can be shrunk without moving the others."""
    triangle, rotation = scipy.linalg.schur(matrix)
    row = 0
    while row < len(matrix):
        is_complex_pair = row + 1 < len(matrix) and triangle[row + 1, row] != 0
        size = 2 if is_complex_pair else 1
        block = triangle[row : row + size, row : row + size]
        block *= limit / max(limit, _spectral_radius(block))
        row += size
    return rotation @ triangle @ rotation.T


def _blend_with_damped(matrix: np.ndarray, integrators: int, limit: float) -> np.ndarray:
    """Move towards a stable matrix that has the same integrators, and no further than is needed."""
    damped = np.zeros_like(matrix)
    damped[:integrators] = matrix[:integrators]
    for position in range(integrators):
        velocity = integrators + position
        # The pair's block [[1, c], [−1 / 4c, 0]] is critically damped: both of its eigenvalues are 1 / 2.
        damped[velocity, position] = -0.25 / matrix[position, velocity]
    blends = (matrix + share * (damped - matrix) for share in DAMPING_SHARES)
    return next(blend for blend in blends if _spectral_radius(blend) <= limit)
