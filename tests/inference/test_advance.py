"""A carried state gives the forecast that the whole history gives."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm
from gpssm_torch.inference import beliefs, sweeps
from gpssm_torch.inference.filter_state import PEAK_MEMORY, Peak

pytestmark = pytest.mark.filterwarnings("ignore:Input .* in training", "ignore:State.* leave the range")


@pytest.fixture(scope="module")
def plant():
    """A mixture with a dead time and a strong feedthrough, whose filters draw no random numbers."""
    y, _, u = (np.array(part) for part in gpssm.systems.spring(404))
    y = y[:400] + 0.5 * u[:400]
    u = u[4:]
    model = fit(y[:250], u[:250], state_dim=2, delay=4, smoother="kalman", max_steps=10)
    assert model.others
    return model, y, u


def assert_same(first, second):
    """A filter that is taken up again turns its sigma points, which shows a little while it is still unsure."""
    torch.testing.assert_close(first.samples, second.samples, atol=2e-3, rtol=0)
    torch.testing.assert_close(first.states, second.states, atol=2e-3, rtol=0)


@pytest.mark.parametrize("cuts", [[0, 300], [0, 1, 2, 3, 4, 5, 6, 7, 8], [0, 3, 280, 281, 282, 300]])
def test_any_chunks_give_the_forecast_of_the_whole_history(plant, cuts):
    model, y, u = plant
    state = None
    for start, stop in zip(cuts, cuts[1:], strict=False):
        state = model.advance(y[start:stop], u[start:stop], state)
    whole = model.forecast(y[:stop], 20, u[: stop + 20], seed=0)
    carried = model.forecast(state, 20, u[stop : stop + 20], seed=0)
    assert_same(carried, whole)
    assert carried.to_frame().index.equals(whole.to_frame().index)
    filtered = model.filter(y[:stop], u[:stop], num_samples=4000, seed=0).states[:, -1]
    assert ((state.mean - filtered.mean(0)).abs() < 0.1 * filtered.std(0)).all()


def test_a_controller_reads_the_output_before_it_chooses_the_input(plant):
    model, y, u = plant
    state = model.advance(y[:1])
    for t in range(1, 12):
        state = model.advance(y[t : t + 1], u[t - 1 : t], state)
    whole = model.forecast(y[:12], 20, u[:32], seed=0)
    assert_same(model.forecast(state, 20, u[11:32], seed=0), whole)
    assert_same(model.forecast(model.advance(None, u[11:12], state), 20, u[12:32], seed=0), whole)
    held = np.r_[u[:31], u[30:31]]
    assert_same(model.forecast(state, 20, u[11:31], seed=0), model.forecast(y[:12], 20, held, seed=0))


def test_a_state_is_small_pickles_and_changes_nothing(plant, tmp_path):
    model, y, u = plant
    before, rows, inputs = copy.deepcopy(model), y[:100].copy(), u[:100].copy()
    state = model.advance(rows, inputs)
    expected = model.forecast(state, 5, u[100:105], seed=0)
    rows[:], inputs[:] = 0, 0
    state.mean.zero_()
    later = model.advance(np.tile(y, (10, 1)), np.tile(u, (10, 1)), state)
    assert len(pickle.dumps(later)) < 1.05 * len(pickle.dumps(state)) and same_state(model, before)
    with pytest.raises(AttributeError):
        state.mean = 0
    model.save(tmp_path / "model.pt")
    again = gpssm.load(tmp_path / "model.pt").forecast(pickle.loads(pickle.dumps(state)), 5, u[100:105], seed=0)
    assert torch.equal(again.samples, expected.samples)


def test_a_state_outlives_updates_that_drop_members(plant):
    model, y, u = copy.deepcopy(plant[0]), *plant[1:]
    state = model.advance(y[:300], u[:300])
    model.update(y[250:300], u[250:300], forgetting=0.5)
    assert not model.others
    whole = model.forecast(y[:300], 5, u[:305], seed=0)
    assert ((model.forecast(state, 5, u[300:305], seed=0).mean - whole.mean).abs() < whole.std).all()


def test_spike_history_is_carried():
    counts = np.array(gpssm.systems.rhythmic_unit(500).outputs)
    model = fit(counts, likelihood="poisson", history=12, state_dim=2, max_steps=5)
    model.smoother = gpssm.KalmanSmoother()
    state = model.advance(counts[:190])
    for t in range(190, 200):
        state = model.advance(counts[t : t + 1], state=state)
    assert_same(model.forecast(state, 15, seed=0), model.forecast(counts[:200], 15, seed=0))
    with pytest.raises(ValueError, match="whole numbers"):
        model.advance([0.5], state=state)


def test_a_particle_filter_is_carried(trained_kink):
    y = gpssm.systems.kink(60, seed=3).outputs
    state = None
    for t in range(60):
        state = trained_kink.advance(y[t : t + 1], state=state)
    carried, whole = (trained_kink.forecast(past, 3, num_samples=4000, seed=0) for past in (state, y))
    assert ((carried.mean - whole.mean).abs() < 0.15 * whole.std).all()
    torch.testing.assert_close(carried.std, whole.std, rtol=0.15, atol=0)


CLOCKS = {
    "hours": pd.date_range("2024-03-30", periods=400, freq="h", tz="Europe/Oslo", name="time"),
    "months": pd.period_range("1990-01", periods=400, freq="M"),
    "workdays": pd.bdate_range("2024-01-01", periods=400),
    "elapsed": pd.timedelta_range(0, periods=400, freq="5s"),
}


@pytest.mark.filterwarnings("ignore:Time steps are skipped")
@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("clock", CLOCKS)
def test_the_clock_is_carried_and_sees_the_gaps_between_chunks(plant, clock, lag):
    model, y, u = plant
    kept = np.r_[:40, 43:45, 50:400]
    y, u = pd.DataFrame(y, CLOCKS[clock]).iloc[kept], pd.DataFrame(u, CLOCKS[clock]).iloc[kept]
    state = model.advance(y[:39], u[: 39 - lag])
    for t in range(39, 43):
        state = model.advance(y[t : t + 1], u[t - lag : t + 1 - lag], state)
    whole = model.forecast(y[:43], 6, u, seed=0)
    for inputs in (u[43 - lag : 49], u, u[43 - lag : 49].to_numpy()):
        carried = model.forecast(state, 6, inputs, seed=0)
        assert_same(carried, whole)
        assert carried.to_frame().index.equals(whole.to_frame().index)
    with pytest.raises(ValueError, match="only later rows"):
        model.advance(y[42:44], u[42:44], state)
    with pytest.raises(ValueError, match="times in every call"):
        model.advance(y[43:44].to_numpy(), u[43:44].to_numpy(), state)


def test_readings_on_a_grid_may_come_one_at_a_time():
    y, _, u = gpssm.systems.spring(160)
    times = pd.Index(np.random.default_rng(0).uniform(0.2, 1.6, 160).cumsum())
    y, u = pd.DataFrame(y, times), pd.DataFrame(u, times)
    model = fit(y, u, time_step=1.0, state_dim=2, smoother="kalman", refine=False, max_steps=3)
    state = None
    for t in range(25):
        state = model.advance(y.iloc[t : t + 1], u.iloc[t : t + 1], state)
    future = np.zeros((3, 1))
    whole = model.forecast(y.iloc[:25], 3, np.r_[u.iloc[:25], future], seed=0)
    carried = model.forecast(state, 3, future, seed=0)
    assert ((carried.mean - whole.mean).abs() < 0.05 * whole.std).all()
    np.testing.assert_allclose(carried.to_frame().index, whole.to_frame().index)


def test_a_panel_gives_a_state_for_each_trial_and_is_matched_by_key(plant):
    model, y, u = plant
    index = pd.MultiIndex.from_product([["a", "b"], range(200)], names=["rig", "t"])
    y, u = pd.DataFrame(y, index), pd.DataFrame(u, index)
    time = index.get_level_values("t")
    states = model.advance(y[time < 50], u[time < 50])
    later = y[(time >= 50) & (time < 60)].sort_index(ascending=[False, True])
    states = model.advance(later, u[(time >= 50) & (time < 60)], states)
    carried = model.forecast(states, 5, u[time >= 60], seed=0)
    whole = model.forecast(y[time < 60], 5, u, seed=0)
    assert carried.keys == ["a", "b"] and carried.to_frame().index.equals(whole.to_frame().index)
    for pair in zip(carried, whole, strict=True):
        assert_same(*pair)


def test_a_trials_condition_is_given_once():
    rng = np.random.default_rng(0)
    conditions = np.arange(6.0)[:, None] % 2
    trials = [rng.poisson(1 + 3 * condition, (20, 3)) for condition in conditions]
    model = fit(trials, conditions, likelihood="poisson", state_dim=1, max_steps=3)
    model.smoother = gpssm.KalmanSmoother()
    states = model.advance([trial[:10] for trial in trials], conditions)
    states = model.advance([trial[10:] for trial in trials], state=states)
    assert_same(model.forecast(states, 4, seed=0)[3], model.forecast(trials, 4, conditions, seed=0)[3])


def test_bad_calls_name_their_cause(plant, trained_kink):
    model, y, u = plant
    state, waiting = model.advance(y[:9], u[:9]), model.advance(y[:9], u[:8])
    calls = {
        "has 2 rows, and needs 5: one for each row of y": lambda: model.advance(y[9:14], u[9:11], state),
        "has 14 rows, and needs 5: one for each row to come": lambda: model.forecast(state, 5, u[:14]),
        "has 4 rows, and needs 5": lambda: model.forecast(state, 5, u[:4]),
        "awaits its input": lambda: model.advance(y[9:10], state=waiting),
        "another model": lambda: trained_kink.forecast(state, 5),
        "what advance returned": lambda: model.advance(y[:2], u[:2], model.state),
        "no rows": lambda: model.advance(None),
        "2 channel": lambda: model.advance(np.ones((1, 2)), u[:1], state),
        "takes 0": lambda: trained_kink.advance(y[:2], u[:2]),
        "2 trial": lambda: model.advance([y[:2], y[:2]], u[:2], state),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(("decay", "forgets"), [(0.5, True), (1.0, False)])
def test_a_long_run_is_skipped_only_where_the_filter_forgets(decay, forgets, monkeypatch):
    model = gpssm.GPSSM(gpssm.Transition(1, num_inducing=3), gpssm.LinearLikelihood(1, 1), gpssm.KalmanSmoother())
    model.transition.linear[0, 0] = decay
    model.transition.log_noise.data.fill_(-25.0 if decay == 1 else -2.0)
    model.transition.gp.covar_module.outputscale = 1e-12
    series = model.series(np.r_[np.ones(4000), np.zeros(4000)], None)
    expected = sweeps.final_cloud(model, series, model.smoother, 0)
    whole_runs = []
    monkeypatch.setattr(beliefs, "final_cloud", lambda *call: whole_runs.append(call) or sweeps.final_cloud(*call))
    with torch.no_grad(), warnings.catch_warnings(action="error"):
        belief = beliefs.belief_after(model, series, 0, None, model.smoother, 0)
    torch.testing.assert_close(belief.points, expected.points)
    assert bool(whole_runs) != forgets


def test_an_old_outlier_stops_excusing_runaway_paths(trained_kink):
    usual = np.zeros((PEAK_MEMORY // 2, 1))
    peak = Peak().after(trained_kink, np.array([[1e6]])).after(trained_kink, usual)
    assert peak.size > 1e4 > peak.after(trained_kink, usual).size
