"""The files of a run: its config and checkpoint while it trains, and its model and report at the end."""

import os
from itertools import count
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.io import CheckpointIO

from gpssm_torch.runtime.files import atomic_write
from gpssm_torch.storage.files import CHECKPOINT_FILE, MODEL_FILE, read_stored, write_stored
from gpssm_torch.storage.payload import CHECKPOINT_KEY, payload_of

CONFIG_FILE, REPORT_FILE, PREDICTIONS_FILE = "config.yaml", "report.html", "predictions.csv"
CHECKPOINT_EVERY = 20  # steps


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

    def __init__(self, config: str) -> None:
        self.config = config

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        names = (CONFIG_FILE, CHECKPOINT_FILE, MODEL_FILE, REPORT_FILE, PREDICTIONS_FILE)
        earlier = [folder / name for name in names if (folder / name).exists()]
        if trainer.ckpt_path is not None and Path(trainer.ckpt_path).resolve().parent == folder.resolve():
            earlier = [path for path in earlier if path.name not in names[:2]]  # this run, carrying on
        if earlier:
            archive = next(path for number in count(1) if not (path := folder / f"earlier_{number}").exists())
            archive.mkdir()
            for path in earlier:
                path.rename(archive / path.name)
        with atomic_write(folder / CONFIG_FILE) as file:
            file.write(self.config.encode())

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if pl_module.schedule.step % CHECKPOINT_EVERY == 0 or pl_module.schedule.done:
            self.on_train_end(trainer, pl_module)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(Path(trainer.default_root_dir) / CHECKPOINT_FILE)
