"""A population on its leading latent axes."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from gpssm_torch.data.series import Series, Window
from gpssm_torch.evaluation.axes import LatentAxes, latent_axes
from gpssm_torch.inference.estimates import estimate_states
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import (
    DATA_COLOUR,
    FIELD_GRID_SIZE,
    MODEL_COLOUR,
    STATE_RANGE_STDS,
    label,
    legend_entry,
    show_verbatim,
)
from gpssm_torch.report.names import input_name

# These bound the time that a picture takes,
MOST_TRIALS = 200
MOST_ROWS = 600  # of each trial
NUM_SAMPLES = 30  # paths behind each trial's mean
# and these what it shows.
MOST_CONDITIONS = 10  # matplotlib's colours
MOST_FAINT_PATHS = 30  # single trials, over all the conditions


def _label_plane(ax: Axes, axes: LatentAxes) -> None:
    label(ax, f"axis 1 ({axes.shares[0]:.0%})", f"axis 2 ({axes.shares[1]:.0%})")


def shares(ax: Axes, model: GPSSM) -> None:
    """The share of the log rates' variance that each latent axis explains."""
    values = latent_axes(model).shares.numpy()
    ax.bar(1 + np.arange(len(values)), 100 * values, color=MODEL_COLOUR)
    ax.locator_params("x", integer=True)
    label(ax, "latent axis", "share of the log rates' variance (%)")


@torch.no_grad()
def trajectories(ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, conditions: Any = None) -> None:
    """Smoothed trials on the first two latent axes, with a bold mean for each of the `conditions`, one to a trial.

    By default the conditions come from the inputs that stay the same through each trial.
    """
    series = model.checked(y, inputs)
    axes = latent_axes(model)
    num_trials = len(series.lengths)
    names = _conditions_from_inputs(model, series) if conditions is None else [str(name) for name in conditions]
    if len(names) != num_trials or len(axes.shares) < 2:
        raise ValueError("trajectories needs two states, two channels, and one condition for each trial.")
    if len(set(names)) > MOST_CONDITIONS:
        names = [""] * num_trials

    evenly_spaced = np.linspace(0, num_trials - 1, min(num_trials, MOST_TRIALS))
    trials = np.unique(evenly_spaced.astype(int)).tolist()
    paths_by_condition: dict[str, list[np.ndarray]] = {}
    for trial, path in zip(trials, _smoothed_paths(model, series, trials, axes), strict=True):
        paths_by_condition.setdefault(names[trial], []).append(path)

    num_faint = MOST_FAINT_PATHS // len(paths_by_condition)
    for number, name in enumerate(sorted(paths_by_condition)):
        _draw_condition(ax, paths_by_condition[name], name, f"C{number}", num_faint)
    if len(paths_by_condition) > 1:
        show_verbatim(ax.legend(frameon=False, fontsize="x-small"))
    _label_plane(ax, axes)


def _conditions_from_inputs(model: GPSSM, series: Series) -> list[str]:
    """A name for each trial, from the inputs that no trial changes."""
    is_constant = np.all([np.ptp(inputs, axis=0) == 0 for inputs in series.inputs], 0)
    constant_columns = np.flatnonzero(is_constant).tolist()
    first_rows = [inputs[0] for inputs in series.inputs]

    categories = list(model.transition.conventions.categories.values())
    if len(categories) == 1 and is_constant.all() and series.input_dim == len(categories[0]) - 1:
        # The inputs are one column of words, with an indicator for each word but the first, which wins if none is set.
        words = categories[0]
        return [words[int(np.r_[0.5, row].argmax())] for row in first_rows]

    names = []
    for row in first_rows:
        names.append(", ".join(f"{input_name(model, column)} {row[column]:g}" for column in constant_columns))
    return names


def _smoothed_paths(model: GPSSM, series: Series, trials: list[int], axes: LatentAxes) -> list[np.ndarray]:
    """Each of these trials' mean path (T, 2) on the first two axes."""
    shown = series.select([Window(trial, 0, min(series.lengths[trial], MOST_ROWS)) for trial in trials])
    estimates = estimate_states(model.mixture, model.series(shown, None), model.smoother, NUM_SAMPLES, 0, False)
    return [axes.project(estimate.states.mean(0))[:, :2].numpy() for estimate in estimates]


def _draw_condition(ax: Axes, paths: list[np.ndarray], name: str, colour: str, num_faint: int) -> None:
    """The mean of the `paths`, from a dot. If there are several, it is bold, and the first few lie faintly behind."""
    has_several = len(paths) > 1
    if has_several:
        for path in paths[:num_faint]:
            ax.plot(path[:, 0], path[:, 1], color=colour, alpha=0.25, linewidth=0.6)
    shortest = min(len(path) for path in paths)
    mean = np.mean([path[:shortest] for path in paths], 0)
    ax.plot(
        mean[:, 0],
        mean[:, 1],
        color=colour,
        linewidth=2 if has_several else 0.7,
        marker="o",
        markevery=[0],
        label=legend_entry(name),
        zorder=3,
    )


@torch.no_grad()
def flow(ax: Axes, model: GPSSM) -> None:
    """The expected step in the plane of the first two axes, with the other axes and the inputs at their means."""
    axes = latent_axes(model)
    transition = model.transition
    _, standard_covariance = transition.moments()
    scale = transition.state_scaler.scale
    covariance = (standard_covariance * torch.outer(scale, scale)).cpu()
    projection = axes.projection[:, :2]
    cross_covariance = covariance @ projection  # (D, 2): of the states with the two axes
    variances = (cross_covariance * projection).sum(0).clamp_min(1e-12)

    standard_ticks = np.linspace(-STATE_RANGE_STDS, STATE_RANGE_STDS, FIELD_GRID_SIZE)
    x_ticks = standard_ticks * float(variances[0].sqrt())
    y_ticks = standard_ticks * float(variances[1].sqrt())
    plane = torch.from_numpy(np.stack(np.meshgrid(x_ticks, y_ticks), -1))
    # The mean state given a point of the plane. The axes are uncorrelated, so each has a regression of its own.
    states = axes.centre + (plane / variances) @ cross_covariance.T

    inputs = transition.input_scaler.loc if transition.input_dim else None
    next_points = axes.project(transition(states, inputs).mean)[..., :2]
    steps = (next_points - plane).numpy()
    ax.streamplot(x_ticks, y_ticks, steps[..., 0], steps[..., 1], color=DATA_COLOUR, linewidth=0.7, density=0.9)
    _label_plane(ax, axes)
