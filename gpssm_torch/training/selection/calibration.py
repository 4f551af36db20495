"""Making a member's bands as wide as its validation errors were.

At one horizon, and for each channel, the errors call for the variance

    needed = mean square error − the sensor's variance,

and the model supplies `modelled`, from its process noise and from the posterior of its parameters. If that is too
much, a gain g ≤ 1 scales both down. What is then missing, needed − g² modelled, is added to the outputs as a
disturbance: an AR(1) process that starts at zero, and is as slow as the errors were.
"""

import numpy as np
import torch

from gpssm_torch.ssm.member import Calibration
from gpssm_torch.training.refine.descent import autocorrelation_times
from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.noises import Fit, Noises
from gpssm_torch.training.selection.validation import Errors, Scheme, mean_square

POSTERIOR_DRAWS = 12  # each costs a forecast of all the blocks
SENSOR_SHARE = 0.1  # of the sensor's variance, which is always needed, so that the gain cannot fall to zero
FEWEST_DEGREES_OF_FREEDOM = 4.0  # of the disturbance's variance: with fewer, its tails would be too heavy to use


def calibrate(
    estimate: Estimate, noises: Noises, posterior_root: np.ndarray, scheme: Scheme, errors: Errors, horizon: int
) -> Calibration:
    """From the validation's `errors` at this horizon. `posterior_root` (N, R) is a factor of the covariance."""
    runs = []
    for start, stop in scheme.spans():
        runs += scheme.runs(start, stop, horizon)
    if not runs:
        return Calibration(horizon, 1.0, torch.zeros(len(noises.observation), dtype=torch.float64), 0.0, 0.0)

    sensor = _sensor_variance(estimate, noises)
    needed = (np.nan_to_num(mean_square(errors.values)) - sensor).clip(0)
    from_parameters = _variance_from_parameters(estimate, noises, posterior_root, scheme, runs)
    modelled = from_parameters + _variance_from_process_noise(errors, noises) + 1e-300
    log_ratios = np.log((needed + SENSOR_SHARE * sensor) / modelled)
    gain = min(1.0, float(np.exp(0.5 * log_ratios.mean())))
    missing = (needed - gain**2 * modelled).clip(0)

    correlation_time = float(np.exp(np.log(autocorrelation_times(errors.values)).mean()))
    decay = (correlation_time - 1) / (correlation_time + 1)  # an AR(1) has the time (1 + decay) / (1 - decay)
    lengths = np.array([len(run) - 1 for run in runs])
    variance = missing / _mean_share_of_variance(decay, lengths)
    forecast_rows = np.unique(np.concatenate([run[1:] for run in runs]))
    dof = max(FEWEST_DEGREES_OF_FREEDOM, len(forecast_rows) / correlation_time)
    return Calibration(int(lengths.max()), gain, torch.from_numpy(variance), decay, dof)


def _sensor_variance(estimate: Estimate, noises: Noises) -> np.ndarray:
    """Student's variance is ν / (ν − 2) times its squared scale. Near ν = 2 no capped mean square would show that."""
    if estimate.dof > 3:
        return noises.observation * (estimate.dof / (estimate.dof - 2))
    return noises.observation


def _variance_from_process_noise(errors: Errors, noises: Noises) -> np.ndarray:
    deviations = np.sqrt((errors.variances - noises.observation).clip(0))
    return np.nan_to_num(mean_square(deviations))


def _variance_from_parameters(
    estimate: Estimate, noises: Noises, posterior_root: np.ndarray, scheme: Scheme, runs: list[np.ndarray]
) -> np.ndarray:
    """How far a draw from the posterior moves the forecasts (E,). It is a median, since a draw may run away."""
    if not posterior_root.any():
        return np.zeros(len(noises.observation))
    errors_of = scheme.forecaster(Fit(estimate, noises), runs)
    num_parameters, rank = posterior_root.shape
    steps = np.random.default_rng(1).standard_normal((POSTERIOR_DRAWS, rank)) @ posterior_root.T
    at_mode = errors_of(estimate.moved(np.zeros(num_parameters))).values
    squares = [mean_square(errors_of(estimate.moved(step)).values - at_mode) for step in steps]
    return np.nan_to_num(np.median(squares, 0))


def _mean_share_of_variance(decay: float, lengths: np.ndarray) -> float:
    """From zero, an AR(1) has the share 1 − decay²ᵏ of its variance after k rows. This is the mean over forecasts."""
    shortfalls = decay**2 * (1 - decay ** (2 * lengths)) / (1 - decay**2)  # geometric sums over k = 1 … length
    return 1 - shortfalls.sum() / lengths.sum()
