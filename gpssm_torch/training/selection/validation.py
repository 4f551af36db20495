"""Forecast errors on training rows that an estimate was refitted without, and the scores that they give."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows
from gpssm_torch.training.refine.noises import Fit, Noises

FOLDS = 4
LARGEST_ERROR = 1e3


class Errors(NamedTuple):
    """Forecast errors (T, E), with NaN where there are none, and the variances that the noises alone predict."""

    values: np.ndarray
    variances: np.ndarray


class CrossValidation(NamedTuple):
    """Errors of `short` and of `long` forecasts, and the one-step negative log density per row, less its constant."""

    short: Errors
    long: Errors
    loss: float


class Scheme(Protocol):
    """How `rows` are divided into what a fit sees and what it forecasts."""

    rows: Rows

    @property
    def horizons(self) -> tuple[int, int]:
        """Of short and of long forecasts, in rows."""

    def weights(self, log_errors: np.ndarray, horizon: int) -> np.ndarray:
        """Each candidate's share of the forecasts at one of the `horizons`."""

    def spans(self) -> list[tuple[int, int]]:
        """The FOLDS blocks that are forecast."""

    def kept(self, start: int, stop: int) -> np.ndarray:
        """The index of the rows that the fit for this block may see."""

    def runs(self, start: int, stop: int, horizon: int) -> list[np.ndarray]:
        """A block's forecasts, each as the index of its origin and then of its rows."""

    def forecaster(self, fit: "Fit", runs: list[np.ndarray]) -> Callable[[Estimate], Errors]:
        """The errors on `runs` but their origins, end to end, of estimates near the fit's, from its filter."""

    def judge(self, fits: Sequence["Fit"]) -> CrossValidation:
        """Each block by its own fit."""


def one_step_loss(filtered: Predictions, rows: Rows, span: slice) -> float:
    """The negative log density of these rows, less its constant, with a cap on each value's."""
    terms = (filtered.errors[span] ** 2 / filtered.variances[span]).clip(max=50) + np.log(filtered.variances[span])
    return 0.5 * float(np.nan_to_num(terms, nan=50)[~np.isnan(rows.outputs[span])].sum())


def blocks(values: np.ndarray) -> list[tuple[int, int]]:
    """Spans of `values` (T, E) with equally many rows that are not all NaN."""
    counts = (~np.isnan(values)).any(1).cumsum()
    return list(
        pairwise([0, *counts.searchsorted(counts[-1] * np.arange(1, FOLDS) / FOLDS, "right").tolist(), len(values)])
    )


def folds(estimate: Estimate, scheme: Scheme) -> Iterator[tuple[Estimate, Rows]]:
    """For each block, the rows that its fit may see, and the estimate with their first states."""
    states = estimate.run(scheme.rows).states
    for span in scheme.spans():
        rest = scheme.rows.take(index := scheme.kept(*span))
        yield estimate.starting_at(states[index][rest.first]), rest


def validate(estimate: Estimate, noises: Noises, scheme: Scheme, descent: Descent, steps: int) -> CrossValidation:
    """The verdict after up to `steps` steps on the rows that each block's fit may see."""
    return scheme.judge([(descent.fit(*fold, steps, priors=False), noises) for fold in folds(estimate, scheme)])


def inflated(validation: CrossValidation, before: CrossValidation, after: CrossValidation) -> CrossValidation:
    """`verdict`, made worse by as much as `after` is worse than `before`."""
    short, long = (
        own._replace(values=own.values * max(1.0, np.exp(log_error(late.values) - log_error(early.values))))
        for own, early, late in zip(validation[:2], before[:2], after[:2], strict=True)
    )
    return CrossValidation(short, long, validation.loss + max(0.0, after.loss - before.loss))


def between(warm: CrossValidation, cold: CrossValidation) -> CrossValidation:
    """`warm`, with each block's errors at the geometric mean of their size there and in `cold`.

    A refit stays in the optimum that all the rows chose, which flatters it. A fit from the start has fewer rows, and
    may end in a worse optimum than the one that is being judged.
    """
    results = [errors._replace(values=errors.values.copy()) for errors in warm[:2]]
    for own, other in zip(results, cold[:2], strict=True):
        for start, stop in blocks(own.values):
            if stop == start:
                continue
            ratio = mean_square(other.values[start:stop]) / (mean_square(own.values[start:stop]) + 1e-300)
            own.values[start:stop] *= ratio**0.25
    return CrossValidation(results[0], results[1], (warm.loss + cold.loss) / 2)


def mean_square(errors: np.ndarray) -> np.ndarray:
    """Of each channel (E,), or NaN without any errors. The few largest count as the next, so no one reading decides."""
    squares, counts = np.sort(np.nan_to_num(errors**2), axis=0), (~np.isnan(errors)).sum(0)
    ceiling = squares[
        np.maximum(len(squares) - 2 - counts // 200, len(squares) - counts.clip(1)), np.arange(len(counts))
    ]
    return np.where(counts > 0, np.minimum(squares, ceiling).sum(0) / counts.clip(1), np.nan)


def log_error(errors: np.ndarray) -> float:
    """The log RMSE, averaged over blocks and channels: minus a log density in which each has a scale of its own."""
    squares = np.array([mean_square(errors[start:stop]) for start, stop in blocks(errors) if stop > start])
    squares = squares[~np.isnan(squares)]
    return 0.5 * float(np.log(squares + 1e-14).mean()) if len(squares) else 0.0


def tempered(log_errors: np.ndarray, evidence: float, slack: float = 0.0) -> np.ndarray:
    """The predictive likelihood of each candidate, normalised, if its errors are worth so many independent ones.

    All that are within `slack` of the best count as equal.
    """
    likelihoods = np.exp(-evidence * (log_errors - log_errors.min() - slack).clip(0))
    return likelihoods / likelihoods.sum()
