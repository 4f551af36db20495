"""The second-order stage's mathematics, each against something independent."""

import tracemalloc
from dataclasses import replace

import linear_gaussian as system
import numpy as np
import pytest
from scipy import optimize, signal

from gpssm_torch.training.refine import estimate as estimates
from gpssm_torch.training.refine import normal_equations as walker
from gpssm_torch.training.refine.descent import Descent, autocorrelation_times
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.laplace import posterior_root
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Noises, fit_noises
from gpssm_torch.training.refine.rows import without_glitches
from gpssm_torch.training.selection.blocked import Blocked
from gpssm_torch.training.selection.validation import log_error, validate


def rows_of(y, u, starts=(0,)):
    columns = [np.ascontiguousarray(part.reshape(len(part), -1)) for part in (y, u)]
    return Rows(*columns, np.isin(np.arange(len(y)), starts))


def linear(f, h, noise, feedback=False):
    f, h = np.array(f, float), np.array(h, float)
    size = len(f)
    first = np.zeros(size), np.eye(size), np.zeros((1, size))
    return Estimate(Map.of(f), Map.of(h), np.zeros((size, len(h))), feedback, np.array(noise, float), *first)


EXACT = linear(np.c_[system.A, system.B, [0, 0]], np.c_[system.C, system.F, [0, 0, 0]], system.R)


def random_estimate(rng, smoothness, bent):
    def with_gp(part, input_scales):
        points, weights = rng.standard_normal((19, 3)), 0.2 * rng.standard_normal((len(part.linear), 19))
        ones = np.ones(len(weights))
        return replace(
            part,
            points=points,
            input_scales=np.array(input_scales),
            weights=weights,
            amplitude=ones,
            smoothness=smoothness,
        )

    maps = {"transition": with_gp(EXACT.transition, [0.9, 0.5, 0.7])} if "transition" in bent else {}
    maps |= {"emission": with_gp(EXACT.emission, [0.6, 0.8, 0.0])} if "emission" in bent else {}
    gain, firsts = 0.1 * rng.standard_normal((2, 3)), rng.standard_normal((2, 2))
    return replace(EXACT, **maps, gain=gain, feedback=True, firsts=firsts, rotates=True)


@pytest.mark.parametrize("bent", ["transition", "emission", "transition emission"])
@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, np.inf])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("long_record", [100, 1000])
def test_the_jacobian_is_the_finite_difference(smoothness, bent, gaps, long_record, monkeypatch):
    estimate = random_estimate(np.random.default_rng(0), smoothness, bent)
    # After a gap a Kalman filter corrects a fed-back state, with gains that the Jacobian holds fixed.
    estimate = estimate.running_free() if gaps else estimate
    rows, free = rows_of(*system.sample(300, missing=0.2 * gaps), starts=(0, 17)), estimate.mask
    seen = ~np.isnan(rows.outputs)

    def whitened(step):
        result = estimate.moved(step).turned(step).run(rows)
        return (result.errors / np.sqrt(result.variances))[seen]

    jacobian = np.array([whitened(-step) - whitened(step) for step in 1e-6 * np.eye(len(free))[free]]) / 2e-6
    monkeypatch.setattr(walker, "JACOBIAN_VALUES", 1)  # several blocks
    monkeypatch.setattr(estimates, "LONG_RECORD", long_record)
    result = estimate.run(rows, derive=True)
    np.testing.assert_allclose(result.gram[free][:, free], jacobian @ jacobian.T, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(result.score[free], jacobian @ whitened(0.0 * free), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("starts", [(0,), (0, 100, 130)])  # a trial starts with a stretch, and another inside one
def test_stretches_give_the_sums_of_one_pass_even_for_an_integrator(starts, monkeypatch):
    estimate = linear([[1, 0.1, 0, 0], [0, 0.9, 1, 0]], [[1, 0, 0, 0]], [1.0])
    rows = rows_of(*np.random.default_rng(0).standard_normal((2, 400)), starts)
    whole = estimate.run(rows, derive=True)
    monkeypatch.setattr(estimates, "LONG_RECORD", 400)
    parts, free = estimate.run(rows, derive=True), estimate.mask
    np.testing.assert_allclose(parts.gram[free][:, free], whole.gram[free][:, free], rtol=1e-9)
    np.testing.assert_allclose(parts.score[free], whole.score[free], rtol=1e-9)
    assert parts.loss == pytest.approx(whole.loss) and np.array_equal(parts.states, whole.states)


def test_the_filter_gives_the_exact_evidence_across_gaps_and_trials():
    trials = [system.sample(30, 0), system.sample(7, 1)]
    rows = rows_of(*map(np.concatenate, zip(*trials, strict=True)), starts=(0, 30))
    loss = (
        Noises(system.Q, system.R).filter(EXACT, rows).loss + 0.5 * np.log(2 * np.pi) * np.isfinite(rows.outputs).sum()
    )
    assert loss == pytest.approx(-sum(system.exact(*trial)[2] for trial in trials), abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bent", ["transition", "emission", "transition emission"])
def test_new_axes_and_further_points_change_no_prediction(seed, bent):
    estimate, rows = random_estimate(np.random.default_rng(seed), 2.5, bent), rows_of(*system.sample(60, seed, 0))
    before = estimate.run(rows)
    after = estimate.centred_on(before.states)
    if "transition" in bent:
        after = replace(after, transition=after.transition.with_more_points(after.states_and_inputs(rows), 30))
    np.testing.assert_allclose(after.run(rows).errors, before.errors, atol=1e-7)
    np.testing.assert_allclose(after.run(rows).states.std(0, ddof=1), 1, atol=1e-3)


def impulse_response(estimate):
    (a, b), (c, d) = ((part.linear[:, :-2], part.linear[:, -2:-1]) for part in estimate.maps)
    return signal.dimpulse((a, b, c, d, 1), n=30)[1][0].ravel()


@pytest.mark.parametrize("feedback", [False, True])
def test_a_linear_optimum_is_scipys_for_the_transfer_function(feedback):
    rng, a, b = np.random.default_rng(0), [1, -1.5, 0.7], [0.1, 0.3, 0.2]
    u, noise = rng.standard_normal((2, 3000))
    y = signal.lfilter(b, a, u) + 0.3 * (signal.lfilter([1, -0.6, 0.1], a, noise) if feedback else noise)

    def errors(p):  # ARMAX, or output error
        left = signal.lfilter([1, *p[:2]], 1, y) - signal.lfilter(p[2:5], 1, u)
        return signal.lfilter([1], [1, *(p[5:] if feedback else p[:2])], left)

    best = optimize.least_squares(errors, [*a[1:], *b, 0, 0]).x
    start = linear([[0.5, 0.2, 0.3, 0], [-0.2, 0.5, 0.1, 0]], [[1, 0.5, 0, 0]], [1.0], feedback)
    found = Descent().fit(start, rows_of(y, u), 100)
    np.testing.assert_allclose(
        impulse_response(found), signal.lfilter(best[2:5], [1, *best[:2]], np.eye(30)[0]), atol=2e-3
    )
    assert np.mean(found.run(rows_of(y, u)).errors ** 2) == pytest.approx(np.mean(errors(best) ** 2), rel=3e-3)


def test_student_t_errors_ignore_outliers():
    u, noise = np.random.default_rng(0).standard_normal((2, 500))
    y = signal.lfilter([0, 0.5], [1, -0.8], u) + 0.05 * noise
    y[::20] += 8
    start = linear([[0.5, 0.3, 0]], [[1, 0, 0]], [1.0])
    poles = [Descent().fit(replace(start, dof=dof), rows_of(y, u), 40).transition.linear[0, 0] for dof in (3.0, 0.0)]
    assert abs(poles[0] - 0.8) < 0.004 < abs(poles[1] - 0.8)


@pytest.mark.parametrize(("stable", "pole"), [(True, 1.0), (False, 1.01)])
def test_a_stable_fit_reaches_an_integrator_and_no_further(stable, pole):
    u = np.random.default_rng(0).standard_normal(200)
    y = signal.lfilter([0, 0.05], [1, -1.01], u)
    found = Descent(stable).fit(linear([[0.9, 0.1, 0]], [[1, 0, 0]], [1.0], True), rows_of(y, u), 60)
    assert found.transition.linear[0, 0] == pytest.approx(pole, abs=1e-4) and (
        not stable or found.transition.linear[0, 0] <= 1
    )


def test_the_noises_are_found():
    noises = fit_noises(EXACT, rows_of(*system.sample(900)))
    np.testing.assert_allclose(np.concatenate(noises), np.r_[system.Q, system.R], rtol=0.3)


def test_the_posteriors_spread_is_the_spread_over_repeated_experiments():
    poles, spreads = [], []
    for seed in range(40):
        u, noise = np.random.default_rng(seed).standard_normal((2, 300))
        rows = rows_of(signal.lfilter([0, 0.5], [1, -0.8], u) + 0.3 * noise, u)
        found = Descent().fit(linear([[0.5, 0.3, 0]], [[1, 0, 0]], [1.0]), rows, 30)
        poles.append(found.transition.linear[0, 0])
        spreads.append(np.linalg.norm(posterior_root(found, rows, Descent())[found.layout.transition.start]))
    assert np.median(spreads) == pytest.approx(np.std(poles), rel=0.3)


def test_a_block_is_forecast_by_a_fit_that_did_not_see_it():
    u = np.random.default_rng(0).standard_normal(400)
    y = signal.lfilter([0, 0.5], [1, -0.5], u)
    y[300:] *= 2
    rows = rows_of(y + 0.01 * np.sin(np.arange(400.0) ** 2), u)
    found = Descent().fit(linear([[0.5, 0.3, 0]], [[1, 0, 0]], [1.0]), rows, 30)
    errors = validate(found, fit_noises(found, rows), Blocked(rows), Descent(), 10).long.values
    np.testing.assert_allclose(errors[310:, 0], y[310:] / 2, atol=0.03)  # the other blocks know only the first gain


@pytest.mark.parametrize("seed", range(5))
def test_forecasts_tile_a_block_and_stay_in_their_trials(seed):
    rng = np.random.default_rng(seed)
    rows = rows_of(np.zeros(200), np.zeros(200), starts=(0, *rng.integers(200, size=6)))
    runs = Blocked(rows).runs(50, 150, int(rng.integers(1, 40)))
    covered = np.concatenate([run[1:] for run in runs])
    assert len(set(covered)) == len(covered) > 70 and covered.min() >= 50 and covered.max() < 150
    assert not rows.first[covered].any()


@pytest.mark.parametrize("row", [0, 70, 199])
def test_one_bad_reading_decides_nothing(row):
    clean = np.random.default_rng(0).standard_normal((200, 1))
    spoiled = clean.copy()
    spoiled[row] = 1e3
    assert log_error(spoiled) == pytest.approx(log_error(clean), abs=0.03)
    assert np.flatnonzero(np.isnan(without_glitches(spoiled))).tolist() == [row]
    assert not np.isnan(without_glitches(clean + 1e3 * (np.arange(200) > 99)[:, None])).any()  # a step is real


def test_memory_is_the_autocorrelation_time():
    errors = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((100_000, 1)), axis=0)
    assert autocorrelation_times(errors)[0] == pytest.approx(19, rel=0.15)


def test_the_jacobian_is_never_held_whole():
    estimate, peaks = random_estimate(np.random.default_rng(0), 2.5, "transition emission"), []
    for length in (10, 30_000, 48_000):
        rows = rows_of(np.zeros((length, 3)), np.zeros(length))
        tracemalloc.start()
        estimate.run(rows, derive=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8 * 18_000 * 12  # a row keeps its errors and state, and none of its 400 derivatives
