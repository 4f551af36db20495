import subprocess
import sys
from pathlib import Path

import pytest
import torch

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("device", ["simulated", pytest.param("cuda", marks=NO_GPU)])
def test_training_and_every_verb_stay_on_the_device_without_waiting_for_it(device):
    result = subprocess.run(
        [sys.executable, Path(__file__).with_name("device_checks.py"), device], capture_output=True, text=True
    )
    assert result.stdout.endswith("passed\n"), result.stderr
