"""Reading data for a trained model, in the way that its training data were read."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpssm_torch.data.frames import UNIT_NAME
from gpssm_torch.io.columns import Table
from gpssm_torch.io.recordings import Trained
from gpssm_torch.io.source import Source
from gpssm_torch.io.spikes.read import RECORDING_SUFFIXES
from gpssm_torch.model import GPSSM

# The options that a source takes from training, unless it sets them.
INHERITED_BY_SPIKES = ("units", "bin_width", "sample_rate", "variable", "intervals")
INHERITED_BY_TABLES = ("outputs", "inputs", "time", "trial", "time_format", "missing")

BIN_WIDTH_TOLERANCE = 0.05  # relative. It lets a rounded width pass, and not another choice of bins


def read_for(model: GPSSM, source: Source, *, need_outputs: bool = True) -> Table:
    """Read data for a trained model. Whatever the source leaves open is as it was in training."""
    trained = model.record.get("source") or _source_from_names(model, source)
    completed = replace(source, **_inherited_options(source, trained))
    expected = Trained(model.transition.conventions, model.output_names, model.input_names, model.checked)
    table = completed.load(need_outputs=need_outputs, trained=expected)
    if source.bin_width:
        _require_time_step(table, trained.get("time_step"))
    if need_outputs:
        model.checked(table.series, None)
    return table


def _source_from_names(model: GPSSM, source: Source) -> dict[str, Any]:
    """For a model that the command did not fit. One of named units, on a clock, knows how to bin a recording."""
    step = model.transition.conventions.step
    has_units = model.likelihood.counts and any(map(UNIT_NAME.fullmatch, model.output_names or ()))
    are_recordings = all(Path(path).is_dir() or path.lower().endswith(RECORDING_SUFFIXES) for path in source.paths)
    if has_units and are_recordings and step is not None and step.unit == "second":
        return {"bin_width": step.size, "time_step": step.size}
    return {"outputs": model.output_names, "inputs": model.input_names}


def _inherited_options(source: Source, trained: dict[str, Any]) -> dict[str, Any]:
    if not source.path:  # a simulated system has none
        return {}
    names = INHERITED_BY_SPIKES if trained.get("bin_width") or source.bin_width else INHERITED_BY_TABLES
    return {name: trained.get(name) for name in names if getattr(source, name) is None}


def _require_time_step(table: Table, trained_step: float | None) -> None:
    if not trained_step or max(table.series.lengths) <= 1:
        return
    step = table.names["time_step"]
    if not math.isclose(step, trained_step, rel_tol=BIN_WIDTH_TOLERANCE):
        raise ValueError(
            f"The table's time step is {step:g}, and the model was trained on {trained_step:g}. Resample the table."
        )
