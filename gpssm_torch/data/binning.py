"""A signal that has a clock of its own, put on bins.

| A signal that is | gives a bin                                                                                |
|------------------|--------------------------------------------------------------------------------------------|
| continuous       | the mean of the samples in it. If it is slower than the bins, the line between its samples |
| a step           | the mean, over the bin, of the values that were in force                                   |
| instantaneous    | the sum of the samples in it                                                               |

Nothing is made up across a gap in a continuous signal, or beyond its ends: those bins are NaN.
"""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

Continuity = Literal["continuous", "step", "instantaneous"]  # NWB's words

EDGE_TOLERANCE = 1e-6  # as a share of a bin. A sample that is on an edge but for rounding belongs to the later bin
GAP_INTERVALS = 1.5  # samples further apart than this many of their usual intervals have lost one between them
LONGEST_BRIDGE = 1.0  # seconds. A tracker loses its target for less, and a line across more would be fiction


def on_bins(
    times: np.ndarray, values: np.ndarray, edges: Sequence[np.ndarray], continuity: Continuity = "continuous"
) -> list[np.ndarray]:
    """Values (N,) at rising `times` (N,), as a value (T,) for each bin of each trial's `edges` (T + 1,)."""
    if continuity == "instantaneous":
        return [_totals(times, np.nan_to_num(values), trial) for trial in edges]
    if not len(times):
        return [np.full(len(trial) - 1, np.nan) for trial in edges]
    if continuity == "step":
        return [_held_means(times, values, trial) for trial in edges]

    intervals = np.diff(np.unique(times))
    usual_interval = float(np.median(intervals)) if len(intervals) else 0.0
    is_known = ~np.isnan(values)
    known_times = times[is_known]
    known_values = values[is_known]
    return [_sample_means(known_times, known_values, trial, usual_interval) for trial in edges]


def _first_samples(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each edge, the position of the first sample from there on."""
    return times.searchsorted(edges - EDGE_TOLERANCE * (edges[1] - edges[0]))


def _totals(times: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    bounds = _first_samples(times, edges)
    num_bins = len(edges) - 1
    bins = np.arange(num_bins).repeat(np.diff(bounds))
    return np.bincount(bins, values[bounds[0] : bounds[-1]], num_bins).astype(float)


def _sample_means(times: np.ndarray, values: np.ndarray, edges: np.ndarray, usual_interval: float) -> np.ndarray:
    bounds = _first_samples(times, edges)
    num_samples = np.diff(bounds)
    means = _totals(times, values, edges) / np.where(num_samples > 0, num_samples, np.nan)

    empty_bins = np.flatnonzero((num_samples == 0) & (bounds[1:] > 0) & (bounds[1:] < len(times)))
    after = bounds[empty_bins]
    before = after - 1
    interval = times[after] - times[before]
    centres = (edges[empty_bins] + edges[empty_bins + 1]) / 2
    on_line = values[before] + (values[after] - values[before]) * (centres - times[before]) / interval
    means[empty_bins] = np.where(interval <= GAP_INTERVALS * usual_interval, on_line, np.nan)
    return means


def _held_means(times: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The edges and the changes cut time into pieces, each with one value and in one bin."""
    first, end = times.searchsorted(edges[[0, -1]])
    cuts = np.union1d(edges, times[first:end])
    durations = np.diff(cuts)
    is_piece = durations > EDGE_TOLERANCE * (edges[1] - edges[0])
    middles = (cuts[:-1] + durations / 2)[is_piece]
    durations = durations[is_piece]
    latest = times.searchsorted(middles) - 1
    held = np.where(latest >= 0, values[latest], np.nan)
    bins = edges.searchsorted(middles) - 1
    # As changes from the bin's first value, so that a constant stays exactly constant.
    initial = held[bins.searchsorted(np.arange(len(edges) - 1))]
    return initial + np.bincount(bins, (held - initial[bins]) * durations) / np.bincount(bins, durations)


def bridged(name: str, trials: Sequence[np.ndarray], edges: Sequence[np.ndarray]) -> list[np.ndarray]:
    """An input's values (T,) in each trial, with lines across its short gaps. A longer gap is an error."""
    filled = []
    for values, trial_edges in zip(trials, edges, strict=True):
        known_bins = np.flatnonzero(~np.isnan(values))
        gap_starts = trial_edges[np.r_[0, known_bins + 1]]
        gap_stops = trial_edges[np.r_[known_bins, len(values)]]
        longest = int(np.argmax(gap_stops - gap_starts))
        if not len(known_bins) or gap_stops[longest] - gap_starts[longest] > LONGEST_BRIDGE:
            raise ValueError(
                f"Input {name!r} was not recorded from {gap_starts[longest]:g} to {gap_stops[longest]:g} s, and inputs "
                "must be known. Choose times at which it was, or make it an output, which may have gaps."
            )
        filled.append(np.interp(np.arange(len(values)), known_bins, values[known_bins]))
    num_filled = sum(int(np.isnan(values).sum()) for values in trials)
    if num_filled:
        warnings.warn(f"Input {name!r} was not recorded in {num_filled} bin(s), which are interpolated.", stacklevel=2)
    return filled
