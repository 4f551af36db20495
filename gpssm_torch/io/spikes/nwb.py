"""NWB files, and PyNWB's objects: a table of units, with tables of intervals beside it."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpssm_torch.io.spikes.build import ALWAYS, make_trains, quality_labels
from gpssm_torch.io.spikes.nwb_behaviour import nwb_behaviour
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.runtime.checks import import_extra

STANDARD_INTERVALS = ("trials", "epochs", "invalid_times")  # attributes of a file. Others are in its `intervals`


def read_nwb(path: Path) -> SpikeTrains:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about schema versions
        pynwb = import_extra("pynwb", "spikes")
        with pynwb.NWBHDF5IO(path, "r") as file:
            return from_nwb_file(file.read())


def from_nwb_file(content: Any) -> SpikeTrains:
    """From an `NWBFile`. No unit counts as observed during its invalid times."""
    trains = from_units_table(content.units)
    tables = {name: getattr(content, name) for name in STANDARD_INTERVALS}
    tables.update(content.intervals or {})
    tables = {name: table for name, table in tables.items() if table is not None}
    intervals = {name: np.c_[table["start_time"].data[:], table["stop_time"].data[:]] for name, table in tables.items()}
    trains = replace(trains, trials=intervals, behaviour=nwb_behaviour(content, tables))
    if "invalid_times" not in intervals:
        return trains
    recorded = trains.observed if trains.observed else [ALWAYS] * len(trains)
    observed = [_subtract(unit_intervals, intervals["invalid_times"]) for unit_intervals in recorded]
    return replace(trains, observed=observed)


def from_units_table(table: Any) -> SpikeTrains:
    if table is None or "spike_times" not in table.colnames:
        raise ValueError("it has no table of units with spike times.")
    times = _ragged_column(table, "spike_times")
    quality = quality_labels(table.colnames, lambda name: table[name].data[:])
    trains = make_trains(times, None, table.id[:], quality)
    if "obs_intervals" not in table.colnames:
        return trains
    stated = _ragged_column(table, "obs_intervals")
    observed = [intervals.reshape(-1, 2) if intervals.size else ALWAYS for intervals in stated]
    return replace(trains, observed=observed)


def _ragged_column(table: Any, name: str) -> list[np.ndarray]:
    """Each unit's entries. NWB stores them all in one array, and the index at which each unit's end."""
    index = table[name]
    entries = np.asarray(index.target.data[:])
    ends = np.asarray(index.data[:], np.int64)
    return np.split(entries, ends[:-1])


def _subtract(intervals: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """The parts (m, 2) of the intervals (n, 2) that are outside all the holes."""
    for start, stop in holes:
        before = np.minimum(intervals, start)
        after = np.maximum(intervals, stop)
        pieces = np.concatenate([before, after])
        intervals = pieces[pieces[:, 1] > pieces[:, 0]]
    return intervals
