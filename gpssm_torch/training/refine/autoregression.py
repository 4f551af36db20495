"""Models whose states are the channels' last few values: autoregressions, and the same with a GP."""

from dataclasses import replace

import numpy as np

from gpssm_torch.data.lags import filled, shifted
from gpssm_torch.data.regression import ridge
from gpssm_torch.training.refine.descent import INTEGRATOR, LEAST_VARIANCE
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.initial import regressed
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import LEAST_PROCESS_NOISE, Fit, Noises

MOST_LAG_STATES = 32


def _windows(rows: Rows, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The states (T, lags E), newest first, and which rows but the last lead to a sound observed one."""
    states = np.concatenate([shifted(filled(y), range(0, -lags, -1)) for y in rows.trials(rows.outputs)])
    age = np.concatenate([np.arange(stop - start) for start, stop in rows.spans()])
    seen = (~np.isnan(rows.outputs)).any(1)
    for usable in ((age[1:] >= lags) & seen[1:] & seen[:-1], (age[1:] > 0) & seen[1:]):
        if usable.sum() > states.shape[1] + 2:
            break
    return states, usable


def best_order(rows: Rows) -> tuple[int, float]:
    """The number of lags with the best corrected Akaike criterion, and that criterion in nats per row."""
    channels = rows.outputs.shape[1]
    most = max(1, min(MOST_LAG_STATES // channels, int((~np.isnan(rows.outputs)).sum()) // (7 * channels**2)))
    states, usable = _windows(rows, most)
    design, targets = np.c_[np.ones(len(states)), states][:-1][usable], states[1:, :channels][usable]
    scores = []
    for width in 1 + channels * np.arange(1, most + 1):
        misfit = ((targets - design[:, :width] @ ridge(design[:, :width], targets)) ** 2).sum(0) / max(1, len(targets))
        scores.append(0.5 * np.log(misfit + 1e-12).sum() + channels * (width + 1) / max(1, len(targets) - width - 2))
    return int(np.argmin(scores)) + 1, float(min(scores))


def autoregression(rows: Rows, lags: int, dof: float, stable: bool) -> Fit:
    """By least squares. The gain copies each reading into the newest states, so the sensor has next to no noise."""
    (states, usable), channels = _windows(rows, lags), rows.outputs.shape[1]
    design, targets = np.c_[states, np.ones(len(states))][:-1][usable], states[1:, :channels][usable]
    size, spread = states.shape[1], np.atleast_2d(np.cov(states.T))
    linear = np.r_[ridge(design, targets).T, np.eye(size - channels, size + 1)]
    if stable and (radius := np.abs(np.linalg.eigvals(linear[:, :size])).max()) > INTEGRATOR:
        change = linear[:channels, :size] * ((INTEGRATOR / radius) ** (1 + np.arange(size) // channels) - 1)
        linear[:channels] += np.c_[change, -change @ states.mean(0)]
    noise = ((targets - design @ linear[:channels].T) ** 2).sum(0) / max(1, len(targets) - size - 1) + LEAST_VARIANCE
    maps = Map.of(linear, np.arange(size)[:, None] < channels), Map.of(np.eye(channels, size + 1), False)
    first = states.mean(0), spread + 1e-4 * np.eye(size), np.zeros((0, size))
    estimate = Estimate(*maps, np.eye(size, channels), True, noise, *first, dof, False)
    return estimate, Noises(np.r_[noise, np.full(size - channels, LEAST_PROCESS_NOISE)], 1e-3 * noise)


def bent_autoregression(rows: Rows, lags: int, points: int, dof: float, stable: bool) -> Estimate:
    """With a GP that adds to the newest states alone, which leaves room for many `points`."""
    estimate, (states, usable) = autoregression(rows, lags, dof, stable)[0], _windows(rows, lags)
    part, channels = estimate.transition, len(estimate.noise)
    amplitude = np.pad(2 * np.sqrt(estimate.noise), (0, estimate.size - channels))
    rates = part.unit_rate / (np.sqrt(estimate.size) * states.std(0).clip(1e-3))
    part = replace(part, rates=rates, amplitude=amplitude).grown(states, points)
    return replace(estimate, transition=regressed(part, states[:-1][usable], states[1:][usable]))
