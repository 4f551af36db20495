"""The rows that one call adds to trials that arrive in chunks, each argument checked by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.arrays import as_grouped_trials, as_trials, holds_trials
from gpssm_torch.data.indexes import for_keys, is_panel, is_timed, split_panel
from gpssm_torch.data.series import Conventions, Membership, Names, Series, Session
from gpssm_torch.data.sessions import in_sessions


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
    known: tuple[Session, ...] = (),
    expected: Sequence[int] | None = None,
) -> tuple[list[Chunk], Membership | None]:
    """A chunk for each trial, in the order of the `keys` of those that have begun, and any sessions that `y` is of.

    A trial outside a panel has an empty key. Either `y` or `inputs` may be None, and then has no rows or columns.
    Given several `known` sessions, a trial that observes nothing is of its `expected` one.
    """
    begun = keys is not None
    keys = keys or []
    if is_panel(y):
        keys, y = _panel_trials(y, keys)
    in_panel = any(keys)
    if in_panel:
        inputs = for_keys(inputs, keys)
    sessions = None
    output_trials = []
    if _has_rows(y) and len(known) > 1:
        checked, groups = as_grouped_trials(y)
        if expected is not None and len(expected) != len(checked.trials):
            expected = None  # which is refused below
        series = in_sessions(Series(checked.trials, [], checked.layout, sessions=groups), known, expected)
        output_trials = series.outputs
        sessions = series.sessions
    elif _has_rows(y):
        output_trials = as_trials("y", y, output_names, {}, allow_nan=True).trials
    input_trials = []
    if _has_rows(inputs):
        input_trials = as_trials("inputs", inputs, input_names, conventions.categories, allow_nan=False).trials
    outputs = _readings(y, output_trials, conventions, in_panel)
    controls = _readings(inputs, input_trials, conventions, in_panel)

    trials = len(keys) if begun else len(outputs)
    if len(controls) == 1 and trials > 1 and len(controls[0].values) == trials:  # one row for each trial
        controls = [Readings(row[None]) for row in controls[0].values]
    for name, given in (("y", outputs), ("inputs", controls)):
        if given and len(given) != trials:
            raise ValueError(f"{name} has {len(given)} trial(s), and needs {trials}: one for each state or trial.")
    nothing = [Readings(np.empty((0, 0)))] * trials
    return list(map(Chunk, outputs or nothing, controls or nothing, keys or [{}] * trials)), sessions


def _panel_trials(y: Any, known_keys: list[dict[Any, Any]]) -> tuple[list[dict[Any, Any]], list[Any]]:
    keys, trials = split_panel(y)
    if not any(known_keys):
        return keys, trials
    if len(keys) != len(known_keys) or any(key not in keys for key in known_keys):
        raise ValueError(f"y has the trials {keys}, and the states are those of {known_keys}. Give rows for each.")
    return known_keys, [trials[keys.index(key)] for key in known_keys]


def _has_rows(value: Any) -> bool:
    return value is not None and not (hasattr(value, "shape") and value.shape[:1] == (0,))


def _readings(value: Any, trials: list[np.ndarray], conventions: Conventions, in_panel: bool) -> list[Readings]:
    """The checked `trials` of an argument's `value`, with their indexes."""
    items = list(value) if holds_trials(value) else [value] * len(trials)
    readings = []
    for trial, item in zip(trials, items, strict=True):
        index = item.index if isinstance(item, pd.DataFrame | pd.Series) else None
        readings.append(Readings(trial, index, is_timed([index], conventions.step, in_panel)))
    return readings
