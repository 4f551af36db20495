"""First guesses of the hidden states behind counts.

Smoothed counts look far more predictable than they are, so these starts state their dynamics outright.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.signal import welch

from gpssm_torch.data.lags import Trials
from gpssm_torch.training.starts.real import Start, principal_components, standardised

SLOW_BINS = (100.0, 15.0, 400.0, 4.0)  # time constants of successive rate states
MOST_FOUND_STATES = 16
RHYTHM_CYCLES = 2.0  # an oscillator's time constant


def _deviations(counts: Trials) -> Trials:
    """Variance-stabilised counts around each unit's mean, with zeros in the gaps."""
    roots = [np.sqrt(trial + 0.375) for trial in counts]
    rows = np.concatenate(roots)
    centre = np.nansum(rows, 0) / np.maximum(1, (~np.isnan(rows)).sum(0))
    return [np.nan_to_num(trial - centre) for trial in roots]


def spectral_peak(signals: Trials) -> float:
    """The frequency, in cycles per row, at which signals (T,) most stand out from the spectrum on both sides."""
    window = min(256, max(map(len, signals)))
    spectra = [len(s) * welch(s, nperseg=min(window, len(s)), nfft=1024)[1] for s in signals if len(s) > 1]
    power = gaussian_filter1d(np.sum(spectra, 0), 3)
    frequencies = np.arange(len(power)) / 1024
    # Prominence, because drifting rates put the most power of all at frequency zero.
    prominence = [
        power[i] - max(power[i // 2 : i + 1].min(), power[i : 2 * i + 1].min()) if 3 / window <= f <= 0.3 else 0
        for i, f in enumerate(frequencies)
    ]
    return float(frequencies[np.argmax(prominence)]) or 0.1


def _analytic(signal: np.ndarray, frequency: float) -> np.ndarray:
    """The band around `frequency`, as a point (T, 2) that circles the origin."""
    carrier = np.exp(2j * np.pi * frequency * np.arange(len(signal)))
    band = gaussian_filter1d(signal / carrier, 0.7 / frequency, mode="constant") * carrier
    return np.c_[band.real, band.imag]


def _rates(signals: Trials, count: int) -> tuple[Trials, np.ndarray]:
    """`count` slow states, and how much of each survives a step."""
    channels = signals[0].shape[1]
    scales = np.array([SLOW_BINS[k // channels % len(SLOW_BINS)] for k in range(count)])
    states = [np.zeros((len(trial), count)) for trial in signals]
    for state, trial in zip(states, signals, strict=True):
        for k, scale in enumerate(scales):
            state[:, k] = gaussian_filter1d(trial[:, k % channels], scale / 2)
    return states, np.exp(-1 / scales)


def oscillator(counts: Trials, size: int, second_order: bool) -> Start:
    """An oscillator at the spectral peak, and slow states for drifting rates in whatever states are left."""
    signals = principal_components(_deviations(counts), size)
    frequency = spectral_peak([trial[:, 0] for trial in signals])
    radius, turn = np.exp(-frequency / RHYTHM_CYCLES), 2 * np.pi * frequency
    rotation = radius * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    slow, memory = _rates(signals, size - 2)
    states = [np.c_[_analytic(trial[:, 0], frequency), rest] for trial, rest in zip(signals, slow, strict=True)]
    if second_order:  # the dynamics then come from the regression, which the integrators constrain
        return Start("oscillator", standardised([np.c_[x[:, :1], x[:, 2:], x[:, 1:2]] for x in states], size))
    noise = 1 - np.r_[radius, radius, memory] ** 2
    return Start("oscillator", standardised(states, size), (block_diag(rotation, np.diag(memory)), noise))


def factor_analysis(rows: np.ndarray, size: int) -> np.ndarray:
    """The matrix (E, K) that maps centred rows (N, E) to their expected factors, by iterated principal axes."""
    covariance = rows.T @ rows / len(rows)
    floor = 0.05 * covariance.diagonal() + 0.05 * covariance.diagonal().mean() + 1e-9
    private = covariance.diagonal() + floor
    for _ in range(20):
        root = np.sqrt(private)
        values, vectors = (part[..., ::-1][..., :size] for part in np.linalg.eigh(covariance / np.outer(root, root)))
        loadings = root[:, None] * vectors * np.sqrt((values - 1).clip(0.01))
        private = np.maximum(covariance.diagonal() - (loadings**2).sum(1), floor)
    return loadings / private[:, None] * np.sign(loadings.sum(0) + 1e-12)


def factors(counts: Trials, size: int) -> Start:
    """Factors of lightly smoothed counts, each with the memory that its raw projection shows."""
    deviations = _deviations(counts)
    smooth = [gaussian_filter1d(trial, 2.0, axis=0) for trial in deviations]
    projection = factor_analysis(np.concatenate(smooth), size)
    raw = np.concatenate(deviations) @ projection
    # The ratio of two lagged covariances is free of the counts' white noise.
    near, far = ((raw[lag:] * raw[:-lag]).sum(0) for lag in (1, 3))
    memory = np.sqrt((far / np.maximum(near, 1e-12)).clip(0.4, 0.96))
    memory = np.r_[memory, np.full(size - len(memory), 0.8)]
    return Start(
        "factor analysis", standardised([t @ projection for t in smooth], size), (np.diag(memory), 1 - memory**2)
    )


def ample_size(counts: Trials) -> int:
    """More states than a population needs: the prior on the loadings switches off the rest.

    A component counts if it is larger than the largest that is left when each unit is shifted in time by itself.
    """
    rows = np.concatenate([gaussian_filter1d(trial, 2.0, axis=0) for trial in _deviations(counts)])
    rows, rng = rows / (rows.std(0) + 1e-9), np.random.default_rng(0)
    shifted = np.stack([np.roll(unit, rng.integers(len(rows))) for unit in rows.T], 1)
    real, chance = (np.linalg.eigvalsh(part.T @ part) for part in (rows, shifted))
    return int(min(4 + 2 * (real > chance[-1]).sum(), MOST_FOUND_STATES, rows.shape[1] // 3))


def count_starts(counts: Trials, size: int, second_order: bool) -> Iterator[Start]:
    """The starts worth trying for `size` states."""
    units = counts[0].shape[1]
    if size >= 2 and (units <= 2 * size or second_order):
        yield oscillator(counts, size, second_order)
    if second_order:
        return
    if units > size:
        yield factors(counts, size)
    else:
        states, memory = _rates(principal_components(_deviations(counts), size), size)
        yield Start("slow rates", standardised(states, size), (np.diag(memory), 1 - memory**2))
