"""A population on its leading latent axes."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from gpssm_torch.data.series import Series, Window
from gpssm_torch.evaluation.axes import latent_axes
from gpssm_torch.inference.estimates import estimate_states
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import DATA, MODEL, label

MOST_TRIALS, MOST_ROWS, MOST_CONDITIONS = 200, 600, 10


def _axis_names(shares: torch.Tensor) -> tuple[str, str]:
    return f"axis 1 ({shares[0]:.0%})", f"axis 2 ({shares[1]:.0%})"


def shares(ax: Axes, model: GPSSM) -> None:
    values = latent_axes(model).shares.numpy()
    ax.bar(1 + np.arange(len(values)), 100 * values, color=MODEL)
    ax.locator_params("x", integer=True)
    label(ax, "latent axis", "share of the log rates' variance (%)")


def _conditions(model: GPSSM, series: Series) -> list[str]:
    """Each trial's, from the inputs that no trial changes."""
    steady = np.flatnonzero(np.all([np.ptp(u, axis=0) == 0 for u in series.inputs], 0))
    names, categories = (
        model.input_names or [f"input {k}" for k in range(series.input_dim)],
        model.transition.conventions.categories,
    )
    if len(categories) == 1 and len(steady) == series.input_dim == len(words := next(iter(categories.values()))) - 1:
        return [words[int(np.r_[0.5, u[0]].argmax())] for u in series.inputs]
    return [", ".join(f"{names[k]} {u[0, k]:g}" for k in steady) for u in series.inputs]


@torch.no_grad()
def trajectories(ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, conditions: Any = None) -> None:
    """Smoothed trials on the first two latent axes, with a bold mean for each of the `conditions`, one to a trial.

    By default the conditions come from the inputs that stay the same through each trial.
    """
    series, axes = model.checked(y, inputs), latent_axes(model)
    names = _conditions(model, series) if conditions is None else list(map(str, conditions))
    if len(names) != len(series.lengths) or len(axes.shares) < 2:
        raise ValueError("trajectories needs two states, two channels, and one condition for each trial.")
    chosen = np.unique(np.linspace(0, len(names) - 1, min(len(names), MOST_TRIALS)).astype(int)).tolist()
    shown = series.select([Window(k, 0, min(series.lengths[k], MOST_ROWS)) for k in chosen])
    paths = [
        axes.project(own.states.mean(0))[:, :2].numpy()
        for own in estimate_states(model, model.series(shown, None), model.smoother, 30, 0, False)
    ]
    names = [names[k] if len(set(names)) <= MOST_CONDITIONS else "" for k in chosen]
    for number, name in enumerate(kinds := sorted(set(names))):
        own = [path for path, kind in zip(paths, names, strict=True) if kind == name]
        for path in own[: 30 // len(kinds)] * (len(own) > 1):
            ax.plot(*path.T, color=f"C{number}", alpha=0.25, linewidth=0.6)
        mean = np.mean([path[: min(map(len, own))] for path in own], 0)
        ax.plot(
            *mean.T,
            color=f"C{number}",
            linewidth=2 if len(own) > 1 else 0.7,
            marker="o",
            markevery=[0],
            label=" " + name,
            zorder=3,
        )
    if len(kinds) > 1:
        for text in ax.legend(frameon=False, fontsize="x-small").get_texts():
            text.set_parse_math(False)
    label(ax, *_axis_names(axes.shares))


@torch.no_grad()
def flow(ax: Axes, model: GPSSM) -> None:
    """The expected step in the plane of the first two axes, with the other axes and the inputs at their means."""
    axes, dynamics = latent_axes(model), model.transition
    covariance = (dynamics.moments()[1] * torch.outer(dynamics.state_scaler.scale, dynamics.state_scaler.scale)).cpu()
    along = covariance @ axes.projection[:, :2]
    variances = (along * axes.projection[:, :2]).sum(0).clamp_min(1e-12)
    edges = [np.linspace(-2.5, 2.5, 30) * float(variance.sqrt()) for variance in variances]
    plane = torch.from_numpy(np.stack(np.meshgrid(*edges), -1))
    x = axes.centre + (plane / variances) @ along.T
    step = axes.project(dynamics(x, dynamics.input_scaler.loc if dynamics.input_dim else None).mean)[..., :2] - plane
    ax.streamplot(
        edges[0], edges[1], step[..., 0].numpy(), step[..., 1].numpy(), color=DATA, linewidth=0.7, density=0.9
    )
    label(ax, *_axis_names(axes.shares))
