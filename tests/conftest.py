import copy
import os
from pathlib import Path

import pytest
import torch

import gpssm_torch as gpssm
from gpssm_torch.cli import main

torch.set_num_threads(1)  # the workers of pytest-xdist have the cores


@pytest.fixture(scope="session")
def recordings():
    folder = Path(os.environ.get("GPSSM_DATA", "recordings")).resolve()
    if not (folder / "plants").is_dir():
        pytest.skip("needs the public recordings: run scripts/fetch_data.py, or set GPSSM_DATA")
    return folder


@pytest.fixture(scope="session")
def trained_kink():
    return gpssm.fit(gpssm.systems.kink(500).outputs, state_dim=1, progress=False)


@pytest.fixture
def kink_model(trained_kink):
    return copy.deepcopy(trained_kink)


@pytest.fixture(scope="session")
def spring():
    """A model of the forced spring, and 800 rows of which it has seen the first 500."""
    y, _, u = gpssm.systems.spring(800)
    return gpssm.fit(y[:500], u[:500], state_dim=2, progress=False), y, u


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `gpssm` in a new folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
