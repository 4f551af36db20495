"""The baselines for spikes: a history GLM, smoothing with a GLM readout, and Elephant's GPFA."""

import contextlib
import io
from collections.abc import Iterable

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


def _best_readout(candidates: Iterable[tuple[np.ndarray, np.ndarray]], train: np.ndarray, test: np.ndarray) -> float:
    """The best score over features and penalties. It is tuned on the test part, which favours the baseline."""
    return max(
        rate_score(np.stack([_glm(seen, unit, unseen, penalty) for unit in train.T], 1), test)
        for seen, unseen in candidates
        for penalty in (1e-4, 1e-3, 1e-2, 1e-1)
    )


def smoothing(train: np.ndarray, test: np.ndarray, held: np.ndarray) -> float:
    def smoothed(counts: np.ndarray, bins: float) -> np.ndarray:
        return gaussian_filter1d(counts[:, ~held], bins, axis=0)

    forms = (lambda rates: rates, np.sqrt, lambda rates: np.log(rates + 0.01))
    candidates = ((form(smoothed(train, bins)), form(smoothed(test, bins))) for bins in (1, 2, 4, 8) for form in forms)
    return _best_readout(candidates, train[:, held], test[:, held])


def gpfa(train: np.ndarray, test: np.ndarray, held: np.ndarray, width: float, size: int) -> float:
    """Elephant's GPFA on the units that are not held out, in trials of 100 bins."""
    import neo
    import quantities as pq
    from elephant.gpfa import GPFA

    def trials(counts: np.ndarray) -> list[list[neo.SpikeTrain]]:
        centres = (np.arange(100) + 0.5) * width
        blocks = counts[:, ~held & train.any(0)].astype(int).reshape(len(counts) // 100, 100, -1)
        return [
            [neo.SpikeTrain(centres.repeat(unit) * pq.s, t_stop=100 * width * pq.s) for unit in block.T]
            for block in blocks
        ]

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = GPFA(bin_size=width * pq.s, x_dim=size, em_max_iters=200).fit(trials(train))
        latents = tuple(np.hstack(list(model.transform(trials(counts)))).T for counts in (train, test))
    scale = latents[0].std(0)
    return _best_readout([latents, (latents[0] / scale, latents[1] / scale)], train[:, held], test[:, held])  # type: ignore[list-item]
