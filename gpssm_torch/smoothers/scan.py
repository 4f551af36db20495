"""Prefix scans, whose depth grows with the logarithm of the rows and whose work grows with the rows.

A recursion whose steps compose associatively need not run row by row (Blelloch, 1990). Join the rows in pairs and scan
those, which gives the result at every odd row. Each even row is then one more join away.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Elements = TypeVar("Elements", bound=tuple[Tensor, ...])  # a named tuple of tensors (B, T, ...)


def scan(join: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """Each row joined to all the rows before it. `join(earlier, later)` must be associative."""
    rows = elements[0].shape[1]
    if rows < 2:
        return elements
    odd_rows = slice(1, None, 2)
    odd_results = scan(join, join(_take(elements, slice(0, -1, 2)), _take(elements, odd_rows)))

    results = _map(Tensor.clone, elements)
    _put(results, odd_rows, odd_results)
    if rows > 2:
        even_rows = slice(2, None, 2)
        preceding = _take(odd_results, slice(0, (rows - 1) // 2))
        _put(results, even_rows, join(preceding, _take(elements, even_rows)))
    return results


def _map(function: Callable[[Tensor], Tensor], elements: Elements) -> Elements:
    make: Callable[..., Elements] = type(elements)
    return make(*map(function, elements))


def _take(elements: Elements, rows: slice) -> Elements:
    return _map(lambda field: field[:, rows], elements)


def _put(elements: Elements, rows: slice, values: Elements) -> None:
    for field, value in zip(elements, values, strict=True):
        field[:, rows] = value


class _AffineMap(NamedTuple):
    """x -> gain x + shift, for each of S shifts."""

    gain: Tensor  # (B, T, D, D)
    shift: Tensor  # (B, T, S, D)


class _NoisyAffineMap(NamedTuple):
    """x -> gain x + shift + N(0, covariance)."""

    gain: Tensor
    shift: Tensor
    covariance: Tensor  # (B, T, D, D)


def _compose(first: _AffineMap, second: _AffineMap) -> _AffineMap:
    return _AffineMap(second.gain @ first.gain, first.shift @ second.gain.mT + second.shift)


def _compose_noisy(first: _NoisyAffineMap, second: _NoisyAffineMap) -> _NoisyAffineMap:
    return _NoisyAffineMap(
        gain=second.gain @ first.gain,
        shift=first.shift @ second.gain.mT + second.shift,
        covariance=second.gain @ first.covariance @ second.gain.mT + second.covariance,
    )


def _last_row_first(gains: Tensor) -> Tensor:
    """(B, T - 1, D, D) -> (B, T, D, D). The last row depends on no later one, so its gain is zero."""
    return torch.nn.functional.pad(gains, (0, 0, 0, 0, 0, 1)).flip(1)


def solve_backward(gains: Tensor, shifts: Tensor) -> Tensor:
    """The solution (B, T, S, D) of x[t] = gains[t] x[t + 1] + shifts[t], for `gains` (B, T - 1, D, D)."""
    maps = _AffineMap(_last_row_first(gains), shifts.flip(1))
    return scan(_compose, maps).shift.flip(1)


def backward_moments(gains: Tensor, offsets: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Means (B, T, D) and covariances (B, T, D, D) of x[t] = gains[t] x[t + 1] + N(offsets[t], covariances[t])."""
    maps = _NoisyAffineMap(_last_row_first(gains), offsets.unsqueeze(2).flip(1), covariances.flip(1))
    composed = scan(_compose_noisy, maps)
    return composed.shift.flip(1)[:, :, 0], composed.covariance.flip(1)
