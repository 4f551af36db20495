"""Finding periods in one channel: lines in its spectrum, at the harmonics of one frequency.

The channel is detrended and whitened by one lag. Its periodogram I(f) is divided by a running median B(f), which gives
a strength r = I / B. Where there is no line, r is about exponential with mean 1, and a line lifts that mean to some
L > 1. An uncertain background makes the tails heavier, so with ν degrees of freedom the Bayes factor for a line is

    b(r) = mean over L of ((1 + r / ν) / (1 + r / (ν L)))^(ν + 1) / L

A season of period p shows its harmonic k with the chance π[k]. Its log posterior odds are

    log prior odds(p) + Σ over k of log(1 − π[k] + π[k] b(r(k / p)))

The prior favours the calendar's periods, then whole numbers of rows, then any others. Periods are taken greedily: the
best one's sinusoids are removed, and the search runs again on what is left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from gpssm_torch.data.lags import Trials
from gpssm_torch.data.regression import ridge

# The prior over periods, as log odds. It is a judgement, which trades missed seasons against invented ones.
CALENDAR = (4, 5, 7, 12, 24, 48, 52, 365.25 / 7, 96, 144, 168, 288, 336, 365.25, 672, 1008, 1440)  # in rows
CALENDAR_ODDS = {4: 0.5, 7: -0.5, 12: 0.5, 24: -0.5}
OTHER_CALENDAR_ODDS = -2.0
WHOLE_ODDS = -2  # a whole number p of rows has these, less WHOLE_DECAY log p
WHOLE_DECAY = 1.5
LONGEST_WHOLE = 400
FRACTIONAL_ODDS = -3  # shared among all the other periods
FURTHER_PERIOD_ODDS = 3.0  # the posterior odds that a period needs if it is not the first
FEWEST_CYCLES = 2.5
MOST_PERIODS = 3

# The prior over a season's lines, which is a judgement too.
HARMONIC_CHANCES = np.array([0.9, 0.6, 0.6, 0.6, 0.6, 0.6])  # π
LIFTS = (4.0, 20.0, 400.0, 4e4)  # L
LIFT_CHANCES = (0.45, 0.35, 0.15, 0.05)
BACKGROUND_DOF = 10.0  # ν

# Which harmonics a season keeps. Each costs two states.
MOST_HARMONICS = 60
SHORT_PERIOD = 24  # up to this, all the tested harmonics are kept
FEWEST_HARMONICS = 2
LINE = 4.0  # the strength that any other needs, which rises to twice this at the last

# Distances between frequencies, in cycles over the whole trial, which is about what a spectrum resolves.
SAME_PERIOD = 0.5
SAME_HARMONIC = 0.3
POLISHED_WITHIN = 0.2

# Cost.
OVERSAMPLING = 16
POLISHED_HARMONICS = 3
MOST_TRIALS = 20
MOST_TREND_PIECES = 20


class Season(NamedTuple):
    """A period in rows, the numbers (K,) of its harmonics, and each one's variance (K,) and strength (K,)."""

    period: float
    harmonics: np.ndarray
    variances: np.ndarray
    strengths: np.ndarray


def frequencies_of(seasons: Sequence[Season]) -> np.ndarray:
    """Of all their harmonics, in cycles per row."""
    if not seasons:
        return np.zeros(0)
    return np.concatenate([season.harmonics / season.period for season in seasons])


def detrended(y: np.ndarray) -> np.ndarray:
    """One trial (T,) less its best straight line."""
    design = np.c_[np.linspace(-1, 1, len(y)), np.ones(len(y))]
    observed = ~np.isnan(y)
    return y - design @ ridge(design[observed], y[observed])


def _slow_trend_basis(length: int, frequencies: np.ndarray) -> np.ndarray:
    """Hat functions (T, K) for a broken line, whose pieces span three cycles of the slowest frequency or more."""
    cycles = length * frequencies.min(initial=0.05)
    num_knots = 2 + int(min(MOST_TREND_PIECES, cycles / 3))
    position = np.linspace(0, num_knots - 1, length)
    return (1 - np.abs(position[:, None] - np.arange(num_knots))).clip(0)


def without_sinusoids(trials: Trials, frequencies: np.ndarray) -> Trials:
    """Each trial (T,) less its best sinusoids of these frequencies, which are fitted beside a slow trend."""
    results = []
    for y in trials:
        angles = 2 * np.pi * np.arange(len(y))[:, None] * frequencies
        waves = np.c_[np.cos(angles), np.sin(angles)]
        design = np.c_[waves, _slow_trend_basis(len(y), frequencies)]
        observed = ~np.isnan(y)
        coefficients = ridge(design[observed], y[observed])
        results.append(y - waves @ coefficients[: waves.shape[1]])
    return results


def _lag_coefficient(trials: Trials) -> float:
    """The regression, between 0 and 1, of a row on the one before it, in runs of three observed rows."""
    earlier = np.concatenate([y[:-2] for y in trials])
    previous = np.concatenate([y[1:-1] for y in trials])
    current = np.concatenate([y[2:] for y in trials])
    observed = ~np.isnan(earlier + previous + current)
    if observed.sum() <= 5:
        return 0.0
    (coefficient,) = ridge(previous[observed, None], current[observed])
    return float(coefficient.clip(0, 1))


class Spectrum:
    """The power of trials (T,) with gaps, and its smooth background, on a fine grid of frequencies."""

    def __init__(self, trials: Trials) -> None:
        centred = [detrended(y) for y in trials]
        # Whitening stops a trend's power from leaking over all the frequencies. A single lag cannot cancel a line.
        self.lag_coefficient = _lag_coefficient(centred)
        whitened = [self._whiten(y) for y in centred]
        self.num_trials = len(whitened)
        self.length = max(len(y) for y in whitened)
        self.num_observed = max(1, sum(np.count_nonzero(y) for y in whitened))
        self.fft_size = OVERSAMPLING * self.length
        periodograms = [np.abs(np.fft.rfft(y, self.fft_size)) ** 2 for y in whitened]
        self.power = np.sum(periodograms, 0) / self.num_observed
        self.background = self._smooth_power()

    def _whiten(self, y: np.ndarray) -> np.ndarray:
        """With zeros in the gaps."""
        if not self.lag_coefficient:  # a gap then spoils no later row
            return np.nan_to_num(y[1:])
        return np.nan_to_num(y[1:] - self.lag_coefficient * y[:-1])

    def _smooth_power(self) -> np.ndarray:
        """A running median over the independent frequencies, which a few lines do not move."""
        half_width = int(np.clip(self.length / 40, 6, 12))
        median = median_filter(self.power[::OVERSAMPLING], 2 * half_width + 1, mode="mirror")
        mean = median / np.log(2) + 1e-10 * self.power.max() + 1e-300  # an exponential's median is log 2 of its mean
        return np.interp(np.arange(len(self.power)) / OVERSAMPLING, np.arange(len(mean)), mean)

    def _index(self, frequencies: np.ndarray) -> np.ndarray:
        return np.round(frequencies * self.fft_size).astype(int).clip(0, len(self.power) - 1)

    def strength(self, frequencies: np.ndarray) -> np.ndarray:
        """The power as a multiple of the background."""
        index = self._index(frequencies)
        return self.power[index] / self.background[index]

    def variance(self, frequencies: np.ndarray) -> np.ndarray:
        """Of a sinusoid that gives that much power."""
        whitening_gain = np.abs(1 - self.lag_coefficient * np.exp(2j * np.pi * frequencies)) ** 2
        power = self.power[self._index(frequencies)]
        return 2 * power / whitening_gain * self.num_trials / self.num_observed

    def evidence(self, periods: np.ndarray) -> np.ndarray:
        """For each period, the log Bayes factor for lines at its first harmonics."""
        frequencies = np.arange(1, len(HARMONIC_CHANCES) + 1) / periods[:, None]
        # At the highest frequency the power has one degree of freedom, and so a tail twice as long.
        at_nyquist = frequencies > 0.5 - 0.25 / self.length
        strength = self.strength(frequencies) / np.where(at_nyquist, 2, 1)
        dof = BACKGROUND_DOF
        by_lift = [((1 + strength / dof) / (1 + strength / (dof * lift))) ** (dof + 1) / lift for lift in LIFTS]
        line_factors = np.tensordot(LIFT_CHANCES, by_lift, 1)
        log_factors = np.log(1 - HARMONIC_CHANCES + HARMONIC_CHANCES * line_factors)
        return (log_factors * (frequencies <= 0.5)).sum(1)


class _PeriodPrior(NamedTuple):
    """The periods (K,) that are tried, their log prior odds, and which of them are only points on a grid."""

    periods: np.ndarray
    log_odds: np.ndarray
    is_fractional: np.ndarray


def _period_prior(spectrum: Spectrum) -> _PeriodPrior:
    longest = (spectrum.length + 1) / FEWEST_CYCLES
    calendar = [period for period in CALENDAR if period <= longest]
    calendar_odds = [CALENDAR_ODDS.get(int(period), OTHER_CALENDAR_ODDS) for period in calendar]

    whole = np.arange(2.0, min(longest, LONGEST_WHOLE))
    whole_odds = WHOLE_ODDS - WHOLE_DECAY * np.log(whole)

    lowest_bin = int(spectrum.fft_size / longest) + 1
    fractional = spectrum.fft_size / np.arange(lowest_bin, spectrum.fft_size // 2)
    fractional_odds = np.full(len(fractional), FRACTIONAL_ODDS - np.log(len(fractional) + 1))

    periods = np.concatenate([calendar, whole, fractional])
    log_odds = np.concatenate([calendar_odds, whole_odds, fractional_odds])
    return _PeriodPrior(periods, log_odds, np.arange(len(periods)) >= len(calendar) + len(whole))


def _polished(trials: Trials, period: float, length: int) -> float:
    """The period near this one whose first harmonics leave the smallest steps, in trials of about this length."""
    frequencies = np.arange(1, POLISHED_HARMONICS + 1) / period
    frequencies = frequencies[frequencies < 0.5]

    def roughness(ratio: float) -> float:
        return sum(np.nansum(np.diff(y) ** 2) for y in without_sinusoids(trials, ratio * frequencies))

    margin = POLISHED_WITHIN / length * period
    best = minimize_scalar(roughness, bounds=(1 - margin, 1 + margin), options={"xatol": margin / 100})
    return period / best.x


def _best_period(trials: Trials, known: Sequence[float]) -> tuple[float, float]:
    """The likeliest period that is not `known` already, and its log posterior odds."""
    spectrum = Spectrum(trials)
    prior = _period_prior(spectrum)
    if not len(prior.periods):
        return 0.0, -np.inf
    log_odds = prior.log_odds + spectrum.evidence(prior.periods)
    for other in known:
        cycles_apart = np.abs(1 / prior.periods - 1 / other) * spectrum.length
        log_odds[cycles_apart < SAME_PERIOD] = -np.inf

    best = int(log_odds.argmax())
    period = float(prior.periods[best])
    if prior.is_fractional[best]:
        period = _polished(trials, period, spectrum.length)
    return period, float(log_odds[best])


def _season(trials: Trials, period: float, taken: np.ndarray) -> Season:
    """Short periods keep all their harmonics, and long ones those that show. No frequency is `taken` twice."""
    spectrum = Spectrum(trials)
    numbers = np.arange(1, int(min(period / 2, MOST_HARMONICS)) + 1)
    nearest_taken = np.abs(numbers[:, None] / period - taken).min(1, initial=1)
    numbers = numbers[nearest_taken * spectrum.length > SAME_HARMONIC]

    strengths = spectrum.strength(numbers / period)
    always_kept = len(HARMONIC_CHANCES) if period <= SHORT_PERIOD else FEWEST_HARMONICS
    kept = (numbers <= always_kept) | (strengths > LINE * (1 + numbers / MOST_HARMONICS))
    return Season(period, numbers[kept], spectrum.variance(numbers[kept] / period), strengths[kept])


def _seasons_with(trials: Trials, periods: Sequence[float]) -> tuple[list[Season], Trials]:
    """The seasons of these periods, shortest first, and what they leave of the trials."""
    seasons: list[Season] = []
    remainder = trials
    for period in sorted(periods):
        season = _season(remainder, period, frequencies_of(seasons))
        if len(season.harmonics):
            seasons.append(season)
            remainder = without_sinusoids(trials, frequencies_of(seasons))
    return seasons, remainder


def _longest_trials(trials: Trials) -> Trials:
    """A few of the longest. One under half as long as another would only blur its lines."""
    usable = [y for y in trials if (~np.isnan(y)).sum() > 3]
    longest = sorted(usable, key=len)[-MOST_TRIALS:]
    return [y for y in longest if 2 * len(y) > len(longest[-1])]


def find_seasons(trials: Trials, stated: Sequence[float] | None) -> list[Season]:
    """Of one channel's trials (T,), shortest first: those that are `stated`, or else any that are likelier than not."""
    trials = _longest_trials(trials)
    if not trials:
        return []
    if stated is not None:
        seasons, _ = _seasons_with(trials, stated)
        return seasons

    periods: list[float] = []
    seasons = []
    remainder = trials
    while len(periods) < MOST_PERIODS:
        period, log_odds = _best_period(remainder, periods)
        needed = FURTHER_PERIOD_ODDS if periods else 0.0
        if log_odds < needed:
            break
        periods.append(period)
        seasons, remainder = _seasons_with(trials, periods)
    return seasons
