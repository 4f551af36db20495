"""Write small models of the current format, from simulated data, with what they predict, for tests/stored.

Run it once for each new format version. Files of earlier versions are never written again.
"""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import pytorch_lightning as pl
import torch

import gpssm_torch as gpssm
from gpssm_torch import systems
from gpssm_torch.cli import main
from gpssm_torch.storage.files import CHECKPOINT_FILE
from gpssm_torch.storage.payload import VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "stored" / f"v{VERSION}"


class StopEarly(pl.Callback):
    """Ends the run just after its first checkpoint, as a kill would."""

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        if (Path(trainer.default_root_dir) / CHECKPOINT_FILE).exists():
            raise SystemExit


def predictions(model: gpssm.GPSSM, y: np.ndarray, u: np.ndarray | None) -> dict[str, Any]:
    x = torch.linspace(-1, 1, 5 * model.transition.state_dim, dtype=torch.float64).reshape(5, -1)
    outputs, inputs = torch.tensor(y[:30]), None if u is None else torch.tensor(u[:30])
    following = model.transition(x, None if inputs is None else inputs[:5])
    model.smoother = gpssm.KalmanSmoother()  # it draws no random numbers
    return {
        "x": x,
        "y": outputs,
        "inputs": inputs,
        "transition": (following.mean, following.stddev),
        "estimates": model.estimates(),
        "state": model.state if model.stream else None,
        "log_prob": model.log_prob(outputs, inputs),
    }


if __name__ == "__main__":
    FOLDER.mkdir(parents=True)
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    examples: dict[str, tuple[systems.Recording, dict[str, Any]]] = {
        "kink.pt": (systems.kink(200), {"state_dim": 1}),
        "spring.pt": (systems.spring(200), {"state_dim": 2, "likelihood": "student_t", "kernel": kernel}),
        "unit.pt": (
            systems.rhythmic_unit(400),
            {"state_dim": 2, "likelihood": "negative_binomial", "structure": "second_order", "history": 12},
        ),
        "sensor.pt": (systems.bent_sensor(200), {"state_dim": 1, "likelihood": "gp"}),
    }
    expected = {}
    for name, ((y, _, u), settings) in examples.items():
        model = gpssm.fit(y, u, num_inducing=8, max_steps=30, progress=False, **settings)
        model.update(y[:20], None if u is None else u[:20], new_sequence=True)
        model.save(FOLDER / name)
        expected[name] = predictions(model, y, u)
    with tempfile.TemporaryDirectory() as run:
        flags = ["--model.max_steps=30", f"--trainer.default_root_dir={run}", "--trainer.callbacks+=__main__.StopEarly"]
        try:
            main(["fit", "--config", "kink", *flags])
        except SystemExit:
            shutil.copy(Path(run) / CHECKPOINT_FILE, FOLDER / "kink.ckpt")
    expected["kink.ckpt"] = predictions(gpssm.load(FOLDER / "kink.ckpt"), examples["kink.pt"][0].outputs, None)
    torch.save(expected, FOLDER / "expected.pt")
