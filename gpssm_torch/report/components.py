"""A channel's trend and seasons, from the states that hold them."""

import numpy as np
import torch
from matplotlib.axes import Axes

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import draw_band, label_time
from gpssm_torch.ssm.record import ComponentRecord


def title(part: ComponentRecord) -> str:
    return f"season of {part['period']:.4g} rows" if part["period"] else "trend"


@torch.no_grad()
def sampled(model: GPSSM, series: Series, part: ComponentRecord) -> np.ndarray:
    """Smoothed samples (S, T) of one component on one trial, in the channel's units after any transform."""
    states, channel, own = (
        model.smooth(series.outputs[0], num_samples=100, seed=0).states,
        part["channel"],
        slice(part["start"], part["stop"]),
    )
    scaler, weights = model.likelihood.scaler, model.likelihood.get_buffer("weights")[channel]
    values = model.transition.state_scaler.standardise(states)[..., own] @ weights[own] * scaler.scale[channel]
    return (
        (values if part["period"] else values + scaler.loc[channel] + weights[-1] * scaler.scale[channel]).cpu().numpy()
    )


def draw(ax: Axes, model: GPSSM, series: Series, part: ComponentRecord, name: str) -> None:
    values = sampled(model, series, part)
    low, high = np.quantile(values, [0.05, 0.95], 0)
    draw_band(ax, 0, None, values.mean(0), low, high, title(part))
    label_time(ax, series.labels[0] if series.labels else None, name)
