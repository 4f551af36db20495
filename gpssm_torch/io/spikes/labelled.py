"""Counts and behaviour on the same bins, as frames that have the units' names and the bins' times."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.binning import bridged, on_bins
from gpssm_torch.data.frames import time_index, unit_name
from gpssm_torch.io.spikes.behaviour import Behaviour, Column, Condition, Samples, Signal, as_numbers

LEAST_OVERLAP = 0.5  # the share of a trial that must lie in one row of another table, to take that row's condition
CLOCK_RATIO = 100  # a signal that lasts this many times as long as the spikes do has its times in ms or in samples


class Trials(NamedTuple):
    """Binned trials, and where they lie in their recording."""

    counts: list[np.ndarray]  # each (T, units)
    first_edges: list[float]  # in seconds
    width: float
    table: str | None = None  # of intervals that they came from,
    rows: Sequence[int] = ()  # and each one's row in it

    def edges(self) -> list[np.ndarray]:
        """Each trial's (T + 1,)."""
        pairs = zip(self.first_edges, self.counts, strict=True)
        return [first_edge + self.width * np.arange(len(counts) + 1) for first_edge, counts in pairs]


class Frames(NamedTuple):
    """`y` and `inputs`, with a frame for each trial. If all the inputs are conditions, theirs have one row."""

    y: list[pd.DataFrame]
    inputs: list[pd.DataFrame] | None


class Labeller:
    """Makes the frames of some trials of one recording."""

    def __init__(
        self, trials: Trials, behaviour: Behaviour, tables: Mapping[str, np.ndarray], last_spike: float
    ) -> None:
        self._trials = trials
        self._behaviour = behaviour
        self._tables = tables
        self._last_spike = last_spike
        self._edges = trials.edges()
        self._samples: dict[str, Samples] = {}  # the columns of one signal share its reading

    def frames(self, units: Sequence[int | str], inputs: list[Column], outputs: list[Column]) -> Frames:
        names = [*map(unit_name, units), *(column.name for column in outputs)]
        for name, count in Counter(column.name for column in inputs + outputs).items():
            if count > 1:
                raise ValueError(f"{name!r} is named twice. Each column can be one input or one output.")
        indexes = [time_index(edges[:-1] + self._trials.width / 2) for edges in self._edges]
        behaviours = [self._output(column) for column in outputs]
        y = []
        for counts, index, *values in zip(self._trials.counts, indexes, *behaviours, strict=True):
            frame = pd.DataFrame(np.column_stack([counts, *values]) if values else counts, index, names, copy=False)
            frame.attrs["units"] = self._units(outputs + inputs)
            y.append(frame)
        return Frames(y, self._input_frames(inputs, indexes) if inputs else None)

    def _units(self, columns: list[Column]) -> dict[str, str]:
        units = {}
        for column in columns:
            variable = self._behaviour[column.variable]
            if isinstance(variable, Signal) and variable.unit and column.part is None:
                units[column.name] = variable.unit
        return units

    def _output(self, column: Column) -> list[np.ndarray]:
        variable = self._behaviour[column.variable]
        if isinstance(variable, Signal):
            return self._binned(column, variable)
        values = as_numbers(column, self._of_trials(column, variable))
        return [np.full(len(counts), value) for counts, value in zip(self._trials.counts, values, strict=True)]

    def _input_frames(self, columns: list[Column], indexes: list[pd.Index]) -> list[pd.DataFrame]:
        by_name: dict[str, Any] = {}  # for each trial, a condition's value or a signal's values (T,)
        for column in columns:
            variable = self._behaviour[column.variable]
            if isinstance(variable, Signal):
                by_name[column.name] = bridged(column.name, self._binned(column, variable), self._edges)
            else:
                by_name[column.name] = self._known_conditions(column, variable)
        are_conditions = all(isinstance(self._behaviour[column.variable], Condition) for column in columns)
        one_row_serves = are_conditions and len(indexes) > 1  # for a lone trial, `fit` would take it for a mistake
        frames = []
        for trial, index in enumerate(indexes):
            values = {name: by_trial[trial] for name, by_trial in by_name.items()}
            frames.append(pd.DataFrame(values, pd.RangeIndex(1) if one_row_serves else index))
        return frames

    def _known_conditions(self, column: Column, condition: Condition) -> np.ndarray:
        values = self._of_trials(column, condition)
        is_missing = pd.isna(values)
        if is_missing.any():
            start = self._trials.first_edges[is_missing.argmax()]
            raise ValueError(
                f"Input {column.name!r} is missing in {is_missing.sum()} trial(s), first in that at {start:g} s, and "
                "inputs must be known. Give the starts and stops of the other trials."
            )
        return values if column.part is None else as_numbers(column, values)

    def _of_trials(self, column: Column, condition: Condition) -> np.ndarray:
        """A value for each trial: its own row's, or else that of the row in which most of it lies."""
        values = condition.values[:, column.position]
        if condition.table == self._trials.table:
            return values[list(self._trials.rows)]
        starts, stops = self._tables[condition.table].T
        rows = []
        for edges in self._edges:
            overlaps = np.nan_to_num(np.minimum(stops, edges[-1]) - np.maximum(starts, edges[0]))
            # A window around a short trial holds it whole, and a window in a long one lies in it whole.
            shorter = np.minimum(stops - starts, edges[-1] - edges[0])
            (matches,) = np.nonzero((overlaps > 0) & (overlaps >= LEAST_OVERLAP * shorter))
            if len(pd.unique(values[matches])) != 1:
                raise ValueError(
                    f"{column.variable!r} has a value for each row of the table {condition.table!r}, and the trial "
                    f"from {edges[0]:g} to {edges[-1]:g} s falls in {len(matches)} of them. Take that table's trials."
                )
            rows.append(matches[0])
        return values[rows]

    def _binned(self, column: Column, signal: Signal) -> list[np.ndarray]:
        if column.variable not in self._samples:
            self._samples[column.variable] = self._read(column.variable, signal)
        times, all_values = self._samples[column.variable]
        values = as_numbers(column, all_values[:, column.position], signal.unit)
        trials = on_bins(times, values, self._edges, signal.continuity)
        if all(np.isnan(trial).all() for trial in trials):
            known = times[~np.isnan(values)]
            if not len(known):
                raise ValueError(f"{column.name!r} has no value at all.")
            raise ValueError(
                f"{column.name!r} has no value in the bins from {self._edges[0][0]:g} to {self._edges[-1][-1]:g} s. "
                f"Its samples span {known[0]:g} to {known[-1]:g} s, and must be on the spikes' clock."
            )
        return trials

    def _read(self, name: str, signal: Signal) -> Samples:
        """The samples that have times, in order."""
        times, values = signal.read()
        if len(times) != len(values):
            raise ValueError(f"{name!r} has {len(values)} samples and {len(times)} times.")
        order = np.argsort(times, kind="stable")
        order = order[np.isfinite(times[order])]
        if len(order) and times[order[-1]] > CLOCK_RATIO * max(self._last_spike, self._edges[-1][-1]) > 0:
            warnings.warn(
                f"{name!r} goes on until {times[order[-1]]:g} s, and the spikes until {self._last_spike:g} s. "
                "Check that its times are in seconds.",
                stacklevel=2,
            )
        return Samples(times[order], values[order])
