import numpy as np
import torch
from sklearn.linear_model import PoissonRegressor

from gpssm_torch.data.poisson_regression import poisson_weights


def test_the_weights_are_scikit_learns_also_with_gaps_and_far_from_the_offsets():
    rng = np.random.default_rng(0)
    x = np.c_[rng.standard_normal((400, 4)), np.ones(400)]
    y = rng.poisson(np.exp(x @ [[0.5, 1.5], [-0.3, 0], [0.0, 0.4], [0.1, -1], [0, 2]])).astype(float)
    y[::3, 1] = np.nan
    weights = poisson_weights(torch.tensor(x), torch.tensor(y), torch.zeros(2), tolerance=0)
    for unit, seen in enumerate(~np.isnan(y.T)):
        peer = PoissonRegressor(alpha=1 / seen.sum(), fit_intercept=False, tol=1e-10, solver="newton-cholesky")
        np.testing.assert_allclose(weights[:, unit], peer.fit(x[seen], y[seen, unit]).coef_, atol=1e-3)
