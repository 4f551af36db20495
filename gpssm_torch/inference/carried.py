"""The arguments of `advance`, and of a forecast from its states, as one continued trial for each state."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpssm_torch.data.arrays import holds_trials
from gpssm_torch.data.chunks import Chunk, read_chunks
from gpssm_torch.data.continuation import Continuation, Tail
from gpssm_torch.data.epochs import has_several_epochs, holds_pynapple, on_rows, unpacked
from gpssm_torch.data.indexes import is_panel
from gpssm_torch.data.series import Membership, Series
from gpssm_torch.inference.filter_state import FilterState, fingerprints
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother


def is_state(value: Any) -> bool:
    """Whether this is what `advance` returns: a state, or a list of them."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, FilterState) for item in value)
    return isinstance(value, FilterState)


def is_one_trial(y: Any) -> bool:
    return not (holds_trials(y) or is_panel(y) or has_several_epochs(y) or getattr(y, "ndim", 0) == 3)


def checked_states(mixtures: list[Mixture], value: Any) -> list[FilterState]:
    """There is one of the `mixtures` for each of the model's sessions."""
    if not is_state(value):
        raise ValueError(f"state must be what advance returned, or None, got a {type(value).__name__}.")
    states = [value] if isinstance(value, FilterState) else list(value)
    members = {each.leader.session_number or 0: set(fingerprints(each.members)) for each in mixtures}
    for state in states:
        if state._session not in members or not members[state._session] <= set(state._beliefs):
            raise ValueError("This state was made by another model. Make one with this model's advance.")
    return states


def continuations(
    leader: Member, states: list[FilterState] | None, y: Any, inputs: Any, horizon: int = 0
) -> tuple[list[Continuation], Membership | None]:
    """Each state's trial after these rows, or without `states`, each trial from its start, and any sessions."""
    conventions = leader.transition.conventions
    keys = None if states is None else [state._tail.key for state in states]
    last_times = [state._tail.stamps[-1:] for state in states or () if state._tail.stamps is not None]
    if y is None and last_times and holds_pynapple(inputs):
        inputs = on_rows(inputs, last_times, list(range(len(last_times))), conventions.step, horizon)
    y, inputs, _ = unpacked(y, inputs, leader.output_names, conventions.step, horizon)
    known = leader.known_sessions
    expected = None if states is None else tuple(state._session for state in states)
    chunks, sessions = read_chunks(
        y, inputs, keys, leader.output_names, leader.input_names, conventions, known, expected
    )
    if len(known) > 1 and states is not None and expected is not None:
        if sessions is not None and sessions.of_trial != expected:
            raise ValueError(f"y is of the session(s) {sessions.of_trial}, and the states are of {expected}.")
        sessions = sessions or Membership(known, expected, states[0]._padded)
    widths = [len(known[number].columns) for number in (sessions.of_trial if sessions else [0] * len(chunks))]
    if states is not None:
        tails = [state._tail for state in states]
    elif chunks:
        usual_inputs = leader.transition.input_scaler.loc.cpu().numpy()
        tails = [Tail.empty(width, usual_inputs, conventions.step) for width in widths]
    else:
        raise ValueError("y has no rows, and there is no state to go on from.")
    _check(leader, chunks, widths, sessions)
    trials = [Continuation(tail, chunk, conventions, horizon) for tail, chunk in zip(tails, chunks, strict=True)]
    return trials, sessions


def advanced(
    mixtures: list[Mixture],
    states: list[FilterState] | None,
    trials: list[Continuation],
    sessions: Membership | None,
    seed: int,
    smoother: Smoother,
) -> list[FilterState]:
    """The state after each trial, under the mixture of its session."""
    results = []
    for number, trial in enumerate(trials):
        mixture = mixtures[0 if sessions is None else sessions.of_trial[number]]
        earlier = None if states is None else states[number]
        state = mixture.advance(earlier, trial, derive_seed(seed, number), smoother)
        padded = sessions is not None and sessions.padded
        results.append(replace(state, _session=mixture.leader.session_number or 0, _padded=padded))
    return results


def as_one_series(leader: Member, trials: list[Continuation], sessions: Membership | None, single: bool) -> Series:
    """With the leader's delay applied."""
    series = replace(
        trials[0].series,
        outputs=[trial.series.outputs[0] for trial in trials],
        inputs=[trial.series.inputs[0] for trial in trials],
        labels=[labels for trial in trials for labels in trial.series.labels or ()],
        layout="single" if single else "list",
        output_names=leader.output_names,
        sessions=sessions,
    )
    return series.delayed(leader.delay)


def _check(leader: Member, chunks: list[Chunk], widths: list[int], sessions: Membership | None) -> None:
    """An argument without rows has the right columns."""
    outputs = [chunk.outputs.values for chunk in chunks]
    inputs = [chunk.inputs.values for chunk in chunks]
    if not len(outputs[0]):
        outputs = [np.empty((0, width)) for width in widths]
    if not len(inputs[0]):
        inputs = [np.empty((0, leader.transition.input_dim))] * len(chunks)
    layout: Any = "single" if len(chunks) == 1 else "list"
    leader.checked(Series(outputs, inputs, layout, leader.output_names, sessions=sessions), None)
