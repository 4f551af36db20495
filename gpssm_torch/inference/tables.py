"""Results as pandas frames, under the user's names and index."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from gpssm_torch.data.series import Labels, Names


class Naming(NamedTuple):
    """What to call the channels, and the rows of each trial. Without `labels`, rows are counted from `starts`."""

    names: Names
    labels: list[Labels] | None
    starts: list[int]
    ahead: bool = False  # the rows come after the labelled ones

    def rows_of(self, trial: int, rows: int) -> pd.Index:
        if self.labels is None:
            return pd.RangeIndex(self.starts[trial], self.starts[trial] + rows, name="row")
        own, clock, _ = self.labels[trial]
        if not self.ahead:
            return own
        if clock is not None:
            later = clock.at(clock.ticks[-1] + 1 + np.arange(rows)).rename(own.name)
            later = later.to_period(own.freq) if isinstance(own, pd.PeriodIndex) else later
            return pd.Index(later.strftime(clock.form).astype(int), name=own.name) if clock.form else later
        steps = np.diff(own) if own.dtype.kind in "iuf" else np.zeros(1)
        step = np.median(steps).astype(own.dtype) if len(steps) else 1
        if step > 0 and np.allclose(steps, step, rtol=0.01):
            return pd.Index(own[-1] + step * np.arange(1, rows + 1), name=own.name)
        return pd.RangeIndex(len(own), len(own) + rows, name="row")

    def only(self, trial: int) -> "Naming":
        return self._replace(labels=self.labels and [self.labels[trial]], starts=[self.starts[trial]])

    def joined(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The trials' frames, under a panel's keys or else their numbers."""
        keys: list[dict[Any, Any]] = [(self.labels and self.labels[k].key) or {"trial": k} for k in range(len(frames))]
        values = [tuple(key.values()) if len(key) > 1 else next(iter(key.values())) for key in keys]
        return pd.concat(frames, keys=values, names=[*keys[0], frames[0].index.name])


def by_channel(names: Names, **fields: Tensor) -> dict[str, Tensor]:
    """Columns from fields (T, E). The field `mean` takes the channel's own name, and others add theirs to it."""
    columns = [
        (
            (names[channel] if names else f"channel {channel}") + ("" if field == "mean" else f"_{field}"),
            values[:, channel],
        )
        for channel in range(next(iter(fields.values())).shape[1])
        for field, values in fields.items()
    ]
    if len(dict(columns)) < len(columns):  # a channel is named like another's band
        return {f"{name} ({place})": values for place, (name, values) in enumerate(columns)}
    return dict(columns)


def with_states(columns: Mapping[str, Tensor], states: Tensor) -> dict[str, Tensor]:
    """And the mean and deviation of each of the sampled `states` (S, T, D)."""
    result = dict(columns)
    for d, samples in enumerate(states.unbind(-1)):
        name = f"state_{d}" + "_" * (f"state_{d}" in columns)
        result |= {name: samples.mean(0), f"{name}_std": samples.std(0, correction=0)}
    return result


def frame_of(columns: Mapping[str, Tensor], naming: Naming) -> pd.DataFrame:
    arrays = {name: values.detach().cpu().numpy() for name, values in columns.items()}
    return pd.DataFrame(arrays, naming.rows_of(0, len(next(iter(arrays.values())))))
