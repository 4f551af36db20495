"""Sharing the cores among independent jobs.

The package runs jobs side by side, each on one thread, in place of one job on many. The order of a job's sums then
does not depend on the number of cores, and neither does its result.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import threadpoolctl
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

POLL_SECONDS = 0.2  # on some systems a wait without a timeout does not notice Ctrl-C

# Of each thread: `workers` inside `single_threaded_math`, `stop` in a worker, and `ranks` inside `among_ranks`.
_local = threading.local()


@cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


class _BlasLimit:
    """Holds BLAS to one thread. That setting belongs to the process, so the first in sets it and the last lifts it."""

    def __init__(self) -> None:
        self.user_threads = 1  # PyTorch's setting when the first holder came in
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    def acquire(self, torch_threads: int) -> None:
        with self._lock:
            if self._holders == 0:
                self.user_threads = torch_threads
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limiter.restore_original_limits()


_blas_limit = _BlasLimit()


def worker_count() -> int:
    """How many threads `parallel_map` may use here: PyTorch's setting, as the user left it."""
    workers = getattr(_local, "workers", None)
    return torch.get_num_threads() if workers is None else workers


@contextmanager
def single_threaded_math() -> Iterator[None]:
    """Hand the cores to `parallel_map`. PyTorch and BLAS run on one thread, so their sums never depend on a count."""
    outer_workers = getattr(_local, "workers", None)
    threads_before = torch.get_num_threads()
    _blas_limit.acquire(threads_before)
    if outer_workers is None:
        # Another thread may have lowered PyTorch's setting already, so the user's is the one that the first saw.
        threads_before = _blas_limit.user_threads
        _local.workers = threads_before
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _local.workers = outer_workers
        torch.set_num_threads(threads_before)
        _blas_limit.release()


def stop_flag() -> np.ndarray:
    """A one-element array that turns non-zero when the enclosing `parallel_map` is interrupted.

    It is an array so that compiled code can watch it.
    """
    flag = getattr(_local, "stop", None)
    return np.zeros(1, np.int64) if flag is None else flag


def parallel_map(job: Callable[[Item], Result], items: Sequence[Item], *, inline: bool = False) -> list[Result]:
    """Run `job` on each item in worker threads. The caller only waits, so it can answer Ctrl-C at once."""
    in_worker = hasattr(_local, "stop")
    if inline or in_worker:
        return [job(item) for item in items]
    flag = np.zeros(1, np.int64)

    def start_worker() -> None:
        _local.stop = flag

    num_workers = max(1, min(worker_count(), len(items)))
    with ThreadPoolExecutor(num_workers, initializer=start_worker) as pool:
        try:
            futures = [pool.submit(job, item) for item in items]
            while wait(futures, timeout=POLL_SECONDS).not_done:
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
    """`parallel_map`, with the items dealt out in turn among the ranks. Every rank gets all the results."""
    if not getattr(_local, "ranks", False):
        return parallel_map(job, items)
    rank = torch.distributed.get_rank()
    num_ranks = torch.distributed.get_world_size()
    local_results = parallel_map(job, items[rank::num_ranks])
    results_by_rank: list[Any] = [None] * num_ranks
    torch.distributed.all_gather_object(results_by_rank, local_results)
    return [results_by_rank[index % num_ranks][index // num_ranks] for index in range(len(items))]
