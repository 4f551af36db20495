"""The arguments of `advance`, and of a forecast from its states, as one continued trial for each state."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpssm_torch.data.arrays import holds_trials
from gpssm_torch.data.chunks import Chunk, read_chunks
from gpssm_torch.data.continuation import Continuation, Tail
from gpssm_torch.data.indexes import is_panel
from gpssm_torch.data.series import Series
from gpssm_torch.inference.filter_state import FilterState, fingerprints
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.ssm.member import Member


def is_state(value: Any) -> bool:
    """Whether this is what `advance` returns: a state, or a list of them."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, FilterState) for item in value)
    return isinstance(value, FilterState)


def is_one_trial(y: Any) -> bool:
    return not (holds_trials(y) or is_panel(y) or getattr(y, "ndim", 0) == 3)


def checked_states(mixture: Mixture, value: Any) -> list[FilterState]:
    if not is_state(value):
        raise ValueError(f"state must be what advance returned, or None, got a {type(value).__name__}.")
    states = [value] if isinstance(value, FilterState) else list(value)
    members = set(fingerprints(mixture.members))
    for state in states:
        if not members <= set(state._beliefs):
            raise ValueError("This state was made by another model. Make one with this model's advance.")
    return states


def continuations(
    leader: Member, states: list[FilterState] | None, y: Any, inputs: Any, horizon: int = 0
) -> list[Continuation]:
    """Each state's trial after these rows, or without `states`, each trial from its start."""
    conventions = leader.transition.conventions
    keys = None if states is None else [state._tail.key for state in states]
    chunks = read_chunks(y, inputs, keys, leader.output_names, leader.input_names, conventions)
    if states is not None:
        tails = [state._tail for state in states]
    elif chunks:
        usual_inputs = leader.transition.input_scaler.loc.cpu().numpy()
        tails = [Tail.empty(leader.likelihood.output_dim, usual_inputs, conventions.step)] * len(chunks)
    else:
        raise ValueError("y has no rows, and there is no state to go on from.")
    _check(leader, chunks)
    return [Continuation(tail, chunk, conventions, horizon) for tail, chunk in zip(tails, chunks, strict=True)]


def as_one_series(leader: Member, trials: list[Continuation], single: bool) -> Series:
    """With the leader's delay applied."""
    series = replace(
        trials[0].series,
        outputs=[trial.series.outputs[0] for trial in trials],
        inputs=[trial.series.inputs[0] for trial in trials],
        labels=[labels for trial in trials for labels in trial.series.labels or ()],
        layout="single" if single else "list",
        output_names=leader.output_names,
    )
    return series.delayed(leader.delay)


def _check(leader: Member, chunks: list[Chunk]) -> None:
    """An argument without rows has the right columns."""
    outputs = [chunk.outputs.values for chunk in chunks]
    inputs = [chunk.inputs.values for chunk in chunks]
    if not len(outputs[0]):
        outputs = [np.empty((0, leader.likelihood.output_dim))]
    if not len(inputs[0]):
        inputs = [np.empty((0, leader.transition.input_dim))]
    layout: Any = "single" if len(chunks) == 1 else "list"
    leader.checked(Series(outputs, inputs, layout, leader.output_names), None)
