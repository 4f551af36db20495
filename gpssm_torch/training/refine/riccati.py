"""The steady state of the Kalman filter of x' = A x + noise, y = C x + noise, with noise covariances Q and R.

The covariance P of the predicted state settles at the solution of the discrete algebraic Riccati equation (Anderson
and Moore, 1979), which SciPy solves:

    P = A P Aᵀ − A P Cᵀ (C P Cᵀ + R)⁻¹ C P Aᵀ + Q

A mode that does not decay, and that no channel sees, has no steady variance. A model in the middle of a fit can have
one, and still needs a gain for its other modes. A is then scaled down until all of its modes decay.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

FALLBACK_RADIUS = 0.999  # nearer 1 changes the other modes less, and conditions the equation worse
NEGATIVE_TOLERANCE = 1e-8  # of the largest eigenvalue: what rounding may leave below zero


class SteadyFilter(NamedTuple):
    """Channels correct the state one after another, so each has the gain and variance that the earlier ones leave."""

    gain: np.ndarray  # (D, E)
    variances: np.ndarray  # (E,): of the errors


def _solution(
    state_matrix: np.ndarray, emission_matrix: np.ndarray, process: np.ndarray, observation: np.ndarray
) -> np.ndarray | None:
    """P, if the solver finds one that is a covariance."""
    whitened = emission_matrix / np.sqrt(observation)[:, None]
    try:
        covariance = scipy.linalg.solve_discrete_are(state_matrix.T, whitened.T, process, np.eye(len(observation)))
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not np.isfinite(covariance).all():
        return None
    eigenvalues = np.linalg.eigvalsh(covariance)
    return covariance if eigenvalues[0] >= -NEGATIVE_TOLERANCE * eigenvalues[-1] else None


def _predicted_covariance(
    state_matrix: np.ndarray, emission_matrix: np.ndarray, process: np.ndarray, observation: np.ndarray
) -> np.ndarray:
    """P, or that of a decaying A, or at worst Q, which is a lower bound."""
    covariance = _solution(state_matrix, emission_matrix, process, observation)
    if covariance is None and np.isfinite(state_matrix).all():
        radius = np.abs(np.linalg.eigvals(state_matrix)).max()
        decaying = state_matrix * FALLBACK_RADIUS / max(radius, 1.0)
        covariance = _solution(decaying, emission_matrix, process, observation)
    return process if covariance is None else covariance


def steady_filter(
    state_matrix: np.ndarray, emission_matrix: np.ndarray, process: np.ndarray, observation: np.ndarray
) -> SteadyFilter:
    """For A (D, D), C (E, D), Q (D, D) and the diagonal (E,) of R."""
    symmetric_process = (process + process.T) / 2
    with np.errstate(all="ignore"):  # the solver's result is checked
        covariance = _predicted_covariance(state_matrix, emission_matrix, symmetric_process, observation)

    gain = np.zeros(emission_matrix.T.shape)
    variances = np.zeros(len(observation))
    for channel, loading in enumerate(emission_matrix):
        with_output = covariance @ loading
        variances[channel] = max(loading @ with_output, 0.0) + observation[channel]
        gain[:, channel] = with_output / variances[channel]
        covariance = covariance - np.outer(gain[:, channel], with_output)
    return SteadyFilter(gain, variances)
