"""Checks of arguments, and of optional packages."""

import importlib
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

_TRUE_WORDS = ("true", "yes", "on", "1")
_FALSE_WORDS = ("false", "no", "off", "0")


def require_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `minimum`."""
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def as_flag(name: str, value: Any) -> bool:
    """`value` as a bool. Words such as "no" mean what they say, where Python would take any word for true."""
    if isinstance(value, str):
        word = value.strip().lower()
        if word in _TRUE_WORDS:
            return True
        if word in _FALSE_WORDS:
            return False
    if value not in (True, False):
        warnings.warn(f"{name} takes True or False, and {value!r} counts as {bool(value)}.", stacklevel=3)
    return bool(value)


def warn_unused(names: Iterable[str], reason: str) -> None:
    """Say that these arguments, if there are any, have no effect. Refusing them would break released programs."""
    unused = list(names)
    if not unused:
        return
    subject = " and ".join(unused)
    verb = "has" if len(unused) == 1 else "have"
    warnings.warn(f"{subject} {verb} no effect: {reason}.", stacklevel=3)


def given(**arguments: Any) -> list[str]:
    """The names of the arguments that are not None."""
    return [name for name, value in arguments.items() if value is not None]


def import_extra(module: str, extra: str | None = None, needed_by: str = "This file") -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == module
        if is_absent:
            with_extra = f", or `pip install '.[{extra}]'` in a clone of gpssm-torch" if extra else ""
            raise ImportError(f"{needed_by} needs {module}. Run `pip install {module}`{with_extra}.") from error
        raise ImportError(
            f"{needed_by} needs {module}, which is installed but cannot be imported ({error}). "
            f"Try `pip install --upgrade {module}`."
        ) from error
