"""The small optimiser, against maxima that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from gpssm_torch.training.refine.scoring import Effort, GaussianErrors, LogDensities, most_likely

PRECISE = Effort(steps=50, settled=1e-9, nudge=1e-6, lengthenings=9)
READINGS = 2 + 0.5 * np.random.default_rng(0).standard_normal(400)


def flat(point):
    return 0.0


def normal_densities(point):
    mean, log_variance = point
    return LogDensities(stats.norm.logpdf(READINGS, mean, np.exp(log_variance / 2)))


def normal_errors(point):
    mean, log_variance = point
    return GaussianErrors(normal_densities(point).loss, READINGS - mean, np.full(len(READINGS), np.exp(log_variance)))


@pytest.mark.parametrize("run", [normal_errors, normal_densities])
@pytest.mark.parametrize("start", [(0.0, 0.0), (-5.0, -6.0), (10.0, 8.0)])
def test_a_normal_gets_the_samples_moments(run, start):
    best = most_likely(run, flat, np.array(start), PRECISE)
    np.testing.assert_allclose(best, [READINGS.mean(), np.log(READINGS.var())], atol=1e-3)


def test_counts_with_a_gamma_prior_get_the_posterior_mode():
    counts = np.random.default_rng(0).poisson(7.0, 50)
    prior_count = 30
    prior_rows = 20

    def run(log_rate):
        return LogDensities(stats.poisson.logpmf(counts, np.exp(log_rate)))

    def penalty(log_rate):
        return (prior_rows * np.exp(log_rate) - prior_count * log_rate).sum()

    rate = np.exp(most_likely(run, penalty, np.array([-3.0]), PRECISE))
    assert rate == pytest.approx((counts.sum() + prior_count) / (len(counts) + prior_rows), rel=1e-3)


def test_no_step_leaves_a_priors_support():
    def below_one(point):
        return 0.0 if point[0] < 1 else np.inf

    mean, _ = most_likely(normal_densities, below_one, np.zeros(2), PRECISE)
    assert 0.5 < mean < 1


@pytest.mark.parametrize("start", [np.zeros(0), np.ones(2)])
def test_without_parameters_or_a_finite_loss_the_start_stays(start):
    best = most_likely(lambda point: LogDensities(np.full(5, np.nan)), flat, start, PRECISE)
    np.testing.assert_array_equal(best, start)
