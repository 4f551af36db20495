"""Validation from rolling origins, for a series without inputs: each block is forecast by a fit to the rows before it.

With nothing to drive it, a single run soon leaves a noisy series. So what is judged is a forecast's mean. For a linear
model that is exact, and for a nonlinear one it is taken over sampled paths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.noises import Fit, Noises
from gpssm_torch.training.refine.rows import warm_up
from gpssm_torch.training.selection.validation import (
    FOLDS,
    CrossValidation,
    Errors,
    Horizons,
    bounded,
    likelihood_weights,
    observed_rows,
    one_step_loss,
)

FIRST_SHARE = 0.4  # of the rows, which no forecast is about, so that the first block's fit has something to learn from
ORIGINS_PER_BLOCK = 20
ANTITHETIC_PAIRS = 12  # of sampled paths from each origin
INDEPENDENT_ERRORS_PER_HORIZON = 3.0  # in as many rows as a forecast has
MOST_INDEPENDENT_ERRORS = 30.0  # with more, the best candidate would take all the weight
SLACK = 2.0  # standard errors, within which candidates count as equal

StateBelief = tuple[np.ndarray, np.ndarray]  # a predicted state's mean (D,) and covariance (D, D)


class _ForecastMoments(NamedTuple):
    """Of the outputs (K, H, E), from K origins."""

    means: np.ndarray
    variances: np.ndarray


@dataclass
class Rolling:
    """A `Scheme` whose forecasts overlap."""

    rows: Rows

    @property
    def horizons(self) -> Horizons:
        """A twentieth and a sixth of the longest trial, within limits."""
        length = max(stop - start for start, stop in self.rows.spans())
        return Horizons(short=int(np.clip(length // 20, 2, 8)), long=int(np.clip(length // 6, 3, 30)))

    def weights(self, log_errors: np.ndarray, horizon: int) -> np.ndarray:
        """Among forecasts that a short series cannot tell apart, the plain average is hard to beat."""
        judged_rows = (1 - FIRST_SHARE) * observed_rows(self.rows.outputs).sum()
        num_independent = INDEPENDENT_ERRORS_PER_HORIZON * float(judged_rows) / horizon
        slack = SLACK / num_independent**0.5
        return likelihood_weights(log_errors, min(MOST_INDEPENDENT_ERRORS, num_independent), slack)

    def spans(self) -> list[tuple[int, int]]:
        counts = observed_rows(self.rows.outputs).cumsum()
        shares = np.linspace(FIRST_SHARE, 1, FOLDS + 1)[:-1]
        starts = counts.searchsorted(counts[-1] * shares, "right")
        return list(pairwise([*starts.tolist(), len(counts)]))

    def kept(self, start: int, stop: int) -> np.ndarray:
        return np.arange(start)

    def runs(self, start: int, stop: int, horizon: int) -> list[np.ndarray]:
        possible = []  # each forecast's first row, and the end of its trial
        for trial_start, trial_stop in self.rows.spans():
            begin = max(start, trial_start + 1 + warm_up(trial_stop - trial_start))
            possible += [(row, trial_stop) for row in range(begin, min(stop, trial_stop))]
        evenly = np.linspace(0, len(possible) - 1, min(len(possible), ORIGINS_PER_BLOCK))
        chosen = [possible[k] for k in np.unique(evenly.astype(int))]
        return [np.arange(row - 1, min(row + horizon, trial_stop)) for row, trial_stop in chosen]

    def forecaster(self, fit: Fit, runs: list[np.ndarray]) -> Callable[[Estimate], Errors]:
        fitted, noises = fit
        beliefs = noises.filter(fitted, self.rows, [run[1] for run in runs]).beliefs
        horizon = max(len(run) for run in runs) - 1
        return lambda estimate: self._errors(_forecast(estimate, noises, beliefs, horizon), runs)

    def judge(self, fits: Sequence[Fit]) -> CrossValidation:
        horizons = self.horizons
        spans = self.spans()
        short: list[Errors] = []
        long: list[Errors] = []
        loss = 0.0
        for (estimate, noises), (start, stop) in zip(fits, spans, strict=True):
            runs = self.runs(start, stop, horizons.long)
            if not runs:
                continue
            filtered = noises.filter(estimate, self.rows.between(0, stop), [run[1] for run in runs])
            loss += one_step_loss(filtered, self.rows, slice(start, stop))
            moments = _forecast(estimate, noises, filtered.beliefs, horizons.long)
            short.append(self._errors(moments, [run[: horizons.short + 1] for run in runs]))
            long.append(self._errors(moments, runs))
        first_judged, _ = spans[0]
        judged_rows = max(1, len(self.rows.first) - first_judged)
        return CrossValidation(self._joined(short), self._joined(long), loss / judged_rows)

    def _errors(self, moments: _ForecastMoments, runs: list[np.ndarray]) -> Errors:
        def end_to_end(forecasts: np.ndarray) -> np.ndarray:
            return np.concatenate([forecast[: len(run) - 1] for forecast, run in zip(forecasts, runs, strict=True)])

        actual = self.rows.outputs[np.concatenate([run[1:] for run in runs])]
        means = bounded(end_to_end(moments.means))
        return Errors(actual - means, np.nan_to_num(end_to_end(moments.variances), nan=np.inf))

    def _joined(self, parts: list[Errors]) -> Errors:
        empty = np.zeros((0, self.rows.outputs.shape[1]))
        values = np.concatenate([empty, *(part.values for part in parts)])
        variances = np.concatenate([empty, *(part.variances for part in parts)])
        return Errors(values, variances)


def _forecast(estimate: Estimate, noises: Noises, beliefs: Sequence[StateBelief], horizon: int) -> _ForecastMoments:
    means = np.array([mean for mean, _ in beliefs])
    covariances = np.array([covariance for _, covariance in beliefs])
    if any(part.weights.any() for part in estimate.maps):
        return _sampled_forecast(estimate, noises, means, covariances, horizon)
    return _linear_forecast(estimate, noises, means, covariances, horizon)


def _linear_forecast(
    estimate: Estimate, noises: Noises, states: np.ndarray, covariances: np.ndarray, horizon: int
) -> _ForecastMoments:
    """After k rows the variance is C Aᵏ P (C Aᵏ)ᵀ + R + Σ over j < k of C Aʲ Q (C Aʲ)ᵀ, so only C Aᵏ is carried."""
    state_matrix = estimate.transition.linear[:, :-1]
    state_offset = estimate.transition.linear[:, -1]
    emission_matrix = estimate.emission.linear[:, :-1]
    emission_offset = estimate.emission.linear[:, -1]
    readout = emission_matrix
    noise = noises.observation
    means = []
    variances = []
    for _ in range(horizon):
        means.append(states @ emission_matrix.T + emission_offset)
        variances.append(((readout @ covariances) * readout).sum(-1) + noise)
        states = states @ state_matrix.T + state_offset
        noise = noise + readout**2 @ noises.process
        readout = readout @ state_matrix
    return _ForecastMoments(np.stack(means, 1), np.stack(variances, 1))


def _sampled_forecast(
    estimate: Estimate, noises: Noises, states: np.ndarray, covariances: np.ndarray, horizon: int
) -> _ForecastMoments:
    """The seed is fixed, so that two estimates differ by their maps and not by their luck."""
    rng = np.random.default_rng(0)
    num_origins = len(states)

    def antithetic_normals() -> np.ndarray:
        half = rng.standard_normal((num_origins, ANTITHETIC_PAIRS, estimate.size))
        return np.concatenate([half, -half], 1)

    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(covariances))
    deviations = (antithetic_normals() * np.sqrt(eigenvalues.clip(0))[:, None]) @ eigenvectors.swapaxes(1, 2)
    paths = (states[:, None] + deviations).reshape(-1, estimate.size)
    means = []
    variances = []
    for _ in range(horizon):
        outputs = estimate.emission(paths).reshape(num_origins, 2 * ANTITHETIC_PAIRS, -1)
        means.append(outputs.mean(1))
        variances.append(outputs.var(1) + noises.observation)
        paths = estimate.transition(paths) + antithetic_normals().reshape(paths.shape) * np.sqrt(noises.process)
    return _ForecastMoments(np.stack(means, 1), np.stack(variances, 1))
