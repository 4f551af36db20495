import numpy as np
import pytest
import torch
from helpers import taught

import gpssm_torch as gpssm


def test_a_bistable_map_has_its_three_fixed_points():
    points = gpssm.fixed_points(taught(lambda x: 2 * torch.tanh(x), 1))
    assert [point.state.item() for point in points] == pytest.approx([-1.915, 0, 1.915], abs=0.01)
    assert [point.eigenvalues.real.item() for point in points] == pytest.approx([0.166, 2, 0.166], abs=0.03)
    assert [point.stable_probability for point in points] == [1, 0, 1]


def test_the_learned_kink_has_an_unstable_fixed_point_within_its_error(trained_kink):
    (point,) = [point for point in gpssm.fixed_points(trained_kink) if point.state > 2]
    assert point.state.item() == pytest.approx(4.2, abs=0.4) and point.eigenvalues.real < -1
    assert 0.01 < point.state_std.item() < 0.3 and point.probability > 0.9


def spiral(growth, turn=2 * np.pi / 17.3):
    def step(x):
        z = torch.complex(*x.T)
        return torch.view_as_real(z * growth(z.abs()) * np.exp(1j * turn))

    return taught(step, 2, reach=2.0)


def test_a_limit_cycle_has_its_period():
    model = spiral(lambda radius: 1.2 / (1 + 0.2 * radius**2))
    cycle, (centre,) = gpssm.limit_cycle(model), gpssm.fixed_points(model)
    assert cycle.period == pytest.approx(17.3, abs=0.15) and cycle.probability > 0.9 and cycle.period_std > 0
    np.testing.assert_allclose(cycle.orbit.norm(dim=1), 1, atol=0.08)
    np.testing.assert_allclose(centre.eigenvalues.abs(), 1.2, atol=0.04)


def test_damped_and_chaotic_systems_have_none():
    assert gpssm.limit_cycle(spiral(lambda radius: 0.9)) is None
    assert gpssm.limit_cycle(taught(lambda x: 2.8 * torch.sin(x), 1)) is None
