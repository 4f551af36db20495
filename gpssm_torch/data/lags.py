"""Trials as NumPy arrays: their gaps bridged, and their columns shifted in time."""

import numpy as np

Trials = list[np.ndarray]


def filled(trial: np.ndarray) -> np.ndarray:
    """A trial (T, E) with its gaps bridged by straight lines. A channel that is absent throughout becomes zero."""
    rows = np.arange(len(trial))
    result = np.zeros(trial.shape)
    for channel, column in enumerate(trial.T):
        observed = ~np.isnan(column)
        if observed.any():
            result[:, channel] = np.interp(rows, rows[observed], column[observed])
    return result


def shifted(trial: np.ndarray, shifts: range) -> np.ndarray:
    """Row t holds trial[t + shift] for each shift in turn: (T, E) -> (T, len(shifts) E). The end rows are repeated."""
    num_rows, num_columns = trial.shape
    source_rows = np.arange(num_rows)[:, None] + np.array(shifts, int)
    source_rows = source_rows.clip(0, num_rows - 1)
    return trial[source_rows].reshape(num_rows, len(shifts) * num_columns)
