import numpy as np
import pytest
import torch
from helpers import fit
from scipy import stats

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.svi import gauge


def gain(model, counts):
    """Nats per row above a constant rate."""
    return model.log_prob(counts).mean().item() - np.nansum(stats.poisson.logpmf(counts, np.nanmean(counts, 0))) / len(
        counts
    )


def test_second_order_learns_a_limit_cycle_from_counts():
    counts = gpssm.systems.rhythmic_unit(2500).outputs
    model = fit(counts, state_dim=2, likelihood="poisson", structure="second_order")
    cycle = gpssm.limit_cycle(model)
    assert cycle.probability > 0.8 and cycle.period == pytest.approx(14, abs=0.7)
    states = model.simulate(50, seed=0).states
    torch.testing.assert_close(states[:, 1:, 0], states[:, :-1].sum(-1))
    smoothed = model.smooth(counts[:700], seed=0).states
    assert smoothed.std(0).mean() > 0.05 * smoothed.std()  # the paths have not collapsed onto one


@pytest.mark.parametrize("likelihood", ["poisson", "gp_poisson"])
def test_a_population_predicts_masked_units(likelihood):
    counts = gpssm.systems.population(900, units=24, state_dim=2).outputs
    counts[:, 0] = 0
    model = fit([counts[:400], counts[400:700]], state_dim=2, likelihood=likelihood, max_steps=15, num_inducing=10)
    masked = counts[700:].copy()
    masked[:, 3::4] = np.nan
    result = model.smooth(masked, seed=0)
    rates, actual = result.observation_mean.numpy(), counts[700:, 3::4]
    assert stats.poisson.logpmf(actual, rates[:, 3::4]).sum() > stats.poisson.logpmf(actual, actual.mean(0)).sum() + 15
    assert rates[:, 0].max() < 0.02


def test_the_laplace_proposal_keeps_a_hundred_units_alive():
    likelihood = gpssm.LinearLikelihood(8, 100, family="poisson")
    likelihood.weights[:, :8] = 0.7 * torch.randn(100, 8, generator=torch.Generator().manual_seed(0))
    transition = gpssm.Transition(8, num_inducing=4)
    transition.linear[:, :8] = 0.5 * torch.eye(8)
    transition.gp.covar_module.outputscale = 1e-4
    model, shares = gpssm.GPSSM(transition, likelihood), []
    counts = model.simulate(60, num_samples=1, seed=0).observations[0]
    for proposal in ("adapted", "bootstrap"):
        model.smoother = gpssm.ParticleSmoother(256, proposal)
        shares.append(model.filter(counts, seed=0).ess.mean())
    assert shares[0] > 0.4 and shares[1] < 0.05


def test_very_large_counts_are_tracked():
    rates = 1e6 * np.exp(np.sin(np.arange(300) / 8))[:, None] * [1, 0.3]
    counts = np.random.default_rng(0).poisson(rates).astype(float)
    model = fit(counts, state_dim=2, likelihood="poisson", max_steps=40, num_inducing=10)
    np.testing.assert_allclose(model.smooth(counts, seed=0).observation_mean, rates, rtol=0.02)
    assert model.log_prob(counts).median() > -25


def test_the_negative_binomial_finds_its_size():
    rng = np.random.default_rng(0)
    rates = np.exp(1 + np.sin(np.arange(700) / 20))[:, None] * np.ones(4)
    model = fit(
        rng.poisson(rates * rng.gamma(3, 1 / 3, rates.shape)),
        state_dim=2,
        likelihood="negative_binomial",
        num_inducing=8,
        max_steps=50,
    )
    np.testing.assert_allclose(model.estimates()["negative_binomial_size"], 3, rtol=0.35)


def refractory_unit(steps):
    rng, counts = np.random.default_rng(0), np.zeros(steps)
    for t in range(2, steps):
        counts[t] = rng.poisson(np.exp(-0.7 - 2.5 * counts[t - 1] + 0.3 * min(counts[t - 2], 2)))
    return counts[:, None]


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_history_terms_are_learned_and_fed_back(backend):
    counts = refractory_unit(2000)
    model = fit(counts, state_dim=1, likelihood="poisson", history=4, max_steps=12)
    assert (
        model.estimates()["history_weights"][0, 0].item() == pytest.approx(-2.5, abs=0.6) and gain(model, counts) > 0.05
    )
    model.smoother = gpssm.ParticleSmoother(backend=backend)
    simulated = model.simulate(200, seed=0).observations[..., 0]
    assert simulated[:, 1:][simulated[:, :-1] > 0].mean() < 0.25 * simulated.mean()
    after_spike, after_rest = (
        model.forecast([0, 0, 0, last], 1, num_samples=2000, seed=0).mean.item() for last in (2, 0)
    )
    assert after_spike < 0.1 * after_rest


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_self_excitation_does_not_run_away(backend):
    likelihood = gpssm.LinearLikelihood(1, 1, family="poisson", history=10, slow_history=False)
    likelihood.adapt(as_series(refractory_unit(2000)))
    likelihood.weights[0] = torch.tensor([0.0, -1.0, *[0.8] * 10])
    model = gpssm.GPSSM(gpssm.Transition(1), likelihood, gpssm.ParticleSmoother(backend=backend))
    assert model.simulate(500, seed=0).observations.mean() < 2


def test_history_features_see_only_the_past():
    model = gpssm.GPSSM(gpssm.Transition(1), gpssm.LinearLikelihood(1, 1, family="poisson", history=40))
    series = model.series(np.eye(100)[50], None)
    features = model.likelihood.history.features(model.batch(series, series.whole()))[0, :, 0]
    assert features[:, :10].any(1).nonzero()[:, 0].tolist() == list(range(51, 91))
    assert features[:, 10:].any(1).nonzero()[:, 0].tolist() == list(range(51, 100))
    window = series.whole()[0]._replace(start=60)
    torch.testing.assert_close(model.likelihood.history.features(model.batch(series, [window]))[0, :, 0], features[60:])


@pytest.mark.parametrize("likelihood", ["poisson", "gp_poisson"])
def test_normalising_the_states_changes_no_prediction(likelihood):
    counts = gpssm.systems.population(80, units=6, state_dim=2).outputs
    inputs = np.sin(np.arange(80.0))
    model = fit(counts, inputs, state_dim=2, likelihood=likelihood, history=2, max_steps=2, num_inducing=6)
    np.testing.assert_allclose(model.transition.initial_covariance.diag(), 1)
    model.smoother = gpssm.KalmanSmoother()
    model.transition.initial_covariance *= torch.tensor([[4.0, 1.0], [1.0, 0.25]])
    before = model.log_prob(counts, inputs)
    gauge.normalise(model, {})
    np.testing.assert_allclose(model.transition.initial_covariance.diag(), 1)
    torch.testing.assert_close(model.log_prob(counts, inputs), before)


def test_a_masked_units_rate_is_the_mean_of_its_capped_log_normal():
    likelihood = gpssm.LinearLikelihood(1, 2, family="poisson")
    likelihood.weights[:], likelihood.ceiling[:] = torch.tensor([[0.0, 0.0], [2.0, -1.0]]), 5.0
    model = gpssm.GPSSM(gpssm.Transition(1), likelihood)
    draws = np.exp(2 * stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000) - 1)
    rate = model.smooth([[1, np.nan]], num_samples=1).observation_mean[0, 1]
    assert rate.item() == pytest.approx(draws.clip(max=5).mean(), rel=1e-3)
