"""The Bernoulli family in every verb, smoother and stored file."""

import numpy as np
import pytest
import torch
from helpers import fit, same_state
from scipy import integrate, signal, special, stats

import gpssm_torch as gpssm

RNG = np.random.default_rng(0)
STATE = signal.lfilter([0.3], [1, -0.95], RNG.standard_normal(400))
CHANCE = special.expit(STATE[:, None] * [2.0, -1.5, 1.0, 2.5, -2.0, 1.5] + [0, -1, 2, 0, 1, -2])
EVENTS = (RNG.random(CHANCE.shape) < CHANCE) * 1.0


@pytest.mark.parametrize("smoother", ["auto", "particle", "gibbs", "variational"])
def test_it_finds_the_chances_and_keeps_the_contract(smoother, tmp_path):
    steps = 4 if smoother == "variational" else 20
    model = fit(EVENTS, state_dim=1, likelihood="bernoulli", history=2, smoother=smoother, max_steps=steps)
    masked = EVENTS.copy()
    masked[:, 0] = np.nan
    for verb in (model.smooth, model.filter):
        assert np.abs(verb(masked, seed=0).observation_mean.numpy() - CHANCE).mean() < 0.1
    assert model.log_prob(EVENTS).mean() > stats.bernoulli.logpmf(EVENTS, EVENTS.mean(0)).sum(1).mean() + 0.3
    simulated = model.simulate(400, seed=0).observations
    assert simulated.unique().tolist() == [0, 1]
    np.testing.assert_allclose(simulated.mean((0, 1)), EVENTS.mean(0), atol=0.08)
    model.update(EVENTS[:9])
    model.update(EVENTS[9:10])
    model.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    assert same_state(model, loaded)
    assert torch.equal(model.forecast(EVENTS, 5, seed=0).samples, loaded.forecast(EVENTS, 5, seed=0).samples)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_one_row_has_the_evidence_that_quadrature_gives(backend):
    likelihood = gpssm.LinearLikelihood(1, 3, family="bernoulli")
    likelihood.weights[:] = torch.tensor([[2.0, -1.0], [-1.0, 0.5], [0.5, -4.0]])
    x = np.linspace(-8, 8, 4001)
    row = np.array([1.0, 0.0, 1.0])
    chance = special.expit(np.c_[x, np.ones_like(x)] @ likelihood.weights.numpy().T)
    expected = np.log(integrate.trapezoid(stats.norm.pdf(x) * stats.bernoulli.pmf(row, chance).prod(1), x))
    # The Kalman smoother's figure is Laplace's approximation.
    for smoother, tolerance in (
        (gpssm.ParticleSmoother(20_000, backend=backend), 0.02),
        (gpssm.KalmanSmoother(backend), 0.08),
    ):
        model = gpssm.GPSSM(gpssm.Transition(1), likelihood, smoother)
        assert model.log_prob(row[None]).item() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_history_feeds_back_at_the_logistic_rate(backend):
    likelihood = gpssm.LinearLikelihood(1, 1, family="bernoulli", history=1, slow_history=False)
    likelihood.weights[:] = torch.tensor([[0.0, 1.0, -3.0]])
    model = gpssm.GPSSM(gpssm.Transition(1), likelihood, gpssm.KalmanSmoother(backend))
    events = model.simulate(100, num_samples=200, seed=0).observations[..., 0].numpy()
    after = [events[:, 1:][events[:, :-1] == value].mean() for value in (0, 1)]
    np.testing.assert_allclose(after, special.expit([1.0, -2.0]), atol=0.02)


def test_the_command_scores_events_and_refuses_counts(command):
    np.save("events.npy", EVENTS)
    np.save("counts.npy", 2 * EVENTS)
    flags = ["fit", "--model.likelihood", "bernoulli", "--model.state_dim", 1, "--model.max_steps", 8, "--data.path"]
    assert "from 0 to 1" in command(*flags, "counts.npy")[2] and command(*flags, "events.npy")[0] == 0
    expected = stats.bernoulli.logpmf(EVENTS[320:], EVENTS[:320].mean(0)).sum(1).mean()
    assert gpssm.load("runs/latest").record["holdout"]["baseline_log_density"] == pytest.approx(expected, abs=0.02)
