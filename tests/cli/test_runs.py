"""A run's folder tells the truth, writing destroys nothing, and limits hold."""

import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from helpers import fit, same_state

import gpssm_torch as gpssm
from gpssm_torch.cli import run_folder
from gpssm_torch.report import page
from gpssm_torch.runtime import memory
from gpssm_torch.runtime.files import atomic_write

resource = pytest.importorskip("resource", reason="needs the signals, pipes and limits of POSIX")
RUN = Path("runs/latest")
RESUME = "fit", "--config", RUN / "config.yaml", "--ckpt_path", RUN
FIT = (
    "fit --data.path y.csv --data.outputs y --data.inputs u --model.state_dim 1 --model.refine false "
    "--model.num_inducing 5"
)


@pytest.fixture
def begun(command, monkeypatch):
    """Fits y.csv, without the report, which is slow."""
    monkeypatch.setattr(page, "write_report", lambda *_: None)
    pd.DataFrame({"y": gpssm.systems.kink(600).outputs[:, 0], "u": np.cos(np.arange(600.0) ** 2)}).to_csv(
        "y.csv", index=False
    )
    return lambda steps, *flags: command(*FIT.split(), "--model.max_steps", steps, *flags)


@pytest.mark.parametrize("refine", ["false", "true"])
def test_a_larger_limit_trains_on(begun, command, refine):
    assert "Raise max_steps" in begun(4, "--model.refine", refine)[1]
    scores = gpssm.load(RUN).record["holdout"]
    assert command(*RESUME, "--model.max_steps", 12)[0] == 0
    record = gpssm.load(RUN).record
    assert len(record["bound"]) == 12 and record["holdout"]["log_density"] == scores["log_density"]
    assert ("validation" in record) == (refine == "true")


def test_a_setting_that_cannot_change_is_refused_and_one_that_is_left_out_is_kept(begun, command):
    begun(4, "--model.seed", 3)
    config = (RUN / "config.yaml").read_text()
    for flag, value in (
        ("model.state_dim", 2),
        ("model.likelihood", "student_t"),
        ("model.seed", 1),
        ("data.holdout", 0.5),
    ):
        status, _, error = command(*RESUME, f"--{flag}", value)
        assert status == 2 and flag.partition(".")[2] in error and (RUN / "config.yaml").read_text() == config
    assert command(*FIT.split()[:7], "--ckpt_path", RUN)[0] == 0
    written = yaml.safe_load((RUN / "config.yaml").read_text())["model"]
    assert (written["state_dim"], written["seed"], written["refine"]) == (1, 3, False)


@pytest.mark.parametrize("column", ["y", "u"])
def test_one_changed_value_is_other_data(begun, command, column):
    begun(2)
    table = pd.read_csv("y.csv", float_precision="round_trip")
    table.loc[300, column] += 1
    table.to_csv("y.csv", index=False)
    assert "other data" in command(*RESUME)[2]


@pytest.mark.parametrize(("number", "status", "step"), [(signal.SIGTERM, 143, 23), (signal.SIGINT, 130, 20)])
def test_a_signal_leaves_a_run_that_resumes_exactly(begun, command, monkeypatch, number, status, step):
    begun(30)
    whole = gpssm.load(RUN)
    end = run_folder.RunFolder.on_train_batch_end

    def signalled(self, trainer, module, *arguments):
        if module.schedule.step == 23:
            signal.raise_signal(number)
        end(self, trainer, module, *arguments)

    with monkeypatch.context() as patch:
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        patch.setattr(run_folder.RunFolder, "on_train_batch_end", signalled)
        exit_status, _, error = begun(30)
        signal.signal(signal.SIGINT, handler)
    assert exit_status == status
    assert "earlier_1" in error and "gpssm fit --config runs/latest/config.yaml --ckpt_path" in error
    with pytest.warns(UserWarning, match="unfinished.*earlier_1"):
        assert len(gpssm.load(RUN).record["bound"]) == step
    assert command(*RESUME)[0] == 0 and same_state(gpssm.load(RUN), whole)


def test_a_full_disk_names_the_file_and_keeps_the_old_one(kink_model, tmp_path):
    path = tmp_path / "model.pt"
    kink_model.save(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match="model.pt.*still whole"):
            kink_model.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert same_state(gpssm.load(path), kink_model) and os.listdir(tmp_path) == ["model.pt"]


def test_no_output_replaces_what_is_read(begun, command):
    begun(2)
    os.link("y.csv", "hard.csv")
    os.symlink(RUN / "model.pt", "soft.pt")
    before = {path: path.read_bytes() for path in (Path("y.csv"), *RUN.iterdir())}
    for verb, output in [
        *(("score", path) for path in (*before, "hard.csv", "soft.pt")),
        ("update", "hard.csv"),
        ("update", RUN / "last.ckpt"),
    ]:
        status, _, error = command(verb, RUN, "y.csv", "--output", output)
        assert status == 2 and "would overwrite" in error
    assert all(path.read_bytes() == content for path, content in before.items())


def test_pipes_links_and_permissions_survive_a_write(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    private = tmp_path / "private"
    private.write_bytes(b"old")
    private.chmod(0o600)
    link = tmp_path / "link"
    link.symlink_to(private)
    with ThreadPoolExecutor() as pool:
        heard = pool.submit(pipe.read_bytes)
        for path in (pipe, link):
            with atomic_write(path) as file:
                file.write(b"new")
    assert heard.result() == private.read_bytes() == b"new" and pipe.is_fifo() and link.is_symlink()
    assert stat.S_IMODE(private.stat().st_mode) == 0o600


def test_the_limits_of_a_container_and_of_a_job_count(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {
        "step/memory.max": "max",
        "memory.max": "900",
        "memory.current": "500",
        "memory.stat": "anon 4\ninactive_file 30\n",
    }.items():
        (tmp_path / "job" / name).write_text(text)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(psutil.Process().memory_info().rss // 2**20 + 100))
    assert 0 < memory.free_memory() <= 110 * 2**20
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    assert memory.free_memory() == 430


Y = gpssm.systems.kink(200).outputs
HUGE = 10**8
SPIKES = gpssm.read_spikes([[0.5, 1.5]])
TOO_LARGE = {
    **{
        name: lambda _, name=name: fit(Y, **{"state_dim": 1, name: HUGE})
        for name in ("state_dim", "num_inducing", "num_particles", "num_segments")
    },
    "delay": lambda _: fit(Y, Y, delay=HUGE),
    "period": lambda _: fit(Y, period=HUGE),
    "history": lambda _: fit(np.abs(Y.round()), likelihood="poisson", history=HUGE),
    "channels": lambda _: fit(np.ones((20, 10**4))),
    "inputs": lambda _: fit(Y[:20], np.ones((20, 10**4))),
    "horizon": lambda model: model.forecast(Y, HUGE),
    "steps": lambda model: model.simulate(HUGE),
    "particles of a verb": lambda model: model.log_prob(Y, num_particles=HUGE),
    "samples of smooth": lambda model: model.smooth(Y, num_samples=HUGE),
    "samples of filter": lambda model: model.filter(Y, num_samples=HUGE),
    "samples of forecast": lambda model: model.forecast(Y, 2, num_samples=HUGE),
    "samples of simulate": lambda model: model.simulate(2, num_samples=HUGE),
    "samples of fixed_points": lambda model: gpssm.fixed_points(model, num_samples=10**5),
    "samples of limit_cycle": lambda model: gpssm.limit_cycle(model, num_samples=10**4),
    "functions": lambda model: model.transition.sample_functions(HUGE),
    "samples of the prior": lambda model: model.transition.sample_prior(10, num_samples=HUGE),
    "steps of the prior": lambda model: model.transition.sample_prior(10 * HUGE),
    "a transition": lambda _: gpssm.Transition(10**5),
    "a likelihood": lambda _: gpssm.LinearLikelihood(30, HUGE),
    "a simulated system": lambda _: gpssm.systems.kink(10 * HUGE),
    "bins": lambda _: SPIKES.bin(1e-9),
    "trials": lambda _: SPIKES.bin_trials(1e-6, [(0, 2)] * 1000),
    "a grid": lambda _: fit(pd.Series(Y[:, 0], np.arange(200.0)), time_step=1e-7),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_every_size_is_refused_under_a_cap(name, trained_kink):
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, limits[1]))
    try:
        with pytest.raises(ValueError, match="GiB|at most|limit|than the data|spreads"):
            TOO_LARGE[name](trained_kink)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_the_command_works_in_a_locale_that_is_not_utf8(tmp_path):
    pd.DataFrame({"Δp °C": Y[:40, 0]}).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "own.yaml").write_text(
        "data: {path: y.csv, outputs: Δp °C}\nmodel: {state_dim: 1, max_steps: 2}\n", "utf-8"
    )
    commands = [
        ["fit", "--config", "own.yaml"],
        list(map(str, RESUME)),
        ["forecast", str(RUN), "y.csv", "--horizon", "1"],
    ]
    script = f"import gpssm_torch.cli as c; raise SystemExit(sum(map(c.main, {commands})))"
    environment = os.environ | {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONIOENCODING": "cp1252",
    }
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert result.returncode == 0 and '"Δp °C_std"'.encode() in result.stdout, result.stderr
