"""What a user gets from the second-order stage: accuracy, bands, members, delays and warnings."""

import copy
import warnings

import gpytorch
import linear_gaussian as system
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from helpers import fit, rmse, same_state
from scipy import signal

import gpssm_torch as gpssm
from gpssm_torch.evaluation.baseline import Autoregression
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.training.lightning.quiet import TRAINER_DEFAULTS

RNG = np.random.default_rng(0)
STEPS, NOISE = np.repeat(RNG.uniform(-1, 1, 200), 5), RNG.standard_normal((2, 1000))
LAG = signal.lfilter([0, 0.2], [1, -0.8], STEPS)
QUICK = {"state_dim": 1, "max_steps": 12}


def cover(forecast, actual):
    low, high = forecast.quantile([0.05, 0.95])[..., 0].numpy()
    return np.mean((low < actual) & (actual < high))


def caught(call):
    with warnings.catch_warnings(record=True, action="always") as records:
        result = call()
    return result, " ".join(str(record.message) for record in records)


@pytest.fixture(scope="module")
def lag():
    """A model of a linear first-order plant, its outputs, and what `fit` warned of."""
    y = LAG + 0.05 * NOISE[0]
    model, said = caught(lambda: fit(y[:400], pd.DataFrame({"valve": STEPS[:400]}), state_dim=1))
    return model, y, said


def test_a_linear_plant_is_learned_and_called_linear(lag):
    model, y, said = lag
    forecast = model.forecast(y[:400], 600, STEPS, seed=0)
    assert rmse(forecast.mean[:, 0], LAG[400:]) < 0.015 and 0.85 < cover(forecast, y[400:]) < 0.96
    assert "no better than a linear one" in said and said.count("no better") == 1
    assert model.estimates()["emission_matrix"].item() == pytest.approx(1)  # the state is still the channel


def test_a_linear_model_has_doubts(lag):
    model = lag[0]
    steps = model.transition.sample_functions(400, seed=0)([[0.0], [30.0]], [[0.0], [0.0]])
    slopes, (point,) = (steps[:, 1] - steps[:, 0]) / 30, gpssm.fixed_points(model, [0.5])
    assert 0.001 < slopes.std() < 0.02 and abs(slopes.mean() - 0.8) < 0.02
    assert 0.001 < point.state_std.item() < 0.03 and abs(point.state.item() - 0.5) < 3 * point.state_std.item() + 0.005
    assert 0.001 < point.radius_std < 0.02


def test_a_clean_nonlinear_plant_is_learned_far_better_than_by_the_loop():
    y = signal.lfilter([0, 0.3], [1, -0.7], np.tanh(4 * LAG)) + 1e-3 * NOISE[0]
    (refined, said), loop = (
        caught(lambda: fit(y[:600], STEPS[:600], state_dim=2)),
        fit(y[:600], STEPS[:600], state_dim=2, refine=False, max_steps=100),
    )
    ours, papers = (rmse(model.forecast(y[:600], 400, STEPS, seed=0).mean[:, 0], y[600:]) for model in (refined, loop))
    assert ours < 0.005 and ours < papers / 2 and not said
    assert not loop.others and loop.transition.laplace is None and "validation" not in loop.record


def test_a_slow_disturbance_reaches_the_band():
    y = LAG + signal.lfilter([0.03], [1, -0.98], NOISE[1]) + 0.01 * NOISE[0]
    forecast = fit(y[:600], STEPS[:600], state_dim=1).forecast(y[:600], 400, STEPS, seed=0)
    assert cover(forecast, y[600:]) > 0.75 and forecast.std.mean() < 0.3


def test_an_integrator_is_learned_and_no_draw_explodes():
    y = np.cumsum(LAG) + 0.02 * NOISE[0]
    model = fit(y[:500], STEPS[:500], state_dim=2)
    assert rmse(model.forecast(y[:500], 500, STEPS, seed=0).mean[:, 0], y[500:]) < 0.05 * y.std()
    assert 0.9995 < torch.linalg.eigvals(model.estimates()["state_matrix"]).abs().max() <= 1
    with pytest.warns(UserWarning, match="leave the range"):
        states = model.simulate(50_000, inputs=np.full(50_000, 0.5), num_samples=16, seed=0).observations
    assert states.abs().max() < 1e5  # a ramp, and no exponential


def test_members_share_the_paths_and_the_leader_keeps_the_states(lag):
    model, y = copy.deepcopy(lag[0]), lag[1]
    other = copy.deepcopy(model)
    model.mixture = Mixture((model, other), np.array([[0.75, 0.25]] * 2))
    other.likelihood.weights[0, -1] += 2

    def forecast():
        return model.forecast(y[:400], 20, STEPS[:420], num_samples=200, seed=0)

    shifted = forecast().samples[..., 0].mean(1) > y[400:420].mean() + y.std()
    assert shifted.sum() == 50 and shifted[:100].any() and shifted[100:].any()
    assert (forecast().states[..., 0] - torch.tensor(LAG[400:420])).abs().max() < 0.3
    assert rmse(model.forecast(y[:400], 20, STEPS[:420], num_samples=1, seed=0).mean[:, 0], LAG[400:420]) < 0.15
    other.likelihood.weights[0, -1] += 100  # it runs away
    assert rmse(forecast().mean[:, 0], LAG[400:420]) < 0.03


def test_only_the_leader_learns_online_and_the_others_fade(lag):
    model, y = copy.deepcopy(lag[0]), lag[1]
    before = 1 - model.mixture.weights[1, 0]
    model.update(y[400:800], STEPS[400:800])
    assert before > 0.1 and 1 - model.mixture.weights[1, 0] == pytest.approx(before / 2, abs=0.01)
    model.update(y[800:], STEPS[800:], forgetting=0.9)
    assert not model.others and model.mixture.weights[1, 0] == 1


def test_a_mixture_survives_saving(lag, tmp_path):
    model, y, _ = lag
    model.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    assert (
        len(loaded.others) > 0
        and same_state(model, loaded)
        and loaded.record["validation"] == model.record["validation"]
    )
    assert torch.equal(*(m.forecast(y[:50], 50, STEPS[:100], seed=0).samples for m in (model, loaded)))


def test_training_on_starts_from_the_leader(lag):
    model, y, _ = lag
    again = fit(y[400:800], STEPS[400:800], model=model, max_steps=8)
    assert rmse(again.forecast(y[:800], 200, STEPS, seed=0).mean[:, 0], LAG[800:]) < 0.02
    assert again.estimates()["inducing_points"].shape == model.estimates()["inducing_points"].shape


@pytest.fixture(scope="module")
def conveyor():
    """Two inputs, of which the second takes 40 rows."""
    u = np.c_[STEPS[:600], STEPS[400:]]
    y = LAG[:600] + np.r_[np.zeros(40), LAG[400:960]] + 0.05 * NOISE[0, :600]
    with pytest.warns(UserWarning, match=r"delay of \[0, 40\]"):
        return fit(y[:400], u[:400], **QUICK), y, u


def test_each_inputs_dead_time_is_found_and_every_verb_applies_it(conveyor, tmp_path):
    conveyor[0].save(tmp_path / "model.pt")
    model, (_, y, u) = gpssm.load(tmp_path / "model.pt"), conveyor
    assert model.delay == (0, 40)
    assert rmse(model.forecast(y[:400], 200, u, seed=0).mean[:, 0], y[400:]) < 0.07
    assert rmse(model.simulate(600, inputs=u, seed=0).observations.mean(0)[100:, 0], y[100:]) < 0.07
    assert rmse(model.smooth(np.nan * y, u, seed=0).observation_mean[100:, 0], y[100:]) < 0.07
    assert model.log_prob(y, u)[400:].mean() > 1.3
    assert model.transition([0.0], [0.0, 1.0]).mean.item() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("size", [1, 25])
def test_a_stream_remembers_the_inputs_that_have_yet_to_act(conveyor, size, tmp_path):
    model, u = copy.deepcopy(conveyor[0]), conveyor[2]
    for start in range(400, 450, size):
        model.update(np.full(size, np.nan), u[start : start + size])
        if start == 425:
            model.save(tmp_path / "model.pt")
            model = gpssm.load(tmp_path / "model.pt")
    assert model.state.item() == pytest.approx(LAG[449] + LAG[809], abs=0.05)


def test_a_stated_delay_holds_without_the_stage_and_in_the_command(conveyor, command):
    _, y, u = conveyor
    assert fit(y[:400], u[:400], **QUICK, refine=False, delay=[0, 40]).log_prob(y, u)[400:].mean() > 1
    np.save("log.npy", np.c_[y, u])
    flags = ["--data.inputs", "1,2", "--model.state_dim", 1, "--model.max_steps", 8, "--model.delay", "[0,40]"]
    assert "act after 0, 40" in command("fit", "--data.path", "log.npy", *flags)[1]
    assert gpssm.load("runs/latest").record["holdout"]["forecast_rmse"] < 0.08


@pytest.mark.parametrize(
    ("delay", "message"), [(-1, "at least 0"), ([1, 2], "1 input"), (50, "no shorter"), ("x", "auto")]
)
def test_a_bad_delay_is_named(delay, message):
    with pytest.raises(ValueError, match=message):
        fit(LAG[:50], STEPS[:50], delay=delay)


def test_unfamiliar_inputs_are_named_until_they_are_learned(lag):
    model, y = copy.deepcopy(lag[0]), lag[1]
    assert not caught(lambda: model.forecast(y[:400], 600, STEPS))[1]
    assert "'valve' ranged from" in caught(lambda: model.forecast(y[:400], 20, 3 * STEPS[:420]))[1]
    model.update(3 * y[400:500], 3 * STEPS[400:500])
    assert not caught(lambda: model.forecast(y[:400], 20, 2 * STEPS[:420]))[1]


def test_an_input_that_never_moved_is_named_and_widens_the_band():
    u = pd.DataFrame({"heater": STEPS[:300], "bypass": np.arange(300) // 240 * 1.0})
    y = LAG[:300] + 0.05 * NOISE[0, :300]
    model = fit(y[:240], u[:240], **QUICK)
    forecast, said = caught(lambda: model.forecast(y[:240], 60, u, seed=0))
    assert "'bypass' never moved" in said and forecast.std.mean() > 0.3


def test_inputs_that_explain_nothing_are_called_so():
    assert "little better than their mean" in caught(lambda: fit(NOISE[0, :200], STEPS[:200], **QUICK))[1]


def test_auto_finds_enough_states_for_three_resonances():
    u = NOISE[1]
    y = sum(signal.lfilter([0, 0.3], [1, -1.9 * np.cos(turn), 0.9], u) for turn in (0.3, 1.0, 2.0)) + 0.05 * NOISE[0]
    model = fit(y[:700], u[:700], max_steps=10)
    assert model.transition.state_dim in (6, 8)
    assert rmse(model.forecast(y[:700], 300, u, seed=0).mean[:, 0], y[700:]) < 0.07


def test_unequal_trials_with_gaps_and_a_long_record():
    y = LAG + 0.05 * NOISE[0]
    spoiled = np.where(RNG.random(1000) < 0.2, np.nan, y)
    cuts = [*np.arange(0, 800, 23), 799]
    for trials in (
        np.split(np.c_[spoiled, STEPS][:800], cuts[1:]),
        [np.c_[spoiled, STEPS][: 800 - k] for k in range(5)],
    ):
        model = fit([trial[:, 0] for trial in trials], [trial[:, 1] for trial in trials], **QUICK)
        assert rmse(model.forecast(y[:800], 200, STEPS, seed=0).mean[:, 0], LAG[800:]) < 0.025


@pytest.mark.parametrize(
    "settings",
    [
        {"likelihood": "student_t"},
        {"likelihood": "gp"},
        {"structure": "second_order", "state_dim": 2},
        {"kernel": gpytorch.kernels.RBFKernel(), "variance": "heteroscedastic"},
        {"variance": "rbf"},
        {"num_inducing": 7, "members": 1, "smoother": "particle"},
        {"fixed": {"observation_noise": 0.003, "inducing_points": np.eye(2)}, "num_inducing": 2},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_the_leader_is_the_kind_of_model_that_was_asked_for(settings):
    y = LAG + 0.05 * NOISE[0]
    settings = QUICK | settings
    model = fit(y[:300], STEPS[:300], **settings)
    loop = fit(y[:300], STEPS[:300], **settings, refine=False)
    assert model.likelihood.stored_form().keys() == loop.likelihood.stored_form().keys()
    assert model.estimates().keys() == loop.estimates().keys()
    assert model.transition.state_dim == settings["state_dim"]
    assert model.transition.structure == loop.transition.structure
    assert type(model.transition.gp.covar_module.base_kernel) is type(loop.transition.gp.covar_module.base_kernel)
    assert len(model.others) < settings.get("members", 8)
    assert rmse(model.forecast(y[:300], 300, STEPS[:600], seed=0).mean[:, 0], LAG[300:600]) < 0.04

    variance = settings.get("variance", "gp")
    assert loop.transition.variance == variance
    # Only "gp" may give way, to "rbf", where the inducing points would leave too much unexplained.
    allowed_variances = {"gp", "rbf"} if variance == "gp" else {variance}
    for member in (model, *model.others):
        assert member.transition.variance in allowed_variances
        num_points = len(member.estimates()["inducing_points"])
        if "num_inducing" in settings:
            assert num_points == settings["num_inducing"]
        else:
            assert 4 <= num_points <= len(loop.estimates()["inducing_points"])
        for name, value in settings.get("fixed", {}).items():
            np.testing.assert_allclose(member.estimates()[name], value, atol=1e-9)


def test_priors_and_fixed_matrices_hold_in_every_member():
    y, u = system.sample(200)
    priors = {
        "input_matrix": torch.distributions.Normal(2 * torch.tensor(system.B), 1e-3),
        "process_noise": torch.distributions.LogNormal(0.0, 0.01),
    }
    model = fit(y, u, state_dim=2, fixed={"emission_matrix": system.C}, priors=priors, max_steps=20, num_inducing=6)
    members = [model, *model.others]
    assert len(members) > 1  # so at least one is a candidate, and not the loop's model
    for member in members:
        np.testing.assert_allclose(member.estimates()["emission_matrix"], system.C, atol=1e-9)
        np.testing.assert_allclose(member.estimates()["input_matrix"], 2 * system.B, atol=0.01)
    np.testing.assert_allclose(model.estimates()["process_noise"], 1, rtol=0.15)


def test_a_kernel_that_the_stage_cannot_take_is_said_so():
    with pytest.warns(UserWarning, match="unvalidated, because its kernel"):
        fit(LAG[:40], STEPS[:40], state_dim=1, kernel=gpytorch.kernels.RQKernel(), max_steps=2)


def test_a_run_resumes_exactly_from_every_phase_and_on_any_number_of_threads(tmp_path):
    class Keep(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.schedule.done:
                trainer.save_checkpoint(tmp_path / f"{len(list(tmp_path.iterdir()))}.ckpt")

    def run(callbacks=(), **resume):
        module, data = (
            gpssm.GPSSMModule(state_dim=2, max_steps=4),
            gpssm.GPSSMDataModule(LAG[:99] + 0.05 * NOISE[0, :99], STEPS[:99]),
        )
        pl.Trainer(**TRAINER_DEFAULTS, callbacks=list(callbacks)).fit(module, datamodule=data, **resume)
        return module.model

    whole, checkpoints = run([Keep()]), sorted(tmp_path.iterdir())
    assert len(checkpoints) == 5  # after the loop, each of three phases, and the end
    torch.set_num_threads(2)
    try:
        for path in checkpoints:
            assert same_state(run(ckpt_path=path, weights_only=True), whole)
    finally:
        torch.set_num_threads(1)


def test_a_run_that_its_trainer_cut_short_can_go_on(tmp_path):
    data = gpssm.GPSSMDataModule(np.tanh(3 * LAG[:99]) + 0.01 * NOISE[0, :99], STEPS[:99])
    short, later = (gpssm.GPSSMModule(state_dim=2, max_steps=6) for _ in range(2))
    (trainer := pl.Trainer(**TRAINER_DEFAULTS, max_steps=2)).fit(short, datamodule=data)
    trainer.save_checkpoint(tmp_path / "short.ckpt")
    pl.Trainer(**TRAINER_DEFAULTS).fit(later, datamodule=data, ckpt_path=tmp_path / "short.ckpt")
    assert [len(module.model.record["bound"]) for module in (short, later)] == [2, 6]
    assert short.model.record["validation"]["leader"] != "the loop" and later.model.calibrations


def test_a_glitch_in_the_last_row_does_not_turn_the_commands_verdict(command):
    y = gpssm.systems.kink(400).outputs
    y[-1] = 60
    np.save("y.npy", y)
    status, output, _ = command("fit", "--data.path", "y.npy", "--model.state_dim", 1, "--data.refit", "false")
    scores = gpssm.load("runs/latest").record["holdout"]
    assert scores["log_density"] < scores["baseline_log_density"]  # the plain means are turned
    assert status == 0 and "predicts the held-out rows better" not in output


def test_the_baseline_is_a_fair_linear_model():
    y = signal.lfilter([0, 0, 0, 0.2], [1, -1.6, 0.8], STEPS) + 0.05 * NOISE[0]
    series = gpssm.GPSSMDataModule(y[:600], STEPS[:600]).series
    blind = np.r_[y[:600], np.full(400, np.nan)][:, None]
    assert rmse(Autoregression(series).predict(blind, STEPS[:, None])[600:, 0], y[600:]) < 0.06
    assert Autoregression(series, 1).std[0] == pytest.approx(0.055, abs=0.008)
