import io

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from matplotlib.figure import Figure

import gpssm_torch as gpssm
from gpssm_torch import plots


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    plot(ax, *arguments, **options)
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


def test_the_transition_curve_is_the_kink(trained_kink):
    x, y = drawn(plots.transition, trained_kink).lines[0].get_data()
    inside = (x > -4) & (x < 6)
    np.testing.assert_allclose(y[inside], gpssm.systems.kink_function(x[inside]), atol=1.3)


def test_the_forecast_and_the_fit_follow_the_data(spring):
    model, y, u = spring
    for ax, start in ((drawn(plots.forecast, model, y, u, start=500), 500), (drawn(plots.smoothed, model, y, u), 0)):
        rows, mean = ax.lines[0].get_data()
        assert rows[0] == start and np.std(mean - y[start:, 0]) < 0.2 * y.std()


def test_a_good_model_is_on_the_diagonal(trained_kink):
    x, y = drawn(plots.calibration, trained_kink, gpssm.systems.kink(1000, seed=5).outputs).lines[1].get_data()
    np.testing.assert_allclose(y, x, atol=0.08)


def test_a_name_that_is_bad_mathtext_stays_text():
    table = pd.DataFrame({"$a_{ $": gpssm.systems.kink(60).outputs[:, 0]})
    model = fit(table, state_dim=1, max_steps=2)
    for plot in (plots.smoothed, plots.spectrum):
        assert drawn(plot, model, table).get_ylabel().endswith("$a_{ $")
    with pytest.raises(ValueError, match="one trial"):
        drawn(plots.filter_health, model, [table, table])
