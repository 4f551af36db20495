"""The seasons of all the channels, within a budget of states."""

from collections.abc import Sequence

import numpy as np

from gpssm_torch.terms.periods import Season, find_seasons
from gpssm_torch.training.refine.estimate import Rows

MOST_HARMONICS = 32  # in all the channels. Each takes two states, and a filter's cost is cubic in those


def one_channel(rows: Rows, channel: int) -> Rows:
    return rows._replace(outputs=rows.outputs[:, channel, None])


def seasons_in(rows: Rows, stated_periods: Sequence[float] | None) -> list[list[Season]]:
    """For each channel. If they would take too many states, the weakest harmonics go."""
    by_channel = [find_seasons(rows.trials(y), stated_periods) for y in rows.outputs.T]
    strengths = [0.0]
    for seasons in by_channel:
        for season in seasons:
            strengths.extend(season.strengths)
    strongest_first = np.sort(strengths)[::-1]
    threshold = strongest_first[min(MOST_HARMONICS, len(strengths) - 1)]
    return [_stronger_than(threshold, seasons) for seasons in by_channel]


def _stronger_than(threshold: float, seasons: list[Season]) -> list[Season]:
    """Each season keeps its strongest harmonic, whatever the threshold."""
    trimmed = []
    for season in seasons:
        kept = (season.strengths > threshold) | (season.strengths == season.strengths.max())
        trimmed.append(Season(season.period, season.harmonics[kept], season.variances[kept], season.strengths[kept]))
    return trimmed
