"""GPyTorch kernels, means, priors and constraints as plain data, from which they can be built again without pickle."""

import inspect
from typing import Any

import gpytorch
import torch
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


class CustomClass(Exception):
    """The object holds something that is not part of GPyTorch."""


def _argument(module: Any, name: str) -> Any:
    """The value that the constructor argument `name` must have had, or `inspect.Parameter.empty`."""
    if name.endswith("_constraint"):
        name = f"raw_{name}"
    elif name in ("transform", "inv_transform"):
        name = f"_{name}"
    elif name == "input_size":
        return module.weights.shape[-2]
    elif name in ("num_dims", "num_deltas") and isinstance(module, gpytorch.kernels.SpectralDeltaKernel):
        return module.raw_Z.shape[-1 if name == "num_dims" else -2]
    elif name == "num_dims" and isinstance(module, gpytorch.kernels.RFFKernel):
        return module.randn_weights.shape[-2]
    elif name == "delta_func" and getattr(module.delta_func, "__self__", None) is module:  # the default
        return None
    elif name == "bias":
        return module.bias is not None
    elif name == "batch_shape" and isinstance(module, gpytorch.means.LinearMean):
        return module.weights.shape[:-2]
    return getattr(module, name, inspect.Parameter.empty)


def describe(value: Any) -> Any:
    """The constructor calls that give an object of the same shape. Its learned values are stored apart."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, torch.Size):
        return {"size": list(value)}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item) for item in value]
    for name, function in _FUNCTIONS.items():
        if value is function or (name == "softplus" and repr(value) == repr(function)):  # a module, so copies differ
            return {"function": name}
    kind = type(value)
    library = next((key for key, module in _LIBRARIES.items() if getattr(module, kind.__name__, None) is kind), None)
    if library is None:
        raise CustomClass(kind.__name__)
    if kind in (gpytorch.kernels.AdditiveKernel, gpytorch.kernels.ProductKernel):
        return {"library": library, "class": kind.__name__, "parts": describe(value.kernels), "arguments": {}}
    names = dict(inspect.signature(kind.__init__).parameters)
    if library == "kernels" and any(p.kind is p.VAR_KEYWORD for p in names.values()):
        names |= inspect.signature(gpytorch.kernels.Kernel.__init__).parameters
    found = {name: _argument(value, name) for name in names if name not in ("self", "initial_value", "validate_args")}
    if kind is gpytorch.kernels.SpectralMixtureKernel:
        found.pop("lengthscale_constraint", None)
    if found.get("ard_num_dims", 1) is None:  # PeriodicKernel takes its absence, but not None
        del found["ard_num_dims"]
    arguments = {name: describe(item) for name, item in found.items() if item is not inspect.Parameter.empty}
    return {"library": library, "class": kind.__name__, "parts": [], "arguments": arguments}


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
