"""Trials as plain arrays: their gaps bridged, and their columns shifted in time."""

import numpy as np

Trials = list[np.ndarray]


def filled(trial: np.ndarray) -> np.ndarray:
    """Gaps bridged by straight lines. A channel that is absent throughout becomes zero."""
    rows, result = np.arange(len(trial)), np.zeros(trial.shape)
    for channel, column in enumerate(trial.T):
        seen = ~np.isnan(column)
        if seen.any():
            result[:, channel] = np.interp(rows, rows[seen], column[seen])
    return result


def shifted(trial: np.ndarray, shifts: range) -> np.ndarray:
    """Columns of trial[t + shift] for each shift, with the end rows repeated."""
    rows = (np.arange(len(trial))[:, None] + np.array(shifts, int)).clip(0, len(trial) - 1)
    return trial[rows].reshape(len(trial), len(shifts) * trial.shape[1])
