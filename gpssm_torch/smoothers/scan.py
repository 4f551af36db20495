"""Prefix scans, whose depth grows with the logarithm of the rows and whose work grows with the rows."""

from collections.abc import Callable

import torch
from torch import Tensor

Elements = tuple[Tensor, ...]  # each of shape (B, T, ...)


def scan(join: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """Each row joined to all the rows before it. `join(earlier, later)` must be associative."""
    rows = elements[0].shape[1]
    if rows < 2:
        return elements
    odd = scan(join, join(tuple(e[:, :-1:2] for e in elements), tuple(e[:, 1::2] for e in elements)))
    results = tuple(e.clone() for e in elements)
    for result, part in zip(results, odd, strict=True):
        result[:, 1::2] = part
    if rows > 2:
        even = join(tuple(e[:, : (rows - 1) // 2] for e in odd), tuple(e[:, 2::2] for e in elements))
        for result, part in zip(results, even, strict=True):
            result[:, 2::2] = part
    return results


def _chain(first: Elements, second: Elements) -> Elements:
    gain = second[0]
    spread = (gain @ own @ gain.mT + other for own, other in zip(first[2:], second[2:], strict=True))
    return gain @ first[0], first[1] @ gain.mT + second[1], *spread


def run_backward(gains: Tensor, shocks: Tensor, *covariances: Tensor) -> Elements:
    """Solve x[t] = gains[t] x[t + 1] + shocks[t] from the last row back, with the covariances of x if given theirs.

    `gains` is (B, T - 1, D, D), `shocks` (B, T, S, D) and `covariances` (B, T, D, D).
    """
    gains = torch.nn.functional.pad(gains, (0, 0, 0, 0, 0, 1))
    return tuple(part.flip(1) for part in scan(_chain, tuple(e.flip(1) for e in (gains, shocks, *covariances)))[1:])
