"""Stored files, written atomically and read without running code."""

import io
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from gpssm_torch.runtime.files import atomic_write

MODEL_FILE, CHECKPOINT_FILE = "model.pt", "last.ckpt"  # in a run's folder


def write_stored(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    torch.save(content, buffer := io.BytesIO())  # PyTorch would hide a full disk behind an error of its own
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def warn_if_unfinished(content: Any, path: str | os.PathLike[str]) -> None:
    """For a checkpoint from the middle of a run. It names the last finished model that the run moved aside."""
    state = content.get("gpssm_training")
    if not isinstance(state, dict) or state.get("finished", content["gpssm"].get("stream") is not None):
        return
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    earlier = max(
        folder.glob(f"earlier_*/{MODEL_FILE}"), key=lambda file: (len(file.parent.name), file.parent.name), default=None
    )
    other = f" An earlier, finished model is in {earlier.parent}." if earlier else ""
    warnings.warn(
        f"{path} holds an unfinished model: its training was stopped, or is still going on.{other}", stacklevel=3
    )


def read_stored(path: str | os.PathLike[str]) -> Any:
    """What `torch.save` wrote, after checking its checksums. A run's folder stands for its model."""
    file = Path(path)
    if file.is_dir():
        file = file / (MODEL_FILE if (file / MODEL_FILE).exists() else CHECKPOINT_FILE)
    if not file.is_file():
        raise FileNotFoundError(f"There is no model at {file}. `gpssm fit` prints where it writes one.")
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        return torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(f"{file} is truncated, damaged, or not a gpssm-torch model or checkpoint.") from error
