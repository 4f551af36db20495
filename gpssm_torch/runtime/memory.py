"""Refusing jobs that cannot fit in memory."""

import psutil
import torch


def require_memory(num_bytes: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse a job before it starts if it needs more memory than is free."""
    if num_bytes < 2**26:
        return
    on_cuda = device is not None and device.type == "cuda"
    free = torch.cuda.mem_get_info(device)[0] if on_cuda else psutil.virtual_memory().available
    if num_bytes > free:
        raise ValueError(f"{what} needs {num_bytes / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free. {remedy}")
