"""The command on recordings that have conditions and behaviour, and on several sessions."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from recordings import NUM_BINS, WIDTH, experiment, nwb_file, write_nwb

import gpssm_torch as gpssm
from gpssm_torch.cli import main
from gpssm_torch.io.source import Source
from gpssm_torch.report import population

DATA = experiment()
QUICK = ["--model.max_steps", 8, "--model.num_inducing", 8, "--model.state_dim", 2, "--model.members", 1]


def fitted(folder, *flags):
    arguments = [*flags, "--data.bin_width", WIDTH, *QUICK, "--trainer.default_root_dir", folder]
    assert main(["fit", *map(str, arguments)]) == 0
    return folder


def table_of(result):
    status, output, errors = result
    assert status == 0, errors
    return pd.read_csv(io.StringIO(output))


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """Two days with the same unit ids, as one model, and the first again without its behaviour."""
    folder = tmp_path_factory.mktemp("days")
    write_nwb(folder / "day1.nwb", nwb_file(DATA))
    write_nwb(folder / "day2.nwb", nwb_file(experiment(num_trials=10, seed=1)))
    write_nwb(folder / "blind.nwb", nwb_file(DATA, with_hand=False))
    paths = [folder / "day1.nwb", folder / "day2.nwb"]
    return fitted(folder, "--data.path", *paths, "--data.inputs", "side", "--data.outputs", "hand")


def test_files_are_sessions_whose_ids_are_their_own(command, days):
    first, second = gpssm.load(days).sessions()
    assert first.output_names[0] == "day1/unit 100" and second.output_names[-1] == "day2/hand_1"
    assert second.likelihood.count_channels.tolist() == [True] * 10 + [False] * 2

    both = table_of(command("smooth", days, days / "day2.nwb", days / "day1.nwb", "--data.stop", 13))
    assert list(both)[:4] == ["session", "trial", "time", "day2/unit 100"]
    assert both["day1/unit 100"].notna().tolist() == (both["session"] == "day1").tolist()
    np.testing.assert_allclose(both["time"][NUM_BINS : NUM_BINS + 2], [12, 12.05])


def test_behaviour_that_a_file_lacks_is_decoded(command, days):
    status, _, errors = command("smooth", days, days / "blind.nwb")
    assert status == 2 and "--data.session: day1, day2" in errors
    result = command("smooth", days, days / "blind.nwb", "--data.session", "day1")
    assert "has no hand_0, hand_1" in result[2]
    hand = DATA.hand.reshape(-1, 2 * NUM_BINS, 5, 2).mean(2)[:, :NUM_BINS].reshape(-1, 2)
    decoded = table_of(result)[["day1/hand_0", "day1/hand_1"]]
    assert np.mean((decoded - hand) ** 2) < 0.2 * hand.var()
    pd.testing.assert_frame_equal(
        table_of(command("smooth", days, days / "day1.nwb", "--data.outputs", "[]")), table_of(result)
    )


def test_every_command_reads_as_training_did(command, days):
    day = [days, days / "day2.nwb", "--data.stop", 15]
    assert len(table_of(command("forecast", *day, "--start", 15, "--num_samples", 8))) == 3 * 5
    assert "day2/hand_0_q95" in table_of(command("simulate", *day, "--num_samples", 8))
    assert table_of(command("score", *day))["log_density"].notna().all()
    assert command("update", *day, "--output", "next.pt")[0] == 0
    status, output, _ = command("test", "--data.path", *day[1:], "--ckpt_path", days)
    assert status == 0 and "test_log_density" in output

    page = (days / "report.html").read_text()
    assert all(text in page for text in (">day2</td>", "Behaviour, decoded", "Trajectories by session"))
    assert "channel 0" not in page
    status, _, errors = command("report", *day, "--condition", "up")
    assert status == 2 and "The trials have: left; right" in errors


def test_the_flow_is_the_chosen_conditions_on_the_trajectories_axes(days):
    model = gpssm.load(days).sessions()[0]
    y, inputs = gpssm.read_spikes(days / "day1.nwb").to_frames(WIDTH, inputs="side", outputs="hand")
    y = [frame.add_prefix("day1/") for frame in y]
    ax = Figure().subplots()
    gpssm.plots.trajectories(ax, model, y, inputs, flow="Right")
    assert ax.get_title("right") == "flow for right" and len(ax.collections) == 1

    # Two states fill the plane, so the arrow at any state is the transition's step there.
    trials = population.smoothed_trials(model, model.checked(y, inputs), DATA.sides, "right")
    states = trials.states[0]
    expected = trials.axes.project(model.transition(states, "right").mean) - trials.axes.project(states)
    np.testing.assert_allclose(
        population.flow_steps(model, trials.of_condition(DATA.sides, "right"), trials.path(0)),
        expected.detach(),
        atol=1e-8,
    )
    assert not trials.axes.loadings[-2:].any()

    ax = Figure().subplots()
    gpssm.plots.smoothed(ax, model, y[1], inputs[1], channel="day1/hand_1")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", "day1/hand_1 (cm)")
    assert ax.xaxis.get_major_formatter()(1.5) == "12.1"
    assert list(model.rates(y[0], inputs[0], num_samples=2).to_xarray()["channel"]) == list(y[0])[:-2]


def test_an_unknown_name_lists_those_that_there_are(command, days):
    paths = [days / "day1.nwb", days / "blind.nwb"]
    status, _, errors = command("fit", "--data.path", *paths, "--data.bin_width", WIDTH, "--data.inputs", "hand")
    assert status == 2 and "blind.nwb: The recording has no 'hand' for inputs. For each trial it has: reward" in errors


def test_several_tables_are_trials(command, kink_model):
    kink_model.save("kink.pt")
    for name, rows in (("a.csv", 5), ("b.csv", 3)):
        pd.DataFrame({"y": gpssm.systems.kink(rows).outputs[:, 0]}).to_csv(name, index=False)
    scores = table_of(command("score", "kink.pt", "a.csv", "b.csv"))
    assert scores["file"].tolist() == ["a"] * 5 + ["b"] * 3 and scores["row"].tolist()[4:6] == [4, 0]


def test_a_rounded_rate_of_stored_bins_loses_none(tmp_path):
    counts = np.random.default_rng(0).poisson(1, (3000, 4))
    np.savez(tmp_path / "counts.npz", rate=counts)
    table = Source(str(tmp_path / "counts.npz"), bin_width=0.07, sample_rate=14.286).load()
    np.testing.assert_array_equal(table.series.outputs[0], counts)
