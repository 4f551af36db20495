"""The files of a run: its config and checkpoint while it trains, and its model and report at the end."""

import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml
from pytorch_lightning.plugins.io import CheckpointIO

from gpssm_torch.cli.commands import CONFIG_FILE, PREDICTIONS_FILE, REPORT_FILE
from gpssm_torch.runtime.files import atomic_write, refuse_overwriting
from gpssm_torch.storage.files import CHECKPOINT_FILE, MODEL_FILE, read_stored, write_stored
from gpssm_torch.storage.payload import CHECKPOINT_KEY, payload_of
from gpssm_torch.training.lightning.resume import OBJECTS, describe

RESULT_FILES = (MODEL_FILE, REPORT_FILE, PREDICTIONS_FILE)
RUN_FILES = (CONFIG_FILE, CHECKPOINT_FILE, *RESULT_FILES)
CHECKPOINT_EVERY = 20  # steps. It trades the time spent writing against the work that a kill loses


class SafeCheckpoints(CheckpointIO):
    """Writes atomically, and reads only tensors and plain data, whatever `weights_only` says."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_stored(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        content = read_stored(path)
        payload_of(content, path)  # refuses a file that is not ours
        if CHECKPOINT_KEY not in content:
            raise ValueError(f"{path} is a saved model, not a checkpoint. Pass the run's {CHECKPOINT_FILE}.")
        return content

    def remove_checkpoint(self, path: Any) -> None:
        os.remove(path)


class RunFolder(pl.Callback):
    """Keeps the folder's checkpoint current. A step that is interrupted is never saved, as it may be half done.

    Args:
        config: The YAML text that repeats this run.
        data_files: What the run reads, and so must not overwrite.
    """

    def __init__(self, config: str, data_files: Sequence[Path]) -> None:
        self.config = config
        self.data_files = data_files
        self.in_loop = False  # the checkpoint is behind the model, and can be written at the end of a step
        self.resumable_folder: Path | None = None  # set once the folder holds this run's checkpoint

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        for name in RUN_FILES:
            refuse_overwriting(Path(trainer.default_root_dir) / name, self.data_files, "--trainer.default_root_dir")

    def on_sigterm(self, *_: Any) -> None:
        """In the loop, Lightning ends the run after the step. Outside it the wait can be long, and all is saved."""
        if not self.in_loop:
            raise SystemExit(128 + signal.SIGTERM)

    def how_to_resume(self) -> str:
        if self.resumable_folder is None:
            return "No checkpoint had been written."
        config = _shell_word(self.resumable_folder / CONFIG_FILE)
        checkpoint = _shell_word(self.resumable_folder / CHECKPOINT_FILE)
        return f"The checkpoint is whole. To go on: gpssm fit --config {config} --ckpt_path {checkpoint}"

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.in_loop = not pl_module.schedule.done
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        resumes_here = trainer.ckpt_path is not None and Path(trainer.ckpt_path).resolve().parent == folder.resolve()
        if resumes_here:
            self.resumable_folder = folder
            if not pl_module.finished:  # further training will outdate them
                _archive(folder, RESULT_FILES)
        else:
            _archive(folder, RUN_FILES)

        config = yaml.safe_load(self.config)
        if trainer.ckpt_path is not None:  # what was not given has come from the checkpoint
            config["model"] |= _writable_settings(pl_module)
        with atomic_write(folder / CONFIG_FILE) as file:
            file.write(yaml.safe_dump(config, sort_keys=False).encode("ascii"))  # which every locale reads alike

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        schedule = pl_module.schedule
        if schedule.step % CHECKPOINT_EVERY == 0 or schedule.done or trainer.received_sigterm:
            self._save_checkpoint(trainer)
        self.in_loop = not schedule.done

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._save_checkpoint(trainer)

    def _save_checkpoint(self, trainer: pl.Trainer) -> None:
        folder = Path(trainer.default_root_dir)
        trainer.save_checkpoint(folder / CHECKPOINT_FILE)
        self.resumable_folder = folder


def _shell_word(path: Path) -> str:
    if os.name == "nt":
        return subprocess.list2cmdline([path])
    return shlex.quote(str(path))


def _archive(folder: Path, names: Sequence[str]) -> None:
    """Move those of the named files that exist into a new subfolder."""
    existing = [name for name in names if (folder / name).exists()]
    if not existing:
        return
    number = 1
    while (folder / f"earlier_{number}").exists():
        number += 1
    archive = folder / f"earlier_{number}"
    archive.mkdir()
    for name in existing:
        (folder / name).rename(archive / name)
    print(f"gpssm: moved the earlier {', '.join(existing)} to {archive}.", file=sys.stderr)


def _writable_settings(pl_module: Any) -> dict[str, Any]:
    """The settings in force, but for objects such as a kernel, whose descriptions the parser could not read back."""
    described = describe(pl_module.settings)
    return {name: value for name, value in described.items() if name not in OBJECTS and "<" not in str(value)}
