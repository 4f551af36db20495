"""The steady filter, against a Kalman filter that has run for a long time."""

from dataclasses import replace

import numpy as np
import pytest

from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.initial import with_kalman_gain
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Noises
from gpssm_torch.training.refine.riccati import steady_filter

# A, C, and the diagonals of Q and R.
SYSTEMS = {
    "more channels than states": ([[0.9, 0.2], [-0.3, 0.8]], [[1, 0], [1, 1], [0.5, -2]], [0.1, 0.3], [0.2, 1, 0.5]),
    "a noiseless integrator": ([[1, 1], [0, 1]], [[1, 0]], [0, 1e-4], [1]),
    "an unstable mode": ([[1.2, 0], [0.3, 0.5]], [[0, 1]], [0.1, 0.1], [0.3]),
    "a chain of lags with an exact sensor": ([[0.5, 0], [1, 0]], [[1, 0]], [1, 0], [1e-12]),
    "a blind channel": ([[0.7]], [[0], [1]], [1], [1, 1]),
}


def arrays(system):
    return [np.array(part, float) for part in system]


def long_run(a, c, q, r, rows=2000):
    """The textbook filter, which takes all channels at once: its last gain, and its errors' covariance."""
    covariance = np.eye(len(a))
    for _ in range(rows):
        error_covariance = c @ covariance @ c.T + np.diag(r)
        gain = covariance @ c.T @ np.linalg.inv(error_covariance)
        covariance = a @ (covariance - gain @ c @ covariance) @ a.T + np.diag(q)
    return gain, error_covariance


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_steady_gain_is_the_long_run_gain_channel_by_channel(name):
    a, c, q, r = arrays(SYSTEMS[name])
    joint_gain, error_covariance = long_run(a, c, q, r)
    # The joint errors are a unit triangular matrix times the sequential ones.
    factor = np.linalg.cholesky(error_covariance)
    steady = steady_filter(a, c, np.diag(q), r)
    np.testing.assert_allclose(steady.variances, factor.diagonal() ** 2, rtol=1e-6)
    np.testing.assert_allclose(steady.gain, joint_gain @ (factor / factor.diagonal()), atol=1e-6)


def test_the_predictor_with_that_gain_makes_the_filters_errors():
    a, c, q, r = arrays(SYSTEMS["more channels than states"])
    maps = [Map.of(np.pad(matrix, ((0, 0), (0, 1)))) for matrix in (a, c)]
    estimate = Estimate(*maps, np.zeros((2, 3)), False, r, np.zeros(2), np.eye(2), np.zeros((0, 2)))
    rng = np.random.default_rng(0)
    rows = Rows(rng.standard_normal((200, 3)), np.zeros((200, 0)), np.arange(200) == 0)
    filtered = Noises(q, r).filter(estimate, rows)

    predictor = with_kalman_gain(estimate, rng.standard_normal((50, 2)), np.diag(q), r)
    predicted = replace(predictor, firsts=np.zeros((1, 2))).run(rows)
    np.testing.assert_allclose(predicted.errors[100:], filtered.errors[100:], atol=1e-6)
    np.testing.assert_allclose(predicted.variances[100:], filtered.variances[100:], rtol=1e-6)


@pytest.mark.parametrize("unseen_pole", [1.0, -1.0, 1.01])
def test_an_unseen_mode_that_never_decays_leaves_the_other_gain(unseen_pole):
    a, c, q, r = arrays(([[0.8, 0], [0, unseen_pole]], [[1, 0]], [0.2, 0.1], [0.5]))
    gain, error_covariance = long_run(a, c, q, r, rows=200)
    steady = steady_filter(a, c, np.diag(q), r)
    np.testing.assert_allclose(steady.gain, gain, atol=0.01)
    np.testing.assert_allclose(steady.variances, error_covariance.diagonal(), rtol=0.02)


@pytest.mark.parametrize("a", [np.eye(2), np.zeros((2, 2)), np.full((2, 2), np.nan)])
@pytest.mark.parametrize("loading", [0.0, 1.0])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_singular_models_get_a_finite_gain(a, loading, noise):
    steady = steady_filter(a, np.full((2, 2), loading), noise * np.eye(2), np.full(2, 1e-12))
    assert np.isfinite(steady.gain).all()
    assert (steady.variances > 0).all()
