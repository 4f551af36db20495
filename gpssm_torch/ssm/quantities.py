"""One parameter in the user's units, as a view of standardised tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Scaler


class Quantity(NamedTuple):
    """One named parameter. An optimiser learns its `parameter`, or Newton's method solves its `columns` of a map."""

    get: Callable[[], Tensor]
    set: Callable[[Tensor], Any]
    parameter: nn.Parameter | None = None
    columns: tuple[str, slice] | None = None
    above: float = -torch.inf


def logarithmic(parameter: nn.Parameter, unit: Tensor | float, floor: float = 0.0) -> Quantity:
    return Quantity(
        lambda: parameter.exp() * unit + floor,
        lambda value: parameter.copy_(((value - floor) / unit).log()),
        parameter,
        above=floor,
    )


def affine(
    owner: nn.Module, buffer: str, out: Scaler, states: Scaler, inputs: Scaler, names: tuple[str, ...]
) -> dict[str, Quantity]:
    """The blocks of a map from (states, inputs, 1), which is stored in standard units."""
    size, width = len(states.loc), len(states.loc) + len(inputs.loc)
    loc = torch.cat([states.loc, inputs.loc])
    scale = torch.cat([states.scale, inputs.scale])
    unit = out.scale.unsqueeze(1) / scale

    def block(part: slice) -> Quantity:
        return Quantity(
            lambda: getattr(owner, buffer)[:, part] * unit[:, part],
            lambda value: getattr(owner, buffer)[:, part].copy_(value / unit[:, part]),
            columns=(buffer, part),
        )

    def at_origin() -> Tensor:
        return (getattr(owner, buffer)[:, :width] * unit) @ loc

    offset = Quantity(
        lambda: out.restore(getattr(owner, buffer)[:, width]) - at_origin(),
        lambda value: getattr(owner, buffer)[:, width].copy_(out.standardise(value + at_origin())),
        columns=(buffer, slice(width, width + 1)),
    )
    return dict(zip(names, (block(slice(0, size)), block(slice(size, width)), offset), strict=True))
