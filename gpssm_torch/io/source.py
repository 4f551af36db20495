"""Where the command's data come from: a table, a spike recording, or a simulated system."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.frames import MOST_WORDS
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Conventions
from gpssm_torch.data.systems import SYSTEMS
from gpssm_torch.io.columns import Table, select_columns
from gpssm_torch.io.spikes.read import read_spikes
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.io.tables import read_table
from gpssm_torch.runtime.checks import require_choice, require_count, warn_unused
from gpssm_torch.runtime.memory import require_memory

# The options that belong to one kind of source.
SIMULATION_OPTIONS = ("system", "steps", "seed")
LAYOUT_OPTIONS = ("header", "decimal", "empty_rows", "encoding", "sheet", "missing")
TIME_OPTIONS = ("time_format", "time_step")
SPIKE_OPTIONS = ("start", "stop", "units", "quality", "sample_rate", "variable", "intervals")

TRAINED_STEP_TOLERANCE = 0.05  # relative. A step that was rounded when typed passes, and another sampling rate does not
SIMULATION_BYTES_PER_ROW = 2000.0  # an allowance for the widest system, a population of 100 units
NO_OUTPUT = "\0"  # labels a column of NaN in a table of inputs alone. No text file has this name

_RECORDING_FILE = re.compile(
    r"""
    .*\.(res|clu|xml|nwb|mat|npz)(\.\d+)?               # Klusters' files, such as session.clu.1, and single files
    | spike_\w+\.npy | cluster_\w+\.[tc]sv | params\.py  # Phy's
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass
class Source:
    """The data. A column is named, or given by its position from 0, and several are separated by commas.

    Args:
        path: A table (CSV, TSV, text, xlsx, Parquet, npy, npz, MAT), or with bin_width, a spike recording.
        outputs: The columns to model. Default is all that have no other role.
        inputs: Columns that drive the system.
        time: A column of time stamps. Skipped steps become gaps.
        trial: A column that tells separate runs apart.
        header: Whether the table's first row holds names, if that is ambiguous.
        decimal: The decimal mark, if that is ambiguous.
        empty_rows: Whether an empty row is a missing sample or only spacing, if that is ambiguous.
        encoding: Of a text file that is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook, or the variables of a MAT or npz file.
        bin_width: Read path as sorted spikes, and count them in bins of this many seconds.
        start: The second at which the bins start.
        stop: The second at which they stop.
        units: The ids of the units to keep. A Klusters id is shank:cluster.
        quality: The quality labels to keep, such as good.
        sample_rate: In Hz, for spike times that are stored in samples, or the bins in a second of stored counts.
        variable: The variable of a MAT file that holds the spikes, if it has several.
        intervals: Trials of a recording, as the name of an NWB interval table or as [[start, stop], ...] in seconds.
        system: A simulated system, in place of path.
        steps: How many rows of it to simulate.
        seed: For that simulation.
        time_format: Of the time column, such as "%m/%d/%Y %H:%M", if that is ambiguous.
        time_step: Put uneven times on a grid: a length such as 15min, or a number in the column's own units.
        missing: The codes that stand for a missing reading, such as -9999.
    """

    path: str | None = None
    outputs: str | int | list[str | int] | None = None
    inputs: str | int | list[str | int] | None = None
    time: str | int | None = None
    trial: str | int | None = None
    header: bool | None = None
    decimal: Literal[".", ","] | None = None
    empty_rows: Literal["gap", "skip"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    bin_width: float | None = None
    start: float | None = None
    stop: float | None = None
    units: str | int | list[str | int] | None = None
    quality: str | list[str] | None = None
    sample_rate: float | None = None
    variable: str | None = None
    intervals: list[list[float]] | str | None = None
    system: Literal["kink", "oscillator", "spring", "lorenz", "bent_sensor", "rhythmic_unit", "population"] | None = (
        None
    )
    steps: int = 500
    seed: int = 0
    time_format: str | None = None
    time_step: float | str | None = None
    missing: float | str | list[float | str] | None = None

    def load(self, *, need_outputs: bool = True, known: Conventions | None = None) -> Table:
        """Read the data. A `path` takes the place of a `system`, so that any example config runs on a file.

        A trained model gives the conventions that are `known`.
        """
        if self.path is None:
            if self.system is None:
                raise ValueError("There are no data. Give a file with --data.path, or try --config kink.")
            other_options = [name for name in vars(self) if name not in SIMULATION_OPTIONS]
            self._warn_unused(other_options, "the data are simulated")
            return self._simulate(self.system)
        if self.system is None:  # a config's own simulation may give way to a file
            self._warn_unused(SIMULATION_OPTIONS, "the data come from a file")
        if self.bin_width is not None:
            self._warn_unused(LAYOUT_OPTIONS + TIME_OPTIONS, "the file is read as spikes")
            return self._load_spikes(self.path, self.bin_width, known)
        self._refuse_spikes(self.path)
        return self._load_table(self.path, need_outputs, known)

    def files(self) -> list[Path]:
        """All that may be read: a spike recording's files lie beside the one that is named."""
        if self.path is None:
            return []
        path = Path(self.path).expanduser()
        folder = path if path.is_dir() else path.parent
        files = []
        if self.bin_width and folder.is_dir():
            files = [file for file in folder.iterdir() if _RECORDING_FILE.fullmatch(file.name)]
        if not path.is_dir():
            files.append(path)
        return files

    def _warn_unused(self, names: Iterable[str], reason: str) -> None:
        changed = [name for name in names if getattr(self, name) != getattr(Source, name)]
        warn_unused([f"--data.{name}" for name in changed], reason)

    def _simulate(self, system: str) -> Table:
        require_choice("system", system, tuple(SYSTEMS))
        num_rows = require_count("steps", self.steps)
        require_memory(SIMULATION_BYTES_PER_ROW * num_rows, "This simulation", "Lower steps.")
        recording = SYSTEMS[system](self.steps, self.seed)
        output_dim = recording.outputs.shape[1]
        output_names = ["y"] if output_dim == 1 else [f"y{channel}" for channel in range(output_dim)]
        frame = pd.DataFrame(recording.outputs, columns=output_names)
        input_names = []
        if recording.inputs is not None:
            frame = frame.assign(u=recording.inputs[:, 0])
            input_names = ["u"]
        return select_columns(frame, output_names, input_names, time=None, trial=None)

    def _refuse_spikes(self, path: str) -> None:
        """Raise if the options or the file's name show that only `bin_width` was forgotten."""
        advice = "is for spikes: set --data.bin_width, in seconds."
        for name in SPIKE_OPTIONS:
            if getattr(self, name) is not None:
                raise ValueError(f"--data.{name} {advice}")
        if path.lower().endswith((".nwb", ".xml")):
            raise ValueError(f"{path} {advice}")

    def _load_table(self, path: str, need_outputs: bool, known: Conventions | None) -> Table:
        layout = {name: getattr(self, name) for name in LAYOUT_OPTIONS}
        frame = read_table(path, **layout)
        outputs = self.outputs
        if not need_outputs:
            frame[NO_OUTPUT] = np.nan
            outputs = [NO_OUTPUT]
        if self.time is None:
            self._warn_unused(TIME_OPTIONS, "no column is named as the time")
        return select_columns(
            frame,
            outputs,
            self.inputs,
            self.time,
            self.trial,
            step=self._step(None if known is None else known.step),
            form=self.time_format,
            categories=None if known is None else known.categories,
        )

    def _step(self, trained: Step | None) -> Step | None:
        """The step that the user chose, which must agree with a trained model's, or else the model's."""
        if self.time_step is None:
            return trained
        step = Step.chosen(self.time_step)
        if trained is not None and not math.isclose(step.size, trained.size, rel_tol=TRAINED_STEP_TOLERANCE):
            raise ValueError(f"--data.time_step is {step}, and the model was trained on {trained}.")
        return step

    def _load_spikes(self, path: str, width: float, known: Conventions | None) -> Table:
        if any(columns is not None for columns in (self.outputs, self.inputs, self.time, self.trial)):
            raise ValueError(
                "Spike recordings have no columns. Choose with --data.units, --data.start and --data.stop."
            )
        trains = read_spikes(
            path, units=self.units, quality=self.quality, sample_rate=self.sample_rate, variable=self.variable
        )
        spans = self._spans(trains, width)
        counts = _count_spikes(trains, width, spans)
        series = as_series(
            counts,
            self._condition_inputs(trains, len(counts), known),
            output_names=tuple(f"unit {unit}" for unit in trains.units),
            conventions=Conventions() if known is None else known,
            training=known is None,
        )
        clocks = []
        for start, stop in spans:
            first_edge, _ = trains.window(width, start, stop)
            clocks.append(Clock.even(first_edge, float(width)))
        names = {
            "units": trains.units,
            "bin_width": width,
            "time": "time",
            "trial": "trial" if len(spans) > 1 else None,
            "time_step": width,
        }
        return Table(series, names, list(range(len(spans))), clocks)

    def _spans(self, trains: SpikeTrains, width: float) -> list[Any]:
        """Each trial's start and stop, cut to the user's window. A trial in which no bin then fits is left out."""
        if self.intervals is None and not trains.in_trials:
            return [(self.start, self.stop)]
        earliest = -np.inf if self.start is None else self.start
        latest = np.inf if self.stop is None else self.stop
        intervals = trains.intervals(self.intervals or "trials").clip(earliest, latest)
        return [(start, stop) for start, stop in intervals if stop - start >= width]

    def _condition_inputs(self, trains: SpikeTrains, num_trials: int, known: Conventions | None) -> pd.DataFrame | None:
        """The trials' conditions as an input of words, with a row for each trial, if they are of use."""
        if self.intervals is not None or len(trains.conditions) != num_trials:  # these are not the file's trials
            return None
        if known is None:
            # Conditions that seldom repeat are the trials' names, from which nothing carries over to another trial.
            num_distinct = len(set(map(str, trains.conditions)))
            are_useful = 1 < num_distinct <= min(MOST_WORDS, num_trials / 2)
        else:
            are_useful = known.per_trial
        if not are_useful:
            return None
        words = [value if isinstance(value, str) else f"condition {value}" for value in trains.conditions]
        return pd.DataFrame({"condition": words})


def _count_spikes(trains: SpikeTrains, width: float, spans: list[Any]) -> list[np.ndarray]:
    """Counts (T, units) for each span. A single span may have None for its start or stop."""
    if len(spans) > 1:
        counts = trains.bin_trials(width, spans)
    else:
        counts = [trains.bin(width, start, stop) for start, stop in spans]
    if not any((trial > 0).any() for trial in counts):
        first_edge, num_bins = trains.window(width)
        last_edge = first_edge + num_bins * width
        raise ValueError(f"No spike falls in that window. The recording spans {first_edge:g} to {last_edge:g} s.")
    return counts
