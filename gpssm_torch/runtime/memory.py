"""Refusing jobs that cannot fit in memory.

A container, a scheduler or `ulimit` may allow far less than the machine has free, and passing such a limit can kill
the process without a message. So the free memory is the least headroom under any of them.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

MIB = 2**20
GIB = 2**30
SMALLEST_CHECKED = 64 * MIB  # a check reads several files, which is too slow for the many small jobs

GROUPS = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")  # the control groups that this process belongs to


class _GroupFiles(NamedTuple):
    """Where one version of Linux's control groups states its figures."""

    limit: str
    usage: str
    reclaimable: str  # the entry of memory.stat for the part of the usage that is only cached files


_FILES_BY_CONTROLLER = {
    "": _GroupFiles("memory.max", "memory.current", "inactive_file"),  # version 2
    "memory": _GroupFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),  # version 1
}


def require_memory(num_bytes: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse a job before it starts if it needs more memory than is free."""
    if num_bytes < SMALLEST_CHECKED:
        return
    free = free_memory(device)
    if num_bytes > free:
        raise ValueError(f"{what} needs {num_bytes / GIB:,.1f} GiB, and {free / GIB:,.1f} GiB are free. {remedy}")


def free_memory(device: torch.device | None = None) -> float:
    """In bytes. On a GPU, what PyTorch has cached and is not using counts as free."""
    if device is not None and device.type == "cuda":
        unreserved, _ = torch.cuda.mem_get_info(device)
        return unreserved + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    headrooms = [psutil.virtual_memory().available, *_group_headrooms(), *_process_headrooms()]
    return max(0, min(headrooms))


def _group_headrooms() -> Iterator[int]:
    """What is left under each control group above this process, as containers and schedulers set them."""
    if not OWN_GROUPS.exists():
        return
    for line in OWN_GROUPS.read_text("utf-8").splitlines():
        _, controller, name = line.split(":", 2)
        if controller not in _FILES_BY_CONTROLLER:
            continue
        innermost = Path(name.lstrip("/"))
        for group in (innermost, *innermost.parents):
            with suppress(OSError, ValueError):  # no such group, or no limit
                yield _group_headroom(GROUPS / controller / group, _FILES_BY_CONTROLLER[controller])


def _group_headroom(folder: Path, files: _GroupFiles) -> int:
    limit = int((folder / files.limit).read_bytes())
    usage = int((folder / files.usage).read_bytes())
    statistics = folder / "memory.stat"
    if statistics.exists():
        for line in statistics.read_text("ascii").splitlines():
            name, _, amount = line.partition(" ")
            if name == files.reclaimable:
                usage -= int(amount)
    return limit - usage


def _process_headrooms() -> Iterator[int]:
    """What is left under `ulimit -v` and `ulimit -d`, and of a SLURM job's allocation."""
    process = psutil.Process()
    used = process.memory_info()
    if hasattr(process, "rlimit"):
        usage_by_resource = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: getattr(used, "data", 0)}
        for resource, usage in usage_by_resource.items():
            soft_limit, _ = process.rlimit(resource)
            if soft_limit != psutil.RLIM_INFINITY:
                yield soft_limit - usage
    allocated = _slurm_mebibytes()
    if allocated:
        yield allocated * MIB - used.rss


def _slurm_mebibytes() -> int:
    """The job's allocation on this node, or 0 if it has no limit or there is no job."""
    try:
        per_node = os.environ.get("SLURM_MEM_PER_NODE")
        if per_node:
            return int(per_node)
        return int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
    except (KeyError, ValueError):
        return 0
