"""The stored format: tensors and plain data only, so that `torch.load(weights_only=True)` opens it."""

import dataclasses
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.kernels import ScaleKernel
from torch import nn

from gpssm_torch import blueprint
from gpssm_torch.gp.transition import Transition
from gpssm_torch.likelihoods.base import Likelihood
from gpssm_torch.likelihoods.gp import GPLikelihood
from gpssm_torch.likelihoods.linear import LinearLikelihood
from gpssm_torch.likelihoods.module import ModuleLikelihood
from gpssm_torch.online import Stream
from gpssm_torch.runtime import atomic_write, seeded
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import GibbsSmoother, ParticleSmoother
from gpssm_torch.smoothers.protocol import Smoother
from gpssm_torch.smoothers.variational import VariationalSmoother

if TYPE_CHECKING:
    from gpssm_torch.model import GPSSM

FORMAT = "gpssm-torch"
VERSION = 1
CHECKPOINT_KEY = "gpssm"
MODEL_FILE, CHECKPOINT_FILE = "model.pt", "last.ckpt"  # in a run's folder

SMOOTHERS: dict[str, Any] = {
    "particle": ParticleSmoother,
    "kalman": KalmanSmoother,
    "gibbs": GibbsSmoother,
    "variational": VariationalSmoother,
}


class MissingPart(ValueError):
    """The file is sound, but needs an instance of the user's own class."""


def describe_smoother(smoother: Smoother) -> dict[str, Any] | None:
    """None for a user's own smoother, which is not stored."""
    name = next((name for name, kind in SMOOTHERS.items() if type(smoother) is kind), None)
    options = dataclasses.asdict(smoother) if name else {}  # type: ignore[call-overload]
    return name and {"name": name, **{k: v if isinstance(v, str) else int(v) for k, v in options.items()}}  # type: ignore[return-value]


def build_smoother(description: dict[str, Any] | None) -> Smoother | None:
    if description is None:
        return None
    return SMOOTHERS[description["name"]](**{key: value for key, value in description.items() if key != "name"})


def _describe(module: nn.Module) -> dict[str, Any]:
    """A blueprint, if building from it really gives a module with the same tensors, or else the class's name."""
    try:
        description = blueprint.describe(module)
        with seeded(0, torch.device("cpu")):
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
    description: dict[str, Any] = {"output_dim": likelihood.output_dim}
    if isinstance(likelihood, ModuleLikelihood):
        return description | {"kind": "module", "custom": type(likelihood.module).__name__}
    if type(likelihood) not in (LinearLikelihood, GPLikelihood):
        return description | {"kind": "custom", "custom": type(likelihood).__name__}
    description |= {"kind": "linear", "family": likelihood.family_name, "history": likelihood.history_length}
    if isinstance(likelihood, GPLikelihood):
        size = len(likelihood.gp.variational_strategy.inducing_points)
        description |= {"kind": "gp", "num_inducing": size, "kernel": _describe(likelihood.gp.covar_module)}
    return description


def pack(model: "GPSSM") -> dict[str, Any]:
    """Everything that the model is, as a payload of the current format."""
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
        "mean": _describe(transition.gp.mean_module),
        "likelihood": _describe_likelihood(model.likelihood),
        "smoother": describe_smoother(model.smoother),
        "tensors": {name: value.detach().cpu().clone() for name, value in model.state_dict().items()},
        "fixed": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "float32": model.dtype == torch.float32,
        "output_names": model.output_names and [str(name) for name in model.output_names],
        "input_names": model.input_names and [str(name) for name in model.input_names],
        "stream": stream and [*(part.cpu().clone() for part in stream[:4]), stream.rows],
        "record": model.record,
    }


def build_parts(
    payload: dict[str, Any], custom: dict[str, nn.Module | None]
) -> tuple[Transition, Likelihood, Smoother | None]:
    """The untrained parts that a payload's tensors fit into."""
    with seeded(0, torch.device("cpu")):  # some GPyTorch constructors draw initial values
        kernel, mean = _build(payload["kernel"], "kernel", custom), _build(payload["mean"], "mean", custom)
        transition, stored = Transition(**payload["transition"], kernel=kernel, mean=mean), payload["likelihood"]
        sizes = transition.state_dim, stored["output_dim"], transition.input_dim
        likelihood: Likelihood
        if stored["kind"] == "custom":
            likelihood = _build(stored, "likelihood", custom)
        elif stored["kind"] == "module":
            likelihood = ModuleLikelihood(_build(stored, "likelihood", custom), *sizes)
        elif stored["kind"] == "gp":
            options = {name: stored[name] for name in ("family", "history", "num_inducing")}
            likelihood = GPLikelihood(*sizes, **options, kernel=_build(stored["kernel"], "kernel", custom))
        else:
            likelihood = LinearLikelihood(*sizes, family=stored["family"], history=stored["history"])
    return transition, likelihood, build_smoother(payload["smoother"])


def fill(model: "GPSSM", payload: dict[str, Any]) -> None:
    """Put a payload's values into a model made of `build_parts`."""
    model.load_state_dict(payload["tensors"])
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in payload["fixed"])
    model.output_names = payload["output_names"] and tuple(payload["output_names"])
    model.input_names = payload["input_names"] and tuple(payload["input_names"])
    model.stream, model.record = payload["stream"] and Stream(*payload["stream"]), payload["record"]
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


def write(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as file:
        torch.save(content, file)


def read(path: str | os.PathLike[str]) -> Any:
    """What `torch.save` wrote, after checking its checksums. A run's folder stands for its model."""
    file = Path(path)
    if file.is_dir():
        file = file / (MODEL_FILE if (file / MODEL_FILE).exists() else CHECKPOINT_FILE)
    if not file.is_file():
        raise FileNotFoundError(f"There is no model at {file}. `gpssm fit` prints where it writes one.")
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        return torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(f"{file} is truncated, damaged, or not a gpssm-torch model or checkpoint.") from error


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
    return payload
