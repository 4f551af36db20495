"""What users of Lightning, PyTorch and Numba expect, against the real libraries."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import sympy
import torch
from helpers import fit, same_state
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, Timer
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from scipy import signal as systems

import gpssm_torch as gpssm
from gpssm_torch.cli import training
from gpssm_torch.training.lightning import module as lightning_module

Y = gpssm.systems.kink(150).outputs
QUICK = {"state_dim": 1, "max_steps": 45, "num_inducing": 6}
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*log_every_n_steps")


def train(data=None, ckpt_path=None, **options):
    quiet = {"accelerator": "cpu", "max_epochs": -1, "logger": False, "enable_progress_bar": False}
    quiet |= {
        "enable_model_summary": False,
        "enable_checkpointing": any(isinstance(c, ModelCheckpoint) for c in options.get("callbacks", ())),
    }
    module, trainer = gpssm.GPSSMModule(**QUICK), pl.Trainer(**quiet | options)
    trainer.fit(module, datamodule=data or gpssm.GPSSMDataModule(Y, holdout=0.2), ckpt_path=ckpt_path)
    return module.model


@pytest.fixture(scope="module")
def plain():
    return train()


def test_early_stopping_stops():
    model = train(callbacks=[EarlyStopping("bound", mode="max", min_delta=5, patience=1)])
    assert len(model.record["bound"]) == 20 and model.stream is not None


@pytest.mark.parametrize("epochs", [1, 2])
def test_a_limit_on_epochs_cuts_no_run_short(plain, epochs):
    assert same_state(train(max_epochs=epochs), plain)


def test_validation_feeds_checkpoints_and_loggers_and_changes_nothing(plain, tmp_path, monkeypatch):
    best, loggers = (
        ModelCheckpoint(tmp_path, monitor="val_log_density", mode="max", save_top_k=-1),
        [CSVLogger(tmp_path), TensorBoardLogger(tmp_path, "board")],
    )
    assert same_state(train(callbacks=[best], logger=loggers, log_every_n_steps=1), plain)
    logged = pd.read_csv(f"{loggers[0].log_dir}/metrics.csv")
    assert logged["bound"].count() == 45 and logged["val_log_density"].count() == len(best.best_k_models) == 5
    assert logged["val_log_density"].dropna().iloc[-1] == pytest.approx(plain.record["holdout"]["log_density"])
    assert b"val_log_density" in next(tmp_path.glob("board/*/events*")).read_bytes()
    monkeypatch.setattr(lightning_module, "prepare", None)  # a resumed run must not search again
    assert same_state(train(ckpt_path=tmp_path / "epoch=1-step=20.ckpt"), plain)


@pytest.mark.parametrize("limit", [{"max_time": {"microseconds": 1}}, {"callbacks": Timer({"microseconds": 1})}])
def test_a_time_limit_holds_for_the_second_stage_too(limit):
    y, _, u = gpssm.systems.spring(60)
    with pytest.warns(UserWarning, match="time ran out"):
        assert len(fit(y, u, state_dim=2, trainer=limit).record["bound"]) <= 1


@pytest.mark.parametrize(("number", "error"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)])
@pytest.mark.parametrize("searching", [False, True])
def test_signals_keep_their_meaning(number, error, searching, monkeypatch):
    handlers, prepare = [signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM)], lightning_module.prepare
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if searching and number == signal.SIGINT:
        monkeypatch.setattr(lightning_module, "prepare", lambda *args: signal.raise_signal(number) or prepare(*args))
    stop = pl.callbacks.LambdaCallback(on_train_batch_end=lambda *_: signal.raise_signal(number))
    with pytest.raises(error) as caught:
        fit(Y, **QUICK, trainer={"callbacks": stop})
    assert getattr(caught.value, "code", 143) == 143 and signal.getsignal(signal.SIGTERM) == handlers[1]
    assert signal.signal(signal.SIGINT, handlers[0]) is signal.default_int_handler


def test_one_process_runs_inside_a_slurm_allocation(command, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert command("fit", "--config", "kink", "--model.max_steps", 2, "--data.steps", 50)[0] == 0
    assert fit(Y, state_dim=1, max_steps=1, trainer={"devices": 1}).record["bound"].isfinite().all()


def test_apples_gpu_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(lightning_module, "prepare", None)
    monkeypatch.setattr(pl.strategies.SingleDeviceStrategy, "setup_environment", lambda _: None)
    monkeypatch.setattr(pl.strategies.SingleDeviceStrategy, "root_device", torch.device("mps"))
    with pytest.raises(ValueError, match="no float64"):
        fit(Y, **QUICK)


def test_the_private_methods_that_we_override_still_exist():
    """Without the first, a checkpoint could name classes to import."""
    private = [name for name, value in vars(training._Command).items() if name[0] == "_" != name[1] and callable(value)]
    assert "_parse_ckpt_path" in private and all(name in vars(LightningCLI) for name in private)


def test_a_log_gets_no_progress_bar_and_the_process_is_left_alone(capsys):
    before = dict(os.environ), torch.get_num_threads(), torch.get_default_dtype(), np.geterr()
    gpssm.fit(Y, **QUICK)
    assert capsys.readouterr() == ("", "") and before == (
        dict(os.environ),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        np.geterr(),
    )
    assert numba.njit(sympy.lambdify("x", sympy.Symbol("x") ** 2, "math"))(3.0) == 9
    assert not numba.core.event._registered["numba:compile"]


def differences(function, x):
    return torch.stack(
        [(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * torch.eye(len(x)).double()], -1
    )


@pytest.mark.parametrize("sampled", [False, True])
def test_function_transforms_and_compiling(spring, sampled):
    transition, x, u = spring[0].transition, torch.tensor([0.3, -0.2]).double(), torch.tensor([0.4]).double()
    draws = transition.sample_functions(2, seed=0)

    def step(x):
        return draws(x[None], u[None])[1, 0] if sampled else transition(x, u).mean

    for derivative in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(derivative(step)(x), differences(step, x), atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(
        torch.func.hessian(step)(x), differences(torch.func.jacrev(step), x), atol=1e-4, rtol=1e-4
    )
    torch.testing.assert_close(torch.func.vmap(step)(torch.stack([x, -x])), torch.stack([step(x), step(-x)]))
    torch.testing.assert_close(torch.compile(step, backend="eager", fullgraph=True)(x), step(x))


def test_linearise_is_what_scipy_takes(spring):
    model, u = spring[0], torch.tensor([0.2]).double()
    x = gpssm.fixed_points(model, u)[0].state
    matrices, values = model.linearise(x, u), model.estimates()
    np.testing.assert_allclose(matrices[0], differences(lambda x: model.transition(x, u).mean, x), atol=1e-5)
    np.testing.assert_allclose(
        np.c_[matrices[2:]], np.c_[values["emission_matrix"], values["feedthrough_matrix"]], atol=1e-9
    )
    moved = gpssm.fixed_points(model, u + 1e-3)[0].state - x
    gain = systems.dstep(systems.StateSpace(*matrices, dt=1), n=400)[1][0][-1, 0]
    assert gain == pytest.approx((matrices[2] @ moved.numpy() / 1e-3 + matrices[3][0]).item(), rel=0.01)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_verbs_are_safe_in_threads(kink_model, backend):
    kink_model.smoother, state = gpssm.ParticleSmoother(32, backend=backend), torch.get_rng_state()

    def verbs(seed):
        results = kink_model.forecast(Y[:20], 9, seed=seed).samples, kink_model.smooth(Y[:20], seed=seed).states
        return (
            *results,
            kink_model.simulate(9, seed=seed).states,
            kink_model.transition.sample_functions(seed=seed)([[1.0]]),
        )

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(verbs, range(12))), list(map(verbs, range(12))), atol=0, rtol=0)
    assert torch.equal(state, torch.get_rng_state())
