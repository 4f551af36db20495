"""Variational Gaussian process state-space models (Frigola, Chen and Rasmussen, 2014)."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Names load on first use, so that a program which only predicts never imports Lightning or matplotlib.
_HOMES = {
    "fit": "training.fit",
    "Settings": "training.settings",
    "GPSSMModule": "training.lightning.module",
    "GPSSMDataModule": "training.lightning.datamodule",
    "GPSSM": "model",
    "load": "model",
    "FilterState": "inference.filter_state",
    "Transition": "ssm.transition",
    "NaturalStrategy": "gp.strategy",
    "LinearLikelihood": "ssm.likelihoods.linear",
    "GPLikelihood": "ssm.likelihoods.gp",
    "ParticleSmoother": "smoothers.particle",
    "GibbsSmoother": "smoothers.particle",
    "KalmanSmoother": "smoothers.kalman",
    "ParallelSmoother": "smoothers.parallel",
    "VariationalSmoother": "smoothers.variational",
    "smooth_program": "smoothers.program",
    "read_table": "io.tables",
    "read_spikes": "io.spikes.read",
    "SpikeTrains": "io.spikes.trains",
    "co_smoothing": "evaluation.cosmoothing",
    "fixed_points": "evaluation.analysis",
    "latent_axes": "evaluation.axes",
    "limit_cycle": "evaluation.analysis",
}
_MODULES = {"plots": "report.plots", "systems": "data.systems"}

__all__ = [
    "GPSSM",
    "FilterState",
    "GPLikelihood",
    "GPSSMDataModule",
    "GPSSMModule",
    "GibbsSmoother",
    "KalmanSmoother",
    "LinearLikelihood",
    "NaturalStrategy",
    "ParallelSmoother",
    "ParticleSmoother",
    "Settings",
    "SpikeTrains",
    "Transition",
    "VariationalSmoother",
    "co_smoothing",
    "fit",
    "fixed_points",
    "latent_axes",
    "limit_cycle",
    "load",
    "plots",
    "read_spikes",
    "read_table",
    "smooth_program",
    "systems",
]

if TYPE_CHECKING:
    from gpssm_torch.data import systems
    from gpssm_torch.evaluation.analysis import fixed_points, limit_cycle
    from gpssm_torch.evaluation.axes import latent_axes
    from gpssm_torch.evaluation.cosmoothing import co_smoothing
    from gpssm_torch.gp.strategy import NaturalStrategy
    from gpssm_torch.inference.filter_state import FilterState
    from gpssm_torch.io.spikes.read import read_spikes
    from gpssm_torch.io.spikes.trains import SpikeTrains
    from gpssm_torch.io.tables import read_table
    from gpssm_torch.model import GPSSM, load
    from gpssm_torch.report import plots
    from gpssm_torch.smoothers.kalman import KalmanSmoother
    from gpssm_torch.smoothers.parallel import ParallelSmoother
    from gpssm_torch.smoothers.particle import GibbsSmoother, ParticleSmoother
    from gpssm_torch.smoothers.program import smooth_program
    from gpssm_torch.smoothers.variational import VariationalSmoother
    from gpssm_torch.ssm.likelihoods.gp import GPLikelihood
    from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
    from gpssm_torch.ssm.transition import Transition
    from gpssm_torch.training.fit import fit
    from gpssm_torch.training.lightning.datamodule import GPSSMDataModule
    from gpssm_torch.training.lightning.module import GPSSMModule
    from gpssm_torch.training.settings import Settings


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return getattr(home, name)


def __dir__() -> list[str]:
    return __all__
