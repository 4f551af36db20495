"""The stored format: tensors and plain data only, so that `torch.load(weights_only=True)` opens it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import nn

from gpssm_torch.data.clock import Step
from gpssm_torch.data.series import Conventions
from gpssm_torch.data.warp import Warp
from gpssm_torch.gp.laplace import LaplacePosterior
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.runtime.seeds import borrowed, seeded
from gpssm_torch.smoothers.registry import build_smoother, describe_smoother
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GPLikelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.likelihoods.module import ModuleLikelihood
from gpssm_torch.ssm.member import Calibration, Member
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.stream import Cusum, OnlineState, Stream
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.ssm.tuning import Tuning
from gpssm_torch.storage import blueprint

FORMAT = "gpssm-torch"
VERSION = 2
CHECKPOINT_KEY = "gpssm"
LIKELIHOODS: dict[str, Any] = {"linear": LinearLikelihood, "gp": GPLikelihood, "module": ModuleLikelihood}


class MissingPart(ValueError):
    """The file is sound, but needs an instance of the user's own class."""


def _describe(module: nn.Module) -> dict[str, Any]:
    """A blueprint, if building from it really gives a module with the same tensors, or else the class's name."""
    try:
        description = blueprint.describe(module)
        with seeded(0, torch.device("cpu")), borrowed():
            blueprint.build(description).load_state_dict(module.state_dict())
    except (blueprint.CustomClass, TypeError, RuntimeError, ValueError, AttributeError):
        if type(module) is ScaleKernel:  # ours, or as good as ours: only what it wraps is the user's
            wrapper: dict[str, Any] = {
                "batch_shape": module.batch_shape,
                "outputscale_constraint": module.raw_outputscale_constraint,
            }
            wrapper["outputscale_prior"] = getattr(module, "outputscale_prior", None)
            return {
                "custom": type(module.base_kernel).__name__,
                "scale": {k: blueprint.describe(v) for k, v in wrapper.items()},
            }
        return {"custom": type(module).__name__}
    return description


def _build(description: dict[str, Any], role: str, custom: dict[str, nn.Module | None]) -> Any:
    if "custom" not in description:
        return blueprint.build(description)
    given = custom.get(role)
    if given is None:
        name = description["custom"]
        raise MissingPart(f"This model has a {role} of the class {name}. Open it with load(path, {role}={name}(...)).")
    if "scale" not in description:
        return given
    inner = given.base_kernel if isinstance(given, ScaleKernel) else given
    return ScaleKernel(inner, **{key: blueprint.build(value) for key, value in description["scale"].items()})


def _describe_likelihood(likelihood: Likelihood) -> dict[str, Any]:
    kind = next((name for name, known in LIKELIHOODS.items() if type(likelihood) is known), "custom")
    form = likelihood.stored_form() if kind in LIKELIHOODS else {"module": likelihood}
    own = {"custom": type(form.pop("module")).__name__} if "module" in form else {}
    parts = {name: _describe(value) if isinstance(value, nn.Module) else value for name, value in form.items()}
    return {"output_dim": likelihood.output_dim, "kind": kind, **own, **parts}


def _build_likelihood(stored: dict[str, Any], transition: Transition, custom: dict[str, nn.Module | None]) -> Any:
    own = [_build(stored, "likelihood", custom)] if "custom" in stored else []
    if stored["kind"] == "custom":
        return own[0]
    form = {name: value for name, value in stored.items() if name not in ("output_dim", "kind", "custom")}
    form = {name: _build(value, name, custom) if isinstance(value, dict) else value for name, value in form.items()}
    return LIKELIHOODS[stored["kind"]](*own, transition.state_dim, stored["output_dim"], transition.input_dim, **form)


def custom_roles(payload: dict[str, Any]) -> set[str]:
    """Which of kernel, mean, likelihood and physics are of the user's own classes."""
    parts = [(role, payload[role]) for role in ("kernel", "mean", "likelihood")]
    parts += [("physics", {"custom": None})] * ("physics" in payload["mean"])
    return {role for role, part in [*parts, ("kernel", payload["likelihood"].get("kernel", {}))] if "custom" in part}


def pack(mixture: Mixture) -> dict[str, Any]:
    """Everything that the model is, as a payload of the current format."""
    leader, *others = map(_pack_member, mixture.members, mixture.weights.T.tolist())
    return leader | {"others": others}


def stored_weights(payload: dict[str, Any]) -> np.ndarray:
    if not payload["bands"]:
        return np.ones((1, 1))
    return np.array([[band[1] for band in member["bands"]] for member in (payload, *payload["others"])]).T


def _pack_member(model: Member, weights: list[float]) -> dict[str, Any]:
    transition, stream = model.transition, model.stream
    return {
        "format": FORMAT,
        "version": VERSION,
        "transition": {
            "state_dim": transition.state_dim,
            "input_dim": transition.input_dim,
            "num_inducing": len(transition.gp.variational_strategy.inducing_points),
            "structure": transition.structure,
            "variance": transition.variance,
        },
        "kernel": _describe(transition.gp.covar_module),
        "mean": {"physics": type(model.physics).__name__} if model.physics else _describe(transition.gp.mean_module),
        "likelihood": _describe_likelihood(model.likelihood),
        "smoother": describe_smoother(model.smoother) or None,
        "tensors": {name: value.detach().cpu().clone() for name, value in model.state_dict().items()},
        "fixed": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "float32": model.dtype == torch.float32,
        "output_names": model.output_names and [str(name) for name in model.output_names],
        "input_names": model.input_names and [str(name) for name in model.input_names],
        "conventions": transition.conventions._asdict()
        | {"step": (step := transition.conventions.step) and list(step)},
        "stream": stream and [*(part.cpu().clone() for part in stream[:4]), stream.rows],
        "ledger": model.online_state and model.online_state._asdict() | {"alarm": tuple(model.online_state.alarm)},
        "record": model.record,
        "delay": list(model.delay),
        "recent_inputs": None if model.recent_inputs is None else torch.from_numpy(model.recent_inputs.copy()),
        "doubts": [part.laplace and list(part.laplace) for part in (transition, model.likelihood)],
        "occupied": None if transition.occupied is None else transition.occupied.cpu(),
        "tunings": [list(tuning) for tuning in model.tunings],
        "warp": model.likelihood.warp and list(model.likelihood.warp),
        "bands": [[own.horizon, weight, *own[1:]] for own, weight in zip(model.calibrations, weights, strict=False)],
        "others": [],
    }


def build_member(
    payload: dict[str, Any], custom: dict[str, nn.Module | None]
) -> tuple[Transition, Likelihood, Smoother | None]:
    """The untrained parts that a payload's tensors fit into."""
    with seeded(0, torch.device("cpu")), borrowed():  # some GPyTorch constructors draw initial values
        kernel, physics = _build(payload["kernel"], "kernel", custom), payload["mean"].get("physics")
        transition = Transition(
            **payload["transition"], kernel=kernel, mean=None if physics else _build(payload["mean"], "mean", custom)
        )
        if physics:
            transition.adopt_physics(_build({"custom": physics}, "physics", custom))
        likelihood = _build_likelihood(payload["likelihood"], transition, custom)
    return transition, likelihood, build_smoother(payload["smoother"]) if payload["smoother"] else None


def fill_member(model: Member, payload: dict[str, Any]) -> None:
    """Put a payload's values into a model made of `build_parts`."""
    model.load_state_dict(payload["tensors"])
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in payload["fixed"])
    model.output_names = payload["output_names"] and tuple(payload["output_names"])
    model.input_names = payload["input_names"] and tuple(payload["input_names"])
    conventions = payload["conventions"]
    model.transition.conventions = Conventions(
        **conventions | {"step": conventions["step"] and Step(*conventions["step"])}
    )
    model.stream, model.record = payload["stream"] and Stream(*payload["stream"]), payload["record"]
    model.online_state = (online_state := payload["ledger"]) and OnlineState(
        **online_state | {"alarm": Cusum(*online_state["alarm"])}
    )
    model.delay, model.calibrations = (
        tuple(payload["delay"]),
        [Calibration(band[0], *band[2:]) for band in payload["bands"]],
    )
    model.recent_inputs = None if payload["recent_inputs"] is None else payload["recent_inputs"].numpy()
    model.transition.laplace, model.likelihood.laplace = (
        doubt and LaplacePosterior(*doubt) for doubt in payload["doubts"]
    )
    model.transition.occupied, model.tunings = payload["occupied"], [Tuning(*part) for part in payload["tunings"]]
    model.likelihood.warp = payload["warp"] and Warp(*payload["warp"])
    if payload["float32"]:
        model.float()


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn whatever a malformed payload raises into one clear error."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"The stored model is damaged, or the modules passed to load don't fit it: {error!r}"
        ) from error


def payload_of(content: Any, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The payload in a model file or a checkpoint, in the current format."""
    payload = content.get(CHECKPOINT_KEY, content) if isinstance(content, dict) else None
    if not isinstance(payload, dict) or payload.get("format") != FORMAT or type(payload.get("version")) is not int:
        raise ValueError(f"{path} is a PyTorch file, but not a gpssm-torch model or checkpoint.")
    if payload["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {payload['version']}, which is newer than this release's {VERSION}. "
            "Upgrade gpssm-torch."
        )
    if payload["version"] == 1:  # a single model, without delays or a joint posterior
        with damage_reported():
            delay = [0] * payload["transition"]["input_dim"]
            source = payload["record"].get("source", {})
            step = [float(source["time_step"]), ""] if source.get("time_step") and not source.get("bin_width") else None
        payload = payload | {
            "version": 2,
            "delay": delay,
            "recent_inputs": None,
            "doubts": [None, None],
            "warp": None,
            "conventions": {"step": step},
            "occupied": None,
            "tunings": [],
            "ledger": None,
            "bands": [],
            "others": [],
        }
    return payload
