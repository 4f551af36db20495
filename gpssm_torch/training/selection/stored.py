"""Candidates as tensors and builtin values, for checkpoints. A record is stored as its kind and its fields by name."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Noises
from gpssm_torch.training.selection.candidates import Candidate, Component
from gpssm_torch.training.selection.validation import CrossValidation, Errors

# A checkpoint can name no other class than these.
CLASS_BY_KIND: dict[str, type] = {
    "candidate": Candidate,
    "component": Component,
    "cross-validation": CrossValidation,
    "errors": Errors,
    "estimate": Estimate,
    "map": Map,
    "noises": Noises,
}
KIND_BY_CLASS = {cls: kind for kind, cls in CLASS_BY_KIND.items()}


def _field_names(record: Any) -> list[str]:
    if dataclasses.is_dataclass(record):
        return [field.name for field in dataclasses.fields(record)]
    return list(record._fields)


def to_stored(value: Any) -> Any:
    if type(value) in KIND_BY_CLASS:
        fields = {name: to_stored(getattr(value, name)) for name in _field_names(value)}
        return {"kind": KIND_BY_CLASS[type(value)], "fields": fields}
    if isinstance(value, list | tuple):
        return [to_stored(item) for item in value]
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy("K"))  # the order in memory decides the order of sums
    if isinstance(value, np.generic):
        return value.item()
    return value


def from_stored(value: Any) -> Any:
    """Every sequence comes back as a tuple."""
    if isinstance(value, dict):
        fields = {name: from_stored(field) for name, field in value["fields"].items()}
        return CLASS_BY_KIND[value["kind"]](**fields)
    if isinstance(value, list):
        return tuple(from_stored(item) for item in value)
    if isinstance(value, Tensor):
        return value.numpy()
    return value
