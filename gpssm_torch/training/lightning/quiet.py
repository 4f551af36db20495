"""A Trainer that shows our progress and nothing else."""

import logging
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.environments import ClusterEnvironment, LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException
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
        if stage != "fit" or not trainer.is_global_zero:
            return
        total = pl_module.settings.max_steps
        bar = tqdm(total=total, desc="starting", unit="step", leave=False, mininterval=0.3, disable=None)
        if bar.disable:  # the output is a log, and no terminal or notebook
            self.bar = None
        else:
            self.bar = bar
            pl_module.notify = bar.set_description

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        schedule = pl_module.schedule
        if self.bar is not None and self.bar.n < schedule.step:
            self.bar.set_description(f"bound per row {schedule.bounds[-1]:.4f}", refresh=False)
            self.bar.update(schedule.step - self.bar.n)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.on_train_end()


def lone_environment(options: Mapping[str, Any]) -> list[Any]:
    """The Trainer's plugins. For one process they name its environment, or Lightning would look for a cluster.

    That is slow, can start MPI, and fails inside a SLURM allocation of several tasks.
    """
    plugins = listed(options.get("plugins"))
    devices = options.get("devices", 1)
    has_one_device = str(devices) == "1" or (isinstance(devices, list) and len(devices) == 1)
    is_one_process = has_one_device and options.get("num_nodes", 1) == 1 and options.get("strategy", "auto") == "auto"
    has_environment = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
    if is_one_process and not has_environment:
        plugins.append(LightningEnvironment())
    return plugins


def listed(value: Any) -> list[Any]:
    """Lightning takes one callback or plugin, several, or None."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def usual_signals() -> Iterator[None]:
    """Lightning answers Ctrl-C with status 1, and may leave it ignored. It answers SIGTERM with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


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
