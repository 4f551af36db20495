"""Slow averages of a unit's counts: their definition, and that every route through them gives the same terms."""

import numpy as np
import pytest
import torch
from helpers import fit

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Window

WINDOWS = (8, 32, 128)  # for a history of 2
SLOW_WEIGHTS = [0.5, -0.3, 0.4]


def drifting_counts(length, seed=0):
    return np.random.default_rng(seed).poisson(np.exp(np.sin(np.arange(length) / 40)))[:, None].astype(float)


def feedback_model(training, slow_weights=SLOW_WEIGHTS, backend="auto", offset=0.0):
    """Its rate depends on its own counts alone."""
    likelihood = gpssm.LinearLikelihood(1, 1, family="poisson", history=2)
    likelihood.adapt(as_series(training))
    likelihood.weights[0] = torch.tensor([0.0, offset, 0.0, 0.0, *slow_weights], dtype=torch.float64)
    return gpssm.GPSSM(gpssm.Transition(1), likelihood, gpssm.ParticleSmoother(16, backend=backend))


def plain_terms(past, mean):
    """What the counts `past` (N,) add to the next log rate, from the definition."""
    terms = 0.0
    for window, weight in zip(WINDOWS, SLOW_WEIGHTS, strict=True):
        counts = np.r_[np.full(window, mean), np.nan_to_num(past, nan=mean)][-window:]
        ramp = np.arange(1, window + 1) / window
        terms += weight * np.log((ramp @ counts + 1) / (ramp.sum() * mean + 1))
    return terms


def test_windows_and_streams_see_the_defined_terms():
    counts = drifting_counts(300)
    counts[150:160] = np.nan
    model = feedback_model(counts)
    expected = [plain_terms(counts[:t, 0], np.nanmean(counts)) for t in range(300)]
    series = model.series(counts, None)
    for starts in ([0], [1], [50], [0, 200]):
        batch = model.batch(series, [Window(0, start, start + 100) for start in starts])
        for terms, start in zip(model.likelihood.history_terms(batch), starts, strict=True):
            np.testing.assert_allclose(terms[:, 0], expected[start : start + 100], atol=1e-10)
    row_offsets = model.likelihood.row_offsets()
    for t in (1, 50, 299):
        assert row_offsets(np.zeros(0), counts[:t]).item() == pytest.approx(expected[t])


def test_whole_trials_carry_no_long_past():
    model = feedback_model(drifting_counts(50))
    series = model.series(drifting_counts(50), None)
    assert model.batch(series, series.whole()).past.shape[1] == 2


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_forecast_feeds_back_the_defined_terms(backend):
    # At a million counts in a bin, a count gives its rate away.
    training = 1e6 * np.exp(2 * np.sin(np.arange(2000) / 100))[:, None].round(3)
    training = training.round()
    model = feedback_model(training, backend=backend, offset=np.log(training.mean()))
    past = training[:100]
    path = model.forecast(past, 200, num_samples=2, seed=0).samples[0, :, 0].numpy()
    joined = np.r_[past[:, 0], path]
    expected = [training.mean() * np.exp(plain_terms(joined[:t], training.mean())) for t in range(100, 300)]
    np.testing.assert_allclose(path, expected, rtol=4e-3)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_slow_self_excitation_stays_within_what_training_saw(backend):
    training = np.random.default_rng(0).poisson(20, (1000, 1))
    model = feedback_model(training, [0.0, 0.0, 3.0], backend, offset=np.log(20))
    means = model.simulate(600, num_samples=8, seed=0).observations[:, 300:].mean(1)
    assert means.min() > 15 and means.max() < 26  # unchecked, paths die out or reach the cap of over 50


def test_a_filter_state_carries_the_longest_window():
    counts = drifting_counts(400)
    model = feedback_model(counts)
    state = model.advance(counts[390:], state=model.advance(counts[:390]))
    expected = np.exp(plain_terms(counts[:, 0], counts.mean()))
    assert model.forecast(state, 1, num_samples=20_000, seed=0).mean.item() == pytest.approx(expected, rel=0.04)


def test_a_history_that_was_stored_without_averages_keeps_its_numbers(tmp_path):
    counts = drifting_counts(200)
    old = gpssm.GPSSM(
        gpssm.Transition(1), gpssm.LinearLikelihood(1, 1, family="poisson", history=2, slow_history=False)
    )
    old.likelihood.weights[0, 2:] = 0.1
    old.save(tmp_path / "model.pt")
    payload = torch.load(tmp_path / "model.pt")
    del payload["likelihood"]["slow_history"]  # as in formats 1 and 2
    torch.save(payload, tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    assert loaded.likelihood.history_length == 2
    assert "slow_history_weights" not in loaded.estimates()
    assert torch.equal(loaded.log_prob(counts), old.log_prob(counts))


def test_fixed_history_weights_are_the_whole_history_unless_the_slow_ones_are_named():
    settings = {"state_dim": 1, "likelihood": "poisson", "history": 2, "max_steps": 2}
    fixed = {"history_weights": [0.1, 0.0]}
    assert "slow_history_weights" not in fit(drifting_counts(200), fixed=fixed, **settings).estimates()

    fixed["slow_history_weights"] = [np.nan, 0.2, 0.0]
    estimates = fit(drifting_counts(200), fixed=fixed, **settings).estimates()
    np.testing.assert_allclose(estimates["history_weights"], [[0.1, 0.0]])
    np.testing.assert_allclose(estimates["slow_history_weights"][0, 1:], [0.2, 0.0])
    assert estimates["slow_history_weights"][0, 0] != 0
