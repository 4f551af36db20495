"""Spikes and continuous behaviour on one state, through the verbs."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit
from scipy.ndimage import gaussian_filter1d

import gpssm_torch as gpssm
from gpssm_torch.evaluation import holdout
from gpssm_torch.evaluation.split import Split

NUM_UNITS = 12
UNITS = [f"unit {k}" for k in range(NUM_UNITS)]
FAMILIES = {"default": "poisson", "speed": "gaussian"}
SETTINGS = {"likelihood": FAMILIES, "state_dim": 2, "num_inducing": 4}


def recording(length, seed):
    """A noiseless speed, far from standard units and ahead of the units that are tuned to it."""
    rng = np.random.default_rng(seed)
    signal = gaussian_filter1d(rng.standard_normal(length), 4)
    signal /= signal.std()
    counts = rng.poisson(np.exp(np.outer(signal, np.linspace(-0.6, 0.6, NUM_UNITS))))
    return pd.DataFrame(np.c_[-300 + 50 * signal, counts], columns=["speed", *UNITS])


@functools.cache
def trained():
    return fit(recording(600, 0), max_steps=40, history=1, members=2, **SETTINGS)


def decoding_error(verb, frame):
    """The mean square, in the speed's own units."""
    decoded = verb(frame.assign(speed=np.nan), num_samples=2, seed=0).observation_mean[:, 0].numpy()
    return np.mean((decoded - frame["speed"].to_numpy()) ** 2)


def test_hidden_behaviour_is_decoded_in_its_own_units():
    frame = recording(400, 1)
    smoothed = decoding_error(trained().smooth, frame)
    filtered = decoding_error(trained().filter, frame)
    assert smoothed < filtered < 0.4 * frame["speed"].var()


def test_the_noise_of_exact_behaviour_is_its_decoding_error_in_training_and_in_a_stream():
    model = copy.deepcopy(trained())
    noise = model.estimates()["observation_noise"].item()
    assert noise == pytest.approx(decoding_error(model.smooth, recording(600, 0)), rel=0.3)
    model.update(recording(300, 2), new_sequence=True)
    assert model.estimates()["observation_noise"].item() > 0.7 * noise


def test_held_out_scores_are_of_the_spikes_alone_and_of_decoding():
    model = trained()
    frame = recording(200, 1)
    scores = []
    for speed in (frame["speed"], np.nan):
        series = model.series(frame.assign(speed=speed), None)
        scores.append(holdout.evaluate(model, series, Split([], series.whole())))
    with_speed, without = scores
    assert with_speed["bits_per_spike"] == without["bits_per_spike"]
    assert "decoding" not in without
    assert with_speed["decoding"] == pytest.approx(1 - decoding_error(model.smooth, frame) / 50**2)


@pytest.mark.filterwarnings("ignore:.*could not be aligned")
def test_each_session_has_its_own_noise():
    first = recording(200, 0)
    second = recording(200, 1).rename(columns=lambda name: name.replace("unit", "cell"))
    model = fit([first, second], max_steps=10, members=1, **SETTINGS)
    for view, frame in zip(model.sessions(), (first, second), strict=True):
        error = decoding_error(view.smooth, frame)
        assert error < 0.4 * 50**2
        assert view.estimates()["observation_noise"].item() == pytest.approx(error, rel=0.4)


def test_a_noise_that_the_user_states_is_kept():
    model = fit(recording(100, 0), fixed={"observation_noise": 4.0}, max_steps=2, members=1, **SETTINGS)
    assert model.estimates()["observation_noise"].item() == pytest.approx(4.0)


def test_rates_are_those_of_the_units_alone():
    frame = recording(400, 1)
    rates = trained().rates(frame, bin_width=0.1, num_samples=4, seed=0).mean
    np.testing.assert_allclose(rates.mean(0), 10 * frame[UNITS].mean(), rtol=0.25)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_simulations_have_whole_counts_and_a_speed_that_nothing_caps(backend):
    model = copy.deepcopy(trained())
    model.smoother = gpssm.KalmanSmoother(backend)
    values = model.simulate(100, num_samples=30, seed=0).observations
    assert torch.equal(values[..., 1:], values[..., 1:].round())
    assert values[..., 0].mean().item() == pytest.approx(-300, abs=15)
    assert values[..., 0].std().item() == pytest.approx(50, rel=0.4)
    assert not model.estimates()["history_weights"][0].any()


def test_a_stored_model_keeps_its_families(tmp_path):
    frame = recording(50, 1)
    trained().save(tmp_path / "model.pt")
    assert torch.equal(gpssm.load(tmp_path / "model.pt").log_prob(frame), trained().log_prob(frame))


@pytest.mark.parametrize("smoother", ["particle", "gibbs", "variational", "parallel"])
def test_every_smoother_trains_it(smoother):
    families = ["student_t", "negative_binomial", *["poisson"] * (NUM_UNITS - 1)]
    frame = recording(150, 0)
    model = fit(frame.to_numpy(), likelihood=families, state_dim=1, smoother=smoother, max_steps=3, members=1)
    assert decoding_error(lambda y, **options: model.smooth(y.to_numpy(), **options), frame) < 0.4 * 50**2


def test_behaviour_is_searched_for_missing_codes():
    frame = recording(100, 0)
    frame.loc[7, "speed"] = 9999
    with pytest.warns(UserWarning, match="Channel 'speed' is 9999 in rows 7"):
        fit(frame, max_steps=1, members=1, **SETTINGS)
