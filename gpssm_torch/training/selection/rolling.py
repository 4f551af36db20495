"""Validation of a series without inputs: forecasts from rolling origins, by fits to the rows before them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.noises import Fit, Noises
from gpssm_torch.training.refine.rows import warm_up
from gpssm_torch.training.selection.validation import (
    FOLDS,
    LARGEST_ERROR,
    CrossValidation,
    Errors,
    one_step_loss,
    tempered,
)

FIRST_SHARE = 0.4  # of the rows, which no forecast is about
ORIGINS = 20  # in a block
PAIRS = 12  # of sampled paths from each origin, under a nonlinear model
EVIDENCE, MOST_EVIDENCE = 3.0, 30.0  # independent errors that a horizon's worth of rows gives, and all of them
SLACK = 2.0  # standard errors


@dataclass
class Rolling:
    """A `Scheme` whose forecasts overlap. It judges their means, which under noise no single run follows."""

    rows: Rows

    @property
    def horizons(self) -> tuple[int, int]:
        length = max(stop - start for start, stop in self.rows.spans())
        return int(np.clip(length // 20, 2, 8)), int(np.clip(length // 6, 3, 30))

    def weights(self, log_errors: np.ndarray, horizon: int) -> np.ndarray:
        """Among forecasts that a short series cannot tell apart, the plain average is hard to beat."""
        judged = (1 - FIRST_SHARE) * (~np.isnan(self.rows.outputs)).any(1).sum()
        evidence = EVIDENCE * float(judged) / horizon
        return tempered(log_errors, min(MOST_EVIDENCE, evidence), SLACK / evidence**0.5)

    def spans(self) -> list[tuple[int, int]]:
        counts = (~np.isnan(self.rows.outputs)).any(1).cumsum()
        edges = counts.searchsorted(counts[-1] * np.linspace(FIRST_SHARE, 1, FOLDS + 1)[:-1], "right")
        return list(pairwise([*edges.tolist(), len(counts)]))

    def kept(self, start: int, stop: int) -> np.ndarray:
        return np.arange(start)

    def runs(self, start: int, stop: int, horizon: int) -> list[np.ndarray]:
        firsts = [
            (row, last)
            for first, last in self.rows.spans()
            for row in range(max(start, first + 1 + warm_up(last - first)), min(stop, last))
        ]
        chosen = np.unique(np.linspace(0, len(firsts) - 1, min(len(firsts), ORIGINS)).astype(int))
        return [np.arange(firsts[k][0] - 1, min(firsts[k][0] + horizon, firsts[k][1])) for k in chosen]

    def forecaster(self, fit: Fit, runs: list[np.ndarray]) -> Callable[[Estimate], Errors]:
        beliefs, longest = fit[1].filter(fit[0], self.rows, [run[1] for run in runs]).beliefs, max(map(len, runs)) - 1
        return lambda estimate: self._errors(_moments(estimate, fit[1], beliefs, longest), runs)

    def _errors(self, moments: tuple[np.ndarray, np.ndarray], runs: list[np.ndarray]) -> Errors:
        means, variances = (
            np.concatenate([own[: len(run) - 1] for own, run in zip(part, runs, strict=True)]) for part in moments
        )
        means = np.nan_to_num(means, nan=LARGEST_ERROR).clip(-LARGEST_ERROR, LARGEST_ERROR)
        actual = self.rows.outputs[np.concatenate([run[1:] for run in runs])]
        return Errors(actual - means, np.nan_to_num(variances, nan=np.inf))

    def judge(self, fits: Sequence[Fit]) -> CrossValidation:
        nothing, loss = Errors(*np.zeros((2, 0, self.rows.outputs.shape[1]))), 0.0
        found = [[nothing], [nothing]]
        for (estimate, noises), (start, stop) in zip(fits, self.spans(), strict=True):
            if not (runs := self.runs(start, stop, self.horizons[1])):
                continue
            filtered = noises.filter(estimate, self.rows.between(0, stop), [run[1] for run in runs])
            loss += one_step_loss(filtered, self.rows, slice(start, stop))
            moments = _moments(estimate, noises, filtered.beliefs, self.horizons[1])
            for errors, horizon in zip(found, self.horizons, strict=True):
                errors.append(self._errors(moments, [run[: horizon + 1] for run in runs]))
        short, long = (Errors(*map(np.concatenate, zip(*errors, strict=True))) for errors in found)
        return CrossValidation(short, long, loss / max(1, len(self.rows.first) - self.spans()[0][0]))


def _moments(
    estimate: Estimate, noises: Noises, beliefs: list[tuple[np.ndarray, np.ndarray]], horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs' means and variances (K, H, E) from K predicted states."""
    x, covariances = map(np.array, zip(*beliefs, strict=True))
    (f, h), means, variances = estimate.maps, [], []
    if not any(part.weights.any() for part in estimate.maps):
        readout, noise = h.linear[:, :-1], noises.observation
        for _ in range(horizon):
            means.append(x @ h.linear[:, :-1].T + h.linear[:, -1])
            variances.append(((readout @ covariances) * readout).sum(-1) + noise)
            x, noise = x @ f.linear[:, :-1].T + f.linear[:, -1], noise + readout**2 @ noises.process
            readout = readout @ f.linear[:, :-1]
        return np.stack(means, 1), np.stack(variances, 1)
    rng, shape = np.random.default_rng(0), (len(x), 2 * PAIRS, -1)

    def normal() -> np.ndarray:
        half = rng.standard_normal((shape[0], PAIRS, estimate.size))
        return np.concatenate([half, -half], 1)

    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    x = (x[:, None] + (normal() * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)).reshape(-1, estimate.size)
    for _ in range(horizon):
        outputs = h(x).reshape(shape)
        means.append(outputs.mean(1))
        variances.append(outputs.var(1) + noises.observation)
        x = f(x) + normal().reshape(x.shape) * np.sqrt(noises.process)
    return np.stack(means, 1), np.stack(variances, 1)
