import logging
import os
import random
import sys

import gpytorch
import linear_gaussian as system
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, kink_scores, rmse

import gpssm_torch as gpssm

KINK = gpssm.systems.kink(500).outputs


def test_the_kink_beats_the_papers_figures(trained_kink):
    error, log_density = kink_scores(trained_kink)
    assert error < 1.15 and log_density > -1.56
    assert trained_kink.record["converged"] and trained_kink.record["mode"] == "batch"


def test_svi_learns_the_kink_and_its_noises():
    model = fit(gpssm.systems.kink(10_000).outputs, state_dim=1)
    error, log_density = kink_scores(model)
    assert model.record["mode"] == "svi" and error < 1.03 and log_density > -1.45
    assert [model.estimates()[name].item() for name in ("process_noise", "observation_noise")] == pytest.approx(
        [1, 1], abs=0.15
    )


VARIANTS = {
    "paper": {"proposal": "bootstrap", "num_particles": 300, "lag": 10},
    "gibbs": {"smoother": "gibbs", "num_particles": 16},
    "kalman": {"smoother": "kalman"},
    "variational": {"smoother": "variational", "max_steps": 12},
    "torch": {"backend": "torch", "segment_length": 20, "buffer": 3, "num_particles": 32},
    "heteroscedastic": {"objective": "heteroscedastic", "variance": "heteroscedastic"},
    "rbf": {"variance": "rbf"},
    "student_t": {"likelihood": "student_t"},
    "any kernel": {
        "kernel": gpytorch.kernels.RQKernel(),
        "mean": gpytorch.means.ConstantMean(),
        "segment_length": 10,
        "buffer": 2,
        "num_particles": 32,
    },
    "gp emission": {"likelihood": "gp"},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_learns_and_keeps_the_contract(name, tmp_path):
    y = gpssm.systems.kink(460, seed=3).outputs
    model = fit(y[:400], state_dim=1, **{"max_steps": 30, **VARIANTS[name]})
    held = y[400:].copy()
    held[5] = np.nan
    scores = model.log_prob(held)
    assert scores.shape == (60,) and scores[5].abs() < 1e-9
    rows = np.c_[y[:399], np.ones(399)]
    linear = -0.5 * np.log(2 * np.pi * np.e * np.var(y[1:400] - rows @ np.linalg.lstsq(rows, y[1:400])[0]))
    assert model.log_prob(y[:400]).mean() > linear + 0.1
    assert (
        model.smooth(held, num_samples=3).states.shape == model.filter(held, num_samples=3).states.shape == (3, 60, 1)
    )
    assert model.simulate(7, num_samples=2).observations.shape == (2, 7, 1)
    model.update(held)
    model.save(tmp_path / "model.pt")
    forecasts = [
        m.forecast(held, 5, num_samples=20, seed=0).samples for m in (model, gpssm.load(tmp_path / "model.pt"))
    ]
    assert forecasts[0].isfinite().all() and torch.equal(*forecasts)


def test_fit_leaves_no_trace(tmp_path, monkeypatch, capfd, caplog, recwarn, trained_kink):
    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate(), torch.get_default_dtype()  # noqa: NPY002
    with caplog.at_level(logging.INFO, "pytorch_lightning"):
        fit(KINK[:100], state_dim=1, max_steps=3, backend="torch").forecast(KINK[:10], 3)
    assert os.listdir() == [] and capfd.readouterr() == ("", "") and not recwarn
    assert not [record for record in caplog.records if "lightning" in record.name]
    assert torch.equal(before[0], torch.get_rng_state()) and np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002
    assert before[2:] == (random.getstate(), torch.get_default_dtype())


def test_the_progress_bar_shows_the_bound(capfd, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gpssm.fit(KINK, state_dim=1, max_steps=40)
    assert "bound per row -" in capfd.readouterr().err


def test_hidden_states_give_a_good_simulator(spring):
    model, y, u = spring
    forecast = model.forecast(y[:500], 300, u, seed=0)
    low, high = forecast.quantile([0.05, 0.95]).numpy()
    assert rmse(forecast.mean, y[500:]) < 0.15 * y.std()
    assert 0.8 < np.mean((low <= y[500:]) & (y[500:] <= high)) < 0.99


@pytest.mark.parametrize("particles", [None, 500])
def test_fifty_rows_of_a_quiet_system_find_the_state(spring, particles):
    model, y, u = spring
    assert rmse(model.forecast(y[600:650], 10, u[600:660], num_particles=particles, seed=0).mean, y[650:660]) < 0.06


def test_more_channels_than_states_with_gaps_and_unequal_trials():
    trials = [system.sample(length, seed) for seed, length in enumerate((300, 170, 1, 60))]
    model = fit([y for y, _ in trials], [u for _, u in trials], state_dim=2, num_inducing=8)
    y, u = system.sample(150, 9)
    assert model.log_prob(y, u).sum().item() > system.exact(y, u)[2] - 0.06 * 150
    np.testing.assert_allclose(model.estimates()["feedthrough_matrix"], system.F, atol=0.12)


def test_auto_finds_the_number_of_states():
    assert fit(gpssm.systems.oscillator(300).outputs, num_inducing=16, max_steps=12).transition.state_dim in (2, 3, 4)


def test_units_change_nothing_but_the_units():
    y, _, u = gpssm.systems.spring(150)
    settings = {"state_dim": 2, "max_steps": 6, "smoother": "kalman", "num_inducing": 10}
    plain, scaled = fit(y, u, **settings), fit(1e-6 * y + 1e-3, 1e6 * u + 1e6, **settings)
    expected = plain.forecast(y[:100], 50, u, seed=0).mean
    actual = scaled.forecast(1e-6 * y[:100] + 1e-3, 50, 1e6 * u + 1e6, seed=0).mean
    torch.testing.assert_close((actual - 1e-3) * 1e6, expected, atol=1e-3, rtol=0)
    scores = scaled.log_prob(1e-6 * y + 1e-3, 1e6 * u + 1e6)
    torch.testing.assert_close(scores + np.log(1e-6), plain.log_prob(y, u), atol=1e-3, rtol=0)


@pytest.mark.parametrize("state_dim", [2, 3])
def test_awkward_channels_do_no_harm(state_dim):
    y, _, u = gpssm.systems.spring(300)
    table = np.c_[y, np.full(300, 7.0), np.full(300, np.nan)]
    table[:12, 0] = table[100:160, 0] = np.nan
    inputs = np.c_[u, np.ones(300)]
    with pytest.warns(UserWarning, match=r"\[2\] are never observed"):
        model = fit(table, inputs, state_dim=state_dim, max_steps=20, num_inducing=16)
    filled = model.smooth(table, inputs, seed=0).observation_mean.numpy()
    assert np.isfinite(filled).all() and np.abs(filled[:, 1] - 7).max() < 0.1
    assert rmse(filled[100:160, 0], y[100:160, 0]) < 0.7 * y.std()


def test_a_constant_series_is_forecast_as_that_constant():
    np.testing.assert_allclose(
        fit(np.full(60, 3.0), state_dim=2, max_steps=8).forecast(np.full(9, 3.0), 5).mean, 3, atol=0.05
    )


def test_student_t_sees_through_outliers():
    y, x, _ = gpssm.systems.oscillator(400)
    y[10::17] += 15 * (-1) ** np.arange(len(y[10::17]))[:, None]
    model = fit(y, state_dim=2, likelihood="student_t", num_inducing=20, max_steps=40)
    assert rmse(model.smooth(y, seed=0).observation_mean, x[:, :1]) < 0.15


def test_a_gp_emission_learns_a_folded_sensor():
    y, _, u = gpssm.systems.bent_sensor(700)
    model = fit(y[:400], u[:400], state_dim=1, likelihood="gp", max_steps=40)
    assert rmse(model.forecast(y[:400], 300, u, seed=0).mean, y[400:]) < 0.3 * y.std()


def test_fixed_values_hold_in_the_users_units():
    y, u = system.sample(200)
    fixed = {
        "process_noise": system.Q * 100,
        "state_matrix": system.A,
        "emission_matrix": system.C,
        "state_offset": 0.0,
    }
    fixed |= {"emission_offset": 0.0, "lengthscale": 2.0, "initial_mean": [1.0, 2.0]}
    estimates = fit(10 * y, u, state_dim=2, fixed=fixed, max_steps=30, num_inducing=6).estimates()
    for name, value in fixed.items():
        np.testing.assert_allclose(estimates[name], value, atol=1e-9)
    np.testing.assert_allclose(estimates["input_matrix"], 10 * system.B, atol=1.5)


def test_priors_pull_their_parameters():
    priors = {
        "observation_noise": torch.distributions.LogNormal(np.log(0.3), 0.005),
        "state_matrix": torch.distributions.Normal(0.2, 1e-4),
    }
    kernel = gpytorch.kernels.MaternKernel(lengthscale_prior=gpytorch.priors.NormalPrior(1.0, 0.001))
    estimates = fit(KINK, state_dim=1, priors=priors, kernel=kernel).estimates()
    assert [estimates[name].item() for name in (*priors, "lengthscale")] == pytest.approx([0.3, 0.2, 1.0], rel=0.08)


def test_a_composed_model_is_trained_as_a_copy_and_can_train_on():
    mould = gpssm.GPSSM(gpssm.Transition(1, num_inducing=9), gpssm.LinearLikelihood(1, 1))
    short = fit(KINK, model=mould, max_steps=4)
    assert not mould.record and len(short.estimates()["inducing_points"]) == 9
    assert kink_scores(fit(KINK, model=short))[1] > kink_scores(short)[1] + 0.05


def spoiled(value, rows=50):
    y = np.ones((rows, 2)) * np.arange(rows)[:, None]
    y[7, 1] = value
    return y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.zeros((2, 3, 40, 1))}, r"shape \(2, 3, 40, 1\)"),
        ({"y": spoiled(np.inf)}, "inf at row 7, column 1"),
        ({"y": pd.DataFrame({"a": [1.0, "oops"] * 20})}, "'oops' in row 1, column 'a'"),
        ({"y": pd.DataFrame({"when": pd.date_range("2020", periods=30)})}, "'when'"),
        ({"y": "data.csv"}, "read_table"),
        ({"y": np.ones(30) * 1j}, "real numbers"),
        ({"y": np.full(50, np.nan)}, "all NaN"),
        ({"y": np.arange(3.0)}, "too short"),
        ({"y": np.ones((2, 300))}, "down the rows"),
        ({"y": []}, "empty"),
        ({"y": [np.ones((20, 1)), np.ones((20, 2))]}, "Trial 1 of y has 2 columns"),
        ({"y": KINK, "inputs": np.ones(499)}, "499 rows, and needs 500"),
        ({"y": spoiled(1), "inputs": spoiled(np.nan)}, "inputs is NaN at row 7, column 1"),
        ({"y": spoiled(-1), "likelihood": "poisson"}, "-1 at row 7, column 1"),
        ({"y": [spoiled(1), spoiled(0.5)], "likelihood": "poisson"}, "0.5 at trial 1, row 7"),
        ({"y": KINK, "state_dim": 0}, "state_dim"),
        ({"y": KINK, "state_dim": 1000}, "at most 32"),
        ({"y": KINK, "state_dims": 1}, "Unknown setting"),
        ({"y": KINK, "likelihood": "normal"}, "'gaussian'"),
        ({"y": KINK, "history": 5}, "needs counts"),
        ({"y": KINK, "state_dim": 1, "structure": "second_order"}, "2 or more"),
        ({"y": KINK, "fixed": {"noise": 1}}, "no parameter 'noise'.*process_noise"),
        ({"y": KINK, "fixed": {"process_noise": -1}}, "above 0"),
        ({"y": KINK, "kernel": gpytorch.kernels.RBFKernel(ard_num_dims=3)}, "must accept 1 inputs"),
        ({"y": KINK, "kernel": gpytorch.kernels.RQKernel(), "backend": "fused"}, "RBF or Matérn"),
        ({"y": KINK, "num_particles": 10**10}, "GiB.*num_particles"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)
