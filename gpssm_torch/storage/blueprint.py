"""GPyTorch kernels, means, priors and constraints as plain data, from which they can be built again without pickle."""

import inspect
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, means
from torch import nn

_LIBRARIES = {name: getattr(gpytorch, name) for name in ("kernels", "means", "priors", "constraints")}
_FUNCTIONS = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "inv_sigmoid": gpytorch.utils.transforms.inv_sigmoid,
    "softplus": gpytorch.constraints.constraints.softplus,
    "inv_softplus": gpytorch.utils.transforms.inv_softplus,
}
_NOT_STORED = ("self", "initial_value", "validate_args")  # arguments that don't shape a module
_UNKNOWN = inspect.Parameter.empty


class CustomClass(Exception):
    """The object holds something that is not part of GPyTorch."""


def describe(value: Any) -> Any:
    """The constructor calls that give an object of the same shape. Its learned values are stored apart."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, torch.Size):
        return {"size": list(value)}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item) for item in value]
    function_name = _function_name(value)
    if function_name is not None:
        return {"function": function_name}
    return _describe_module(value)


def _function_name(value: Any) -> str | None:
    if repr(value) == repr(_FUNCTIONS["softplus"]):  # it is a module, so its copies are other objects
        return "softplus"
    for name, function in _FUNCTIONS.items():
        if value is function:
            return name
    return None


def _describe_module(module: Any) -> dict[str, Any]:
    kind = type(module)
    description = {"library": _library_of(kind), "class": kind.__name__}
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        return description | {"parts": describe(module.kernels), "arguments": {}}
    arguments = {name: describe(value) for name, value in _arguments_of(module).items()}
    return description | {"parts": [], "arguments": arguments}


def _library_of(kind: type) -> str:
    for name, library in _LIBRARIES.items():
        if getattr(library, kind.__name__, None) is kind:
            return name
    raise CustomClass(kind.__name__)


def _arguments_of(module: Any) -> dict[str, Any]:
    """The keywords that its constructor must have been given."""
    kind = type(module)
    parameters = dict(inspect.signature(kind.__init__).parameters)
    passes_keywords_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if isinstance(module, kernels.Kernel) and passes_keywords_on:
        parameters |= inspect.signature(kernels.Kernel.__init__).parameters
    arguments = {name: _argument(module, name) for name in parameters if name not in _NOT_STORED}
    if kind is kernels.SpectralMixtureKernel:
        arguments.pop("lengthscale_constraint", None)
    if arguments.get("ard_num_dims", 1) is None:  # PeriodicKernel takes its absence, but not None
        del arguments["ard_num_dims"]
    return {name: value for name, value in arguments.items() if value is not _UNKNOWN}


def _argument(module: Any, name: str) -> Any:
    """Most arguments become attributes of their own name. These are the exceptions."""
    if name.endswith("_constraint"):
        return getattr(module, f"raw_{name}", _UNKNOWN)
    if name in ("transform", "inv_transform"):
        return getattr(module, f"_{name}", _UNKNOWN)
    if name == "input_size":
        return module.weights.shape[-2]
    if name == "num_dims" and isinstance(module, kernels.SpectralDeltaKernel):
        return module.raw_Z.shape[-1]
    if name == "num_deltas" and isinstance(module, kernels.SpectralDeltaKernel):
        return module.raw_Z.shape[-2]
    if name == "num_dims" and isinstance(module, kernels.RFFKernel):
        return module.randn_weights.shape[-2]
    if name == "delta_func" and getattr(module.delta_func, "__self__", None) is module:  # the default
        return None
    if name == "bias":
        return module.bias is not None
    if name == "batch_shape" and isinstance(module, means.LinearMean):
        return module.weights.shape[:-2]
    return getattr(module, name, _UNKNOWN)


def build(description: Any) -> Any:
    """The inverse of `describe`. It can call nothing but the constructors of GPyTorch's own modules."""
    if isinstance(description, list):
        return [build(item) for item in description]
    if not isinstance(description, dict):
        return description
    if "size" in description:
        return torch.Size(description["size"])
    if "function" in description:
        return _FUNCTIONS[description["function"]]
    kind = getattr(_LIBRARIES[description["library"]], description["class"])
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise TypeError(f"{description['class']} is not a GPyTorch module")
    arguments = {name: build(item) for name, item in description["arguments"].items()}
    if isinstance(arguments.get("active_dims"), torch.Tensor):
        arguments["active_dims"] = arguments["active_dims"].tolist()
    return kind(*build(description["parts"]), **arguments)
