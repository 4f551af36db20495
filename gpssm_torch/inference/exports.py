"""Results as the objects of xarray and pynapple, with the units' ids, the times and the epochs that the data had."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.frames import UNIT_NAME, index_seconds
from gpssm_torch.data.series import Epoch
from gpssm_torch.inference.tables import Naming
from gpssm_torch.runtime.checks import import_extra

PYNAPPLE_GAP = 1e-6  # seconds, which it wants between one epoch and the next


class Field(NamedTuple):
    """One trial's array, with the names of its axes: "sample", "time", "channel" or "state"."""

    axes: tuple[str, ...]
    values: np.ndarray


Fields = Mapping[str, Field]


def _channel_labels(naming: Naming, trial: int, num_channels: int) -> list[Any]:
    """The units' own ids if every channel is a numbered unit, or else the channels' names or positions."""
    names = naming.names[trial]
    if names is None:
        return list(range(num_channels))
    ids = [match["id"] for match in map(UNIT_NAME.fullmatch, names) if match and not match["session"]]
    if len(ids) == len(names) and all(unit.isdecimal() for unit in ids):
        return [int(unit) for unit in ids]
    return list(names)


def to_dataset(fields: Fields, naming: Naming) -> Any:
    """One trial."""
    xarray = import_extra("xarray", needed_by="to_xarray")
    dataset = xarray.Dataset({name: (field.axes, field.values) for name, field in fields.items()})
    rows = naming.rows_of(0, dataset.sizes["time"])
    time = ("time", index_seconds(rows), {"units": "s"}) if rows.dtype.kind == "m" else rows.rename("time")
    dataset = dataset.assign_coords(time=time)
    if "channel" in dataset.dims:
        dataset = dataset.assign_coords(channel=_channel_labels(naming, 0, dataset.sizes["channel"]))
    return dataset


def to_joined_dataset(trials: Sequence[Fields], naming: Naming) -> Any:
    """Trials side by side, along "trial" and "step". NaN pads the shorter ones, and another session's channels."""
    xarray = import_extra("xarray", needed_by="to_xarray")
    datasets = []
    for number, fields in enumerate(trials):
        dataset = to_dataset(fields, naming.only(number))
        steps = np.arange(dataset.sizes["time"])
        datasets.append(dataset.assign_coords(step=("time", steps)).swap_dims(time="step"))
    joined = xarray.concat(datasets, "trial", data_vars="all", coords=["time"], join="outer")
    if "channel" in joined.dims:  # the join has sorted them
        in_order = pd.unique(np.concatenate([dataset["channel"].values for dataset in datasets]))
        joined = joined.sel(channel=in_order)

    facts = pd.DataFrame([_facts_of(naming, number) for number in range(len(trials))])
    taken = {*joined.dims, *joined.variables} - {"trial"}
    coordinates = {f"trial_{name}" if name in taken else str(name): column for name, column in facts.items()}
    return joined.assign_coords({name: ("trial", column.to_numpy()) for name, column in coordinates.items()})


def _facts_of(naming: Naming, trial: int) -> dict[Any, Any]:
    """Its key, with its epoch's bounds and metadata."""
    epoch = naming.epoch_of(trial)
    if epoch is None:
        return naming.key_of(trial)
    return epoch.metadata | {"epoch": epoch.number, "start": epoch.start, "end": epoch.end} | naming.key_of(trial)


def to_time_series(trials: Sequence[Field], naming: Naming) -> Any:
    """A `TsdFrame`, or a `Tsd` for a field that has no columns, with an epoch for each trial."""
    pynapple = import_extra("pynapple", needed_by="to_pynapple")
    if len(set(naming.names)) > 1:
        raise ValueError("These trials are of several sessions, and a TsdFrame holds one. Convert each result alone.")
    times = [_times_of(naming, number, len(field.values)) for number, field in enumerate(trials)]
    epochs = [_epoch_around(naming, number, trial_times) for number, trial_times in enumerate(times)]
    order = np.argsort([trial_times[0] for trial_times in times], kind="stable")
    support = _support(pynapple, [epochs[number] for number in order], [times[number] for number in order])

    all_times = np.concatenate([times[number] for number in order])
    values = np.concatenate([trials[number].values for number in order])
    if values.ndim == 1:
        return pynapple.Tsd(all_times, values, time_support=support)
    if "channel" in trials[0].axes:
        columns = _channel_labels(naming, 0, values.shape[1])
    else:
        columns = [f"state_{number}" for number in range(values.shape[1])]
    return pynapple.TsdFrame(all_times, values, time_support=support, columns=columns)


def _times_of(naming: Naming, trial: int, num_rows: int) -> np.ndarray:
    """In seconds. An index of fractions is taken to hold them, and one of whole numbers to count the rows."""
    rows = naming.rows_of(trial, num_rows)
    if rows.dtype.kind == "m":
        return index_seconds(rows)
    if rows.dtype.kind == "f":
        return rows.to_numpy()
    raise ValueError(
        "to_pynapple needs times in seconds, and the data had none. Pass pynapple objects, the frames of "
        "SpikeTrains.to_frames, or frames with an index of timedeltas. to_xarray and to_frame need no times."
    )


def _epoch_around(naming: Naming, trial: int, times: np.ndarray) -> Epoch:
    """The trial's own, or else the span of the bins whose centres these times are."""
    epoch = naming.epoch_of(trial)
    if epoch is not None and not naming.ahead and epoch.end > epoch.start:
        return epoch
    clock = None if naming.labels is None else naming.labels[trial].clock
    if clock is not None:
        width = clock.step.size
    elif len(times) > 1:
        width = float(np.diff(times).min())
    else:
        width = PYNAPPLE_GAP
    return Epoch(trial, times[0] - width / 2, times[-1] + width / 2, {} if epoch is None else epoch.metadata)


def _support(pynapple: Any, epochs: list[Epoch], times: list[np.ndarray]) -> Any:
    """Epochs that are in order, as an `IntervalSet`. It would merge any that overlap, and so mix their rows."""
    starts = np.array([epoch.start for epoch in epochs])
    ends = np.array([epoch.end for epoch in epochs])
    ends[:-1] = np.minimum(ends[:-1], starts[1:] - PYNAPPLE_GAP)
    if (ends < [trial_times[-1] for trial_times in times]).any():
        raise ValueError("These trials overlap in time, and pynapple's epochs cannot. Convert each result alone.")
    metadata = pd.DataFrame([epoch.metadata for epoch in epochs])
    return pynapple.IntervalSet(starts, ends, metadata=None if metadata.empty else metadata)
