"""Modules that take all of their tensors with them to another device."""

from collections.abc import Callable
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
