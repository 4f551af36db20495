"""Seeds that leave the global generators alone."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.runtime.checks import require_count


def resolve_seed(seed: int | None) -> int:
    """The given seed, or fresh entropy that leaves the global generators alone."""
    return secrets.randbits(62) if seed is None else require_count("seed", seed, 0)


def derive_seed(seed: int, *path: int) -> int:
    """An independent seed for the job that `path` names, so that results don't depend on the order of work."""
    # The length is mixed in because SeedSequence ignores trailing zeros.
    return int(np.random.SeedSequence([seed, len(path), *path]).generate_state(1, np.uint64)[0] >> np.uint64(2))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed PyTorch's global generator, which distributions draw from, and restore it afterwards."""
    devices = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=devices, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if devices:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def options_of(tensor: Tensor) -> dict[str, Any]:
    """The keywords with which a factory such as `torch.randn` makes a tensor of this dtype, on this device."""
    return {"dtype": tensor.dtype, "device": tensor.device}
