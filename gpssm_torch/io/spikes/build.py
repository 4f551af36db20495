"""What the readers share: times in seconds, unit ids, and trials that are laid end to end.

A `rate` is the sample rate in Hz by which stored times are divided, or None if nobody has stated one.
"""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.io.spikes.trains import SpikeTrains

UNLABELLED = "unlabelled"
QUALITY_COLUMNS = ("quality", "group", "KSLabel", "label")  # in order of preference
PHY_LABELS = {"good", "mua", "noise"}
ALWAYS = np.array([[-np.inf, np.inf]])  # the observed intervals of a unit for which the source states none
TRIAL_GAP = 1  # seconds, at least, between trials that are laid end to end. They start on whole seconds


class Groups(NamedTuple):
    labels: np.ndarray  # distinct, and sorted
    values: list[np.ndarray]  # for each label, in their original order


def group_by(values: np.ndarray, labels: np.ndarray) -> Groups:
    """Gather the spikes' values by their labels, such as their times by their clusters."""
    if len(values) != len(labels):
        raise ValueError(f"it has {len(values)} spike times and {len(labels)} cluster labels.")
    distinct, codes = np.unique(labels, return_inverse=True)
    if not len(distinct):
        return Groups(distinct, [])
    ordered = values[np.argsort(codes, kind="stable")]
    group_ends = np.bincount(codes).cumsum()
    return Groups(distinct, np.split(ordered, group_ends[:-1]))


def spike_seconds(times: Any, rate: float | None) -> np.ndarray:
    """One unit's times, checked, sorted, and in seconds."""
    stored = np.asarray(times)
    if stored.dtype.kind not in "iuf" or stored.squeeze().ndim > 1:
        raise ValueError("each unit's spike times must be a vector of numbers.")
    if stored.dtype == np.float32:  # such a time stands for the decimal that it prints as, which matters on an edge
        stored = stored.astype(str)
    vector = stored.astype(float).ravel()
    is_finite = np.isfinite(vector)
    if not is_finite.all():
        raise ValueError(f"spike {is_finite.argmin()} of a unit has a time that is missing or infinite.")
    return np.sort(vector / (rate or 1.0))


def unit_id(stored: Any) -> int | str:
    """An id as a builtin str or int, which a saved model can hold. MAT files store whole numbers as floats."""
    if isinstance(stored, str):
        return str(stored)  # NumPy's strings are a subclass
    if float(stored).is_integer():
        return int(stored)
    return str(stored)


def make_trains(
    times: Sequence[Any], rate: float | None, units: Iterable[Any] | None = None, quality: Sequence[str] | None = None
) -> SpikeTrains:
    """Trains from each unit's times. By default, units are numbered from 0 and are unlabelled."""
    if units is None:
        units = range(len(times))
    if quality is None:
        quality = [UNLABELLED] * len(times)
    return SpikeTrains(
        units=[unit_id(unit) for unit in units],
        times=[spike_seconds(unit_times, rate) for unit_times in times],
        quality=[label.strip().lower() or UNLABELLED for label in quality],
    )


def quality_labels(columns: Container[str], get_column: Callable[[str], Iterable[Any]]) -> list[str] | None:
    """The units' labels from a table of their properties, if it has a column for them."""
    for name in QUALITY_COLUMNS:
        if name not in columns:
            continue
        labels = [_label_text(value) for value in get_column(name)]
        # Phy's "group" is the quality. Elsewhere, it is more often the electrode's group.
        if name != "group" or any(label.lower() in PHY_LABELS for label in labels):
            return labels
    return None


def _label_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode()
    return "" if pd.isna(value) else str(value)


def known_rate(requested: float | None, stated: float | str | None, source: str) -> float:
    """The rate for a format that stores samples: the user's, or else the one that the file `source` states."""
    if requested is not None:
        return requested
    if stated is not None and float(stated) > 0:
        return float(stated)
    raise ValueError(f"its times are in samples, and {source} gives no sample rate. Set sample_rate, in Hz.")


def require_seconds(times: list[Any], rate: float | None) -> None:
    """Raise if a format that does not say its unit of time seems to hold samples, and there is no rate for them."""
    all_times = np.concatenate([np.ravel(unit_times) for unit_times in times])
    if rate is None and len(all_times) and (all_times == np.round(all_times)).all():
        raise ValueError(
            "its times are all whole numbers, so they may be samples. "
            "Set sample_rate in Hz: 1 for seconds, 1000 for ms."
        )


def common_spans(times: list[np.ndarray], num_trials: int) -> np.ndarray:
    """Starts and stops (num_trials, 2) for trials whose file gives none: one span that holds 0 and every spike."""
    all_times = np.concatenate([[0.0], *times])
    earliest = all_times.min()
    start = -_rounded_up(-earliest) if earliest < 0 else 0.0
    stop = _rounded_up(all_times.max())
    return np.tile([start, stop], (num_trials, 1))


def _rounded_up(seconds: float) -> float:
    """The next larger number with two significant digits, as the length of a trial is likely to be."""
    last_digit = 10.0 ** (math.floor(math.log10(seconds)) - 1) if seconds > 0 else 1.0
    # A spike at a round time must fall inside the trial, hence the nudge. `round` clears the product's binary error.
    multiple = math.ceil(seconds / last_digit + 1e-9)
    return round(multiple * last_digit, 12)


def lay_end_to_end(
    trains: SpikeTrains, times: list[np.ndarray], trials: list[np.ndarray], spans: np.ndarray
) -> SpikeTrains:
    """Put trials that each have a clock of their own on one clock, with unobserved time between them.

    Args:
        trains: Gives the units' ids and labels.
        times: For each unit, its spikes' times in seconds, on the clocks of their trials.
        trials: For each unit, the trial of each spike, from 0.
        spans: The trials' starts and stops (n, 2), on their own clocks.
    """
    old_starts = spans[:, 0]
    durations = spans[:, 1] - old_starts
    slot_ends = (np.ceil(durations) + TRIAL_GAP).cumsum()
    new_starts = np.r_[0, slot_ends[:-1]]
    new_times = []
    for unit_times, unit_trials in zip(times, trials, strict=True):
        since_start = unit_times - old_starts[unit_trials]
        new_times.append(np.sort(since_start + new_starts[unit_trials]))
    intervals = np.c_[new_starts, new_starts + durations]
    observed = [intervals] * len(new_times)
    return replace(trains, times=new_times, trials={"trials": intervals}, observed=observed, in_trials=True)
