"""First guesses of the hidden states behind counts.

Counts n first become √(n + ⅜), whose variance hardly depends on the rate (Anscombe, 1948). A population then gives its
states by factor analysis. A few units give an oscillator at their spectral peak, or their own smoothed rates.

Smoothed counts look far more predictable than they are, so these starts state their dynamics outright. A state of unit
variance that keeps the share a of itself in each step has the process noise 1 − a².
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.signal import welch

from gpssm_torch.data.lags import Trials
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.training.starts.real import Start, principal_components, standardised

# Time scales, in bins. They are guesses that span the usual ones, and training moves them.
SLOW_BINS = (100.0, 15.0, 400.0, 4.0)  # time constants of successive slow states
SMOOTHING_BINS = 2.0  # before factor analysis
SQUARED_PERSISTENCE_RANGE = (0.4, 0.96)  # of a factor: time constants of about 2 to 50 bins
SPARE_PERSISTENCE = 0.8  # of a state beyond the factors

# The search for a rhythm.
WELCH_BINS = 256  # longer windows resolve more, and average fewer
FFT_SIZE = 1024
FEWEST_WINDOW_CYCLES = 3
HIGHEST_FREQUENCY = 0.3  # cycles per bin
DEFAULT_FREQUENCY = 0.1  # where the spectrum has no peak
RHYTHM_CYCLES = 2.0  # an oscillator's time constant
BAND_CYCLES = 0.7  # the width of the window that isolates it

FACTOR_ITERATIONS = 20
LEAST_PRIVATE_SHARE = 0.05  # of a unit's variance and of the mean one, so that no factor just copies a unit

# The size of a population's model, which trades detail against time.
SPARE_STATES = 4
STATES_PER_COMPONENT = 2
UNITS_PER_STATE = 3
MOST_FOUND_STATES = 16


def units_of(outputs: Trials, likelihood: Likelihood) -> Trials:
    """The channels that hold counts. States that were guessed from real values would copy them."""
    is_count = likelihood.count_channels.cpu().numpy()
    return [np.asarray(trial, float)[:, is_count] for trial in outputs]


def _deviations(counts: Trials) -> Trials:
    """Variance-stabilised counts around each unit's mean, with zeros in the gaps."""
    roots = [np.sqrt(trial + 3 / 8) for trial in counts]
    rows = np.concatenate(roots)
    num_observed = np.maximum(1, (~np.isnan(rows)).sum(0))
    mean = np.nansum(rows, 0) / num_observed
    return [np.nan_to_num(trial - mean) for trial in roots]


def _lightly_smoothed(trials: Trials) -> Trials:
    return [gaussian_filter1d(trial, SMOOTHING_BINS, axis=0) for trial in trials]


def _independent_dynamics(persistence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and Q for states of unit variance, each of which keeps this share of itself in a step."""
    return np.diag(persistence), 1 - persistence**2


def spectral_peak(signals: Trials) -> float:
    """The frequency, in cycles per row, at which signals (T,) most stand out from the spectrum on both sides."""
    window = min(WELCH_BINS, max(len(signal) for signal in signals))
    spectra = []
    for signal in signals:
        if len(signal) > 1:
            _, spectrum = welch(signal, nperseg=min(window, len(signal)), nfft=FFT_SIZE)
            spectra.append(len(signal) * spectrum)
    power = gaussian_filter1d(np.sum(spectra, 0), 3)
    frequencies = np.arange(len(power)) / FFT_SIZE

    # Prominence, because drifting rates put the most power of all at frequency zero.
    prominence = np.zeros(len(power))
    in_range = (frequencies >= FEWEST_WINDOW_CYCLES / window) & (frequencies <= HIGHEST_FREQUENCY)
    for index in np.flatnonzero(in_range):
        octave_below = power[index // 2 : index + 1]
        octave_above = power[index : 2 * index + 1]
        prominence[index] = power[index] - max(octave_below.min(), octave_above.min())
    peak = float(frequencies[prominence.argmax()])
    return peak if peak > 0 else DEFAULT_FREQUENCY


def _analytic(signal: np.ndarray, frequency: float) -> np.ndarray:
    """The band around `frequency`, as a point (T, 2) that circles the origin."""
    carrier = np.exp(2j * np.pi * frequency * np.arange(len(signal)))
    envelope = gaussian_filter1d(signal / carrier, BAND_CYCLES / frequency, mode="constant")
    band = envelope * carrier
    return np.c_[band.real, band.imag]


def _slow_states(signals: Trials, count: int) -> tuple[Trials, np.ndarray]:
    """`count` states, and how much of each survives a step. Every signal gets one time scale before any gets two."""
    channels = signals[0].shape[1]
    time_constants = np.array([SLOW_BINS[k // channels % len(SLOW_BINS)] for k in range(count)])
    trials = []
    for signal in signals:
        states = np.zeros((len(signal), count))
        for k, time_constant in enumerate(time_constants):
            states[:, k] = gaussian_filter1d(signal[:, k % channels], time_constant / 2)
        trials.append(states)
    return trials, np.exp(-1 / time_constants)


def slow_rates(counts: Trials, size: int) -> Start:
    """The units' smoothed counts, on as many time scales as there is room for."""
    signals = principal_components(_deviations(counts), size)
    states, persistence = _slow_states(signals, size)
    return Start("slow rates", standardised(states, size), _independent_dynamics(persistence))


def oscillator(counts: Trials, size: int, second_order: bool) -> Start:
    """An oscillator at the spectral peak, and slow states for drifting rates in whatever states are left."""
    signals = principal_components(_deviations(counts), size)
    frequency = spectral_peak([signal[:, 0] for signal in signals])
    rhythms = [_analytic(signal[:, 0], frequency) for signal in signals]
    slow_states, persistence = _slow_states(signals, size - 2)
    trials = zip(rhythms, slow_states, strict=True)
    if second_order:  # the dynamics then come from the regression, which the integrators constrain
        states = [np.c_[rhythm[:, :1], slow, rhythm[:, 1:]] for rhythm, slow in trials]
        return Start("oscillator", standardised(states, size))

    states = [np.c_[rhythm, slow] for rhythm, slow in trials]
    radius = np.exp(-frequency / RHYTHM_CYCLES)
    angle = 2 * np.pi * frequency
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    state_matrix = block_diag(radius * rotation, np.diag(persistence))
    process_noise = 1 - np.r_[radius, radius, persistence] ** 2
    return Start("oscillator", standardised(states, size), (state_matrix, process_noise))


def factor_analysis(rows: np.ndarray, size: int) -> np.ndarray:
    """The matrix (E, K) that maps centred rows (N, E) to their factors, up to scale, by iterated principal axes.

    The covariance is taken as W Wᵀ + Ψ, with private variances on the diagonal of Ψ. Given Ψ, the likeliest loadings
    are W = √Ψ V √(Λ − I), where V and Λ are the leading eigenvectors and values of the covariance in units of √Ψ.
    """
    covariance = rows.T @ rows / len(rows)
    variances = covariance.diagonal()
    least_private = LEAST_PRIVATE_SHARE * variances + LEAST_PRIVATE_SHARE * variances.mean() + 1e-9
    private = variances + least_private
    for _ in range(FACTOR_ITERATIONS):
        private_std = np.sqrt(private)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(private_std, private_std))
        leading_values = eigenvalues[::-1][:size]
        leading_vectors = eigenvectors[:, ::-1][:, :size]
        loadings = private_std[:, None] * leading_vectors * np.sqrt((leading_values - 1).clip(0.01))
        private = np.maximum(variances - (loadings**2).sum(1), least_private)
    return loadings / private[:, None] * np.sign(loadings.sum(0) + 1e-12)


def factors(counts: Trials, size: int) -> Start:
    """Factors of lightly smoothed counts, each with the persistence that its raw projection shows."""
    deviations = _deviations(counts)
    smoothed = _lightly_smoothed(deviations)
    projection = factor_analysis(np.concatenate(smoothed), size)
    states = standardised([trial @ projection for trial in smoothed], size)

    # The ratio of two lagged covariances is free of the counts' white noise.
    raw = np.concatenate(deviations) @ projection
    at_lag_one = (raw[1:] * raw[:-1]).sum(0)
    at_lag_three = (raw[3:] * raw[:-3]).sum(0)
    squared_persistence = at_lag_three / np.maximum(at_lag_one, 1e-12)
    persistence = np.full(size, SPARE_PERSISTENCE)
    persistence[: raw.shape[1]] = np.sqrt(squared_persistence.clip(*SQUARED_PERSISTENCE_RANGE))
    return Start("factor analysis", states, _independent_dynamics(persistence))


def num_components(counts: Trials) -> int:
    """Those that are larger than the largest that is left when each unit is shifted in time by itself."""
    rows = np.concatenate(_lightly_smoothed(_deviations(counts)))
    rows = rows / (rows.std(0) + 1e-9)
    rng = np.random.default_rng(0)
    shuffled = np.stack([np.roll(unit, rng.integers(len(rows))) for unit in rows.T], 1)
    largest_by_chance = np.linalg.eigvalsh(shuffled.T @ shuffled)[-1]
    return int((np.linalg.eigvalsh(rows.T @ rows) > largest_by_chance).sum())


def ample_size(counts: Trials) -> int:
    """More states than a population needs: the prior on the loadings switches off the rest."""
    wanted = SPARE_STATES + STATES_PER_COMPONENT * num_components(counts)
    return int(min(wanted, MOST_FOUND_STATES, counts[0].shape[1] // UNITS_PER_STATE))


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
        yield slow_rates(counts, size)
