"""A family for each channel: the densities, the sites, and the parameters by name."""

import numpy as np
import pytest
import torch
from scipy import stats

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.likelihoods.mixed import family_of_each

NAMES = ["poisson", "gaussian", "negative_binomial", "student_t", "poisson", "bernoulli"]
LOADINGS = np.array([0.7, 1.0, -0.5, 0.8, 0.3, 1.2])
OFFSETS = np.array([0.2, 30.0, 0.5, -2.0, -1.0, 0.1])
ROW = np.array([3.0, 30.7, 0.0, -1.5, np.nan, 1.0])
FIXED = {
    "emission_matrix": LOADINGS,
    "emission_offset": OFFSETS,
    "observation_noise": [0.6, 2.0],
    "negative_binomial_size": 3.0,
    "degrees_of_freedom": 5.0,
    "initial_mean": 0.0,
    "initial_covariance": 1.0,
}


def mixed_model():
    model = gpssm.GPSSM(gpssm.Transition(1), gpssm.LinearLikelihood(1, len(NAMES), family=NAMES))
    model.likelihood.adapt(as_series(np.array([[9, 20.5, 9, -7.5, 9, 1], [0, 45.0, 0, 1.5, 0, 0]])))
    parameters.fix(model, FIXED)
    return model


def scipy_log_likelihood(x):
    """Of ROW, for states (N,)."""
    eta = LOADINGS[:, None] * x + OFFSETS[:, None]
    return (
        stats.poisson.logpmf(ROW[0], np.exp(eta[0]))
        + stats.norm.logpdf(ROW[1], eta[1], 0.6**0.5)
        + stats.nbinom.logpmf(ROW[2], 3, 3 / (3 + np.exp(eta[2])))
        + stats.t.logpdf(ROW[3], 5, eta[3], 2**0.5)
        + stats.bernoulli.logpmf(ROW[5], 1 / (1 + np.exp(-eta[5])))
    )


def test_each_channel_has_its_own_density_in_the_users_units():
    model = mixed_model()
    series = model.series(ROW[None], None)
    auxiliary = auxiliary_model(model.transition, model.likelihood, model.batch(series, series.whole()), torch.float64)
    x = np.linspace(-2, 2, 5)
    densities = auxiliary.log_likelihood(0, torch.tensor(x)[None, :, None])[0]
    np.testing.assert_allclose(densities, scipy_log_likelihood(x))


@pytest.mark.parametrize(
    "smoother",
    [
        gpssm.ParticleSmoother(4000),
        gpssm.ParticleSmoother(4000, backend="torch"),
        gpssm.KalmanSmoother(),
        gpssm.KalmanSmoother("torch"),
    ],
)
def test_the_evidence_of_a_row_is_its_integral(smoother):
    model = mixed_model()
    model.smoother = smoother
    x = np.linspace(-6, 6, 2001)
    integral = (np.exp(scipy_log_likelihood(x)) * stats.norm.pdf(x)).sum() * (x[1] - x[0])
    assert model.log_prob(ROW[None], seed=0).item() == pytest.approx(np.log(integral), abs=0.04)


def test_noises_and_sizes_cover_their_own_channels_and_are_fixed_apart():
    model = mixed_model()
    estimates = model.estimates()
    np.testing.assert_allclose(estimates["observation_noise"], [0.6, 2.0])
    np.testing.assert_allclose(estimates["negative_binomial_size"], [3.0])

    model = gpssm.GPSSM(gpssm.Transition(1), gpssm.LinearLikelihood(1, len(NAMES), family=NAMES))
    parameters.fix(model, {"observation_noise": 1.0})
    table = parameters.quantities(model)
    assert not table["observation_noise"].parameter.requires_grad
    assert table["negative_binomial_size"].parameter.requires_grad


def test_only_the_channels_of_counts_must_hold_counts():
    with pytest.raises(ValueError, match=r"column 2, but counts are whole numbers, 0 or more"):
        mixed_model().log_prob(np.array([[1, -0.5, 0.5, -0.5, 1, 1]]))
    with pytest.raises(ValueError, match=r"column 5, but counts are whole numbers, from 0 to 1"):
        mixed_model().log_prob(np.array([[2, -0.5, 2, -0.5, 2, 2]]))


def test_families_are_chosen_by_column():
    choice = {"default": "poisson", "speed": "gaussian"}
    assert family_of_each(choice, 3, ("a", "speed", "b")) == ["poisson", "gaussian", "poisson"]


@pytest.mark.parametrize(
    ("choice", "columns", "message"),
    [
        (["poisson"], None, "1 families are listed for 2"),
        (["poisson", "gp"], None, "must be one of"),
        ({"default": "poisson"}, None, "need y as a frame"),
        ({"default": "poisson", "sped": "gaussian"}, ("a", "speed"), "'sped'"),
        ({"speed": "gaussian"}, ("a", "speed"), "no family for 1 column"),
    ],
)
def test_a_choice_that_does_not_fit_the_channels_is_refused(choice, columns, message):
    with pytest.raises(ValueError, match=message):
        family_of_each(choice, 2, columns)
