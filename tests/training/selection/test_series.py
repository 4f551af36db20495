"""Series without inputs: trends, seasons and transforms."""

import numpy as np
import pytest
import torch
from helpers import fit, rmse, same_state
from scipy.stats import lognorm

import gpssm_torch as gpssm
from gpssm_torch.data.warp import Warp
from gpssm_torch.inference import summary
from gpssm_torch.report import components, page
from gpssm_torch.terms.periods import find_seasons

MONTHS = np.arange(168)
TREND, SEASON = 4 + 0.012 * MONTHS, 0.25 * np.sin(2 * np.pi * MONTHS / 12) + 0.1 * np.cos(2 * np.pi * MONTHS / 4)
SALES = np.exp(TREND + SEASON + 0.04 * np.random.default_rng(0).standard_normal(168))


@pytest.fixture(scope="module")
def sales_model():
    y = SALES[:144].copy()
    y[60:75] = np.nan
    return fit(y), y


def periods_of(model):
    return sorted({round(part["period"]) for part in summary.with_components(model.mixture).record["components"]} - {0})


def test_a_growing_seasonal_series_needs_no_settings(sales_model):
    model, y = sales_model
    forecast = model.forecast(y, 24, seed=0)
    low, high = forecast.quantile([0.05, 0.95])[..., 0].numpy()
    assert model.transform == (0.0,) and periods_of(model) == [12]
    assert rmse(forecast.mean[:, 0].log(), (TREND + SEASON)[144:]) < 0.04
    assert np.mean((low < SALES[144:]) & (SALES[144:] < high)) > 0.75 and np.log(high / low).mean() < 0.4


def test_the_season_bridges_a_gap(sales_model):
    model, y = sales_model
    assert rmse(model.smooth(y, seed=0).observation_mean[60:75, 0].log(), (TREND + SEASON)[60:75]) < 0.04


def test_the_density_is_in_the_users_units(sales_model):
    model, y = sales_model
    truth = lognorm(0.04, scale=np.exp(TREND + SEASON)).logpdf(SALES)[100:144].mean()
    assert model.log_prob(y)[100:].mean().item() == pytest.approx(truth, abs=0.3)


def test_the_report_shows_the_true_trend_and_season(sales_model, tmp_path):
    model, y = sales_model
    member, series = summary.with_components(model.mixture), model.checked(y, None)
    for part, truth in zip(member.record["components"], (TREND, SEASON), strict=True):
        assert rmse(components.sampled(member, series, part).mean(0), truth[:144]) < 0.03
    page.write_report(model, series, {}, "sales", tmp_path / "report.html")
    assert all(words in (tmp_path / "report.html").read_text() for words in ("season of 12 rows", "logarithm"))


def test_the_transform_is_stored(sales_model, tmp_path):
    model, y = sales_model
    model.save(tmp_path / "model.pt")
    loaded = gpssm.load(tmp_path / "model.pt")
    assert same_state(model, loaded)
    assert torch.equal(model.forecast(y, 5, seed=0).samples, loaded.forecast(y, 5, seed=0).samples)


@pytest.mark.parametrize("period", ["auto", [24, 168]])
def test_a_day_and_a_week_both_fit(period):
    hours = np.arange(168 * 7)
    signal = np.sin(2 * np.pi * hours / 24) - 1.5 * (hours % 168 >= 120)
    y = signal + 0.2 * np.random.default_rng(0).standard_normal(len(hours))
    model = fit(y[:-168], period=period, max_steps=10)
    assert periods_of(model)[-1] == 168
    assert rmse(model.forecast(y[:-168], 168, seed=0).mean[:, 0], signal[-168:]) < 0.3


def test_periods_are_found_and_seldom_imagined():
    rng, t, imagined = np.random.default_rng(0), np.arange(300), 0
    for period in rng.uniform(6, 40, 30):
        walk = 0.2 * rng.standard_normal(300).cumsum() + 0.3 * rng.standard_normal(300)
        imagined += bool(find_seasons([walk], None))
        season = max(find_seasons([walk + 2 * np.sin(2 * np.pi * t / period)], None), key=lambda s: s.variances.max())
        assert season.period / season.harmonics[season.variances.argmax()] == pytest.approx(period, rel=0.06)
    assert imagined <= 5


def test_zeros_are_handled_and_no_sample_is_negative():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1.2 + 2 * np.sin(2 * np.pi * np.arange(150) / 12))).astype(float)
    model = fit(y, max_steps=10)
    assert (y == 0).sum() > 5 and model.transform[0] < 1
    assert model.forecast(y, 24, seed=0).samples.min() >= 0 and model.log_prob(y).isfinite().all()


@pytest.mark.parametrize("power", [0.0, 0.3, 0.5, 1.0])
def test_a_warp_inverts_and_knows_its_slope(power):
    warp, y = (
        Warp(torch.tensor([power]).double(), torch.tensor([0.7]).double()),
        torch.linspace(0, 9, 50).double()[:, None],
    )
    torch.testing.assert_close(warp.undo(warp.apply(y)), y)
    slope = (warp.apply(y + 1e-6) - warp.apply(y - 1e-6)) / 2e-6
    torch.testing.assert_close(warp.log_slope(y), slope.log(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("settings", [{"state_dim": 1}, {"fixed": {"observation_noise": 9.0}}, {"transform": "none"}])
def test_no_transform_is_chosen_where_units_are_promised(settings):
    model = fit(SALES[:100], max_steps=5, **settings)
    assert model.transform == (1.0,)
    if "state_dim" in settings:
        found = model.smooth(SALES[:100], seed=0)
        torch.testing.assert_close(found.states.mean(0), found.observation_mean)
    if "fixed" in settings:
        assert model.estimates()["observation_noise"].item() == pytest.approx(9.0)


def test_channels_and_trials_have_their_own_trends():
    rng, t = np.random.default_rng(0), np.arange(100)
    signals = [np.c_[level + 0.05 * t, np.sin(2 * np.pi * t / 12 + level)] for level in (-3, 2)]
    trials = [
        signal[:length] + 0.1 * rng.standard_normal((length, 2))
        for signal, length in zip(signals, (88, 70), strict=True)
    ]
    for forecast, trial, signal in zip(
        fit(trials, max_steps=10).forecast(trials, 12, seed=0), trials, signals, strict=True
    ):
        assert rmse(forecast.mean, signal[len(trial) : len(trial) + 12]) < 0.12


def test_a_stated_period_holds_with_any_state_dim():
    assert periods_of(fit(SALES[:100], state_dim=1, period=12, max_steps=5)) == [12]


def test_a_nonlinear_map_keeps_its_one_state():
    model = fit(gpssm.systems.kink(400).outputs)
    assert model.transition.state_dim == 1 and not model.record.get("components")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"period": 1}, "at least 2"),
        ({"period": 500}, "longer than the data"),
        ({"transform": "cube"}, "transform must be"),
        ({"transform": [0, 0]}, "2 values"),
        ({"transform": "log"}, "goes down to"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        fit(SALES - 60, **settings)
