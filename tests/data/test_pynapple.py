"""pynapple's objects go in with their epochs as trials, and results come back with their ids and times."""

import copy

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import torch
from helpers import fit
from recordings import NUM_BINS, WIDTH, experiment

import gpssm_torch as gpssm

DATA = experiment(num_trials=6, num_units=4)
IDS = [3, 17, 5, 40]
EPOCHS = nap.IntervalSet(DATA.starts, DATA.starts + 1.01, metadata={"side": DATA.sides})
ARRAYS = gpssm.read_spikes(DATA.spikes).bin_trials(WIDTH, EPOCHS.values)
CENTRES = DATA.starts[:, None] + WIDTH * (np.arange(NUM_BINS) + 0.5)
COUNTS = nap.TsdFrame(CENTRES.ravel(), np.concatenate(ARRAYS), time_support=EPOCHS, columns=IDS)
HAND = nap.TsdFrame(DATA.camera_times, DATA.hand, columns=["x", "y"])
BINNED_HAND = list(DATA.hand.reshape(6, 2 * NUM_BINS, 5, 2).mean(2))  # through each trial and the pause after it


def first_epoch(rows=NUM_BINS):
    return nap.TsdFrame(CENTRES[0, :rows], ARRAYS[0][:rows], columns=IDS)


@pytest.fixture(scope="module")
def model():
    return fit(COUNTS, HAND, likelihood="poisson", state_dim=2, max_steps=4, members=1, delay=0)


def test_epochs_are_trials_and_inputs_are_put_on_their_bins(model):
    assert model.output_names == ("unit 3", "unit 17", "unit 5", "unit 40") and model.input_names == ("x", "y")
    expected = torch.stack(model.log_prob(ARRAYS, [hand[:NUM_BINS] for hand in BINNED_HAND]))
    torch.testing.assert_close(torch.stack(model.log_prob(COUNTS, HAND)), expected)
    as_rows = np.concatenate([hand[:NUM_BINS] for hand in BINNED_HAND])
    torch.testing.assert_close(torch.stack(model.log_prob(COUNTS, as_rows)), expected)
    on_counts = nap.TsdFrame(COUNTS.t, as_rows, time_support=EPOCHS, columns=["x", "y"])
    torch.testing.assert_close(torch.stack(model.log_prob(COUNTS.values, on_counts)), expected)


def test_an_epoch_without_rows_drops_its_condition():
    epochs = nap.IntervalSet([0, 5, 10], [1, 6, 11], metadata={"side": ["a", "b", "c"]})
    y = nap.Tsd(np.array([0.1, 0.2, 0.3, 10.1, 10.2, 10.3]), np.arange(6.0), time_support=epochs)
    series = gpssm.GPSSMDataModule(y, epochs.metadata).series
    assert series.lengths == [3, 3] and series.conventions.categories == {"side": ["a", "c"]}


def test_results_come_back_with_ids_times_and_epochs(model):
    rates = model.rates(COUNTS, HAND, num_samples=5, seed=0)  # the bins' width is known
    frame = rates.to_pynapple()
    assert list(frame.columns) == IDS and list(frame.time_support.side) == DATA.sides
    np.testing.assert_allclose(frame.t, COUNTS.t)
    np.testing.assert_array_equal(frame.time_support.values, EPOCHS.values)
    np.testing.assert_array_equal(frame.values[NUM_BINS : 2 * NUM_BINS], rates[1].mean)
    assert frame.values.mean() == pytest.approx(COUNTS.values.mean() / WIDTH, rel=0.3)
    np.testing.assert_array_equal(rates[1].to_pynapple("q95").values, rates[1].quantile(0.95))
    assert isinstance(model.log_prob(COUNTS, HAND).to_pynapple(), nap.Tsd)

    dataset = rates.to_xarray()
    assert dataset["samples"].dims == ("trial", "sample", "step", "channel") and list(dataset["side"]) == DATA.sides
    np.testing.assert_allclose(dataset["time"], CENTRES)
    np.testing.assert_array_equal(dataset["samples"].sel(trial=4, channel=5), rates[4].samples[..., 2])


def test_a_forecast_goes_on_from_the_last_bin(model):
    ahead = model.forecast(first_epoch(15), 5, HAND, num_samples=4, seed=0)
    expected = model.forecast(ARRAYS[0][:15], 5, BINNED_HAND[0][:NUM_BINS], num_samples=4, seed=0)
    torch.testing.assert_close(ahead.states, expected.states)
    np.testing.assert_allclose(ahead.to_pynapple("states").t, CENTRES[0, 15:])
    np.testing.assert_allclose(ahead.to_xarray()["time"], CENTRES[0, 15:])
    np.testing.assert_allclose(ahead.to_pynapple().time_support.values, [[10.75, 11]])

    state = model.advance(first_epoch(15), HAND)
    carried = model.forecast(state, 5, HAND, num_samples=4, seed=0)
    np.testing.assert_allclose(carried.to_pynapple().t, CENTRES[0, 15:])
    assert len(model.advance(COUNTS, HAND)) == 6


def test_simulate_and_update_take_them_too(model):
    inputs = nap.TsdFrame(COUNTS.t, np.ones((len(COUNTS), 2)), time_support=EPOCHS, columns=["x", "y"])
    simulated = model.simulate(len(inputs), inputs=inputs, num_samples=2, seed=0).to_pynapple()
    np.testing.assert_array_equal(simulated.time_support.values, EPOCHS.values)
    learner = copy.deepcopy(model)
    learner.update(COUNTS, HAND, new_sequence=True)
    assert learner.stream.rows == len(COUNTS)


def test_unequal_and_stacked_trials_in_xarray(model):
    inputs = np.zeros((2, NUM_BINS, 2))
    stacked = model.smooth(np.stack(ARRAYS[:2]), inputs, num_samples=2).to_xarray()
    assert dict(stacked["states"].sizes) == {"trial": 2, "sample": 2, "step": NUM_BINS, "state": 2}
    unequal = model.smooth([ARRAYS[0], ARRAYS[1][:5]], [inputs[0], inputs[1, :5]], num_samples=2).to_xarray()
    assert unequal["ess"].notnull().sum("step").values.tolist() == [NUM_BINS, 5]


def test_what_cannot_be_converted_says_why(model):
    with pytest.raises(ValueError, match="needs times in seconds"):
        model.smooth(ARRAYS[0], BINNED_HAND[0][:NUM_BINS], num_samples=2).to_pynapple()
    with pytest.raises(ValueError, match="overlap in time"):
        model.smooth([first_epoch(), first_epoch()], HAND, num_samples=2).to_pynapple()
    with pytest.raises(ValueError, match=r"count\(bin_size\)"):
        model.smooth(nap.Ts(DATA.spikes[0]), HAND)
    with pytest.raises(ValueError, match="trained on 0.05s"):
        model.smooth(nap.TsdFrame(2 * CENTRES[0], ARRAYS[0], columns=IDS), pd.DataFrame(np.zeros((NUM_BINS, 2))))
