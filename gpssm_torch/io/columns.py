"""From a table's columns to a series: outputs, inputs, and optional time and trial columns."""

import difflib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.arrays import as_trials
from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.frames import coded, find_categories
from gpssm_torch.data.series import Conventions, Labels, Series
from gpssm_torch.data.spread import HELD, spread_inputs, spread_outputs
from gpssm_torch.data.ticks import read_clock, read_times

Columns = str | int | Sequence[str | int] | None


class Table(NamedTuple):
    """A series with what it takes to label results: the `names` of its columns by role, and each trial's clock."""

    series: Series
    names: dict[str, Any]  # "outputs" and "inputs" (lists), "time" and "trial" (or None), "time_step"
    trials: list[Any]
    clocks: list[Clock]


def resolve(frame: pd.DataFrame, wanted: Columns, role: str) -> list[Any]:
    """Column labels from names, positions from 0, or a comma-separated string of them."""
    labels = list(frame.columns)
    if wanted is None:
        return []
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in labels else [part.strip() for part in wanted.split(",")]
    found = []
    for item in [wanted] if isinstance(wanted, int) else wanted:
        if isinstance(item, str) and item in labels:
            found.append(item)
        elif str(item).removeprefix("-").isdecimal() and -len(labels) <= int(item) < len(labels):
            found.append(labels[int(item)])
        else:
            lowered = {str(label).lower(): label for label in labels}
            close = difflib.get_close_matches(str(item).lower(), lowered, 1)
            hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
            raise ValueError(f"The table has no column {item!r} for {role}. Its columns are {labels[:30]}.{hint}")
    return found


def with_time_index(frame: pd.DataFrame, time: str | int, form: str | None) -> pd.DataFrame:
    """With that column as its index. Whether its steps are even is not asked here."""
    if time == frame.index.name and time not in frame:
        return frame
    column = frame[label := resolve(frame, time, "time")[0]]
    return frame.drop(columns=label).set_axis(read_times(column, form).rename(label))


def _default_outputs(frame: pd.DataFrame, taken: list[Any]) -> list[Any]:
    labels = [label for label in frame.columns if label not in taken]
    for label in labels:
        head = frame[label].iloc[:1000]
        steps = np.diff(head) if head.dtype.kind in "iuf" else None
        if steps is None or (len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01)):
            raise ValueError(
                f"Column {label!r} looks like a time stamp or a label, not a measurement. Name the columns to model "
                "with --data.outputs, or name this one with --data.time or --data.trial. "
                f"The columns are {labels[:30]}."
            )
    if not labels:
        raise ValueError("No column is left for the outputs. Name them with --data.outputs.")
    return labels


def _values(frame: pd.DataFrame, labels: list[Any], role: str) -> np.ndarray:
    positions = [frame.columns.get_loc(label) for label in labels]
    if not positions:
        return np.empty((len(frame), 0))
    adjacent = positions == list(range(positions[0], positions[-1] + 1))  # a slice keeps a memory map a view
    part = frame.iloc[:, slice(positions[0], positions[-1] + 1) if adjacent else positions]
    return as_trials(role, part, None, {}, allow_nan=role == "outputs")[0][0]


def select_columns(
    frame: pd.DataFrame,
    outputs: Columns,
    inputs: Columns,
    time: Columns,
    trial: Columns,
    step: Step | None = None,
    form: str | None = None,
    categories: dict[str, list[str]] | None = None,
) -> Table:
    """The table as a series. Without `outputs`, they are all the columns that have no other role.

    A trained model gives its `step` and `categories`. `form` is the format of the time column.
    """
    if time is not None and time == frame.index.name and time not in frame:
        frame = frame.assign(**{str(time): frame.index})
    roles = {
        role: resolve(frame, wanted, role) for role, wanted in (("inputs", inputs), ("time", time), ("trial", trial))
    }
    taken = [label for labels in roles.values() for label in labels]
    roles["outputs"] = resolve(frame, outputs, "outputs") or _default_outputs(frame, taken)
    used = taken + roles["outputs"]
    if len(set(used)) < len(used) or len(roles["time"]) > 1 or len(roles["trial"]) > 1:
        raise ValueError(f"Each column can have one role, and time and trial take one column each. Got {roles}.")
    categories = find_categories([frame[roles["inputs"]]]) if categories is None else categories
    controls = coded(frame[roles["inputs"]], categories) if categories else frame
    columns = {"outputs": roles["outputs"], "inputs": list(controls.columns) if categories else roles["inputs"]}
    y, u = _values(frame, columns["outputs"], "outputs"), _values(controls, columns["inputs"], "inputs")
    labels: Any = [None]
    groups, parts = [np.arange(len(frame))], [(y, u)]
    if roles["trial"]:
        codes, labels = pd.factorize(frame[roles["trial"][0]])
        if (codes < 0).any():
            raise ValueError(f"Trial {roles['trial'][0]!r} is missing at data row {codes.argmin() + 1}. Fill it in.")
        groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        if not roles["time"] and (np.diff(codes) < 0).any():
            raise ValueError(
                f"A trial resumes at data row {np.diff(codes).argmin() + 2}. Sort by trial, or name a time column."
            )
        parts = [(y[rows], u[rows]) for rows in groups]
    if roles["time"]:
        clocks = read_clock(frame[roles["time"][0]], groups, step, form)
        spread = [spread_outputs(part[0], clock.ticks, u.shape[1]) for part, clock in zip(parts, clocks, strict=True)]
        parts = [
            (own, spread_inputs(part[1], clock, len(own)))
            for own, part, clock in zip(spread, parts, clocks, strict=True)
        ]
        if not (step := clocks[0].step).grid and u.shape[1] and sum(map(len, spread)) > len(frame):
            warnings.warn(HELD, stacklevel=2)
    else:
        clocks, step = [Clock.even(0.0, 1.0)] * len(groups), None
    plain = {
        role: [label if isinstance(label, str) else int(label) for label in found] for role, found in roles.items()
    }
    names = [
        tuple(columns[role]) if columns[role] and all(isinstance(n, str) for n in columns[role]) else None
        for role in ("outputs", "inputs")
    ]
    series = Series(
        [part[0] for part in parts],
        [part[1] for part in parts],
        "list",
        names[0],
        names[1],
        conventions=Conventions(categories, step, False, {str(k): v for k, v in frame.attrs.get("units", {}).items()}),
    )
    if roles["time"]:
        series = replace(series, labels=[Labels(clock.times.rename(roles["time"][0]), clock) for clock in clocks])
    single = {role: next(iter(plain[role]), None) for role in ("time", "trial")}
    return Table(series, plain | single | {"time_step": step and step.size}, list(labels), clocks)
