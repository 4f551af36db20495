"""What a fit leaves out, and how the user hears of it."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from gpssm_torch.runtime.checks import warn_unused


class Omission(NamedTuple):
    """A feature that is left out. It is always recorded, and is warned of if a setting or the data asked for it."""

    feature: str
    reason: str
    is_setting: bool = False  # the feature is a setting that the user stated, and that will have no effect
    note: str | None = None  # a warning about the model, which also stays in its notes


def announce(omissions: Iterable[Omission]) -> list[str]:
    """Warn of those that were asked for, and return the notes for the record."""
    settings_by_reason = defaultdict(list)
    notes = []
    for omission in omissions:
        if omission.is_setting:
            settings_by_reason[omission.reason].append(omission.feature)
        if omission.note is not None:
            notes.append(omission.note)
    for reason, names in settings_by_reason.items():
        warn_unused(names, reason)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return notes
