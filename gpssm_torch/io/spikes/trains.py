"""Sorted spike trains, and their counts in bins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpssm_torch.runtime.memory import require_memory

UNSORTED = ("noise", "unsorted")  # quality labels that are left out unless asked for


def _bin_index(times: Any, start: float, width: float) -> np.ndarray:
    """A time that is on an edge but for rounding belongs to the bin that starts there."""
    slack = 8 * np.finfo(float).eps * (np.abs(times) + abs(start)) / width
    return np.floor((times - start) / width + slack)


def in_seconds(value: Any) -> np.ndarray:
    """Times in seconds, from numbers, timedeltas, or what Neo, pynapple and NWB use for times and intervals."""
    if hasattr(value, "durations"):
        return in_seconds(value.times)[:, None] + in_seconds(value.durations)[:, None] * [0, 1]
    if hasattr(value, "rescale"):
        return np.array(value.rescale("s").magnitude)
    if hasattr(value, "columns") and {"start_time", "stop_time"} <= set(getattr(value, "colnames", value.columns)):
        return np.c_[value["start_time"][:], value["stop_time"][:]]
    if isinstance(value, list | tuple):
        return np.array([in_seconds(item) for item in value])
    array = np.asarray(value.total_seconds() if hasattr(value, "total_seconds") else value)
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array.astype(float)


def _time(value: Any) -> Any:
    """A number stays as it is, so that errors show what was passed."""
    timed = hasattr(value, "rescale") or hasattr(value, "total_seconds") or isinstance(value, np.timedelta64)
    return float(in_seconds(value)) if timed else value


def _unobserved(intervals: np.ndarray, start: float, width: float, bins: int) -> np.ndarray:
    """Which bins (T,) lie wholly inside no run of these intervals."""
    intervals = ((intervals[intervals[:, 0].argsort()] - start) / width).clip(-1, bins + 1)
    reach = np.maximum.accumulate(intervals[:, 1])
    opens = np.r_[True, intervals[1:, 0] > reach[:-1] + 1e-6][: len(intervals)]
    firsts, lasts = np.ceil(intervals[opens, 0] - 1e-6), np.floor(reach[np.roll(opens, -1)] + 1e-6)
    index = np.arange(bins)
    return index >= np.r_[0, lasts][firsts.searchsorted(index, "right")]


@dataclass(frozen=True)
class SpikeTrains:
    """What `read_spikes` returns.

    Attributes:
        times: For each unit, its sorted spike times in seconds.
        units: The units' ids: as in the file, "shank:cluster" for Klusters, or else positions from 0.
        quality: Each unit's label, such as "good", "mua" or "noise", or "unlabelled".
        trials: The file's interval tables by name, each of shape (n, 2): starts and stops in seconds.
        observed: For each unit, the intervals (n, 2) in which it was recorded. It is empty if the source has none.
        in_trials: The source gave each trial a clock of its own, and here they are laid end to end, with gaps.
        conditions: Each such trial's condition, if the source names them.
        ids: Every list of unit ids that a MAT file has, by its name in lower case, such as "cluid".
        resolution: The width in seconds of the source's bins, if it held counts.
        were_positions: `select` also takes positions from 0, where some of what is asked for is no id.
    """

    times: list[np.ndarray] = field(repr=False)
    units: list[int | str]
    quality: list[str]
    trials: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    observed: list[np.ndarray] = field(default_factory=list, repr=False)
    in_trials: bool = field(default=False, repr=False)
    conditions: list[Any] = field(default_factory=list, repr=False)
    ids: dict[str, list[Any]] = field(default_factory=dict, repr=False)
    resolution: float = field(default=0.0, repr=False)
    were_positions: bool = field(default=False, repr=False)

    def __len__(self) -> int:
        return len(self.times)

    def select(
        self, units: Sequence[int | str] | int | str | None = None, quality: Sequence[str] | str | None = None
    ) -> "SpikeTrains":
        """The `units` with these ids, in this order, that have one of the `quality` labels."""
        chosen = list(range(len(self)))
        if units is not None:
            places = {str(unit): place for place, unit in enumerate(self.units)}
            wanted = [str(unit).strip() for unit in _as_list(units)]
            if self.were_positions and not set(wanted) <= set(places) and set(wanted) <= set(map(str, chosen)):
                return replace(self, units=[*chosen], were_positions=False).select(units, quality)
            if unknown := [unit for unit in wanted if unit not in places]:
                raise ValueError(f"There is no unit {unknown[0]}. The units' ids are {self.units[:40]}.")
            chosen = [places[unit] for unit in wanted]
        if quality is not None:
            labels = {str(label).strip().lower() for label in _as_list(quality)}
            chosen = [place for place in chosen if self.quality[place] in labels]
        if not chosen:
            raise ValueError(f"No unit is left. The quality labels in the recording are {sorted(set(self.quality))}.")

        def kept(values: list[Any]) -> list[Any]:
            return values and [values[place] for place in chosen]

        lists: dict[str, Any] = {name: kept(getattr(self, name)) for name in ("times", "units", "quality", "observed")}
        return replace(self, **lists, ids={name: kept(own) for name, own in self.ids.items()})

    def window(self, width: float, start: float | None = None, stop: float | None = None) -> tuple[float, int]:
        """The start, in seconds, and the number of the bins that `bin` gives for these arguments."""
        width, start, stop = map(_time, (width, start, stop))
        if not isinstance(width, int | float | np.number) or not 0 < width < math.inf:
            raise ValueError(f"The bin width must be a positive number of seconds, got {width!r}.")
        if self.resolution:
            if abs(width / self.resolution - max(1, round(width / self.resolution))) > 1e-6:
                raise ValueError(
                    f"The bin width must be a multiple of the stored bins' {self.resolution:g} s, got {width}."
                )
            start, stop = start or 0.0, self.observed[0][-1, 1] if stop is None else stop
        spiking = [times for times in self.times if len(times)]
        first, last = min((t[0] for t in spiking), default=0.0), max((t[-1] for t in spiking), default=0.0)
        if start is None:
            start = 0.0 if 0 <= first <= max(1.0, last / 10) else float(_bin_index(first, 0, width)) * width
        bins = _bin_index(last, start, width) + 1 if stop is None else _bin_index(stop, start, width)
        if not 1 <= bins < math.inf:
            raise ValueError(
                f"No bin of {width} s fits between start={start} and stop={stop}. Spikes span {first:g} to {last:g} s."
            )
        return start, int(bins)

    def bin(self, width: float, start: float | None = None, stop: float | None = None) -> np.ndarray:
        """Counts (T, units) in the whole bins [start + k width, start + (k + 1) width) before `stop`, in seconds.

        `start` defaults to 0, or to the first spike's bin if the recording plainly starts later than that. `stop`
        defaults to the end of the last spike's bin. A bin in which a unit was not observed throughout is NaN.
        """
        (start, bins), width = self.window(width, start, stop), _time(width)
        require_memory(
            8.0 * bins * (len(self) + 1), f"{bins} bins of {len(self)} units", "Widen the bins, or set start and stop."
        )
        counts = np.zeros((bins, len(self)))
        for unit, times in enumerate(self.times):
            near = times[slice(*times.searchsorted([start - width, start + (bins + 1) * width]))]
            index = _bin_index(near, start, width)
            counts[:, unit] = np.bincount(index[(index >= 0) & (index < bins)].astype(np.int64), minlength=bins)
        masks: dict[int, np.ndarray] = {}
        for unit, intervals in enumerate(self.observed):
            if id(intervals) not in masks:
                masks[id(intervals)] = _unobserved(intervals, start, width, bins)
            counts[masks[id(intervals)], unit] = np.nan
        return counts

    def intervals(self, trials: str | Any) -> np.ndarray:
        """Starts and stops (n, 2) in seconds, from the name of one of the file's tables or from pairs."""
        if isinstance(trials, str) and trials not in self.trials:
            raise ValueError(f"The recording has no table of trials {trials!r}. It has: {list(self.trials) or 'none'}.")
        pairs = self.trials[trials] if isinstance(trials, str) else in_seconds(trials)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
            raise ValueError(f"trials must be pairs of a start and a stop, of shape (n, 2), got {pairs.shape}.")
        return pairs

    def bin_trials(self, width: float, trials: str | Any = "trials") -> list[np.ndarray]:
        """Counts (T, units) for each trial. `trials` names one of the file's tables, or holds (start, stop) pairs."""
        spans = self.intervals(trials)
        bins = (
            self.window(width, 0.0, float(np.diff(spans).clip(0).sum()))[1]
            if np.isfinite(spans).all() and np.diff(spans).min() > 0
            else 0
        )
        require_memory(
            8.0 * bins * (len(self) + 1), f"{bins} bins of {len(self)} units", "Widen the bins, or take fewer trials."
        )
        return [self.bin(width, start, stop) for start, stop in spans]


def _as_list(value: Any) -> list[Any]:
    return value.split(",") if isinstance(value, str) else list(np.atleast_1d(np.asarray(value, object)))
