"""Plots of a trained model. Each draws on the matplotlib axis that it is given. `y` and `inputs` are one trial."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.signal import welch

from gpssm_torch.data.series import Labels, Series
from gpssm_torch.evaluation import holdout
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import (
    BAND_QUANTILES,
    DATA_COLOUR,
    FIELD_GRID_SIZE,
    MODEL_COLOUR,
    STATE_RANGE_STDS,
    draw_band,
    draw_calibration,
    draw_samples,
    label,
    label_time,
)
from gpssm_torch.report.names import (
    UNTIMED,
    RowLength,
    axis_name,
    channel_number,
    is_count,
    output_name,
    row_length,
    state_name,
)
from gpssm_torch.report.population import trajectories
from gpssm_torch.report.sessions import sessions_in
from gpssm_torch.runtime.ambient import verb

__all__ = ["bound", "calibration", "filter_health", "forecast", "smoothed", "spectrum", "trajectories", "transition"]

# Each trades the smoothness of a picture against the time that it takes.
SMOOTHED_SAMPLES = 100
FUNCTION_SAMPLES = 200
SPECTRUM_SAMPLES = 8
CURVE_POINTS = 200

WELCH_SEGMENT_ROWS = 256  # SciPy's default


class _PlottedTrial(NamedTuple):
    """The user's data, checked against the model."""

    model: GPSSM  # of the trial's session
    series: Series
    outputs: np.ndarray  # (T, E)
    inputs: np.ndarray | None  # (T, U), or None if there are none
    labels: Labels | None


def _one_trial(model: GPSSM, y: Any, inputs: Any) -> _PlottedTrial:
    series = model.checked(y, inputs)
    if len(series.lengths) > 1:
        raise ValueError(f"A plot shows one trial, and y has {len(series.lengths)}. Pass one of them.")
    (session,) = sessions_in(model, series)
    series = session.series
    return _PlottedTrial(
        session.model,
        series,
        outputs=np.asarray(series.outputs[0], float),
        inputs=series.inputs[0] if series.input_dim else None,
        labels=series.labels[0] if series.labels else None,
    )


@verb
def bound(ax: Axes, model: GPSSM) -> None:
    """The bound at each step of training."""
    if "bound" not in model.record:
        raise ValueError("This model has not been trained, so it has no bound to show.")
    values = model.record["bound"].numpy()
    ax.plot(np.arange(1, len(values) + 1), values, color=MODEL_COLOUR)
    row = "row" if row_length(model) == UNTIMED else "time step"
    label(ax, "training step", f"bound (nats per {row})")


@verb
def smoothed(ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, channel: int | str = 0) -> None:
    """One channel with its smoothed mean, or for counts its rate per bin, and the 90% band of that."""
    trial = _one_trial(model, y, inputs)
    channel = channel_number(trial.model, channel)
    name = "rate" if is_count(trial.model, channel) else "smoothed"
    draw_signal(ax, trial.model, trial.series, smoothed_signals(trial.model, trial.series), channel, name)


@verb
def smoothed_signals(model: GPSSM, series: Series) -> np.ndarray:
    """Samples (S, T, E) of one trial's noiseless channels, which for counts are rates per bin."""
    delayed = model.series(series.select(series.whole()), None)
    estimates: Any = model.smooth(delayed, num_samples=SMOOTHED_SAMPLES, seed=0)
    states = model.transition.state_scaler.standardise(estimates[0].states)
    standard_means = model.likelihood.mean(model.batch(delayed, delayed.whole()), states[None])[0]
    signals = model.likelihood.restored_mean(standard_means)
    if model.likelihood.readout is not None:
        rates: Any = model.rates(delayed, bin_width=1.0, num_samples=SMOOTHED_SAMPLES, seed=0)
        signals[..., model.likelihood.count_channels] = rates[0].samples.to(signals)
    return signals.cpu().numpy()


def draw_signal(ax: Axes, model: GPSSM, series: Series, signals: np.ndarray, channel: int, name: str) -> None:
    """One channel of `smoothed_signals`, with the series' data."""
    draw_samples(ax, signals[..., channel], name, data=np.asarray(series.outputs[0][:, channel], float))
    label_time(ax, series.labels[0] if series.labels else None, axis_name(model, channel), row_length(model))


@verb
def forecast(ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, start: int, channel: int | str = 0) -> None:
    """One channel from row `start` on, against its forecast from the rows before, with the 90% band."""
    trial = _one_trial(model, y, inputs)
    channel = channel_number(trial.model, channel)
    horizon = len(trial.outputs) - start
    result = trial.model.forecast(trial.outputs[:start], horizon, trial.inputs, seed=0)
    mean = result.mean[:, channel].cpu().numpy()
    low, high = result.quantile(BAND_QUANTILES)[..., channel].cpu().numpy()
    draw_band(ax, start + np.arange(horizon), mean, low, high, "forecast", data=trial.outputs[start:, channel])
    label_time(ax, trial.labels, axis_name(trial.model, channel), row_length(model))


class _TransitionGrid(NamedTuple):
    """The transition at N points that vary in K of the states, and in those states alone. Units are the user's."""

    ticks: list[np.ndarray]  # the values that each of them takes
    state_std: np.ndarray  # (K,), in training
    states: np.ndarray  # (N, K)
    next_means: np.ndarray  # (N, K)
    next_samples: np.ndarray  # (S, N, K), under sampled functions


@verb
def transition(ax: Axes, model: GPSSM, *, dims: tuple[int, ...] | None = None) -> None:
    """The learned dynamics: a curve for one of the `dims`, and a phase portrait for two. Default: the first two.

    Other states and the inputs are held at their training means.
    """
    state_dim = model.transition.state_dim
    if not dims:
        dims = tuple(range(min(2, state_dim)))
    if len(dims) > 2 or not all(0 <= dim < state_dim for dim in dims):
        raise ValueError(f"dims must be one or two of the states 0 to {state_dim - 1}, got {dims}.")
    names = [state_name(model, dim) for dim in dims]
    if len(dims) == 1:
        _draw_curve(ax, _evaluate_on_grid(model, list(dims), CURVE_POINTS))
        label(ax, names[0], "its next value")
    else:
        _draw_phase_portrait(ax, _evaluate_on_grid(model, list(dims), FIELD_GRID_SIZE))
        label(ax, names[0], names[1], "darker is less certain")


def _evaluate_on_grid(model: GPSSM, dims: list[int], num_ticks: int) -> _TransitionGrid:
    scaler = model.transition.state_scaler
    standard_mean, standard_covariance = model.transition.moments()
    centre = scaler.restore(standard_mean).cpu().numpy()
    std = (standard_covariance.diagonal().sqrt() * scaler.scale).cpu().numpy()
    lowest = centre - STATE_RANGE_STDS * std
    highest = centre + STATE_RANGE_STDS * std
    ticks = [np.linspace(lowest[dim], highest[dim], num_ticks) for dim in dims]
    states = np.tile(centre, (num_ticks ** len(dims), 1))
    states[:, dims] = np.stack(np.meshgrid(*ticks), -1).reshape(len(states), -1)

    inputs = model.transition.input_scaler.loc if model.transition.input_dim else None
    next_means = model.transition(states, inputs).mean.cpu().numpy()
    functions = model.transition.sample_functions(FUNCTION_SAMPLES, seed=0)
    next_samples = functions(states, inputs).cpu().numpy()
    return _TransitionGrid(ticks, std[dims], states[:, dims], next_means[:, dims], next_samples[..., dims])


def _draw_curve(ax: Axes, grid: _TransitionGrid) -> None:
    (x,) = grid.ticks
    low, high = np.quantile(grid.next_samples[..., 0], BAND_QUANTILES, 0)
    draw_band(ax, x, grid.next_means[:, 0], low, high, "learned")
    ax.plot(x, x, ":", color=DATA_COLOUR, linewidth=0.8)


def _draw_phase_portrait(ax: Axes, grid: _TransitionGrid) -> None:
    x, y = grid.ticks
    relative_variances = grid.next_samples.var(0) / grid.state_std**2
    uncertainty = np.sqrt(relative_variances.sum(-1)).reshape(len(y), len(x))
    ax.contourf(x, y, uncertainty, levels=8, cmap="Oranges", alpha=0.45)
    steps = (grid.next_means - grid.states).reshape(len(y), len(x), 2)
    ax.streamplot(x, y, steps[..., 0], steps[..., 1], color=MODEL_COLOUR, linewidth=0.7, density=0.9)


@verb
def calibration(ax: Axes, model: GPSSM, y: Any, inputs: Any = None) -> None:
    """How often one-step prediction intervals hold the data, against how often they should."""
    series = model.series(y, inputs)
    histograms = []
    for session in sessions_in(model, series):
        first_rows = [0] * len(session.numbers)
        histograms.append(holdout.rank_histogram(session.model, session.series, first_rows).numpy())
    draw_calibration(ax, np.sum(histograms, 0))


@verb
def filter_health(ax: Axes, model: GPSSM, y: Any, inputs: Any = None) -> None:
    """Each row's one-step log density, whose dips are surprises, and a particle filter's effective sample size."""
    trial = _one_trial(model, y, inputs)
    log_densities = trial.model.log_prob(trial.outputs, trial.inputs).cpu().numpy()
    ax.plot(log_densities, color=MODEL_COLOUR, linewidth=0.7)
    label_time(ax, trial.labels, "one-step log density (nats)", row_length(model))

    ess = trial.model.filter(trial.outputs, trial.inputs, num_samples=1, seed=0).ess.cpu().numpy()
    has_particles = ess.min() < 0.999  # other filters report 1
    if has_particles:
        twin = ax.twinx()
        twin.plot(ess, color="tab:orange", linewidth=0.5, alpha=0.6)
        twin.set_ylim(0, 2)  # which keeps it in the lower half, below most of the densities
        twin.set_yticks([0, 0.5, 1])
        twin.set_ylabel("effective share of particles", color="tab:orange")


@verb
def spectrum(
    ax: Axes, model: GPSSM, y: Any, inputs: Any = None, *, channel: int | str = 0, bin_width: float | None = None
) -> None:
    """The power spectrum of one channel, and of the model's simulations of it. `bin_width` is in seconds."""
    trial = _one_trial(model, y, inputs)
    model = trial.model
    channel = channel_number(model, channel)
    simulation = model.simulate(len(trial.outputs), inputs=trial.inputs, num_samples=SPECTRUM_SAMPLES, seed=0)
    simulated = simulation.observations[..., channel].cpu().numpy()
    values = trial.outputs[:, channel]
    mean = np.nansum(values) / max(1, (~np.isnan(values)).sum())
    centred = np.nan_to_num(values - mean)  # gaps take the mean

    length = RowLength(bin_width, "s") if bin_width else row_length(model)
    sample_rate = 1 / length.size
    _draw_power(ax, centred[None], sample_rate, "data", DATA_COLOUR)
    _draw_power(ax, simulated, sample_rate, "model", MODEL_COLOUR)
    ax.legend(frameon=False)
    if length == UNTIMED:
        frequency = "cycles per row"
    else:
        frequency = "frequency (Hz)" if length.unit == "s" else f"frequency (1 / {length.unit})"
    label(ax, frequency, f"power of {output_name(model, channel)}")


def _draw_power(ax: Axes, signals: np.ndarray, sample_rate: float, name: str, colour: str) -> None:
    """The mean spectrum of `signals` (S, T), by Welch's method, without the frequency 0."""
    frequencies, power = welch(signals, sample_rate, nperseg=min(WELCH_SEGMENT_ROWS, signals.shape[1]))
    ax.plot(frequencies[1:], power.mean(0)[1:], color=colour, label=name, linewidth=1)
