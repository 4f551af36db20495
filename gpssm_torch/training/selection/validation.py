"""Cross-validation: forecast errors on training rows that an estimate was refitted without, and their scores.

A `Scheme` cuts the rows into FOLDS blocks, and says which rows the fit for each block may see. A candidate's score is

    log error = mean over blocks b and channels e of log RMSE(b, e).

If each block and channel has Gaussian errors of an unknown scale, n independent errors have a likelihood that is
proportional to RMSE⁻ⁿ. So the score is minus a log density, and exp(−n log error) weighs the candidates.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows
from gpssm_torch.training.refine.noises import Fit, Noises

FOLDS = 4  # each costs a refit of every candidate
LARGEST_ERROR = 1e3  # in standard units: a forecast that runs away counts as this far off
LARGEST_SURPRISE = 50  # a squared one-step error, over its variance, counts for no more: about seven deviations
ROWS_PER_OUTLIER = 200  # one error in so many is capped, beside the largest


class Errors(NamedTuple):
    """Forecast errors (T, E), with NaN where there are none, and the variances that the noises alone predict."""

    values: np.ndarray
    variances: np.ndarray


class CrossValidation(NamedTuple):
    """Errors of `short` and of `long` forecasts, and the one-step negative log density per row, less its constant."""

    short: Errors
    long: Errors
    loss: float

    @property
    def by_horizon(self) -> tuple[Errors, Errors]:
        """In the order of `Scheme.horizons`."""
        return self.short, self.long


class Horizons(NamedTuple):
    """The rows in a short forecast, and in a long one."""

    short: int
    long: int


class Scheme(Protocol):
    """How `rows` are divided into what a fit sees and what it forecasts."""

    rows: Rows

    @property
    def horizons(self) -> Horizons:
        """How far its forecasts go."""

    def weights(self, log_errors: np.ndarray, horizon: int) -> np.ndarray:
        """Each candidate's share of the forecasts at one of the `horizons`."""

    def spans(self) -> list[tuple[int, int]]:
        """The FOLDS blocks that are forecast."""

    def kept(self, start: int, stop: int) -> np.ndarray:
        """The index of the rows that the fit for this block may see."""

    def runs(self, start: int, stop: int, horizon: int) -> list[np.ndarray]:
        """A block's forecasts, each as the index of its origin and then of its rows."""

    def forecaster(self, fit: Fit, runs: list[np.ndarray]) -> Callable[[Estimate], Errors]:
        """The errors on `runs` but their origins, end to end, of estimates near the fit's, from its filter."""

    def judge(self, fits: Sequence[Fit]) -> CrossValidation:
        """Each block by its own fit."""


def observed_rows(values: np.ndarray) -> np.ndarray:
    """Which rows (T,) of `values` (T, E) are not all NaN."""
    return (~np.isnan(values)).any(1)


def bounded(predictions: np.ndarray) -> np.ndarray:
    """With LARGEST_ERROR for those that ran away."""
    return np.nan_to_num(predictions, nan=LARGEST_ERROR).clip(-LARGEST_ERROR, LARGEST_ERROR)


def one_step_loss(filtered: Predictions, rows: Rows, span: slice) -> float:
    """The negative log density of these rows, less its constant, with a cap on each value's."""
    variances = filtered.variances[span]
    surprises = (filtered.errors[span] ** 2 / variances).clip(max=LARGEST_SURPRISE)
    terms = np.nan_to_num(surprises + np.log(variances), nan=LARGEST_SURPRISE)
    observed = ~np.isnan(rows.outputs[span])
    return 0.5 * float(terms[observed].sum())


def blocks(values: np.ndarray) -> list[tuple[int, int]]:
    """FOLDS spans of `values` (T, E) with equally many observed rows. Some may be empty."""
    counts = observed_rows(values).cumsum()
    cuts = counts.searchsorted(counts[-1] * np.arange(1, FOLDS) / FOLDS, "right")
    return list(pairwise([0, *cuts.tolist(), len(values)]))


def folds(estimate: Estimate, scheme: Scheme) -> Iterator[tuple[Estimate, Rows]]:
    """For each block, the estimate with the first states of the rows that its fit may see, and those rows."""
    states = estimate.run(scheme.rows).states
    for start, stop in scheme.spans():
        index = scheme.kept(start, stop)
        rest = scheme.rows.take(index)
        yield estimate.starting_at(states[index][rest.first]), rest


def refits(estimate: Estimate, scheme: Scheme, descent: Descent, steps: int) -> list[Estimate]:
    """For each block, the estimate after up to `steps` steps on the rows that its fit may see."""
    return [descent.fit(start, rest, steps, update_priors=False) for start, rest in folds(estimate, scheme)]


def validate(estimate: Estimate, noises: Noises, scheme: Scheme, descent: Descent, steps: int) -> CrossValidation:
    """The errors of the estimate's `refits`, each on its block."""
    return scheme.judge([Fit(refit, noises) for refit in refits(estimate, scheme, descent, steps)])


def in_sample(estimate: Estimate, noises: Noises, scheme: Scheme) -> CrossValidation:
    """The errors on all the blocks of one estimate, with no refit."""
    return scheme.judge([Fit(estimate, noises)] * FOLDS)


def corrected_for_optimism(
    validation: CrossValidation, seen: CrossValidation, unseen: CrossValidation
) -> CrossValidation:
    """In-sample errors, made worse by as much as a similar model's are worse on `unseen` rows than on `seen` ones."""

    def corrected(errors: Errors, seen_errors: Errors, unseen_errors: Errors) -> Errors:
        ratio = np.exp(log_error(unseen_errors.values) - log_error(seen_errors.values))
        return errors._replace(values=errors.values * max(1.0, ratio))

    return CrossValidation(
        short=corrected(validation.short, seen.short, unseen.short),
        long=corrected(validation.long, seen.long, unseen.long),
        loss=validation.loss + max(0.0, unseen.loss - seen.loss),
    )


def geometric_mean(warm: CrossValidation, cold: CrossValidation) -> CrossValidation:
    """`warm`, with each block's errors at the geometric mean of their size there and in `cold`.

    A warm refit stays in the optimum that all the rows chose, which flatters it. A cold fit, from the start, has fewer
    rows, and may end in a worse optimum than the one that is being judged.
    """

    def rescaled(warm_errors: Errors, cold_errors: Errors) -> Errors:
        values = warm_errors.values.copy()
        for start, stop in blocks(values):
            if stop > start:
                ratio = mean_square(cold_errors.values[start:stop]) / (mean_square(values[start:stop]) + 1e-300)
                values[start:stop] *= ratio**0.25  # one root for the RMSE, and one for the mean
        return warm_errors._replace(values=values)

    return CrossValidation(
        short=rescaled(warm.short, cold.short), long=rescaled(warm.long, cold.long), loss=(warm.loss + cold.loss) / 2
    )


def mean_square(errors: np.ndarray) -> np.ndarray:
    """Of each channel (E,), or NaN without any errors. The few largest count as the next, so no one reading decides."""
    squares = np.sort(np.nan_to_num(errors**2), axis=0)  # the gaps come first, as zeros
    counts = (~np.isnan(errors)).sum(0)
    num_capped = 1 + counts // ROWS_PER_OUTLIER
    first_observed = len(squares) - counts.clip(1)
    largest_kept = np.maximum(len(squares) - 1 - num_capped, first_observed)
    ceiling = squares[largest_kept, np.arange(len(counts))]
    means = np.minimum(squares, ceiling).sum(0) / counts.clip(1)
    return np.where(counts > 0, means, np.nan)


def log_error(errors: np.ndarray) -> float:
    """The log RMSE of `errors` (T, E), averaged over blocks and channels."""
    squares = np.array([mean_square(errors[start:stop]) for start, stop in blocks(errors) if stop > start])
    squares = squares[~np.isnan(squares)]
    if not len(squares):
        return 0.0
    return 0.5 * float(np.log(squares + 1e-14).mean())


def likelihood_weights(log_errors: np.ndarray, num_independent: float, slack: float = 0.0) -> np.ndarray:
    """The predictive likelihood of each candidate, normalised, if its errors are worth so many independent ones.

    All that are within `slack` of the best count as equal.
    """
    excess = (log_errors - log_errors.min() - slack).clip(0)
    likelihoods = np.exp(-num_independent * excess)
    return likelihoods / likelihoods.sum()
