"""Plots of a trained model. Each draws on the matplotlib axis that it is given. `y` and `inputs` are one trial."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.signal import welch

from gpssm_torch.data.series import Series
from gpssm_torch.evaluation import holdout
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import DATA, MODEL, draw_band, draw_calibration, label, label_time
from gpssm_torch.report.names import axis_name, output_name, state_name
from gpssm_torch.report.population import trajectories

__all__ = ["bound", "calibration", "filter_health", "forecast", "smoothed", "spectrum", "trajectories", "transition"]


def _one_trial(model: GPSSM, y: Any, inputs: Any) -> tuple[Series, np.ndarray, np.ndarray | None]:
    series = model.checked(y, inputs)
    if len(series.lengths) > 1:
        raise ValueError(f"A plot shows one trial, and y has {len(series.lengths)}. Pass one of them.")
    return series, np.asarray(series.outputs[0], float), series.inputs[0] if series.input_dim else None


def bound(ax: Axes, model: GPSSM) -> None:
    """The bound at each step of training."""
    if "bound" not in model.record:
        raise ValueError("This model has not been trained, so it has no bound to show.")
    values = model.record["bound"].numpy()
    ax.plot(np.arange(1, len(values) + 1), values, color=MODEL)
    label(ax, "step", "bound (nats per row)")


@torch.no_grad()
def smoothed(ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, channel: int = 0) -> None:
    """One channel with its smoothed mean, or for counts its rate per bin, and the 90% band of that."""
    series, y, inputs = _one_trial(model, y, inputs)
    series = model.series(series, None)
    states = model.transition.state_scaler.standardise(model.smooth(y, inputs, num_samples=100, seed=0).states)
    means = model.likelihood.restored_mean(model.likelihood.mean(model.batch(series, series.whole()), states[None])[0])
    draws = means[..., channel].cpu().numpy()
    low, high = np.quantile(draws, [0.05, 0.95], 0)
    draw_band(ax, 0, y[:, channel], draws.mean(0), low, high, "rate" if model.likelihood.counts else "smoothed")
    label_time(ax, series.labels[0] if series.labels else None, axis_name(model, channel))


def forecast(ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, start: int, channel: int = 0) -> None:
    """One channel from row `start` on, against its forecast from the rows before, with the 90% band."""
    series, y, inputs = _one_trial(model, y, inputs)
    result = model.forecast(y[:start], len(y) - start, inputs, seed=0)
    low, high = result.quantile([0.05, 0.95])[..., channel].cpu().numpy()
    draw_band(ax, start, y[start:, channel], result.mean[:, channel].cpu().numpy(), low, high, "forecast")
    label_time(ax, series.labels[0] if series.labels else None, axis_name(model, channel))


@torch.no_grad()
def transition(ax: Axes, model: GPSSM, *, dims: tuple[int, ...] | None = None) -> None:
    """The learned dynamics: a curve for one of the `dims`, and a phase portrait for two. Default: the first two.

    Other states and the inputs are held at their training means.
    """
    dynamics = model.transition
    dims = dims or tuple(range(min(2, dynamics.state_dim)))
    if len(dims) > 2 or not all(0 <= d < dynamics.state_dim for d in dims):
        raise ValueError(f"dims must be one or two of the states 0 to {dynamics.state_dim - 1}, got {dims}.")
    mean, covariance = dynamics.moments()
    centre = dynamics.state_scaler.restore(mean).cpu().numpy()
    std = (covariance.diagonal().sqrt() * dynamics.state_scaler.scale).cpu().numpy()
    axes = [
        np.linspace(centre[d] - 2.5 * std[d], centre[d] + 2.5 * std[d], 200 if len(dims) == 1 else 30) for d in dims
    ]
    x = np.tile(centre, (len(axes[0]) ** len(dims), 1))
    x[:, dims] = np.stack(np.meshgrid(*axes), -1).reshape(len(x), -1)
    inputs = dynamics.input_scaler.loc if dynamics.input_dim else None
    following = dynamics(x, inputs).mean.cpu().numpy()
    draws = dynamics.sample_functions(200, seed=0)(x, inputs).cpu().numpy()[..., dims]
    if len(dims) == 1:
        low, high = np.quantile(draws[..., 0], [0.05, 0.95], 0)
        draw_band(ax, axes[0], None, following[:, dims[0]], low, high, "learned")
        ax.plot(axes[0], axes[0], ":", color=DATA, linewidth=0.8)
        label(ax, state_name(model, dims[0]), "its next value")
        return
    doubt = np.sqrt((draws.var(0) / std[list(dims)] ** 2).sum(-1)).reshape(30, 30)
    ax.contourf(*axes, doubt, levels=8, cmap="Oranges", alpha=0.45)
    across, up = (following - x)[:, dims].T.reshape(2, 30, 30)
    ax.streamplot(axes[0], axes[1], across, up, color=MODEL, linewidth=0.7, density=0.9)
    label(ax, state_name(model, dims[0]), state_name(model, dims[1]), "darker is less certain")


@torch.no_grad()
def calibration(ax: Axes, model: GPSSM, y: Any, inputs: Any = None) -> None:
    """How often one-step prediction intervals hold the data, against how often they should."""
    series = model.series(y, inputs)
    draw_calibration(ax, holdout.rank_histogram(model, series, [0] * len(series.lengths)).numpy())


def filter_health(ax: Axes, model: GPSSM, y: Any, inputs: Any = None) -> None:
    """Each row's one-step log density, whose dips are surprises, and a particle filter's effective sample size."""
    series, y, inputs = _one_trial(model, y, inputs)
    ax.plot(model.log_prob(y, inputs).cpu().numpy(), color=MODEL, linewidth=0.7)
    label_time(ax, series.labels[0] if series.labels else None, "one-step log density (nats)")
    ess = model.filter(y, inputs, num_samples=1, seed=0).ess.cpu().numpy()
    if ess.min() < 0.999:
        twin = ax.twinx()
        twin.plot(ess, color="tab:orange", linewidth=0.5, alpha=0.6)
        twin.set_ylim(0, 2)
        twin.set_yticks([0, 0.5, 1])
        twin.set_ylabel("effective share of particles", color="tab:orange")


def spectrum(
    ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, channel: int = 0, bin_width: float | None = None
) -> None:
    """The power spectrum of one channel, and of the model's simulations of it. `bin_width` is in seconds."""
    _, y, inputs = _one_trial(model, y, inputs)
    simulated = model.simulate(len(y), inputs=inputs, num_samples=8, seed=0).observations[..., channel].cpu().numpy()
    column = y[:, channel]
    observed = np.nan_to_num(column - np.nansum(column) / max(1, (~np.isnan(column)).sum()))
    for name, colour, signals in (("data", DATA, observed[None]), ("model", MODEL, simulated)):
        frequencies, power = welch(signals, 1 / (bin_width or 1), nperseg=min(256, len(y)))
        ax.plot(frequencies[1:], power.mean(0)[1:], color=colour, label=name, linewidth=1)
    ax.legend(frameon=False)
    label(ax, "frequency (Hz)" if bin_width else "cycles per row", f"power of {output_name(model, channel)}")
