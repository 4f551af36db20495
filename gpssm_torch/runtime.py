"""Process-wide resources: random generators, threads, memory, files and optional packages."""

import importlib
import os
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import IO, Any, TypeVar

import numpy as np
import psutil
import threadpoolctl
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()


def require_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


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


@cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def worker_count() -> int:
    """How many threads `parallel_map` may use here: PyTorch's setting, as the user left it."""
    return getattr(_local, "workers", None) or torch.get_num_threads()


@contextmanager
def own_the_cores() -> Iterator[None]:
    """Hand the cores to `parallel_map`. PyTorch and BLAS run on one thread, so their sums never depend on a count."""
    previous, threads = getattr(_local, "workers", None), torch.get_num_threads()
    _local.workers = previous or threads
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(threads)
        _local.workers = previous


def stop_flag() -> np.ndarray:
    """A one-element array that turns non-zero when the enclosing `parallel_map` is interrupted."""
    flag = getattr(_local, "stop", None)
    return np.zeros(1, np.int64) if flag is None else flag


def parallel_map(job: Callable[[Item], Result], items: Sequence[Item], *, inline: bool = False) -> list[Result]:
    """Run `job` on each item in worker threads. The caller only waits, so it can answer Ctrl-C at once."""
    if inline or hasattr(_local, "stop"):
        return [job(item) for item in items]
    flag = np.zeros(1, np.int64)

    def enter() -> None:
        _local.stop = flag

    with ThreadPoolExecutor(max(1, min(worker_count(), len(items))), initializer=enter) as pool:
        try:
            futures = [pool.submit(job, item) for item in items]
            while wait(futures, timeout=0.2).not_done:
                pass
        except BaseException:
            flag[0] = 1
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


def require_memory(num_bytes: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse a job before it starts if it needs more memory than is free."""
    if num_bytes < 2**26:
        return
    on_cuda = device is not None and device.type == "cuda"
    free = torch.cuda.mem_get_info(device)[0] if on_cuda else psutil.virtual_memory().available
    if num_bytes > free:
        raise ValueError(f"{what} needs {num_bytes / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free. {remedy}")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces `path` only once it is complete and on disk."""
    target = Path(path).resolve()
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Give a file name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This file needs {module}. Run `pip install {module}`, or `pip install '.[{extra}]'` in a clone of "
            "gpssm-torch."
        ) from error
