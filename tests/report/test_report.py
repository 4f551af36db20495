"""The verdict, and the diagnostics against systems whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from matplotlib.figure import Figure
from scipy.signal import lfilter

import gpssm_torch as gpssm
from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.inference import summary
from gpssm_torch.report import diagnostics
from gpssm_torch.report.drawing import label_time

RNG = np.random.default_rng(0)
U = RNG.standard_normal(400)
Y = lfilter([0, 0.5], [1, -0.8], U) + 0.05 * RNG.standard_normal(400)
pytestmark = pytest.mark.filterwarnings("ignore:On rows that it has not seen")


@pytest.fixture(scope="module")
def lag():
    return fit(pd.Series(Y, name="<b>y"), pd.Series(U, name="<i>u"), state_dim=1, max_steps=20)


def test_residuals_are_white_unless_the_model_misses_something(lag):
    errors = diagnostics.residuals(lag, lag.checked(Y, U))[:, 0]
    assert np.nanstd(errors) == pytest.approx(1, abs=0.15)
    assert np.abs(diagnostics.correlation(errors, U, np.arange(10))).max() < 0.15
    echo = diagnostics.residuals(lag, lag.checked(Y + 0.1 * np.roll(U, 6), U))[:, 0]
    assert diagnostics.correlation(echo, U, np.arange(10)).argmax() == 6


def test_a_glitch_is_pointed_out_once(lag):
    errors = diagnostics.residuals(lag, lag.checked(Y + 2 * (np.arange(400) == 77), U))
    assert [outlier.row for outlier in diagnostics.outlying_rows(errors)] == [77]


def test_the_step_response_is_the_plants(lag):
    paths, size = diagnostics.step_response(lag, 0)
    np.testing.assert_allclose(paths[:, :20, 0].median(0)[0] / size, 2.5 * (1 - 0.8 ** np.arange(20)), atol=0.06)


def test_the_summary_says_what_was_and_was_not_checked(lag, spring):
    text = lag.summary()
    assert "as good as a linear model's" in text and "not been checked" in text and f"from {U.min():.4g} to" in text
    assert "&lt;i&gt;u" in lag._repr_html_() == text._repr_html_() and repr(text) == text
    assert "less error than a linear" in spring[0].summary()
    assert (
        "too narrow: 40%"
        in dict(summary.verdict(lag, {"coverage": 0.4, "log_density": 0, "baseline_log_density": 0}))["Bands"]
    )
    assert "not been trained" in gpssm.GPSSM(gpssm.Transition(1), gpssm.LinearLikelihood(1, 1)).summary()


def test_a_time_axis_has_one_format_on_stamps_and_in_gaps():
    clock = Clock(
        np.array(["2024-03-01T06:00", "2024-03-01T09:00"]),
        pd.to_datetime(["2024-03-01 06:00", "2024-03-01 09:00"]),
        np.array([0, 3]),
        Step(3600, "second"),
    )
    ax = Figure().subplots()
    label_time(ax, SimpleNamespace(clock=clock, rows=pd.Index([], name="t")), "y")
    assert [ax.xaxis.get_major_formatter()(row) for row in (0, 1)] == ["2024-03-01\n06:00:00", "2024-03-01\n07:00:00"]
