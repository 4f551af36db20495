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


@dataclass(frozen=True)
class SpikeTrains:
    """What `read_spikes` returns.

    Attributes:
        times: For each unit, its sorted spike times in seconds.
        units: The units' ids: as in the file, "shank:cluster" for Klusters, or else positions from 0.
        quality: Each unit's label, such as "good", "mua" or "noise", or "unlabelled".
        trials: The file's interval tables by name, each of shape (n, 2): starts and stops in seconds.
    """

    times: list[np.ndarray] = field(repr=False)
    units: list[int | str]
    quality: list[str]
    trials: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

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
            if unknown := [unit for unit in wanted if unit not in places]:
                raise ValueError(f"There is no unit {unknown[0]}. The units' ids are {self.units[:40]}.")
            chosen = [places[unit] for unit in wanted]
        if quality is not None:
            chosen = [place for place in chosen if self.quality[place] in _as_list(quality)]
        if not chosen:
            raise ValueError(f"No unit is left. The quality labels in the recording are {sorted(set(self.quality))}.")
        times, ids = [self.times[k] for k in chosen], [self.units[k] for k in chosen]
        return replace(self, times=times, units=ids, quality=[self.quality[k] for k in chosen])

    def window(self, width: float, start: float | None = None, stop: float | None = None) -> tuple[float, int]:
        """The start, in seconds, and the number of the bins that `bin` gives for these arguments."""
        if not isinstance(width, int | float | np.number) or not 0 < width < math.inf:
            raise ValueError(f"The bin width must be a positive number of seconds, got {width!r}.")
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
        defaults to the end of the last spike's bin. Counts are floats, so that a unit can be masked with NaN.
        """
        start, bins = self.window(width, start, stop)
        require_memory(
            8.0 * bins * (len(self) + 1), f"{bins} bins of {len(self)} units", "Widen the bins, or set start and stop."
        )
        counts = np.zeros((bins, len(self)))
        for unit, times in enumerate(self.times):
            near = times[slice(*times.searchsorted([start - width, start + (bins + 1) * width]))]
            index = _bin_index(near, start, width)
            counts[:, unit] = np.bincount(index[(index >= 0) & (index < bins)].astype(np.int64), minlength=bins)
        return counts

    def intervals(self, trials: str | Any) -> np.ndarray:
        """Starts and stops (n, 2) in seconds, from the name of one of the file's tables or from pairs."""
        if isinstance(trials, str) and trials not in self.trials:
            raise ValueError(f"The recording has no table of trials {trials!r}. It has: {list(self.trials) or 'none'}.")
        pairs = np.asarray(self.trials[trials] if isinstance(trials, str) else trials, dtype=float)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
            raise ValueError(f"trials must be pairs of a start and a stop, of shape (n, 2), got {pairs.shape}.")
        return pairs

    def bin_trials(self, width: float, trials: str | Any = "trials") -> list[np.ndarray]:
        """Counts (T, units) for each trial. `trials` names one of the file's tables, or holds (start, stop) pairs."""
        return [self.bin(width, start, stop) for start, stop in self.intervals(trials)]


def _as_list(value: Any) -> list[Any]:
    return value.split(",") if isinstance(value, str) else list(np.atleast_1d(np.asarray(value, object)))
