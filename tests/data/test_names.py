"""Columns by name, words as inputs, and warnings about data that mislead."""

import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import column_moments
from gpssm_torch.data.suspects import suspects

QUICK = {"state_dim": 1, "max_steps": 3, "refine": False}
RNG = np.random.default_rng(0)
Y = pd.Series(20 + np.sin(np.arange(90) / 4) + 0.1 * RNG.standard_normal(90), name="temp")
U = pd.DataFrame({"heat": RNG.standard_normal(90), "fan": RNG.standard_normal(90)})
CONTAINERS = [
    pd.DataFrame,
    pyarrow.table,
    lambda frame: polars.DataFrame(frame.to_dict("list")),
    lambda frame: frame.to_dict("list"),
    lambda frame: frame.to_records(index=False),
]


@pytest.fixture(scope="module")
def model():
    return fit(Y, U, **QUICK)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_is_matched_by_name(model, container):
    swapped, wrong, x = (
        container(U[["fan", "heat"]]),
        container(U.rename(columns={"fan": "vent"})),
        np.full((90, 1), 20.0),
    )
    calls = [
        lambda u: model.log_prob(Y, u),
        lambda u: model.simulate(90, inputs=u, seed=0).states,
        lambda u: model.transition(x, u).mean,
        lambda u: model.transition.sample_functions(2, seed=0)(x, u),
    ]
    for call in calls:
        assert torch.equal(call(swapped), call(U.to_numpy()))
        with pytest.raises(ValueError, match=r"\['heat', 'vent'\].*\['heat', 'fan'\]"):
            call(wrong)
    assert fit(container(Y.to_frame()), container(U), **QUICK).input_names == ("heat", "fan")


def test_one_named_row_and_one_named_column(model):
    expected = gpssm.fixed_points(model, [0.5, 0.0])[0].state
    for row in (pd.Series({"fan": 0.0, "heat": 0.5}), {"fan": 0.0, "heat": 0.5}):
        assert torch.equal(gpssm.fixed_points(model, row)[0].state, expected)
    with pytest.raises(ValueError, match=r"\['level'\].*\['temp'\]"):
        model.log_prob(Y.rename("level"), U)


def test_words_are_coded_and_remembered(tmp_path):
    pump, mode = RNG.choice(["on", "Off "], 90), RNG.choice(["eco", "fast", "slow"], 90)
    words = pd.DataFrame({"pump": pump, "mode": pd.Categorical(mode)})
    fit(Y, words, **QUICK).save(tmp_path / "model.pt")
    model, numbers = gpssm.load(tmp_path / "model.pt"), np.c_[pump == "on", mode == "fast", mode == "slow"]
    assert model.input_names == ("pump", "mode=fast", "mode=slow") and same_state(model, fit(Y, numbers, **QUICK))
    assert torch.equal(model.log_prob(Y[:1], words[:1]), model.log_prob(Y[:1], numbers[:1]))
    for row in ({"mode": "slow", "pump": "off"}, ["off", "slow"]):
        assert torch.equal(model.transition([20.0], row).mean, model.transition([20.0], [0, 0, 1]).mean)
    with pytest.raises(ValueError, match="'auto' in row 0.*knows only"):
        model.log_prob(Y, words.assign(pump="auto"))


NOISE = RNG.standard_normal(90)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (Y.mask(Y.index.isin([5, 6]), -9999), "'temp' is -9999 in rows 5, 6"),
        (Y.mask(Y.index == 7, 99.9), "'temp' is 99.9 in rows 7"),
        (Y.mask(Y.index.isin([1, 50]), 0), "'temp' is 0 in rows 1, 50"),
        (pd.DataFrame({"C": Y, "F": (1.8 * Y + 32).round(2)}), "'F' is a copy of channel 'C'"),
        ((20 * (Y - 20)) % 360, "'temp' jumps by about 360 at rows"),
        (np.angle(np.exp(1j * np.arange(90) / 3)), "jumps by about 6.283 at rows 10, 29"),
        (list(U.to_numpy()), "90 short trials"),
        (RNG.standard_normal((12, 90)), "pass y.T"),
        (pd.DataFrame({"t": np.arange(90) / 10, "y": Y}), "'t' rises evenly"),
        (Y, None),
        (np.c_[10 * np.arange(90) + NOISE, 10 * np.arange(90) + NOISE[::-1]], None),
        (np.where(np.arange(90) % 20 < 10, 0, 100 + NOISE), None),
        (RNG.uniform(0, 360, 90), None),
    ],
)
def test_what_misleads_is_named(y, words):
    found = list(suspects(as_series(y), False))
    assert (len(found) == 1 and words in found[0]) if words else not found


def test_fit_warns_and_keeps_the_note():
    with pytest.warns(UserWarning, match="missing=-9999"):
        assert "-9999" in fit(Y.mask(Y.index == 5, -9999), **QUICK).record["notes"][0]


def test_a_noise_that_collapses_onto_zeros_is_named():
    rain = pd.Series(RNG.exponential(5, 300) * (RNG.random(300) < 0.15), name="rain")
    with pytest.warns(UserWarning, match="'rain' is exactly 0 in rows .* collapsed"):
        fit(rain, state_dim=1, likelihood="student_t", max_steps=100)


def test_constant_but_for_rounding_is_constant():
    columns = np.c_[
        np.where(NOISE > 0, 0.1 + 0.2, 0.3),
        np.float32(0.1) * (1 + np.float32(1e-7) * (NOISE > 0).astype("f4")),
        1e7 + 1e-4 * NOISE,
    ]
    assert (column_moments([columns]).std > 0).tolist() == [False, False, True]


def test_inference_mode_changes_nothing(model):
    with torch.inference_mode(), warnings.catch_warnings(action="ignore"):
        inside = fit(torch.tensor(Y.to_numpy()), U, **QUICK)
        points, cycle = gpssm.fixed_points(inside), gpssm.limit_cycle(inside, num_samples=2)
    assert (
        same_state(inside, model) and cycle is None and torch.equal(points[0].state, gpssm.fixed_points(model)[0].state)
    )
