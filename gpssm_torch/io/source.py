"""Where the command's data come from: a table, a spike recording, or a simulated system."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Step
from gpssm_torch.data.series import Conventions
from gpssm_torch.data.systems import SYSTEMS
from gpssm_torch.io.columns import Table, select_columns, select_from_files
from gpssm_torch.io.recordings import RecordingReader, Trained, named_files
from gpssm_torch.io.spikes.behaviour import split_names
from gpssm_torch.io.spikes.folder_tables import TABLE_FILE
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
        path: A table (CSV, TSV, text, xlsx, Parquet, npy, npz, MAT), or with bin_width, a spike recording. Several
            tables are trials, and several recordings are sessions.
        outputs: The columns to model. Default is all that have no other role. For spikes, behaviour to model too.
        inputs: Columns that drive the system. For spikes, behaviour, or conditions from the table of trials.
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
        session: The name of each file's session. Default is the file's own.
    """

    path: str | list[str] | None = None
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
    session: str | int | list[str | int] | None = None

    def load(self, *, need_outputs: bool = True, trained: Trained | None = None) -> Table:
        """Read the data. A `path` takes the place of a `system`, so that any example config runs on a file."""
        if not self.paths:
            if self.system is None:
                raise ValueError("There are no data. Give a file with --data.path, or try --config kink.")
            other_options = [name for name in vars(self) if name not in SIMULATION_OPTIONS]
            self._warn_unused(other_options, "the data are simulated")
            return self._simulate(self.system)
        if self.system is None:  # a config's own simulation may give way to a file
            self._warn_unused(SIMULATION_OPTIONS, "the data come from a file")
        paths = named_files(self.paths, split_names(self.session, {}))
        if self.bin_width is not None:
            self._warn_unused(LAYOUT_OPTIONS + TIME_OPTIONS, "the file is read as spikes")
            return self._load_spikes(paths, trained)
        for path in self.paths:
            self._refuse_spikes(path)
        return self._load_tables(paths, need_outputs, None if trained is None else trained.conventions)

    @property
    def paths(self) -> list[str]:
        return [self.path] if isinstance(self.path, str) else list(self.path or ())

    @property
    def title(self) -> str:
        """What a report calls the data."""
        return ", ".join(Path(path).name for path in self.paths) or self.system or "simulation"

    def files(self) -> list[Path]:
        """All that may be read: a spike recording's files lie beside the one that is named."""
        files = []
        for name in self.paths:
            path = Path(name).expanduser()
            folder = path if path.is_dir() else path.parent
            if self.bin_width and folder.is_dir():
                files += [file for file in folder.iterdir() if _is_of_recording(file.name)]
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

    def _load_tables(self, paths: dict[str, str], need_outputs: bool, known: Conventions | None) -> Table:
        layout = {name: getattr(self, name) for name in LAYOUT_OPTIONS}
        frames = {name: read_table(path, **layout) for name, path in paths.items()}
        outputs = self.outputs
        if not need_outputs:
            for frame in frames.values():
                frame[NO_OUTPUT] = np.nan
            outputs = [NO_OUTPUT]
        if self.time is None:
            self._warn_unused(TIME_OPTIONS, "no column is named as the time")
        select = partial(
            select_columns,
            outputs=outputs,
            inputs=self.inputs,
            time=self.time,
            step=self._step(None if known is None else known.step),
            form=self.time_format,
            categories=None if known is None else known.categories,
        )
        if len(frames) > 1:
            return select_from_files(frames, self.trial, select)
        (frame,) = frames.values()
        return select(frame, trial=self.trial)

    def _step(self, trained: Step | None) -> Step | None:
        """The step that the user chose, which must agree with a trained model's, or else the model's."""
        if self.time_step is None:
            return trained
        step = Step.chosen(self.time_step)
        if trained is not None and not math.isclose(step.size, trained.size, rel_tol=TRAINED_STEP_TOLERANCE):
            raise ValueError(f"--data.time_step is {step}, and the model was trained on {trained}.")
        return step

    def _load_spikes(self, paths: dict[str, str], trained: Trained | None) -> Table:
        if self.time is not None or self.trial is not None:
            raise ValueError(
                "Spike recordings have no columns of times or trials. "
                "Choose with --data.intervals, --data.start and --data.stop."
            )
        reader = RecordingReader(**{field.name: getattr(self, field.name) for field in fields(RecordingReader)})
        return reader.for_training(paths) if trained is None else reader.for_model(paths, trained)


def _is_of_recording(name: str) -> bool:
    return bool(_RECORDING_FILE.fullmatch(name) or TABLE_FILE.fullmatch(name))
