import tracemalloc

import linear_gaussian as system
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit

import gpssm_torch as gpssm
from gpssm_torch.inference import sweeps

SMOOTHERS = [gpssm.KalmanSmoother(), gpssm.ParticleSmoother(2000), gpssm.ParticleSmoother(2000, backend="torch")]


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_forecast_and_gap_filling_match_the_exact_answer(smoother):
    model, (y, u) = gpssm.GPSSM(*system.parts(), smoother), system.sample(14)
    y[10:] = np.nan
    mean, covariance, log_evidence = system.exact(y, u)
    expected = mean @ system.C.T + u @ system.F.T
    variance = np.array(
        [np.diag(system.C @ covariance[2 * t : 2 * t + 2, 2 * t : 2 * t + 2] @ system.C.T) for t in range(10, 14)]
    )
    forecast = model.forecast(y[:10], 4, u, num_samples=4000, seed=0)
    np.testing.assert_allclose(forecast.mean, expected[10:], atol=0.08)
    np.testing.assert_allclose(forecast.std, np.sqrt(variance + system.R), rtol=0.06)
    np.testing.assert_allclose(forecast.quantile(0.841), expected[10:] + np.sqrt(variance + system.R), atol=0.12)
    np.testing.assert_allclose(model.smooth(y, u, num_samples=2000, seed=0).observation_mean, expected, atol=0.09)
    assert model.log_prob(y, u).sum().item() == pytest.approx(log_evidence, abs=0.2)


def test_simulation_starts_at_the_initial_state_and_obeys_the_inputs():
    u = np.array([[1.0], [-2.0], [0.5]])
    states = (
        gpssm.GPSSM(*system.parts()).simulate(3, [1.0, -1.0], u, process_noise=False, num_samples=2).states[1].numpy()
    )
    np.testing.assert_allclose(states[0], [1, -1])
    np.testing.assert_allclose(states[1:], states[:-1] @ system.A.T + u[:-1] @ system.B.T, atol=1e-5)


def test_long_series_in_blocks_give_the_same_answers(monkeypatch):
    model, (y, u) = gpssm.GPSSM(*system.parts(), gpssm.KalmanSmoother()), system.sample(700)
    whole = model.log_prob(y, u), model.smooth(y, u, num_samples=3000, seed=0).states.mean(0)
    monkeypatch.setattr(sweeps, "BLOCK_VALUES", 1)
    torch.testing.assert_close(model.log_prob(y, u), whole[0])
    torch.testing.assert_close(model.smooth(y, u, num_samples=3000, seed=0).states.mean(0), whole[1], atol=0.07, rtol=0)


def test_results_come_back_in_the_layout_of_the_data():
    model = gpssm.GPSSM(*system.parts(), gpssm.KalmanSmoother())
    pairs = [system.sample(length, seed) for seed, length in enumerate((9, 30, 9))]
    alone = [model.log_prob(*pair) for pair in pairs]
    torch.testing.assert_close(model.log_prob(*map(list, zip(*pairs, strict=True))), alone)
    y, u = (torch.tensor(np.stack(part)) for part in zip(*pairs[::2], strict=True))
    torch.testing.assert_close(model.log_prob(y, u), torch.stack(alone[::2]))
    assert model.smooth(y, u, num_samples=4).states.shape == (2, 4, 9, 2)
    assert model.forecast(y[:, :5], 4, u).quantile([0.1, 0.9]).shape == (2, 2, 4, 3)


def test_a_dataframes_columns_are_matched_by_name():
    frame = pd.DataFrame(system.sample(60)[0], columns=["a", "b", "c"])
    model = fit(frame, state_dim=1, max_steps=2)
    assert torch.equal(model.log_prob(frame[["c", "a", "b"]]), model.log_prob(frame))
    with pytest.raises(ValueError, match=r"\['a', 'b', 'c'\] are expected"):
        model.log_prob(frame.rename(columns={"c": "d"}))


def test_states_are_in_the_datas_units(kink_model):
    y, x, _ = gpssm.systems.kink(300, seed=5)
    smoothed, filtered = (verb(y, seed=0).states.mean(0).numpy() for verb in (kink_model.smooth, kink_model.filter))
    assert np.std(smoothed - x) < np.std(filtered - x) < np.std(y - x) and abs(np.mean(smoothed - x)) < 0.2


def test_a_memory_map_is_never_loaded_whole(tmp_path, trained_kink):
    y = np.lib.format.open_memmap(tmp_path / "long.npy", "w+", np.float32, (20_000_000,))
    y.reshape(-1, 1000)[:] = gpssm.systems.kink(1000).outputs[:, 0]
    tracemalloc.start()
    fit(gpssm.read_table(tmp_path / "long.npy"), state_dim=1, max_steps=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * y.nbytes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.log_prob(np.ones((5, 2))), "2 channel"),
        (lambda m: m.log_prob(np.ones(5), np.ones(5)), "takes 0"),
        (lambda m: m.forecast(np.ones(5), 0), "horizon"),
        (lambda m: m.forecast(np.ones(5), 10**11), "GiB.*horizon"),
        (lambda m: m.forecast(np.ones(5), 2).quantile(95), "between 0 and 1"),
        (lambda m: m.simulate(10**11), "GiB.*steps"),
        (lambda m: m.simulate(5, [1.0, 2.0]), "initial_state"),
        (lambda m: m.smooth(np.ones(5000), num_samples=10**8), "GiB.*num_samples"),
        (lambda m: m.log_prob(np.ones(5), num_particles=10**11), "GiB.*num_particles"),
        (lambda m: m.transition(torch.ones(4, 3)), "last dimension must be 1"),
    ],
)
def test_bad_requests_are_refused(trained_kink, call, message):
    with pytest.raises(ValueError, match=message):
        call(trained_kink)


def test_a_forecast_names_the_inputs_it_needs(spring):
    model, y, u = spring
    with pytest.raises(ValueError, match=r"len\(y\) \+ horizon = 50 \+ 10"):
        model.forecast(y[:50], 10, u[:50])


@pytest.mark.parametrize("smoother", [gpssm.ParticleSmoother(256), gpssm.KalmanSmoother()], ids=["particle", "kalman"])
@pytest.mark.parametrize("gap", [False, True])
def test_blocks_of_a_long_series_give_what_one_sweep_gives_and_their_paths_join(smoother, gap, monkeypatch):
    transition, likelihood = gpssm.Transition(1, num_inducing=2), gpssm.LinearLikelihood(1, 1)
    transition.gp.covar_module.outputscale, transition.linear[0, 0] = 1e-10, 0.999
    transition.log_noise.data.fill_(-6.0), likelihood.log_shape.data.fill_(-1.5)
    model = gpssm.GPSSM(transition, likelihood, smoother)
    y = model.simulate(2000, [2.0], num_samples=1, seed=0).observations[0]
    if gap:  # the next block cannot find its start alone
        y[450:600] = torch.nan
    whole, scores = model.smooth(y, num_samples=200, seed=0).states, model.log_prob(y)
    monkeypatch.setattr(sweeps, "affordable_rows", lambda *_: 600)
    found = model.smooth(y, num_samples=200, seed=0).states
    torch.testing.assert_close(found.mean(0), whole.mean(0), atol=0.15, rtol=0)
    torch.testing.assert_close(model.log_prob(y)[595:605], scores[595:605], atol=0.25, rtol=0)
    assert found.diff(dim=1)[:, 599::600].std(0).max() < 1.5 * whole.diff(dim=1).std()
