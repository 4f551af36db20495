"""A stream through several sessions. It is in one of them at a time, and a trial of another begins a new sequence."""

from dataclasses import replace
from itertools import groupby

from gpssm_torch.data.series import Series
from gpssm_torch.online import chunks, updates
from gpssm_torch.online.review import new_online_state
from gpssm_torch.online.snapshot import Snapshot
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.stream import Cusum

STREAM_ATTRIBUTES = ("stream", "online_state", "recent_inputs", "record")


def begin_stream(model: Member, series: Series, undelayed: Series, seed: int) -> None:
    """Give the model a stream that continues the training `series`. `undelayed` is the same, before the dead times."""
    session = series.session_of(-1)
    view = model.sessions()[session]
    updates.begin_stream(view, series.by_session()[session], seed)
    updates.remember_inputs(view, undelayed)
    updates.remember_end(view, undelayed)
    _take_stream(model, view, session)


def update(model: Member, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> float:
    """`updates.update` on each run of trials of one session. It is learned either whole or not at all."""
    snapshot = Snapshot(model)
    model.record = model.record.copy()  # the snapshot holds the old one
    kept = 1.0
    try:
        for session, run in groupby(series.whole(), lambda window: series.session_of(window.trial)):
            windows = list(run)
            trials = series.select(windows)
            if series.labels is not None:
                trials = replace(trials, labels=[series.labels[window.trial] for window in windows])
            if session != model.stream_session:
                _move_stream(model, session, forgetting, seed)
                new_sequence = True
            view = model.sessions()[session]
            kept *= updates.update(view, trials.by_session()[session], new_sequence, forgetting, follow, seed)
            _take_stream(model, view, session)
    except BaseException:
        snapshot.restore()
        raise
    return kept


def _take_stream(model: Member, view: Member, session: int) -> None:
    for name in STREAM_ATTRIBUTES:
        setattr(model, name, getattr(view, name))
    model.stream_session = session


def _move_stream(model: Member, session: int, forgetting: float, seed: int) -> None:
    """End the stream's trial. Its rows, and their usual log density, say nothing about another session's."""
    view = model.sessions()[model.stream_session]
    with updates.emission_held(view):
        chunks.review_pending(view, forgetting, seed)
    _take_stream(model, view, session)
    state = model.online_state or new_online_state(model, Cusum())
    model.online_state = state._replace(anchor=None, alarm=Cusum(), recent=[], due=0)
