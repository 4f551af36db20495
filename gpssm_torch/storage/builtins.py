"""NumPy values in stored content. `torch.save` writes them without a word, and a safe `torch.load` refuses them."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_allowlist_lock = threading.Lock()  # PyTorch has one allowlist for the whole process


def to_builtins(value: Any) -> Any:
    """A copy of nested containers, with Python's types in place of NumPy's, text for paths, and tensors on the CPU."""
    if isinstance(value, torch.Tensor):
        return value.cpu()
    if isinstance(value, np.generic):
        return _from_scalar(value)
    if isinstance(value, np.ndarray):
        return to_builtins(value.tolist())
    if isinstance(value, str):
        return str.__str__(value)  # a subclass, such as an enumeration's member, would be stored by its class
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {to_builtins(key): to_builtins(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_builtins(item) for item in value]
    if isinstance(value, tuple):
        return tuple(to_builtins(item) for item in value)
    return value


def _from_scalar(scalar: np.generic) -> Any:
    if scalar.dtype.kind == "f":
        return float(scalar.item())  # `item` leaves a long double as it is
    if scalar.dtype.kind in "mM":
        return str(scalar)
    if scalar.dtype.kind == "S":
        return scalar.item().decode(errors="replace")
    return scalar.item()


class _PickledDtype:
    """Stands in for `numpy.dtype` during unpickling. It keeps the type's code and byte order, and nothing else."""

    def __init__(self, code: str, *options: Any) -> None:
        self.code = code
        self.byte_order = "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.byte_order = state[1]


def _unpickled_scalar(pickled: _PickledDtype, data: bytes) -> Any:
    """Stands in for NumPy's constructor of scalars, which could also build arbitrary objects."""
    dtype = np.dtype(pickled.byte_order + pickled.code)
    if dtype.kind not in "biufUS":
        raise ValueError(f"A stored NumPy scalar must be a number or text, and this one is {dtype}.")
    if not data:
        return ""
    return _from_scalar(np.frombuffer(data, dtype)[0])


def _empty_bytes() -> bytes:
    return b""


@contextmanager
def numpy_scalars_as_builtins() -> Iterator[None]:
    """Let `torch.load(weights_only=True)` read the NumPy scalars that release 0.2.0 and earlier could store."""
    stand_ins: list[Any] = [
        (_PickledDtype, "numpy.dtype"),
        (_unpickled_scalar, "numpy._core.multiarray.scalar"),
        (_unpickled_scalar, "numpy.core.multiarray.scalar"),  # before NumPy 2
        (_empty_bytes, "builtins.bytes"),
    ]
    with _allowlist_lock, torch.serialization.safe_globals(stand_ins):
        yield
