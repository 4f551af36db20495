import numpy as np
import pytest

from gpssm_torch.svi.stability import LARGEST_RADIUS, stabilised


@pytest.mark.parametrize("seed", range(10))
def test_stabilising_bounds_any_matrix_and_spares_what_is_stable(seed):
    matrix = np.random.default_rng(seed).standard_normal((4, 4))
    assert np.abs(np.linalg.eigvals(stabilised(matrix, 0))).max() <= LARGEST_RADIUS + 1e-9
    np.testing.assert_array_equal(stabilised(matrix / 10, 0), matrix / 10)
    matrix[:2] = [[1, 0, 0.3, 0], [0, 1, 0, 2]]
    result = stabilised(matrix, 2)
    assert np.abs(np.linalg.eigvals(result)).max() <= LARGEST_RADIUS and np.array_equal(result[:2], matrix[:2])
