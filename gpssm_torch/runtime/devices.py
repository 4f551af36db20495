"""Moving all of an object's tensors to another device, wherever it keeps them."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

_REGISTRIES = frozenset(vars(nn.Module()))  # PyTorch's own attributes, which it moves itself


class WholeModule(nn.Module):
    """`to` moves its plain attributes too: tensors, which keep their dtype, modules, and lists or tuples of either."""

    host_attributes: ClassVar[tuple[str, ...]] = ()  # what NumPy works on, and so always stays on the CPU

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, value in vars(self).items():
            if name not in _REGISTRIES and name not in self.host_attributes:
                vars(self)[name] = _moved(value, fn)
        return super()._apply(fn, recurse)


def _moved(value: Any, fn: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, nn.Module):
        return value._apply(fn)
    if isinstance(value, Tensor):
        with torch.no_grad():
            return value.to(fn(value).device)
    if not isinstance(value, list | tuple):
        return value
    items = [_moved(item, fn) for item in value]
    if hasattr(value, "_make"):  # a named tuple
        return value._make(items)
    return type(value)(items)


def on_cpu(value: Any) -> Any:
    """`value`, or if it holds tensors on a device, a copy without. It is for what has no `to`, as a distribution."""
    replacements = {id(tensor): tensor.detach().cpu() for tensor in _tensors_in(value, set()) if not tensor.is_cpu}
    if not replacements:
        return value
    return copy.deepcopy(value, memo=replacements)


def _tensors_in(value: Any, seen: set[int]) -> Iterator[Tensor]:
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item, seen)
    else:
        parts = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        for part in parts.values():
            yield from _tensors_in(part, seen)
