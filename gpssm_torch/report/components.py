"""A channel's trend and seasons, from the states that hold them."""

import numpy as np
import torch
from matplotlib.axes import Axes

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import draw_samples, label_time
from gpssm_torch.report.names import RowLength
from gpssm_torch.ssm.record import ComponentRecord

NUM_SAMPLES = 100  # five of them lie beyond each edge of the band


def _is_trend(component: ComponentRecord) -> bool:
    return component["period"] == 0


def title(component: ComponentRecord, length: RowLength) -> str:
    return "trend" if _is_trend(component) else f"season of {length.of(component['period'])}"


@torch.no_grad()
def sampled(model: GPSSM, series: Series, component: ComponentRecord) -> np.ndarray:
    """Smoothed samples (S, T) of one component on one trial, in the channel's units after any transform."""
    smoothed = model.smooth(series.outputs[0], num_samples=NUM_SAMPLES, seed=0)
    states = model.transition.state_scaler.standardise(smoothed.states)
    block = slice(component["start"], component["stop"])

    channel = component["channel"]
    weights = model.likelihood.get_buffer("weights")[channel]  # the emission's row, which ends with its offset
    scale = model.likelihood.scaler.scale[channel]
    values = states[..., block] @ weights[block] * scale
    if _is_trend(component):  # it carries the channel's level, so that the seasons swing around zero
        values = values + model.likelihood.scaler.loc[channel] + weights[-1] * scale
    return values.cpu().numpy()


def draw(ax: Axes, model: GPSSM, series: Series, component: ComponentRecord, name: str, length: RowLength) -> None:
    draw_samples(ax, sampled(model, series, component), title(component, length))
    label_time(ax, series.labels[0] if series.labels else None, name, length)
