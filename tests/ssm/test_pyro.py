import copy
import pickle

import linear_gaussian as system
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import fit, rmse, same_state
from pyro import infer, poutine

import gpssm_torch as gpssm

Y = torch.tensor(gpssm.systems.kink(6, seed=4).outputs)


@pytest.fixture(autouse=True)
def fresh_pyro():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


def program(transition, y=None, steps=6):
    x = pyro.sample("x_0", dist.Normal(torch.zeros(1).double(), 3.0).to_event(1))
    for t in pyro.markov(range(1, steps)):
        x = pyro.sample(f"x_{t}", transition(x))
        pyro.sample(f"y_{t}", dist.Normal(x, 0.3).to_event(1), obs=None if y is None else y[t])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_broadcasts_and_follows_the_callers_dtype(spring, dtype):
    step = spring[0].transition(torch.zeros(4, 1, 2, dtype=dtype), torch.zeros(3, 1))
    assert (step.batch_shape, step.event_shape, step.rsample().dtype) == ((4, 3), (2,), dtype)
    with pyro.plate("paths", 5):
        assert pyro.sample("x", spring[0].transition(torch.zeros(2), [0.0])).shape == (5, 2)


def test_it_is_differentiable_in_x_and_frozen_otherwise(kink_model):
    with torch.inference_mode():
        kink_model.transition(torch.zeros(1))
    x = torch.cat([torch.tensor([[0.5]]), kink_model.estimates()["inducing_points"][:1]]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: kink_model.transition(x).log_prob(torch.ones(1)), x, atol=1e-4)
    for twin in (kink_model, kink_model, copy.deepcopy(kink_model), pickle.loads(pickle.dumps(kink_model))):
        twin.transition(x).rsample().sum().backward()
        assert torch.equal(twin.transition(x).mean, kink_model.transition(x).mean)
        assert all(parameter.grad is None for parameter in twin.parameters())


def test_svi_nuts_and_predictive(kink_model, trained_kink):
    def model(y=None):
        pyro.module("frozen", kink_model)
        program(kink_model.transition, y)

    guide = infer.autoguide.AutoNormal(model, init_loc_fn=infer.autoguide.init_to_mean)
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.15}), infer.Trace_ELBO())
    for _ in range(80):
        svi.step(Y)
    assert guide.median()["x_3"].item() == pytest.approx(Y[3].item(), abs=0.7) and same_state(kink_model, trained_kink)
    mcmc = infer.MCMC(
        infer.NUTS(lambda: program(kink_model.transition, Y, 3), max_tree_depth=3), 25, 25, disable_progbar=True
    )
    mcmc.run()
    assert mcmc.get_samples()["x_2"].mean().item() == pytest.approx(Y[2].item(), abs=0.7)
    assert infer.Predictive(model, num_samples=7, parallel=True)()["y_5"].shape == (7, 1)


class Tracker:
    """For SMCFilter, and for our smoothers."""

    def __init__(self, transition, guide=False):
        self.transition = transition
        self.guide = guide

    def init(self, state):
        self.t = 0
        self.keep(state, pyro.sample("x_0", dist.Normal(torch.zeros(1).double(), 1.0).to_event(1)))

    def step(self, state, y):
        self.t += 1
        x = pyro.sample(f"x_{self.t}", self.transition(state["x"]))
        self.keep(state, x)
        if not self.guide:
            pyro.sample(f"y_{self.t}", dist.Normal(x, 1.0).to_event(1), obs=y)

    def keep(self, state, x):
        if not self.guide:
            state["x"] = x


def test_smc_filter_agrees_with_ours(kink_model):
    smc = infer.SMCFilter(Tracker(kink_model.transition), Tracker(kink_model.transition, guide=True), 4000, 0)
    smc.init()
    for y in Y:
        smc.step(y)
    ours = gpssm.smooth_program(Tracker(kink_model.transition), Y, num_samples=500, seed=0)
    assert smc.get_empirical()["x"].mean.item() == pytest.approx(ours.states["x"][:, -1].mean().item(), abs=0.2)


class LinearProgram:
    def __init__(self, inputs):
        self.inputs = torch.tensor(inputs)

    def init(self, state):
        self.t = 0
        state["mean"] = pyro.sample("unused", dist.Normal(torch.zeros(2).double(), 1.0).to_event(1)) * 0

    def step(self, state, y):
        a, b, c, f, q, r = map(torch.tensor, (system.A, system.B, system.C, system.F, system.Q, system.R))
        mean = state["x"] @ a.T + b @ self.inputs[self.t - 1] if self.t else state["mean"]
        state["x"] = pyro.sample(f"x_{self.t}", dist.Normal(mean, q.sqrt() if self.t else 1.0).to_event(1))
        pyro.sample(f"y_{self.t}", dist.Normal(state["x"] @ c.T + f @ self.inputs[self.t], r.sqrt()).to_event(1), obs=y)
        self.t += 1


@pytest.mark.parametrize("method", ["backward", "fixed_lag"])
def test_a_users_program_is_smoothed_as_the_kalman_smoother_would(method):
    y, u = system.sample(10, missing=0)
    smoother = gpssm.ParticleSmoother(8000, method=method, lag=5)
    result = gpssm.smooth_program(LinearProgram(u), torch.tensor(y), smoother=smoother, num_samples=1000, seed=0)
    mean, _, log_evidence = system.exact(y, u)
    np.testing.assert_allclose(result.states["x"].mean(0), mean, atol=0.08)
    assert result.log_evidence.sum().item() == pytest.approx(log_evidence, abs=0.2)


def test_particle_gibbs_takes_a_program_too():
    y, u = system.sample(3, missing=0)
    result = gpssm.smooth_program(
        LinearProgram(u), torch.tensor(y), smoother=gpssm.GibbsSmoother(30), num_samples=80, seed=0
    )
    np.testing.assert_allclose(result.states["x"].mean(0), system.exact(y, u)[0], atol=0.25)


def test_one_draw_of_the_function_is_a_site_with_the_posteriors_spread(kink_model):
    x = torch.tensor([-2.0]).double()
    with poutine.trace() as tracer, pyro.plate("draws", 4000):
        step = kink_model.transition.pyro_model("f")
    first = step(x)
    expected = kink_model.transition(x)
    assert "f" in tracer.trace.nodes and torch.equal(first.mean, step(x).mean) and not pyro.get_param_store().keys()
    assert first.mean.mean().item() == pytest.approx(expected.mean.item(), abs=0.02)
    assert first.mean.var().item() == pytest.approx((expected.variance - first.variance).mean().item(), rel=0.1)


def test_two_untrained_transitions_learn_in_one_program():
    x = torch.linspace(-2, 2, 40).double()[:, None]
    parts = {
        "f": (gpssm.Transition(1, num_inducing=8), torch.sin(2 * x)),
        "g": (gpssm.Transition(1, num_inducing=8), x.abs()),
    }

    def model():
        for name, (transition, target) in parts.items():
            step = transition.pyro_model(name, learn=True)
            with pyro.plate(f"{name}_rows", len(x)):
                pyro.sample(f"{name}_next", step(x), obs=target)

    def guide():
        for name, (transition, _) in parts.items():
            transition.pyro_guide(name)

    svi = infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.06, "lrd": 0.99}), infer.Trace_ELBO())
    for _ in range(150):
        svi.step()
    for name, (transition, target) in parts.items():
        transition.adopt_guide(name)
        assert rmse(transition(x).mean, target) < 0.2
    with pytest.raises(ValueError, match="belongs to another transition"):
        gpssm.Transition(1, num_inducing=8).pyro_model("f", learn=True)


class LaplaceSensor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return dist.Laplace(x, self.log_scale.exp())


def test_a_users_observation_module_trains_and_is_stored(tmp_path):
    x = gpssm.systems.kink(400).states + 50
    y = x + np.random.default_rng(0).laplace(0, 0.6, x.shape)
    y[::9] = np.nan
    model = fit(y, state_dim=1, likelihood=LaplaceSensor(), segment_length=15, buffer=3, max_steps=50)
    assert model.likelihood.module.log_scale.exp().item() == pytest.approx(0.6, abs=0.3)
    assert rmse(model.transition(x[:-1]).mean, x[1:]) < 1.4
    model.save(tmp_path / "model.pt")
    assert torch.equal(
        gpssm.load(tmp_path / "model.pt", likelihood=LaplaceSensor()).log_prob(y[:20]), model.log_prob(y[:20])
    )
