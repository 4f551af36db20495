"""One clock for indexes and time columns, and results that go back to pandas."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm
from gpssm_torch.data.clock import Step
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Conventions
from gpssm_torch.io.columns import select_columns

QUICK = {"state_dim": 1, "max_steps": 3, "refine": False}
HOURS = pd.date_range("2024-01-01", periods=80, freq="h", name="when")
Y = pd.Series(np.sin(np.arange(80) / 4) + 0.1 * np.cos(np.arange(80) ** 2), HOURS, name="temp")
U = pd.DataFrame({"heat": np.cos(np.arange(80) / 4), "fan": np.arange(80) % 3}, HOURS)


@pytest.fixture(scope="module")
def model():
    return fit(Y[:60], U[:60], **QUICK)


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        HOURS - HOURS[0],
        pd.period_range("2001-01", periods=80, freq="M"),
        pd.period_range("2001Q1", periods=80, freq="Q"),
        pd.date_range("2023-03-01", periods=80, tz="Europe/Berlin"),
        pd.date_range("2023-03-24", periods=80, freq="h", tz="Europe/Berlin"),
        pd.bdate_range("2023-01-02", periods=80),
        pd.date_range("1950-12-31", periods=80, freq="YE"),
        pd.date_range("2020-01-05", periods=80, freq="W"),
    ],
    ids=lambda index: f"{index.dtype} {index.freqstr}",
)
def test_skipped_stamps_are_gaps_and_a_forecast_continues_the_index(index):
    kept = np.setdiff1d(np.arange(70), [3, 10, 11, 40])
    y, blank = Y.set_axis(index).iloc[kept], np.where(np.isin(np.arange(70), kept), Y[:70], np.nan)
    model = fit(y, **QUICK)
    assert same_state(model, fit(blank, **QUICK))
    assert torch.equal(model.log_prob(y), model.log_prob(blank)[kept])
    smoothed, ahead = model.smooth(y, seed=0).to_frame(), model.forecast(y, 10, seed=0).to_frame()
    assert smoothed.index.equals(y.index) and list(smoothed) == ["temp", "state_0", "state_0_std"]
    np.testing.assert_array_equal(smoothed["temp"], model.smooth(blank, seed=0).observation_mean[kept, 0])
    assert list(ahead.index) == list(index[70:]) and list(ahead) == ["temp", "temp_std", "temp_q05", "temp_q95"]


@pytest.mark.parametrize(
    ("freq", "step"), [("h", Step(3600, "second")), ("B", Step(1, "business day")), ("2SME", Step(1, "2SME-15"))]
)
def test_a_declared_frequency_is_read_without_a_warning(freq, step):
    y = Y.set_axis(pd.date_range("2024-01-15", periods=80, freq=freq))
    with warnings.catch_warnings(action="error"):
        assert as_series(y).conventions.step == step


def test_inputs_are_aligned_by_index(model):
    expected = model.forecast(Y[10:60].to_numpy(), 5, U[10:65].to_numpy(), seed=0).samples
    assert torch.equal(model.forecast(Y[10:60], 5, U, seed=0).samples, expected)
    sparse = Y.drop(HOURS[[5, 6]])
    assert torch.equal(
        model.log_prob(sparse, U), model.log_prob(Y.mask(~HOURS.isin(sparse.index)), U)[HOURS.isin(sparse.index)]
    )
    with pytest.warns(UserWarning, match="hold their last value"):
        np.testing.assert_array_equal(as_series(sparse, U.loc[sparse.index]).inputs[0][4:8, 1], [1, 1, 1, 1])
    for y, u, words in (
        (Y[:40], U[10:50], "y has a row at 2024-01-01 00:00:00"),
        (Y[::-1], U, "runs backwards"),
        (Y, U.tz_localize("UTC"), "same kind"),
        (Y[::2], U[::2], "step is 2h, and the model was trained on 1h"),
    ):
        with pytest.raises(ValueError, match=words):
            model.log_prob(y, u)
    with pytest.raises(ValueError, match="must reach 2024-01-04 08:00"):
        model.forecast(Y[:60], 21, U)


def test_the_step_is_stored_and_a_stream_sees_its_gaps(model, tmp_path):
    model.save(tmp_path / "model.pt")
    loaded, by_hand = gpssm.load(tmp_path / "model.pt"), copy.deepcopy(model)
    assert loaded.transition.conventions.step == Step(3600, "second")
    loaded.update(Y[63:70], U[63:70])
    by_hand.update(np.r_[[np.nan] * 3, Y[63:70]], U.to_numpy()[[59, 59, 59, *range(63, 70)]])
    assert same_state(loaded, by_hand)
    with pytest.warns(UserWarning, match="not after the stream's last row"):
        loaded.update(Y[:2], U[:2])


@pytest.mark.parametrize("by_day", [False, True])
def test_a_panel_is_a_set_of_trials(by_day):
    index = pd.MultiIndex.from_product([["b", "a"], HOURS[:40]], names=["site", "when"])
    y, soil = Y.set_axis(index), pd.DataFrame({"soil": ["clay", "sand"]}, pd.Index(["a", "b"], name="site"))
    y = y.swaplevel().sort_index(level=0, sort_remaining=False) if by_day else y
    model = fit(y, soil, **QUICK)
    assert same_state(model, fit([Y[:40].to_numpy(), Y[40:].to_numpy()], [np.ones(40), np.zeros(40)], **QUICK))
    result = model.forecast(y, 2, soil, seed=0)
    assert result.keys == ["b", "a"] and result.to_frame().index.names == ["site", "when"]
    assert result.to_frame().loc[("a", HOURS[41]), "temp"] == result[1].mean[1, 0]
    assert model.log_prob(y, soil).to_frame().index.equals(index)


def test_arrays_get_frames_too(model):
    y, u = np.stack([Y[:9], Y[9:18]])[..., None], np.stack([U[:12], U[9:21]])
    assert model.forecast(y, 3, u).to_frame().index.tolist() == [
        (trial, row) for trial in (0, 1) for row in (9, 10, 11)
    ]
    assert model.simulate(5, inputs=U[:5]).to_frame().index.equals(HOURS[:5])


def test_uneven_times_go_on_a_grid():
    times = pd.Index([0.0, 0.9, 1.2, 3.4, 3.5, 5.0])
    y, u = pd.Series([1.0, 2, 4, 5, np.nan, 7], times), pd.Series([10.0, 0, 5, 0, 0, 2], times)
    series = as_series(y, u, conventions=Conventions(step=Step.chosen(1)))
    np.testing.assert_array_equal(series.outputs[0][:, 0], [1, 3, np.nan, 5, np.nan, 7])
    np.testing.assert_allclose(series.inputs[0][:, 0], [9, 4, 5, 2, 0, 2])
    uneven = Y.set_axis(
        HOURS[0] + pd.to_timedelta(np.random.default_rng(0).exponential(60, 80).cumsum().round(1), "min")
    )
    with pytest.raises(ValueError, match=r"such as time_step='\d+min'"):
        fit(uneven, **QUICK)
    model = fit(uneven, time_step="1h", **QUICK)
    assert len(model.log_prob(uneven)) == 80 and model.smooth(uneven).to_frame().index.equals(uneven.index)
    assert np.diff(model.forecast(uneven, 2).to_frame().index)[0] == pd.Timedelta("1h")


def clock_of(stamps, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = select_columns(pd.DataFrame({"t": stamps, "y": 1.0}), "y", None, "t", None, **options)
    rows = table.series.lengths[0]
    return rows, str(table.clocks[0].labels(rows, rows + 1)[0]), " ".join(str(w.message) for w in caught)


def written(start, freq, form, rows=100, zone=None):
    return pd.date_range(start, periods=rows, freq=freq, tz=zone).strftime(form)


JITTERED = np.r_[0:50, 5000:5050] + np.random.default_rng(0).uniform(-0.04, 0.04, 100) + 0.4 * (np.arange(100) >= 50)


@pytest.mark.parametrize(
    ("stamps", "rows", "following", "said"),
    [
        (written("2011-09-01", "MS", "%Y%m").astype(int), 100, "202001", ""),
        (written("2023-01-09", "D", "%Y%m%d").astype(float), 100, "20230419", ""),
        (written("2024-07-20 21:00", "30min", "%y/%m/%d %H:%M:%S"), 100, "2024-07-22 23:00:00", ""),
        (written("1999-12-30", "h", "%m/%d/%y %I:%M %p"), 100, "2000-01-03 04:00:00", ""),
        (written("2010-01-01", "MS", "%b-%y"), 100, "2018-05-01 00:00:00", ""),
        (written("2010-01-01", "D", "%d-%b-%Y"), 100, "2010-04-11 00:00:00", ""),
        (written("2024-07-20 23:00", "min", "%H:%M:%S"), 100, "00:40:00", ""),
        (written("2023-03-24", "h", "%Y-%m-%d %H:%M", zone="Europe/Berlin"), 100, "2023-03-28 05:00:00", "daylight"),
        (
            written("2023-11-04", "15min", "%m/%d/%Y %H:%M", 200, "America/New_York"),
            200,
            "2023-11-06 01:00:00",
            "daylight",
        ),
        (
            pd.date_range("2023-01-01", periods=200, tz="Europe/Berlin").astype(str),
            200,
            "2023-07-20 00:00:00+02:00",
            "",
        ),
        (written("2023-01-02", "B", "%Y-%m-%d").delete(7), 100, "2023-05-22 00:00:00", ""),
        (written("2023-03-04 08:00", "min", "%m/%d/%Y %H:%M"), 100, "2023-04-03 09:40:00", "time_format"),
        (np.floor(1.5 * np.arange(100)), 100, "149.", "rounded"),
        (np.arange(100) // 4, 100, "24.", "rounded"),
        ((np.arange(100) / 128).round(3), 100, "0.78", ""),
        (np.delete(np.arange(100), 50), 100, "100", ""),
        (JITTERED, pytest.approx(5050, abs=8), "5050.", ""),
    ],
)
def test_ordinary_clocks(stamps, rows, following, said):
    found = clock_of(stamps)
    assert found[0] == rows and found[1].startswith(following) and (said in found[2] if said else not found[2])


def test_a_time_format_settles_it(tmp_path):
    stamps = written("2023-03-04 08:00", "min", "%m/%d/%Y %H:%M")
    assert clock_of(stamps, form="%m/%d/%Y %H:%M") == (100, "2023-03-04 09:40:00", "")
    pd.DataFrame({"t": stamps, "y": 0.5}).to_csv(tmp_path / "y.csv", index=False)
    assert gpssm.read_table(tmp_path / "y.csv", time="t", time_format="%m/%d/%Y %H:%M").index[0].month == 3


def test_the_command_keeps_a_grid_words_and_codes(command):
    times = np.random.default_rng(0).exponential(1, 80).cumsum().round(2)
    pd.DataFrame({"t": times, "y": np.where(np.arange(80) == 9, -9999, Y), "pump": ["on", "off"] * 40}).to_csv(
        "y.csv", index=False
    )
    flags = (
        "fit --data.path y.csv --data.time t --data.outputs y --data.inputs pump --model.max_steps 2 "
        "--model.state_dim 1"
    )
    status, _, error = command(*flags.split())
    assert status == 2 and "The flag is --data.time_step" in error
    assert command(*flags.split(), "--data.time_step", 2, "--data.missing=-9999", "--model.refine", "false")[0] == 0
    assert command("smooth", "runs/latest", "y.csv", "--output", "out.csv")[0] == 0
    result = pd.read_csv("out.csv")
    assert np.allclose(np.diff(result["t"]), 2) and result["y"].abs().max() < 3
