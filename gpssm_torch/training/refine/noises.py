"""The process and observation noises under which an estimate's Kalman filter best explains the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpssm_torch.training.refine.descent import LEAST_VARIANCE
from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows
from gpssm_torch.training.refine.scoring import Effort, GaussianErrors, most_likely

MOST_VALUES = 2000  # observed values, which give a variance to a few per cent
GUESS_PRECISION = 0.04  # of a prior around each guessed log variance, which holds one that the data leave open
MOST_PROCESS_SHARE = 0.1  # of the variance of a state's steps, in the first guess
LEAST_PROCESS_NOISE = 1e-14


class Noises(NamedTuple):
    """The diagonals of Q (D,), with 0 for a noiseless state, and of R (E,)."""

    process: np.ndarray
    observation: np.ndarray

    def filter(self, estimate: Estimate, rows: Rows, before: Sequence[int] = ()) -> Predictions:
        """The extended Kalman filter of the state-space model that the estimate and these noises make."""
        no_firsts = estimate.firsts[:0]
        state_space = replace(estimate.running_free(), firsts=no_firsts, noise=self.observation)
        return state_space.run(rows, process=self.process, before=before)


class Fit(NamedTuple):
    """A state-space model: an estimate's maps, and the noises that go with them."""

    estimate: Estimate
    noises: Noises


class KnownNoises(NamedTuple):
    """What the user says about the noises: their values, with NaN for a free one, and a negative log prior.

    `values.process` is empty if nothing is said about the states.
    """

    values: Noises
    penalty: Callable[[Noises], float]


def observed_errors(result: Predictions, rows: Rows) -> GaussianErrors:
    observed = ~np.isnan(rows.outputs)
    return GaussianErrors(result.loss, result.errors[observed], result.variances[observed])


def _first_guess(estimate: Estimate, rows: Rows) -> Noises:
    observed = ~np.isnan(rows.outputs)
    result = estimate.run(rows)

    # Differences drop the errors' slow part, and double the variance of the rest. The sensor gets half of that rest.
    error_steps = np.diff(np.where(observed, result.errors, np.nan), axis=0)
    counts = (~np.isnan(error_steps)).sum(0).clip(1)
    observation = np.nansum(error_steps**2, 0) / (4 * counts) + LEAST_VARIANCE
    observation[~observed.any(0)] += 1

    # The states' steps are taken to be as noisy as the outputs' are.
    output_step_variance = np.nan_to_num(np.diff(rows.outputs, axis=0)).var(0)
    noise_share = (observation / (output_step_variance + 1e-12)).mean()
    process = np.diff(result.states, axis=0).var(0) * min(MOST_PROCESS_SHARE, noise_share)
    return Noises(process + LEAST_PROCESS_NOISE, observation)


def fit_noises(estimate: Estimate, rows: Rows, known: KnownNoises | None = None) -> Noises:
    """By likelihood, on the first few thousand observed values."""
    values_so_far = (~np.isnan(rows.outputs)).sum(1).cumsum()
    rows = rows.between(0, int(values_so_far.searchsorted(MOST_VALUES)) + 1)
    guess = np.concatenate(_first_guess(estimate, rows))
    given = np.full(len(guess), np.nan)
    if known:
        known_values = np.concatenate(known.values)
        given[-len(known_values) :] = known_values
    free = np.isnan(given)
    start = np.log(guess[free])

    def noises_at(log_variances: np.ndarray) -> Noises:
        variances = given.copy()
        variances[free] = np.exp(log_variances)
        return Noises(variances[: estimate.size], variances[estimate.size :])

    def run(log_variances: np.ndarray) -> GaussianErrors:
        return observed_errors(noises_at(log_variances).filter(estimate, rows), rows)

    def penalty(log_variances: np.ndarray) -> float:
        value = GUESS_PRECISION / 2 * ((log_variances - start) ** 2).sum()
        if known:
            value += known.penalty(noises_at(log_variances))
        return value

    return noises_at(most_likely(run, penalty, start, Effort()))
