import copy

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, kink_scores, rmse, same_state

import gpssm_torch as gpssm
from gpssm_torch.online import absorb, chunks, inducing

STREAM = gpssm.systems.kink(5000).outputs[500:]


def test_given_the_same_states_chunks_give_the_batch_optimum():
    transition = gpssm.Transition(1, num_inducing=8)
    states = torch.tensor(gpssm.systems.kink(90).states / 4)
    strategy = transition.gp.variational_strategy
    expected = strategy.statistics(states[:-1], states[1:].T, transition.log_noise.exp()[:, None])
    with torch.no_grad():
        for rows in torch.arange(89).split([1, 1, 40, 47]):
            steps = states[None, rows], states[None, rows + 1], states[rows, :0]
            absorb.Absorber(transition).add(*(part.numpy() for part in steps), 1.0, follow=False)
    torch.testing.assert_close(strategy.absorbed(), expected)


@pytest.mark.parametrize(("size", "rows"), [(100, 4500), (1, 1500)])
def test_the_stream_improves_the_model(kink_model, size, rows):
    before = kink_scores(kink_model)[0]
    for start in range(0, rows, size):
        kink_model.update(STREAM[start : start + size])
    assert kink_scores(kink_model)[0] < before - 0.01
    assert kink_model.state.item() == pytest.approx(STREAM[rows - 1, 0], abs=3)


def test_a_chunk_joins_the_last_one_unless_it_is_marked_as_new(kink_model, trained_kink):
    kink_model.update([[1.0]], new_sequence=True)
    assert same_state(kink_model, trained_kink)  # one row alone holds no transition
    kink_model.update([[2.0]])
    assert not same_state(kink_model, trained_kink)


def test_the_stream_survives_saving(kink_model, tmp_path):
    kink_model.update(STREAM[:7])
    kink_model.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    for model in (kink_model, loaded):
        model.update(STREAM[7:20])
    assert same_state(kink_model, loaded) and torch.equal(kink_model.state, loaded.state)


@pytest.mark.parametrize("chunk", [[1.0, np.inf], np.ones((3, 2)), ["a"], []])
def test_a_bad_chunk_changes_nothing(kink_model, trained_kink, chunk):
    with pytest.raises(ValueError):
        kink_model.update(chunk)
    assert same_state(kink_model, trained_kink) and torch.equal(kink_model.state, trained_kink.state)


def test_an_interruption_halfway_changes_nothing(kink_model, trained_kink, monkeypatch):
    add = absorb.Absorber.add
    calls = iter([False, True])

    def interrupted(*arguments):
        add(*arguments)
        if next(calls):
            raise KeyboardInterrupt

    monkeypatch.setattr(absorb.Absorber, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kink_model.update(STREAM[:300] + 30)
    assert same_state(kink_model, trained_kink) and kink_model.stream.rows == 0


def driven(function, u, seed=0):
    rng = np.random.default_rng(seed)
    x = np.zeros(len(u))
    for t in range(len(u) - 1):
        x[t + 1] = function(x[t]) + u[t] + 0.1 * rng.standard_normal()
    return x + 0.05 * rng.standard_normal(len(u))


@pytest.fixture(scope="module")
def sine_model():
    u = np.random.default_rng(1).standard_normal(400)
    return fit(driven(lambda x: np.sin(2 * x), u), u, state_dim=1)


@pytest.mark.filterwarnings("ignore:The system seems")
def test_forgetting_recovers_from_a_change(sine_model):
    u = np.random.default_rng(2).standard_normal(600)
    grid = np.linspace(-1.5, 1.5, 30)[:, None]
    errors = []
    for forgetting in (1.0, 0.99):
        model = copy.deepcopy(sine_model)
        model.update(driven(lambda x: 0.3 * np.sin(2 * x), u), u, forgetting=forgetting)
        errors.append(rmse(model.transition(grid, [0.0]).mean, 0.3 * np.sin(2 * grid)))
    assert errors[1] < 0.1 and errors[0] > 2 * errors[1]


def sine(x):
    return np.sin(2 * x)


def test_the_noises_are_learned_from_the_stream(kink_model):
    kink_model.transition.log_noise.data += 0.4
    kink_model.likelihood.log_shape.data += 0.6
    kink_model.update(STREAM, forgetting=0.999)
    assert [kink_model.estimates()[f"{kind}_noise"].item() for kind in ("process", "observation")] == pytest.approx(
        [1, 1], abs=0.3
    )


@pytest.mark.parametrize("size", [1, 37, 1000])
def test_a_change_is_reported_at_its_row_and_learned(sine_model, size):
    model = copy.deepcopy(sine_model)
    u = np.random.default_rng(2).standard_normal(1000)
    y = driven(sine, u * np.where(np.arange(1000) < 430, 1, 2))
    with pytest.warns(UserWarning, match="changed at row 4[123]") as caught:
        for start in range(0, 1000, size):
            model.update(y[start : start + size], u[start : start + size], forgetting=0.995, new_sequence=start == 0)
    assert len(caught) == 1 and model.record["changes"] == [pytest.approx(430, abs=15)]
    grid = np.linspace(-2, 2, 30)[:, None]
    assert rmse(model.transition(grid, [1.0]).mean, sine(grid) + 2) < 0.08 and not model.others


def test_a_small_change_of_gain_reaches_the_linear_part():
    u = np.random.default_rng(1).standard_normal(1400)
    model = fit(driven(lambda x: 0.7 * x, u[:300]), u[:300], state_dim=1)
    model.update(driven(lambda x: 0.7 * x, 1.04 * u[300:], 1), u[300:], forgetting=0.995, new_sequence=True)
    assert "changes" not in model.record
    assert (model.transition([0.0], [9.0]).mean / 9).item() == pytest.approx(1.04, abs=0.02)


@pytest.mark.filterwarnings("ignore:The system seems")
@pytest.mark.parametrize(
    "fixed", [{"observation_noise": 0.01, "input_matrix": 1.0}, {"process_noise": 0.02, "state_matrix": 0.1}]
)
def test_what_is_fixed_stays_fixed_through_a_change(fixed, tmp_path):
    u = np.random.default_rng(1).standard_normal(500)
    fit(driven(sine, u[:200]), u[:200], state_dim=1, fixed=fixed, max_steps=20).save(tmp_path / "model.pt")
    before = gpssm.load(tmp_path / "model.pt").estimates()
    model = gpssm.load(tmp_path / "model.pt")
    model.update(driven(lambda x: -0.5 * x, 2 * u[200:]), u[200:], forgetting=0.99, new_sequence=True)
    names = ["observation_noise", "input_matrix", "process_noise", "state_matrix"]
    assert model.record["changes"]
    assert [torch.equal(before[name], model.estimates()[name]) for name in names] == [name in fixed for name in names]


def test_a_glitch_or_a_gap_is_no_change(sine_model):
    model = copy.deepcopy(sine_model)
    u = np.random.default_rng(2).standard_normal(900)
    y = driven(sine, u)
    y[200] = y[200] + 3
    y[400:650] = np.nan
    model.update(y, u, forgetting=0.998, new_sequence=True)
    assert "changes" not in model.record and model.estimates()["observation_noise"] < 0.01


@pytest.mark.filterwarnings("ignore:The system seems")
def test_saving_in_the_midst_of_a_change_loses_nothing(sine_model, tmp_path):
    model = copy.deepcopy(sine_model)
    u = np.random.default_rng(2).standard_normal(300)
    y = driven(sine, 2 * u)
    model.update(y[:150], u[:150], forgetting=0.99)
    model.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    for each in (model, loaded):
        each.update(y[150:], u[150:], forgetting=0.99)
    assert same_state(model, loaded)


def test_inducing_points_follow_the_state(sine_model, monkeypatch):
    u = 12 + np.random.default_rng(2).standard_normal(500)
    grid = np.linspace(11, 13, 30)[:, None]
    errors = []
    monkeypatch.setattr(inducing, "MOST_INDUCING", 40)
    for follow in (False, True):
        model = copy.deepcopy(sine_model)
        model.update(driven(lambda x: np.sin(2 * x), u), u, follow=follow, new_sequence=True)
        errors.append(rmse(model.transition(grid, [12.0]).mean, 12 + np.sin(2 * grid)))
    assert errors[1] < 0.4 * errors[0] and len(model.estimates()["inducing_points"]) <= 40
    assert rmse(model.transition(grid - 12, [0.0]).mean, np.sin(2 * (grid - 12))) < 0.2  # the old region is kept


@pytest.mark.parametrize("kind", ["kink", "spring", "counts"])
def test_the_quick_path_for_one_row_is_the_general_one(kind, kink_model, spring, monkeypatch):
    model, y, u = (kink_model, gpssm.systems.kink(30, seed=3).outputs, None) if kind == "kink" else spring
    if kind == "counts":
        y = gpssm.systems.population(len(u), units=3, state_dim=2).outputs
        options = {"likelihood": "poisson", "structure": "second_order", "history": 12, "max_steps": 2}
        model = fit(y[:100], u[:100], state_dim=2, kernel=gpytorch.kernels.RBFKernel(), **options)
    y = y.copy()
    y[4, 0] = np.nan

    def streamed():
        result = copy.deepcopy(model)
        for t in range(12):
            if t == 8:  # a change from outside, which the quick path has to notice
                result.transition.log_noise.data += 0.5
            result.update(y[t : t + 1], None if u is None else u[t : t + 1], new_sequence=t == 0, forgetting=0.9)
        return result

    learn_lone_row = chunks.learn_lone_row
    outcomes = []

    def recorded(*arguments):
        outcomes.append(learn_lone_row(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(chunks, "learn_lone_row", recorded)
    quick = streamed()
    monkeypatch.setattr(chunks, "learn_lone_row", lambda *_: False)
    general = streamed()
    assert sum(outcomes) >= 8
    torch.testing.assert_close(quick.state_dict(), general.state_dict(), rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(quick.stream, general.stream, rtol=1e-5, atol=1e-5, equal_nan=True)


def test_warnings_point_at_the_callers_line(sine_model):
    model = copy.deepcopy(sine_model)
    u = pd.Series(np.random.default_rng(2).standard_normal(200), pd.date_range("2024-01-01", periods=200, freq="h"))
    y = pd.Series(driven(sine, 2 * u.to_numpy()), u.index)
    with pytest.warns(UserWarning, match="seems to have changed") as changed:
        model.update(y, u)
    with pytest.warns(UserWarning, match="not after the stream's last row") as repeated:
        model.update(y[:3], u[:3])
    ours = [warning for warning in [*changed, *repeated] if warning.category is UserWarning]
    assert {warning.filename for warning in ours} == {__file__}
