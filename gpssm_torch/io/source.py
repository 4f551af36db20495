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
from gpssm_torch.io.tables import read_table
from gpssm_torch.runtime.checks import require_choice, require_count, warn_unused
from gpssm_torch.runtime.memory import require_memory

SIMULATING = ("system", "steps", "seed")
LAYOUT = ("header", "decimal", "empty_rows", "encoding", "sheet", "missing")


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
        if self.path is None and self.system is None:
            raise ValueError("There are no data. Give a file with --data.path, or try --config kink.")
        if self.path is None:
            self._warn_unused([name for name in vars(self) if name not in SIMULATING], "the data are simulated")
            return self._simulate()
        if self.system is None:  # a config's own simulation may give way to a file
            self._warn_unused(SIMULATING, "the data come from a file")
        if self.bin_width is not None:
            self._warn_unused((*LAYOUT, "time_format", "time_step"), "the file is read as spikes")
            return self._bin(self.path, self.bin_width, known)
        spiking = [
            name
            for name in ("start", "stop", "units", "quality", "sample_rate", "variable", "intervals")
            if getattr(self, name) is not None
        ]
        if spiking or self.path.lower().endswith((".nwb", ".xml")):
            raise ValueError(
                f"{'--data.' + spiking[0] if spiking else self.path} is for spikes: set --data.bin_width, in seconds."
            )
        options = {name: getattr(self, name) for name in LAYOUT}
        frame = read_table(self.path, **options)
        if not need_outputs:
            frame["\0"] = np.nan
        if self.time is None:
            self._warn_unused(("time_format", "time_step"), "no column is named as the time")
        step = Step.chosen(self.time_step) if self.time_step is not None else known.step if known else None
        if known and known.step and step and not math.isclose(step.size, known.step.size, rel_tol=0.05):
            raise ValueError(f"--data.time_step is {step}, and the model was trained on {known.step}.")
        outputs = self.outputs if need_outputs else ["\0"]
        return select_columns(
            frame,
            outputs,
            self.inputs,
            self.time,
            self.trial,
            step,
            self.time_format,
            known.categories if known else None,
        )

    def files(self) -> list[Path]:
        """All that may be read: a spike recording's files lie beside the one that is named."""
        if self.path is None:
            return []
        path = Path(self.path).expanduser()
        folder = path if path.is_dir() else path.parent
        kinds = re.compile(
            r".*\.(res|clu|xml|nwb|mat|npz)(\.\d+)?|spike_\w+\.npy|cluster_\w+\.[tc]sv|params\.py", re.IGNORECASE
        )
        beside = (
            [file for file in folder.iterdir() if kinds.fullmatch(file.name)]
            if self.bin_width and folder.is_dir()
            else []
        )
        return beside + [path] * (not path.is_dir())

    def _warn_unused(self, names: Iterable[str], reason: str) -> None:
        warn_unused((f"--data.{name}" for name in names if getattr(self, name) != getattr(Source, name)), reason)

    def _simulate(self) -> Table:
        require_choice("system", self.system, tuple(SYSTEMS))
        require_memory(2000.0 * require_count("steps", self.steps), "This simulation", "Lower steps.")
        outputs, _, inputs = SYSTEMS[str(self.system)](self.steps, self.seed)
        names = ["y"] if outputs.shape[1] == 1 else [f"y{k}" for k in range(outputs.shape[1])]
        frame = pd.DataFrame(outputs, columns=names)
        return select_columns(
            frame if inputs is None else frame.assign(u=inputs[:, 0]),
            names,
            None if inputs is None else "u",
            None,
            None,
        )

    def _bin(self, path: str, width: float, known: Conventions | None) -> Table:
        if any(value is not None for value in (self.outputs, self.inputs, self.time, self.trial)):
            raise ValueError(
                "Spike recordings have no columns. Choose with --data.units, --data.start and --data.stop."
            )
        trains = read_spikes(
            path, units=self.units, quality=self.quality, sample_rate=self.sample_rate, variable=self.variable
        )
        spans: Any = [(self.start, self.stop)]
        if self.intervals is not None or trains.in_trials:
            low, high = -np.inf if self.start is None else self.start, np.inf if self.stop is None else self.stop
            spans = [
                span
                for span in trains.intervals(self.intervals or "trials").clip(low, high)
                if span[1] - span[0] >= width
            ]
        counts = trains.bin_trials(width, spans) if len(spans) > 1 else [trains.bin(width, *span) for span in spans]
        if not any((part > 0).any() for part in counts):
            first, bins = trains.window(width)
            raise ValueError(
                f"No spike falls in that window. The recording spans {first:g} to {first + bins * width:g} s."
            )
        conditions = trains.conditions if len(trains.conditions) == len(counts) and self.intervals is None else []
        wanted = known.per_trial if known else 1 < len(set(map(str, conditions))) <= min(MOST_WORDS, len(counts) / 2)
        inputs = (
            pd.DataFrame({"condition": [f"condition {c}" if not isinstance(c, str) else c for c in conditions]})
            if wanted and conditions
            else None
        )
        series = as_series(
            counts,
            inputs,
            output_names=tuple(f"unit {u}" for u in trains.units),
            conventions=known or Conventions(),
            training=known is None,
        )
        clocks = [Clock.even(trains.window(width, *span)[0], float(width)) for span in spans]
        names = {
            "units": trains.units,
            "bin_width": width,
            "time": "time",
            "trial": "trial" if len(spans) > 1 else None,
        }
        return Table(series, names | {"time_step": width}, list(range(len(spans))), clocks)
