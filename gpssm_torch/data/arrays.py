"""One argument, in any container, as checked arrays."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from gpssm_torch.data.frames import as_frame, coded, from_frame
from gpssm_torch.data.series import Names, blocks_of, locate

LARGEST_VALUE = 1e150  # squares of larger values overflow

Layout = Literal["single", "stacked", "list"]


def holds_trials(value: Any) -> bool:
    """Arrays in a list are trials. Nested plain lists are one array, unless they are ragged."""
    if not isinstance(value, list | tuple) or not len(value):
        return False
    if isinstance(first := value[0], list | tuple):
        return any(not hasattr(item, "__len__") or len(item) != len(first) for item in value)
    return getattr(first, "ndim", 0) > 0 or as_frame(first) is not None


def _as_array(argument: str, value: Any, names: Names, categories: Mapping[str, list[str]]) -> tuple[np.ndarray, Names]:
    if (frame := as_frame(value)) is not None:
        return from_frame(argument, coded(frame, categories), names)
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array. Pass unequal trials as a list of arrays.") from error
    if array.ndim == 0:
        raise ValueError(
            f"{argument} must be an array, tensor or DataFrame, got {value!r}. "
            "read_table opens files, and SpikeTrains.bin gives counts."
        )
    if array.dtype.kind in "OUS" and array.ndim <= 2:
        return from_frame(argument, pd.DataFrame(array), None)[0], names
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{argument} holds {array.dtype} values, and must hold real numbers.")
    return array, names


def as_trials(
    argument: str, value: Any, names: Names, categories: Mapping[str, list[str]], *, allow_nan: bool
) -> tuple[list[np.ndarray], Layout, Names]:
    """One argument as a list of checked (T, E) arrays, with its layout and column names."""
    layout: Layout = "list"
    if holds_trials(value):
        trials = []
        for item in value:
            array, names = _as_array(argument, item, names, categories)
            trials.append(array)
    else:
        array, names = _as_array(argument, value, names, categories)
        trials, layout = (list(array), "stacked") if array.ndim == 3 else ([array], "single")
    if not trials:
        raise ValueError(f"{argument} holds no trials.")
    trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials]
    for index, trial in enumerate(trials):
        where = argument if layout == "single" else f"Trial {index} of {argument}"
        if trial.ndim != 2:
            raise ValueError(
                f"{where} has shape {trial.shape}. Give (T,), (T, E), (B, T, E) or a list of (T, E) arrays."
            )
        if len(trial) == 0 or (allow_nan and trial.shape[1] == 0):
            raise ValueError(f"{where} is empty: its shape is {trial.shape}.")
        if trial.shape[1] != trials[0].shape[1]:
            raise ValueError(f"{where} has {trial.shape[1]} columns, and trial 0 has {trials[0].shape[1]}.")
        for offset, block in blocks_of(trial):
            bad = np.abs(block) > LARGEST_VALUE if allow_nan else ~(np.abs(block) <= LARGEST_VALUE)
            if bad.any():
                remedy = "Use NaN for a missing value." if allow_nan else "Inputs must be known: fill the gap."
                place = locate(argument, layout, index, offset, block, bad, names)
                fault = "" if np.isnan(block[bad][0]) else f", which is not a finite number below {LARGEST_VALUE:g}"
                raise ValueError(f"{place}{fault}. {remedy}")
    return trials, layout, names
