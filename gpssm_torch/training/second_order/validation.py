"""Judging an estimate by its forecasts of blocks of the training rows that it was refitted without."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpssm_torch.training.second_order.descent import Descent
from gpssm_torch.training.second_order.estimate import Estimate, Rows
from gpssm_torch.training.second_order.noises import Noises
from gpssm_torch.training.second_order.rows import warm_up

FOLDS = 4
CONTEXT = 500  # rows before a block that find its state
SHORT = 10  # rows in a short forecast. A long one spans its block
EVIDENCE = 1.5  # independent errors that a block is worth: one forecast's level, and a little for its shape
LARGEST_ERROR = 1e3


class Errors(NamedTuple):
    """Forecast errors (T, E), with NaN where there are none, and the variances that the noises alone predict."""

    values: np.ndarray
    variances: np.ndarray


class Verdict(NamedTuple):
    """Errors of `short` and of `long` forecasts, and the one-step negative log density per row, less its constant."""

    short: Errors
    long: Errors
    loss: float


def blocks(values: np.ndarray) -> list[tuple[int, int]]:
    """Spans of `values` (T, E) with equally many rows that are not all NaN."""
    counts = (~np.isnan(values)).any(1).cumsum()
    return list(
        pairwise([0, *counts.searchsorted(counts[-1] * np.arange(1, FOLDS) / FOLDS, "right").tolist(), len(values)])
    )


def origins(rows: Rows, start: int, stop: int, horizon: int) -> list[np.ndarray]:
    """Forecasts that tile rows `start:stop`, each as the index of its origin and then of its rows."""
    runs = []
    for first, last in rows.spans():
        begin, end = max(start, first + 1 + warm_up(last - first)), min(stop, last)
        runs += [np.arange(row - 1, min(row + horizon, end)) for row in range(begin, end, horizon)]
    return runs


def forecasts(estimate: Estimate, noises: Noises, rows: Rows, runs: list[np.ndarray], states: np.ndarray) -> Errors:
    """The errors on each of `runs` but its origin, end to end, from the filtered `states` (K, D) at the origins."""
    index, first = np.concatenate(runs), np.concatenate([np.arange(len(run)) == 0 for run in runs])
    blind = Rows(np.full((len(index), rows.outputs.shape[1]), np.nan), rows.inputs[index], first)
    result = replace(estimate.running_free(), firsts=states, noise=noises.observation).run(
        blind, process=noises.process
    )
    predictions = np.nan_to_num(-result.errors, nan=LARGEST_ERROR).clip(-LARGEST_ERROR, LARGEST_ERROR)
    return Errors((rows.outputs[index] - predictions)[~first], np.nan_to_num(result.variances, nan=np.inf)[~first])


def judge(fits: Sequence[tuple[Estimate, Noises]], rows: Rows) -> Verdict:
    """Each block by its own fit."""
    length, loss = len(rows.first), 0.0
    results = [Errors(*np.full((2, *rows.outputs.shape), np.nan)) for _ in range(2)]
    for (estimate, noises), (start, stop) in zip(fits, blocks(rows.outputs), strict=True):
        low = max(0, start - CONTEXT)
        if stop == start:
            continue
        filtered = noises.filter(estimate, rows.between(low, stop))
        terms = (filtered.errors**2 / filtered.variances).clip(max=50) + np.log(filtered.variances)
        loss += 0.5 * np.nan_to_num(terms, nan=50)[start - low :][~np.isnan(rows.outputs[start:stop])].sum()
        for result, horizon in zip(results, (SHORT, length), strict=True):
            if runs := origins(rows, start, stop, horizon):
                found = forecasts(estimate, noises, rows, runs, filtered.states[[run[0] - low for run in runs]])
                index = np.concatenate([run[1:] for run in runs])
                result.values[index], result.variances[index] = found
    return Verdict(results[0], results[1], loss / length)


def folds(estimate: Estimate, rows: Rows) -> Iterator[tuple[Estimate, Rows]]:
    """For each block, the other rows, and the estimate with their first states."""
    states = estimate.run(rows).states
    for start, stop in blocks(rows.outputs):
        index = np.r_[:start, stop : len(states)]
        rest = rows.take(index)
        yield estimate.starting_at(states[index][rest.first]), rest


def validate(estimate: Estimate, noises: Noises, rows: Rows, descent: Descent, steps: int) -> Verdict:
    """`judge`, after up to `steps` steps on the rows outside each block."""
    return judge([(descent.fit(*fold, steps, priors=False), noises) for fold in folds(estimate, rows)], rows)


def inflated(verdict: Verdict, before: Verdict, after: Verdict) -> Verdict:
    """`verdict`, made worse by as much as `after` is worse than `before`."""
    short, long = (
        own._replace(values=own.values * max(1.0, np.exp(log_error(late.values) - log_error(early.values))))
        for own, early, late in zip(verdict[:2], before[:2], after[:2], strict=True)
    )
    return Verdict(short, long, verdict.loss + max(0.0, after.loss - before.loss))


def between(warm: Verdict, cold: Verdict) -> Verdict:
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
    return Verdict(results[0], results[1], (warm.loss + cold.loss) / 2)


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


def weights(log_errors: np.ndarray) -> np.ndarray:
    """The predictive likelihood of each candidate, normalised. Errors along one forecast mostly repeat each other."""
    likelihoods = np.exp(-EVIDENCE * FOLDS * (log_errors - log_errors.min()))
    return likelihoods / likelihoods.sum()
