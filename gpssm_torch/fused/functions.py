"""Elementary functions on lanes, free of branches and library calls. NaN stays NaN."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpssm_torch.fused.lanes import Lanes, Vector, reduction, uniform, vector_function
from gpssm_torch.runtime.jit import inlined

ROUNDER = 1.5 * 2.0**52  # adding this leaves no fractional bits, and the nearest integer in the lowest ones
EXP_RANGE = 700.0
# Interpolating at Chebyshev points takes two terms fewer than Taylor's series for the same error.
_EXP_SERIES: list[Any] = (
    np.polynomial.Chebyshev.interpolate(np.exp, 9, [-0.35, 0.35]).convert(kind=np.polynomial.Polynomial).coef.tolist()
)


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Σ c[k] xᵏ, as an even and an odd Horner chain, which the CPU runs side by side."""
    square, chains = x * x, []
    for *lower, second, top in (coefficients[0::2], coefficients[1::2]):
        chain = square * top + second
        for coefficient in reversed(lower):
            chain = chain * square + coefficient
        chains.append(chain)
    return chains[1] * x + chains[0]


@vector_function
def fill(x: Vector) -> Vector:
    return x


@vector_function
def sqrt(x: Vector) -> Vector:
    return x.call("sqrt")


@vector_function
def absolute(x: Vector) -> Vector:
    return x.call("fabs")


@vector_function
def at_least(x: Vector, bound: Vector) -> Vector:
    return x.where("<", bound, bound, x)


@vector_function
def at_most(x: Vector, bound: Vector) -> Vector:
    return x.where(">", bound, bound, x)


@vector_function
def exp_in_range(x: Vector) -> Vector:
    """eˣ = 2ⁿ eʳ with |r| ≤ ln 2 / 2, for |x| ≤ EXP_RANGE. The relative error is below 2e-13."""
    rounded = x * (1 / math.log(2)) + (ROUNDER + 1023)  # 1023 is the bias of a double's exponent
    n = rounded - (ROUNDER + 1023)
    return _polynomial(x - n * math.log(2), _EXP_SERIES) * (rounded.reinterpreted() << 52).reinterpreted()


@vector_function
def exp(x: Vector) -> Vector:
    """eˣ, which is 0 below −EXP_RANGE and infinite above EXP_RANGE."""
    bounded = at_most(at_least(x, -EXP_RANGE), EXP_RANGE)  # subnormal numbers are slow even in a discarded lane
    return x.where("<", -EXP_RANGE, 0.0, x.where(">", EXP_RANGE, math.inf, exp_in_range(bounded)))


@vector_function
def log(x: Vector) -> Vector:
    """ln x = n ln 2 + 2 atanh((m − 1) / (m + 1)) with m in [√½, √2), for positive normal x or infinity."""
    biased = (x.reinterpreted() + 0x00095F619980C433) >> 52  # the constant carries into the exponent from √2 on
    n = (biased | 0x4330000000000000).reinterpreted() - (2.0**52 + 1023)
    m = (x.reinterpreted() - ((biased - 1023) << 52)).reinterpreted()
    s = (m - 1.0) / (m + 1.0)
    return x.where("<", math.inf, n * math.log(2) + s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(10)]), x)


@vector_function
def cos_turns(turns: Vector) -> Vector:
    """cos 2πt, as a sine's series within a quarter turn of its zero."""
    angle = (absolute(turns - ((turns + ROUNDER) - ROUNDER)) - 0.25) * (-2 * math.pi)
    return angle * _polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)])


@reduction
def total(x: Vector) -> Any:
    return x.fold(Vector.__add__)


@reduction
def largest(x: Vector) -> Any:
    return x.fold(at_least)


@reduction
def first(x: Vector) -> Any:
    return x.fold(lambda own, _: own)


@inlined
def normal(counter: np.ndarray) -> Lanes:
    """Standard normal draws by the Box-Muller transform."""
    return sqrt(-2.0 * log(uniform(counter))) * cos_turns(uniform(counter))
