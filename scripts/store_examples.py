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
from gpssm_torch.training.selection import tuning_curves

FOLDER = Path(__file__).parents[1] / "tests" / "stored" / f"v{VERSION}"
SALES = np.exp(np.sin(np.arange(60) * np.pi / 6) + 0.1 * np.random.default_rng(0).standard_normal(60))[:, None]


def with_behaviour() -> systems.Recording:
    """Nine units, and then the first state as a real channel."""
    counts, states, _ = systems.population(240, units=9, state_dim=2)
    return systems.Recording(np.c_[counts, states[:, 0]], states)


def two_sessions() -> np.ndarray:
    """Two trials, each padded with NaN for the other's nine units."""
    trials = systems.population(480, units=18, state_dim=2).outputs.reshape(2, 240, 18).astype(float)
    trials[0, :, 9:] = np.nan
    trials[1, :, :9] = np.nan
    return trials


class StopEarly(pl.Callback):
    """Ends the run just after its first checkpoint, as a kill would."""

    def due(self, module: Any) -> bool:
        """A plant stops inside its second-order stage."""
        return not module.model.transition.input_dim or module._stage is not None

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        if (Path(trainer.default_root_dir) / CHECKPOINT_FILE).exists() and self.due(module):
            raise SystemExit


def predictions(model: gpssm.GPSSM, y: np.ndarray, u: np.ndarray | None) -> dict[str, Any]:
    x = torch.linspace(-1, 1, 5 * model.transition.state_dim, dtype=torch.float64).reshape(5, -1)
    outputs, inputs = torch.tensor(y[:30]), None if u is None else torch.tensor(u[:30])
    following = model.transition(x, None if inputs is None else inputs[:5])
    model.smoother = gpssm.KalmanSmoother()  # it draws no random numbers
    return {
        "members": [member.estimates() for member in model.others],
        "forecast": model.forecast(outputs[:20], 10, inputs, num_samples=4000, seed=0).quantile([0.25, 0.5, 0.75]),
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
    tuning_curves.NUM_POINTS = 16  # keeps the files small
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    examples: dict[str, tuple[systems.Recording, dict[str, Any]]] = {
        "kink.pt": (systems.kink(200), {"state_dim": 1}),
        "spring.pt": (systems.spring(200), {"state_dim": 2, "likelihood": "student_t", "kernel": kernel, "members": 1}),
        "unit.pt": (
            systems.rhythmic_unit(400),
            {"state_dim": 2, "likelihood": "negative_binomial", "structure": "second_order", "history": 12},
        ),
        "plant.pt": (systems.spring(200), {"state_dim": 2, "delay": 2, "members": 3}),
        "population.pt": (systems.population(240, units=9, state_dim=2), {"state_dim": 2, "likelihood": "poisson"}),
        "behaviour.pt": (
            with_behaviour(),
            {"state_dim": 2, "likelihood": ["poisson"] * 9 + ["gaussian"], "members": 1},
        ),
        "series.pt": (systems.Recording(SALES, SALES), {"period": 12, "transform": "log", "members": 2}),
        "sensor.pt": (systems.bent_sensor(200), {"state_dim": 1, "likelihood": "gp", "members": 1}),
    }
    expected = {}
    for name, ((y, _, u), settings) in examples.items():
        model = gpssm.fit(y, u, num_inducing=8, max_steps=30, progress=False, **settings)
        model.update(y[:20], None if u is None else u[:20], new_sequence=True)
        model.save(FOLDER / name)
        expected[name] = predictions(model, y, u)
    trials = two_sessions()
    model = gpssm.fit(trials, likelihood="poisson", state_dim=2, num_inducing=8, max_steps=30, progress=False)
    model.save(FOLDER / "sessions.pt")
    expected["sessions.pt"] = predictions(model, trials[1], None)
    plant = ["--data.system=spring", "--data.steps=100", "--model.state_dim=2", "--model.num_inducing=8"]
    for name, (data, flags) in {"kink.ckpt": ("kink.pt", []), "plant.ckpt": ("plant.pt", plant)}.items():
        with tempfile.TemporaryDirectory() as run:
            flags += [
                "--model.max_steps=30",
                f"--trainer.default_root_dir={run}",
                "--trainer.callbacks+=__main__.StopEarly",
            ]
            try:
                main(["fit", "--config", "kink", *flags])
            except SystemExit:
                shutil.copy(Path(run) / CHECKPOINT_FILE, FOLDER / name)
        y, _, u = examples[data][0]
        expected[name] = predictions(gpssm.load(FOLDER / name), y, u)
    torch.save(expected, FOLDER / "expected.pt")
