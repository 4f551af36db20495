"""Settings that others, or a given model, leave without effect."""

from collections.abc import Collection

from torch import nn

from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GP_FAMILIES
from gpssm_torch.training.settings import Settings

PARTICLE_OPTIONS = ("num_particles", "lag", "proposal")
UNUSED_BY_SMOOTHER = dict.fromkeys(("kalman", "variational", "parallel"), PARTICLE_OPTIONS) | {
    "gibbs": ("lag", "proposal")
}


def _alike(ours: nn.Module, theirs: nn.Module | None) -> bool:
    """Whether a module of the model's can have been made from the user's, which it wraps or copies."""
    return theirs is not None and any(
        repr(part) == repr(theirs) and getattr(part, "nu", 0) == getattr(theirs, "nu", 0) for part in ours.modules()
    )


def contradicted(settings: Settings, named: Collection[str], model: GPSSM) -> list[str]:
    transition, likelihood, choice = model.transition, model.likelihood, settings.likelihood
    if isinstance(choice, str):
        same_family = likelihood.stored_form().get("family") == GP_FAMILIES.get(choice, choice)
        same_likelihood = same_family and (likelihood.gp is not None) == (choice in GP_FAMILIES)
    else:
        same_likelihood = _alike(likelihood, choice)
    agrees = {
        "state_dim": settings.state_dim in ("auto", transition.state_dim),
        "likelihood": same_likelihood,
        "structure": settings.structure == transition.structure,
        "history": settings.history == likelihood.history_length,
        "num_inducing": settings.num_inducing in (None, len(transition.gp.variational_strategy.inducing_points)),
        "kernel": settings.kernel is None or _alike(transition.gp.covar_module, settings.kernel),
        "mean": settings.mean is None or _alike(transition.gp.mean_module, settings.mean),
        "physics": settings.physics is None or (model.physics is not None and _alike(model.physics, settings.physics)),
        "variance": settings.variance == transition.variance,
        "transform": not model.record
        or settings.transform == "auto"
        or set(model.transform) == set(settings.transform if isinstance(settings.transform, list) else [1.0]),
    }
    return [name for name, agreed in agrees.items() if name in named and not agreed]


def warn_about_unused(settings: Settings, named: Collection[str], model: GPSSM | None) -> None:
    """Warn of each setting that will do nothing. `named` are those that the user passed."""

    def changed(*names: str) -> list[str]:
        return [name for name in names if getattr(settings, name) != getattr(Settings, name)]

    smoother, variance = settings.smoother, model.transition.variance if model else settings.variance
    warn_unused(changed(*UNUSED_BY_SMOOTHER.get(smoother, ())), f'smoother="{smoother}" has no such option')
    if settings.mode == "batch":
        warn_unused(changed("segment_length", "num_segments", "buffer"), 'mode="batch" uses no segments')
    if not settings.refine:
        warn_unused(changed("members") * (settings.members > 1), "refine=False gives a single model")
    if variance == "rbf":
        warn_unused(changed("objective"), 'variance="rbf" leaves nothing unexplained to count as noise')
    if model is not None:
        warn_unused(contradicted(settings, named, model), "the model that was passed keeps its own")
    elif isinstance(likelihood := settings.likelihood, Likelihood):
        own = {"state_dim": likelihood.state_dim, "history": likelihood.history_length}
        differing = [name for name in changed(*own) if getattr(settings, name) != own[name]]
        warn_unused(differing, "the likelihood that was passed has its own")
