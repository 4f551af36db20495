"""`y` and `inputs`, as users pass them, made into one checked series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.arrays import as_trials, holds_trials
from gpssm_torch.data.frames import as_frame, find_categories
from gpssm_torch.data.indexes import for_keys, is_panel, is_timed, on_clock, split_panel
from gpssm_torch.data.series import Conventions, Labels, Names, Series

PLAIN = Conventions()


def _items(value: Any) -> list[Any]:
    return [] if value is None else list(value) if holds_trials(value) else [value]


def _indexes(items: list[Any]) -> list[Any]:
    return [item.index if isinstance(item, pd.DataFrame | pd.Series) else None for item in items]


def _conventions_of(ys: list[Any], us: list[Any], given: Conventions) -> Conventions:
    """Of training data. `read_table` leaves a file's units in a frame's `attrs`."""
    stated = [getattr(item, "attrs", {}).get("units") for item in (*ys, *us)]
    units = {str(name): str(unit) for own in stated if isinstance(own, dict) for name, unit in own.items()}
    return given._replace(categories=find_categories([f for f in map(as_frame, us) if f is not None]), units=units)


def _require_rows(series: Series, future: int) -> None:
    for index, (trial, control) in enumerate(zip(series.outputs, series.inputs, strict=True)):
        if len(control) != len(trial) + future:
            where = "" if series.layout == "single" else f" in trial {index}"
            reason = f"len(y) + horizon = {len(trial)} + {future}" if future else "one for each row of y"
            raise ValueError(f"inputs has {len(control)} rows{where}, and needs {len(trial) + future}: {reason}.")


def as_series(
    y: Any,
    inputs: Any = None,
    *,
    output_names: Names = None,
    input_names: Names = None,
    future: int = 0,
    conventions: Conventions = PLAIN,
    training: bool = True,
) -> Series:
    """Check `y` and `inputs`, which has `future` more rows. Names put columns in order.

    For `training`, the `conventions` are completed from the data. Otherwise the data must follow them.
    """
    if isinstance(y, Series):
        return y
    keys = None
    if is_panel(y):
        if (
            inputs is not None
            and not isinstance(inputs, pd.DataFrame | pd.Series)
            and np.ndim(inputs)
            and len(inputs) == len(y)
        ):
            inputs = (pd.DataFrame(np.asarray(inputs)) if (frame := as_frame(inputs)) is None else frame).set_axis(
                y.index
            )
        keys, y = split_panel(y)
        inputs = for_keys(inputs, keys)
    ys, us = _items(y), _items(inputs)
    conventions = _conventions_of(ys, us, conventions) if training else conventions
    outputs, layout, output_names = as_trials("y", y, output_names, {}, allow_nan=True)
    controls, timed_inputs = [np.empty((len(trial) + future, 0)) for trial in outputs], False
    if inputs is not None:
        controls, _, input_names = as_trials("inputs", inputs, input_names, conventions.categories, allow_nan=False)
        if len(controls) == 1 < len(outputs) == len(controls[0]):
            controls = list(controls[0][:, None])
        if len(controls) != len(outputs):
            raise ValueError(
                f"y has {len(outputs)} trial(s) and inputs has {len(controls)}. Give inputs for each trial, "
                "or one row for each."
            )
        if (len(outputs) > 1 or conventions.per_trial) and max(map(len, controls)) == 1 < max(
            map(len, outputs)
        ) + future:
            controls = [
                np.broadcast_to(u, (len(trial) + future, u.shape[1]))
                for u, trial in zip(controls, outputs, strict=True)
            ]
            conventions = conventions._replace(per_trial=True)
        else:
            timed_inputs = is_timed(_indexes(us), conventions.step, keys is not None)
    series = Series(outputs, controls, layout, output_names, input_names if us else None, conventions=conventions)
    indexes = _indexes(ys) if layout != "stacked" else [None]
    timed = is_timed(indexes, conventions.step, keys is not None)
    if not (timed and timed_inputs):
        _require_rows(series, future)
    if timed:
        series = on_clock(series, indexes, _indexes(us) if timed_inputs else None, future)
    elif training and conventions.step:
        raise ValueError("time_step needs times: give y an index of dates, timedeltas or numbers.")
    elif all(index is not None for index in indexes):
        series = replace(series, labels=[Labels(index) for index in indexes])
    if keys is not None and series.labels is not None:
        series = replace(series, labels=[own._replace(key=key) for own, key in zip(series.labels, keys, strict=True)])
    return series
