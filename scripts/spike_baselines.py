"""The baselines for spikes: a history GLM, and smoothing and Elephant's GPFA with a GLM readout."""

import contextlib
import io
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import poisson
from sklearn.linear_model import PoissonRegressor


def bits_per_spike(log_likelihood: float, counts: np.ndarray) -> float:
    """Above each unit's own mean count on the scored data."""
    return float((log_likelihood - poisson.logpmf(counts, counts.mean(0)).sum()) / (counts.sum() * np.log(2)))


def rate_score(rates: np.ndarray, counts: np.ndarray) -> float:
    return bits_per_spike(poisson.logpmf(counts, rates).sum(), counts)


def _glm(features: np.ndarray, counts: np.ndarray, test: np.ndarray, penalty: float) -> np.ndarray:
    if not counts.any():
        return np.full(len(test), 1e-6)
    return PoissonRegressor(alpha=penalty, solver="newton-cholesky").fit(features, counts).predict(test)


def history_glm(counts: np.ndarray, train: int, width: float) -> float:
    """A Poisson GLM on the last 40 bins, and on exponential averages over 0.5, 2 and 8 s, for counts (T,)."""
    mean = counts[:train].mean()
    lags = [np.r_[np.zeros(lag), counts[:-lag] - mean] for lag in range(1, 41)]
    averages = [lfilter([width / tau], [1, width / tau - 1], lags[0]) for tau in (0.5, 2, 8)]
    features = np.stack(lags + averages, 1)
    return rate_score(_glm(features[:train], counts[:train], features[train:], 1e-4), counts[train:])


Trials = list[np.ndarray]


def _read_out(
    features: Callable[[Trials], np.ndarray], train: Trials, test: Trials, held: np.ndarray, penalty: float
) -> float:
    """Poisson regressions of the `held` units on standardised features of the others."""
    seen, unseen, counts = features(train), features(test), np.concatenate(train)[:, held]
    seen, unseen = ((rows - seen.mean(0)) / (seen.std(0) + 1e-9) for rows in (seen, unseen))
    rates = np.stack([_glm(seen, unit, unseen, penalty) for unit in counts.T], 1)
    return rate_score(np.minimum(rates, counts.max(0) + 1), np.concatenate(test)[:, held])


def _tuned(options: Iterable[Callable[[Trials], np.ndarray]], train: Trials, test: Trials, held: np.ndarray) -> float:
    """With the features and the penalty that do best on a quarter of the training data."""
    cut = len(train[0]) * 3 // 4
    first, second = (
        ([t for k, t in enumerate(train) if k % 4], train[::4])
        if len(train) > 1
        else ([train[0][:cut]], [train[0][cut:]])
    )
    some = held & (np.cumsum(held) <= 30)
    features, penalty = max(
        product(options, (0.003, 0.03, 0.3)), key=lambda pair: _read_out(pair[0], first, second, some, pair[1])
    )
    return _read_out(features, train, test, held, penalty)


def smoothed(trials: Trials, bins: float, units: Any = slice(None)) -> np.ndarray:
    return np.sqrt(np.concatenate([gaussian_filter1d(trial[:, units], bins, axis=0) for trial in trials]))


def smoothing(train: Trials, test: Trials, held: np.ndarray) -> float:
    return _tuned([partial(smoothed, bins=bins, units=~held) for bins in (0.7, 1.5, 3.0)], train, test, held)


def gpfa(train: Trials, test: Trials, held: np.ndarray, size: int) -> float:
    """On trials in bins of 20 ms, which it was made for."""
    import neo
    import quantities as pq
    from elephant.gpfa import GPFA

    def trains(trial: np.ndarray) -> list[neo.SpikeTrain]:
        centres = 20 * np.arange(len(trial)) + 10.0
        return [
            neo.SpikeTrain(centres.repeat(unit) * pq.ms, t_stop=20 * len(trial) * pq.ms)
            for unit in trial[:, ~held].astype(int).T
        ]

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = GPFA(bin_size=20 * pq.ms, x_dim=size, em_max_iters=100).fit(list(map(trains, train)))
        found = model.transform(list(map(trains, train + test)), returned_data=["latent_variable"])
    latents = {id(trial): np.asarray(own, float).T for trial, own in zip(train + test, found, strict=True)}
    return _tuned([lambda trials: np.concatenate([latents[id(trial)] for trial in trials])], train, test, held)
