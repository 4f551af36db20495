"""The sessions that some data have trials of."""

from typing import NamedTuple

from gpssm_torch.data.frames import UNIT_NAME
from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM


class SessionData(NamedTuple):
    """One session's model, and its trials with their `numbers` among all of them."""

    name: str
    model: GPSSM
    series: Series
    numbers: list[int]


def sessions_in(model: GPSSM, series: Series) -> list[SessionData]:
    """Data without sessions are one."""
    parts = zip(model.sessions(), series.by_session(), series.trials_by_session(), strict=True)
    sessions = []
    for number, (view, part, numbers) in enumerate(parts):
        if numbers:
            match = UNIT_NAME.fullmatch(view.output_names[0]) if view.output_names else None
            name = match["session"] if match and match["session"] else f"session {number}"
            sessions.append(SessionData(name, view, part, numbers))
    return sessions
