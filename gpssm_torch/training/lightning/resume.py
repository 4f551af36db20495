"""Which settings a checkpoint can go on with."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from torch import Tensor

from gpssm_torch.model import GPSSM
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.unused import contradicted

ADJUSTABLE = ("max_steps", "learning_rate")
OBJECTS = ("kernel", "mean", "physics", "priors")  # stored by their kind alone


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(own) for name, own in value.items()}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if value is None or type(value) in (bool, int, float, str) else f"<{type(value).__name__}>"


def describe(settings: Settings) -> dict[str, Any]:
    """As plain data."""
    return {field.name: _plain(getattr(settings, field.name)) for field in fields(settings)}


def _same(first: Any, second: Any) -> bool:
    """NaN equals NaN, and 1 equals 1.0."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[name], second[name]) for name in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    return first == second or (first != first and second != second)


def resumed(settings: Settings, stored: Mapping[str, Any] | None, model: GPSSM) -> Settings:
    """With the checkpoint's value for whatever is left at its default. Any other difference is refused."""
    ours, defaults = describe(settings), describe(Settings())
    named = [name for name in ours if not _same(ours[name], defaults[name])]
    if stored is None:  # format version 1 kept no settings
        changed, stored = contradicted(settings, named, model), {}
    else:
        changed = [
            name for name in named if name not in ADJUSTABLE and not _same(ours[name], stored.get(name, ours[name]))
        ]
        changed += ["priors"] * bool(stored["priors"] and not settings.priors)
    if changed:
        was = "".join(f" It had {name}={stored[name]!r}." for name in changed if name in stored)
        raise ValueError(
            f"{' and '.join(changed)} cannot change when a run resumes.{was} Resume with the run's own settings, "
            "or start a new run without the checkpoint."
        )
    kept = {name: value for name, value in stored.items() if name in ours and name not in (*named, *OBJECTS)}
    return replace(settings, **{name: value for name, value in kept.items() if not str(value).startswith("<")})
