"""Known physics: fixed matrices, entries to learn, and a module of the user's."""

import numpy as np
import pytest
import torch
from helpers import fit, rmse

import gpssm_torch as gpssm

NAN = float("nan")


def second_order(matrix, noise, sensor, rows=300, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros((rows, 2))
    for t in range(1, rows):
        x[t] = np.array(matrix) @ x[t - 1] + np.sqrt(noise) * rng.standard_normal(2)
    return x[:, 0] + sensor * rng.standard_normal(rows), x


@pytest.mark.parametrize("lag_noise", [1e-3, 0.0])
def test_fixed_matrices_define_the_states(lag_noise):
    matrix = [[1.5, -0.7], [1.0, 0.0]]
    y, x = second_order(matrix, [0.09, 0.0], 0.1)
    fixed = {"state_matrix": matrix, "process_noise": [0.09, lag_noise], "emission_matrix": [[1.0, 0.0]]}
    model = fit(y, state_dim=2, fixed=fixed | {"state_offset": 0.0, "emission_offset": 0.0}, max_steps=30)
    assert rmse(model.smooth(y, seed=0).states.mean(0)[1:], x[1:]) < 0.11
    np.testing.assert_allclose(model.transition([1.0, 0.5]).mean, [1.15, 1.0], atol=0.08)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_noiseless_state_is_tracked(seed):
    y, x = second_order([[1.0, 1.0], [-0.05, 0.85]], [0.0, 0.09], 0.5, seed=seed)
    model = fit(y, state_dim=2, fixed={"emission_matrix": [[1.0, 0.0]], "process_noise": [1e-6, 0.09]}, max_steps=30)
    assert rmse(model.smooth(y, seed=0).observation_mean[:, 0], x[:, 0]) < 0.33


@pytest.mark.parametrize("driven", [False, True])
def test_nan_marks_an_entry_to_learn(driven):
    y, _ = second_order([[1.0, 0.5], [-0.2, 0.8]], [0.0, 0.04], 0.1, 1200)
    fixed = {"state_matrix": [[1.0, 0.5], [NAN, NAN]], "process_noise": [0.0, NAN], "emission_matrix": [[1.0, 0.0]]}
    u = np.cos(np.arange(1200) ** 2) if driven else None
    found = fit(y, u, state_dim=2, fixed=fixed | {"state_offset": 0.0}, max_steps=20).estimates()
    np.testing.assert_allclose(found["state_matrix"][0], [1.0, 0.5], atol=1e-12)
    np.testing.assert_allclose(found["state_matrix"][1], [-0.2, 0.8], atol=0.06)
    assert found["process_noise"][0] < 1e-9 and found["process_noise"][1].item() == pytest.approx(0.04, rel=0.35)


class Pendulum(torch.nn.Module):
    def __init__(self, stiffness=6.0, friction=0.0):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(stiffness))
        self.friction = torch.nn.Parameter(torch.tensor(friction), requires_grad=False)

    def forward(self, x, u):
        speed = x[:, 1] + 0.1 * (u[:, 0] - self.stiffness * x[:, 0].sin() - self.friction * x[:, 1])
        return torch.stack([x[:, 0] + 0.1 * speed, speed], 1)


def swings(push, rows, seed):
    rng, true = np.random.default_rng(seed), Pendulum(9.81, 0.8).double()
    u, x = torch.tensor(push * rng.standard_normal(rows // 5).repeat(5))[:, None], [torch.zeros(1, 2).double()]
    for t in range(rows - 1):
        x.append(true(x[-1], u[t : t + 1]).detach())
    return torch.cat(x)[:, 0].numpy() + 0.01 * rng.standard_normal(rows), u.numpy()


@pytest.mark.filterwarnings("ignore:Input 0 ranged", "ignore:The model is the loop", "ignore:State")
def test_a_module_gives_its_constant_and_extrapolates(tmp_path):
    (y, u), (far, far_u), given = swings(0.7, 300, 0), swings(5.0, 100, 1), Pendulum(friction=0.8)
    model = fit(y, u, state_dim=2, physics=given, max_steps=12)
    assert model.physics.stiffness.item() == pytest.approx(9.81, rel=0.01) and given.stiffness == 6
    assert model.physics.friction.item() == pytest.approx(0.8)
    ours, theirs = (m.forecast(far[:10], 90, far_u, seed=0).mean for m in (model, fit(y, u, state_dim=2, max_steps=12)))
    assert rmse(ours[:, 0], far[10:]) < 0.3 * rmse(theirs[:, 0], far[10:])
    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=r"physics=Pendulum"):
        gpssm.load(tmp_path / "model.pt")
    assert torch.equal(
        gpssm.load(tmp_path / "model.pt", physics=Pendulum()).forecast(far[:10], 90, far_u, seed=0).mean, ours
    )


def test_bad_physics_is_explained():
    class Broken(torch.nn.Module):
        def forward(self, x):
            return x[:, :1].sqrt()

    y = np.sin(np.arange(50.0))
    with pytest.raises(ValueError, match="Check state_dim"):
        fit(y, state_dim=2, physics=Broken())
    with pytest.raises(ValueError, match="not finite"):
        fit(y, physics=Broken())
