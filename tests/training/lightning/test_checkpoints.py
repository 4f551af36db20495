"""What a checkpoint holds: builtin values, the plan, and a stage that can go on."""

from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import gpssm_torch as gpssm
from gpssm_torch.training.lightning.quiet import TRAINER_DEFAULTS

STORED = Path(__file__).parents[2] / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def train(module, data, callbacks=(), **resume):
    trainer = pl.Trainer(**TRAINER_DEFAULTS, callbacks=list(callbacks))
    trainer.fit(module, datamodule=data, **resume)
    return trainer


def test_settings_hold_builtin_values():
    settings = gpssm.Settings(
        state_dim=np.int64(2),
        likelihood=np.str_("student_t"),
        segment_length=np.int32(20),
        learning_rate=np.float32(0.5),
        refine=np.False_,
        period=np.array([12, 24]),
        fixed={np.str_("observation_noise"): np.float64(0.1)},
    )
    values = [*vars(settings).values(), *settings.period, *settings.fixed, *settings.fixed.values()]
    assert not [value for value in values if isinstance(value, np.generic)]


def test_no_numpy_scalar_reaches_a_checkpoint(tmp_path):
    data = gpssm.GPSSMDataModule(gpssm.systems.kink(60).outputs, holdout=np.float64(0.2))
    data.facts = {"source": {"outputs": [np.str_("level")], "sample_rate": np.float64(10)}}
    module = gpssm.GPSSMModule(
        state_dim=np.int64(1),
        max_steps=2,
        likelihood=np.str_("student_t"),
        segment_length=np.int64(20),
        learning_rate=np.float64(0.1),
        fixed={np.str_("observation_noise"): np.float64(0.1)},
    )
    train(module, data).save_checkpoint(tmp_path / "run.ckpt")
    checkpoint = torch.load(tmp_path / "run.ckpt", weights_only=True)  # which refuses NumPy's scalars
    assert checkpoint["gpssm_training"]["plan"] == module.model.record["plan"]


def test_a_checkpoint_of_release_0_2_gets_a_plan_and_repeats_its_stage():
    path = STORED / "v2" / "plant.ckpt"
    state = torch.load(path, weights_only=True)["gpssm_training"]
    assert "plan" not in state and state["stage"]["phase"] == 1
    y, _, u = gpssm.systems.spring(100)
    module = gpssm.GPSSMModule()
    labels = []
    module.notify = labels.append
    train(module, gpssm.GPSSMDataModule(y, u, holdout=0.2, refit=state["split"][1]), ckpt_path=path, weights_only=True)
    assert labels == ["linear candidates", "nonlinear candidates", "checking the finalists"]
    assert module.model.record["plan"]["stage"]["kind"] == "plant candidates"
    assert "validation" in module.model.record


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_series_and_a_population_resume_inside_their_stage(likelihood, tmp_path):
    if likelihood == "poisson":
        y = gpssm.systems.population(200, units=8, state_dim=2).outputs
    else:
        y = np.sin(np.arange(70) * np.pi / 6) + 0.1 * np.random.default_rng(0).standard_normal(70)
    settings = {"state_dim": 2, "max_steps": 2, "num_inducing": 5, "likelihood": likelihood}

    def save_after_first_task(trainer, module, *_):
        if trainer.fit_loop.total_batch_idx == 2:
            trainer.save_checkpoint(tmp_path / "run.ckpt")

    whole = gpssm.GPSSMModule(**settings)
    train(whole, gpssm.GPSSMDataModule(y), [pl.callbacks.LambdaCallback(on_train_batch_end=save_after_first_task)])
    stage = torch.load(tmp_path / "run.ckpt", weights_only=True)["gpssm_training"]["stage"]
    assert stage["num_done"] == (0 if likelihood == "poisson" else 1)  # a population repeats its one task
    resumed = gpssm.GPSSMModule(**settings)
    train(resumed, gpssm.GPSSMDataModule(y), ckpt_path=tmp_path / "run.ckpt", weights_only=True)
    assert whole.model.likelihood.has_full_readout == (likelihood == "poisson")
    torch.testing.assert_close(resumed.model.likelihood.readout, whole.model.likelihood.readout, atol=0, rtol=0)
    forecasts = [module.model.forecast(y, 5, num_samples=10, seed=0).samples for module in (whole, resumed)]
    assert torch.equal(*forecasts)
