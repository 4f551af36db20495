"""The noise families' densities inside the kernels. Each function serves lanes of particles and single floats.

A function takes (y, η, shape, ν, charged, added, uncertain), as `ssm/likelihoods/families.py` names them. η is the
predictor, and a GP emission leaves it a variance. That is `charged` in the bound, which averages the log density over
η, and `added` in a prediction, which averages the density. Unless `uncertain`, both are zero.

Every function returns all of `DensityTerms`. What a caller does not use is compiled away.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba.extending import overload

from gpssm_torch.fused import functions
from gpssm_torch.fused.lanes import Lanes
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import inlined

LARGEST_LOG_RATE = 40.0  # far above any count, and its exponential can still be summed in float32
LARGEST_BLUR = 6.0  # a log rate's variance beyond this would make a fixed-point iteration swing


class DensityTerms(NamedTuple):
    """One channel's log density as a function of η, around one value of it."""

    value: Lanes  # without the part that does not depend on η
    slope: Lanes
    curvature: Lanes  # minus the second derivative, or a positive stand-in for it
    step_limit: Lanes  # how far a Newton step may move η, or 0 for no limit


_DENSITIES: list[Any] = []


def density(function: Callable[..., DensityTerms]) -> int:
    """Compile a family's function into `density_terms`, and return the code that selects it."""
    _DENSITIES.append(inlined(function))
    return len(_DENSITIES) - 1


def _for_floats_and_lanes(on_float: Callable[..., float], on_lanes: Any) -> Any:
    """One function for compiled code, which is either of these according to its argument's type."""

    def function(x: Lanes) -> Lanes:
        raise NotImplementedError("only compiled code calls this")

    @overload(function, jit_options={"forceinline": True, "error_model": "numpy", "_nrt": False})
    def choose(x: Any) -> Any:
        chosen = on_float if isinstance(x, numba.types.Float) else on_lanes

        def call(x: Any) -> Any:
            return chosen(x)

        return call

    return function


@spliced
def _cap_float(x: float) -> float:
    return min(x, LARGEST_LOG_RATE)


@spliced
def _cap_lanes(x: Lanes) -> Lanes:
    return functions.at_most(x, LARGEST_LOG_RATE)


exp = _for_floats_and_lanes(math.exp, functions.exp)
log = _for_floats_and_lanes(math.log, functions.log)
sqrt = _for_floats_and_lanes(math.sqrt, functions.sqrt)
capped = _for_floats_and_lanes(_cap_float, _cap_lanes)


@spliced
def _no_limit(eta: Lanes) -> Lanes:
    """Zero, with the type of η."""
    return 0.0 * eta


@inlined
def _step_to_peak(y: float, eta: Lanes) -> Lanes:
    """A count's density peaks at η = log y. From below, Newton's step on an exponential would go far past that."""
    if y > 0:
        return math.log(y) - eta
    return _no_limit(eta)


@density
def gaussian(
    y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
) -> DensityTerms:
    """N(y | η, shape + added), less the charge of charged / (2 shape)."""
    residual = y - eta
    square = residual * residual
    variance = shape + added
    if uncertain:
        precision = 1 / shape
        value = -0.5 * (square / variance + log(added * precision + 1.0) + charged * precision)
    else:  # spare a division and a logarithm
        value = square * (-0.5 / shape)
    return DensityTerms(value, residual / variance, 1.0 / variance, _no_limit(eta))


@density
def student_t(
    y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
) -> DensityTerms:
    """The true curvature changes sign in the tails, so the weight of reweighted least squares stands in for it."""
    residual = y - eta
    square = residual * residual
    weight = (dof + 1) / (dof * shape + square)
    value = log(square * (1 / (dof * shape)) + 1.0) * (-0.5 * (dof + 1))
    return DensityTerms(value, residual * weight, weight, _no_limit(eta))


@density
def poisson(
    y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
) -> DensityTerms:
    """y η − exp η. A variance v raises the mean of exp η to exp(η + v / 2)."""
    log_rate = capped(eta + 0.5 * added)
    rate = exp(capped(log_rate + 0.5 * charged))
    return DensityTerms(y * log_rate - rate, y - rate, rate, _step_to_peak(y, eta))


@density
def negative_binomial(
    y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
) -> DensityTerms:
    """y η − (y + size) log(1 + exp η / size), where the size is `shape`."""
    rate = exp(capped(eta + 0.5 * charged))
    share = rate / (rate + shape)
    value = y * capped(eta) - (y + shape) * log(rate * (1 / shape) + 1.0)
    expected = (y + shape) * share
    return DensityTerms(value, y - expected, expected * (1.0 - share), _step_to_peak(y, eta))


@density
def bernoulli(
    y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
) -> DensityTerms:
    """−log(1 + the odds against y). A variance v widens the logistic curve by √(1 + π v / 8) (MacKay, 1992)."""
    width = sqrt(charged * (math.pi / 8) + 1.0)
    log_odds = eta * (1.0 - 2.0 * y) / width  # of the other outcome
    odds = exp(capped(log_odds))
    other_chance = odds / (odds + 1.0)
    value = (capped(log_odds) - log_odds - log(odds + 1.0)) * width  # past the cap, it falls linearly
    slope = other_chance * (2.0 * y - 1.0)
    newton_step = (odds + 1.0) * width  # in size: |slope| / curvature
    return DensityTerms(value, slope, other_chance / newton_step, capped(newton_step))


def _dispatch_from(code: int) -> Callable[..., DensityTerms]:
    """A chain of `if`s over the densities from `code` on. Numba cannot index a list of functions."""
    this_density = _DENSITIES[code]

    def last(
        family: int, y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
    ) -> DensityTerms:
        return this_density(y, eta, shape, dof, charged, added, uncertain)

    if code == len(_DENSITIES) - 1:
        return last
    later_densities = spliced(_dispatch_from(code + 1))

    def dispatch(
        family: int, y: float, eta: Lanes, shape: float, dof: float, charged: Lanes, added: Lanes, uncertain: bool
    ) -> DensityTerms:
        if family == code:
            return this_density(y, eta, shape, dof, charged, added, uncertain)
        return later_densities(family, y, eta, shape, dof, charged, added, uncertain)

    return dispatch


density_terms = inlined(_dispatch_from(0))  # takes a family's code, and then its function's arguments
