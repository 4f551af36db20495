"""The files of a run: its config and checkpoint while it trains, and its model and report at the end."""

import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml
from pytorch_lightning.plugins.io import CheckpointIO

from gpssm_torch.runtime.files import atomic_write, refuse_overwriting
from gpssm_torch.storage.files import CHECKPOINT_FILE, MODEL_FILE, read_stored, write_stored
from gpssm_torch.storage.payload import CHECKPOINT_KEY, payload_of
from gpssm_torch.training.lightning.resume import OBJECTS, describe

CONFIG_FILE, REPORT_FILE, PREDICTIONS_FILE = "config.yaml", "report.html", "predictions.csv"
RUN_FILES = (CONFIG_FILE, CHECKPOINT_FILE, MODEL_FILE, REPORT_FILE, PREDICTIONS_FILE)
CHECKPOINT_EVERY = 20  # steps


def shell_word(path: Path) -> str:
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))


class SafeCheckpoints(CheckpointIO):
    """Writes atomically, and reads only tensors and plain data, whatever `weights_only` says."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_stored(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        content = read_stored(path)
        payload_of(content, path)
        if CHECKPOINT_KEY not in content:
            raise ValueError(f"{path} is a saved model, not a checkpoint. Pass the run's {CHECKPOINT_FILE}.")
        return content

    def remove_checkpoint(self, path: Any) -> None:
        os.remove(path)


class RunFolder(pl.Callback):
    """Keeps the folder's checkpoint current. A step that is interrupted is never saved, as it may be half done."""

    def __init__(self, config: str, reads: Sequence[Path]) -> None:
        self.config, self.reads = config, reads
        self.mid_run = False  # the checkpoint is behind the model, and will be written at the end of a step
        self.resumable: Path | None = None  # the folder, once it holds this run's checkpoint

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        for name in RUN_FILES:
            refuse_overwriting(Path(trainer.default_root_dir) / name, self.reads, "--trainer.default_root_dir")

    def on_sigterm(self, *_: Any) -> None:
        """Lightning ends the run after the step. Outside the loop a step can be long, and all is saved."""
        if not self.mid_run:
            raise SystemExit(128 + signal.SIGTERM)

    def how_to_resume(self) -> str:
        if self.resumable is None:
            return "No checkpoint had been written."
        config, checkpoint = (shell_word(self.resumable / name) for name in (CONFIG_FILE, CHECKPOINT_FILE))
        return f"The checkpoint is whole. To go on: gpssm fit --config {config} --ckpt_path {checkpoint}"

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.mid_run = not pl_module.schedule.done
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        earlier = [folder / name for name in RUN_FILES if (folder / name).exists()]
        if trainer.ckpt_path is not None and Path(trainer.ckpt_path).resolve().parent == folder.resolve():
            earlier = [path for path in earlier if path.name not in RUN_FILES[:2] and not pl_module.finished]
            self.resumable = folder  # this run, carrying on
        if earlier:
            archive = next(path for number in count(1) if not (path := folder / f"earlier_{number}").exists())
            archive.mkdir()
            for path in earlier:
                path.rename(archive / path.name)
            print(f"gpssm: moved the earlier {', '.join(path.name for path in earlier)} to {archive}.", file=sys.stderr)
        config = yaml.safe_load(self.config)
        if trainer.ckpt_path is not None:  # what was not given has come from the checkpoint
            true = describe(pl_module.settings).items()
            config["model"] |= {name: value for name, value in true if name not in OBJECTS and "<" not in str(value)}
        with atomic_write(folder / CONFIG_FILE) as file:
            file.write(yaml.safe_dump(config, sort_keys=False).encode("ascii"))  # which every locale reads alike

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if pl_module.schedule.step % CHECKPOINT_EVERY == 0 or pl_module.schedule.done or trainer.received_sigterm:
            self.on_train_end(trainer, pl_module)
        self.mid_run = not pl_module.schedule.done

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(Path(trainer.default_root_dir) / CHECKPOINT_FILE)
        self.resumable = Path(trainer.default_root_dir)
