"""The predictor's kernel run along rows, with the Jacobian summed into normal equations a block at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpssm_torch.fused.arrays import carve, padded
from gpssm_torch.fused.innovations import Filter, Noise, PackedMap, run_predictor
from gpssm_torch.fused.lanes import WIDTH
from gpssm_torch.runtime.threads import stop_flag

JACOBIAN_VALUES = 2**20  # the Jacobian exists only in blocks of about this size
BLOCK = 2**14  # rows between looks at the stop flag

Belief = tuple[np.ndarray, np.ndarray]  # a state's mean (D,) and covariance (D, D)


class Stretch(NamedTuple):
    """Derivatives over some rows, in N parameters, then the D states before those rows, and last the errors."""

    gram: np.ndarray  # (C, C)
    sensitivity: np.ndarray  # (D, C): of the state after those rows


class NormalEquations:
    """Sums `loss`, and `gram` over the `free` ones of the Jacobian's `columns`, if it has any."""

    def __init__(self, maps: Sequence[PackedMap], noise: Noise, columns: int, free: Any) -> None:
        size = len(noise.process)
        shapes = maps[0].rates.shape, (size, padded(size)), (size, columns), (size + 1, WIDTH), (2, size)
        self.maps, self.noise, self.size, self.state = maps, noise, size, Filter(*carve(*shapes))
        self.loss, self.gram, self.free = 0.0, np.zeros((columns, columns)), free

    def belief(self) -> Belief:
        return self.state.z[: self.size].copy(), self.state.covariance[:, : self.size].copy()

    def resume(self, belief: Belief, column: int) -> None:
        """Go on from `belief`, whose mean counts as the D parameters from `column`."""
        self.state.z[: self.size], self.state.covariance[:, : self.size] = belief
        self.state.sensitivity[:, column : column + self.size] = np.eye(self.size)

    def walk(self, arrays: Sequence[np.ndarray], start: int, stop: int) -> None:
        """Over these rows of the kernel's six `arrays`, from the outputs to the states."""
        columns, channels = len(self.gram), arrays[0].shape[1]
        block = max(JACOBIAN_VALUES // columns, columns) // channels + 1 if columns else BLOCK
        jacobian = np.empty((min(block, stop - start) * channels * bool(columns), columns))
        cells = self.free if isinstance(self.free, slice) else np.ix_(self.free, self.free)
        for row in range(start, stop, block):
            if stop_flag()[0]:
                raise InterruptedError
            span = [part[row : min(row + block, stop)] for part in arrays]
            used = jacobian[: len(span[0]) * channels]
            self.loss += run_predictor(*self.maps, self.noise, self.state, *span, used)
            if columns:
                self.gram[cells] += (picked := used[:, self.free]).T @ picked


def joined(stretches: Sequence[Stretch], column: int) -> np.ndarray:
    """The gram (C, C) of consecutive stretches, each with its first state's columns from `column`.

    By the chain rule a stretch's Jacobian is its own, plus that in its first state times that state's sensitivity.
    """
    total, carried = np.zeros_like(stretches[0].gram), np.zeros_like(stretches[0].sensitivity)
    first = slice(column, column + len(carried))
    for gram, sensitivity in stretches:
        through = (gram[:, first] + carried.T @ gram[first, first] / 2) @ carried
        total += gram + through + through.T
        carried = sensitivity + sensitivity[:, first] @ carried
        carried[:, first] = 0
    return total
