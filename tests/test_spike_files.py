import datetime
import sys

import numpy as np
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
