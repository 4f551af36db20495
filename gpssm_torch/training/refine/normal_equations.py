"""The predictor's kernel run along rows, with the Jacobian summed into normal equations a block at a time.

The errors e stand in the last column beside the Jacobian J, so one product [J e]ᵀ[J e] holds both JᵀJ and Jᵀe.

Stretches of a long record can be summed side by side. Each treats the state x at its start as D more parameters. If
S = dx/dθ is that state's sensitivity, the chain rule gives the stretch's true Jacobian, and the next sensitivity:

    J  = J_θ + J_x S
    S' = S_θ + S_x S
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.arrays import carve, padded
from gpssm_torch.fused.innovations import PackedMap, PredictorNoise, PredictorState, run_predictor
from gpssm_torch.fused.lanes import WIDTH
from gpssm_torch.runtime.threads import stop_flag

JACOBIAN_VALUES = 2**20  # the Jacobian exists only in blocks of about this size, which is 8 MB
BLOCK_ROWS = 2**14  # without a Jacobian: rows between looks at the stop flag


class PredictedState(NamedTuple):
    """The state at a row, given the rows before it."""

    mean: np.ndarray  # (D,)
    covariance: np.ndarray  # (D, D)


class RowArrays(NamedTuple):
    """What the kernel reads and writes for each row, in the order of its arguments."""

    outputs: np.ndarray  # (T, E)
    inputs: np.ndarray  # (T, U)
    trial_numbers: np.ndarray  # (T,): from 1 in the first row of each trial, and 0 in the others
    errors: np.ndarray  # (T, E)
    variances: np.ndarray  # (T, E)
    states: np.ndarray  # (T, D)

    @staticmethod
    def of(outputs: np.ndarray, inputs: np.ndarray, first: np.ndarray, state_dim: int) -> "RowArrays":
        """With the results yet to be written."""
        errors = np.empty(outputs.shape)
        variances = np.empty(outputs.shape)
        states = np.empty((len(outputs), state_dim))
        return RowArrays(outputs, inputs, first * first.cumsum(), errors, variances, states)


class Stretch(NamedTuple):
    """Derivatives over some rows. The C columns are N parameters, the D states before those rows, and the errors."""

    gram: np.ndarray  # (C, C)
    sensitivity: np.ndarray  # (D, C): of the state after those rows


class NormalEquations:
    """Running sums of the `loss`, and of the `gram` over the Jacobian's `summed` columns, if it has any columns."""

    def __init__(
        self,
        transition: PackedMap,
        emission: PackedMap,
        noise: PredictorNoise,
        num_columns: int,
        summed: slice | np.ndarray,
    ) -> None:
        self.transition = transition
        self.emission = emission
        self.noise = noise
        self.summed = summed
        self.loss = 0.0
        self.gram = np.zeros((num_columns, num_columns))
        self.state_dim = size = len(noise.process)
        shapes = [
            transition.input_scales.shape,
            (size, padded(size)),
            (size, num_columns),
            (size + 1, WIDTH),
            (2, size),
        ]
        self.state = PredictorState(*carve(*shapes))

    def predicted_state(self) -> PredictedState:
        size = self.state_dim
        return PredictedState(self.state.z[:size].copy(), self.state.covariance[:, :size].copy())

    def resume(self, predicted: PredictedState, column: int) -> None:
        """Go on from a state whose mean counts as the D parameters from `column`."""
        size = self.state_dim
        self.state.z[:size] = predicted.mean
        self.state.covariance[:, :size] = predicted.covariance
        self.state.sensitivity[:, column : column + size] = np.eye(size)

    def add_rows(self, arrays: RowArrays, start: int, stop: int) -> None:
        """Predict these rows, write the results into `arrays`, and add to the sums."""
        num_columns = len(self.gram)
        channels = arrays.outputs.shape[1]
        if num_columns:
            block_rows = max(JACOBIAN_VALUES // num_columns, num_columns) // channels + 1
            buffer = np.empty((min(block_rows, stop - start) * channels, num_columns))
        else:
            block_rows = BLOCK_ROWS
            buffer = np.empty((0, 0))
        cells = self.summed if isinstance(self.summed, slice) else np.ix_(self.summed, self.summed)

        for block_start in range(start, stop, block_rows):
            if stop_flag()[0]:
                raise InterruptedError
            block_stop = min(block_start + block_rows, stop)
            block = [array[block_start:block_stop] for array in arrays]
            jacobian = buffer[: (block_stop - block_start) * channels]
            self.loss += run_predictor(self.transition, self.emission, self.noise, self.state, *block, jacobian)
            if num_columns:
                columns = jacobian[:, self.summed]
                self.gram[cells] += columns.T @ columns


def joined(stretches: Sequence[Stretch], column: int) -> np.ndarray:
    """The gram (C, C) of consecutive stretches, each with its first state's columns from `column`."""
    total = np.zeros_like(stretches[0].gram)
    sensitivity = np.zeros_like(stretches[0].sensitivity)
    first_state = slice(column, column + len(sensitivity))
    for stretch in stretches:
        # JᵀJ = J_θᵀ J_θ + X + Xᵀ, with X = (J_θᵀ J_x + ½ Sᵀ J_xᵀ J_x) S.
        state_gram = stretch.gram[first_state, first_state]
        cross = (stretch.gram[:, first_state] + sensitivity.T @ state_gram / 2) @ sensitivity
        total += stretch.gram + cross + cross.T
        sensitivity = stretch.sensitivity + stretch.sensitivity[:, first_state] @ sensitivity
        sensitivity[:, first_state] = 0
    return total
