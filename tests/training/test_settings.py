"""Every setting and argument is honoured, or else named in a warning."""

import dataclasses
import inspect
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm

Y, _, U = gpssm.systems.spring(80)
QUICK = {"state_dim": 2, "max_steps": 3, "num_inducing": 5, "smoother": "particle"}
OWN_CLASS = {"kernel": gpytorch.kernels.RBFKernel(), "mean": gpytorch.means.ConstantMean()}

# For each setting: another value, and what it needs beside it.
CHANGES = {
    "state_dim": (1, {}),
    "likelihood": ("student_t", {}),
    "structure": ("second_order", {}),
    "history": (2, {"likelihood": "poisson"}),
    "num_inducing": (6, {}),
    "kernel": (OWN_CLASS["kernel"], {}),
    "mean": (OWN_CLASS["mean"], {"state_dim": 1}),
    "variance": ("rbf", {}),
    "objective": ("heteroscedastic", {}),
    "stable": ("no", {"priors": {"state_matrix": torch.distributions.Normal(1.1 * torch.eye(2), 1e-4)}}),
    "refine": ("false", {"refine": True}),
    "fixed": ({"observation_noise": 0.37}, {}),
    "priors": ({"process_noise": torch.distributions.LogNormal(3.0, 0.01)}, {}),
    "smoother": ("kalman", {}),
    "num_particles": (17, {}),
    "proposal": ("bootstrap", {}),
    "lag": (3, {}),
    "backend": ("torch", {"state_dim": 1}),
    "mode": ("svi", {}),
    "segment_length": (9, {"mode": "svi"}),
    "num_segments": (5, {"mode": "svi"}),
    "buffer": (2, {"mode": "svi", "segment_length": 9}),
    "max_steps": (4, {}),
    "learning_rate": (0.01, {}),
    "seed": (1, {}),
    "members": (1, {"refine": True}),
    "delay": (2, {}),
    "period": (7, {"refine": True}),
    "transform": ("sqrt", {}),
    "physics": (torch.nn.Bilinear(2, 1, 2).requires_grad_(False), {"smoother": "kalman"}),
}


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(gpssm.Settings)])
def test_every_setting_changes_the_model(name):
    value, beside = CHANGES[name]
    y, settings = np.round(4 * Y**2) if name in ("history", "transform") else Y, QUICK | {"refine": False} | beside
    u = None if name == "period" else U
    assert not same_state(fit(y, u, **settings), fit(y, u, **settings | {name: value}))


@pytest.fixture(scope="module")
def trained():
    return fit(Y, U, **QUICK, refine=False)


class Sensor(torch.nn.Module):
    def forward(self, x):
        return torch.distributions.Normal(x[..., :1], 1.0)


def module(model=None, **settings):
    return gpssm.GPSSMModule(model, **settings)


def saved(model):
    model.save("model.pt")
    return "model.pt"


def table(name):
    np.save("t.npy", Y)
    np.savetxt("t.csv", np.c_[np.arange(9) + 0.5, np.zeros(9)])
    return name


UNUSED = [
    *[(name, lambda m, n=name: module(m, **{n: CHANGES[n][0]})) for name in list(CHANGES)[:8]],
    *[
        (name, lambda m, n=name, s=smoother: module(smoother=s, **{n: CHANGES[n][0]}))
        for smoother in ("kalman", "variational", "gibbs")
        for name in ("num_particles", "lag", "proposal")[smoother == "gibbs" :]
    ],
    *[(n, lambda m, n=n: module(mode="batch", **{n: 5})) for n in ("segment_length", "num_segments", "buffer")],
    ("objective", lambda m: module(objective="heteroscedastic", variance="rbf")),
    ("state_dim", lambda m: module(likelihood=gpssm.LinearLikelihood(2, 1), state_dim=3)),
    ("history", lambda m: module(likelihood=gpssm.LinearLikelihood(2, 1, family="poisson"), history=3)),
    ("members", lambda m: module(members=3, refine=False)),
    ("members", lambda m: fit(Y, **QUICK, members=3, likelihood=Sensor())),
    ("delay", lambda m: fit(Y, **QUICK, delay=2)),
    ("stable", lambda m: module(stable="perhaps")),
    ("lag", lambda m: gpssm.ParticleSmoother(lag=3)),
    ("kernel", lambda m: gpssm.load(saved(m), kernel=OWN_CLASS["kernel"])),
    ("sheet", lambda m: gpssm.read_table(table("t.csv"), sheet="a")),
    ("header", lambda m: gpssm.read_table(table("t.npy"), header=True)),
    ("encoding", lambda m: gpssm.read_table(table("t.npy"), encoding="latin-1")),
    ("variable", lambda m: gpssm.read_spikes(table("t.csv"), variable="a")),
    ("variable", lambda m: gpssm.read_spikes([[0.1, 0.2]], variable="a")),
]


@pytest.mark.parametrize(("name", "call"), UNUSED)
def test_what_has_no_effect_is_named(name, call, trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match=rf"^{name} (has no effect: \w+|takes True or False)"):
        call(trained)


@pytest.mark.parametrize(
    ("flag", "line"),
    [
        ("--data.outputs", "fit --config kink --model.max_steps 1 --data.outputs y"),
        ("--data.steps", "score model.pt t.csv --data.steps 9 --data.outputs 0 --data.inputs 1"),
        ("--model.state_dim", "validate --config kink --model.state_dim 3"),
    ],
)
def test_the_command_names_flags_that_have_no_effect(command, trained, flag, line):
    saved(trained), table("t.csv")
    assert f"warning: {flag} has no effect" in command(*line.split())[2]


def test_settings_that_agree_with_the_model_pass_in_silence():
    settings = {"state_dim": 2, "likelihood": "gp", "num_inducing": 5, "history": 0, "variance": "gp", **OWN_CLASS}
    model = gpssm.GPSSM(gpssm.Transition(2, num_inducing=5, **OWN_CLASS), gpssm.GPLikelihood(2, 1))
    with warnings.catch_warnings(action="error"):
        assert module(model, **settings).model is model


@pytest.mark.parametrize(
    "fixed",
    [
        {"observation_noise": 0.37},
        {"state_matrix": [[0.5, 0.1], [0.0, 0.4]], "lengthscale": 2.0},
        {"emission_matrix": [[2.0, 0.0]], "emission_offset": 0.3, "state_offset": 0.1},
    ],
)
def test_a_trained_model_takes_fixed_values(trained, fixed):
    estimates = fit(Y, U, model=trained, fixed=fixed, max_steps=3).estimates()
    for name, value in fixed.items():
        np.testing.assert_allclose(estimates[name], value, atol=1e-9)


def test_a_prior_frees_what_an_earlier_fit_fixed():
    first = fit(Y, U, **QUICK, fixed={"observation_noise": 0.37})
    second = fit(Y, U, model=first, priors={"observation_noise": torch.distributions.LogNormal(-5.0, 0.1)}, max_steps=6)
    assert second.estimates()["observation_noise"] < 0.3


def test_a_smoother_of_the_users_outlasts_training():
    mould = gpssm.GPSSM(gpssm.Transition(1, 1), gpssm.LinearLikelihood(1, 1, 1), gpssm.ParticleSmoother(99))
    assert fit(Y, U, model=mould, max_steps=2).smoother == gpssm.ParticleSmoother(99)


def test_words_mean_what_they_say_as_flags(trained):
    quiet = [trained.simulate(5, inputs=U[:5], process_noise=flag, seed=0).states for flag in (False, "no", True)]
    assert torch.equal(quiet[0], quiet[1]) and not torch.equal(quiet[0], quiet[2])


def test_fit_spells_its_settings_out():
    shown = inspect.signature(gpssm.fit).parameters
    for name, parameter in inspect.signature(gpssm.Settings).parameters.items():
        assert (shown[name].default, shown[name].annotation) == (parameter.default, parameter.annotation)
