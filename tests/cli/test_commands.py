import io
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import same_state

import gpssm_torch as gpssm
from gpssm_torch.cli import main
from gpssm_torch.cli.commands import MODEL_COMMANDS, TRAINER_COMMANDS

OUTPUT = "=<b>x</b> $a_{ $"
INPUT = "force"
TIME = "@when"
QUICK = ["--model.max_steps", 4, "--model.num_inducing", 8]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A finished run on a table with awkward names, a skipped step, and five rows to forecast."""
    folder = tmp_path_factory.mktemp("run")
    y, _, u = gpssm.systems.spring(200)
    y[-5:] = np.nan
    stamps = pd.date_range("2024-01-01", periods=200, freq="min").strftime("%Y-%m-%dT%H:%M")
    pd.DataFrame({TIME: stamps, OUTPUT: y[:, 0], INPUT: u[:, 0]}).drop(index=50).to_csv(folder / "log.csv", index=False)
    flags = ["--data.path", folder / "log.csv", "--data.time", TIME, "--data.inputs", INPUT, "--model.state_dim", 2]
    assert main(["fit", *map(str, [*flags, "--model.max_steps", 12, "--trainer.default_root_dir", folder])]) == 0
    return folder


def test_the_furnace_command(command, recordings):
    path = recordings / "plants" / "gas_furnace.csv"
    status, output, _ = command(
        "fit", "--data.path", path, "--data.outputs", "CO2", "--data.inputs", "InputGasRate", "--model.state_dim", 2
    )
    assert status == 0 and "linear autoregression" in output
    table = gpssm.read_table(path)
    assert gpssm.load("runs/latest/last.ckpt").log_prob(table[["CO2"]], table[["InputGasRate"]]).mean() > -0.5


def test_a_checkpoint_opens_with_no_other_file(run, tmp_path):
    shutil.copy(run / "last.ckpt", tmp_path)
    assert "gpssm" in torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert same_state(gpssm.load(tmp_path / "last.ckpt"), gpssm.load(run))


def test_results_carry_the_users_names_and_stamps_as_text(command, run):
    tables = {
        verb: pd.read_csv(io.StringIO(command(verb, run, run / "log.csv")[1]))
        for verb in ("forecast", "smooth", "simulate", "score")
    }
    assert list(tables["forecast"]) == [f"'{TIME}", *(f"'{OUTPUT}{suffix}" for suffix in ("", "_std", "_q05", "_q95"))]
    assert tables["forecast"].iloc[:, 0].tolist() == [f"2024-01-01T03:{minute}" for minute in range(15, 20)]
    np.testing.assert_allclose(tables["forecast"].iloc[:, 1], gpssm.systems.spring(200).outputs[-5:, 0], atol=0.4)
    assert len(tables["smooth"]) == len(tables["simulate"]) == 200 and tables["smooth"].notna().all().all()
    assert tables["score"]["log_density"].isna().sum() == 6


def test_update_learns_from_the_next_chunk(command, run):
    assert command("update", run / "model.pt", run / "log.csv", "--new_sequence", "--output", "next.pt")[0] == 0
    assert gpssm.load("next.pt").stream.rows == 200 and not same_state(gpssm.load("next.pt"), gpssm.load(run))


@pytest.mark.parametrize(
    ("verb", "expected"),
    [("validate", "val_log_density"), ("test", "test_log_density"), ("predict", "predictions.csv")],
)
def test_lightnings_other_commands(command, run, verb, expected):
    status, output, _ = command(verb, "--data.path", run / "log.csv", "--ckpt_path", run / "last.ckpt")
    assert status == 0 and expected in output


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.sources = []
        self.text = ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text(command, run):
    assert command("report", run, run / "log.csv")[0] == 0
    for page in (Page(run / "report.html"), Page("report.html")):
        assert OUTPUT in page.text and not {"b", "script"} & page.tags
        assert len(page.sources) == 10 and all(source.startswith("data:image/png") for source in page.sources)
        assert all(title in page.text for title in ("Held-out forecast", "Fixed point", "Calibration", "Filter health"))


def test_held_out_scores_come_from_before_the_rows_are_learned(command):
    y = gpssm.systems.kink(300).outputs
    np.save("y.npy", np.r_[y[:240], -y[240:]])
    assert command("fit", "--data.path", "y.npy", "--model.state_dim", 1)[0] == 0
    model = gpssm.load("runs/latest")
    assert model.log_prob(np.load("y.npy"))[240:].mean() > model.record["holdout"]["log_density"] + 0.3


@pytest.mark.parametrize("name", ["kink", "kink_svi", "kink_paper", "spikes_paper", "spikes_population"])
def test_example_configs_run_from_any_folder(command, name):
    spikes = np.random.default_rng(0).uniform(0, 12, (600, 1))
    np.savetxt("spikes.txt", np.c_[spikes, np.arange(600) % (1 if "paper" in name else 9)])
    data = ["--data.path", "spikes.txt"] if "spikes" in name else []
    status, output, _ = command("fit", "--config", f"configs/{name}.yaml", *QUICK, *data)
    assert status == 0 and ("bits per spike" in output) == ("spikes" in name)
    assert ("Spectrum" in Page("runs/latest/report.html").text) == ("spikes" in name)


def test_a_kernel_and_known_values_come_from_flags(command):
    kernel = ["--model.kernel", "gpytorch.kernels.MaternKernel", "--model.kernel.nu", 1.5]
    assert command("fit", "--config", "kink", *QUICK, *kernel, "--model.fixed", "{observation_noise: 0.9}")[0] == 0
    model = gpssm.load("runs/latest")
    assert model.transition.gp.covar_module.base_kernel.nu == 1.5
    assert model.estimates()["observation_noise"].item() == pytest.approx(0.9)


def test_a_second_run_keeps_the_first_and_its_config_repeats_it(command):
    command("fit", "--config", "kink", *QUICK)
    assert command("fit", "--config", "runs/latest/config.yaml")[0] == 0
    assert same_state(gpssm.load("runs/latest"), gpssm.load("runs/latest/earlier_1"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "--data.path"),
        ("train", "Choose from: fit"),
        ("fit LOG", "Give a file with --data.path"),
        ("fit --config kink --model.kernel rbf", "gpytorch.kernels.MaternKernel"),
        ("fit --data.path LOG --data.encoding utf-32", "The flag is --data.encoding"),
        ("fit --data.path absent.csv", "no file absent.csv"),
        ("fit --config absent", "examples: kink"),
        ("fit --data.path LOG", "looks like a time stamp"),
        ("fit --data.path LOG --data.outputs Force", "Did you mean 'force'"),
        ("fit --data.path LOG --state_dim 2", "Did you mean --model.state_dim"),
        ("fit --data.path LOG --model.statedim 2", "Did you mean --model.state_dim"),
        ("fit --config kink --model.state_dim two", "--model.state_dim takes"),
        ("fit --config kink --model.likelihood normal", "takes 'gaussian', .*'gp_poisson' or list or dict, got"),
        ("fit --config kink --model.likelihood poisson", "counts are whole numbers"),
        ("fit --config kink --trainer.accelerator mps", "--trainer"),
        ("fit --config kink --ckpt_path RUN/last.ckpt", "other data"),
        ("fit --config kink --ckpt_path RUN/model.pt", "not a checkpoint"),
        ("validate --config kink", "--ckpt_path"),
        ("forecast RUN", "MODEL TABLE"),
        ("forecast LOG LOG", "not a gpssm-torch model"),
        ("forecast RUN LOG --horizon 9", "future inputs for 5"),
        ("smooth RUN LOG --output LOG", "overwrite"),
        ("simulate RUN", "inputs"),
        ("update RUN/last.ckpt LOG", "--output"),
    ],
)
def test_a_mistake_is_one_line_that_says_what_to_do(command, run, line, message):
    status, _, errors = command(*line.replace("LOG", str(run / "log.csv")).replace("RUN", str(run)).split())
    (error,) = [text for text in errors.splitlines() if not text.startswith("gpssm: warning")]
    assert status == 2 and error.startswith("gpssm: error:") and re.search(message, error) and len(error) < 400


@pytest.mark.parametrize("name", [*TRAINER_COMMANDS, *MODEL_COMMANDS])
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main([name, "--help"])
    text = capsys.readouterr().out
    assert stop.value.code == 0 and "A column of time stamps" in text and len(text.splitlines()) < 130
