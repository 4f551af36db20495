"""Several sessions under one dynamics, and frozen parts."""

import copy
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.sessions import split_padded
from gpssm_torch.evaluation.split import Split
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.training.settings import Settings

QUICK = {"state_dim": 2, "likelihood": "poisson", "members": 1, "max_steps": 8}
BINS = 30


def turn(angle, radius=0.95):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def session(seed, units, trials=12, matrix=turn(0.3), starts=None):  # noqa: B008
    """Counts (B, T, E) and their states."""
    rng = np.random.default_rng(seed)
    x = np.zeros((trials, BINS, 2))
    x[:, 0] = rng.normal(size=(trials, 2)) if starts is None else starts
    for t in range(1, BINS):
        x[:, t] = x[:, t - 1] @ matrix.T + 0.3 * rng.normal(size=(trials, 2))
    return rng.poisson(np.exp(x @ rng.normal(0, 0.6, (2, units)))).astype(float), x


def frames(counts, first_id=0):
    return [pd.DataFrame(trial, columns=[f"u{first_id + k}" for k in range(trial.shape[1])]) for trial in counts]


def padded(*sessions):
    edges = np.cumsum([0, *(counts.shape[2] for counts in sessions)])
    margins = [((0, 0), (0, 0), (edges[k], edges[-1] - edges[k + 1])) for k in range(len(sessions))]
    return np.concatenate([np.pad(*pair, constant_values=np.nan) for pair in zip(sessions, margins, strict=True)])


def to_truth(model, counts, truth, inputs=None):
    """The matrix that maps a session's smoothed states to its true ones."""
    states = model.smooth(counts, inputs, num_samples=10, seed=0).states.mean(1).flatten(0, 1).numpy()
    shifts = np.ones(len(states)) if inputs is None else inputs.repeat(BINS, 0)
    return np.linalg.lstsq(np.c_[states, shifts], truth.reshape(-1, 2), rcond=None)[0][:2]


def unchanged(module, before):
    return all(torch.equal(value, before.state_dict()[name]) for name, value in module.state_dict().items())


FIRST, FIRST_STATES = session(0, 14)
SECOND, SECOND_STATES = session(1, 10)
FRAMES = frames(FIRST) + frames(SECOND, 8)  # six of the ids repeat


@pytest.fixture(scope="module")
def trained():
    return fit(FRAMES, **QUICK)


@pytest.fixture
def model(trained):
    return copy.deepcopy(trained)


def test_padded_trials_keep_only_their_own_columns_without_a_copy():
    y = padded(FIRST, SECOND)
    y[0, :, :3] = np.nan  # a trial may hide units
    y[..., -1] = np.nan  # and a unit may never be seen
    series = split_padded(as_series(y), np.ones(24, bool))
    assert [each.columns for each in series.sessions.known] == [tuple(range(14)), tuple(range(14, 24))]
    assert all(np.shares_memory(trial, y) for trial in series.outputs)
    held = Split.of(series, 0.25).held
    assert [window.trial for window in held] == [9, 10, 11, 21, 22, 23]
    y[0, 0, 20] = 1  # one trial that observes both makes them one session
    assert split_padded(as_series(y), np.ones(24, bool)).sessions is None


def test_a_minibatch_stands_for_the_rows_of_each_session(trained):
    series = trained.checked(FRAMES[:15], None)
    minibatch = segments.random_segments(series, segments.Segments(BINS, 4, 10), 0)
    assert [part.weights.sum() for part in minibatch.by_session(series).values()] == [12 * BINS, 3 * BINS]


def test_two_sessions_take_the_step_of_one_model_with_gaps(trained):
    """With the same smoother's evidence, the bound is that of a single wide likelihood on the padded trials."""
    wide = gpssm.GPSSM(copy.deepcopy(trained.transition), gpssm.LinearLikelihood(2, 24, family="poisson"))
    wide.likelihood.weights.copy_(torch.cat([each.likelihood.weights for each in trained.sessions()]))
    outcomes = []
    for model in (copy.deepcopy(trained), wide):
        series = model.checked(padded(FIRST, SECOND), None)
        learner = Learner(model, gpssm.KalmanSmoother(), Settings())
        bound = learner.step(series, segments.everything(series), (1.0, 0.0), 0, learner.make_optimizer()).bound
        outcomes.append((bound, model.estimates()["state_matrix"]))
    assert outcomes[0][0] == pytest.approx(outcomes[1][0], abs=1e-6)
    assert torch.allclose(outcomes[0][1], outcomes[1][1], atol=0.01)


def test_the_dynamics_give_sessions_one_orientation(trained):
    maps = to_truth(trained, FIRST, FIRST_STATES), to_truth(trained, SECOND, SECOND_STATES)
    assert np.linalg.det(maps[0]) * np.linalg.det(maps[1]) > 0
    assert trained.record["notes"] == []


def test_conditions_align_sessions_that_the_dynamics_cannot():
    condition = np.arange(16) % 4
    starts = 2.0 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[condition]
    days = [session(seed, units, 16, 0.93 * np.eye(2), starts) for seed, units in ((2, 20), (3, 21), (4, 22))]
    inputs = np.eye(4)[condition]
    model = fit([trial for counts, _ in days for trial in counts], np.tile(inputs, (3, 1)), **QUICK)
    first, *others = (to_truth(model, *day, inputs) for day in days)
    for other in others:
        assert np.abs(np.linalg.solve(first, other) - np.eye(2)).max() < 0.4


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [(turn(0.0, 0.93), turn(0.0, 0.93), "mirror image"), (turn(0.5), turn(0.0), "same dynamics")],
)
def test_sessions_that_cannot_be_aligned_are_named(first, second, reason):
    trials = [*session(5, 24, matrix=first)[0], *session(6, 16, matrix=second)[0]]
    with pytest.warns(UserWarning, match=rf"Session\(s\) \[1\] could not be aligned.*{reason}"):
        model = fit(trials, **QUICK | {"max_steps": 20})
    assert len(model.record["notes"]) == 1


def test_results_come_in_order_and_under_each_sessions_names(trained, tmp_path):
    trained.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    trials = [FRAMES[12].iloc[:, ::-1], FRAMES[0]]
    second, first = loaded.smooth(trials, seed=0)
    assert list(second.to_frame())[:10] == list(FRAMES[12]) and first.observation_mean.shape == (BINS, 14)
    assert torch.equal(first.states, trained.sessions()[0].smooth(FRAMES[0], seed=0).states)
    assert torch.equal(loaded.log_prob(trials)[0], trained.log_prob(SECOND[0]))
    assert loaded.forecast(trials, 3)[0].samples.shape == (256, 3, 10)
    assert loaded.simulate(4).observations.shape == (50, 4, 24)
    assert np.allclose(loaded.linearise([0.0, 0.0])[2][14:], trained.sessions()[1].linearise([0.0, 0.0])[2])
    assert gpssm.latent_axes(loaded).loadings.shape == (24, 2) and loaded.summary()
    with pytest.raises(ValueError, match="not those of any of the model's sessions"):
        loaded.smooth(FRAMES[0].iloc[:, :5])


def test_padded_trials_get_every_sessions_channels(trained):
    y = padded(FIRST[:1], SECOND[:1])
    result = trained.smooth(y, seed=0)
    values = trained.estimates()
    rates = (result.states[1] @ values["emission_matrix"].T + values["emission_offset"]).exp()
    rates[..., :14] = rates[..., :14].minimum(torch.tensor(FIRST.max((0, 1))))  # as for any unit that is not observed
    assert torch.allclose(result.observation_mean[1], rates.mean(0), rtol=0.05)
    assert trained.rates(y, bin_width=0.1, num_samples=5).samples.shape == (2, 5, BINS, 24)
    assert trained.forecast(trained.advance(y), 2)[1].samples.shape == (256, 2, 24)
    y[0, 0, -1] = 1
    with pytest.raises(ValueError, match=r"Trial 0 of y observes channels of the sessions \[0, 1\]"):
        trained.log_prob(y)


def test_a_state_and_a_stream_know_their_session(model):
    state = model.advance(FRAMES[12][10:], state=model.advance(FRAMES[12][:10]))
    assert model.forecast(state, 2).samples.shape == (256, 2, 10)
    with pytest.raises(ValueError, match="the states are of"):
        model.advance(FRAMES[0], state=state)
    before = copy.deepcopy(model)
    model.update([FRAMES[13], FRAMES[0], FRAMES[1]])
    model.update(FRAMES[2][:1])
    assert model.stream.rows == 3 * BINS + 1 and model.stream.outputs.shape[1] == 14
    assert unchanged(model.likelihood, before.likelihood) and not unchanged(model.transition, before.transition)


def test_a_new_session_leaves_the_others_as_they_were(trained):
    counts, states = session(7, 9, trials=6)
    model = fit(counts, model=trained, members=1, max_steps=5)
    assert len(model.sessions()) == 3 and not model.has_frozen_part
    assert unchanged(model.transition, trained.transition)
    assert torch.equal(model.log_prob(FIRST), trained.log_prob(FIRST))
    assert np.linalg.det(to_truth(model, counts, states)) * np.linalg.det(to_truth(model, FIRST, FIRST_STATES)) > 0


def test_a_mixture_keeps_its_members_for_a_new_session(tmp_path):
    old = fit(FIRST, **QUICK | {"members": 2})
    assert old.others
    counts, _ = session(7, 9, trials=6)
    fit(counts, model=old, max_steps=5).save(tmp_path / "model.pt")
    new = gpssm.load(tmp_path / "model.pt")
    assert torch.equal(new.log_prob(FIRST[0]), old.log_prob(FIRST[0]))
    assert gpssm.co_smoothing(new, counts) > 0.1


def test_days_that_one_shared_unit_joins_get_a_warning():
    y = padded(FIRST, SECOND)
    y[12:, :, 0] = SECOND[..., 0]
    with pytest.warns(UserWarning, match="share only 1 unit"):
        fit(y, **QUICK | {"max_steps": 1})


def test_real_values_with_other_columns_are_still_refused():
    with pytest.raises(ValueError, match="has the columns.*the likelihood is not for counts"):
        fit(FRAMES)


def test_a_frozen_transition_stays_frozen_after_load_and_in_a_stream(spring, tmp_path):
    old, y, u = spring
    transition = copy.deepcopy(old.transition).requires_grad_(False)
    sensors = np.c_[3 * y + 1, -y] + 0.05 * np.random.default_rng(0).normal(size=(len(y), 2))
    model = fit(sensors[:300], u[:300], model=gpssm.GPSSM(transition, gpssm.LinearLikelihood(2, 2, 1)), max_steps=10)
    assert {"feature": "validation", "reason": "part of the model is frozen"}.items() <= (
        model.record["plan"]["left_out"][0].items()
    )
    forecast = model.forecast(sensors[:300], 50, u[:350], seed=0).mean.numpy()
    assert np.abs(forecast - sensors[300:350]).mean() < 0.3 * sensors.std()
    model.save(tmp_path / "model.pt")
    model = gpssm.load(tmp_path / "model.pt")
    with warnings.catch_warnings(action="ignore"):
        model.update(sensors[300:301], u[300:301])
        model.update(3 * sensors[301:600], u[301:600], forgetting=0.99)
    assert unchanged(model.transition, old.transition)
    model.transition.requires_grad_(True)
    assert [each.requires_grad for each in model.transition.parameters()] == [
        each.requires_grad for each in old.transition.parameters()
    ]


def test_a_frozen_likelihood_gives_new_dynamics_its_states(trained):
    old = trained.sessions()[0]
    likelihood = copy.deepcopy(old.likelihood).requires_grad_(False)
    model = fit(FIRST, model=gpssm.GPSSM(gpssm.Transition(2), likelihood), max_steps=20)
    assert unchanged(model.likelihood, old.likelihood)
    assert torch.allclose(model.estimates()["state_matrix"], old.estimates()["state_matrix"], atol=0.1)


def test_fixed_values_are_not_mistaken_for_frozen():
    fixed = {"process_noise": 0.1, "inducing_points": np.eye(2), "lengthscale": 2.0, "outputscale": 0.01}
    first = fit(FIRST, **QUICK | {"max_steps": 2}, num_inducing=2, fixed=fixed)
    second = fit(FIRST, model=first, members=1, max_steps=2, fixed=fixed)
    assert not torch.equal(first.transition.linear, second.transition.linear)
    assert not torch.equal(first.likelihood.weights, second.likelihood.weights)


def test_a_run_of_sessions_resumes_exactly(tmp_path):
    def run(trainer, **more):
        offsets = np.r_[0.5, np.full(22, np.nan), -0.5]
        settings = QUICK | {"likelihood": "negative_binomial", "num_segments": 4, "fixed": {"emission_offset": offsets}}
        module = gpssm.GPSSMModule(**settings)
        data = gpssm.GPSSMDataModule(padded(FIRST, SECOND), holdout=0.25)
        options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
        pl.Trainer(**options, **trainer, max_epochs=-1).fit(module, datamodule=data, **more)
        return module.model

    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
    whole = run({"callbacks": [saver]})
    resumed = run({"enable_checkpointing": False}, ckpt_path=tmp_path / "step=4.ckpt")
    assert same_state(whole, resumed) and whole.record["holdout"]["rows"] == 6 * BINS
    assert whole.estimates()["emission_offset"][[0, -1]].tolist() == [0.5, -0.5]


RANK = """
import sys, numpy as np, torch, gpssm_torch as gpssm, pytorch_lightning as pl

class Probe(pl.Callback):
    def on_train_start(self, trainer, module):
        others = trainer.datamodule.series.by_session()[1 - trainer.global_rank].outputs
        self.kept = [(trial, trial.copy()) for trial in others]
        for trial in others:
            trial[:] = 1e9  # a rank that read these would lose the state

    def on_train_batch_end(self, trainer, module, *_):
        if module.schedule.step == 5:
            for trial, values in self.kept:
                trial[:] = values

    def on_fit_end(self, trainer, module):
        torch.save([module.model.state_dict(), module.model.record["bound"]], f"rank_{trainer.global_rank}.pt")

trainer = {"devices": 2, "strategy": "ddp", "callbacks": [Probe()]}
settings = {"state_dim": 2, "likelihood": "negative_binomial", "members": 1, "max_steps": 6}
gpssm.fit(np.load("y.npy"), progress=False, trainer=trainer, **settings)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface as Linux does")
def test_two_processes_sweep_a_session_each_and_end_with_one_model(tmp_path):
    y = padded(FIRST, SECOND[:9])
    np.save(tmp_path / "y.npy", y)
    (tmp_path / "train.py").write_text(RANK)
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    environment = os.environ | loopback | {"PYTHONPATH": str(Path(gpssm.__file__).parents[1])}
    process = subprocess.run(
        [sys.executable, "train.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    (first, bound), (second, _) = (torch.load(tmp_path / f"rank_{rank}.pt") for rank in (0, 1))
    assert all(torch.equal(first[name], second[name]) for name in first)
    alone = fit(y, **QUICK | {"likelihood": "negative_binomial", "max_steps": 6})
    assert torch.allclose(bound, alone.record["bound"], atol=0.05)
