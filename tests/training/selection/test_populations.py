"""Tuning curves, relevant states, trials with conditions, latent axes and rates."""

import copy

import numpy as np
import pytest
import torch
from helpers import fit
from scipy import stats
from scipy.signal import lfilter

import gpssm_torch as gpssm
from gpssm_torch.evaluation import holdout
from gpssm_torch.evaluation.split import Split
from gpssm_torch.inference import densities, marginals, sweeps
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.inference.rates import expected_outputs
from gpssm_torch.report import page
from gpssm_torch.ssm.readout import Readout
from gpssm_torch.training.selection.population import mixing_shares


@pytest.fixture(scope="module")
def place_cells():
    rng = np.random.default_rng(0)
    place = np.sin(lfilter([0.02], [1, -0.9], 1 + rng.standard_normal(1900)).cumsum() / 3)
    rates = 0.02 + 1.5 * np.exp(-0.5 * ((place[:, None] - np.linspace(-1, 1, 20)) / 0.15) ** 2)
    counts = rng.poisson(rates).astype(float)
    return fit(counts[:1500], state_dim=3, likelihood="poisson", max_steps=25), counts[1500:], rates[1500:]


@pytest.fixture(scope="module")
def log_linear(place_cells):
    """The leader as the loop left it."""
    model = copy.deepcopy(place_cells[0])
    model.forget_validation()
    return model


def test_tuning_curves_predict_hidden_place_cells_better(place_cells, log_linear, tmp_path):
    model, counts, _ = place_cells
    hidden = np.arange(20) % 3 == 1
    rates = model.smooth(np.where(hidden, np.nan, counts), seed=0).observation_mean.numpy()[:, hidden]
    spikes = counts[:, hidden]
    gain = stats.poisson.logpmf(spikes, rates).sum() - stats.poisson.logpmf(spikes, spikes.mean(0)).sum()
    score = gpssm.co_smoothing(model, counts, hidden=hidden)
    assert score == pytest.approx(gain / spikes.sum() / np.log(2))
    assert score > gpssm.co_smoothing(log_linear, counts, hidden=np.flatnonzero(hidden)) + 0.03
    model.save(tmp_path / "model.pt")
    assert gpssm.co_smoothing(gpssm.load(tmp_path / "model.pt"), counts, hidden=hidden) == score


@pytest.mark.parametrize("hidden", [[], [20], np.ones(20, bool), np.ones(3, bool), ["a"], [0.5]])
def test_co_smoothing_names_what_is_wrong_with_hidden(place_cells, hidden):
    with pytest.raises(ValueError, match="hidden"):
        gpssm.co_smoothing(*place_cells[:2], hidden=hidden)


def test_members_have_several_sizes_and_the_summary_compares_them_with_smoothing(place_cells):
    model = place_cells[0]
    sizes = [member.transition.state_dim for member in model.mixture.members]
    assert sizes[0] == 3 and len(set(sizes)) == len(sizes) > 1
    assert model.mixture.weights.sum() == pytest.approx(1) and model.mixture.weights[0, 0] > 0.05
    scores = model.record["co_smoothing"]
    assert scores["bits_per_spike"] > scores["baseline"] > 0.3
    assert f"against {scores['baseline']:.3f} for Gaussian smoothing" in model.summary()


def test_the_readout_serves_forecasts_densities_and_simulations(place_cells):
    """A readout with one constant rate must show in each of them, and outlast an update."""
    model, counts = copy.deepcopy(place_cells[0]), place_cells[1]
    model.mixture = Mixture((model,), np.ones((1, 1)))
    curves = model.likelihood.readout.curves[0]
    offsets = torch.full((20,), 0.7).double().log()
    constant = curves._replace(share=1.0, weights=0 * curves.weights, offsets=offsets)
    model.likelihood.readout = Readout((constant._replace(information=curves.information + 1e9),))
    model.update(counts[:150])
    for samples in (model.forecast(counts[:30], 4, seed=0).samples, model.simulate(20, seed=0).observations):
        np.testing.assert_allclose(samples.mean((0, 1)), 0.7, atol=0.03)
    np.testing.assert_allclose(model.smooth(counts[:30], seed=0).observation_mean, 0.7, rtol=1e-6)
    expected = stats.poisson.logpmf(counts[:60], 0.7).sum(1)
    assert np.mean(model.log_prob(counts[:60], num_particles=512).numpy() - expected) == pytest.approx(0, abs=0.03)


def test_a_stream_says_when_a_change_costs_it_the_readout(place_cells):
    model, counts = copy.deepcopy(place_cells[0]), place_cells[1]
    remapped = counts[:, np.random.default_rng(0).permutation(20)]
    with pytest.warns(UserWarning, match="changed|log-linear") as caught:
        model.update(remapped, forgetting=0.99)
    assert model.likelihood.readout is None and not model.others
    assert sum("log-linear" in str(warning.message) for warning in caught) == 1


def test_held_out_co_smoothing_is_the_public_score_and_leads_smoothing(place_cells):
    model, counts, _ = place_cells
    series = model.series([counts[:200], counts[200:]], None)
    scores = holdout.evaluate(model, series, Split.of(series, 0.5))
    assert scores["co_smoothing"] == pytest.approx(gpssm.co_smoothing(model, counts[200:]))
    assert scores["hidden_spikes"] == counts[200:, 3::4].sum()
    assert scores["co_smoothing"] > scores["baseline_co_smoothing"] > 0.3


def test_the_density_of_the_next_bin_is_that_of_its_forecast(place_cells):
    model, counts, truth = place_cells
    unit = int(truth[40].argmax())
    next_rows = np.full((12, 1, 20), np.nan)
    next_rows[:, 0, unit] = np.arange(12)
    scores = model.log_prob([np.r_[counts[30:40], row] for row in next_rows], num_particles=1024)
    probabilities = np.exp([float(score[-1]) for score in scores])
    samples = model.forecast(counts[30:40], 1, num_samples=4000, seed=0).samples[:, 0, unit].long()
    assert probabilities.sum() == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(probabilities[:5], samples.bincount()[:5] / 4000, atol=0.02)


def test_the_sampled_density_is_the_particle_filters(log_linear, place_cells):
    series = log_linear.series(place_cells[1][:150], None)
    exact = sweeps.log_probs(log_linear, series, gpssm.ParticleSmoother(4096), 0)[0]
    sampled = densities.log_densities(log_linear, series, 0)[0]
    assert (sampled - exact).mean().abs() < 0.05 and (sampled - exact).abs().median() < 0.1


def test_a_long_trial_is_cut_without_a_trace(place_cells, monkeypatch):
    model, counts = place_cells[0], np.tile(place_cells[1], (5, 1))
    whole = expected_outputs(model.mixture, model.series(counts, None), False)[0]
    monkeypatch.setattr(marginals, "BLOCK_VALUES", 1)
    cut = expected_outputs(model.mixture, model.series(counts, None), False)[0]
    torch.testing.assert_close(cut, whole, atol=1e-4, rtol=1e-3)


def test_drawn_curves_have_laplaces_variance_at_a_constant_rate(place_cells):
    curves = place_cells[0].likelihood.readout.curves[0]
    z = torch.tensor([[0.3, -0.5, 1.0]]).double()
    draws = curves.log_rates(z.expand(4000, -1), torch.randn(4000, 20, generator=torch.Generator().manual_seed(0)))
    features = curves.features(z)[0]
    precision = torch.eye(len(features)) + curves.offsets[4].exp() * curves.information.diag()
    torch.testing.assert_close(draws[:, 4].var(), features @ torch.linalg.solve(precision, features), rtol=0.1, atol=0)
    torch.testing.assert_close(draws.exp().mean(0), curves.log_rates(z)[0].exp(), rtol=0.05, atol=0)


def test_a_single_member_keeps_the_log_linear_model():
    counts = gpssm.systems.population(250, units=10, state_dim=2).outputs
    model = fit(counts, likelihood="poisson", state_dim=2, max_steps=3, members=1)
    result, values = model.smooth(counts, seed=0), model.estimates()
    rates = (result.states @ values["emission_matrix"].T + values["emission_offset"]).exp().mean(0)
    torch.testing.assert_close(result.observation_mean, rates)


def test_mixing_shares_find_a_known_mixture():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.5, 1.0, (3, 20_000))
    counts = rng.poisson([0.7, 0.3, 0.0] @ rates).astype(float)
    arguments = rates[:, counts > 0], counts[counts > 0], rates.sum(1)
    np.testing.assert_allclose(mixing_shares(*map(torch.tensor, arguments)), [0.7, 0.3, 0.0], atol=0.02)


def test_rates_are_in_hertz_with_bands(place_cells, log_linear):
    model, counts, truth = place_cells
    rates, smoothed = model.rates(counts, bin_width=0.05, seed=0), log_linear.smooth(counts, seed=0).observation_mean
    low, high = rates.quantile([0.05, 0.95]).numpy()
    assert (rates.mean.numpy() * 0.05 - truth).std() < (smoothed.numpy() - truth).std()
    assert np.mean(((low < truth / 0.05) & (truth / 0.05 < high))[truth > 0.2]) > 0.6
    with pytest.raises(ValueError, match="bin_width"):
        model.rates(counts)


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
        assert "Trajectories and the flow field" in (tmp_path / "report.html").read_text("utf-8")
