"""Choosing a power transform for each channel of a series (Box and Cox, 1964).

Each power is scored by the one-step log density of the readings themselves, which is that of the transformed readings
plus the log Jacobian, under the better of a structural model and an autoregression.
"""

from collections.abc import Sequence

import numpy as np
import torch

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.data.warp import Warp
from gpssm_torch.training.refine.autoregression import autoregression, best_order
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.refine.noises import Fit
from gpssm_torch.training.refine.rows import without_glitches
from gpssm_torch.training.refine.structural import FORMS, assemble, fit_structure
from gpssm_torch.training.selection.pilot import recent
from gpssm_torch.training.selection.seasons import one_channel, seasons_in
from gpssm_torch.training.selection.validation import one_step_loss
from gpssm_torch.training.settings import Settings

POWERS = (1.0, 0.5, 0.0)  # none, the square root, and the logarithm
MARGIN = 1.0  # nats that a transform must gain, as Akaike's criterion asks of a parameter
FEWEST_LEVELS = 4  # a channel with fewer distinct values is a switch, and has no scale to choose


def find_powers(series: Series, settings: Settings) -> list[float]:
    """For each channel. One with a negative value gets no transform."""
    rows = _recent_rows(series, settings)
    powers = [1.0] * series.output_dim
    with np.errstate(all="ignore"):
        knees = Warp.of(series, np.ones(series.output_dim)).knee
        for channel in np.flatnonzero(column_moments(series.outputs).smallest >= 0).tolist():
            y = rows.outputs[:, channel]
            if len(np.unique(y[~np.isnan(y)])) >= FEWEST_LEVELS:
                powers[channel] = _best_power(one_channel(rows, channel), knees[channel, None], settings.stated_periods)
    return powers


def _recent_rows(series: Series, settings: Settings) -> Rows:
    """In the user's units."""
    tail = recent(series, settings)
    outputs = np.concatenate([without_glitches(np.array(y, float)) for y in tail.outputs])
    first = np.concatenate([np.arange(length) == 0 for length in tail.lengths])
    return Rows(outputs, np.zeros((len(first), 0)), first)


def _best_power(rows: Rows, knee: torch.Tensor, stated_periods: Sequence[float] | None) -> float:
    losses = []
    for power in POWERS:
        loss = _loss(rows, Warp(torch.tensor([power], dtype=torch.float64), knee), stated_periods)
        losses.append(loss if power == 1 else loss + MARGIN)
    return POWERS[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]


def _loss(rows: Rows, warp: Warp, stated_periods: Sequence[float] | None) -> float:
    """Of one channel's `rows` after the first, each given those before it."""
    y = torch.from_numpy(rows.outputs)
    warped = warp.apply(y).numpy()
    standard = rows._replace(outputs=(warped - np.nanmean(warped)) / np.nanstd(warped))

    def loss_under(fit: Fit) -> float:
        estimate, noises = fit
        return one_step_loss(noises.filter(estimate, standard), standard, slice(1, None))

    (seasons,) = seasons_in(standard, stated_periods)
    structure = fit_structure(standard, seasons, FORMS["a steady slope"], 0.0)
    channels = [0] * len(structure.blocks)
    structural_loss = loss_under(assemble(structure.blocks, channels, np.array([structure.observation]), 0.0))
    lags, _ = best_order(standard)
    lags_loss = loss_under(autoregression(standard, lags, 0.0, True)) + lags  # a nat for each coefficient

    log_slopes = warp.log_slope(y).numpy() - np.log(np.nanstd(warped))
    observed = ~np.isnan(rows.outputs)
    log_jacobian = log_slopes[1:][observed[1:]].sum()
    return min(structural_loss, lags_loss) - log_jacobian
