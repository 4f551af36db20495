"""Tuning curves, relevant states, trials with conditions, latent axes and rates."""

import numpy as np
import pytest
import torch
from helpers import fit
from scipy import stats
from scipy.signal import lfilter
from sklearn.linear_model import PoissonRegressor

import gpssm_torch as gpssm
from gpssm_torch.report import page
from gpssm_torch.training.selection.tuning_curves import regress


@pytest.fixture(scope="module")
def place_cells():
    rng = np.random.default_rng(0)
    place = np.sin(lfilter([0.02], [1, -0.9], 1 + rng.standard_normal(1900)).cumsum() / 3)
    rates = 0.02 + 1.5 * np.exp(-0.5 * ((place[:, None] - np.linspace(-1, 1, 20)) / 0.15) ** 2)
    counts = rng.poisson(rates).astype(float)
    return fit(counts[:1500], state_dim=3, likelihood="poisson", max_steps=25), counts[1500:], rates[1500:]


def test_tuning_curves_predict_hidden_place_cells_better(place_cells, tmp_path):
    model, counts, _ = place_cells
    model.save(tmp_path / "model.pt")
    masked, plain = np.where(np.arange(20) % 3 == 1, np.nan, counts), gpssm.load(tmp_path / "model.pt")
    tuned = plain.smooth(masked, seed=0).observation_mean
    plain.tunings = []
    scores = [
        stats.poisson.logpmf(counts, r)[:, 1::3].sum() for r in (tuned, plain.smooth(masked, seed=0).observation_mean)
    ]
    assert scores[0] > scores[1] + 20 and torch.equal(tuned, model.smooth(masked, seed=0).observation_mean)


def test_the_emission_matrix_still_gives_the_smoothed_rates(place_cells):
    model, counts, _ = place_cells
    result, values = model.smooth(counts, seed=0), model.estimates()
    rates = (result.states @ values["emission_matrix"].T + values["emission_offset"]).exp().mean(0)
    torch.testing.assert_close(result.observation_mean, rates)


def test_rates_are_in_hertz_with_bands(place_cells):
    model, counts, truth = place_cells
    rates, smoothed = model.rates(counts, bin_width=0.05, seed=0), model.smooth(counts, seed=0).observation_mean
    low, high = rates.quantile([0.05, 0.95]).numpy()
    assert (rates.mean.numpy() * 0.05 - truth).std() < (smoothed.numpy() - truth).std()
    assert np.mean(((low < truth / 0.05) & (truth / 0.05 < high))[truth > 0.2]) > 0.6
    with pytest.raises(ValueError, match="bin_width"):
        model.rates(counts)


def test_the_regression_is_scikit_learns():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 4))
    y = rng.poisson(np.exp(x @ [0.5, -0.3, 0.0, 0.1])).astype(float)
    expected = PoissonRegressor(alpha=1 / (400 * 0.1), fit_intercept=False, tol=1e-9).fit(x, y).coef_
    found = regress(torch.tensor(x), torch.tensor(y)[:, None], torch.zeros(1), 0.1)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-3)


def test_states_that_are_not_needed_are_switched_off_and_axes_are_orthonormal():
    counts = gpssm.systems.population(700, units=24, state_dim=2).outputs
    model = fit(counts, likelihood="poisson", max_steps=50, members=1)
    axes, states = gpssm.latent_axes(model), model.smooth(counts, seed=0).states
    assert model.transition.state_dim > 4 and axes.shares[:2].sum() > 0.93 and (axes.shares.diff() <= 0).all()
    torch.testing.assert_close(axes.loadings.T @ axes.loadings, torch.eye(len(axes.shares)).double())
    latents = axes.project(states)
    torch.testing.assert_close(
        latents @ axes.loadings.T, (states - axes.centre) @ model.estimates()["emission_matrix"].T
    )
    variances = latents.flatten(0, 1).var(0)
    torch.testing.assert_close(variances / variances.sum(), axes.shares, atol=0.04, rtol=0)


@pytest.mark.parametrize("mode", ["batch", "svi"])
def test_trials_begin_where_they_did_and_follow_their_condition(mode, tmp_path):
    rng, sides = np.random.default_rng(0), ["left", "right"] * 15
    loadings, t = rng.standard_normal((2, 12)) * 0.6, np.arange(25)

    def rates(side, length):
        return np.exp(np.c_[2 * 0.8**t, (1 - 0.8**t) * (1 if side == "left" else -1)][:length] @ loadings)

    trials = [rng.poisson(rates(side, rng.integers(15, 26))).astype(float) for side in sides]
    model = fit(trials, sides, state_dim=2, likelihood="poisson", max_steps=40, mode=mode, members=1)
    for side in sides[:2]:
        simulated = model.simulate(15, inputs=[side], num_samples=400, seed=0).observations.mean(0).numpy()
        assert np.abs(np.log(simulated / rates(side, 15))).mean() < 0.2
    if mode == "batch":
        page.write_report(model, model.checked(trials, sides), {}, "trials", tmp_path / "report.html")
        assert "Trajectories by condition" in (tmp_path / "report.html").read_text("utf-8")
