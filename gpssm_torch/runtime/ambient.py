"""Keeping PyTorch's ambient settings, which a user makes for other work, out of this package's arithmetic.

TF32 and autocast round a float32 product's operands to 11 or 8 bits, which ruins the covariances of a filter. A default
device would put on a GPU the tensors that are meant for NumPy. Whatever is changed here is put back afterwards.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

AUTOCAST_DEVICES = ("cpu", "cuda", "xpu")
EXACT = "ieee"
INHERITED = "none"  # from `torch.backends.fp32_precision`, and exact if that is not set either

# PyTorch has two ways to lower the precision of products: one setting for all backends, and since 2.9, one for each.
_BACKENDS: list[Any] = []
if hasattr(torch.backends, "fp32_precision"):
    _BACKENDS = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


class _ProductSettings(NamedTuple):
    overall: str
    by_backend: list[str]


def _products_are_exact() -> bool:
    if _BACKENDS:  # the older way sets these too
        return all(backend.fp32_precision in (EXACT, INHERITED) for backend in _BACKENDS)
    return torch.get_float32_matmul_precision() == "highest"


def _make_products_exact() -> _ProductSettings:
    """Returns the settings as they were."""
    by_backend = [backend.fp32_precision for backend in _BACKENDS]
    for backend in _BACKENDS:
        backend.fp32_precision = EXACT
    overall = torch.get_float32_matmul_precision()  # it cannot be read while a backend contradicts it
    torch.set_float32_matmul_precision("highest")
    return _ProductSettings(overall, by_backend)


def _restore_products(settings: _ProductSettings) -> None:
    torch.set_float32_matmul_precision(settings.overall)
    for backend, precision in zip(_BACKENDS, settings.by_backend, strict=True):
        backend.fp32_precision = INHERITED  # an inherited value reads like any other, and should stay inherited
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision


class _ExactProducts:
    """That setting belongs to the process, so any thread that comes in may change it, and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._users_settings: _ProductSettings | None = None  # if they had to change

    def __enter__(self) -> None:
        with self._lock:
            if not _products_are_exact():
                self._users_settings = _make_products_exact()
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0 and self._users_settings is not None:
                _restore_products(self._users_settings)
                self._users_settings = None


_exact_products = _ExactProducts()


@contextmanager
def full_precision() -> Iterator[None]:
    """Float32 keeps all of its bits. Autocast belongs to a thread, and a new one starts without it."""
    with _exact_products, ExitStack() as stack:
        for device_type in AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        default_dtype = torch.get_default_dtype()
        if default_dtype in (torch.float16, torch.bfloat16):  # as within a step under Lightning's "bf16-true"
            stack.callback(torch.set_default_dtype, default_dtype)
            torch.set_default_dtype(torch.float32)
        yield


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make the CPU this thread's default device. Tensors for a model's device must name it."""
    if torch.empty(0).is_cpu:  # having a default device, even the CPU, slows every call of PyTorch
        yield
    else:
        with torch.device("cpu"):
            yield


@contextmanager
def usual_settings() -> Iterator[None]:
    with full_precision(), cpu_by_default():
        yield


def verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For what a user calls on a trained model: it runs under the `usual_settings`, and without gradients."""

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with usual_settings(), torch.no_grad():
            return function(*arguments, **keywords)

    return call
