"""Killed, interrupted and distributed runs, in processes of their own."""

import _thread
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import kink_scores, same_state

import gpssm_torch as gpssm

FIT = [
    "fit",
    "--config",
    "kink_svi",
    "--data.steps",
    "1500",
    "--data.refit",
    "true",
    "--model.num_segments",
    "4",
    "--model.max_steps",
    "70",
]


def launch(arguments, module="gpssm_torch"):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(Path(__file__).parents[k]) for k in (1, 2)),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
    }

    def allow_ctrl_c():  # a background shell would have had it ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    return subprocess.Popen(
        [sys.executable, "-m", module, *arguments],
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=allow_ctrl_c,
    )


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_model(command, stop):
    process = launch(FIT)
    checkpoint = Path("runs/latest/last.ckpt")
    while not checkpoint.exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1] and process.returncode != 0
    assert len(gpssm.load(checkpoint).record["bound"]) < 70
    assert command(*FIT, "--ckpt_path", checkpoint)[0] == command(*FIT, "--trainer.default_root_dir", "whole")[0] == 0
    assert same_state(gpssm.load("runs/latest"), gpssm.load("whole"))


def test_a_kill_during_a_save_leaves_the_previous_file(tmp_path):
    (tmp_path / "model.pt").write_text("previous")
    code = (
        "import os\nfrom gpssm_torch.runtime.files import atomic_write\nwith atomic_write('model.pt') as f: "
        "f.write(b'x'); f.flush(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    assert (tmp_path / "model.pt").read_text() == "previous"


def test_ctrl_c_stops_the_fused_kernel_midway(trained_kink, monkeypatch):
    from gpssm_torch.fused import particles

    run_filter = particles.run_filter
    evidence = []

    def watched(*arguments):
        evidence.append(arguments[-2])
        threading.Timer(0.05, _thread.interrupt_main).start()
        run_filter(*arguments)

    trained_kink.log_prob([1.0])
    monkeypatch.setattr(particles, "run_filter", watched)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        trained_kink.log_prob(np.zeros(50_000), num_particles=50_000)
    signal.signal(signal.SIGINT, previous)
    assert evidence[0][-1] == 0  # the last row was never reached


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface as Linux does")
def test_two_processes_smooth_their_own_segments_and_end_with_one_model(command):
    process = launch(
        [*FIT, "--trainer.devices", "2", "--trainer.strategy", "ddp", "--trainer.callbacks+=rank_probe.Probe"]
    )
    _, errors = process.communicate()
    assert errors is not None and process.returncode == 0, errors
    first, second = (torch.load(f"rank_{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first.pop("states"), second.pop("states"))
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert kink_scores(gpssm.load("runs/latest"))[0] < 1.15


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface as Linux does")
def test_two_processes_share_a_plants_candidates_and_stretches_and_end_with_the_same_members(command):
    plant = "fit --data.system spring --data.steps 600 --data.holdout 0 --model.state_dim 2 --model.max_steps 5"
    process = launch(
        f"{plant} --trainer.devices 2 --trainer.strategy ddp --trainer.callbacks+=rank_probe.LongProbe".split()
    )
    _, errors = process.communicate()
    assert errors is not None and process.returncode == 0, errors
    first, second = (torch.load(f"rank_{rank}.pt") for rank in (0, 1))
    assert all(torch.equal(first[name], second[name]) for name in first.keys() - {"states"})
    model = gpssm.load("runs/latest")
    assert model.others and model.record["validation"]["error"] < model.record["validation"]["linear_error"]
