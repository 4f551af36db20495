"""Validation of a plant: each block of its rows is forecast from the inputs by a fit to all the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.noises import Fit, Noises
from gpssm_torch.training.refine.rows import warm_up
from gpssm_torch.training.selection.validation import (
    FOLDS,
    LARGEST_ERROR,
    CrossValidation,
    Errors,
    blocks,
    one_step_loss,
    tempered,
)

CONTEXT = 500  # rows before a block that find its state
SHORT = 10  # rows in a short forecast. A long one spans its block
EVIDENCE = 1.5  # independent errors that a block is worth: one forecast's level, and a little for its shape


@dataclass
class Blocked:
    """A `Scheme` whose forecasts tile the rows."""

    rows: Rows

    @property
    def horizons(self) -> tuple[int, int]:
        return SHORT, len(self.rows.first)

    def weights(self, log_errors: np.ndarray, horizon: int) -> np.ndarray:
        return tempered(log_errors, EVIDENCE * FOLDS)

    def spans(self) -> list[tuple[int, int]]:
        return blocks(self.rows.outputs)

    def kept(self, start: int, stop: int) -> np.ndarray:
        return np.r_[:start, stop : len(self.rows.first)]

    def runs(self, start: int, stop: int, horizon: int) -> list[np.ndarray]:
        runs = []
        for first, last in self.rows.spans():
            begin, end = max(start, first + 1 + warm_up(last - first)), min(stop, last)
            runs += [np.arange(row - 1, min(row + horizon, end)) for row in range(begin, end, horizon)]
        return runs

    def forecaster(self, fit: Fit, runs: list[np.ndarray]) -> Callable[[Estimate], Errors]:
        states = fit[1].filter(fit[0], self.rows).states[[run[0] for run in runs]]
        return lambda estimate: self._forecasts(estimate, fit[1], runs, states)

    def _forecasts(self, estimate: Estimate, noises: Noises, runs: list[np.ndarray], states: np.ndarray) -> Errors:
        rows, index = self.rows, np.concatenate(runs)
        first = np.concatenate([np.arange(len(run)) == 0 for run in runs])
        blind = Rows(np.full((len(index), rows.outputs.shape[1]), np.nan), rows.inputs[index], first)
        free = replace(estimate.running_free(), firsts=states, noise=noises.observation)
        result = free.run(blind, process=noises.process)
        predictions = np.nan_to_num(-result.errors, nan=LARGEST_ERROR).clip(-LARGEST_ERROR, LARGEST_ERROR)
        return Errors((rows.outputs[index] - predictions)[~first], np.nan_to_num(result.variances, nan=np.inf)[~first])

    def judge(self, fits: Sequence[Fit]) -> CrossValidation:
        rows, loss = self.rows, 0.0
        results = [Errors(*np.full((2, *rows.outputs.shape), np.nan)) for _ in range(2)]
        for (estimate, noises), (start, stop) in zip(fits, self.spans(), strict=True):
            if stop == start:
                continue
            near = rows.between(low := max(0, start - CONTEXT), stop)
            filtered = noises.filter(estimate, near)
            loss += one_step_loss(filtered, near, slice(start - low, None))
            for result, horizon in zip(results, self.horizons, strict=True):
                if runs := self.runs(start, stop, horizon):
                    found = self._forecasts(estimate, noises, runs, filtered.states[[run[0] - low for run in runs]])
                    index = np.concatenate([run[1:] for run in runs])
                    result.values[index], result.variances[index] = found
        return CrossValidation(results[0], results[1], loss / len(rows.first))
