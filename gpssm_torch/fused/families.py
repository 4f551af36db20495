"""The noise families' densities inside the kernels. Each function serves lanes of particles and single floats.

A function takes (y, η, shape, ν, charged, added, uncertain), as `ssm.likelihoods.families` names them. Unless
`uncertain`, both variances are zero. It returns the part of the log density that depends on η, its slope, a positive
curvature, and how far a Newton step may move η, or 0 for no limit. What a caller does not use is compiled away.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

from gpssm_torch.fused import functions
from gpssm_torch.fused.lanes import Lanes
from gpssm_torch.runtime.jit import inlined

LARGEST_LOG_RATE = 40.0  # far above any count, and its exponential can still be summed in float32
LARGEST_BLUR = 6.0  # a log rate's variance beyond this would make a fixed-point iteration swing

Terms = tuple[Lanes, Lanes, Lanes, Lanes]
DENSITIES: list[Any] = []


def density(function: Callable[..., Terms]) -> int:
    """Compile a family's function into `terms`, and return the code that selects it."""
    DENSITIES.append(inlined(function))
    return len(DENSITIES) - 1


def _either(on_float: Callable[..., float], on_lanes: Any) -> Any:
    def function(x: Lanes) -> Lanes:
        raise NotImplementedError("only compiled code calls this")

    @overload(function, jit_options={"forceinline": True, "error_model": "numpy", "_nrt": False})
    def choose(x: Any) -> Any:
        chosen = on_float if isinstance(x, numba.types.Float) else on_lanes

        def call(x: Any) -> Any:
            return chosen(x)

        return call

    return function


exp, log, sqrt = (_either(getattr(math, name), getattr(functions, name)) for name in ("exp", "log", "sqrt"))
capped = _either(inlined(lambda x: min(x, LARGEST_LOG_RATE)), inlined(lambda x: functions.at_most(x, LARGEST_LOG_RATE)))


@density
def gaussian(y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool) -> Terms:
    value = (y - eta) * (y - eta) * (-0.5 / shape)
    if uncertain:  # otherwise spare a division and a logarithm
        value = -0.5 * (
            (y - eta) * (y - eta) / (shape + added) + log(added * (1 / shape) + 1.0) + charged * (1 / shape)
        )
    return value, (y - eta) / (shape + added), 1.0 / (shape + added), 0.0 * eta


@density
def student_t(y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool) -> Terms:
    square = (y - eta) * (y - eta)
    weight = (dof + 1) / (dof * shape + square)
    return log(square * (1 / (dof * shape)) + 1.0) * (-0.5 * (dof + 1)), (y - eta) * weight, weight, 0.0 * eta


@inlined
def _to_peak(y: float, eta: Lanes) -> Lanes:
    return math.log(y) - eta if y > 0 else 0.0 * eta


@density
def poisson(y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool) -> Terms:
    lifted = capped(eta + 0.5 * added)
    rate = exp(capped(lifted + 0.5 * charged))
    return y * lifted - rate, y - rate, rate, _to_peak(y, eta)


@density
def negative_binomial(
    y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
) -> Terms:
    rate = exp(capped(eta + 0.5 * charged))
    share = rate / (rate + shape)
    value = y * capped(eta) - (y + shape) * log(rate * (1 / shape) + 1.0)
    return value, y - (y + shape) * share, (y + shape) * share * (1.0 - share), _to_peak(y, eta)


@density
def bernoulli(y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool) -> Terms:
    width = sqrt(charged * (math.pi / 8) + 1.0)
    against = eta * (1.0 - 2.0 * y) / width  # the log odds of the other outcome
    odds = exp(capped(against))
    miss = odds / (odds + 1.0)
    value = (capped(against) - against - log(odds + 1.0)) * width
    return value, miss * (2.0 * y - 1.0), miss / ((odds + 1.0) * width), capped((odds + 1.0) * width)


def _from(code: int) -> Any:
    """One function that picks among the densities from `code` on. Numba cannot index a list of them."""
    own, final = DENSITIES[code], code == len(DENSITIES) - 1
    rest: Any = None if final else _from(code + 1)

    def only(family: int, arguments: tuple[Any, ...]) -> Terms:
        return own(*arguments)

    def pick(family: int, arguments: tuple[Any, ...]) -> Terms:
        return own(*arguments) if family == code else rest(family, arguments)

    return inlined(only if final else pick)


terms = _from(0)
