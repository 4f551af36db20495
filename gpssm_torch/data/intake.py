"""`y` and `inputs`, as users pass them, made into one checked series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.arrays import CheckedTrials, as_grouped_trials, as_trials, holds_trials
from gpssm_torch.data.epochs import unpacked
from gpssm_torch.data.frames import as_frame, find_categories
from gpssm_torch.data.indexes import for_keys, is_panel, is_timed, on_clock, split_panel
from gpssm_torch.data.series import Conventions, Epoch, Labels, Names, Series

NO_CONVENTIONS = Conventions()


def as_series(
    y: Any,
    inputs: Any = None,
    *,
    output_names: Names = None,
    input_names: Names = None,
    future: int = 0,
    conventions: Conventions = NO_CONVENTIONS,
    training: bool = True,
    by_columns: bool = False,
) -> Series:
    """Check `y` and `inputs`, which has `future` more rows. Names put columns in order.

    If `y` has an index of times, the series gets a row for every step, and skipped steps are gaps.
    For `training`, the `conventions` are completed from the data. Otherwise the data must follow them.
    With `by_columns`, each distinct set of columns is a session, and `output_names` are not used.
    """
    if isinstance(y, Series):
        return y
    y, inputs, epochs = unpacked(y, inputs, output_names, conventions.step, future)
    keys = None
    if is_panel(y):
        inputs = _indexed_like(inputs, y)
        keys, y = split_panel(y)
        inputs = for_keys(inputs, keys)
    if training:
        conventions = _completed(conventions, y, inputs)

    if by_columns:
        outputs, sessions = as_grouped_trials(y)
    else:
        outputs = as_trials("y", y, output_names, {}, allow_nan=True)
        sessions = None
    series = replace(_with_inputs(outputs, inputs, input_names, future, conventions), sessions=sessions)
    inputs_are_constant = inputs is not None and _has_one_input_row_per_trial(series, future)
    if inputs_are_constant:
        series = _with_repeated_inputs(series, future)

    output_indexes = _indexes(y)
    panel = keys is not None
    if is_timed(output_indexes, conventions.step, panel):
        input_indexes = _indexes(inputs)
        if not inputs_are_constant and is_timed(input_indexes, conventions.step, panel):
            series = on_clock(series, output_indexes, input_indexes, future)
        else:
            _require_input_rows(series, future)
            series = on_clock(series, output_indexes, None, future)
    else:
        _require_input_rows(series, future)
        if training and conventions.step is not None:
            raise ValueError("time_step needs times: give y an index of dates, timedeltas or numbers.")
        series = _with_row_labels(series, output_indexes)
    return _with_epochs(_with_keys(series, keys), epochs)


def _containers(value: Any) -> list[Any]:
    """The objects that the user passed: one for each trial of a list, and otherwise one in all."""
    return list(value) if holds_trials(value) else [value]


def _indexes(value: Any) -> list[Any]:
    """The pandas index of each container, or None where it has none."""
    return [item.index if isinstance(item, pd.DataFrame | pd.Series) else None for item in _containers(value)]


def _indexed_like(inputs: Any, panel: pd.DataFrame | pd.Series) -> Any:
    """Inputs that have no index, and a row for each of the panel's, take the panel's index."""
    if inputs is None or isinstance(inputs, pd.DataFrame | pd.Series):
        return inputs
    if np.ndim(inputs) == 0 or len(inputs) != len(panel):
        return inputs
    frame = as_frame(inputs)
    if frame is None:
        frame = pd.DataFrame(np.asarray(inputs))
    return frame.set_axis(panel.index)


def _completed(conventions: Conventions, y: Any, inputs: Any) -> Conventions:
    """With the words and the units of these training data."""
    input_containers = _containers(inputs)
    units = {}
    for container in _containers(y) + input_containers:
        stated = getattr(container, "attrs", {}).get("units")  # where `read_table` leaves a file's units
        if isinstance(stated, dict):
            units.update({str(name): str(unit) for name, unit in stated.items()})
    input_frames = [frame for frame in map(as_frame, input_containers) if frame is not None]
    return conventions._replace(categories=find_categories(input_frames), units=units)


def _with_inputs(
    outputs: CheckedTrials, inputs: Any, input_names: Names, future: int, conventions: Conventions
) -> Series:
    """Checked outputs and inputs, in equally many trials. Their rows are not yet matched."""
    if inputs is None:
        no_inputs = [np.empty((len(trial) + future, 0)) for trial in outputs.trials]
        return Series(outputs.trials, no_inputs, outputs.layout, outputs.names, None, conventions=conventions)
    checked_inputs = as_trials("inputs", inputs, input_names, conventions.categories, allow_nan=False)
    input_trials = _match_trials(checked_inputs.trials, len(outputs.trials))
    return Series(
        outputs.trials, input_trials, outputs.layout, outputs.names, checked_inputs.names, conventions=conventions
    )


def _match_trials(input_trials: list[np.ndarray], num_trials: int) -> list[np.ndarray]:
    """Inputs for each trial of y. One table with a row for each trial is split into its rows."""
    if len(input_trials) == num_trials:
        return input_trials
    if len(input_trials) == 1 and len(input_trials[0]) == num_trials:
        return [row[None] for row in input_trials[0]]
    raise ValueError(
        f"y has {num_trials} trial(s) and inputs has {len(input_trials)}. Give inputs for each trial, "
        "or one row for each."
    )


def _has_one_input_row_per_trial(series: Series, future: int) -> bool:
    """Whether each trial has a single row of inputs that stands for all of its rows."""
    # For a lone trial that is likelier a mistake, unless the model was trained so.
    if len(series.outputs) == 1 and not series.conventions.per_trial:
        return False
    needs_more_rows = max(series.lengths) + future > 1
    return needs_more_rows and all(len(trial) == 1 for trial in series.inputs)


def _with_repeated_inputs(series: Series, future: int) -> Series:
    inputs = [
        np.broadcast_to(row, (length + future, series.input_dim))
        for row, length in zip(series.inputs, series.lengths, strict=True)
    ]
    return replace(series, inputs=inputs, conventions=series.conventions._replace(per_trial=True))


def _require_input_rows(series: Series, future: int) -> None:
    """Inputs that are matched by position need a row for each row of y, and `future` more."""
    for trial, (length, inputs) in enumerate(zip(series.lengths, series.inputs, strict=True)):
        if len(inputs) != length + future:
            where = "" if series.layout == "single" else f" in trial {trial}"
            reason = f"len(y) + horizon = {length} + {future}" if future else "one for each row of y"
            raise ValueError(f"inputs has {len(inputs)} rows{where}, and needs {length + future}: {reason}.")


def _with_row_labels(series: Series, indexes: list[Any]) -> Series:
    """Indexes that hold no times still label the rows of results."""
    if any(index is None for index in indexes):
        return series
    return replace(series, labels=[Labels(index) for index in indexes])


def _with_keys(series: Series, keys: list[dict[Any, Any]] | None) -> Series:
    """With each trial's key among its labels, if the trials came from a panel."""
    if keys is None or series.labels is None:
        return series
    return replace(series, labels=[labels._replace(key=key) for labels, key in zip(series.labels, keys, strict=True)])


def _with_epochs(series: Series, epochs: list[Epoch] | None) -> Series:
    if epochs is None or series.labels is None:
        return series
    pairs = zip(series.labels, epochs, strict=True)
    return replace(series, labels=[labels._replace(epoch=epoch) for labels, epoch in pairs])
