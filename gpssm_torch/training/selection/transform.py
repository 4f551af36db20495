"""Choosing a power for each channel."""

from collections.abc import Sequence

import numpy as np
import torch

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.data.warp import Warp
from gpssm_torch.training.refine.autoregression import autoregression, best_order
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.refine.structural import Form, assemble, fit_structure
from gpssm_torch.training.selection.series_candidates import channel, seasons_in
from gpssm_torch.training.selection.validation import one_step_loss

POWERS = (1.0, 0.5, 0.0)
MARGIN = 1.0  # nats that a transform must gain


def _loss(rows: Rows, warp: Warp, stated: Sequence[float] | None) -> float:
    """Of one channel's `rows`, each given those before it, under the better of two linear models."""
    y = torch.from_numpy(rows.outputs)
    z, seen = warp.apply(y).numpy(), ~np.isnan(rows.outputs)
    rows = rows._replace(outputs=(z - np.nanmean(z)) / np.nanstd(z))
    structure = fit_structure(rows, seasons_in(rows, stated)[0], Form(1.0), 0.0)
    lags, _ = best_order(rows)
    fits = (
        assemble(structure.blocks, [0] * len(structure.blocks), np.array([structure.observation]), 0.0),
        autoregression(rows, lags, 0.0, True),
    )
    losses = [one_step_loss(noises.filter(estimate, rows), rows, slice(1, None)) for estimate, noises in fits]
    jacobian = (warp.log_slope(y).numpy() - np.log(np.nanstd(z)))[1:][seen[1:]].sum()
    return min(losses[0], losses[1] + lags) - jacobian


def find_powers(series: Series, rows: Rows, stated: Sequence[float] | None) -> np.ndarray:
    """For each channel (E,), from `rows` of `series` in the user's units. One with a negative value gets none."""
    powers, knees = np.ones(series.output_dim), Warp.of(series, np.ones(series.output_dim)).knee
    for e in np.flatnonzero(column_moments(series.outputs).smallest >= 0):
        y = rows.outputs[:, e]
        if len(np.unique(y[~np.isnan(y)])) > 3:
            warps = [Warp(torch.tensor([power], dtype=torch.float64), knees[e, None]) for power in POWERS]
            losses = [_loss(channel(rows, int(e)), warp, stated) + MARGIN * float(warp.power != 1) for warp in warps]
            powers[e] = POWERS[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]
    return powers
