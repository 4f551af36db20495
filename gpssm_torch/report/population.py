"""A population on its leading latent axes.

The flow field is the expected step, in the plane of the first two axes. A point of the plane leaves the other axes and
the inputs open. They are taken from where one condition's trials pass nearest to it, by a kernel-weighted mean, so that
the arrows along that condition's trajectory are those that the model follows there.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.special import softmax

from gpssm_torch.data.series import Series, Window
from gpssm_torch.evaluation.axes import LatentAxes, latent_axes
from gpssm_torch.model import GPSSM
from gpssm_torch.report.conditions import chosen, commonest, conditions_from_inputs
from gpssm_torch.report.drawing import FIELD_GRID_SIZE, MODEL_COLOUR, label, legend_entry, show_verbatim
from gpssm_torch.runtime.ambient import verb

# These bound the time that a picture takes,
MOST_TRIALS = 200
MOST_ROWS = 600  # of each trial
NUM_SAMPLES = 30  # paths behind each trial's mean
MOST_FLOW_ROWS = 4000  # that the flow's other axes are taken from
# and these what it shows.
COLOURS = [f"C{number}" for number in range(10) if number != 7]  # matplotlib's, but for its grey
MOST_FAINT_PATHS = 30  # single trials, over all the conditions

OTHERS = "others"  # the conditions for which no colour is left
OTHERS_COLOUR = "#777777"
FLOW_COLOUR = "#a8a8a8"
FLOW_BANDWIDTH = 0.5  # of the kernel, in the axes' standard deviations. A smaller one makes the field rough


class SmoothedTrials(NamedTuple):
    """Some of a series' trials, by their numbers, with their mean states (T, D) and their delayed inputs (T, U)."""

    axes: LatentAxes
    numbers: list[int]
    states: list[np.ndarray]
    inputs: list[np.ndarray]

    def path(self, position: int) -> np.ndarray:
        """(T, 2), on the first two axes."""
        return self.axes.project(self.states[position])[:, :2].numpy()

    def of_condition(self, names: Sequence[str], condition: str) -> "SmoothedTrials":
        """`names` holds that of each of the series' trials."""
        kept = [position for position, number in enumerate(self.numbers) if names[number] == condition]
        return self._replace(
            numbers=[self.numbers[position] for position in kept],
            states=[self.states[position] for position in kept],
            inputs=[self.inputs[position] for position in kept],
        )


def shares(ax: Axes, model: GPSSM) -> None:
    """The share of the log rates' variance that each latent axis explains."""
    values = latent_axes(model).shares.numpy()
    ax.bar(1 + np.arange(len(values)), 100 * values, color=MODEL_COLOUR)
    ax.locator_params("x", integer=True)
    label(ax, "latent axis", "share of the log rates' variance (%)")


@verb
def trajectories(
    ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, conditions: Any = None, flow: Any = None
) -> None:
    """Smoothed trials on the first two latent axes, with a bold mean for each of the `conditions`, one to a trial.

    By default the conditions come from the inputs that stay the same through each trial. `flow` names one whose flow
    field is drawn behind them, or is True for the commonest.
    """
    series = model.checked(y, inputs)
    names = conditions_from_inputs(model, series) if conditions is None else [str(name) for name in conditions]
    if len(names) != len(series.lengths) or len(latent_axes(model).shares) < 2:
        raise ValueError("trajectories needs two states, two channels, and one condition for each trial.")
    if flow is None or flow is False:
        condition = None
    elif flow is True:
        condition = commonest(names)
    else:
        condition = chosen(flow, names)
    draw_trajectories(ax, model, smoothed_trials(model, series, names, condition), names, condition)


@verb
def smoothed_trials(model: GPSSM, series: Series, names: Sequence[str], condition: str | None) -> SmoothedTrials:
    """Evenly spaced trials, among them one of the `condition`. `names` holds each trial's."""
    num_trials = len(series.lengths)
    numbers = set(np.linspace(0, num_trials - 1, min(num_trials, MOST_TRIALS)).astype(int).tolist())
    if condition is not None:
        numbers.add(names.index(condition))
    windows = [Window(trial, 0, min(series.lengths[trial], MOST_ROWS)) for trial in sorted(numbers)]
    shown = model.series(series.select(windows), None)
    estimates: Any = model.smooth(shown, num_samples=NUM_SAMPLES, seed=0)
    states = [estimate.states.mean(0).cpu().double().numpy() for estimate in estimates]
    return SmoothedTrials(latent_axes(model), sorted(numbers), states, shown.inputs)


def draw_trajectories(
    ax: Axes, model: GPSSM, trials: SmoothedTrials, names: Sequence[str], condition: str | None
) -> None:
    """With the flow field of the `condition`, unless that is None. `names` holds that of each of the series' trials."""
    shown_names = [names[number] for number in trials.numbers]
    coloured = _coloured(shown_names, condition)
    paths_by_name: dict[str, list[np.ndarray]] = {name: [] for name in coloured}
    for position, name in enumerate(shown_names):
        paths_by_name.setdefault(name if name in coloured else OTHERS, []).append(trials.path(position))

    num_faint = MOST_FAINT_PATHS // len(paths_by_name)
    colours = [*COLOURS[: len(coloured)], OTHERS_COLOUR if coloured else COLOURS[0]]
    for (name, paths), colour in zip(paths_by_name.items(), colours, strict=False):
        _draw_condition(ax, paths, name, colour, num_faint)
    if len(paths_by_name) > 1:
        show_verbatim(ax.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1)))
    if condition is not None:
        _draw_flow(ax, model, trials.of_condition(names, condition))
    first, second = trials.axes.shares[:2]
    label(ax, f"axis 1 ({first:.0%})", f"axis 2 ({second:.0%})", f"flow for {condition}" if condition else "")


def _coloured(names: list[str], condition: str | None) -> list[str]:
    """The names that get a colour. If there are too many, the `condition` does, and the commonest that repeat."""
    tally = Counter(names)
    if len(tally) <= len(COLOURS):
        return sorted(tally)
    repeated = [name for name, count in tally.most_common() if count > 1 and name != condition]
    return sorted((repeated if condition is None else [condition, *repeated])[: len(COLOURS)])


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


def _draw_flow(ax: Axes, model: GPSSM, trials: SmoothedTrials) -> None:
    """Over all that the axes show."""
    x_limits = ax.get_xlim()
    y_limits = ax.get_ylim()
    x_ticks = np.linspace(*x_limits, FIELD_GRID_SIZE)
    y_ticks = np.linspace(*y_limits, FIELD_GRID_SIZE)
    plane = np.stack(np.meshgrid(x_ticks, y_ticks), -1)
    steps = flow_steps(model, trials, plane.reshape(-1, 2)).reshape(plane.shape)
    ax.streamplot(
        x_ticks, y_ticks, steps[..., 0], steps[..., 1], color=FLOW_COLOUR, linewidth=0.6, arrowsize=0.8, zorder=1
    )
    ax.set(xlim=x_limits, ylim=y_limits)


@verb
def flow_steps(model: GPSSM, trials: SmoothedTrials, points: np.ndarray) -> np.ndarray:
    """The expected steps (N, 2) from `points` (N, 2) of the plane, beside these trials."""
    axes = trials.axes
    transition = model.transition
    _, standard_covariance = transition.moments()
    scale = transition.state_scaler.scale
    covariance = (standard_covariance * torch.outer(scale, scale)).cpu().numpy()
    projection = axes.projection[:, :2].numpy()
    cross_covariance = covariance @ projection  # (D, 2): of the states with the two axes
    variances = (cross_covariance * projection).sum(0).clip(1e-12)
    # How the state moves with a point of the plane. The axes are uncorrelated, so each has a regression of its own.
    slopes = (cross_covariance / variances).T

    visited = np.c_[np.concatenate(trials.states), np.concatenate(trials.inputs)]
    visited = visited[:: 1 + len(visited) // MOST_FLOW_ROWS]
    visited_points = axes.project(visited[:, : transition.state_dim])[:, :2].numpy()
    squared_distances = ((points[:, None] - visited_points) ** 2 / variances).sum(-1)
    weights = softmax(-squared_distances / (2 * FLOW_BANDWIDTH**2), axis=1)
    nearby_states, inputs = np.split(weights @ visited, [transition.state_dim], axis=1)
    states = nearby_states + (points - weights @ visited_points) @ slopes

    next_states = transition(states, inputs if transition.input_dim else None).mean
    return axes.project(next_states)[:, :2].numpy() - points
