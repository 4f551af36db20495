"""The process and observation noises under which an estimate's Kalman filter best explains the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpssm_torch.training.refine.descent import LEAST_VARIANCE
from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows

SCORING_STEPS = 8
MOST_VALUES = 2000
NUDGE = 0.01  # in a logarithm, for finite differences
LEAST_PROCESS_NOISE = 1e-14


class Noises(NamedTuple):
    """The diagonals of Q (D,), with 0 for a noiseless state, and of R (E,)."""

    process: np.ndarray
    observation: np.ndarray

    def filter(self, estimate: Estimate, rows: Rows, before: Sequence[int] = ()) -> Predictions:
        """The extended Kalman filter of the state-space model that the estimate and these noises make."""
        plain = replace(estimate.running_free(), firsts=estimate.firsts[:0], noise=self.observation)
        return plain.run(rows, process=self.process, before=before)


class Known(NamedTuple):
    """What the user says about the noises: their values, with NaN for a free one, and a negative log prior."""

    values: Noises
    penalty: Callable[[Noises], float]


def fit_noises(estimate: Estimate, rows: Rows, known: Known | None = None) -> Noises:
    """By likelihood, on the first few thousand observed values."""
    rows = rows.between(0, int((~np.isnan(rows.outputs)).sum(1).cumsum().searchsorted(MOST_VALUES)) + 1)
    seen, run = ~np.isnan(rows.outputs), estimate.run(rows)
    jumps = np.diff(np.where(seen, run.errors, np.nan), axis=0)
    observation = np.nansum(jumps**2, 0) / (4 * (~np.isnan(jumps)).sum(0).clip(1)) + LEAST_VARIANCE + ~seen.any(0)
    moves = np.diff(run.states, axis=0).var(0)
    process = moves * min(0.1, (observation / (np.nan_to_num(np.diff(rows.outputs, axis=0)).var(0) + 1e-12)).mean())
    guess = np.r_[process + LEAST_PROCESS_NOISE, observation]
    given = np.full(len(guess), np.nan)
    if known:
        held = np.concatenate(known.values)  # without a value for any state, if that is left open
        given[-len(held) :] = held
    free = np.isnan(given)
    origin = np.log(guess[free])

    def noises(values: np.ndarray) -> Noises:
        given[free] = np.exp(values)
        return Noises(*np.split(given.copy(), [estimate.size]))

    def penalty(values: np.ndarray) -> float:
        return 0.02 * ((values - origin) ** 2).sum() + (known.penalty(noises(values)) if known else 0.0)

    return noises(most_likely(lambda values: noises(values).filter(estimate, rows), penalty, origin, seen))


def most_likely(
    run: Callable[[np.ndarray], Predictions],
    penalty: Callable[[np.ndarray], float],
    values: np.ndarray,
    seen: np.ndarray,
    settled: float = 2.0,
) -> np.ndarray:
    """Fisher scoring of a filter's few parameters (K,), until a step gains under `settled` nats."""

    def attempt(values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        result = run(values)
        return result.loss + penalty(values), result.errors[seen], result.variances[seen]

    (loss, errors, variances), nudges = attempt(values), NUDGE * np.eye(len(values))
    for _ in range(SCORING_STEPS * bool(len(values))):
        nudged = [attempt(values + nudge) for nudge in nudges]
        gradient = np.array([part[0] - loss for part in nudged]) / NUDGE
        slopes = np.array(
            [np.r_[(e - errors) / np.sqrt(variances), np.log(v / variances) / 2**0.5] for _, e, v in nudged]
        )
        around = np.array([penalty(values + nudge) + penalty(values - nudge) for nudge in nudges])
        information = (slopes @ slopes.T + np.diag(np.abs(around - 2 * penalty(values)))) / NUDGE**2
        if not np.isfinite(information.sum() + gradient.sum()):
            break
        for damping in np.abs(gradient).max() * np.array([0.03, 0.3, 3, 30]) + 1e-6:
            step = -np.linalg.solve(information + damping * np.eye(len(values)), gradient).clip(-3, 3)
            if (trial := attempt(values + step))[0] < loss:
                break
        else:
            break
        gain, values, (loss, errors, variances) = loss - trial[0], values + step, trial
        if gain < settled:
            break
    return values


Fit = tuple[Estimate, Noises]
