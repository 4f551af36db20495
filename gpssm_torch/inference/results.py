"""What the model's verbs return, in the user's units. For `y` of shape (B, T, E), every field gains a leading B."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpssm_torch.data.series import Labels, Names, Series
from gpssm_torch.inference.tables import Naming, by_channel, frame_of, with_states


class Result:
    """What all results share."""

    _naming: Naming | None = None

    def columns(self, names: Names) -> dict[str, Tensor]:
        """One trial's, by name. Internal."""
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """A row for each step, with the names and the index that the data had. Trials get a level of their own."""
        parts = [getattr(self, part.name) for part in fields(cast(Any, self))]
        stacked = parts[0].ndim == 4
        naming = self._naming or Naming(None, None, [0] * len(parts[0]))
        if not stacked:
            return frame_of(self.columns(naming.names), naming)
        trials = (cast(Any, type(self))(*own) for own in zip(*parts, strict=True))
        return naming.joined([frame_of(own.columns(naming.names), naming.only(k)) for k, own in enumerate(trials)])


class TrialResults(list[Any]):
    """A list with one result for each trial."""

    _naming: Naming

    @property
    def keys(self) -> list[Any]:
        """Each trial's key in a panel, or its number."""
        return self._naming.joined([pd.DataFrame(index=[0])] * len(self)).index.droplevel(-1).tolist()

    def to_frame(self) -> pd.DataFrame:
        """All the trials' frames, under their keys."""
        naming = self._naming
        columns = ({"log_density": own} if isinstance(own, Tensor) else own.columns(naming.names) for own in self)
        return naming.joined([frame_of(own, naming.only(k)) for k, own in enumerate(columns)])


@dataclass(frozen=True)
class StateEstimate(Result):
    """Samples of the `states` (S, T, D), and the `observation_mean` (T, E) that they imply, gaps included.

    `ess` (T,) is the filter's effective sample size as a share of its particles, or 1 for a Kalman filter.
    """

    states: Tensor
    observation_mean: Tensor
    ess: Tensor

    def columns(self, names: Names) -> dict[str, Tensor]:
        return with_states(by_channel(names, mean=self.observation_mean), self.states)


@dataclass(frozen=True)
class Sampled(Result):
    """`samples` (S, H, E), with their moments and quantiles."""

    samples: Tensor

    @property
    def mean(self) -> Tensor:
        """Shape (H, E)."""
        return self.samples.mean(-3)

    @property
    def std(self) -> Tensor:
        """Shape (H, E). It is zero for a single sample."""
        return self.samples.std(-3, correction=min(1, self.samples.shape[-3] - 1))

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Shape (H, E) for one level between 0 and 1, and (len(q), H, E) for several."""
        levels = torch.as_tensor(q, dtype=self.samples.dtype)
        if levels.ndim > 1 or not bool(((levels >= 0) & (levels <= 1)).all()):
            raise ValueError(f"q must be a level, or a list of levels, between 0 and 1, got {q}.")
        blocks = self.samples.split(max(1, 2**22 // self.samples[..., 0, :].numel()), -2)  # torch.quantile's size limit
        return torch.cat([block.quantile(levels.to(block.device), -3) for block in blocks], -2)

    def columns(self, names: Names) -> dict[str, Tensor]:
        low, high = self.quantile([0.05, 0.95])
        return by_channel(names, mean=self.mean, std=self.std, q05=low, q95=high)


@dataclass(frozen=True)
class Forecast(Sampled):
    """`samples` (S, H, E) of the next H observations, noise included, and the `states` (S, H, D) behind them.

    In a mixture the samples come from all the members, and the states all come from the leading one.
    """

    states: Tensor


@dataclass(frozen=True)
class Simulation(Result):
    """Simulated `states` (S, steps, D) and `observations` (S, steps, E)."""

    states: Tensor
    observations: Tensor

    def columns(self, names: Names) -> dict[str, Tensor]:
        return Sampled(self.observations).columns(names) | by_channel(names, sample=self.observations[0])


def _at_rows(result: Any, labels: Labels) -> Any:
    """With one row for each that the user passed. A step's log density goes to the last of its readings."""
    if labels.clock is None or (np.diff(ticks := labels.clock.ticks) == 1).all():
        return result
    index = torch.from_numpy(ticks)
    if isinstance(result, Tensor):
        return result[index] * torch.from_numpy(np.diff(ticks, append=-1) != 0).to(result)
    parts = (getattr(result, part.name) for part in fields(result))
    return type(result)(*(part[:, index] if part.ndim == 3 else part[index] for part in parts))


def in_layout(results: list[Any], series: Series, ahead: bool = False) -> Any:
    """One result for each trial, arranged as the trials were given: alone, stacked, or in a list.

    They are about the series' rows, or if `ahead`, about those that follow.
    """
    naming = Naming(series.output_names, series.labels, [length * ahead for length in series.lengths], ahead)
    if series.labels and not ahead:
        results = [_at_rows(*pair) for pair in zip(results, series.labels, strict=True)]
    if series.layout == "stacked" and isinstance(results[0], Tensor):
        return torch.stack(results)
    for trial, result in enumerate(results):
        if isinstance(result, Result):
            object.__setattr__(result, "_naming", naming.only(trial))
    if series.layout == "single":
        return results[0]
    whole: Any = TrialResults(results)
    if series.layout == "stacked":
        whole = type(results[0])(
            *(torch.stack([getattr(r, part.name) for r in results]) for part in fields(results[0]))
        )
    object.__setattr__(whole, "_naming", naming)
    return whole
