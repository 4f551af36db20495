"""What an identification engineer checks: the one-step residuals, step responses, and error against horizon.

The residual analysis is that of Ljung (1999). If the model has captured the system, its one-step errors are white and
uncorrelated with past inputs, and each sample correlation of N rows is roughly N(0, 1 / N).
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.inference.estimates import estimate_states
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import DATA_COLOUR, MODEL_COLOUR, draw_band, label, legend_entry, show_verbatim
from gpssm_torch.report.names import axis_name, input_name, output_name, row_length
from gpssm_torch.runtime import seeds
from gpssm_torch.ssm.dynamics import join

NORMAL_99 = 2.58  # 99% of a standard normal lies within this distance of zero

# The rest are judgements: of what a picture can show, and of its smoothness against the time that it takes.
RESIDUAL_SAMPLES = 100
MOST_LAGS = 30
MOST_INPUTS = 6  # in one plot of correlations
GLITCH_CAP = 5  # standard deviations, at which a value is clipped before it enters a correlation

OUTLIER_THRESHOLD = 6.0  # standard deviations, which Gaussian noise all but never reaches
RECOVERY_ROWS = 3  # after an outlier or the start of a trial, in which large errors are no news
MOST_OUTLIERS = 10

STEP_SAMPLES = 60
ROWS_BEFORE_STEP = 200  # in which the state settles
ROWS_AFTER_STEP = 400
SETTLING_TOLERANCE = 0.03  # a response has settled within this share of its peak from its final value
SHOWN_SETTLING_TIMES = 1.4
FEWEST_SHOWN_ROWS = 20


class OutlyingRow(NamedTuple):
    """A row far from its prediction, with its worst channel."""

    row: int
    channel: int
    residual: float  # in standard deviations


class StepResponse(NamedTuple):
    """What follows a rise of one input."""

    changes: Tensor  # (S, T, E): of the outputs
    step_size: float  # in the input's units


@torch.no_grad()
def residuals(model: GPSSM, series: Series) -> np.ndarray:
    """One trial's one-step errors (T, E), over their predicted standard deviations. The first row has none."""
    series = model.series(series, None)
    batch = model.batch(series, series.whole())
    filtered = estimate_states(model.mixture, series, model.smoother, RESIDUAL_SAMPLES, 0, True)[0]
    states = model.transition.state_scaler.standardise(filtered.states)
    with seeds.seeded(0, model.device):
        state_means, state_variances = _predict_states(model, states, batch.inputs[0])
        noise = state_variances.sqrt() * seeds.normal(state_means)
        predicted = (state_means + noise)[None]
        antithetic = (state_means - noise)[None]  # in the mean, its noise cancels
        pair_sums = model.likelihood.mean(batch, predicted) + model.likelihood.mean(batch, antithetic)
        mean = pair_sums[0].mean(0) / 2
        std = model.likelihood.draw(batch, predicted)[0].std(0)
    errors = ((batch.outputs[0] - mean) / std.clamp_min(1e-12)).cpu().numpy()
    errors[0] = np.nan
    return errors


def _predict_states(model: GPSSM, states: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's mean and variance (S, T, D), given `states` (S, T, D) at the row before. Row 0 has no meaning."""
    dynamics = model.transition.dynamics()
    means = []
    variances = []
    for path in states:  # one at a time, to bound the memory of the GP's features
        mean, variance, _ = dynamics.step(join(path, inputs))
        means.append(mean)
        variances.append(variance)
    return torch.stack(means).roll(1, dims=1), torch.stack(variances).roll(1, dims=1)


def outlying_rows(errors: np.ndarray) -> list[OutlyingRow]:
    """The worst few rows of the `residuals` (T, E), in order of time."""
    sizes = np.nan_to_num(np.abs(errors))
    is_outlying = sizes.max(1) > OUTLIER_THRESHOLD
    outliers = []
    for row in np.flatnonzero(is_outlying).tolist():
        is_recovering = row <= RECOVERY_ROWS or is_outlying[row - RECOVERY_ROWS : row].any()
        if not is_recovering:
            channel = int(sizes[row].argmax())
            outliers.append(OutlyingRow(row, channel, float(errors[row, channel])))
    worst_first = sorted(outliers, key=lambda outlier: -abs(outlier.residual))
    return sorted(worst_first[:MOST_OUTLIERS], key=lambda outlier: outlier.row)


def correlation(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Of later[t] and earlier[t − lag] at each of the `lags`. Both have shape (T,), and may hold NaN."""
    later = _centred_and_capped(later)
    earlier = _centred_and_capped(earlier)
    products = np.array([later[lag:] @ earlier[: len(earlier) - lag] for lag in lags])
    return products / (np.linalg.norm(later) * np.linalg.norm(earlier) + 1e-300)  # a constant gives 0


def _centred_and_capped(values: np.ndarray) -> np.ndarray:
    """With zeros in the gaps. Without the cap, one glitch would hide every correlation."""
    masked = np.ma.masked_invalid(values)
    centred = (masked - masked.mean()).filled(0.0)
    cap = GLITCH_CAP * centred.std()
    return centred.clip(-cap, cap)


def draw_autocorrelation(ax: Axes, model: GPSSM, errors: np.ndarray, channel: int) -> None:
    """Of one channel of the `residuals` (T, E)."""
    channel_errors = errors[:, channel]
    _draw_chance_band(ax, channel_errors)
    lags = np.arange(1, _longest_lag(channel_errors) + 1)
    length = row_length(model)
    correlations = correlation(channel_errors, channel_errors, lags)
    ax.bar(lags * length.size, correlations, width=0.8 * length.size, color=MODEL_COLOUR)
    label(ax, f"lag ({length.unit})", "autocorrelation", output_name(model, channel))


def draw_input_correlations(ax: Axes, model: GPSSM, errors: np.ndarray, channel: int, inputs: np.ndarray) -> None:
    """Of one channel of the `residuals` (T, E) with the past of the `inputs` (T, U)."""
    channel_errors = errors[:, channel]
    _draw_chance_band(ax, channel_errors)
    lags = np.arange(_longest_lag(channel_errors) + 1)
    length = row_length(model)
    for column, values in enumerate(inputs.T[:MOST_INPUTS]):
        name = legend_entry(input_name(model, column))
        ax.plot(lags * length.size, correlation(channel_errors, values, lags), ".-", linewidth=0.8, label=name)
    show_verbatim(ax.legend(frameon=False, fontsize="small"))
    label(ax, f"lag ({length.unit})", "correlation with the inputs", output_name(model, channel))


def _longest_lag(errors: np.ndarray) -> int:
    return min(MOST_LAGS, len(errors) // 2)


def _draw_chance_band(ax: Axes, errors: np.ndarray) -> None:
    """Where 99% of the correlations lie if the `errors` (T,) are white."""
    num_observed = max(1, np.isfinite(errors).sum())
    limit = NORMAL_99 / num_observed**0.5
    ax.axhspan(-limit, limit, color=DATA_COLOUR, alpha=0.12, linewidth=0)


@torch.no_grad()
def step_response(model: GPSSM, column: int) -> StepResponse:
    """The response to a rise of one input from its mean by its standard deviation, with the others at their means."""
    scaler = model.transition.input_scaler
    step_row = ROWS_BEFORE_STEP + max(model.delay)
    num_rows = step_row + ROWS_AFTER_STEP + max(model.delay)
    steady_inputs = scaler.loc.expand(num_rows, -1)
    stepped_inputs = steady_inputs.clone()
    stepped_inputs[step_row:, column] += scaler.scale[column]
    # One seed gives both runs the same functions and initial states, so they differ by the step alone.
    with warnings.catch_warnings(action="ignore"):
        stepped = model.simulate(num_rows, None, stepped_inputs, False, num_samples=STEP_SAMPLES, seed=0)
        steady = model.simulate(num_rows, None, steady_inputs, False, num_samples=STEP_SAMPLES, seed=0)
    changes = stepped.observations - steady.observations
    return StepResponse(changes[:, step_row:], float(scaler.scale[column]))


def draw_step(ax: Axes, model: GPSSM, response: StepResponse, column: int, channel: int) -> None:
    """One channel's response to the input `column`, until a little after it has settled."""
    changes = response.changes[..., channel].cpu().numpy()
    low, median, high = np.quantile(changes, [0.05, 0.5, 0.95], 0)
    is_moving = np.abs(median - median[-1]) > SETTLING_TOLERANCE * np.abs(median).max()
    settling_time = np.flatnonzero(is_moving).max(initial=0)
    num_shown = max(FEWEST_SHOWN_ROWS, int(SHOWN_SETTLING_TIMES * settling_time))
    rows = np.arange(min(num_shown, len(median)))
    length = row_length(model)
    draw_band(ax, rows * length.size, median[rows], low[rows], high[rows], "median")
    step = f"{input_name(model, column)} rises by {response.step_size:.3g}"
    label(ax, f"{length.unit} after {step}", f"change of {axis_name(model, channel)}")


def draw_horizons(ax: Axes, model: GPSSM, errors: Tensor) -> None:
    """`Scores["horizon_errors"]`: the model's and the baseline's RMSE (2, H)."""
    model_errors, baseline_errors = errors
    length = row_length(model)
    horizons = length.size * (1 + np.arange(len(model_errors)))
    ax.plot(horizons, model_errors.numpy(), color=MODEL_COLOUR, label="this model")
    ax.plot(horizons, baseline_errors.numpy(), color=DATA_COLOUR, label="linear model")
    _, top = ax.get_ylim()
    highest_top = 3 * float(model_errors.nan_to_num(0.0).max()) + 1.5  # a baseline that explodes leaves the picture
    ax.set_ylim(0, min(top, highest_top))
    ax.legend(frameon=False)
    label(ax, f"{length.unit} ahead", "RMSE over the outputs' spread")
