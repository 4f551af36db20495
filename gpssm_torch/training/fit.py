"""`fit`: the Lightning module and a quiet Trainer, in one call."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from gpssm_torch.model import GPSSM
from gpssm_torch.training.datamodule import GPSSMDataModule
from gpssm_torch.training.module import GPSSMModule

TRAINER_DEFAULTS: dict[str, Any] = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": -1,  # the module ends the run
    "num_sanity_val_steps": 0,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "log_every_n_steps": 1,
}


class Progress(pl.Callback):
    """A progress bar with the bound. Its total is the limit on steps, and most runs stop well short of it."""

    def __init__(self) -> None:
        self.bar: Any = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if stage == "fit" and trainer.is_global_zero:
            self.bar = tqdm(total=module.settings.max_steps, desc="starting", unit="step", leave=False, mininterval=0.3)
            module.notify = self.bar.set_description

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:  # type: ignore[override]
        if self.bar is not None:
            self.bar.set_description(f"bound per row {module.schedule.bounds[-1]:.4f}", refresh=False)
            self.bar.update(module.schedule.step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:  # type: ignore[override]
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end  # type: ignore[assignment]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, none of which apply."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\..*")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def fit(
    y: Any,
    inputs: Any = None,
    *,
    model: GPSSM | None = None,
    progress: bool = True,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> GPSSM:
    """Learn a GP state-space model. It writes no files, and leaves the global random generators alone.

    Args:
        y: Outputs of shape (T,), (T, E) or (B, T, E), or a list of trials of unequal length: arrays, tensors or
            DataFrames, in any units. NaN marks an unobserved value.
        inputs: Known inputs, likewise, with a row for each row of `y`. `inputs[t]` drives the step from t to t + 1
            and feeds through to `y[t]`.
        model: A model that you have composed, or trained before. A copy of it is trained.
        progress: Show a progress bar.
        trainer: Arguments for Lightning's Trainer, such as {"accelerator": "gpu"}.
        **settings: Any field of `Settings`. The usual ones are `state_dim`, `likelihood`, `structure`, `history`,
            `num_inducing`, `kernel` and `seed`.

    Returns:
        The trained model, on the CPU.
    """
    module, data = GPSSMModule(model, **settings), GPSSMDataModule(y, inputs)
    if model is not None:
        data = GPSSMDataModule(model.series(y, inputs))
    # Naming the environment stops Lightning from probing for a cluster, which is slow and can start MPI.
    alone = (
        {} if trainer and {"devices", "num_nodes", "strategy"} & set(trainer) else {"plugins": [LightningEnvironment()]}
    )
    options: dict[str, Any] = TRAINER_DEFAULTS | alone | (trainer or {})
    options["callbacks"] = [*options.get("callbacks", ()), *([Progress()] if progress else [])]
    with quiet_lightning():
        try:
            pl.Trainer(**options).fit(module, datamodule=data)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C would end a notebook's kernel
            raise KeyboardInterrupt from stop
    return module.model.cpu().double()
