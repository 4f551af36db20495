"""Stored files, written atomically and read without running code."""

import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from gpssm_torch.runtime.files import atomic_write

MODEL_FILE, CHECKPOINT_FILE = "model.pt", "last.ckpt"  # in a run's folder


def write_stored(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as file:
        torch.save(content, file)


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
