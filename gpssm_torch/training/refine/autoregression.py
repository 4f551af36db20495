"""Models whose states are the channels' last few values: autoregressions, and the same with a GP.

With p lags the state is x[t] = (y[t], ..., y[t − p + 1]). Its newest E entries follow

    y[t + 1] = A₁ y[t] + ... + Aₚ y[t − p + 1] + b + noise

and the others shift down by one lag. The order minimises Akaike's criterion, corrected for small samples (Hurvich and
Tsai, 1989). In nats for each of n rows, with k coefficients and the residual variance σ² in a channel, that is

    Σ over channels of ½ log σ² + (k + 1) / (n − k − 2)
"""

from dataclasses import replace

import numpy as np

from gpssm_torch.data.lags import filled, shifted
from gpssm_torch.data.regression import ridge
from gpssm_torch.training.refine.descent import LEAST_VARIANCE
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.initial import regressed
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import LEAST_PROCESS_NOISE, Fit, Noises
from gpssm_torch.training.refine.stability import INTEGRATOR

MOST_LAG_STATES = 32  # a filter's cost grows with their cube
VALUES_PER_COEFFICIENT = 7  # at the highest order that is tried
SENSOR_SHARE = 1e-3  # of the innovations' variance: next to none, since the states are the readings
GP_AMPLITUDE = 2  # a first guess, in deviations of the linear model's errors


def _lagged_states(rows: Rows, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The states (T, lags E), newest first, and which steps (T − 1,) between them are fit to learn from."""
    trials = [shifted(filled(trial), range(0, -lags, -1)) for trial in rows.trials(rows.outputs)]
    states = np.concatenate(trials)
    rows_before = np.concatenate([np.arange(stop - start) for start, stop in rows.spans()])
    observed = (~np.isnan(rows.outputs)).any(1)
    usable = (rows_before[1:] >= lags) & observed[1:] & observed[:-1]
    if usable.sum() <= states.shape[1] + 2:  # too few, so padded and bridged lags must do
        usable = (rows_before[1:] > 0) & observed[1:]
    return states, usable


def best_order(rows: Rows) -> tuple[int, float]:
    """The number of lags with the best corrected Akaike criterion, and that criterion in nats per row."""
    channels = rows.outputs.shape[1]
    num_values = int((~np.isnan(rows.outputs)).sum())
    affordable_lags = num_values // (VALUES_PER_COEFFICIENT * channels**2)
    most_lags = max(1, min(MOST_LAG_STATES // channels, affordable_lags))
    states, usable = _lagged_states(rows, most_lags)
    design = np.c_[np.ones(len(states)), states][:-1][usable]
    targets = states[1:, :channels][usable]

    criteria = []
    for lags in range(1, most_lags + 1):
        num_coefficients = 1 + channels * lags
        regressors = design[:, :num_coefficients]
        residuals = targets - regressors @ ridge(regressors, targets)
        variances = (residuals**2).sum(0) / max(1, len(targets))
        penalty = channels * (num_coefficients + 1) / max(1, len(targets) - num_coefficients - 2)
        criteria.append(0.5 * np.log(variances + 1e-12).sum() + penalty)
    return int(np.argmin(criteria)) + 1, float(min(criteria))


def _stabilise(linear: np.ndarray, channels: int, mean_state: np.ndarray) -> None:
    """In place. Scaling lag k by cᵏ scales every eigenvalue by c. The offset keeps the step from the mean state."""
    size = len(linear)
    radius = np.abs(np.linalg.eigvals(linear[:, :size])).max()
    if radius > INTEGRATOR:
        lag_of_state = 1 + np.arange(size) // channels
        change = linear[:channels, :size] * ((INTEGRATOR / radius) ** lag_of_state - 1)
        linear[:channels] += np.c_[change, -change @ mean_state]


def autoregression(rows: Rows, lags: int, dof: float, stable: bool) -> Fit:
    """By least squares. The gain copies each reading into the newest states, so the sensor has next to no noise."""
    channels = rows.outputs.shape[1]
    states, usable = _lagged_states(rows, lags)
    size = states.shape[1]
    design = np.c_[states, np.ones(len(states))][:-1][usable]
    targets = states[1:, :channels][usable]

    shift = np.eye(size - channels, size + 1)
    linear = np.r_[ridge(design, targets).T, shift]
    if stable:
        _stabilise(linear, channels, states.mean(0))
    residuals = targets - design @ linear[:channels].T
    noise = (residuals**2).sum(0) / max(1, len(targets) - size - 1) + LEAST_VARIANCE

    is_newest = np.arange(size) < channels
    estimate = Estimate(
        transition=Map.of(linear, is_newest[:, None]),
        emission=Map.of(np.eye(channels, size + 1), False),
        gain=np.eye(size, channels),
        feedback=True,
        noise=noise,
        initial_mean=states.mean(0),
        initial_covariance=np.atleast_2d(np.cov(states.T)) + 1e-4 * np.eye(size),
        firsts=np.zeros((0, size)),
        dof=dof,
        free_units=False,
    )
    process = np.r_[noise, np.full(size - channels, LEAST_PROCESS_NOISE)]
    return Fit(estimate, Noises(process, SENSOR_SHARE * noise))


def gp_autoregression(rows: Rows, lags: int, points: int, dof: float, stable: bool) -> Estimate:
    """With a GP that adds to the newest states alone, which leaves room for many `points`."""
    estimate = autoregression(rows, lags, dof, stable).estimate
    states, usable = _lagged_states(rows, lags)
    num_older = estimate.size - len(estimate.noise)
    amplitude = np.pad(GP_AMPLITUDE * np.sqrt(estimate.noise), (0, num_older))
    lengthscales = np.sqrt(estimate.size) * states.std(0).clip(1e-3)
    transition = replace(
        estimate.transition, input_scales=estimate.transition.unit_input_scale / lengthscales, amplitude=amplitude
    )
    transition = regressed(transition.with_more_points(states, points), states[:-1][usable], states[1:][usable])
    return replace(estimate, transition=transition)
