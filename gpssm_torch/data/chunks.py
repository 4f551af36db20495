"""The rows that one call adds to trials that arrive in chunks, each argument checked by itself."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.arrays import as_trials, holds_trials
from gpssm_torch.data.indexes import for_keys, is_panel, is_timed, split_panel
from gpssm_torch.data.series import Conventions, Names


@dataclass(frozen=True)
class Readings:
    """Rows (N, K) as the user gave them, and their index, if they had one."""

    values: np.ndarray
    index: pd.Index | None = None
    timed: bool = False  # the index is a clock


class Chunk(NamedTuple):
    """What one call brings for one trial."""

    outputs: Readings
    inputs: Readings
    key: dict[Any, Any]  # in a panel


def read_chunks(
    y: Any,
    inputs: Any,
    keys: list[dict[Any, Any]] | None,
    output_names: Names,
    input_names: Names,
    conventions: Conventions,
) -> list[Chunk]:
    """A chunk for each trial, in the order of the `keys` of those that have begun.

    A trial outside a panel has an empty key. Either `y` or `inputs` may be None, and then has no rows or columns.
    """
    begun = keys is not None
    keys = keys or []
    if is_panel(y):
        keys, y = _panel_trials(y, keys)
    in_panel = any(keys)
    if in_panel:
        inputs = for_keys(inputs, keys)
    outputs = _readings("y", y, output_names, conventions._replace(categories={}), in_panel)
    controls = _readings("inputs", inputs, input_names, conventions, in_panel)

    trials = len(keys) if begun else len(outputs)
    if len(controls) == 1 and trials > 1 and len(controls[0].values) == trials:  # one row for each trial
        controls = [Readings(row[None]) for row in controls[0].values]
    for name, given in (("y", outputs), ("inputs", controls)):
        if given and len(given) != trials:
            raise ValueError(f"{name} has {len(given)} trial(s), and needs {trials}: one for each state or trial.")
    nothing = [Readings(np.empty((0, 0)))] * trials
    return list(map(Chunk, outputs or nothing, controls or nothing, keys or [{}] * trials))


def _panel_trials(y: Any, known_keys: list[dict[Any, Any]]) -> tuple[list[dict[Any, Any]], list[Any]]:
    keys, trials = split_panel(y)
    if not any(known_keys):
        return keys, trials
    if len(keys) != len(known_keys) or any(key not in keys for key in known_keys):
        raise ValueError(f"y has the trials {keys}, and the states are those of {known_keys}. Give rows for each.")
    return known_keys, [trials[keys.index(key)] for key in known_keys]


def _readings(argument: str, value: Any, names: Names, conventions: Conventions, in_panel: bool) -> list[Readings]:
    if value is None or (hasattr(value, "shape") and value.shape[:1] == (0,)):
        return []
    trials, layout, _ = as_trials(argument, value, names, conventions.categories, allow_nan=argument == "y")
    items = list(value) if holds_trials(value) else [value] * len(trials)
    readings = []
    for trial, item in zip(trials, items, strict=True):
        index = item.index if isinstance(item, pd.DataFrame | pd.Series) else None
        readings.append(Readings(trial, index, is_timed([index], conventions.step, in_panel)))
    return readings
