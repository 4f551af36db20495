"""Lists with an entry for each spike: its time, its unit, and maybe its trial."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpssm_torch.io.spikes.build import by_trial, grouped, make_trains, require_seconds
from gpssm_torch.io.spikes.trains import SpikeTrains


def from_events(times: np.ndarray, units: np.ndarray, trials: np.ndarray | None, rate: float | None) -> SpikeTrains:
    """If the trials' times overlap, each has a clock of its own."""
    trains, ids = grouped(times, units)
    result = make_trains(trains, rate, ids)
    require_seconds(trains, rate)
    if trials is None:
        return result
    seconds, (names, codes) = times / (rate or 1.0), np.unique(trials, return_inverse=True)
    spans = np.array([(own.min(), own.max()) for own in grouped(seconds, codes)[0]])
    ordered = spans[spans[:, 0].argsort()]
    if len(names) == 1 or (ordered[1:, 0] > ordered[:-1, 1]).all():
        return replace(result, trials={"trials": spans})
    if names.dtype.kind in "iuf" and not (names % 1).any() and np.ptp(names) < 2 * len(names):
        codes = (trials - names[0]).astype(int)  # a number that is left out is a trial without a spike
    return by_trial(result, grouped(seconds, units)[0], grouped(codes, units)[0], int(codes.max()) + 1)


def read_events(frame: pd.DataFrame, rate: float | None) -> SpikeTrains:
    """A table with a row for each spike."""
    trial = [
        name
        for name in frame.columns
        if re.search(r"^(trial|sweep|epoch)s?([\W_]?(id|no|nr|num|number|index|idx))?$", str(name), re.IGNORECASE)
    ][:1]
    labels = [name for name in frame.columns if name not in trial]
    unit = [name for name in labels if re.search("unit|clu|neuron|cell|^id$", str(name), re.IGNORECASE)]
    time = [
        name
        for name in labels
        if re.search("time|sample|^ts?$|^t[ _(]|^sec", str(name), re.IGNORECASE) and name not in unit
    ]
    if not time and len(labels) <= 2:
        fractional = [name for name in labels if frame[name].dtype.kind == "f" and (frame[name] % 1 > 0).any()]
        time = fractional or [name for name in labels if name not in unit][:1]
    unit = unit or [name for name in labels if name not in time]
    if len(time) != 1 or len(unit) > 1:
        raise ValueError(f"its columns {labels} are ambiguous. Name one 'time' and one 'unit'.")
    if rate is None and re.search(r"(^|[\W_])(ms|msec|us|µs)\b|milli", str(time[0]), re.IGNORECASE):
        raise ValueError(f"its column {time[0]!r} is not in seconds. Set sample_rate in Hz: 1000 for ms.")
    if (gaps := frame[time + unit + trial].isna().any(axis=1)).any():
        raise ValueError(f"data row {gaps.argmax() + 1} lacks a time, a unit or a trial.")
    times = frame[time[0]].to_numpy()
    if times.dtype.kind == "m":
        times, rate = times / np.timedelta64(1, "s"), 1.0
    return from_events(
        times,
        frame[unit[0]].to_numpy() if unit else np.zeros(len(frame)),
        frame[trial[0]].to_numpy() if trial else None,
        rate,
    )
