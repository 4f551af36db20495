"""A Trainer that shows our progress and nothing else."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from tqdm.auto import tqdm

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

    def setup(self, trainer: pl.Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit" and trainer.is_global_zero:
            self.bar = tqdm(
                total=pl_module.settings.max_steps, desc="starting", unit="step", leave=False, mininterval=0.3
            )
            pl_module.notify = self.bar.set_description

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.bar is not None and self.bar.n < pl_module.schedule.step:
            self.bar.set_description(f"bound per row {pl_module.schedule.bounds[-1]:.4f}", refresh=False)
            self.bar.update(pl_module.schedule.step - self.bar.n)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.on_train_end()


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
