"""The linear model that a user would try first: an autoregression with inputs, tuned on the end of its data."""

from typing import NamedTuple

import numpy as np

from gpssm_torch.data.lags import Trials, filled, shifted
from gpssm_torch.data.series import Series, column_moments

LAGS = (1, 2, 3, 5, 8, 13, 20, 30)
RIDGES = (1e-6, 1e-2, 1.0)
MOST_REGRESSORS = 200
JOINT_CHANNELS = 8  # with more, each group of so many channels is regressed on its own past alone
VALIDATED_ROWS = 300
BOUND = 20.0  # standard deviations, beyond which a free run is held


class _Group(NamedTuple):
    """y[t] = (y[t − lags : t], u[t − lags : t + 1], 1) · weights + noise of deviation `std`, in standard units."""

    lags: int
    weights: np.ndarray
    std: np.ndarray

    def run(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Each row's prediction (T, E). A missing value is replaced by its own prediction."""
        width = self.lags * y.shape[1]
        result, own = _design(0 * y[:, :0], u, self.lags) @ self.weights[width:], self.weights[:width]
        known = np.pad(y, ((self.lags, 0), (0, 0)), "edge")
        known[: self.lags] = np.nan_to_num(known[: self.lags])
        for t, row in enumerate(result):
            row += known[t : t + self.lags].ravel() @ own
            known[t + self.lags] = np.where(np.isnan(y[t]), row.clip(-BOUND, BOUND), y[t])
        return result


def _design(y: np.ndarray, u: np.ndarray, lags: int) -> np.ndarray:
    return np.c_[shifted(y, range(-lags, 0)), shifted(u, range(-lags, 1)), np.ones(len(u))]


def _solve(outputs: Trials, inputs: Trials, lags: int) -> list[_Group]:
    """One fit for each ridge. Gaps are bridged among the regressors, and are no targets."""
    design = np.concatenate(
        [_design(filled(y), u, lags)[min(lags, len(y) // 2) :] for y, u in zip(outputs, inputs, strict=True)]
    )
    targets = np.concatenate([y[min(lags, len(y) // 2) :] for y in outputs])
    groups, seen = [], ~np.isnan(targets)
    systems = [
        (design[rows].T @ design[rows], design[rows].T @ y[rows]) for y, rows in zip(targets.T, seen.T, strict=True)
    ]
    for ridge in RIDGES:
        weights = np.stack([np.linalg.solve(gram + ridge * np.eye(len(gram)), pull) for gram, pull in systems], 1)
        variance = (np.nansum((targets - design @ weights) ** 2, 0) + ~seen.any(0)) / (seen.sum(0) - len(weights)).clip(
            1
        )
        groups.append(_Group(lags, weights, np.sqrt(variance).clip(1e-6)))
    return groups


def _tuned(outputs: Trials, inputs: Trials, horizon: int | None) -> _Group:
    """The lags and ridge that best forecast the last 30% of the rows, `horizon` rows ahead or in one run."""
    lengths = np.array([len(y) for y in outputs])
    cuts = (int(0.7 * lengths.sum()) - lengths.cumsum() + lengths).clip(0, lengths)
    early = [[part[:cut] for part, cut in zip(parts, cuts, strict=True) if cut] for parts in (outputs, inputs)]
    width, choices = outputs[0].shape[1] + inputs[0].shape[1], []
    for lags in (lags for lags in LAGS if lags == 1 or lags * width <= min(MOST_REGRESSORS, cuts.sum() / 3)):
        for ridge, group in enumerate(_solve(early[0], early[1], lags)):
            errors, room = [np.zeros(0)], VALIDATED_ROWS * (1 if horizon else 10)
            for y, u, cut in zip(outputs, inputs, cuts, strict=True):
                begin = max(cut, min(LAGS[-1], len(y) // 2))
                end, step = min(len(y), begin + room), horizon if horizon and horizon > 1 else len(y)
                for origin in range(begin, end, step):
                    span = slice(max(0, origin - lags), min(end, origin + step))
                    shown = y[span].copy()
                    shown[origin - span.start :] *= 1.0 if horizon == 1 else np.nan
                    errors.append((group.run(shown, u[span]) - y[span])[origin - span.start :].ravel())
                room -= max(0, end - begin)
            choices.append((np.nansum(np.concatenate(errors) ** 2), lags, ridge))
    _, lags, ridge = min(choices)
    return _solve(outputs, inputs, lags)[ridge]


class Autoregression:
    """An ARX model of `series`, tuned for forecasts of `horizon` rows, or for a free run. Units are the user's."""

    def __init__(self, series: Series, horizon: int | None = None) -> None:
        self.units = [
            (m.mean, np.where(m.std > 0, m.std, 1)) for m in map(column_moments, (series.outputs, series.inputs))
        ]
        outputs, inputs = zip(*map(self._standard, series.outputs, series.inputs), strict=True)
        self.spans = [slice(first, first + JOINT_CHANNELS) for first in range(0, series.output_dim, JOINT_CHANNELS)]
        self.groups = [_tuned([y[:, span] for y in outputs], list(inputs), horizon) for span in self.spans]
        self.std = np.concatenate([group.std for group in self.groups]) * self.units[0][1]  # (E,), one step ahead

    def _standard(self, y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (y - self.units[0][0]) / self.units[0][1], (u - self.units[1][0]) / self.units[1][1]

    def predict(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Each row (T, E) of `y` from the earlier ones and the inputs `u` (T, U). Rows of NaN are forecast."""
        y, u = self._standard(y, u)
        standard = np.hstack([group.run(y[:, span], u) for group, span in zip(self.groups, self.spans, strict=True)])
        return standard.clip(-BOUND, BOUND) * self.units[0][1] + self.units[0][0]
