"""Stored files, written atomically and read without running code."""

import io
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from gpssm_torch.runtime.files import atomic_write
from gpssm_torch.storage.builtins import numpy_scalars_as_builtins, to_builtins

# In a run's folder.
MODEL_FILE = "model.pt"
CHECKPOINT_FILE = "last.ckpt"


def write_stored(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a file that `read_stored` opens, or else refuse and leave any earlier file as it is."""
    buffer = io.BytesIO()  # PyTorch would hide a full disk behind an error of its own
    torch.save(to_builtins(content), buffer)
    buffer.seek(0)
    unreadable = torch.serialization.get_unsafe_globals_in_checkpoint(buffer)
    if unreadable:
        raise ValueError(
            f"{path} was not written: it would hold {', '.join(sorted(unreadable))}, and could not be opened without "
            "running code. Keep only tensors, numbers, text, lists and dicts in model.record and in callbacks' states."
        )
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def read_stored(path: str | os.PathLike[str]) -> Any:
    """What `torch.save` wrote, after checking its checksums. A run's folder stands for its model."""
    file = _file_at(Path(path))
    if not file.is_file():
        raise FileNotFoundError(f"There is no model at {file}. `gpssm fit` prints where it writes one.")
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        return _load(file)
    except PermissionError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(f"{file} is truncated, damaged, or not a gpssm-torch model or checkpoint.") from error


def _file_at(path: Path) -> Path:
    if not path.is_dir():
        return path
    if (path / MODEL_FILE).exists():
        return path / MODEL_FILE
    return path / CHECKPOINT_FILE


def _load(file: Path) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        with numpy_scalars_as_builtins():
            return torch.load(file, map_location="cpu", weights_only=True)


def warn_if_unfinished(content: Any, path: str | os.PathLike[str]) -> None:
    """For a checkpoint from the middle of a run. It names the last finished model that the run moved aside."""
    training = content.get("gpssm_training")
    if not isinstance(training, dict):
        return
    has_stream = content["gpssm"].get("stream") is not None  # in format 1, only this marks the end of a run
    if training.get("finished", has_stream):
        return
    message = f"{path} holds an unfinished model: its training was stopped, or is still going on."
    earlier = _last_earlier_run(Path(path))
    if earlier is not None:
        message += f" An earlier, finished model is in {earlier}."
    warnings.warn(message, stacklevel=3)


def _last_earlier_run(path: Path) -> Path | None:
    folder = path if path.is_dir() else path.parent
    runs = [file.parent for file in folder.glob(f"earlier_*/{MODEL_FILE}")]
    # By length first, so that earlier_10 comes after earlier_9.
    return max(runs, key=lambda run: (len(run.name), run.name), default=None)
