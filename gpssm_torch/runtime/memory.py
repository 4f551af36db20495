"""Refusing jobs that cannot fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_GROUP_FILES = {  # by controller: the limit, the use, and the part of the use that is only cached files
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _group_room() -> Iterator[float]:
    """What is left under each control group above this process, as containers and schedulers set them."""
    lines = OWN_GROUPS.read_text("utf-8").splitlines() if OWN_GROUPS.exists() else []
    for _, controller, name in (line.split(":", 2) for line in lines):
        if controller in _GROUP_FILES:
            (limit, use, cached), own = _GROUP_FILES[controller], Path(name.lstrip("/"))
            for folder in (GROUPS / controller / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no such group, or no limit
                    room = int((folder / limit).read_bytes()) - int((folder / use).read_bytes())
                    words = (
                        (folder / "memory.stat").read_text("ascii").split() if (folder / "memory.stat").exists() else []
                    )
                    yield room + (int(words[words.index(cached) + 1]) if cached in words else 0)


def _process_room() -> Iterator[float]:
    """What is left under `ulimit -v` and `ulimit -d`, and of a SLURM job's allocation."""
    process = psutil.Process()
    used = process.memory_info()
    if hasattr(process, "rlimit"):
        for kind, own in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", 0))):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - own
    with suppress(KeyError, ValueError):
        each = os.environ.get("SLURM_MEM_PER_NODE")
        if allocated := int(each or int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])):
            yield allocated * 2**20 - used.rss


def free_memory(device: torch.device | None = None) -> float:
    """In bytes. On a GPU, what PyTorch has cached and is not using counts as free."""
    if device is not None and device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
    return max(0, min(psutil.virtual_memory().available, *_group_room(), *_process_room(), float("inf")))


def require_memory(num_bytes: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse a job before it starts if it needs more memory than is free."""
    if num_bytes >= 2**26 and num_bytes > (free := free_memory(device)):
        raise ValueError(f"{what} needs {num_bytes / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free. {remedy}")
