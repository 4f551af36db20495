"""Lists with an entry for each spike: its time, its unit, and maybe its trial."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.io.spikes.build import common_spans, group_by, lay_end_to_end, make_trains, require_seconds
from gpssm_torch.io.spikes.trains import SpikeTrains

# Columns' names, as people choose them when they export spikes. The trial's must match whole: "trial_time" is a time.
_TRIAL_NAME = re.compile(r"^(trial|sweep|epoch)s?([\W_]?(id|no|nr|num|number|index|idx))?$", re.IGNORECASE)
_UNIT_NAME = re.compile(r"unit|clu|neuron|cell|^id$", re.IGNORECASE)  # unit_id, cluster, Cell #
_TIME_NAME = re.compile(r"time|sample|^ts?$|^t[ _(]|^sec", re.IGNORECASE)  # spike_time, ts, t (s), seconds
_NOT_SECONDS = re.compile(r"(^|[\W_])(ms|msec|us|µs)\b|milli", re.IGNORECASE)  # time_ms, t (µs), milliseconds


class _EventColumns(NamedTuple):
    """The labels of a table's columns. Those of the unit and the trial are None if it lacks them."""

    time: Any
    unit: Any
    trial: Any


def from_events(times: np.ndarray, units: np.ndarray, trials: np.ndarray | None, rate: float | None) -> SpikeTrains:
    """Trains from each spike's time, unit and trial. If the trials' times overlap, each has a clock of its own."""
    by_unit = group_by(times, units)
    trains = make_trains(by_unit.values, rate, by_unit.labels)
    require_seconds(by_unit.values, rate)
    if trials is None:
        return trains

    seconds = times / (rate or 1.0)
    trial_names, trial_indices = np.unique(trials, return_inverse=True)
    by_trial = group_by(seconds, trial_indices)
    spans = np.array([(trial_times.min(), trial_times.max()) for trial_times in by_trial.values])
    if _are_disjoint(spans):
        return replace(trains, trials={"trials": spans})

    if _are_serial_numbers(trial_names):  # then a number that is left out is a trial without a spike
        trial_indices = (trials - trial_names[0]).astype(int)
    unit_seconds = group_by(seconds, units).values
    unit_trials = group_by(trial_indices, units).values
    num_trials = int(trial_indices.max()) + 1
    return lay_end_to_end(trains, unit_seconds, unit_trials, common_spans(unit_seconds, num_trials))


def _are_disjoint(spans: np.ndarray) -> bool:
    starts, stops = spans[spans[:, 0].argsort()].T
    return bool((starts[1:] > stops[:-1]).all())


def _are_serial_numbers(names: np.ndarray) -> bool:
    """Whether these are whole numbers that fill at least half of their range. Sparser ones are codes."""
    if names.dtype.kind not in "iuf" or (names % 1).any():
        return False
    return bool(np.ptp(names) < 2 * len(names))


def read_events(frame: pd.DataFrame, rate: float | None) -> SpikeTrains:
    """Trains from a table with a row for each spike."""
    columns = _find_columns(frame)
    if rate is None and _NOT_SECONDS.search(str(columns.time)):
        raise ValueError(f"its column {columns.time!r} is not in seconds. Set sample_rate in Hz: 1000 for ms.")
    labels = [label for label in columns if label is not None]
    is_incomplete = frame[labels].isna().any(axis=1)
    if is_incomplete.any():
        raise ValueError(f"data row {is_incomplete.argmax() + 1} lacks a time, a unit or a trial.")

    times = frame[columns.time].to_numpy()
    if times.dtype.kind == "m":  # timedeltas
        times = times / np.timedelta64(1, "s")
        rate = 1.0
    units = np.zeros(len(frame)) if columns.unit is None else frame[columns.unit].to_numpy()
    trials = None if columns.trial is None else frame[columns.trial].to_numpy()
    return from_events(times, units, trials, rate)


def _find_columns(frame: pd.DataFrame) -> _EventColumns:
    trial = next((label for label in frame.columns if _TRIAL_NAME.search(str(label))), None)
    labels = [label for label in frame.columns if label != trial]
    unit_labels = [label for label in labels if _UNIT_NAME.search(str(label))]
    other_labels = [label for label in labels if label not in unit_labels]
    time_labels = [label for label in other_labels if _TIME_NAME.search(str(label))]
    if not time_labels and len(labels) <= 2:
        # In a bare list of pairs, the times are the numbers with fractions, or else they come first.
        time_labels = [label for label in labels if _has_fractions(frame[label])]
        if not time_labels:
            time_labels = other_labels[:1]
    if not unit_labels:
        unit_labels = [label for label in labels if label not in time_labels]
    if len(time_labels) != 1 or len(unit_labels) > 1:
        raise ValueError(f"its columns {labels} are ambiguous. Name one 'time' and one 'unit'.")
    return _EventColumns(time=time_labels[0], unit=unit_labels[0] if unit_labels else None, trial=trial)


def _has_fractions(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column % 1 > 0).any())
