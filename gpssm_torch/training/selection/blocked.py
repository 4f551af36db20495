"""Blocked cross-validation, for a plant: each block is forecast from the inputs by a fit to all the other blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.noises import Fit, Noises
from gpssm_torch.training.refine.rows import warm_up
from gpssm_torch.training.selection.validation import (
    FOLDS,
    CrossValidation,
    Errors,
    Horizons,
    blocks,
    bounded,
    likelihood_weights,
    one_step_loss,
)

CONTEXT_ROWS = 500  # before a block, from which a filter finds its state
SHORT_HORIZON = 10  # a long forecast spans its block
# Errors along one forecast repeat each other. A block is worth one for its level, and a little for its shape.
INDEPENDENT_ERRORS_PER_BLOCK = 1.5


@dataclass
class Blocked:
    """A `Scheme` whose forecasts tile the rows."""

    rows: Rows

    @property
    def horizons(self) -> Horizons:
        return Horizons(SHORT_HORIZON, len(self.rows.first))

    def weights(self, log_errors: np.ndarray, horizon: int) -> np.ndarray:
        return likelihood_weights(log_errors, INDEPENDENT_ERRORS_PER_BLOCK * FOLDS)

    def spans(self) -> list[tuple[int, int]]:
        return blocks(self.rows.outputs)

    def kept(self, start: int, stop: int) -> np.ndarray:
        return np.r_[:start, stop : len(self.rows.first)]

    def runs(self, start: int, stop: int, horizon: int) -> list[np.ndarray]:
        runs = []
        for trial_start, trial_stop in self.rows.spans():
            begin = max(start, trial_start + 1 + warm_up(trial_stop - trial_start))
            end = min(stop, trial_stop)
            runs += [np.arange(row - 1, min(row + horizon, end)) for row in range(begin, end, horizon)]
        return runs

    def forecaster(self, fit: Fit, runs: list[np.ndarray]) -> Callable[[Estimate], Errors]:
        fitted, noises = fit
        origins = [run[0] for run in runs]
        states = noises.filter(fitted, self.rows).states[origins]
        return lambda estimate: self._free_run_errors(estimate, noises, runs, states)

    def judge(self, fits: Sequence[Fit]) -> CrossValidation:
        short = self._no_errors()
        long = self._no_errors()
        loss = 0.0
        for (estimate, noises), (start, stop) in zip(fits, self.spans(), strict=True):
            if stop == start:
                continue
            context_start = max(0, start - CONTEXT_ROWS)
            with_context = self.rows.between(context_start, stop)
            filtered = noises.filter(estimate, with_context)
            loss += one_step_loss(filtered, with_context, slice(start - context_start, None))
            for errors, horizon in zip((short, long), self.horizons, strict=True):
                runs = self.runs(start, stop, horizon)
                if not runs:
                    continue
                origins = [run[0] - context_start for run in runs]
                block_errors = self._free_run_errors(estimate, noises, runs, filtered.states[origins])
                forecast_rows = np.concatenate([run[1:] for run in runs])
                errors.values[forecast_rows] = block_errors.values
                errors.variances[forecast_rows] = block_errors.variances
        return CrossValidation(short, long, loss / len(self.rows.first))

    def _no_errors(self) -> Errors:
        shape = self.rows.outputs.shape
        return Errors(np.full(shape, np.nan), np.full(shape, np.nan))

    def _free_run_errors(
        self, estimate: Estimate, noises: Noises, runs: list[np.ndarray], states: np.ndarray
    ) -> Errors:
        """Each run is a trial that begins in its row of `states` (K, D), and has no outputs to correct it."""
        index = np.concatenate(runs)
        is_origin = np.concatenate([np.arange(len(run)) == 0 for run in runs])
        outputs = self.rows.outputs[index]
        unobserved = Rows(np.full(outputs.shape, np.nan), self.rows.inputs[index], is_origin)
        simulator = replace(estimate.running_free(), firsts=states, noise=noises.observation)
        result = simulator.run(unobserved, process=noises.process)
        predictions = bounded(-result.errors)  # the error of an unobserved output is minus its prediction
        variances = np.nan_to_num(result.variances, nan=np.inf)
        return Errors((outputs - predictions)[~is_origin], variances[~is_origin])
