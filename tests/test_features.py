"""Every feature, alone and in every pair, through every verb.

Each combination is fitted once, to data that have its features. All combinations take the checks of the verbs, and
each feature adds checks that it took effect. `EXPECTED_FAILURES` lists what does not work yet.
"""

import copy
from collections import defaultdict

import feature_cases as system
import numpy as np
import pytest
import torch
from feature_cases import HORIZON, PERIOD, SEASON, argument
from gpytorch.kernels import MaternKernel, RBFKernel
from helpers import rmse, same_state

from gpssm_torch.ssm.parameters import quantities

FEATURES = ("inputs", "seasons", "counts", "physics", "fixed", "priors", "kernel", "trials", "gaps", "model")

NO_SEASON = "The period is ignored beside this feature."
WIDE_START = "A simulation draws its level and season from a diffuse prior, and not from among the data."
PRIOR_IGNORED = "Seasonal candidates fit their noise without the prior."
PHYSICS_UNFITTED = "The physics' parameters keep their first values."
STATE_COLLAPSES = "Under unfitted physics the process noise is far too small, and the state ignores the counts."

# (features, check): why it fails. Each is strict, and only a failed assertion counts: a crash is never expected.
EXPECTED_FAILURES = {
    # Further members with more states learn this season, so the forecast shows it. The leader takes it for noise.
    ("inputs+seasons", "smooth"): NO_SEASON,
    ("inputs+seasons", "filter"): NO_SEASON,
    ("inputs+seasons", "simulation_shows_the_season"): NO_SEASON,
    ("seasons+counts", "forecast_shows_the_season"): NO_SEASON,
    ("seasons+counts", "season_survives_update"): NO_SEASON,
    ("seasons+counts", "simulation_shows_the_season"): NO_SEASON,
    ("seasons+physics", "forecast_shows_the_season"): NO_SEASON,
    ("seasons+physics", "season_survives_update"): NO_SEASON,
    ("seasons+physics", "simulation_shows_the_season"): NO_SEASON,
    ("seasons+physics", "physics_is_learned"): "The ignored season biases the physics' parameter.",
    ("seasons+kernel", "forecast_shows_the_season"): NO_SEASON,
    ("seasons+kernel", "season_survives_update"): NO_SEASON,
    ("seasons+kernel", "simulation_shows_the_season"): NO_SEASON,
    ("seasons", "simulation_is_among_the_data"): WIDE_START,
    ("seasons+fixed", "simulation_is_among_the_data"): WIDE_START,
    ("seasons+priors", "simulation_is_among_the_data"): WIDE_START,
    ("seasons+trials", "simulation_is_among_the_data"): WIDE_START,
    ("seasons+gaps", "simulation_is_among_the_data"): WIDE_START,
    ("seasons+priors", "prior_pulls_the_estimate"): PRIOR_IGNORED,
    ("seasons+priors", "prior_binds_every_member"): PRIOR_IGNORED,
    ("counts+physics", "physics_is_learned"): PHYSICS_UNFITTED,
    ("counts+physics", "smooth"): STATE_COLLAPSES,
    ("counts+physics", "filter"): STATE_COLLAPSES,
    ("counts+physics", "rates"): STATE_COLLAPSES,
    ("physics+model", "physics_is_learned"): PHYSICS_UNFITTED,
}

CHECKS = defaultdict(list)  # by the feature that calls for them. Those under None are for every combination


def check(feature=None):
    def register(function):
        CHECKS[feature].append(function)
        return function

    return register


def assert_finite(values, shape):
    assert tuple(values.shape) == shape
    assert np.isfinite(np.asarray(values)).all()


def state_dim(case):
    """A season may add to the one state that was asked for."""
    return len(case.model.state)


def zero_input(case):
    return torch.zeros(1).double() if "inputs" in case.features else None


def members(model):
    """No public name gives the members, and what the user states must bind them all."""
    return model.mixture.members


def assert_tracks_signal(case, trial, means):
    """Where there are readings, the error is well below that of the best constant."""
    assert_finite(means, trial.y.shape)
    observed = ~np.isnan(trial.y)
    signal = trial.signal[observed]
    relative_error = rmse(case.as_signal(means)[observed], signal) / signal.std()
    assert relative_error < 0.7


def assert_among_the_data(case, samples):
    """The samples' centre lies within the training data, and they scatter about as widely."""
    data = case.as_signal(np.concatenate([trial.y for trial in case.training]))
    low, median, high = np.quantile(case.as_signal(samples), [0.1, 0.5, 0.9])
    data_low, data_high = np.nanquantile(data, [0.1, 0.9])
    assert np.nanmin(data) < median < np.nanmax(data)
    assert 1 / 3 < (high - low) / (data_high - data_low) < 3


# The verbs.


@check()
def transition(case):
    step = case.model.transition(case.model.state.expand(3, -1), zero_input(case))
    assert step.event_shape == (state_dim(case),)
    assert_finite(step.log_prob(step.mean), (3,))


@check()
def smooth(case):
    for trial, estimate in case.by_trial(case.smoothed):
        assert_finite(estimate.states, (20, len(trial.y), state_dim(case)))
        assert_tracks_signal(case, trial, estimate.observation_mean)


@check()
def filter_(case):
    for trial, estimate in case.by_trial(case.on_held_out(case.model.filter, num_samples=20)):
        assert_finite(estimate.states, (20, len(trial.y), state_dim(case)))
        assert_tracks_signal(case, trial, estimate.observation_mean)


@check()
def log_prob(case):
    for trial, scores in case.by_trial(case.log_prob):
        assert_finite(scores, (len(trial.y),))
        # A normal density as wide as the signal scores about -1. Counts spread over exp(LEVEL) times as wide a range.
        least = -1.5 - system.LEVEL if "counts" in case.features else -1.5
        assert scores.mean() > least


@check()
def forecast(case):
    for _, result in case.by_trial(case.forecast):
        assert_finite(result.samples, (400, HORIZON, 1))
        assert_finite(result.states, (400, HORIZON, state_dim(case)))
        assert_among_the_data(case, result.samples)


@check()
def simulate(case):
    assert_finite(case.simulation.states, (20, 40, state_dim(case)))
    assert_finite(case.simulation.observations, (20, 40, 1))


@check()
def simulation_is_among_the_data(case):
    assert_among_the_data(case, case.simulation.observations)


@check()
def rates(case):
    bin_width = 0.02
    if "counts" not in case.features:
        with pytest.raises(ValueError, match="counts"):
            case.on_held_out(case.model.rates, bin_width=bin_width)
        return
    for trial, hertz in case.by_trial(case.on_held_out(case.model.rates, bin_width=bin_width, num_samples=20)):
        assert_tracks_signal(case, trial, hertz.mean * bin_width)


@check()
def linearise(case):
    size = state_dim(case)
    input_dim = int("inputs" in case.features)
    state = case.model.state
    a, b, c, f = case.model.linearise(state, zero_input(case))
    assert_finite(b, (size, input_dim))
    assert_finite(c, (1, size))
    assert_finite(f, (1, input_dim))
    slopes = torch.autograd.functional.jacobian(lambda x: case.model.transition(x, zero_input(case)).mean, state)
    np.testing.assert_allclose(a, slopes, atol=1e-6)


@check()
def estimates(case):
    values = case.model.estimates()
    assert all(value.isfinite().all() for value in values.values())
    assert (values["process_noise"] > 0).all()
    assert ("observation_noise" in values) == ("counts" not in case.features)


@check()
def summary(case):
    words = str(case.model.summary()).lower().split()
    assert len(words) > 20
    assert not {"nan", "inf"} & {word.strip(".,:;%()-") for word in words}


@check()
def update(case):
    state = case.model.state
    before = case.model.transition(state, zero_input(case))
    after = case.updated.transition(state, zero_input(case))
    assert not torch.equal(after.mean, before.mean)
    assert not torch.equal(case.updated.state, state)
    for _, result in case.by_trial(case.forecast_of(case.updated)):
        assert_among_the_data(case, result.samples)


@check()
def save_and_load(case):
    assert torch.equal(case.loaded.state, case.model.state)
    pairs = zip(case.by_trial(case.forecast), case.by_trial(case.forecast_of(case.loaded)), strict=True)
    for (_, original), (_, loaded) in pairs:
        assert torch.equal(loaded.samples, original.samples)


@check()
def advance(case):
    """Two chunks, the second too short to find the state alone, forecast as the whole history does."""
    state = None
    for start, stop in ((0, -1), (-1, None)):
        chunks = [trial.rows(start, stop) for trial in case.held_out]
        state = case.model.advance(argument(chunks, "y"), argument(chunks, "inputs"), state=state)
    for (trial, trial_state), (_, whole) in zip(case.by_trial(state), case.by_trial(case.forecast), strict=True):
        carried = case.model.forecast(trial_state, HORIZON, trial.future_inputs, num_samples=400, seed=0)
        # Two independent means of 400 samples differ by 0.07 standard deviations.
        assert ((carried.mean - whole.mean).abs() < 0.3 * whole.std).all()
        assert 0.75 < (carried.std / whole.std).mean() < 1.33


# Inputs.

# What three rows of the input +1, in place of −1, add to the signal.
STEP_RESPONSE = 2 * system.INPUT_GAIN * (1 + system.DECAY + system.DECAY**2)


def assert_step_response(case, raised, lowered):
    response = np.median(case.as_signal(raised)) - np.median(case.as_signal(lowered))
    assert 0.5 < response / STEP_RESPONSE < 2


@check("inputs")
def input_moves_the_forecast(case):
    trial = case.held_out[0]
    fourth_rows = []
    for value in (1.0, -1.0):
        inputs = np.concatenate([trial.inputs, np.full((4, 1), value)])
        fourth_rows.append(case.model.forecast(trial.y, 4, inputs, seed=0).samples[:, 3])
    assert_step_response(case, *fourth_rows)


@check("inputs")
def input_moves_a_simulation(case):
    fourth_rows = []
    for value in (1.0, -1.0):
        simulation = case.model.simulate(4, inputs=np.full((4, 1), value), num_samples=200, seed=0)
        fourth_rows.append(simulation.observations[:, 3])
    assert_step_response(case, *fourth_rows)


@check("inputs")
def input_drives_the_transition(case):
    _, b, c, _ = case.model.linearise(case.model.state, zero_input(case))
    assert (c @ b).item() > 0


@check("inputs")
def wrong_inputs_score_worse(case):
    trial, scores = next(case.by_trial(case.log_prob))
    assert case.model.log_prob(trial.y, -trial.inputs).mean() < scores.mean() - 0.3


# Seasons.


def assert_forecasts_season(case, forecasts):
    """Regressed on the true season, in its true phase, the forecast has a slope near 1."""
    for trial, result in case.by_trial(forecasts):
        season = SEASON[(len(trial.y) + np.arange(HORIZON)) % PERIOD]
        slope = season @ case.as_signal(result.mean)[:, 0] / (season @ season)
        assert 0.6 < slope < 1.4


@check("seasons")
def forecast_shows_the_season(case):
    assert_forecasts_season(case, case.forecast)


@check("seasons")
def season_survives_update(case):
    assert_forecasts_season(case, case.forecast_of(case.updated))


@check("seasons")
def simulation_shows_the_season(case):
    """Each path may have a phase of its own."""
    paths = case.as_signal(case.simulation.observations)
    profiles = paths.reshape(len(paths), -1, PERIOD).mean(1)
    assert 0.5 < np.median(profiles.std(1)) / SEASON.std() < 2


# Counts.


@check("counts")
def samples_are_whole_numbers(case):
    samples = [result.samples for _, result in case.by_trial(case.forecast)]
    for values in (*samples, case.simulation.observations):
        assert torch.equal(values, values.round())
        assert values.min() >= 0


@check("counts")
def fractions_are_refused(case):
    trial = case.held_out[0]
    for model in (case.model, case.loaded):
        with pytest.raises(ValueError, match="count"):
            model.log_prob(trial.y + 0.5, trial.inputs)


# Physics.


@check("physics")
def physics_is_learned(case):
    """Its parameter has gone at least half of the way from the guess to the truth."""
    assert abs(case.model.physics.decay.item() - system.DECAY) < 0.5 * abs(system.GUESSED_DECAY - system.DECAY)


@check("physics")
def physics_drives_the_forecast(case):
    model = copy.deepcopy(case.model)
    model.physics.level += 2.0
    pairs = zip(case.by_trial(case.forecast), case.by_trial(case.forecast_of(model)), strict=True)
    for (_, original), (_, raised) in pairs:
        assert case.as_signal(raised.mean).mean() > case.as_signal(original.mean).mean() + 0.2


# Fixed values and priors.


def assert_keeps_fixed_values(case, model):
    for name, value in case.settings["fixed"].items():
        np.testing.assert_allclose(model.estimates()[name], value, rtol=1e-12)  # the rounding of a change of units
        for member in members(model):
            np.testing.assert_allclose(quantities(member)[name].get().detach(), value, rtol=1e-12)


@check("fixed")
def fixed_values_are_kept(case):
    assert_keeps_fixed_values(case, case.model)


@check("fixed")
def fixed_values_survive_update(case):
    assert_keeps_fixed_values(case, case.updated)


@check("fixed")
def fixed_values_survive_load(case):
    assert_keeps_fixed_values(case, case.loaded)


def assert_follows_priors(case, member):
    for name, prior in case.settings["priors"].items():
        np.testing.assert_allclose(quantities(member)[name].get().detach(), prior.mean, rtol=0.2)


@check("priors")
def prior_pulls_the_estimate(case):
    assert_follows_priors(case, case.model)


@check("priors")
def prior_binds_every_member(case):
    for member in members(case.model):
        assert_follows_priors(case, member)


# A user's kernel.


@check("kernel")
def kernel_is_kept(case):
    for model in (case.model, case.updated, case.loaded):
        assert RBFKernel in {type(module) for module in model.transition.modules()}
        for member in members(model):
            assert MaternKernel not in {type(module) for module in member.transition.modules()}  # the default


# Trials.


@check("trials")
def trials_are_independent(case):
    """A trial that opens with a gap has only its prior there, however the trial before it ended."""
    trials = [trial.rows(0, PERIOD) for trial in case.held_out]
    opens_with_gap = trials[1].y.copy()
    opens_with_gap[0] = np.nan
    results = []
    for signal in (system.LEVEL - 0.6, system.LEVEL + 0.6):
        value = np.exp(signal).round() if "counts" in case.features else signal
        y = [np.full((PERIOD, 1), value), opens_with_gap]
        results.append(case.model.filter(y, argument(trials, "inputs"), num_samples=400, seed=0))
    low, high = results
    assert case.as_signal(high[0].observation_mean[-1]) > case.as_signal(low[0].observation_mean[-1]) + 0.6
    np.testing.assert_allclose(
        case.as_signal(high[1].observation_mean[0]), case.as_signal(low[1].observation_mean[0]), atol=0.15
    )


@check("trials")
def stream_continues_the_last_trial(case):
    trial = case.training[-1]
    states = case.model.filter(trial.y, trial.inputs, num_samples=200, seed=0).states[:, -1]
    assert ((case.model.state - states.mean(0)).abs() <= states.std(0) + 1e-6).all()


# Gaps.


@check("gaps")
def gaps_score_zero(case):
    """Up to the jitter of a Kalman filter. No other row does."""
    for trial, scores in case.by_trial(case.log_prob):
        assert np.array_equal(scores.abs() < 1e-8, np.isnan(trial.y[:, 0]))


@check("gaps")
def smoothing_fills_gaps(case):
    """And does so better than the mean of the readings."""
    errors = []
    errors_of_mean = []
    for trial, estimate in case.by_trial(case.smoothed):
        gaps = np.isnan(trial.y)
        errors.extend(case.as_signal(estimate.observation_mean)[gaps] - trial.signal[gaps])
        errors_of_mean.extend(np.nanmean(case.as_signal(trial.y)) - trial.signal[gaps])
    relative_error = np.linalg.norm(errors) / np.linalg.norm(errors_of_mean)
    assert relative_error < 0.8


# A given model.


@check("model")
def given_model_is_untouched(case):
    assert case.model is not case.given
    assert same_state(case.given, case.given_before)
    assert torch.equal(case.given.state, case.given_before.state)


@check("model")
def given_model_is_continued(case):
    """The fit was told nothing of the structure, and has learned from its rows."""
    before = case.given.estimates()
    after = case.model.estimates()
    assert {name: value.shape for name, value in after.items()} == {name: value.shape for name, value in before.items()}
    assert not torch.equal(after["process_noise"], before["process_noise"])
    trial = case.training[0]
    assert case.model.log_prob(trial.y, trial.inputs).mean() > case.given.log_prob(trial.y, trial.inputs).mean() - 0.5


# The table.


def combinations():
    """A pair with "model" starts from the fit of its other feature, and so stands near that one."""
    for index, first in enumerate(FEATURES):
        yield (first,)
        for second in FEATURES[index + 1 :]:
            yield (first, second)


def table():
    """A combination's checks are adjacent, so that parallel workers seldom repeat a fit."""
    for features in combinations():
        label = "+".join(features)
        for feature in (None, *features):
            for function in CHECKS[feature]:
                name = function.__name__.rstrip("_")
                marks = []
                if (label, name) in EXPECTED_FAILURES:
                    reason = EXPECTED_FAILURES[label, name]
                    marks.append(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
                yield pytest.param(features, function, id=f"{label}-{name}", marks=marks)


@pytest.mark.parametrize(("features", "function"), list(table()))
def test_features(features, function):
    function(system.fitted(features))


def test_every_expected_failure_is_in_the_table():
    assert {f"{label}-{name}" for label, name in EXPECTED_FAILURES} <= {entry.id for entry in table()}
