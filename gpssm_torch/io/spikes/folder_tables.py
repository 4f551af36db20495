"""Tables of trials and of behaviour in a spike sorter's folder, which has no place of its own for them.

`trials.csv` has a row for each trial, with its start and its stop. `behaviour.csv` has a row for each sample, with
its time. Times are in seconds, on the spikes' clock.
"""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.frames import from_frame
from gpssm_torch.io.spikes.behaviour import Behaviour, Condition, Signal
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.io.tables import read_table, reading

TABLE_FILE = re.compile(r"(?P<kind>trials|behaviou?r)\.(csv|tsv|txt|xlsx|parquet)", re.IGNORECASE)

# Columns' names, which must match whole. Any unit but seconds fails to, as in "time_ms".
_SECONDS = r"([\W_]*(s|secs?|seconds)\W*)?"
_TIME_NAMES = {
    "time": re.compile(rf"(t|times?|time[\W_]?stamps?|seconds){_SECONDS}", re.IGNORECASE),
    "start": re.compile(rf"(trial[\W_]?)?(start|onset)([\W_]?time)?{_SECONDS}", re.IGNORECASE),
    "stop": re.compile(rf"(trial[\W_]?)?(stop|end|offset)([\W_]?time)?{_SECONDS}", re.IGNORECASE),
}
_UNITS_OF_SECONDS = ("", "s", "sec", "secs", "second", "seconds")


def with_folder_tables(trains: SpikeTrains, folder: Path) -> SpikeTrains:
    """A table that cannot be read is left out with a warning, as the spikes are of use without it."""
    for path in sorted(folder.iterdir()):
        match = TABLE_FILE.fullmatch(path.name)
        if match is None:
            continue
        add = _with_trials if match["kind"].lower() == "trials" else _with_signals
        try:
            # Every row says when it is, so an empty one means nothing.
            frame = read_table(path, empty_rows=None if path.suffix.lower() == ".parquet" else "skip")
            with reading(path):
                trains = add(trains, frame)
        except (ValueError, ImportError) as error:
            warnings.warn(f"{error} The spikes are read without it.", stacklevel=2)
    return trains


def _with_trials(trains: SpikeTrains, frame: pd.DataFrame) -> SpikeTrains:
    start = _time_column(frame, "start")
    stop = _time_column(frame, "stop")
    intervals = np.c_[_seconds(frame, start), _seconds(frame, stop)]
    conditions: Behaviour = {}
    for label, column in frame.drop(columns=[start, stop]).items():
        conditions[str(label)] = Condition.of("trials", column.to_numpy())
    return replace(trains, trials=trains.trials | {"trials": intervals}, behaviour=trains.behaviour | conditions)


def _with_signals(trains: SpikeTrains, frame: pd.DataFrame) -> SpikeTrains:
    time = _time_column(frame, "time")
    times = _seconds(frame, time)
    units = frame.attrs.get("units", {})
    signals: Behaviour = {}
    for label, column in frame.drop(columns=time).items():
        signals[str(label)] = Signal.of(times, column.to_numpy(), units.get(label, ""))
    return replace(trains, behaviour=trains.behaviour | signals)


def _time_column(frame: pd.DataFrame, role: str) -> Any:
    labels = [label for label in frame.columns if _TIME_NAMES[role].fullmatch(str(label).strip())]
    if len(labels) != 1:
        raise ValueError(f"its columns are {list(frame.columns)}. Name one {role!r}, and give it in seconds.")
    return labels[0]


def _seconds(frame: pd.DataFrame, label: Any) -> np.ndarray:
    unit = frame.attrs.get("units", {}).get(label, "")
    if unit.strip("[]() ").lower() not in _UNITS_OF_SECONDS:
        raise ValueError(f"its column {label!r} is in {unit}. Give it in seconds.")
    times, _ = from_frame("it", frame[[label]], None)
    is_missing = ~np.isfinite(times[:, 0])
    if is_missing.any():
        raise ValueError(f"data row {is_missing.argmax() + 1} has no finite {label!r}.")
    return times[:, 0].astype(float)
