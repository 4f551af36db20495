"""How the package's Numba functions are compiled and cached.

Python calls an `entry`. That calls `inner` and `inlined` functions, which are compiled into it and cached with it.
"""

import hashlib
import logging
import sys
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger("gpssm_torch")

# No reference counts: callers own every array, and atomic counting would dominate the short inner functions.
# Of the fast-math flags only fused multiply-add is allowed, so NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


def inner(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls. It cannot allocate."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """An `inner` function that must dissolve into its caller, so that its vectors stay in registers."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)


@cache
def _digest(folder: Path) -> str:
    """A short hash of all the folder's source."""
    digest = hashlib.sha256()
    for path in sorted(folder.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


class _Announcer(event.Listener):
    """Explains the pause, once, when one of our kernels is not in the cache. It listens only during a first call."""

    announced = threading.Lock()  # never released, so one thread alone prints, once

    def on_start(self, happening: Any) -> None:
        function = getattr(happening.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None)
        if str(module).startswith("gpssm_torch.") and self.announced.acquire(blocking=False):
            print(
                "gpssm: compiling CPU kernels. This takes up to half a minute, and later runs reuse them.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        pass


def entry(function: Callable[..., Any], *, allocates: bool = False) -> Any:
    """A kernel that Python calls: compiled on first use, cached on disk, and run without the GIL."""
    options = _OPTIONS | {"_nrt": allocates, "no_cfunc_wrapper": True}

    @cache
    def dispatcher() -> Any:
        # Numba checks only the entry's own file. The cache is named after the function, so the name covers the rest.
        folder = Path(function.__code__.co_filename).parent
        function.__qualname__ = f"{function.__name__}_{_digest(folder)}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            logger.warning("No folder can hold compiled kernels. Set NUMBA_CACHE_DIR to compile them only once.")
            return numba.njit(**options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        compiled = dispatcher()
        if compiled.overloads:  # it has run before
            return compiled(*arguments)
        with event.install_listener("numba:compile", _Announcer()):
            return compiled(*arguments)

    return call
