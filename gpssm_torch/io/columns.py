"""From a table's columns to a series: outputs, inputs, and optional time and trial columns."""

import difflib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.arrays import as_trials
from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.frames import coded, find_categories
from gpssm_torch.data.resample import HELD_INPUTS_WARNING, inputs_by_step, outputs_by_step
from gpssm_torch.data.series import Conventions, Labels, Series
from gpssm_torch.data.ticks import read_clock, read_times
from gpssm_torch.io.timebase import rises_evenly

Columns = str | int | Sequence[str | int] | None

FILE_COLUMN = "\0file"  # tells the rows of several files apart. No text file has this name
MOST_LISTED_COLUMNS = 30  # in a message
STAMP_TEST_ROWS = 1000  # that show whether a column is a time. The rest of a memory-mapped file need not be read


class Table(NamedTuple):
    """A series with what it takes to label results: the `names` of its columns by role, and each trial's clock."""

    series: Series
    names: dict[str, Any]  # "outputs" and "inputs" (lists), "time" and "trial" (or None), "time_step"
    trials: list[Any]
    clocks: list[Clock]
    files: list[str] | None = None  # the name of each trial's, if there were several


class _Roles(NamedTuple):
    """The labels of the columns in each role. Time and trial have one or none."""

    inputs: list[Any]
    time: list[Any]
    trial: list[Any]
    outputs: list[Any]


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
    if _is_index(frame, time):
        frame = frame.assign(**{str(time): frame.index})
    roles = _assign_roles(frame, outputs, inputs, time, trial)
    if categories is None:
        categories = find_categories([frame[roles.inputs]])
    input_frame, input_labels = _numeric_inputs(frame, roles.inputs, categories)
    output_values = _values(frame, roles.outputs, "outputs")
    input_values = _values(input_frame, input_labels, "inputs")

    if roles.trial:
        trial_names, trial_rows = _split_trials(frame, roles.trial[0], has_time=bool(roles.time))
        trial_outputs = [output_values[rows] for rows in trial_rows]
        trial_inputs = [input_values[rows] for rows in trial_rows]
    else:  # indexing would copy a memory map
        trial_names = [None]
        trial_rows = [np.arange(len(frame))]
        trial_outputs = [output_values]
        trial_inputs = [input_values]

    if roles.time:
        clocks = read_clock(frame[roles.time[0]], trial_rows, step, form)
        step = clocks[0].step
        trial_outputs, trial_inputs = _on_clocks(trial_outputs, trial_inputs, clocks)
        row_labels = [Labels(clock.times.rename(roles.time[0]), clock) for clock in clocks]
    else:
        clocks = [Clock.even(0.0, 1.0)] * len(trial_rows)
        step = None
        row_labels = None

    units = {str(label): unit for label, unit in frame.attrs.get("units", {}).items()}
    series = Series(
        trial_outputs,
        trial_inputs,
        layout="list",
        output_names=_names_if_all_text(roles.outputs),
        input_names=_names_if_all_text(input_labels),
        conventions=Conventions(categories=categories, step=step, units=units),
        labels=row_labels,
    )
    return Table(series, _names_to_store(roles, step), trial_names, clocks)


def select_from_files(frames: dict[str, pd.DataFrame], trial: Columns, select: Callable[..., Table]) -> Table:
    """The trials of tables, which come by their files' names. `select` takes a frame and its column of trials."""
    (first_name, first), *others = frames.items()
    for name, frame in others:
        if set(frame.columns) != set(first.columns):
            raise ValueError(
                f"Several tables are trials of one system, and {name} has other columns than {first_name}. "
                "For sessions with different units, give spike files or counts in MAT or npz, with --data.bin_width."
            )
    labels = _resolve(first, trial, "trial")
    label = labels[0] if labels else FILE_COLUMN
    keyed = []
    for name, frame in frames.items():
        if labels:
            _split_trials(frame, label, has_time=True)  # it refuses a missing trial, which a pair would hide
        trials = frame[label] if labels else [None] * len(frame)
        keyed.append(frame.copy(deep=False))
        keyed[-1][label] = pd.Series([(name, trial) for trial in trials], frame.index)
    joined = pd.concat(keyed)
    joined.attrs = first.attrs
    table = select(joined, trial=[label])
    names = table.names if labels else table.names | {"trial": None}
    return table._replace(
        names=names, trials=[trial for _, trial in table.trials], files=[name for name, _ in table.trials]
    )


def with_time_index(frame: pd.DataFrame, time: str | int, form: str | None) -> pd.DataFrame:
    """The table with that column as its index. Whether its steps are even is not asked here."""
    if _is_index(frame, time):
        return frame
    label = _resolve(frame, time, "time")[0]
    times = read_times(frame[label], form).rename(label)
    return frame.drop(columns=label).set_axis(times)


def _is_index(frame: pd.DataFrame, time: Columns) -> bool:
    """Whether `time` names the index, which is where the times go that a file states by an increment."""
    return time is not None and time == frame.index.name and time not in frame


def _assign_roles(frame: pd.DataFrame, outputs: Columns, inputs: Columns, time: Columns, trial: Columns) -> _Roles:
    roles = _Roles(
        inputs=_resolve(frame, inputs, "inputs"),
        time=_resolve(frame, time, "time"),
        trial=_resolve(frame, trial, "trial"),
        outputs=_resolve(frame, outputs, "outputs"),
    )
    taken = roles.inputs + roles.time + roles.trial
    if not roles.outputs:
        roles = roles._replace(outputs=_default_outputs(frame, taken))
    used = taken + roles.outputs
    if len(set(used)) < len(used) or len(roles.time) > 1 or len(roles.trial) > 1:
        raise ValueError(
            f"Each column can have one role, and time and trial take one column each. Got {roles._asdict()}."
        )
    return roles


def _resolve(frame: pd.DataFrame, wanted: Columns, role: str) -> list[Any]:
    """Column labels from names, positions from 0, or a comma-separated string of them."""
    if wanted is None:
        return []
    labels = list(frame.columns)
    if isinstance(wanted, str) and wanted not in labels:  # a name may itself hold a comma
        wanted = [part.strip() for part in wanted.split(",")]
    elif isinstance(wanted, str | int):
        wanted = [wanted]
    return [_resolve_one(labels, item, role) for item in wanted]


def _resolve_one(labels: list[Any], item: str | int, role: str) -> Any:
    if isinstance(item, str) and item in labels:
        return item
    is_integer = str(item).removeprefix("-").isdecimal()
    if is_integer and -len(labels) <= int(item) < len(labels):
        return labels[int(item)]
    by_lower_case = {str(label).lower(): label for label in labels}
    similar = difflib.get_close_matches(str(item).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[similar[0]]!r}?" if similar else ""
    raise ValueError(
        f"The table has no column {item!r} for {role}. Its columns are {labels[:MOST_LISTED_COLUMNS]}.{hint}"
    )


def _default_outputs(frame: pd.DataFrame, taken: list[Any]) -> list[Any]:
    """The columns that are not taken. A forgotten time column would be modelled without complaint, so it is refused."""
    labels = [label for label in frame.columns if label not in taken]
    if not labels:
        raise ValueError("No column is left for the outputs. Name them with --data.outputs.")
    for label in labels:
        head = frame[label].iloc[:STAMP_TEST_ROWS]
        if head.dtype.kind not in "iuf" or rises_evenly(head):
            raise ValueError(
                f"Column {label!r} looks like a time stamp or a label, not a measurement. Name the columns to model "
                "with --data.outputs, or name this one with --data.time or --data.trial. "
                f"The columns are {labels[:MOST_LISTED_COLUMNS]}."
            )
    return labels


def _numeric_inputs(
    frame: pd.DataFrame, labels: list[Any], categories: dict[str, list[str]]
) -> tuple[pd.DataFrame, list[Any]]:
    """A table in which the inputs' words are coded as numbers, and the labels of the inputs in it."""
    if not categories:
        return frame, labels
    inputs = coded(frame[labels], categories)
    return inputs, list(inputs.columns)


def _values(frame: pd.DataFrame, labels: list[Any], role: str) -> np.ndarray:
    """These columns as a checked array (T, len(labels))."""
    if not labels:
        return np.empty((len(frame), 0))
    positions = [frame.columns.get_loc(label) for label in labels]
    first = positions[0]
    end = positions[-1] + 1
    are_adjacent = positions == list(range(first, end))
    selection = slice(first, end) if are_adjacent else positions  # a slice keeps a memory map a view
    trials, _, _ = as_trials(role, frame.iloc[:, selection], None, {}, allow_nan=role == "outputs")
    return trials[0]


def _split_trials(frame: pd.DataFrame, label: Any, has_time: bool) -> tuple[list[Any], list[np.ndarray]]:
    """The trials' names, in order of appearance, and the rows of each. Only trials with times may be interleaved."""
    codes, names = pd.factorize(frame[label])
    if (codes < 0).any():
        raise ValueError(f"Trial {label!r} is missing at data row {codes.argmin() + 1}. Fill it in.")
    changes = np.diff(codes)
    if not has_time and (changes < 0).any():
        raise ValueError(f"A trial resumes at data row {changes.argmin() + 2}. Sort by trial, or name a time column.")
    rows_by_trial = np.argsort(codes, kind="stable")
    trial_ends = np.bincount(codes).cumsum()
    return list(names), np.split(rows_by_trial, trial_ends[:-1])


def _on_clocks(
    outputs: list[np.ndarray], inputs: list[np.ndarray], clocks: list[Clock]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each trial's outputs and inputs with one row for each step of its clock."""
    input_dim = inputs[0].shape[1]
    stepped_outputs = [
        outputs_by_step(values, clock.ticks, input_dim) for values, clock in zip(outputs, clocks, strict=True)
    ]
    lengths = [len(values) for values in stepped_outputs]
    stepped_inputs = [
        inputs_by_step(values, clock, length) for values, clock, length in zip(inputs, clocks, lengths, strict=True)
    ]
    steps_are_skipped = sum(lengths) > sum(map(len, outputs))
    if steps_are_skipped and input_dim and not clocks[0].step.grid:
        warnings.warn(HELD_INPUTS_WARNING, stacklevel=3)
    return stepped_outputs, stepped_inputs


def _names_if_all_text(labels: list[Any]) -> tuple[str, ...] | None:
    if labels and all(isinstance(label, str) for label in labels):
        return tuple(map(str, labels))
    return None


def _names_to_store(roles: _Roles, step: Step | None) -> dict[str, Any]:
    """`Table.names`, which is saved with a model."""
    names: dict[str, Any] = {}
    for role, labels in roles._asdict().items():
        names[role] = [_builtin_label(label) for label in labels]
    for role in ("time", "trial"):
        names[role] = names[role][0] if names[role] else None
    names["time_step"] = None if step is None else step.size
    return names


def _builtin_label(label: Any) -> str | int:
    return str(label) if isinstance(label, str) else int(label)
