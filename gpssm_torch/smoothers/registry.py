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
    """Empty for a user's own smoother, which is not stored."""
    for name, kind in SMOOTHERS.items():
        if type(smoother) is kind:
            return {"name": name, **{k: v if isinstance(v, str) else int(v) for k, v in vars(smoother).items()}}
    return {}


def build_smoother(description: dict[str, Any]) -> Smoother:
    return SMOOTHERS[description["name"]](**{key: value for key, value in description.items() if key != "name"})
