"""Warnings for a model that is asked about what it has never seen."""

import warnings

import numpy as np
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.ssm.member import Member

MARGIN = 0.25  # of the range that it learned


def _beyond(values: np.ndarray, learned: np.ndarray) -> np.ndarray:
    """Which columns of `values` (T, K) leave the range `learned` (2, K) by more than the margin."""
    slack = MARGIN * (learned[1] - learned[0]) + 1e-9 * np.abs(learned).max(0)
    return np.flatnonzero((values.min(0) < learned[0] - slack) | (values.max(0) > learned[1] + slack))


def warn_if_unfamiliar(model: Member, inputs: np.ndarray, states: Tensor) -> None:
    """For the `inputs` (T, U) and sampled `states` (S, T, D) of a run, in the user's units."""
    if "input_range" in model.record:
        learned = model.record["input_range"].numpy()
        for column in (strange := _beyond(inputs, learned)):
            name, (low, high) = repr(model.input_names[column]) if model.input_names else column, learned[:, column]
            seen = f"ranged from {low:.4g} to {high:.4g}" if high > low else f"never moved from {low:.4g}"
            now = f"{inputs[:, column].min():.4g} to {inputs[:, column].max():.4g}"
            warnings.warn(
                f"Input {name} {seen} in training, and is now {now}. Its effect there is a guess.", stacklevel=4
            )
        if len(strange):
            return
    if "state_range" in model.record:
        path = model.transition.state_scaler.standardise(states.mean(0)).cpu().numpy()
        if len(strange := _beyond(path, model.record["state_range"].numpy())):
            warnings.warn(
                f"State(s) {strange.tolist()} leave the range that the model learned, so it extrapolates.", stacklevel=4
            )


def widen(model: Member, series: Series) -> None:
    """After learning from a further chunk. Its states are not tracked, so their range no longer holds."""
    model.record.pop("state_range", None)
    if "input_range" in model.record:
        learned = model.record["input_range"].numpy()
        for inputs in series.inputs:
            learned[0], learned[1] = np.minimum(learned[0], inputs.min(0)), np.maximum(learned[1], inputs.max(0))
