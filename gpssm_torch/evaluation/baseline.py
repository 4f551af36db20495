"""The linear model that a user would try first: an autoregression with inputs, or ARX model (Ljung, 1999).

In standard units, with p lags,

    y[t] = A₁ y[t − 1] + ... + Aₚ y[t − p] + B₀ u[t] + ... + Bₚ u[t − p] + c + noise.

The weights come from ridge regression. The lags and the penalty are those whose fit to the early rows best forecasts
the late ones, at the horizon that the model is wanted for. The chosen model is then fitted to all the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpssm_torch.data.lags import Trials, filled, shifted
from gpssm_torch.data.series import Series, column_moments

# The search is coarse, because a baseline must cost little beside the model that it is compared with.
LAGS = (1, 2, 3, 5, 8, 13, 20, 30)
PENALTIES = (1e-6, 1e-2, 1.0)
MOST_REGRESSORS = 200
FEWEST_ROWS_PER_REGRESSOR = 3
JOINT_CHANNELS = 8  # with more, each group of so many channels is regressed on that group's past alone
FITTED_SHARE = 0.7  # of the rows, during the search
VALIDATED_ROWS = 300
VALIDATED_FREE_RUN_ROWS = 3000  # a free run's errors are correlated for longer, so it needs more rows

BOUND = 20.0  # standard deviations, at which an unstable free run is held
SMALLEST_STD = 1e-6  # of the noise, so that an exact fit still has a density


class Autoregression:
    """An ARX model of `series`, tuned for forecasts of `horizon` rows, or for a free run. Units are the user's.

    Attributes:
        std: Of the error one step ahead, shape (E,).
    """

    def __init__(self, series: Series, horizon: int | None = None) -> None:
        self._output_units = _Units.of(series.outputs)
        self._input_units = _Units.of(series.inputs)
        outputs = [self._output_units.standardise(trial) for trial in series.outputs]
        inputs = [self._input_units.standardise(trial) for trial in series.inputs]
        self._groups = [slice(first, first + JOINT_CHANNELS) for first in range(0, series.output_dim, JOINT_CHANNELS)]
        self._fits = []
        for channels in self._groups:
            group_outputs = [trial[:, channels] for trial in outputs]
            self._fits.append(_tuned_fit(group_outputs, inputs, horizon))
        self.std = np.concatenate([fit.std for fit in self._fits]) * self._output_units.scale

    def predict(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Each row (T, E) of `y` from the earlier ones and the inputs `u` (T, U). Rows of NaN are forecast."""
        outputs = self._output_units.standardise(y)
        inputs = self._input_units.standardise(u)
        predictions = [
            fit.predict(outputs[:, channels], inputs) for fit, channels in zip(self._fits, self._groups, strict=True)
        ]
        return self._output_units.restore(np.hstack(predictions).clip(-BOUND, BOUND))


class _Units(NamedTuple):
    """The map of some columns to zero mean and unit variance."""

    mean: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(trials: Trials) -> "_Units":
        moments = column_moments(trials)
        return _Units(moments.mean, np.where(moments.std > 0, moments.std, 1))

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.scale

    def restore(self, values: np.ndarray) -> np.ndarray:
        return values * self.scale + self.mean


class _ArxFit(NamedTuple):
    """The model of one group of E channels, in standard units."""

    lags: int
    weights: np.ndarray  # (K, E), for the K columns of `_design`
    std: np.ndarray  # (E,), of the noise

    def predict(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Each row's prediction (T, E). A missing value is replaced by its prediction, for the rows after it."""
        num_lagged_outputs = self.lags * y.shape[1]
        output_weights = self.weights[:num_lagged_outputs]
        input_weights = self.weights[num_lagged_outputs:]
        no_outputs = np.empty((len(y), 0))
        predictions = _design(no_outputs, u, self.lags) @ input_weights

        history = np.pad(y, ((self.lags, 0), (0, 0)), "edge")  # y[t] is history[t + lags]
        history[: self.lags] = np.nan_to_num(history[: self.lags])
        for t, prediction in enumerate(predictions):
            prediction += history[t : t + self.lags].ravel() @ output_weights
            history[t + self.lags] = np.where(np.isnan(y[t]), prediction.clip(-BOUND, BOUND), y[t])
        return predictions


def _design(y: np.ndarray, u: np.ndarray, lags: int) -> np.ndarray:
    """Row t holds y[t − lags : t], u[t − lags : t + 1] and 1."""
    return np.c_[shifted(y, range(-lags, 0)), shifted(u, range(-lags, 1)), np.ones(len(u))]


def _regression_rows(outputs: Trials, inputs: Trials, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The design (N, K) and the targets (N, E). Gaps are bridged in the design, and stay NaN in the targets."""
    designs = []
    targets = []
    for y, u in zip(outputs, inputs, strict=True):
        first = min(lags, len(y) // 2)  # earlier rows lack a full past, but a short trial keeps half
        designs.append(_design(filled(y), u, lags)[first:])
        targets.append(y[first:])
    return np.concatenate(designs), np.concatenate(targets)


def _fit_each_penalty(outputs: Trials, inputs: Trials, lags: int) -> dict[float, _ArxFit]:
    design, targets = _regression_rows(outputs, inputs, lags)
    num_regressors = design.shape[1]
    observed = ~np.isnan(targets)
    normal_equations = []  # for each channel, since each has different gaps
    for target, rows in zip(targets.T, observed.T, strict=True):
        gram = design[rows].T @ design[rows]
        projection = design[rows].T @ target[rows]
        normal_equations.append((gram, projection))
    degrees_of_freedom = (observed.sum(0) - num_regressors).clip(1)

    fits = {}
    for penalty in PENALTIES:
        ridge = penalty * np.eye(num_regressors)
        weights = np.stack([np.linalg.solve(gram + ridge, projection) for gram, projection in normal_equations], 1)
        squared_errors = np.nansum((targets - design @ weights) ** 2, 0)
        variance = np.where(observed.any(0), squared_errors / degrees_of_freedom, 1.0)
        fits[penalty] = _ArxFit(lags, weights, np.sqrt(variance).clip(SMALLEST_STD))
    return fits


def _tuned_fit(outputs: Trials, inputs: Trials, horizon: int | None) -> _ArxFit:
    """With the lags and the penalty that best forecast the late rows, `horizon` rows ahead or in one run."""
    lengths = np.array([len(y) for y in outputs])
    trial_starts = lengths.cumsum() - lengths
    num_fitted = int(FITTED_SHARE * lengths.sum())
    cuts = (num_fitted - trial_starts).clip(0, lengths)  # how many of each trial's rows are fitted
    early_outputs = [y[:cut] for y, cut in zip(outputs, cuts, strict=True) if cut > 0]
    early_inputs = [u[:cut] for u, cut in zip(inputs, cuts, strict=True) if cut > 0]

    regressors_per_lag = outputs[0].shape[1] + inputs[0].shape[1]
    most_regressors = min(MOST_REGRESSORS, num_fitted / FEWEST_ROWS_PER_REGRESSOR)
    scores = []
    for lags in LAGS:
        if lags > 1 and lags * regressors_per_lag > most_regressors:
            break
        for penalty, fit in _fit_each_penalty(early_outputs, early_inputs, lags).items():
            scores.append((_validation_loss(fit, outputs, inputs, cuts, horizon), lags, penalty))
    _, best_lags, best_penalty = min(scores)
    return _fit_each_penalty(outputs, inputs, best_lags)[best_penalty]


def _validation_loss(fit: _ArxFit, outputs: Trials, inputs: Trials, cuts: np.ndarray, horizon: int | None) -> float:
    """The sum of squared errors on the first rows after the cuts."""
    rows_left = VALIDATED_ROWS if horizon else VALIDATED_FREE_RUN_ROWS
    errors = [np.zeros(0)]
    for y, u, cut in zip(outputs, inputs, cuts, strict=True):
        warm_up = min(max(LAGS), len(y) // 2)  # the same for all lags, so that they are scored on the same rows
        start = max(cut, warm_up)
        stop = min(len(y), start + rows_left)
        errors.extend(_forecast_errors(fit, y[:stop], u[:stop], start, horizon))
        rows_left -= stop - start
    return np.nansum(np.concatenate(errors) ** 2)


def _forecast_errors(
    fit: _ArxFit, y: np.ndarray, u: np.ndarray, start: int, horizon: int | None
) -> Iterator[np.ndarray]:
    """The flattened errors of consecutive forecasts that cover the rows from `start` on."""
    # A free run is one long forecast. Predictions one step ahead also take one pass, with no row hidden.
    rows_per_run = horizon if horizon and horizon > 1 else max(1, len(y))
    for origin in range(start, len(y), rows_per_run):
        rows = slice(max(0, origin - fit.lags), origin + rows_per_run)
        num_context = origin - rows.start
        visible = y[rows].copy()
        if horizon != 1:
            visible[num_context:] = np.nan
        errors = fit.predict(visible, u[rows]) - y[rows]
        yield errors[num_context:].ravel()
