"""Which settings a checkpoint can go on with."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from gpssm_torch.model import GPSSM
from gpssm_torch.storage.builtins import to_builtins
from gpssm_torch.training.plan.unused import contradicted
from gpssm_torch.training.settings import Settings

ADJUSTABLE = ("max_steps", "learning_rate")
OBJECTS = ("kernel", "mean", "physics", "priors")  # stored by their kind alone


def describe(settings: Settings) -> dict[str, Any]:
    """As builtin values, with "<Class>" for each object."""
    return {field.name: _described(to_builtins(getattr(settings, field.name))) for field in fields(settings)}


def _described(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _described(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, Tensor):
        return value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    return f"<{type(value).__name__}>"


def _same(first: Any, second: Any) -> bool:
    """NaN equals NaN, and 1 equals 1.0."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[name], second[name]) for name in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    both_nan = first != first and second != second
    return first == second or both_nan


def resumed(settings: Settings, stored: Mapping[str, Any] | None, model: GPSSM) -> Settings:
    """With the checkpoint's value for whatever is left at its default. Any other difference is refused."""
    current = describe(settings)
    defaults = describe(Settings())
    named = [name for name in current if not _same(current[name], defaults[name])]
    if stored is None:  # format 1 kept no settings
        _refuse_changes(contradicted(settings, named, model), {})
        return settings

    comparable = [name for name in named if name in stored and name not in ADJUSTABLE]
    changed = [name for name in comparable if not _same(current[name], stored[name])]
    if stored["priors"] and not settings.priors:  # they cannot be rebuilt, so they must be given again
        changed.append("priors")
    _refuse_changes(changed, stored)

    inherited = {}
    for name, value in stored.items():
        is_object = name in OBJECTS or str(value).startswith("<")
        if name in current and name not in named and not is_object:
            inherited[name] = value
    return replace(settings, **inherited)


def _refuse_changes(changed: list[str], stored: Mapping[str, Any]) -> None:
    if changed:
        earlier_values = "".join(f" It had {name}={stored[name]!r}." for name in changed if name in stored)
        raise ValueError(
            f"{' and '.join(changed)} cannot change when a run resumes.{earlier_values} "
            "Resume with the run's own settings, or start a new run without the checkpoint."
        )
