"""A member's torch modules as descriptions, from which untrained ones of the same shape are built.

GPyTorch's modules and ours are described by their constructors' arguments. A class of the user's is described by its
name alone, and `load` is given a new instance of it: a file never names anything to import.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import ScaleKernel
from torch import nn

from gpssm_torch.data.series import Session
from gpssm_torch.runtime.seeds import seeded, through_global_generator
from gpssm_torch.smoothers.registry import build_smoother, describe_smoother
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GPLikelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.likelihoods.module import ModuleLikelihood
from gpssm_torch.ssm.likelihoods.sessions import SessionLikelihood
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.storage import blueprint

LIKELIHOODS: dict[str, Any] = {"linear": LinearLikelihood, "gp": GPLikelihood, "module": ModuleLikelihood}

Description = dict[str, Any]
Instances = Mapping[str, nn.Module | None]  # of the user's classes, by role: kernel, mean, likelihood or physics


class MissingInstance(ValueError):
    """The file is sound, but needs an instance of the user's own class."""


class Modules(NamedTuple):
    """What a member is made of. Without a `smoother`, it takes the default."""

    transition: Transition
    likelihood: Likelihood
    smoother: Smoother | None


def describe_modules(member: Member) -> dict[str, Any]:
    transition = member.transition
    if member.physics is None:
        mean = _describe(transition.gp.mean_module)
    else:
        mean = {"physics": type(member.physics).__name__}
    return {
        "transition": {
            "state_dim": transition.state_dim,
            "input_dim": transition.input_dim,
            "num_inducing": len(transition.gp.variational_strategy.inducing_points),
            "structure": transition.structure,
            "variance": transition.variance,
        },
        "kernel": _describe(transition.gp.covar_module),
        "mean": mean,
        "likelihood": _describe_likelihood(member.likelihood),
        "smoother": describe_smoother(member.assigned_smoother) or None,
    }


def build_modules(payload: dict[str, Any], instances: Instances) -> Modules:
    """The untrained modules that a payload's tensors fit into."""
    with seeded(0, torch.device("cpu")), through_global_generator():  # some GPyTorch constructors draw initial values
        transition = _build_transition(payload, instances)
        likelihood = _build_likelihood(payload["likelihood"], transition, instances)
    smoother = build_smoother(payload["smoother"]) if payload["smoother"] else None
    return Modules(transition, likelihood, smoother)


def custom_roles(payload: dict[str, Any]) -> set[str]:
    """Which of kernel, mean, likelihood and physics are of the user's own classes."""
    roles = {role for role in ("kernel", "mean", "likelihood") if "custom" in payload[role]}
    if "physics" in payload["mean"]:
        roles.add("physics")
    if "custom" in payload["likelihood"].get("kernel", {}):
        roles.add("kernel")
    return roles


def _describe(module: nn.Module) -> Description:
    """A blueprint, if building from it really gives a module with the same tensors."""
    try:
        description = blueprint.describe(module)
        with seeded(0, torch.device("cpu")), through_global_generator():
            blueprint.build(description).load_state_dict(module.state_dict())
    except (blueprint.CustomClass, TypeError, RuntimeError, ValueError, AttributeError):
        return _describe_custom(module)
    return description


def _describe_custom(module: nn.Module) -> Description:
    if type(module) is not ScaleKernel:
        return {"custom": type(module).__name__}
    # The wrapper is ours, or as good as ours. Only what it wraps is the user's.
    scale = {
        "batch_shape": blueprint.describe(module.batch_shape),
        "outputscale_constraint": blueprint.describe(module.raw_outputscale_constraint),
        "outputscale_prior": blueprint.describe(getattr(module, "outputscale_prior", None)),
    }
    return {"custom": type(module.base_kernel).__name__, "scale": scale}


def _build(description: Description, role: str, instances: Instances) -> Any:
    if "custom" not in description:
        return blueprint.build(description)
    instance = instances.get(role)
    if instance is None:
        name = description["custom"]
        raise MissingInstance(
            f"This model has a {role} of the class {name}. Open it with load(path, {role}={name}(...))."
        )
    if "scale" not in description:
        return instance
    if isinstance(instance, ScaleKernel):
        instance = instance.base_kernel
    scale = {name: blueprint.build(value) for name, value in description["scale"].items()}
    return ScaleKernel(instance, **scale)


def _build_transition(payload: dict[str, Any], instances: Instances) -> Transition:
    kernel = _build(payload["kernel"], "kernel", instances)
    if "physics" not in payload["mean"]:
        return Transition(**payload["transition"], kernel=kernel, mean=_build(payload["mean"], "mean", instances))
    transition = Transition(**payload["transition"], kernel=kernel)
    transition.adopt_physics(_build({"custom": payload["mean"]["physics"]}, "physics", instances))
    return transition


def _describe_likelihood(likelihood: Likelihood) -> Description:
    if isinstance(likelihood, SessionLikelihood):
        parts = [_describe_likelihood(part) for part in likelihood.parts]
        return {"kind": "sessions", "parts": parts, "sessions": [session._asdict() for session in likelihood.known]}
    kinds = {kind: name for name, kind in LIKELIHOODS.items()}
    if type(likelihood) not in kinds:
        return {"output_dim": likelihood.output_dim, "kind": "custom", "custom": type(likelihood).__name__}
    description = {"output_dim": likelihood.output_dim, "kind": kinds[type(likelihood)]}
    for name, value in likelihood.stored_form().items():
        if name == "module":
            description["custom"] = type(value).__name__
        elif isinstance(value, nn.Module):
            description[name] = _describe(value)
        else:
            description[name] = value
    return description


def _build_likelihood(description: Description, transition: Transition, instances: Instances) -> Likelihood:
    if description["kind"] == "sessions":
        parts = [_build_likelihood(part, transition, instances) for part in description["parts"]]
        known = [
            Session(tuple(each["columns"]), tuple(each["names"] or ()) or None) for each in description["sessions"]
        ]
        return SessionLikelihood(parts, tuple(known))
    if description["kind"] == "custom":
        return _build(description, "likelihood", instances)
    arguments = [transition.state_dim, description["output_dim"], transition.input_dim]
    if "custom" in description:  # our wrapper of the user's module
        arguments.insert(0, _build(description, "likelihood", instances))
    keywords = {}
    for name, value in description.items():
        if name not in ("output_dim", "kind", "custom"):
            keywords[name] = _build(value, name, instances) if isinstance(value, dict) else value
    return LIKELIHOODS[description["kind"]](*arguments, **keywords)
