"""Sharing the cores among independent jobs."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import threadpoolctl
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
_owners = SimpleNamespace(lock=threading.Lock(), count=0, threads=1, limits=None)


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
    with _owners.lock:  # the limits belong to the process, so the first thread in sets them and the last out lifts them
        if not _owners.count:
            _owners.threads, _owners.limits = threads, _thread_pools().limit(limits=1, user_api="blas")
        _owners.count += 1
    _local.workers = previous or _owners.threads
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _local.workers = previous
        torch.set_num_threads(threads if previous else _owners.threads)
        with _owners.lock:
            _owners.count -= 1
            if not _owners.count:
                _owners.limits.restore_original_limits()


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


@contextmanager
def among_ranks() -> Iterator[None]:
    """Let `shared_map` use the other processes of torch.distributed, which must all make the same calls."""
    _local.ranks = torch.distributed.is_available() and torch.distributed.is_initialized()
    try:
        yield
    finally:
        _local.ranks = False


def shared_map(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`parallel_map`, with the items dealt out among the ranks. Every rank gets all the results."""
    if not getattr(_local, "ranks", False):
        return parallel_map(job, items)
    rank, count = torch.distributed.get_rank(), torch.distributed.get_world_size()
    shares: list[Any] = [None] * count
    torch.distributed.all_gather_object(shares, parallel_map(job, items[rank::count]))
    return [shares[k % count][k // count] for k in range(len(items))]
