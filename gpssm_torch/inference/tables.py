"""Results as pandas frames, under the user's names and index."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from gpssm_torch.data.continuation import stamps_at
from gpssm_torch.data.series import Epoch, Labels, Names, Series
from gpssm_torch.ssm.member import Member


class Naming(NamedTuple):
    """What to call the channels, and the rows of each trial. Without `labels`, rows are counted from `starts`."""

    names: list[Names]  # for each trial, as sessions differ in their channels
    labels: list[Labels] | None
    starts: list[int]
    ahead: bool = False  # the rows come after the labelled ones

    def rows_of(self, trial: int, rows: int) -> pd.Index:
        if self.labels is None:
            return pd.RangeIndex(self.starts[trial], self.starts[trial] + rows, name="row")
        labels = self.labels[trial]
        if not self.ahead:
            return labels.rows
        if labels.clock is None:
            return _numbers_after(labels.rows, rows)
        return stamps_at(labels, labels.clock.ticks[-1] + 1 + np.arange(rows))

    def only(self, trial: int) -> "Naming":
        labels = None if self.labels is None else [self.labels[trial]]
        return self._replace(names=[self.names[trial]], labels=labels, starts=[self.starts[trial]])

    def epoch_of(self, trial: int) -> Epoch | None:
        return None if self.labels is None else self.labels[trial].epoch

    def key_of(self, trial: int) -> dict[Any, Any]:
        """Its place in a panel by the levels' names, or else its number."""
        if self.labels is not None and self.labels[trial].key:
            return self.labels[trial].key
        return {"trial": trial}

    def value_of(self, trial: int) -> Any:
        """Its key as an index holds it."""
        values = tuple(self.key_of(trial).values())
        return values if len(values) > 1 else values[0]

    def joined(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The trials' frames, under their keys."""
        keys = [self.value_of(trial) for trial in range(len(frames))]
        return pd.concat(frames, keys=keys, names=[*self.key_of(0), frames[0].index.name])


def seconds_per_row(member: Member) -> float | None:
    """The width of the command's bins, or the step of the training data's clock, if either is known in seconds."""
    step = member.transition.conventions.step
    if step is not None and step.unit == "second":
        return step.size
    return member.record.get("source", {}).get("bin_width")


def unit_names(member: Member, series: Series) -> list[Names]:
    """For each trial, the names of the channels that are counts, and so have rates."""
    is_own = series.sessions is not None and not series.sessions.padded
    masks = [view.likelihood.count_channels.tolist() for view in (member.sessions() if is_own else [member])]
    by_trial = []
    for trial in range(len(series.lengths)):
        names = series.names_of(trial)
        mask = masks[series.session_of(trial) if is_own else 0]
        by_trial.append(None if names is None else tuple(compress(names, mask)))
    return by_trial


def _numbers_after(index: pd.Index, count: int) -> pd.Index:
    """An index of evenly rising numbers goes on. After any other, the rows are counted."""
    step = even_step(index)
    if step is None:
        return pd.RangeIndex(len(index), len(index) + count, name="row")
    return pd.Index(index[-1] + step * np.arange(1, count + 1), name=index.name)


def even_step(index: pd.Index) -> Any:
    """The step of an index of evenly rising numbers, or None for any other."""
    if index.dtype.kind not in "iuf":
        return None
    steps = np.diff(index)
    step = np.median(steps).astype(index.dtype) if len(steps) else 1
    return step if step > 0 and np.allclose(steps, step, rtol=0.01) else None


def by_channel(names: Names, **fields: Tensor) -> dict[str, Tensor]:
    """Columns from fields (T, E). The field `mean` takes the channel's own name, and others add theirs to it."""
    channels = next(iter(fields.values())).shape[1]
    columns = []
    for channel in range(channels):
        name = names[channel] if names else f"channel {channel}"
        for field, values in fields.items():
            columns.append((name if field == "mean" else f"{name}_{field}", values[:, channel]))
    if len(dict(columns)) < len(columns):  # a channel is named like another's band
        return {f"{name} ({place})": values for place, (name, values) in enumerate(columns)}
    return dict(columns)


def with_states(columns: Mapping[str, Tensor], states: Tensor) -> dict[str, Tensor]:
    """And the mean and deviation of each of the sampled `states` (S, T, D)."""
    result = dict(columns)
    for number, samples in enumerate(states.unbind(-1)):
        name = f"state_{number}"
        if name in columns:
            name += "_"
        result[name] = samples.mean(0)
        result[f"{name}_std"] = samples.std(0, correction=0)
    return result


def frame_of(columns: Mapping[str, Tensor], naming: Naming) -> pd.DataFrame:
    """For a `naming` of one trial."""
    arrays = {name: values.detach().cpu().numpy() for name, values in columns.items()}
    rows = len(next(iter(arrays.values())))
    return pd.DataFrame(arrays, naming.rows_of(0, rows))
