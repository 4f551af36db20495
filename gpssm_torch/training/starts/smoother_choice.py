"""Which smoothers may train a model, and which one its verbs use afterwards."""

from typing import Any

import numpy as np

from gpssm_torch.data.series import Series, Window
from gpssm_torch.model import GPSSM, PREDICTIVE_PARTICLES
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.parallel import ParallelSmoother
from gpssm_torch.smoothers.particle import GibbsSmoother, ParticleSmoother
from gpssm_torch.smoothers.registry import build_smoother
from gpssm_torch.smoothers.variational import VariationalSmoother
from gpssm_torch.ssm.protocol import Backend, Smoother
from gpssm_torch.training.settings import Settings

INTEGRATOR_LAG = 20  # rows. A longer lag smooths more, and leaves fewer distinct ancestors
LEAST_PARTICLE_NOISE = 1e-4  # as a share of a state's variance. Particles need process noise to stay apart


def make_smoother(name: str, settings: Settings, integrators: int) -> Smoother:
    """The smoother of this name, for a model with so many noiseless states."""
    if name == "parallel":
        return ParallelSmoother()
    if name == "kalman":
        return KalmanSmoother(backend=settings.backend)
    if name == "variational":
        return VariationalSmoother(backend=settings.backend)

    options: dict[str, Any] = {"backend": settings.backend}
    if settings.num_particles:
        options["num_particles"] = settings.num_particles
    if name == "gibbs":
        return GibbsSmoother(**options)

    if settings.lag:
        options.update(method="fixed_lag", lag=settings.lag)
    elif integrators:  # with noiseless states, backward simulation can only follow the ancestry, which collapses
        options.update(method="fixed_lag", lag=INTEGRATOR_LAG)
    return ParticleSmoother(proposal=settings.proposal, **options)


def asks_for_particles(settings: Settings) -> bool:
    if settings.smoother != "auto":
        return settings.smoother in ("particle", "gibbs")
    return bool(settings.num_particles or settings.lag or settings.proposal == "bootstrap")


def predictive_smoother(smoother: Smoother, counts: bool, asked_for_particles: bool = False) -> Smoother:
    """What the verbs of a model that was trained with `smoother` use. Laplace's evidence for counts is no density."""
    backend: Backend = getattr(smoother, "backend", "auto")
    is_gaussian = isinstance(smoother, KalmanSmoother | VariationalSmoother | ParallelSmoother)
    if is_gaussian and not counts:
        return KalmanSmoother(backend)
    num_particles = max(PREDICTIVE_PARTICLES, getattr(smoother, "num_particles", 0))
    particles = ParticleSmoother(num_particles, backend=backend)
    return particles if asked_for_particles else particles.as_default()


def _is_nearly_deterministic(model: GPSSM, settings: Settings) -> bool:
    if model.physics is not None:
        return True
    fixed = settings.fixed or {}
    process_noise = np.array(fixed.get("process_noise", 1.0), float)
    smallest_variance = model.transition.state_scaler.scale.min().item() ** 2
    return bool((process_noise < LEAST_PARTICLE_NOISE * smallest_variance).any())


def smoother_names(model: GPSSM, settings: Settings) -> list[str]:
    """The smoothers worth comparing. The first tries the starts."""
    if settings.smoother != "auto":
        return [settings.smoother]
    if asks_for_particles(settings):
        return ["particle"]
    if model.likelihood.map_name and _is_nearly_deterministic(model, settings):
        return ["kalman"]
    return list(model.likelihood.smoother_names())


def is_fused(model: GPSSM, series: Series, settings: Settings) -> bool:
    """Whether the compiled CPU kernels can smooth this model."""
    model = model.sessions()[series.session_of(0)]
    first_row = model.batch(series, [Window(0, 0, 1)])
    auxiliary = auxiliary_model(model.transition, model.likelihood, first_row, model.dtype)
    return driver.select(auxiliary, settings.backend) is not None


def users_smoother(model: GPSSM | None) -> Smoother | None:
    """The smoother that the user gave this model, which training leaves in place."""
    if model is None:
        return None
    smoother = model.assigned_smoother
    if model.sessions()[0].likelihood.has_full_readout and smoother == KalmanSmoother(
        model.backend
    ):  # the stage chose it
        return None
    trained_with = build_smoother(model.record["smoother"]) if "smoother" in model.record else ParticleSmoother()
    if smoother == predictive_smoother(trained_with, model.likelihood.counts):
        return None
    return smoother
