"""Candidates as tensors and plain data, for checkpoints."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Noises
from gpssm_torch.training.selection.candidates import Candidate, Component
from gpssm_torch.training.selection.validation import CrossValidation, Errors

KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Candidate, Component, Errors, Estimate, Map, Noises, CrossValidation)
}


def to_plain(value: Any) -> Any:
    if type(value).__name__ in KINDS:
        names = getattr(value, "_fields", None) or [field.name for field in fields(value)]
        return {"kind": type(value).__name__, "fields": [to_plain(getattr(value, name)) for name in names]}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy("K"))
    return value.item() if isinstance(value, np.generic) else value


def from_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return KINDS[value["kind"]](*map(from_plain, value["fields"]))
    if isinstance(value, list):
        return tuple(map(from_plain, value))
    return value.numpy() if isinstance(value, Tensor) else value
