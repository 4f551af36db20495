"""The memory that sizes a segment's buffer."""

import numpy as np
import pytest

from gpssm_torch.training.starts.segment_shape import filter_memory


@pytest.mark.parametrize("information", [[[0.02, 0.01], [0.01, 0.03]], [[0.01, 0.0], [0.0, 0.0]]])
def test_the_memory_is_that_of_a_long_run_filter(information):
    a = np.array([[1.0, 0.3], [0.0, 0.9]])
    q = np.diag([0.0, 0.01])
    covariance = np.eye(2)
    for _ in range(2000):
        closed_loop = a @ np.linalg.inv(np.eye(2) + covariance @ information)
        covariance = closed_loop @ covariance @ a.T + q
    radius = np.abs(np.linalg.eigvals(closed_loop)).max()
    assert filter_memory(a, np.array(information), q) == pytest.approx(-1 / np.log(radius))


def test_an_unseen_integrator_is_never_forgotten():
    assert filter_memory(np.eye(2), np.diag([1.0, 0.0]), np.eye(2)) > 900
