"""The built-in smoothers by name, and as plain data."""

from typing import Any

from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.parallel import ParallelSmoother
from gpssm_torch.smoothers.particle import GibbsSmoother, ParticleSmoother
from gpssm_torch.smoothers.variational import VariationalSmoother
from gpssm_torch.ssm.protocol import Smoother

SMOOTHERS: dict[str, Any] = {
    "particle": ParticleSmoother,
    "kalman": KalmanSmoother,
    "parallel": ParallelSmoother,
    "gibbs": GibbsSmoother,
    "variational": VariationalSmoother,
}


def describe_smoother(smoother: Any) -> dict[str, Any]:
    """The smoother's name and options. Empty for a user's own smoother, which is not stored."""
    for name, kind in SMOOTHERS.items():
        if type(smoother) is kind:
            # A count may have been given as a NumPy integer, which is no plain data.
            options = {key: value if isinstance(value, str) else int(value) for key, value in vars(smoother).items()}
            return {"name": name, **options}
    return {}


def build_smoother(description: dict[str, Any]) -> Smoother:
    """The inverse of `describe_smoother`."""
    options = dict(description)
    kind = SMOOTHERS[options.pop("name")]
    if options.pop("is_default", False):
        return kind(**options).as_default()
    return kind(**options)
