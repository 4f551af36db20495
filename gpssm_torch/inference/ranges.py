"""Warnings for a model that is asked about what it has never seen."""

import warnings

import numpy as np
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.ssm.member import Member

MARGIN = 0.25  # of the range that it learned: a smooth function can be trusted a little beyond its data


def warn_if_unfamiliar(member: Member, inputs: np.ndarray, states: Tensor) -> None:
    """For the `inputs` (T, U) and sampled `states` (S, T, D) of a run, in the user's units."""
    messages = _about_inputs(member, inputs)
    if not messages:  # strange inputs would explain strange states
        messages = _about_states(member, states)
    for message in messages:
        warnings.warn(message, stacklevel=4)


def widen(member: Member, series: Series) -> None:
    """After learning from a further chunk. Its states are not tracked, so their range no longer holds."""
    member.record.pop("state_range", None)
    if "input_range" not in member.record:
        return
    low, high = member.record["input_range"].numpy()
    for inputs in series.inputs:
        np.minimum(low, inputs.min(0), out=low)
        np.maximum(high, inputs.max(0), out=high)


def _about_inputs(member: Member, inputs: np.ndarray) -> list[str]:
    if "input_range" not in member.record:
        return []
    learned = member.record["input_range"].numpy()
    messages = []
    for column in _columns_beyond(inputs, learned):
        name = repr(member.input_names[column]) if member.input_names else column
        low, high = learned[:, column]
        in_training = f"ranged from {low:.4g} to {high:.4g}" if high > low else f"never moved from {low:.4g}"
        now = f"{inputs[:, column].min():.4g} to {inputs[:, column].max():.4g}"
        messages.append(f"Input {name} {in_training} in training, and is now {now}. Its effect there is a guess.")
    return messages


def _about_states(member: Member, states: Tensor) -> list[str]:
    if "state_range" not in member.record:
        return []
    mean_path = member.transition.state_scaler.standardise(states.mean(0)).cpu().numpy()
    columns = _columns_beyond(mean_path, member.record["state_range"].numpy())
    if not len(columns):
        return []
    return [f"State(s) {columns.tolist()} leave the range that the model learned, so it extrapolates."]


def _columns_beyond(values: np.ndarray, learned: np.ndarray) -> np.ndarray:
    """Which columns of `values` (T, K) leave the range `learned` (2, K) by more than the margin."""
    low, high = learned
    rounding = 1e-9 * np.abs(learned).max(0)
    slack = MARGIN * (high - low) + rounding
    return np.flatnonzero((values.min(0) < low - slack) | (values.max(0) > high + slack))
