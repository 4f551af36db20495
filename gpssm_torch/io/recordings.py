"""Spike recordings as the command's table. Several files are sessions, and each channel's name begins with its own."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.frames import MOST_WORDS, UNIT_NAME, names_before_coding
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Conventions, Names, Series
from gpssm_torch.io.columns import Columns, Table
from gpssm_torch.io.spikes.behaviour import Column, column_choices, find_columns
from gpssm_torch.io.spikes.labelled import Frames, Trials
from gpssm_torch.io.spikes.read import read_spikes
from gpssm_torch.io.spikes.trains import SpikeTrains

CONDITION = "condition"  # the field of a MAT file's trials that is an input unless the user chooses others

# By how much the number of stored bins in one of ours may miss a whole number:
EXACT_RATIO = 1e-12  # in floating point,
ROUNDED_RATIO = 1e-3  # and with a sample rate that was typed to four digits


class Trained(NamedTuple):
    """What a trained model expects of further data."""

    conventions: Conventions
    output_names: Names
    input_names: Names
    check: Callable[[Any, Any], Series]  # of y and inputs

    def sessions(self) -> list[str]:
        """The names that its units' names begin with."""
        matches = map(UNIT_NAME.fullmatch, self.output_names or ())
        return list(dict.fromkeys(match["session"] for match in matches if match and match["session"]))

    def channels(self, session: str | None) -> list[str]:
        """The names of one session's channels, without the session's own."""
        prefix = "" if session is None else f"{session}/"
        return [name.removeprefix(prefix) for name in self.output_names or () if name.startswith(prefix)]


class _Recording(NamedTuple):
    """One file, binned."""

    trains: SpikeTrains
    trials: Trials
    inputs: list[Column]
    outputs: list[Column]


@dataclass(frozen=True)
class RecordingReader:
    """The options of `Source` that concern spikes."""

    bin_width: float
    start: float | None
    stop: float | None
    units: Columns
    quality: str | list[str] | None
    sample_rate: float | None
    variable: str | None
    intervals: list[list[float]] | str | None
    inputs: Columns
    outputs: Columns

    def for_training(self, paths: dict[str, str]) -> Table:
        """From each session's name and file."""
        recordings = [self._read(path, self._trains(path), several=len(paths) > 1) for path in paths.values()]
        if self.inputs is None and self.intervals is None and all(map(_has_useful_conditions, recordings)):
            recordings = [
                recording._replace(inputs=find_columns(recording.trains.behaviour, CONDITION, "inputs"))
                for recording in recordings
            ]
        sessions = []
        for name, recording in zip(paths, recordings, strict=True):
            frames = _frames(recording, paths[name], several=len(paths) > 1)
            sessions.append(_in_session(frames, name) if len(paths) > 1 else frames)
        series = as_series(*_joined(sessions), by_columns=len(paths) > 1)
        # Without a unit, the step takes the times of later data both as timedeltas and as numbers.
        conventions = series.conventions._replace(step=Step(float(self.bin_width), ""))
        return self._table(replace(series, conventions=conventions), list(paths), recordings)

    def for_model(self, paths: dict[str, str], trained: Trained) -> Table:
        """With the model's units, inputs and outputs, unless the options choose others."""
        recordings = []
        sessions = []
        for name, path in paths.items():
            session = _session_of(name, path, trained)
            channels = trained.channels(session)
            units = [match["id"] for match in map(UNIT_NAME.fullmatch, channels) if match]
            behaviours = [channel for channel in channels if not UNIT_NAME.fullmatch(channel)] if units else []

            reader = replace(self, units=units) if self.units is None and units else self
            trains = reader._trains(path)
            if self.inputs is None:
                reader = replace(reader, inputs=_inputs_of(trained))
            if self.outputs is None:
                reader = replace(reader, outputs=_those_recorded(behaviours, trains, path))
            recordings.append(reader._read(path, trains, several=len(paths) > 1))
            frames = _with_outputs(_frames(recordings[-1], path, len(paths) > 1), len(trains), behaviours)
            sessions.append(_by_position(frames, channels) if session is None else _in_session(frames, session))
        return self._table(trained.check(*_joined(sessions)), list(paths), recordings)

    def _trains(self, path: str) -> SpikeTrains:
        read = partial(read_spikes, path, units=self.units, quality=self.quality, variable=self.variable)
        trains = read(sample_rate=self.sample_rate)
        if not trains.resolution:
            return trains
        # Stored bins of 70 ms have a rate that cannot be typed, and with a rounded one the last bin would not fit.
        stored_per_bin = self.bin_width / trains.resolution
        whole = max(1, round(stored_per_bin))
        if EXACT_RATIO < abs(stored_per_bin - whole) < ROUNDED_RATIO:
            return read(sample_rate=whole / self.bin_width)
        return trains

    def _read(self, path: str, trains: SpikeTrains, several: bool) -> _Recording:
        with _naming(path, several):
            inputs = find_columns(trains.behaviour, self.inputs, "inputs")
            outputs = find_columns(trains.behaviour, self.outputs, "outputs")
            intervals = trains.usual_trials(inputs + outputs) if self.intervals is None else self.intervals
            trials = trains.binned(self.bin_width, intervals, self.start, self.stop)
            if not any((counts > 0).any() for counts in trials.counts):
                first_edge, num_bins = trains.window(self.bin_width)
                last_edge = first_edge + num_bins * self.bin_width
                raise ValueError(
                    f"No spike falls in that window. The recording spans {first_edge:g} to {last_edge:g} s."
                )
        return _Recording(trains, trials, inputs, outputs)

    def _table(self, series: Series, files: list[str], recordings: Sequence[_Recording]) -> Table:
        trials: list[int] = []
        clocks = []
        trial_files = []
        for file, recording in zip(files, recordings, strict=True):
            first_edges = recording.trials.first_edges
            trials += recording.trials.rows or [0]
            clocks += [Clock.even(first_edge, float(self.bin_width)) for first_edge in first_edges]
            trial_files += [file] * len(first_edges)
        names = {
            "units": recordings[0].trains.units if len(files) == 1 else None,
            "bin_width": self.bin_width,
            "time": "time",
            "trial": "trial" if len(trials) > len(files) else None,
            "time_step": self.bin_width,
        }
        # Models of one file's spikes alone have always read further files whole, and keep doing so.
        if len(files) > 1 or self.inputs or self.outputs:
            names["variable"] = self.variable
            names["intervals"] = self.intervals if isinstance(self.intervals, str) else None
        return Table(series, names, trials, clocks, trial_files if len(files) > 1 else None)


@contextmanager
def _naming(path: str, several: bool) -> Iterator[None]:
    """Say which of several files an error is about."""
    try:
        yield
    except ValueError as error:
        if not several:
            raise
        raise ValueError(f"In {path}: {error}") from error


def _frames(recording: _Recording, path: str, several: bool) -> Frames:
    with _naming(path, several):
        return recording.trains.labelled(recording.trials, recording.inputs, recording.outputs)


def _has_useful_conditions(recording: _Recording) -> bool:
    """Conditions that seldom repeat are the trials' names, from which nothing carries over to another trial."""
    conditions = recording.trains.conditions
    if not conditions or recording.trials.table != "trials":
        return False
    num_distinct = len({str(conditions[row]) for row in recording.trials.rows})
    return 1 < num_distinct <= min(MOST_WORDS, len(recording.trials.rows) / 2)


def _session_of(name: str, path: str, trained: Trained) -> str | None:
    sessions = trained.sessions()
    if not sessions:
        return None
    for candidate in (name, *file_names(path)):
        if candidate in sessions:
            return candidate
    raise ValueError(
        f"The model has no session {name!r}, and its units differ between sessions. "
        f"Say which of them {path} is from with --data.session: {', '.join(sessions)}."
    )


def _inputs_of(trained: Trained) -> list[str]:
    if trained.input_names:
        return names_before_coding(trained.input_names, trained.conventions.categories)
    return [CONDITION] if trained.conventions.per_trial else []


def _those_recorded(behaviours: list[str], trains: SpikeTrains, path: str) -> list[str]:
    """A file that lacks some of the model's behaviour is one to decode."""
    choices = column_choices(trains.behaviour)
    absent = [name for name in behaviours if name not in choices]
    if absent:
        warnings.warn(f"{path} has no {', '.join(absent)}, which the model will take as unobserved.", stacklevel=2)
    return [name for name in behaviours if name in choices]


def _with_outputs(frames: Frames, num_units: int, behaviours: list[str]) -> Frames:
    """With these columns after the units, and NaN in those that were not read."""
    names = list(frames.y[0].columns)
    for name in names[num_units:]:
        if name not in behaviours:
            raise ValueError(f"The model has no output {name!r}. Beside its units it has {behaviours or 'none'}.")
    if not behaviours:
        return frames
    return frames._replace(y=[frame.reindex(columns=names[:num_units] + behaviours) for frame in frames.y])


def _by_position(frames: Frames, channels: list[str]) -> Frames:
    """Units that the user has chosen in place of the model's own take their places."""
    if list(frames.y[0].columns) == channels:
        return frames
    return frames._replace(y=[frame.set_axis(range(frame.shape[1]), axis=1) for frame in frames.y])


def _in_session(frames: Frames, session: str) -> Frames:
    y = [frame.add_prefix(f"{session}/") for frame in frames.y]
    for frame in y:
        units = frame.attrs["units"]
        frame.attrs["units"] = units | {f"{session}/{name}": unit for name, unit in units.items()}
    return frames._replace(y=y)


def _joined(sessions: list[Frames]) -> Frames:
    """All the sessions' trials. If any has a row of inputs for each bin, as a lone trial does, all get one."""
    y = [frame for frames in sessions for frame in frames.y]
    inputs = [frame for frames in sessions for frame in frames.inputs or ()]
    if any(isinstance(frame.index, pd.TimedeltaIndex) for frame in inputs):
        for trial, (outputs, frame) in enumerate(zip(y, inputs, strict=True)):
            if len(frame) == 1:
                inputs[trial] = frame.iloc[[0] * len(outputs)].set_axis(outputs.index)
    return Frames(y, inputs or None)


def file_names(path: str) -> list[str]:
    """What a file could be called among others, the shortest first: "ks", "day1_ks", "mouse3_day1_ks" and so on."""
    file = Path(path).expanduser().absolute()
    parts = [*file.parts[1:-1], file.name if file.is_dir() else file.stem]
    return ["_".join(parts[-length:]) for length in range(1, len(parts) + 1)]


def named_files(paths: list[str], names: list[str]) -> dict[str, str]:
    """The files under the `names` that the user gave, or else under the shortest that tell them apart."""
    if names:
        if len(set(names)) != len(paths) or len(names) != len(paths) or any("/" in name for name in names):
            raise ValueError(f"--data.session needs a different name, without '/', for each of {len(paths)} file(s).")
        return dict(zip(names, paths, strict=True))
    candidates = [file_names(path) for path in paths]
    for length in range(max(map(len, candidates))):
        shortest = [of_file[min(length, len(of_file) - 1)] for of_file in candidates]
        if len(set(shortest)) == len(paths):
            return dict(zip(shortest, paths, strict=True))
    raise ValueError("Two of the files have one name. Give each file once, or name them with --data.session.")
