"""Behaviour and conditions beside spikes, on their bins."""

import pickle

import numpy as np
import pandas as pd
import pynwb
import pytest
import scipy.io
from recordings import NUM_BINS, WIDTH, experiment, nwb_file, write_nwb

import gpssm_torch as gpssm

DATA = experiment(num_trials=4, num_units=3)
NAN = np.nan


@pytest.fixture(scope="module")
def trains(tmp_path_factory):
    """Read from a file that is closed again, with a series of every kind."""
    content = nwb_file(DATA)
    module = content.processing["behavior"]

    def series(name, data, unit, **options):
        return pynwb.TimeSeries(name=name, data=data, unit=unit, **options)

    content.add_acquisition(
        series("speed", np.arange(40, dtype=np.int16), "m/s", conversion=0.5, offset=1.0, starting_time=10.0, rate=4.0)
    )
    module.add(series("speed", [1.0, 2.0, 3.0, 9.0, 9.0], "m/s", timestamps=[10.05, 10.15, 10.25, 10.85, 10.95]))
    module.add(series("linked", DATA.hand[:, 0], "n/a", timestamps=module["Position"]["hand"]))
    content.add_stimulus(series("light", [0.0, 4.0, 1.0], "mW", timestamps=[0.0, 10.125, 10.3], continuity="step"))
    module.add(series("licks", [1.0, 1.0, 1.0], "n/a", timestamps=[10.1, 10.15, 10.35], continuity="instantaneous"))
    module.add(pynwb.misc.IntervalSeries(name="running", data=[1, -1], timestamps=[10.1, 10.25]))
    compass = pynwb.behavior.CompassDirection()
    compass.create_spatial_series("head", [350.0, 10.0], "north", timestamps=[10.02, 10.07], unit="degrees")
    module.add(compass)
    content.add_acquisition(series("notes", ["hello"], "n/a", timestamps=[1.0]))
    rewards = content.create_events_table(name="drops", description="of water")
    rewards.add_event(timestamp=10.25)
    content.add_epoch(0.0, 13.5, tags=["dark"])
    content.add_epoch(13.5, 30.0, tags=["bright", "warm"])
    return gpssm.read_spikes(write_nwb(tmp_path_factory.mktemp("nwb") / "day.nwb", content))


def test_frames_have_the_units_ids_and_the_bins_centres(trains):
    y, inputs = pickle.loads(pickle.dumps(trains)).to_frames(WIDTH, inputs="side,reward", outputs="hand")
    assert list(y[2]) == ["unit 100", "unit 101", "unit 102", "hand_0", "hand_1"]
    np.testing.assert_array_equal(y[2].iloc[:, :3], trains.bin_trials(WIDTH)[2])
    np.testing.assert_allclose(y[2].index.total_seconds(), 14 + WIDTH * (np.arange(NUM_BINS) + 0.5))
    np.testing.assert_allclose(y[2].iloc[:, 3:], DATA.hand[400:500].reshape(NUM_BINS, 5, 2).mean(1))
    assert pd.concat(inputs).to_dict("list") == {"side": DATA.sides, "reward": [0, 1, 2, 0]}
    assert y[0].attrs["units"] == {"hand_0": "cm", "hand_1": "cm"}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("acquisition/speed", [1.0, 1.3, 1.5, 1.7]),  # in its unit, and on the line where a bin has no sample
        ("behavior/speed", [1, 2, 3, NAN]),  # nothing is drawn across a gap
        ("light", [0, 3, 4, 1]),
        ("licks", [0, 2, 0, 1]),
        ("drops", [0, 0, 1, 0]),
        ("running", [0, 1, 0.5, 0]),
        ("head", [[np.cos(np.radians(10)), 0], *[[NAN, NAN]] * 3]),  # 350° and 10° do not average to 180°
        ("linked", DATA.hand[:40, 0].reshape(4, 10).mean(1)),
    ],
)
def test_each_kind_of_series_is_binned_in_its_own_way(trains, name, expected):
    y, _ = trains.to_frames(0.1, start=10, stop=10.4, outputs=name)
    np.testing.assert_allclose(y.iloc[:, 3:].squeeze(), expected, atol=1e-9)


def test_conditions_follow_trials_that_are_cut_or_chosen_by_hand(trains):
    _, inputs = trains.to_frames(WIDTH, start=11.5, inputs=["reward", "tags"])
    assert pd.concat(inputs).to_dict("list") == {"reward": [1, 2, 0], "tags": ["dark", "bright warm", "bright warm"]}
    _, inputs = trains.to_frames(WIDTH, [(15.8, 16.5), (11.9, 13.2)], inputs=["side", "hand_1"])
    assert [set(frame["side"]) for frame in inputs] == [{"right"}, {"right"}] and len(inputs[1]) == 26
    with pytest.raises(ValueError, match="falls in 2 of them"):
        trains.to_frames(WIDTH, [(10, 13)], inputs="side")


def test_an_input_is_bridged_only_over_a_short_gap(trains):
    with pytest.warns(UserWarning, match="not recorded in 5 bin"):
        _, inputs = trains.to_frames(0.1, start=10, stop=11, inputs="behavior/speed")
    np.testing.assert_allclose(inputs.squeeze(), [1, 2, 3, 4, 5, 6, 7, 8, 9, 9])
    with pytest.raises(ValueError, match="not recorded from 11 to 13 s"):
        trains.to_frames(0.1, start=10, stop=13, inputs="behavior/speed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "Hand"}, r"trial it has: tags, reward, side\. .*hand \(hand_0 to hand_1\).* Did you mean 'hand'"),
        ({"outputs": "side"}, "the text 'left'"),
        ({"outputs": "hand", "inputs": "hand_0"}, "named twice"),
        ({"outputs": "head", "start": 12}, "no value in the bins .* span 10.02 to 10.07"),
    ],
)
def test_a_wrong_choice_is_explained(trains, options, message):
    with pytest.raises(ValueError, match=message):
        trains.to_frames(WIDTH, **options)


def test_variables_beside_counts_are_known_by_their_shapes(tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.poisson(1, (6, 8, 5))
    speed = rng.random((6, 8))
    contrast = rng.random((6, 2))
    np.savez(
        tmp_path / "day.npz", counts=counts, speed=speed, contrast=contrast, area=list("abcde"), side=list("lrlrlr")
    )
    trains = gpssm.read_spikes(tmp_path / "day.npz", sample_rate=100)
    assert set(trains.behaviour) == {"speed", "contrast", "side"}
    y, inputs = trains.to_frames(0.02, inputs="contrast,side", outputs="speed")
    np.testing.assert_allclose([frame["speed"] for frame in y], speed.reshape(6, 4, 2).mean(2))
    np.testing.assert_array_equal(pd.concat(inputs)[["contrast_0", "contrast_1"]], contrast)

    kin = rng.random((48, 2))
    scipy.io.savemat(tmp_path / "long.mat", {"rate": counts.reshape(48, 5), "kin": kin.T})
    y, _ = gpssm.read_spikes(tmp_path / "long.mat", sample_rate=1 / 0.07).to_frames(0.07, outputs="kin")
    np.testing.assert_array_equal(y, np.c_[counts.reshape(48, 5), kin])

    trials = [(trial.T, kin[8 * number : 8 * number + 8].T, number % 2, "go") for number, trial in enumerate(counts)]
    fields = [(name, object) for name in ("spikes", "handPos", "condition", "cue")]
    scipy.io.savemat(tmp_path / "structs.mat", {"D": np.array(trials, fields)})
    y, inputs = gpssm.read_spikes(tmp_path / "structs.mat", sample_rate=100).to_frames(
        0.01, inputs="condition,cue", outputs="handPos"
    )
    np.testing.assert_array_equal(pd.concat(y).iloc[:, 5:], kin)
    assert inputs[3].iloc[0].tolist() == ["condition 1", "go"]


def test_a_struct_with_times_goes_beside_spike_times(tmp_path):
    cell = np.empty(3, object)
    cell[:] = DATA.spikes
    scipy.io.savemat(tmp_path / "day.mat", {"units": cell, "track": {"timestamps": DATA.camera_times, "xy": DATA.hand}})
    y, _ = gpssm.read_spikes(tmp_path / "day.mat").to_frames(WIDTH, start=10, stop=11, outputs="track.xy_1")
    np.testing.assert_allclose(y["track.xy_1"], DATA.hand[:100, 1].reshape(-1, 5).mean(1))


def test_tables_in_a_phy_folder(tmp_path):
    np.save(tmp_path / "spike_times.npy", (1000 * np.concatenate(DATA.spikes)).astype(np.uint64))
    np.save(tmp_path / "spike_clusters.npy", np.arange(3).repeat([len(times) for times in DATA.spikes]))
    (tmp_path / "trials.csv").write_text("Start (s);End (s);Side\n10,0;10,2;left\n\n12,0;12,2;right\n")
    (tmp_path / "behavior.csv").write_text("time,speed\n10.05,1\n10.15,2\n12.05,\n12.15,4\n")
    y, inputs = gpssm.read_spikes(tmp_path, sample_rate=1000).to_frames(0.1, inputs="Side", outputs="speed")
    np.testing.assert_array_equal(pd.concat(y)["speed"], [1, 2, NAN, 4])
    assert pd.concat(inputs)["Side"].tolist() == ["left", "right"]

    (tmp_path / "behavior.csv").write_text("time_ms,speed\n10050,1\n10150,2\n")
    with pytest.warns(UserWarning, match="Name one 'time', and give it in seconds"):
        assert list(gpssm.read_spikes(tmp_path, sample_rate=1000).behaviour) == ["Side"]
