"""Elementary functions on lanes, free of branches and library calls. NaN stays NaN.

Each transcendental function reduces its argument to a short interval, and evaluates a polynomial there.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpssm_torch.fused.lanes import EXPONENT_BIAS, FRACTION_BITS, Lanes, Vector, reduction, uniform, vector_function
from gpssm_torch.runtime.jit import inlined

EXP_RANGE = 700.0  # a round number short of 708, beyond which e⁻ˣ is subnormal

_ROUNDER = 1.5 * 2.0**FRACTION_BITS  # adding this leaves no fractional bits, and the nearest integer in the lowest ones
_BITS_OF_TWO_TO_52 = (EXPONENT_BIAS + FRACTION_BITS) << FRACTION_BITS
_BITS_FROM_ROOT_TWO_TO_TWO = 0x00095F619980C433  # the bits of 2, less those of √2

# On an interval just wider than ±ln 2 / 2. Interpolating at Chebyshev points takes two terms fewer than Taylor's
# series for the same error.
_EXP_INTERPOLANT = np.polynomial.Chebyshev.interpolate(np.exp, 9, [-0.35, 0.35])
_EXP_SERIES: list[Any] = _EXP_INTERPOLANT.convert(kind=np.polynomial.Polynomial).coef.tolist()
# Taylor's series of 2 atanh(s) / s and sin(s) / s, in powers of s². Ten terms reach the rounding error.
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]


def _horner(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Σ c[k] xᵏ, for two coefficients or more."""
    result = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        result = result * x + coefficient
    return result


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Σ c[k] xᵏ, as an even and an odd Horner chain, which the CPU runs side by side."""
    square = x * x
    even = _horner(square, coefficients[0::2])
    odd = _horner(square, coefficients[1::2])
    return odd * x + even


@vector_function
def fill(x: Vector) -> Vector:
    """A float in every lane."""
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
    shift = _ROUNDER + EXPONENT_BIAS
    shifted = x * (1 / math.log(2)) + shift  # its lowest bits now hold the exponent field of 2ⁿ
    n = shifted - shift
    exp_remainder = _polynomial(x - n * math.log(2), _EXP_SERIES)
    two_to_n = (shifted.as_bits() << FRACTION_BITS).as_reals()
    return exp_remainder * two_to_n


@vector_function
def exp(x: Vector) -> Vector:
    """eˣ, which is 0 below −EXP_RANGE and infinite above EXP_RANGE."""
    bounded = at_most(at_least(x, -EXP_RANGE), EXP_RANGE)  # subnormal numbers are slow even in a discarded lane
    with_overflow = x.where(">", EXP_RANGE, math.inf, exp_in_range(bounded))
    return x.where("<", -EXP_RANGE, 0.0, with_overflow)


@vector_function
def log(x: Vector) -> Vector:
    """ln x = n ln 2 + 2 atanh((m − 1) / (m + 1)) for x = 2ⁿ m with m in [√½, √2).

    x must be positive and not subnormal. It may be infinite.
    """
    bits = x.as_bits()
    biased_n = (bits + _BITS_FROM_ROOT_TWO_TO_TWO) >> FRACTION_BITS  # the sum carries into the exponent from √2 on
    # An integer in the fraction of 2⁵² adds itself to that double, which spares a conversion.
    n = (biased_n | _BITS_OF_TWO_TO_52).as_reals() - (2.0**FRACTION_BITS + EXPONENT_BIAS)
    m = (bits - ((biased_n - EXPONENT_BIAS) << FRACTION_BITS)).as_reals()
    s = (m - 1.0) / (m + 1.0)
    logarithm = n * math.log(2) + s * _polynomial(s * s, _ATANH_SERIES)
    return x.where("<", math.inf, logarithm, x)


@vector_function
def cos_turns(turns: Vector) -> Vector:
    """cos 2πt = sin 2π(¼ − |t|) for |t| ≤ ½, where the sine's argument is within a quarter turn of zero."""
    whole_turns = (turns + _ROUNDER) - _ROUNDER
    angle = (absolute(turns - whole_turns) - 0.25) * (-2 * math.pi)
    return angle * _polynomial(angle * angle, _SINE_SERIES)


@reduction
def total(x: Vector) -> Any:
    return x.fold(Vector.__add__)


@reduction
def largest(x: Vector) -> Any:
    return x.fold(at_least)


@reduction
def first_lane(x: Vector) -> Any:
    return x.first_lane()


@inlined
def normal(counter: np.ndarray) -> Lanes:
    """Standard normal draws by the transform of Box and Muller (1958)."""
    radius = sqrt(-2.0 * log(uniform(counter)))
    return radius * cos_turns(uniform(counter))
