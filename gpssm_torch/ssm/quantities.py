"""One parameter in the user's units, as a view of the standardised tensors that the model holds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Scaler


class MapColumns(NamedTuple):
    """Some columns of a linear map."""

    buffer: str  # the name under which the transition or the likelihood holds the map
    part: slice


class Quantity(NamedTuple):
    """One named parameter. An optimiser learns its `parameter`, or Newton's method solves its `columns` of a map."""

    get: Callable[[], Tensor]
    set: Callable[[Tensor], Any]
    parameter: nn.Parameter | None = None
    columns: MapColumns | None = None
    lower_bound: float = -torch.inf  # exclusive


class AffineQuantities(NamedTuple):
    """The three blocks of the map (x, u) -> state_matrix x + input_matrix u + offset."""

    state_matrix: Quantity
    input_matrix: Quantity
    offset: Quantity


def logarithmic(parameter: nn.Parameter, unit: Tensor | float, floor: float = 0.0) -> Quantity:
    """The quantity exp(parameter) · unit + floor."""
    return Quantity(
        get=lambda: parameter.exp() * unit + floor,
        set=lambda value: parameter.copy_(((value - floor) / unit).log()),
        parameter=parameter,
        lower_bound=floor,
    )


def affine(owner: nn.Module, buffer: str, outputs: Scaler, states: Scaler, inputs: Scaler) -> AffineQuantities:
    """The blocks of a map from (states, inputs, 1), which `owner` stores in standard units as `buffer`.

    A stored map [W w] takes (z − loc) / scale to standardised outputs. In the user's units, its matrix is therefore
    M = outputs.scale · W / scale, and its offset is outputs.restore(w) − M loc. So set the offset last.
    """
    state_dim = len(states.loc)
    width = state_dim + len(inputs.loc)
    loc = torch.cat([states.loc, inputs.loc])
    scale = torch.cat([states.scale, inputs.scale])
    unit = outputs.scale.unsqueeze(1) / scale

    def stored() -> Tensor:
        # Looked up at every call: to differentiate a prior, the learner swaps the buffer for one with a gradient.
        return getattr(owner, buffer)

    def matrix_block(part: slice) -> Quantity:
        return Quantity(
            get=lambda: stored()[:, part] * unit[:, part],
            set=lambda value: stored()[:, part].copy_(value / unit[:, part]),
            columns=MapColumns(buffer, part),
        )

    def matrix_times_loc() -> Tensor:
        return (stored()[:, :width] * unit) @ loc

    offset = Quantity(
        get=lambda: outputs.restore(stored()[:, width]) - matrix_times_loc(),
        set=lambda value: stored()[:, width].copy_(outputs.standardise(value + matrix_times_loc())),
        columns=MapColumns(buffer, slice(width, width + 1)),
    )
    return AffineQuantities(matrix_block(slice(0, state_dim)), matrix_block(slice(state_dim, width)), offset)
