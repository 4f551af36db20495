import numpy as np
import pytest
import torch
from scipy import stats

from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.ssm.likelihoods.stratified import stratified_poisson


def draws(rates):
    with seeded(0, rates.device):
        return stratified_poisson(rates)


def test_each_path_is_poisson_at_its_own_rate():
    rates = torch.tensor([0.02, 0.7, 3.9, 0.3, 12.0, 1.5]).double()
    for rate, counts in zip(rates, draws(rates[:, None].expand(-1, 20_000)), strict=True):
        frequencies = counts.long().bincount() / len(counts)
        np.testing.assert_allclose(frequencies, stats.poisson.pmf(np.arange(len(frequencies)), rate), atol=0.01)


@pytest.mark.parametrize("mean", [0.01, 0.2, 2.0])
def test_the_mean_over_paths_is_far_steadier_than_that_of_independent_draws(mean):
    rates = mean * (0.5 + torch.rand(400, 500, generator=torch.Generator().manual_seed(0)))
    errors = draws(rates).mean(0) - rates.mean(0)
    assert errors.square().mean() < 0.25 * mean / 400
