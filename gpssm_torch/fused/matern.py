"""The Matérn and RBF kernels, for compiled code and for NumPy. `gp/covariance.py` states them for PyTorch.

Let s be the squared distance between two inputs that have been multiplied by the inverse lengthscales. Those include
the factor √(2ν), or √½ for the RBF kernel. Then each kernel (Rasmussen and Williams, 2006) is

    k = (1 + a r + b r²) e⁻ʳ        with r = √s for a Matérn kernel, and r = s for the RBF kernel,

and its slope in s is

    dk/ds = ½ ((a − 1) / r + (2b − a) − b r) e⁻ʳ        or −e⁻ʳ for the RBF kernel.

Callers supply e⁻ʳ, which each has its own best way to compute. The rest is arithmetic, so the same two functions
serve lanes when compiled, and arrays through their `py_func`.
"""

import math
from typing import NamedTuple

from gpssm_torch.fused.lanes import Lanes
from gpssm_torch.fused.splicing import spliced

FARTHEST = 200.0  # kernels cap r here, where k is zero in effect, and k² is not yet a slow subnormal number
NEAREST = 1e-6  # floors r as a divisor: for ν = ½ the slope is infinite at 0, where only gaps of 0 multiply it


class Profile(NamedTuple):
    """A kernel as a function of distance."""

    squared: bool  # r is the squared distance
    a: float
    b: float


PROFILES = {  # by the smoothness ν
    0.5: Profile(squared=False, a=0.0, b=0.0),
    1.5: Profile(squared=False, a=1.0, b=0.0),
    2.5: Profile(squared=False, a=1.0, b=1 / 3),
    math.inf: Profile(squared=True, a=0.0, b=0.0),
}


@spliced
def covariance(profile: Profile, r: Lanes, decay: Lanes) -> Lanes:
    """k, where `decay` is e⁻ʳ."""
    return decay * ((r * profile.b + profile.a) * r + 1.0)


@spliced
def covariance_slope(profile: Profile, r: Lanes, decay: Lanes, floored_r: Lanes) -> Lanes:
    """dk/ds, where `decay` is e⁻ʳ, and `floored_r` is the greater of r and NEAREST."""
    if profile.squared:
        return decay * -1.0
    factor = 0.5 * ((profile.a - 1.0) / floored_r + (2 * profile.b - profile.a) - r * profile.b)
    return decay * factor
