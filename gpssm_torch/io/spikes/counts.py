"""Spikes that a file holds as counts in bins. They become trains, so that they can be selected and binned again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpssm_torch.io.spikes.build import lay_end_to_end, make_trains
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.runtime.memory import require_memory

MOST_COUNT = 2000  # in a bin. It is ample for bins of a second, and lower than most times in samples
MOST_EVENT_FIELDS = 3  # a list of spikes has a time, a unit and perhaps a trial
LARGEST_SORTED_COUNT = 9  # a nearly silent unit's counts can be in order by chance, but then they stay small
BYTES_PER_SPIKE = 24.0  # its bin, its trial and its time


def is_counts(value: Any) -> bool:
    """Whether this is an array of binned spikes, and not of times, labels or signals."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        return False
    if value.ndim not in (2, 3) or min(value.shape) < 2:
        return False
    if not 0 <= value.min() < value.max() <= MOST_COUNT:
        return False
    if value.dtype.kind == "f" and (value % 1).any():
        return False
    return not _is_event_list(value)


def _is_event_list(array: np.ndarray) -> bool:
    """Whether these whole numbers are a narrow table with an entry for each spike, sorted by one of its fields."""
    if array.ndim != 2 or min(array.shape) > MOST_EVENT_FIELDS:
        return False
    fields = array if len(array) < array.shape[1] else array.T
    for field in fields:
        is_sorted = (np.diff(field.astype(float)) >= 0).all()
        if is_sorted and field[-1] > LARGEST_SORTED_COUNT:
            return True
    return False


def are_trial_counts(values: list[Any]) -> bool:
    """Whether these are matrices of counts, one for each trial. Some trials may be silent."""
    if not all(isinstance(value, np.ndarray) and value.ndim == 2 for value in values):
        return False
    return any(map(is_counts, values)) and all(is_counts(value) or not value.any() for value in values)


def from_count_array(counts: np.ndarray, rate: float | None, name: str) -> SpikeTrains:
    """Time is a matrix's longer side. Three dimensions are trials, bins and units."""
    if counts.ndim == 3:
        return _from_counts(list(counts), rate, name)
    if len(counts) < counts.shape[1]:
        counts = counts.T
    return _from_counts([counts], rate, name)


def from_trial_counts(matrices: list[np.ndarray], rate: float | None, name: str) -> SpikeTrains:
    """Rows are units, as in the GPFA and DataHigh toolboxes, unless their number differs between the trials."""
    rows_are_units = len({len(matrix) for matrix in matrices}) == 1
    if rows_are_units:
        matrices = [matrix.T for matrix in matrices]
    return _from_counts(matrices, rate, name)


def _from_counts(trials: Sequence[np.ndarray], rate: float | None, name: str) -> SpikeTrains:
    """Counts (bins, units) for each trial, as spikes at the centres of their bins. `rate` is the bins in a second."""
    if rate is None:
        raise ValueError(
            f"{name} holds the counts of {trials[0].shape[1]} units, and does not say how wide its bins are. "
            "Set sample_rate to the bins in a second: 1000 for bins of 1 ms."
        )
    counts = np.concatenate(trials)
    num_spikes = float(counts.sum(dtype=float))
    require_memory(BYTES_PER_SPIKE * num_spikes, "Its spikes", "Pass the counts to fit as they are.")

    lengths = np.array([len(trial) for trial in trials])
    first_bins = np.r_[0, lengths.cumsum()]
    times = []
    spike_trials = []
    for unit_counts in counts.T:
        occupied_bins = np.flatnonzero(unit_counts)
        spike_bins = occupied_bins.repeat(unit_counts[occupied_bins].astype(int))
        unit_trials = first_bins.searchsorted(spike_bins, "right") - 1
        times.append((spike_bins - first_bins[unit_trials] + 0.5) / rate)
        spike_trials.append(unit_trials)
    spans = np.c_[np.zeros_like(lengths), lengths] / rate
    trains = lay_end_to_end(make_trains(times, None), times, spike_trials, spans)
    return replace(trains, resolution=1 / rate, in_trials=len(trials) > 1)
