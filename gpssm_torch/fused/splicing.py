"""Naming the steps of a long kernel without compiling them twice."""

from collections.abc import Callable
from typing import Any

import numba


def spliced(function: Callable[..., Any]) -> Any:
    """A function whose body Numba pastes into each compiled caller, where the caller's options apply.

    An `inner` or `inlined` function is optimised alone, with all that it calls, and then again within its caller.
    That pays for code with several callers. For a step with one caller it only lengthens the compilation.
    """
    return numba.njit(inline="always")(function)
