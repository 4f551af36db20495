"""Sorted spike trains, and their counts in bins.

Bin k holds the spikes in [start + k width, start + (k + 1) width). Times are often stored at a precision that divides
the width, so that many lie on an edge. Every comparison with an edge therefore allows for rounding.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpssm_torch.io.spikes.behaviour import Behaviour, Column, Condition, find_columns
from gpssm_torch.io.spikes.labelled import Frames, Labeller, Trials
from gpssm_torch.runtime.memory import require_memory

# Relative to a time. It is a few roundings' worth: those of the time, the start, the width and their arithmetic.
SPIKE_TOLERANCE = 8 * np.finfo(float).eps
BIN_TOLERANCE = 1e-6  # as a share of a bin, for the ends of intervals and for multiples of stored bins

# Bins start at 0 if the first spike comes within this many seconds, or in the first of this many equal parts of the
# recording. A later one suggests a clock that was already running, and bins before it would pass for silence.
EARLY_SECONDS = 1.0
EARLY_PARTS = 10

MOST_LISTED_UNITS = 40  # in a message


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
        behaviour: What else the file holds, by name: signals in time, and the columns of its tables of trials.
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
    behaviour: Behaviour = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.times)

    def select(
        self, units: Sequence[int | str] | int | str | None = None, quality: Sequence[str] | str | None = None
    ) -> "SpikeTrains":
        """The `units` with these ids, in this order, that have one of the `quality` labels."""
        chosen = list(range(len(self)))
        if units is not None:
            wanted = [str(unit).strip() for unit in _as_list(units)]
            if self._are_positions(wanted):
                numbered = replace(self, units=list(range(len(self))), were_positions=False)
                return numbered.select(units, quality)
            chosen = self._positions_of(wanted)
        if quality is not None:
            labels = {str(label).strip().lower() for label in _as_list(quality)}
            chosen = [position for position in chosen if self.quality[position] in labels]
        if not chosen:
            raise ValueError(f"No unit is left. The quality labels in the recording are {sorted(set(self.quality))}.")

        def of_chosen(values: list[Any]) -> list[Any]:
            return [values[position] for position in chosen] if values else []

        return replace(
            self,
            times=of_chosen(self.times),
            units=of_chosen(self.units),
            quality=of_chosen(self.quality),
            observed=of_chosen(self.observed),
            ids={name: of_chosen(ids) for name, ids in self.ids.items()},
        )

    def _are_positions(self, wanted: list[str]) -> bool:
        """Whether the user means positions from 0, because these are all positions and are not all ids."""
        if not self.were_positions:
            return False
        ids = {str(unit) for unit in self.units}
        positions = {str(position) for position in range(len(self))}
        return positions.issuperset(wanted) and not ids.issuperset(wanted)

    def _positions_of(self, wanted: list[str]) -> list[int]:
        position_of = {str(unit): position for position, unit in enumerate(self.units)}
        for unit in wanted:
            if unit not in position_of:
                raise ValueError(f"There is no unit {unit}. The units' ids are {self.units[:MOST_LISTED_UNITS]}.")
        return [position_of[unit] for unit in wanted]

    def window(self, width: float, start: float | None = None, stop: float | None = None) -> tuple[float, int]:
        """The start, in seconds, and the number of the bins that `bin` gives for these arguments."""
        width = _scalar_seconds(width)
        start = _scalar_seconds(start)
        stop = _scalar_seconds(stop)
        self._require_valid_width(width)
        if self.resolution:  # stored counts cover a known time, whether or not there are spikes at its ends
            if not start:
                start = 0.0
            if stop is None:
                stop = self.observed[0][-1, 1]

        first_spike = min((times[0] for times in self.times if len(times)), default=0.0)
        last_spike = max((times[-1] for times in self.times if len(times)), default=0.0)
        if start is None:
            starts_early = 0 <= first_spike <= max(EARLY_SECONDS, last_spike / EARLY_PARTS)
            start = 0.0 if starts_early else float(_bin_index(first_spike, 0, width)) * width
        num_bins = _bin_index(last_spike, start, width) + 1 if stop is None else _bin_index(stop, start, width)
        if not 1 <= num_bins < math.inf:
            raise ValueError(
                f"No bin of {width} s fits between start={start} and stop={stop}. "
                f"Spikes span {first_spike:g} to {last_spike:g} s."
            )
        return start, int(num_bins)

    def _require_valid_width(self, width: Any) -> None:
        if not isinstance(width, int | float | np.number) or not 0 < width < math.inf:
            raise ValueError(f"The bin width must be a positive number of seconds, got {width!r}.")
        if not self.resolution:
            return
        num_stored_bins = width / self.resolution
        if abs(num_stored_bins - max(1, round(num_stored_bins))) > BIN_TOLERANCE:
            raise ValueError(
                f"The bin width must be a multiple of the stored bins' {self.resolution:g} s, got {width}."
            )

    def bin(self, width: float, start: float | None = None, stop: float | None = None) -> np.ndarray:
        """Counts (T, units) in the whole bins [start + k width, start + (k + 1) width) before `stop`, in seconds.

        `start` defaults to 0, or to the first spike's bin if the recording plainly starts later than that. `stop`
        defaults to the end of the last spike's bin. A bin in which a unit was not observed throughout is NaN.
        """
        start, num_bins = self.window(width, start, stop)
        width = _scalar_seconds(width)
        self._require_memory(num_bins, "Widen the bins, or set start and stop.")
        counts = np.zeros((num_bins, len(self)))
        for unit, times in enumerate(self.times):
            counts[:, unit] = _count_in_bins(times, start, width, num_bins)
        masks: dict[int, np.ndarray] = {}  # units often share one array of intervals, which then needs one mask
        for unit, intervals in enumerate(self.observed):
            if id(intervals) not in masks:
                masks[id(intervals)] = _unobserved_bins(intervals, start, width, num_bins)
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
        # Trials that each fit in memory may not fit together. A faulty span is left for `bin` to report.
        if np.isfinite(spans).all():
            durations = np.diff(spans)
            if durations.min() > 0:
                _, num_bins = self.window(width, 0.0, float(durations.sum()))
                self._require_memory(num_bins, "Widen the bins, or take fewer trials.")
        return [self.bin(width, start, stop) for start, stop in spans]

    def to_frames(
        self,
        width: float,
        trials: str | Any = None,
        *,
        start: float | None = None,
        stop: float | None = None,
        inputs: Sequence[str] | str | None = None,
        outputs: Sequence[str] | str | None = None,
    ) -> tuple[Any, Any]:
        """`y` and `inputs` for `fit` and the verbs, as frames with the units' names and the times of the bins' centres.

        With trials, each is a list of frames. `inputs` is None if none are asked for.

        Args:
            width: Of the bins, in seconds.
            trials: As for `bin_trials`. Default: the table that a chosen condition is in, or a file's own trials if
                it holds nothing else, or else none.
            start, stop: In seconds. Trials are cut to them, and those in which no bin then fits are left out.
            inputs: Names in `behaviour`, or of single columns such as "kin_0". Short gaps are interpolated.
            outputs: Likewise. They follow the units in `y`, and are NaN where they were not recorded.
        """
        input_columns = find_columns(self.behaviour, inputs, "inputs")
        output_columns = find_columns(self.behaviour, outputs, "outputs")
        if trials is None:
            trials = self.usual_trials(input_columns + output_columns)
        frames = self.labelled(self.binned(width, trials, start, stop), input_columns, output_columns)
        if trials is not None:
            return frames.y, frames.inputs
        return frames.y[0], None if frames.inputs is None else frames.inputs[0]

    def usual_trials(self, columns: Sequence[Column]) -> str | None:
        """The table of trials to use with these columns of behaviour, if the user names none. Internal."""
        for column in columns:
            variable = self.behaviour[column.variable]
            if isinstance(variable, Condition):
                return variable.table
        return "trials" if self.in_trials else None

    def binned(self, width: float, trials: str | Any, start: float | None, stop: float | None) -> Trials:
        """The `trials` that have a bin between `start` and `stop`, or without any, that window as one. Internal."""
        width = _scalar_seconds(width)
        self._require_valid_width(width)
        if trials is None:
            first_edge, _ = self.window(width, start, stop)
            return Trials([self.bin(width, start, stop)], [first_edge], width)
        earliest = -np.inf if start is None else _scalar_seconds(start)
        latest = np.inf if stop is None else _scalar_seconds(stop)
        spans = self.intervals(trials).clip(earliest, latest)
        (rows,) = np.nonzero(spans[:, 1] - spans[:, 0] >= width)
        if not len(rows):
            raise ValueError(f"No trial has room for a bin of {width:g} s between start={start} and stop={stop}.")
        table = trials if isinstance(trials, str) else None
        return Trials(self.bin_trials(width, spans[rows]), spans[rows, 0].tolist(), width, table, rows.tolist())

    def labelled(self, trials: Trials, inputs: list[Column], outputs: list[Column]) -> Frames:
        """Binned trials as frames, with these columns of behaviour. Internal."""
        last_spike = max((times[-1] for times in self.times if len(times)), default=0.0)
        return Labeller(trials, self.behaviour, self.trials, last_spike).frames(self.units, inputs, outputs)

    def _require_memory(self, num_bins: int, advice: str) -> None:
        num_bytes = 8.0 * num_bins * (len(self) + 1)  # float64, with a column to work in
        require_memory(num_bytes, f"{num_bins} bins of {len(self)} units", advice)


def in_seconds(value: Any) -> np.ndarray:
    """Times in seconds, from numbers, timedeltas, or what Neo, pynapple and NWB use for times and intervals."""
    if hasattr(value, "durations"):  # Neo's epochs
        starts = in_seconds(value.times)
        return np.c_[starts, starts + in_seconds(value.durations)]
    if hasattr(value, "rescale"):  # an array with physical units
        return np.array(value.rescale("s").magnitude)
    if hasattr(value, "columns"):  # NWB's table of intervals, or a DataFrame made from one
        names = set(getattr(value, "colnames", value.columns))
        if {"start_time", "stop_time"} <= names:
            return np.c_[value["start_time"][:], value["stop_time"][:]]
    if isinstance(value, list | tuple):
        return np.array([in_seconds(item) for item in value])
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    array = np.asarray(value)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    return array.astype(float)


def _scalar_seconds(value: Any) -> Any:
    """A time that has a unit, in seconds. Anything else stays as it is, so that errors show what was passed."""
    has_unit = hasattr(value, "rescale") or hasattr(value, "total_seconds") or isinstance(value, np.timedelta64)
    return float(in_seconds(value)) if has_unit else value


def _as_list(value: Any) -> list[Any]:
    """The items of a sequence or of a comma-separated string, or a single item."""
    if isinstance(value, str):
        return value.split(",")
    return list(np.atleast_1d(np.asarray(value, object)))


def _bin_index(times: Any, start: float, width: float) -> np.ndarray:
    """A time that is on an edge but for rounding belongs to the bin that starts there."""
    slack = SPIKE_TOLERANCE * (np.abs(times) + abs(start)) / width
    return np.floor((times - start) / width + slack)


def _count_in_bins(times: np.ndarray, start: float, width: float, num_bins: int) -> np.ndarray:
    """The counts (T,) of one unit's sorted times."""
    # A short trial need not look at the whole recording. A spare bin on each side leaves the edges to `_bin_index`.
    first, end = times.searchsorted([start - width, start + (num_bins + 1) * width])
    bins = _bin_index(times[first:end], start, width)
    is_inside = (bins >= 0) & (bins < num_bins)
    return np.bincount(bins[is_inside].astype(np.int64), minlength=num_bins)


def _unobserved_bins(intervals: np.ndarray, start: float, width: float, num_bins: int) -> np.ndarray:
    """Which bins (T,) the intervals (n, 2) do not wholly cover."""
    if not len(intervals):
        return np.ones(num_bins, dtype=bool)
    ordered = intervals[intervals[:, 0].argsort()]
    in_bins = (ordered - start) / width
    starts, stops = in_bins.clip(-1, num_bins + 1).T  # an interval may be infinite

    # Intervals that touch or overlap merge into a run, so that a bin across their joint counts as covered.
    latest_stops = np.maximum.accumulate(stops)
    is_break = starts[1:] > latest_stops[:-1] + BIN_TOLERANCE
    run_starts = starts[np.r_[True, is_break]]
    run_stops = latest_stops[np.r_[is_break, True]]
    first_bins = np.ceil(run_starts - BIN_TOLERANCE)
    end_bins = np.floor(run_stops + BIN_TOLERANCE)

    # A bin is covered if the last run that has begun by then has not yet ended.
    bins = np.arange(num_bins)
    num_runs_begun = first_bins.searchsorted(bins, "right")
    covered_until = np.r_[0, end_bins][num_runs_begun]
    return bins >= covered_until
