"""Settings that others, or a given model, leave without effect. These are known before there are any data."""

from collections.abc import Collection, Iterable

from torch import nn

from gpssm_torch.model import GPSSM
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GP_FAMILIES
from gpssm_torch.ssm.likelihoods.mixed import FamilyChoice, family_of_each
from gpssm_torch.training.plan.omissions import Omission
from gpssm_torch.training.settings import Settings

PARTICLE_OPTIONS = ("num_particles", "lag", "proposal")
SEGMENT_OPTIONS = ("segment_length", "num_segments", "buffer")
UNUSED_BY_SMOOTHER = {
    "kalman": PARTICLE_OPTIONS,
    "variational": PARTICLE_OPTIONS,
    "parallel": PARTICLE_OPTIONS,
    "gibbs": ("lag", "proposal"),
}


def unused_settings(settings: Settings, named: Collection[str], model: GPSSM | None) -> tuple[Omission, ...]:
    """Each setting that will do nothing. `named` are those that the user passed."""
    omissions: list[Omission] = []

    def changed(names: Iterable[str]) -> list[str]:
        return [name for name in names if getattr(settings, name) != getattr(Settings, name)]

    def leave_out(names: Iterable[str], reason: str) -> None:
        omissions.extend(Omission(name, reason, is_setting=True) for name in names)

    smoother = settings.smoother
    leave_out(changed(UNUSED_BY_SMOOTHER.get(smoother, ())), f'smoother="{smoother}" has no such option')
    if settings.mode == "batch":
        leave_out(changed(SEGMENT_OPTIONS), 'mode="batch" uses no segments')
    if not settings.refine and settings.members > 1:
        leave_out(changed(["members"]), "refine=False gives a single model")
    variance = settings.variance if model is None else model.transition.variance
    if variance == "rbf":
        leave_out(changed(["objective"]), 'variance="rbf" leaves nothing unexplained to count as noise')
    if model is not None:
        leave_out(contradicted(settings, named, model), "the model that was passed keeps its own")
    elif isinstance(settings.likelihood, Likelihood):
        built_in = {"state_dim": settings.likelihood.state_dim, "history": _history(settings.likelihood)}
        differing = [name for name in changed(built_in) if getattr(settings, name) != built_in[name]]
        leave_out(differing, "the likelihood that was passed has its own")
    return tuple(omissions)


def contradicted(settings: Settings, named: Collection[str], model: GPSSM) -> list[str]:
    """Those of the `named` settings that describe another model than this."""
    transition = model.transition
    num_inducing = len(transition.gp.variational_strategy.inducing_points)
    agrees = {
        "state_dim": settings.state_dim in ("auto", transition.state_dim),
        "likelihood": _has_likelihood(model, settings.likelihood),
        "structure": settings.structure == transition.structure,
        "history": settings.history == _history(model.likelihood),
        "num_inducing": settings.num_inducing in (None, num_inducing),
        "kernel": _is_made_from(transition.gp.covar_module, settings.kernel),
        "mean": _is_made_from(transition.gp.mean_module, settings.mean),
        "physics": _is_made_from(model.physics, settings.physics),
        "variance": settings.variance == transition.variance,
        "transform": _allows_transform(model, settings),
    }
    return [name for name, agreed in agrees.items() if name in named and not agreed]


def _is_made_from(ours: nn.Module | None, given: nn.Module | None) -> bool:
    """Whether a module of the model's wraps or copies the `given` one, or none is given."""
    if given is None:
        return True
    if ours is None:
        return False
    # A Matérn kernel's smoothness is not in its repr.
    return any(
        repr(part) == repr(given) and getattr(part, "nu", 0) == getattr(given, "nu", 0) for part in ours.modules()
    )


def _history(likelihood: Likelihood) -> int:
    """As the setting counts it, without the slow averages."""
    return likelihood.stored_form().get("history", likelihood.history_length)


def _has_likelihood(model: GPSSM, choice: FamilyChoice | nn.Module) -> bool:
    likelihood = model.likelihood
    if isinstance(choice, nn.Module):
        return _is_made_from(likelihood, choice)
    family = likelihood.stored_form().get("family")
    if isinstance(choice, str) and choice in GP_FAMILIES:
        return likelihood.gp is not None and family == GP_FAMILIES[choice]
    if family is None or likelihood.gp is not None:
        return False
    num_channels = likelihood.output_dim
    try:
        return family_of_each(choice, num_channels, model.output_names) == family_of_each(family, num_channels)
    except ValueError:  # the choice is for other channels
        return False


def _allows_transform(model: GPSSM, settings: Settings) -> bool:
    """An untrained model takes any."""
    if not model.record or settings.transform == "auto":
        return True
    powers = settings.transform if isinstance(settings.transform, list) else [1.0]
    return set(model.transform) == set(powers)
