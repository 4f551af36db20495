import numpy as np
import pytest
import torch
from scipy import stats

from gpssm_torch.ssm.likelihoods.families import FAMILIES


@pytest.mark.parametrize("name", FAMILIES)
def test_families_match_scipy_and_their_own_slopes(name):
    y, eta = (
        torch.tensor([0.0, 3.0, 40.0]).double(),
        torch.tensor([0.3, -1.0, 3.5], dtype=torch.float64, requires_grad=True),
    )
    y = y.clamp_max(FAMILIES[name].largest)
    family, mean = FAMILIES[name](torch.tensor(2.0).double(), torch.tensor(5.0).double()), eta.detach().numpy()
    expected = {
        "gaussian": stats.norm(mean, 2**0.5).logpdf,
        "student_t": stats.t(5, mean, 2**0.5).logpdf,
        "poisson": stats.poisson(np.exp(mean)).logpmf,
        "negative_binomial": stats.nbinom(2, 2 / (2 + np.exp(mean))).logpmf,
        "bernoulli": stats.bernoulli(1 / (1 + np.exp(-mean))).logpmf,
    }[name]
    density = family.log_kernel(y, eta) + family.log_constant(y)
    np.testing.assert_allclose(density.detach(), expected(y.numpy()))
    torch.testing.assert_close(family.derivatives(y, eta)[0], torch.autograd.grad(density.sum(), eta)[0])
    torch.manual_seed(0)
    draws = family.draw(eta.detach().expand(40_000, 3))
    np.testing.assert_allclose(draws.var(0), expected.__self__.var(), rtol=0.1)
