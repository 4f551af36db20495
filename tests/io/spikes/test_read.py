import datetime
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io

from gpssm_torch import read_spikes

TIMES = [[0.01, 0.29, 0.57], [0.3]]
COUNTS = [[1, 0], [0, 0], [1, 0], [0, 1], [0, 0], [1, 0]]
SAMPLES, CLUSTERS = np.array([200, 4000, 5800, 6000, 9000, 11400]), np.array([2, 0, 2, 3, 1, 2])


def binned(source, **options):
    return read_spikes(source, **options).bin(0.1, 0, 0.6).tolist()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("start", [0, 5910])
def test_times_rounded_to_the_bin_width_fall_in_their_own_bins(start, dtype):
    times = np.round(start + 0.01 * np.arange(3000), 2).astype(dtype)
    np.testing.assert_array_equal(read_spikes([times]).bin(0.01, start, start + 29.99), np.ones((2999, 1)))


def test_windows_and_trials():
    spikes = read_spikes(TIMES)
    assert spikes.bin(0.1).tolist() == COUNTS and spikes.bin(0.1, 0.2, 0.45).tolist() == COUNTS[2:4]
    assert [trial.tolist() for trial in spikes.bin_trials(0.1, [(0, 0.1), (0.2, 0.4)])] == [COUNTS[:1], COUNTS[2:4]]
    assert binned({"a": TIMES[0], "b": TIMES[1]}, units="b,a") == [row[::-1] for row in COUNTS]
    for arguments, message in (((0.1, 5, 4), "No bin"), ((-1,), "positive"), ((1e-13,), "GiB")):
        with pytest.raises(ValueError, match=message):
            spikes.bin(*arguments)
    with pytest.raises(ValueError, match="no unit 7"):
        spikes.select(7)


def test_klusters(tmp_path):
    np.savetxt(tmp_path / "s.res.1", SAMPLES, "%d")
    np.savetxt(tmp_path / "s.clu.1", [4, *CLUSTERS], "%d")
    with pytest.raises(ValueError, match="Set sample_rate"):
        read_spikes(tmp_path)
    rates = "<files><samplingRate>1250</samplingRate></files>"
    rates += "<acquisitionSystem><samplingRate>20000</samplingRate></acquisitionSystem>"
    (tmp_path / "s.xml").write_text(f"<parameters>{rates}</parameters>")
    assert binned(tmp_path) == binned(tmp_path / "s.xml") == binned(tmp_path / "s.clu.1") == COUNTS
    assert read_spikes(tmp_path, units="1:1").times[0].tolist() == [0.45]


def test_phy_never_runs_its_parameters(tmp_path):
    np.save(tmp_path / "spike_times.npy", SAMPLES.astype(np.uint64)[:, None])
    np.save(tmp_path / "spike_templates.npy", CLUSTERS)
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tnoise\n1\tnoise\n2\tgood\n")
    (tmp_path / "params.py").write_text(
        f"dat_path = 'C:\\Users\\x'\nopen({str(tmp_path / 'ran')!r}, 'w')\nsample_rate = 20000.  # Hz\n"
    )
    assert binned(tmp_path) == COUNTS and not (tmp_path / "ran").exists()
    assert read_spikes(tmp_path).quality == ["good", "unlabelled"] and read_spikes(tmp_path, quality="good").units == [
        2
    ]


def test_nwb(tmp_path, monkeypatch):
    import pynwb

    content = pynwb.NWBFile("test", "test", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    for unit, times in zip((6, 191), TIMES, strict=True):
        content.add_unit(id=unit, spike_times=times)
    content.add_epoch(0.2, 0.4)
    with pynwb.NWBHDF5IO(tmp_path / "s.nwb", "w") as io:
        io.write(content)
    spikes = read_spikes(tmp_path / "s.nwb")
    assert spikes.units == [6, 191] and spikes.bin_trials(0.1, "epochs")[0].tolist() == COUNTS[2:4]
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(ImportError, match="pip install pynwb"):
        read_spikes(tmp_path / "s.nwb")
    monkeypatch.delitem(sys.modules, "pynwb")
    (tmp_path / "pynwb.py").write_text("from os import absent")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"installed but cannot be imported.*absent"):
        read_spikes(tmp_path / "s.nwb")


@pytest.mark.parametrize("units", [1, 2])
def test_matlab_cells_even_of_one_unit(tmp_path, units):
    cell = np.empty(units, object)
    cell[:] = [np.array(times) for times in TIMES[:units]]
    for name, content in (("struct", {"cell_metrics": {"spikes": {"times": cell}}}), ("cell", {"trains": cell})):
        scipy.io.savemat(tmp_path / f"{name}.mat", content)
        assert binned(tmp_path / f"{name}.mat") == [row[:units] for row in COUNTS]


def test_text_tables(tmp_path):
    (tmp_path / "a.csv").write_text("unit;time\n4;0,01\n9;0,3\n4;0,57\n4;0,29\n")
    (tmp_path / "b.txt").write_text("10 4\n290 4\n300 9\n570 4\n")
    assert binned(tmp_path / "a.csv") == binned(tmp_path / "b.txt", sample_rate=1000) == COUNTS
    with pytest.raises(ValueError, match="may be samples"):
        read_spikes(tmp_path / "b.txt")


def test_neo_and_pynapple():
    import neo
    import pynapple

    segment = neo.Segment()
    segment.spiketrains.extend([neo.SpikeTrain(1000 * np.array(times), t_stop=600, units="ms") for times in TIMES])
    support = pynapple.IntervalSet(0, 1)
    group = pynapple.TsGroup(
        {k: pynapple.Ts(np.array(times), time_support=support) for k, times in enumerate(TIMES)}, support
    )
    assert binned(segment) == binned(list(segment.spiketrains)) == binned(group) == COUNTS


@pytest.mark.parametrize(
    ("folder", "options", "units", "spikes"),
    [
        ("klusters_A2929", {"quality": "good,noise,unsorted"}, None, 103_761 + 58_803),
        ("klusters_A2929", {}, 15, None),
        ("mat73_20160307", {}, 2, 271_596 + 183_239),
        ("nwb_A8604", {}, 3, 21_354),
        ("phy_bme410", {}, 295, 58_544),
        ("phy_neuropixel", {"sample_rate": 30_000, "quality": "good"}, 140, None),
        ("pop_nelpy_linear", {}, 31, 28_829),
        ("theta_mouse4_181114b", {}, 1, None),
        ("theta_mouse6_190331", {}, 3, None),
    ],
)
def test_the_public_recordings(recordings, folder, options, units, spikes):
    counts = read_spikes(recordings / "spikes" / folder, **options).bin(1.0)
    assert units in (None, counts.shape[1]) and spikes in (None, counts.sum())


def cell_of(items, shape=-1):
    cell = np.empty(len(items), object)
    for k, item in enumerate(items):
        cell[k] = item if isinstance(item, str) else np.array(item, float)
    return cell.reshape(shape)


def structs(*rows):
    return np.array([tuple(row.values()) for row in rows], [(name, object) for name in rows[0]])


def saved(tmp_path, **content):
    scipy.io.savemat(tmp_path / "s.mat", content)
    return tmp_path / "s.mat"


# Two units in three trials of 0.2 s. The second unit is silent in the last.
RELATIVE = [[[0.05], [0.02, 0.19], [0.15]], [[0.11], [0.01], []]]
BY_TRIAL = [[[1, 0], [0, 1]], [[1, 1], [1, 0]], [[0, 0], [1, 0]]]
EVENTS = np.array([(t, u, k + 1) for u, unit in enumerate(RELATIVE) for k, own in enumerate(unit) for t in own]).T
PER_UNIT = [cell_of([column[EVENTS[1] == u] for u in (0, 1)]) for column in EVENTS[::2]]
LAYOUTS = {
    "fieldtrip": {"time": PER_UNIT[0], "trial": PER_UNIT[1], "trialtime": [[0, 0.2]] * 3, "label": cell_of(["a", "b"])},
    "cells without spans": {"time": PER_UNIT[0], "trial": PER_UNIT[1]},
    "events": {"times": EVENTS[0], "clusters": EVENTS[1], "trial": EVENTS[2]},
    "units by trials": cell_of([own for unit in RELATIVE for own in unit], (2, 3)),
    "a struct for each trial": structs(
        *({"trial": k, "times": cell_of([unit[k] for unit in RELATIVE])} for k in range(3))
    ),
    "a struct for each unit": structs(*({"times": t, "trial": k} for t, k in zip(*PER_UNIT, strict=True))),
}


@pytest.mark.filterwarnings("ignore:The cell array")
@pytest.mark.parametrize("layout", [*LAYOUTS, "table"])
def test_times_relative_to_a_trial_are_trials(layout, tmp_path):
    table = pd.DataFrame(EVENTS.T, columns=["time", "unit", "Trial ID"])
    spikes = read_spikes(table if layout == "table" else saved(tmp_path, spikes=LAYOUTS[layout]))
    assert [trial.tolist() for trial in spikes.bin_trials(0.1)] == BY_TRIAL
    assert np.nansum(spikes.bin(0.1)) == 6 and np.isnan(spikes.bin(0.1)[2]).all()


def test_a_trial_column_beside_absolute_times_changes_none():
    assert (
        binned(pd.DataFrame({"time": [0.01, 0.29, 0.3, 0.57], "unit": [0, 0, 1, 0], "trial": [1, 2, 2, 3]})) == COUNTS
    )


def test_matlab_structs_keep_their_units_and_ids(tmp_path):
    events = {"times": [0.01, 0.29, 0.3, 0.57], "clusters": [4, 4, 9, 4]}
    assert binned(saved(tmp_path, sp=events)) == binned(saved(tmp_path, **events)) == COUNTS
    silent = read_spikes(saved(tmp_path, units=structs(*({"times": np.array(t)} for t in (TIMES[0], [], TIMES[1])))))
    assert [len(times) for times in silent.times] == [3, 0, 1]
    explorer = saved(tmp_path, spikes={"times": cell_of(TIMES), "UID": [7, 8], "cluID": [2, 2], "sr": 30_000})
    with pytest.warns(UserWarning, match="sample_rate has no effect"):
        assert binned(explorer, sample_rate=30_000) == COUNTS
    assert read_spikes(explorer).units == [7, 8] and read_spikes(explorer, units=8).ids["cluid"] == [2]
    assert binned(explorer, units=[1, 0]) == binned(explorer, units=[8, 7])
    with pytest.raises(ValueError, match="field 'who'"):
        read_spikes(saved(tmp_path, sp={"times": events["times"], "who": events["clusters"]}))


def test_stored_counts_need_their_bin_width(tmp_path):
    counts = np.random.default_rng(0).poisson(0.4, (3, 40, 5))
    np.savez(tmp_path / "s.npz", counts=counts, contrast=np.array([0.5, 0.1, 1.0]))
    trials = structs(*({"data": trial.T, "condition": name} for trial, name in zip(counts, "aba", strict=True)))
    for path in (tmp_path / "s.npz", saved(tmp_path, D=trials)):
        with pytest.raises(ValueError, match="Set sample_rate to the bins in a second"):
            read_spikes(path)
        spikes = read_spikes(path, sample_rate=1000)
        np.testing.assert_array_equal(spikes.bin_trials(0.01), counts.reshape(3, 4, 10, 5).sum(2))
    assert spikes.conditions == ["a", "b", "a"]
    with pytest.raises(ValueError, match="multiple"):
        spikes.bin(0.0015)
    np.testing.assert_array_equal(
        read_spikes(saved(tmp_path, Q=counts[0].T), sample_rate=1 / 0.07).bin(0.07), counts[0]
    )


@pytest.mark.parametrize(
    ("name", "variable", "shape"),
    [
        ("pop_reaches/sample_dat.mat", None, (56, 400, 53)),
        ("pop_reaches/ex1_spikecounts.mat", None, (210, 400, 61)),
        ("pop_reaches/ex2_rawspiketrains.mat", None, (112, 1362, 61)),
        ("pop_neuropixels/cori.npz", None, (114, 40, 734)),
        ("pop_pursuit/midterm_test.mat", None, (1, 910, 42)),
        ("pop_head_direction", "Qrun", (1, 212_078, 19)),
    ],
)
def test_the_public_counts(recordings, name, variable, shape):
    trials = read_spikes(recordings / "spikes" / name, sample_rate=1000, variable=variable).bin_trials(0.001)
    assert (len(trials), *trials[0].shape) == shape and np.isfinite(trials[0]).all()


def test_neuroscope_names_and_a_missing_file(tmp_path):
    np.savetxt(tmp_path / "s.1.clu", [4, *CLUSTERS], "%d")
    with pytest.raises(ValueError, match=r"no s\.1\.res"):
        read_spikes(tmp_path, sample_rate=20_000)
    np.savetxt(tmp_path / "s.1.res", SAMPLES, "%d")
    with pytest.warns(UserWarning, match="2 of 4 units are labelled noise or unsorted"):
        assert binned(tmp_path, sample_rate=20_000) == COUNTS


@pytest.mark.parametrize("name", ["cluster_group.tsv", "cluster_info.tsv"])
def test_curation_outranks_the_sorter(tmp_path, name):
    np.save(tmp_path / "spike_times.npy", SAMPLES)
    np.save(tmp_path / "spike_clusters.npy", CLUSTERS)
    (tmp_path / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n1\tgood\n2\tmua\n3\tgood\n")
    (tmp_path / name).write_text("cluster_id\tamp\tgroup\n0\t1\tunsorted\n1\t1\tNoise\n2\t1\tgood\n3\t1\t\n")
    assert read_spikes(tmp_path, quality="good", sample_rate=20_000).units == [2, 3]


def nwb_with(labels, **columns):
    import pynwb

    content = pynwb.NWBFile("test", "test", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    content.add_unit_column("quality", "label")
    for k, (times, label) in enumerate(zip(TIMES, labels, strict=True)):
        content.add_unit(spike_times=times, quality=label, **{name: values[k] for name, values in columns.items()})
    return content


def test_one_rule_for_labels():
    with pytest.warns(UserWarning, match="1 of 2"):
        assert read_spikes(nwb_with(["Noise", "Good"])).units == [1]
    assert binned(nwb_with(["unsorted", "unsorted"])) == COUNTS


def test_unobserved_time_is_nan(tmp_path):
    import neo
    import pynapple
    import pynwb

    content = nwb_with(["good"] * 2, obs_intervals=[[[0.0, 0.1], [0.1, 0.6]], [[0.15, 0.6]]])
    content.add_invalid_time_interval(0.42, 0.48)
    with pynwb.NWBHDF5IO(tmp_path / "s.nwb", "w") as io:
        io.write(content)
    expected = np.array(COUNTS, float)
    expected[:2, 1] = np.nan
    trains = [
        neo.SpikeTrain(t, 0.6, "s", t_start=start, name=name)
        for t, start, name in zip(TIMES, (0, 0.15), "ab", strict=True)
    ]
    np.testing.assert_array_equal(binned(trains), expected)
    np.testing.assert_array_equal(binned(content.units.to_dataframe()), expected)
    assert read_spikes(trains).units == ["a", "b"]
    expected[4] = np.nan
    np.testing.assert_array_equal(binned(tmp_path / "s.nwb"), expected)
    support = pynapple.IntervalSet([0, 0.5], [0.4, 0.6])
    group = pynapple.TsGroup({k: pynapple.Ts(np.array(t), time_support=support) for k, t in enumerate(TIMES)}, support)
    expected[:2, 1] = 0
    np.testing.assert_array_equal(binned(group), expected)
    np.testing.assert_array_equal(binned(group.to_tsd()), expected)


def test_times_keep_their_units():
    import neo
    import pynapple
    import quantities as pq

    spikes = read_spikes(TIMES)
    epoch = neo.Epoch([200] * pq.ms, [200] * pq.ms)
    for trials in (
        [[200, 400]] * pq.ms,
        [(200 * pq.ms, 0.4 * pq.s)],
        epoch,
        pynapple.IntervalSet(0.2, 0.4),
        np.array([[200, 400]], "m8[ms]"),
    ):
        assert spikes.bin_trials(100 * pq.ms, trials)[0].tolist() == COUNTS[2:4]
    assert spikes.bin(datetime.timedelta(seconds=0.1), 200 * pq.ms, 400 * pq.ms).tolist() == COUNTS[2:4]
    with pytest.warns(UserWarning, match="set sample_rate"):
        read_spikes({7: SAMPLES})


def test_phy_parameters_without_spikes_are_not_called_damaged(tmp_path):
    (tmp_path / "params.py").write_text("sample_rate = 20000.\n")
    with pytest.raises(ValueError, match=r"no spike_times\.npy beside it"):
        read_spikes(tmp_path / "params.py")


def test_structs_of_which_only_some_have_times_are_refused(tmp_path):
    with pytest.raises(ValueError, match="only some of its structs"):
        read_spikes(saved(tmp_path, units=np.array([{"times": TIMES[0]}, {"depth": 3.0}])))


@pytest.mark.parametrize(("ids", "kind"), [(["a1", "b2"], str), ([4, 9], int), ([4.0, 9.0], int)])
def test_ids_are_builtin_so_that_a_model_can_store_them(tmp_path, ids, kind):
    stored = np.array(ids)
    np.savez(tmp_path / "s.npz", times=np.concatenate(TIMES), units=stored.repeat([3, 1]))
    struct = saved(tmp_path, spikes={"times": cell_of(TIMES), "id": stored})
    for source in (tmp_path / "s.npz", struct, dict(zip(stored, TIMES, strict=True))):
        spikes = read_spikes(source)
        assert spikes.units == ids
        assert {type(unit) for unit in spikes.units} == {kind}
        assert not any(isinstance(value, np.generic) for value in spikes.ids.get("id", ()))
