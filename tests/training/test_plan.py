"""The plan: which stage follows the loop, what is left out, and who is told."""

import warnings

import gpytorch
import numpy as np
import pytest
import torch
from helpers import fit
from scipy import signal

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.training.plan import FitPlan, make_plan
from gpssm_torch.training.plan.omissions import announce
from gpssm_torch.training.plan.seasonality import clear_period
from gpssm_torch.training.plan.surveys import Findings
from gpssm_torch.training.prepare import request_for
from gpssm_torch.training.starts.build import with_physics

ROWS = np.arange(240)
NOISE = np.random.default_rng(0).standard_normal((240, 20))
DRIVE = NOISE[:, 0]
RESPONSE = signal.lfilter([0, 0.5], [1, -0.7], DRIVE) + 0.1 * NOISE[:, 1]
WALK = 10 + 0.3 * NOISE[:, 2].cumsum()
SPIKES = np.random.default_rng(0).poisson(1.0, (240, 8)).astype(float)

PROMOTION = (NOISE[:, 3] > 1).astype(float)
MONTHLY = np.array([-20, -25, -10, 0, 5, 10, 15, 10, 0, 5, 25, 60.0])
SALES = 200 + 0.8 * ROWS + MONTHLY[ROWS % 12] + 30 * PROMOTION + 3 * NOISE[:, 4]
CALLS = np.random.default_rng(0).poisson(np.array([20, 12, 10, 10, 14, 3, 1.5])[ROWS % 7]).astype(float)

RQ = gpytorch.kernels.RQKernel()


class Decay(torch.nn.Module):
    def __init__(self, num_constants=1):
        super().__init__()
        self.constants = torch.nn.Parameter(torch.full((num_constants,), 0.5))

    def forward(self, x):
        return self.constants.mean() * x


def plan_for(y, inputs=None, model=None, **options):
    """Without the surveys, which take time."""
    series = as_series(y, inputs)
    settings = with_physics(gpssm.Settings(**options), series, model)
    request = request_for(series, settings, model)
    return make_plan(request, lambda _: None, Findings(request.model.delay))


def warnings_of(plan):
    with warnings.catch_warnings(record=True, action="always") as caught:
        announce(plan.left_out)
    return " ".join(str(warning.message) for warning in caught)


def reasons(plan):
    return {omission.feature: omission.reason for omission in plan.left_out}


def untrained(state_dim, input_dim=0):
    return gpssm.GPSSM(gpssm.Transition(state_dim, input_dim), gpssm.LinearLikelihood(state_dim, 1, input_dim))


@pytest.mark.parametrize(
    ("arguments", "kind", "validation", "states_open"),
    [
        ({"y": RESPONSE, "inputs": DRIVE}, "plant candidates", "blocked", True),
        ({"y": RESPONSE, "inputs": DRIVE, "fixed": {"observation_noise": 0.01}}, "plant candidates", "blocked", True),
        ({"y": RESPONSE, "inputs": DRIVE, "fixed": {"process_noise": 0.01}}, "plant candidates", "blocked", False),
        ({"y": RESPONSE, "inputs": DRIVE, "structure": "second_order"}, "plant candidates", "blocked", False),
        ({"y": RESPONSE, "inputs": DRIVE, "model": untrained(2, 1)}, "plant candidates", "blocked", False),
        ({"y": WALK}, "series candidates", "rolling", True),
        ({"y": WALK, "state_dim": 1, "period": 12}, "series candidates", "rolling", True),
        ({"y": SPIKES, "likelihood": "poisson"}, "tuning curves", None, True),
        ({"y": SPIKES, "likelihood": "poisson", "structure": "second_order"}, "tuning curves", None, False),
    ],
)
def test_the_stage_follows_from_the_data_and_the_settings(arguments, kind, validation, states_open):
    plan = plan_for(**arguments)
    assert (plan.stage.kind, plan.stage.validation, plan.stage.states_open) == (kind, validation, states_open)
    if kind == "tuning curves":
        assert not plan.brief_search
        assert plan.hands_over_early(1) == plan.hands_over_early(2) == states_open
    else:
        assert plan.brief_search == states_open
        assert plan.hands_over_early(2)
        assert plan.hands_over_early(1) == (validation == "blocked")
    assert not warnings_of(plan)
    assert FitPlan.from_record(plan.to_record()) == plan


@pytest.mark.parametrize(
    ("arguments", "feature", "reason"),
    [
        ({"y": RESPONSE, "inputs": DRIVE, "refine": False, "kernel": RQ}, "validation", "refine=False"),
        ({"y": SALES, "refine": False}, "seasons", "refine=False"),
        ({"y": WALK, "state_dim": 1, "kernel": RQ}, "validation", "defines the states"),
        ({"y": WALK, "state_dim": 1}, "validation", "the states are the channels"),
        ({"y": WALK[:12]}, "validation", "too short"),
        ({"y": WALK, "model": untrained(2)}, "seasons", "defines the states"),
        ({"y": SPIKES[:, :4], "likelihood": "poisson"}, "tuning curves", "fewer than 8 units"),
        ({"y": SPIKES, "likelihood": "poisson", "members": 1}, "tuning curves", "members=1"),
    ],
)
def test_what_nothing_asked_for_is_only_recorded(arguments, feature, reason):
    plan = plan_for(**arguments)
    assert plan.stage is None and not plan.brief_search and not plan.hands_over_early(2)
    assert reason in reasons(plan)[feature]
    assert not warnings_of(plan)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": RESPONSE, "inputs": DRIVE, "period": 12}, "period has no effect: there are inputs"),
        ({"y": SPIKES, "likelihood": "poisson", "transform": "log"}, "transform has no effect"),
        ({"y": WALK, "state_dim": 1, "members": 3}, "members has no effect"),
        ({"y": WALK, "delay": 2}, "delay has no effect"),
        ({"y": RESPONSE, "inputs": DRIVE, "kernel": RQ}, "unvalidated, because its kernel"),
        ({"y": WALK, "kernel": gpytorch.kernels.RBFKernel()}, "unvalidated, because its kernel"),
        ({"y": WALK, "mean": gpytorch.means.ConstantMean()}, "unvalidated, because its GP has a mean"),
        ({"y": NOISE}, "unvalidated, because there are too many channels"),
        ({"y": NOISE[:, 1:], "inputs": DRIVE, "state_dim": 20}, "unvalidated, because it has too many parameters"),
        ({"y": SALES, "inputs": PROMOTION}, "season of 12 rows, which the model leaves out: there are inputs"),
        ({"y": CALLS, "likelihood": "poisson"}, "season of 7 rows"),
        ({"y": SALES, "physics": Decay()}, "season of 12 rows"),
        ({"y": SALES, "kernel": RQ}, "season of 12 rows"),
        ({"y": SALES, "fixed": {"process_noise": 1.0}}, "season of 12 rows"),
        ({"y": SALES, "model": untrained(2)}, "season of 12 rows"),
        ({"y": SALES, "state_dim": 1}, "Pass period=12"),
        ({"y": SPIKES[:, 0], "likelihood": "poisson", "physics": Decay()}, "physics keep the values"),
        ({"y": WALK, "likelihood": "gp", "physics": Decay()}, "physics keep the values"),
        ({"y": WALK, "physics": Decay(79)}, "81 unknowns"),
    ],
)
def test_what_was_asked_for_and_is_left_out_gets_a_warning(arguments, words):
    assert words in warnings_of(plan_for(**arguments))


@pytest.mark.parametrize(
    "arguments",
    [
        {"y": SALES, "inputs": PROMOTION, "period": "none"},
        {"y": SALES, "inputs": np.c_[PROMOTION, np.sin(2 * np.pi * ROWS / 12)]},
        {"y": WALK, "physics": Decay(78)},
        {"y": WALK, "likelihood": "gp", "physics": Decay().requires_grad_(False)},
    ],
)
def test_a_near_miss_gets_none(arguments):
    assert not warnings_of(plan_for(**arguments))


def test_a_refit_says_that_physics_stays_as_it_is():
    first = fit(WALK[:30], physics=Decay(), max_steps=1)
    with pytest.warns(UserWarning, match="physics keep the values .* has been trained"):
        second = fit(WALK[:30], model=first, max_steps=1)
    assert torch.equal(first.physics.constants, second.physics.constants)


@pytest.mark.parametrize("period", [5, 7, 10, 12, 24, 24.3, 48])
def test_neither_a_periodic_input_nor_a_resonance_is_a_season(period):
    square_wave = np.sign(np.sin(2 * np.pi * (ROWS + 0.3) / period))
    driven = signal.lfilter([0, 0.5], [1, -0.7], square_wave) ** 2 + 0.05 * NOISE[:, 0]
    assert clear_period(as_series(driven, square_wave)) is None
    resonance = signal.lfilter([1], [1, -1.96 * np.cos(2 * np.pi / period), 0.98**2], NOISE[:, 0]) + 0.3 * NOISE[:, 1]
    assert clear_period(as_series(resonance)) is None


def test_a_season_shows_through_gaps_and_beside_idle_channels():
    gappy = np.where(NOISE[:, 5] > 1.5, np.nan, SALES)
    outputs = np.c_[np.full(240, np.nan), np.ones(240), gappy]
    assert clear_period(as_series(outputs, np.ones(240))) == 12


def test_the_record_and_the_summary_keep_the_plan(tmp_path):
    with pytest.warns(UserWarning) as caught:
        model = fit(SALES[:72], PROMOTION[:72], max_steps=2, mode="batch", buffer=5)
    messages = " ".join(str(warning.message) for warning in caught)
    assert messages.count("season of 12 rows") == messages.count("buffer has no effect") == 1
    model.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    assert loaded.record["plan"] == model.record["plan"]
    assert any("season of 12 rows" in note for note in loaded.record["notes"])
    lines = dict(loaded.summary().lines)
    assert lines["Plan"] == (
        "a survey for dead times and the number of states, then the paper's loop, "
        "then plant candidates with blocked validation"
    )
    assert "seasons and the survey for a transform (there are inputs)" in lines["Left out"]
    assert 'buffer (mode="batch" uses no segments)' in lines["Left out"]


def test_a_plant_that_needs_too_many_states_for_the_stage_gets_the_full_search():
    series = as_series(NOISE[:, 1:], DRIVE)
    request = request_for(series, gpssm.Settings())
    small, large = (make_plan(request, lambda _: None, Findings((0,), state_dim=size)) for size in (2, 20))
    assert small.stage is not None and small.brief_search
    assert large.stage is None and not large.brief_search
    assert "too many parameters" in warnings_of(large)


def test_the_search_chooses_no_more_states_than_a_series_stage_can_take(monkeypatch):
    monkeypatch.setattr("gpssm_torch.training.refine.convert.MOST_PARAMETERS", 20)  # one state has 12, and two have 27
    model = fit(gpssm.systems.oscillator(50).outputs, num_inducing=6, max_steps=2)
    assert model.record["plan"]["most_states"] == 1
    assert {start["state_dim"] for start in model.record["starts"]} == {1}
    assert "validation" in model.record


def test_a_population_keeps_fewer_states_than_units():
    assert plan_for(SPIKES, likelihood="poisson").most_states == 7
    assert plan_for(SPIKES, likelihood="poisson", state_dim=3).most_states is None
