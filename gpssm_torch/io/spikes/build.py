"""What the readers share: times in seconds, unit ids, and trials that are laid end to end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.runtime.memory import require_memory

UNLABELLED = "unlabelled"
MOST_COUNT = 2000  # in a bin. A matrix with more holds something else


def spike_seconds(times: Any, rate: float) -> np.ndarray:
    times = np.asarray(times)
    if times.dtype.kind not in "iuf" or times.squeeze().ndim > 1:
        raise ValueError("each unit's spike times must be a vector of numbers.")
    # A float32 time stands for the decimal that it prints as, which matters on a bin's edge.
    times = (times.astype(str) if times.dtype == np.float32 else times).astype(float).ravel()
    if not np.isfinite(times).all():
        raise ValueError(f"spike {np.isfinite(times).argmin()} of a unit has a time that is missing or infinite.")
    return np.sort(times / rate)


def make_trains(
    times: Sequence[Any], rate: float | None, units: Any = None, quality: Sequence[str] | None = None
) -> SpikeTrains:
    ids = [
        u if isinstance(u, str) else int(u) if float(u).is_integer() else str(u)
        for u in (range(len(times)) if units is None else units)
    ]
    return SpikeTrains(
        [spike_seconds(t, rate or 1.0) for t in times],
        ids,
        [label.strip().lower() or UNLABELLED for label in quality or [""] * len(times)],
    )


def grouped(times: np.ndarray, labels: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    if len(times) != len(labels):
        raise ValueError(f"it has {len(times)} spike times and {len(labels)} cluster labels.")
    units, codes = np.unique(labels, return_inverse=True)
    return np.split(times[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])[: len(units)], units


def known_rate(given: float | None, stated: Any, source: str) -> float:
    if given is None and (stated is None or not float(stated) > 0):
        raise ValueError(f"its times are in samples, and {source} gives no sample rate. Set sample_rate, in Hz.")
    return given or float(stated)


def require_seconds(trains: list[Any], rate: float | None) -> None:
    times = np.concatenate([np.ravel(train) for train in trains])
    if rate is None and len(times) and (times == np.round(times)).all():
        raise ValueError(
            "its times are all whole numbers, so they may be samples. "
            "Set sample_rate in Hz: 1 for seconds, 1000 for ms."
        )


def _rounded_up(value: float) -> float:
    """To two significant digits, as the length of a trial is likely to be."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return round(math.ceil(value / step + 1e-9) * step, 12)


def by_trial(trains: SpikeTrains, times: list[np.ndarray], trials: list[np.ndarray], spans: Any) -> SpikeTrains:
    """`trains`, with each unit's `times` in seconds, which are relative to the `trials` that are numbered from 0.

    `spans` (n, 2) are the trials' starts and stops on their own clocks. If it is their number, they share one span.
    """
    if np.ndim(spans) == 0:
        every = np.concatenate([[0.0], *times])
        spans = np.tile([-_rounded_up(-every.min()) if every.min() < 0 else 0.0, _rounded_up(every.max())], (spans, 1))
    lengths = np.diff(spans)[:, 0]
    starts = np.r_[0, (np.ceil(lengths) + 1).cumsum()[:-1]]
    laid = [np.sort(own - spans[trial, 0] + starts[trial]) for own, trial in zip(times, trials, strict=True)]
    intervals = np.c_[starts, starts + lengths]
    return replace(trains, times=laid, trials={"trials": intervals}, observed=[intervals] * len(laid), in_trials=True)


def is_counts(value: Any) -> bool:
    """Whether this is an array of binned spikes, and not of times, labels or signals."""
    if (
        not isinstance(value, np.ndarray)
        or value.dtype.kind not in "biuf"
        or value.ndim not in (2, 3)
        or min(value.shape) < 2
    ):
        return False
    if not 0 <= value.min() < value.max() <= MOST_COUNT or (value.dtype.kind == "f" and (value % 1).any()):
        return False
    lines = value if value.ndim == 2 and len(value) < value.shape[1] else value.T
    rising = (
        value.ndim == 2
        and len(lines) <= 3
        and any((np.diff(line.astype(float)) >= 0).all() and line[-1] > 9 for line in lines)
    )
    return not rising


def from_counts(trials: Sequence[np.ndarray], rate: float | None, name: str) -> SpikeTrains:
    """Counts (bins, units) for each trial, as spikes at the centres of their bins."""
    if rate is None:
        raise ValueError(
            f"{name} holds the counts of {trials[0].shape[1]} units, and does not say how wide its bins are. "
            "Set sample_rate to the bins in a second: 1000 for bins of 1 ms."
        )
    lengths, counts = np.array([len(trial) for trial in trials]), np.concatenate(trials)
    require_memory(24.0 * float(counts.sum(dtype=float)), "Its spikes", "Pass the counts to fit as they are.")
    rows = [np.flatnonzero(unit).repeat(unit[unit > 0].astype(int)) for unit in counts.T]
    firsts = np.r_[0, lengths.cumsum()]
    owners = [firsts.searchsorted(row, "right") - 1 for row in rows]
    times = [(row - firsts[owner] + 0.5) / rate for row, owner in zip(rows, owners, strict=True)]
    trains = by_trial(make_trains(times, None), times, owners, np.c_[0 * lengths, lengths] / rate)
    return replace(trains, resolution=1 / rate, in_trials=len(trials) > 1)
