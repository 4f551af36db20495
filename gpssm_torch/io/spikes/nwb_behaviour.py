"""An NWB file's time series, wherever they lie, its tables of events, and the columns of its tables of intervals."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from gpssm_torch.data.binning import Continuity
from gpssm_torch.io.spikes.behaviour import Behaviour, Condition, Samples, Signal
from gpssm_torch.runtime.checks import import_extra
from gpssm_torch.runtime.memory import require_memory

BYTES_PER_VALUE = 24.0  # as it is stored, in its unit, and in order of time
NO_UNITS = ("", "n/a", "n.a.", "na", "none", "unknown", "a.u.")  # NWB demands a unit, so files hold these


@dataclass(frozen=True)
class _Dataset:
    """An array in an HDF5 file, which may be closed by the time that it is read."""

    file: str
    name: str

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with import_extra("h5py", "spikes").File(self.file, "r") as file:
            return np.asarray(file[self.name][()], dtype)


def _lasting(array: Any) -> Any:
    """What stands for an array once its file is closed. A file that is streamed has no name to open again."""
    file = getattr(array, "file", None)
    if file is not None and file.driver in ("sec2", "windows"):
        return _Dataset(os.path.abspath(file.filename), array.name)
    return array


@dataclass(frozen=True)
class _SeriesReader:
    """Reads a `TimeSeries` in its own unit."""

    data: Any
    num_values: int
    timestamps: Any  # or None, if the samples are even
    starting_time: float
    rate: float
    scale: Any  # a number, or one for each column
    offset: float

    def __call__(self) -> Samples:
        require_memory(BYTES_PER_VALUE * self.num_values, "This time series", "Save a slower copy of it.")
        values = np.asarray(self.data, float)
        values = values.reshape(len(values), -1) * self.scale + self.offset
        if self.timestamps is not None:
            return Samples(np.asarray(self.timestamps, float), values)
        return Samples(self.starting_time + np.arange(len(values)) / self.rate, values)


@dataclass(frozen=True)
class _IntervalReader:
    """Reads an `IntervalSeries`, whose samples are positive at a start and negative at a stop, as 1 and 0."""

    read: _SeriesReader

    def __call__(self) -> Samples:
        times, values = self.read()
        before_all = min(0.0, times.min(initial=0.0)) - 1
        return Samples(np.r_[before_all, times], np.r_[[[0.0]], values > 0])


def nwb_behaviour(content: Any, tables: Mapping[str, Any]) -> Behaviour:
    """From an `NWBFile` and its tables of intervals. Each name is as much of its path as tells it from the others."""
    by_path: dict[tuple[str, ...], Signal | Condition] = {}
    for table_name, table in tables.items():
        for name in table.colnames:
            values = _column_values(table[name])
            if values is not None and name not in ("start_time", "stop_time"):
                by_path[table_name, name] = Condition.of(table_name, values)
    for series in content.all_children():
        if _is_numeric_series(series):
            by_path[_path_of(series)] = _signal(series)
    for name, table in (getattr(content, "events", None) or {}).items():  # older releases of PyNWB have none
        if len(table):
            times = np.asarray(table["timestamp"].data[:])
            by_path["events", name] = replace(Signal.of(times, np.ones(len(times))), continuity="instantaneous")

    endings = Counter(path[start:] for path in by_path for start in range(len(path)))
    behaviour: Behaviour = {}
    for path in sorted(by_path):
        start = next((start for start in reversed(range(len(path))) if endings[path[start:]] == 1), 0)
        if path[0] == "trials":  # the usual source of conditions keeps its plain names
            start = 1
        behaviour.setdefault("/".join(path[start:]), by_path[path])
    return behaviour


def _column_values(column: Any) -> np.ndarray | None:
    """A value or a few for each row, or None if the column holds anything else, such as references."""
    if hasattr(column, "target"):  # ragged. Lists of tags make a word, and other lists have no one value
        if hasattr(column.target, "target") or not len(column.target) or not _are_words(column.target.data[:1]):
            return None
        tags = Condition.of("", column.target.data[:]).values[:, 0]
        ends = np.asarray(column.data[:], np.int64)
        return np.array([" ".join(row) for row in np.split(tags, ends[:-1])], object)
    if not len(column) or not (_are_words(column.data[:1]) or np.asarray(column.data[:1]).dtype.kind in "biuf"):
        return None
    values = np.asarray(column.data[:])
    return values if values.ndim <= 2 else None


def _are_words(values: Any) -> bool:
    return isinstance(values[0], str | bytes)


def _is_numeric_series(value: Any) -> bool:
    """Whether this is a `TimeSeries` of numbers or vectors, unlike one of images, waveforms or notes."""
    if not hasattr(value, "get_timestamps") or value.data is None:
        return False
    data = value.data if hasattr(value.data, "dtype") else np.asarray(value.data)
    has_times = value.timestamps is not None or bool(value.rate)
    return has_times and len(data.shape) in (1, 2) and all(data.shape) and np.dtype(data.dtype).kind in "biuf"


def _path_of(series: Any) -> tuple[str, ...]:
    """The names of the containers around it, and its own. The file's own groups are no containers."""
    parent: Any = series.parent
    if parent.parent is not None:
        return (*_path_of(parent), series.name)
    for group in ("acquisition", "stimulus", "processing", "analysis", "scratch"):
        members = getattr(parent, group, None) or {}
        if any(member is series for member in members.values()):
            return (group, series.name)
    return (series.name,)


def _signal(series: Any) -> Signal:
    shape = np.shape(series.data)
    scale = series.conversion or 1.0
    if getattr(series, "channel_conversion", None) is not None:
        scale = scale * np.asarray(series.channel_conversion[:])
    reader = _SeriesReader(
        data=_lasting(series.data),
        num_values=int(np.prod(shape)),
        timestamps=_lasting(series.timestamps),
        starting_time=series.starting_time or 0.0,
        rate=series.rate,
        scale=scale,
        offset=series.offset or 0.0,
    )
    if type(series).__name__ == "IntervalSeries":
        return Signal(_IntervalReader(reader), continuity="step")

    container = type(series.parent).__name__
    continuity = series.continuity
    if continuity not in get_args(Continuity):
        continuity = "instantaneous" if container == "BehavioralEvents" else "continuous"
    return Signal(
        reader,
        width=shape[1] if len(shape) == 2 else 1,
        continuity=continuity,
        unit="" if str(series.unit).lower() in NO_UNITS else str(series.unit),
        is_angle=container == "CompassDirection",
    )
