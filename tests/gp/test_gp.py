import copy

import gpytorch
import numba
import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpssm_torch as gpssm
from gpssm_torch.fused import gp as fused_gp
from gpssm_torch.fused.arrays import evaluation_for
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.smoothers.cpu import packing


@numba.njit
def evaluate(gp, x, inputs, out):
    fused_gp.evaluate(gp, x, inputs, out)


RNG = np.random.default_rng(0)
X = torch.tensor(RNG.uniform(-2, 2, (40, 1)))
Y = torch.sin(2 * X[:, 0]) + 0.1 * torch.tensor(RNG.standard_normal(40))
Z = torch.linspace(-2, 2, 8, dtype=torch.float64)[:, None]


class Regression(gpytorch.models.ApproximateGP):
    def __init__(self, ours):
        natural = gpytorch.variational.NaturalVariationalDistribution(len(Z))
        super().__init__(
            gpssm.NaturalStrategy(self, Z) if ours else gpytorch.variational.VariationalStrategy(self, Z, natural)
        )
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernels.MaternKernel(1.5)
        self.mean.constant = 0.25
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def optimal():
    model = Regression(ours=True)
    model.variational_strategy.set_optimum(model.variational_strategy.statistics(X, Y, 0.04))
    return model


def test_the_optimum_is_sparse_gp_regression():
    model, test = optimal().eval(), torch.linspace(-3, 3, 9, dtype=torch.float64)[:, None]
    kzz, kzx, kzt = (model.kernel(Z, other).to_dense() for other in (Z, X, test))
    inner = torch.linalg.inv(kzz + kzx @ kzx.T / 0.04)
    torch.testing.assert_close(model(test).mean, 0.25 + kzt.T @ inner @ kzx @ (Y - 0.25) / 0.04, atol=1e-5, rtol=0)
    variance = 1 - (kzt.T @ (torch.linalg.inv(kzz) - inner) @ kzt).diagonal()
    torch.testing.assert_close(model(test).variance, variance, atol=1e-5, rtol=0)


@pytest.mark.parametrize("rho", [1.0, 0.3])
def test_a_step_is_gpytorchs_natural_gradient_step(rho):
    theirs, ours = Regression(ours=False), Regression(ours=True)
    theirs.variational_strategy.variational_params_initialized.fill_(1)
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = torch.tensor(0.04, dtype=torch.float64)
    optimizer = gpytorch.optim.NGD(theirs.variational_parameters(), num_data=len(X), lr=rho)
    (-gpytorch.mlls.VariationalELBO(likelihood, theirs, len(X))(theirs(X), Y)).backward()
    optimizer.step()
    ours.variational_strategy.step(ours.variational_strategy.statistics(X, Y, 0.04), rho)
    for a, b in zip(ours.variational_parameters(), theirs.variational_parameters(), strict=True):
        torch.testing.assert_close(a, b, atol=1e-7, rtol=1e-7)
    torch.testing.assert_close(
        ours.variational_strategy.kl_divergence(), theirs.train().variational_strategy.kl_divergence()
    )


def test_adding_chunks_gives_the_batch_optimum():
    strategy = Regression(ours=True).variational_strategy
    for x, y in zip(X.split(7), Y.split(7), strict=True):
        strategy.add(strategy.statistics(x, y, 0.04))
    torch.testing.assert_close(strategy.absorbed(), optimal().variational_strategy.absorbed())


def test_the_strategy_has_none_of_gpytorchs_stale_caches():
    state = torch.get_rng_state()
    model = optimal().eval()
    before = model(X).mean
    assert torch.equal(state, torch.get_rng_state())
    for _ in range(2):
        model(X).mean.sum().backward()
    twin = copy.deepcopy(model)
    twin.kernel.lengthscale = 0.1
    assert not torch.allclose(twin(X).mean, before) and torch.equal(model(X).mean, before)


def shaped_transition(kernel, width=3, **options):
    size = min(2, width)
    transition = gpssm.Transition(size, width - size, num_inducing=11, kernel=kernel, **options)
    x = torch.tensor(np.random.default_rng(1).standard_normal((30, width)))
    strategy = transition.gp.variational_strategy
    transition.gp.covar_module.outputscale = torch.tensor([0.7, 1.9])[: transition.gp.covar_module.outputscale.numel()]
    strategy.set_optimum(strategy.statistics(x, torch.sin(x[:, :size]).T, 0.1))
    return transition, 1.5 * x[:16]


STATIONARY = [kernels.RBFKernel(), kernels.MaternKernel(0.5), kernels.MaternKernel(1.5), kernels.MaternKernel(2.5)]
OTHERS = [
    kernels.RQKernel(),
    kernels.RBFKernel() + kernels.LinearKernel(),
    kernels.MaternKernel(1.5, batch_shape=torch.Size([2])),
    kernels.RBFKernel(active_dims=[0, 2], ard_num_dims=2),
]


@pytest.mark.parametrize("mean", [None, gpytorch.means.LinearMean(3)])
@pytest.mark.parametrize("kernel", STATIONARY + OTHERS)
def test_the_frozen_posterior_is_the_approximate_gp(kernel, mean):
    transition, z = shaped_transition(kernel, mean=mean)
    expected, (value, residual, spread) = transition.gp(z), transition.gp.posterior().moments(z)
    torch.testing.assert_close(value.T, expected.mean, atol=1e-5, rtol=0)
    torch.testing.assert_close((residual + spread).T, expected.variance, atol=1e-5, rtol=0)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("kernel", STATIONARY)
def test_the_fused_gp_is_gpytorchs(kernel, width):
    transition, z = shaped_transition(kernel, width)
    size = transition.state_dim
    z[:, size:], z[-1, 0], z[-2, 0] = 0.4, 1e4, torch.nan
    packed = packing.pack_dynamics(transition.dynamics()).gp
    out = evaluation_for(packed, 16)
    evaluate(packed, z[:, :size].T.contiguous().numpy(), z[0, size:].numpy(), out)
    with torch.no_grad():
        expected = transition.gp(z[:-2])
    np.testing.assert_allclose(out.mean[:, :-2], expected.mean, atol=1e-5)
    np.testing.assert_allclose(out.variance[:, :-2] - packed.noise[:, None], expected.variance, atol=1e-5)
    assert np.isnan(out.mean[:, -2]).all() and np.abs(out.mean[:, -1]).max() < 1e-20


def test_the_frozen_posterior_follows_every_change():
    transition, z = shaped_transition(None)
    before = transition(z[:, :2], z[:, 2:]).mean
    transition.gp.covar_module.base_kernel.lengthscale = 3.0  # written through .data, so no version counter moves
    torch.testing.assert_close(transition(z[:, :2], z[:, 2:]).mean, transition.gp(z).mean.T.detach())
    assert not torch.allclose(transition(z[:, :2], z[:, 2:]).mean, before)


def test_transport_holds_the_function_and_fixed_eta_does_not():
    transition, z = shaped_transition(None)
    gp = transition.gp
    gp.variational_strategy.set_optimum(gp.variational_strategy.absorbed().scaled(100))  # so the prior hardly matters
    old, before = gp.frozen_basis(), gp.posterior().moments(gp.frozen_basis().points)[0]
    gp.covar_module.outputscale = gp.covar_module.outputscale * 1.2
    gp.covar_module.base_kernel.lengthscale = 1.1
    naive = gp.posterior().moments(old.points)[0]
    statistics = gp.variational_strategy.absorbed()
    gp.variational_strategy.set_optimum(gp.frozen_basis().transport(statistics, old, torch.zeros(2, 11).double(), None))
    carried = gp.posterior().moments(old.points)[0]
    assert (carried - before).abs().mean() < 0.05 * (naive - before).abs().mean()


@pytest.mark.parametrize("kernel", STATIONARY)
def test_sampled_functions_have_the_posteriors_covariance(kernel):
    transition, z = shaped_transition(kernel)
    z = torch.cat([z[:3], z[:3] + 0.3, z[:1] + 5])
    draw = transition.sample_functions(6000, seed=0)
    values, expected = draw(z[:, :2], z[:, 2:]), transition.gp(z)
    assert torch.equal(values, draw(z[:, :2], z[:, 2:]))
    torch.testing.assert_close(values.mean(0).T, expected.mean, atol=0.06, rtol=0)
    torch.testing.assert_close(values[..., 1].T.cov(), expected.covariance_matrix[1], atol=0.12, rtol=0)


def test_the_rbf_model_has_no_variance_far_from_its_inducing_points():
    far = torch.tensor([[50.0]])
    variances = {
        name: gpssm.Transition(1, variance=name)(far).variance.item() for name in ("gp", "heteroscedastic", "rbf")
    }
    assert variances == pytest.approx({"gp": 1 + np.exp(-2), "heteroscedastic": 1 + np.exp(-2), "rbf": np.exp(-2)})


@pytest.mark.parametrize(("variance", "correlation"), [("gp", 0.88), ("heteroscedastic", 0.0)])
def test_a_path_keeps_its_function_unless_the_variance_is_noise(variance, correlation):
    transition = gpssm.Transition(1, 1, variance=variance)
    transition.gp.covar_module.base_kernel.lengthscale = torch.tensor([1e4, 1.0])  # a function of the input alone
    model = gpssm.GPSSM(transition, gpssm.LinearLikelihood(1, 1, 1))
    states = model.simulate(3, inputs=np.full(3, 50.0), num_samples=3000, seed=0).states[..., 0]
    assert states[:, 1:].T.corrcoef()[0, 1].item() == pytest.approx(correlation, abs=0.06)


def test_prior_trajectories_condition_on_their_own_past():
    transition = gpssm.Transition(1, 1)
    transition.gp.covar_module.base_kernel.lengthscale = torch.tensor([1e4, 1.0])
    transition.log_noise.data.fill_(-20)
    inputs = torch.tensor([[0.0], [0.7], [0.0], [9.0]], dtype=torch.float64)
    states = transition.sample_prior(4, inputs, num_samples=700, seed=0)[:, 1:, 0]
    expected = kernels.MaternKernel(2.5).initialize(lengthscale=1.0)(inputs[:3].float()).to_dense().detach()
    torch.testing.assert_close(states.T.cov().float(), expected, atol=0.15, rtol=0)
    assert (states[:, 0] - states[:, 2]).abs().max() < 0.02


def test_a_failed_factorisation_is_nan_and_not_garbage():
    assert Statistics(torch.zeros(1, 2), -2 * torch.eye(2)[None]).posterior().mean.isnan().all()
