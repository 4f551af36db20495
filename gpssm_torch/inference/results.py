"""What the model's verbs return, in the user's units. For `y` of shape (B, T, E), every field gains a leading B."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpssm_torch.data.series import Labels, Names, Series
from gpssm_torch.inference.exports import Field, to_dataset, to_joined_dataset, to_time_series
from gpssm_torch.inference.tables import Naming, by_channel, frame_of, with_states
from gpssm_torch.runtime.checks import require_choice

QUANTILE_VALUES = 2**22  # at a time: torch.quantile refuses large tensors
BAND = {"q05": 0.05, "q95": 0.95}

AXES_BY_FIELD = {
    "states": ("sample", "time", "state"),
    "samples": ("sample", "time", "channel"),
    "observations": ("sample", "time", "channel"),
    "observation_mean": ("time", "channel"),
    "ess": ("time",),
}


class Result:
    """What all results share. Each is a dataclass of tensors, whose first field holds samples (S, T, ·)."""

    _naming: Naming | None = None

    def columns(self, names: Names) -> dict[str, Tensor]:
        """One trial's, by name. Internal."""
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """A row for each step, with the names and the index that the data had. Trials get a level of their own."""
        trials, naming = self._trials()
        if self._is_stacked():
            return _joined_frames(trials, naming)
        return frame_of(self.columns(naming.names[0]), naming)

    def to_xarray(self) -> Any:
        """A `Dataset` of the fields, along "sample", "time", "channel" and "state". Timedeltas become seconds."""
        trials, naming = self._trials()
        if self._is_stacked():
            return to_joined_dataset([_fields(trial) for trial in trials], naming)
        return to_dataset(_fields(self), naming)

    def to_pynapple(self, field: str = "mean") -> Any:
        """A `TsdFrame` on the data's times and epochs, with a column for each unit.

        `field` is "mean", or "states" for the mean states. Where there are samples of the channels, it can also be
        "std", "q05" or "q95".
        """
        trials, naming = self._trials()
        return to_time_series([_summary(trial, field) for trial in trials], naming)

    def _is_stacked(self) -> bool:
        return _tensors(self)[0].ndim == 4

    def _trials(self) -> tuple[list[Any], Naming]:
        trials = [self]
        if self._is_stacked():
            trials = [type(self)(*tensors) for tensors in zip(*_tensors(self), strict=True)]
        return trials, self._naming or Naming([None] * len(trials), None, [0] * len(trials))


class TrialResults(list[Any]):
    """A list with one result for each trial."""

    _naming: Naming

    @property
    def keys(self) -> list[Any]:
        """Each trial's key in a panel, or its number."""
        one_row_each = self._naming.joined([pd.DataFrame(index=[0])] * len(self))
        return one_row_each.index.droplevel(-1).tolist()

    def to_frame(self) -> pd.DataFrame:
        """All the trials' frames, under their keys."""
        return _joined_frames(self, self._naming)

    def to_xarray(self) -> Any:
        """One `Dataset`, with "trial" and "step" in place of "time", which is a coordinate on both. NaN pads it."""
        return to_joined_dataset([_fields(trial) for trial in self], self._naming)

    def to_pynapple(self, field: str = "mean") -> Any:
        """One `TsdFrame`, as for a single result, with an epoch for each trial. Log densities give a `Tsd`."""
        return to_time_series([_summary(trial, field) for trial in self], self._naming)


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
        correction = 1 if self.samples.shape[-3] > 1 else 0
        return self.samples.std(-3, correction=correction)

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Shape (H, E) for one level between 0 and 1, and (len(q), H, E) for several."""
        levels = torch.as_tensor(q, dtype=self.samples.dtype)
        if levels.ndim > 1 or not bool(((levels >= 0) & (levels <= 1)).all()):
            raise ValueError(f"q must be a level, or a list of levels, between 0 and 1, got {q}.")
        values_per_row = self.samples[..., 0, :].numel()
        blocks = self.samples.split(max(1, QUANTILE_VALUES // values_per_row), -2)
        return torch.cat([block.quantile(levels.to(block.device), -3) for block in blocks], -2)

    def columns(self, names: Names) -> dict[str, Tensor]:
        low, high = self.quantile(list(BAND.values()))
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


def in_layout(results: list[Any], series: Series, ahead: bool = False, names: list[Names] | None = None) -> Any:
    """One result for each trial, arranged as the trials were given: alone, stacked, or in a list.

    They are about the series' rows, or if `ahead`, about those that follow. Each is a `Result`, or log densities (T,).
    `names` holds each one's channels, if those are not all of its trial's.
    """
    starts = series.lengths if ahead else [0] * len(results)
    if names is None:
        names = [series.names_of(trial) for trial in range(len(results))]
    naming = Naming(names, series.labels, starts, ahead)
    if series.labels is not None and not ahead:
        results = [_at_given_rows(result, labels) for result, labels in zip(results, series.labels, strict=True)]
    if series.layout == "stacked":
        return _named(_stacked(results), naming)
    results = [_named(result, naming.only(trial)) for trial, result in enumerate(results)]
    if series.layout == "single":
        return results[0]
    return _named(TrialResults(results), naming)


def _tensors(result: Any) -> list[Tensor]:
    return [getattr(result, field.name) for field in fields(result)]


def _field(axes: tuple[str, ...], values: Tensor) -> Field:
    return Field(axes, values.detach().cpu().numpy())


def _fields(result: Any) -> dict[str, Field]:
    """Of one trial's result, or of its log densities."""
    if isinstance(result, Tensor):
        return {"log_density": _field(("time",), result)}
    return {field.name: _field(AXES_BY_FIELD[field.name], getattr(result, field.name)) for field in fields(result)}


def _summary(result: Any, name: str) -> Field:
    """What one trial's samples come to at each time."""
    if isinstance(result, Tensor):
        require_choice("field", name, ["mean"])
        return _field(("time",), result)
    sampled = Sampled(result.observations) if isinstance(result, Simulation) else result
    choices = ["mean", "std", *BAND] if isinstance(sampled, Sampled) else ["mean"]
    if hasattr(result, "states"):
        choices.append("states")
    require_choice("field", name, choices)
    if name == "states":
        return _field(("time", "state"), result.states.mean(0))
    if isinstance(sampled, StateEstimate):
        return _field(("time", "channel"), sampled.observation_mean)
    return _field(("time", "channel"), sampled.quantile(BAND[name]) if name in BAND else getattr(sampled, name))


def _named(result: Any, naming: Naming) -> Any:
    if not isinstance(result, Tensor):
        object.__setattr__(result, "_naming", naming)  # a result is frozen, and this is none of its fields
    return result


def _stacked(results: list[Any]) -> Any:
    if isinstance(results[0], Tensor):
        return torch.stack(results)
    by_field = zip(*map(_tensors, results), strict=True)
    return type(results[0])(*map(torch.stack, by_field))


def _at_given_rows(result: Any, labels: Labels) -> Any:
    """With one row for each that the user passed, where the clock has added or merged some."""
    if labels.clock is None:
        return result
    ticks = labels.clock.ticks
    if (np.diff(ticks) == 1).all():
        return result
    rows = torch.from_numpy(ticks)
    if isinstance(result, Tensor):  # a step's log density goes to the last of its readings
        is_last = np.diff(ticks, append=-1) != 0
        return result[rows] * torch.from_numpy(is_last).to(result)
    selected = [tensor[:, rows] if tensor.ndim == 3 else tensor[rows] for tensor in _tensors(result)]
    return type(result)(*selected)


def _joined_frames(trials: Sequence[Any], naming: Naming) -> pd.DataFrame:
    frames = []
    for number, trial in enumerate(trials):
        columns = {"log_density": trial} if isinstance(trial, Tensor) else trial.columns(naming.names[number])
        frames.append(frame_of(columns, naming.only(number)))
    return naming.joined(frames)
