"""Finding periods in one channel: lines in its spectrum, at the harmonics of one frequency."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from gpssm_torch.data.lags import Trials
from gpssm_torch.data.regression import ridge

CALENDAR = (4, 5, 7, 12, 24, 48, 52, 365.25 / 7, 96, 144, 168, 288, 336, 365.25, 672, 1008, 1440)  # likely, in rows
CALENDAR_ODDS = {4: 0.5, 7: -0.5, 12: 0.5, 24: -0.5}  # log prior odds of such a season. The rest have −2
FEWEST_CYCLES = 2.5
TESTED_HARMONICS, MOST_HARMONICS = 6, 60
OVERSAMPLING = 16
MOST_PERIODS = 3
LINE = 4.0  # times the background: a harmonic that is worth two states


class Season(NamedTuple):
    """A period in rows, the numbers (K,) of its harmonics, and each one's variance (K,) and strength (K,)."""

    period: float
    harmonics: np.ndarray
    variances: np.ndarray
    strengths: np.ndarray


def frequencies_of(seasons: Sequence[Season]) -> np.ndarray:
    """In cycles per row."""
    return np.concatenate([[], *(season.harmonics / season.period for season in seasons)])


class Spectrum:
    """The power of trials (T,) with gaps, as multiples of its smooth background, on a fine grid of frequencies."""

    def __init__(self, trials: Trials) -> None:
        centred = [detrended(y) for y in trials]
        design = np.concatenate([np.c_[y[1:-1], y[:-2]] for y in centred])
        later = np.concatenate([y[2:] for y in centred])
        known = ~np.isnan(design.sum(1) + later)
        # Whitening stops a trend's power from leaking over all the frequencies. A single lag cannot cancel a line.
        self.memory = float(ridge(design[known, :1], later[known])[0].clip(0, 1)) if known.sum() > 5 else 0.0
        white = [np.nan_to_num(y[1:] - self.memory * y[:-1] if self.memory else y[1:]) for y in centred]
        self.length, self.count = max(map(len, white)), max(1, sum(np.count_nonzero(y) for y in white))
        self.size = OVERSAMPLING * self.length
        self.power = np.sum([np.abs(np.fft.rfft(y, self.size)) ** 2 for y in white], 0) / self.count
        coarse, width = self.power[::OVERSAMPLING], 2 * int(np.clip(self.length / 40, 6, 12)) + 1
        level = median_filter(coarse, width, mode="mirror") / np.log(2) + 1e-10 * self.power.max() + 1e-300
        self.background = np.interp(np.arange(len(self.power)) / OVERSAMPLING, np.arange(len(level)), level)
        self.trials = len(white)

    def _index(self, frequencies: np.ndarray) -> np.ndarray:
        return np.round(frequencies * self.size).astype(int).clip(0, len(self.power) - 1)

    def strength(self, frequencies: np.ndarray) -> np.ndarray:
        return self.power[index := self._index(frequencies)] / self.background[index]

    def variance(self, frequencies: np.ndarray) -> np.ndarray:
        """Of a sinusoid that gives that much power."""
        gain = np.abs(1 - self.memory * np.exp(2j * np.pi * frequencies)) ** 2
        return 2 * self.power[self._index(frequencies)] / gain * self.trials / self.count

    def evidence(self, periods: np.ndarray) -> np.ndarray:
        """Log Bayes factors for lines at the first harmonics. Heavy tails allow for an uncertain background."""
        frequencies = np.arange(1, TESTED_HARMONICS + 1) / periods[:, None]
        # At the highest frequency the power has one degree of freedom, and so a tail twice as long.
        ratio, dof = self.strength(frequencies) / (1 + (frequencies > 0.5 - 0.25 / self.length)), 10.0
        factors = [
            ((1 + ratio / dof) / (1 + ratio / (dof * lift))) ** (dof + 1) / lift for lift in (4.0, 20.0, 400.0, 4e4)
        ]
        chance = np.r_[0.9, np.full(TESTED_HARMONICS - 1, 0.6)]
        terms = np.log(1 - chance + chance * np.tensordot([0.45, 0.35, 0.15, 0.05], factors, 1))
        return (terms * (frequencies <= 0.5)).sum(1)


def detrended(y: np.ndarray) -> np.ndarray:
    design, seen = np.c_[np.linspace(-1, 1, len(y)), np.ones(len(y))], ~np.isnan(y)
    return y - design @ ridge(design[seen], y[seen])


def _waves(length: int, frequencies: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.arange(length)[:, None] * frequencies
    return np.c_[np.cos(angles), np.sin(angles)]


def without(trials: Trials, frequencies: np.ndarray) -> Trials:
    """Each trial less its best sinusoids of these frequencies, which are fitted beside a slow trend."""
    results = []
    for y in trials:
        knots = 2 + int(min(20, len(y) * frequencies.min(initial=0.05) / 3))
        hats = (1 - np.abs(np.linspace(0, knots - 1, len(y))[:, None] - np.arange(knots))).clip(0)
        waves, seen = _waves(len(y), frequencies), ~np.isnan(y)
        results.append(y - waves @ ridge(np.c_[waves, hats][seen], y[seen])[: waves.shape[1]])
    return results


def _best_period(trials: Trials, known: Sequence[float]) -> tuple[float, float]:
    """The likeliest period, and its log posterior odds."""
    spectrum = Spectrum(trials)
    longest = (spectrum.length + 1) / FEWEST_CYCLES
    free = spectrum.size / np.arange(int(spectrum.size / longest) + 1, spectrum.size // 2)
    whole = np.arange(2.0, min(longest, 400))
    periods = np.r_[[p for p in CALENDAR if p <= longest], whole, free]
    odds = np.r_[
        [CALENDAR_ODDS.get(int(p), -2.0) for p in CALENDAR if p <= longest],
        -1.5 * np.log(whole) - 2,
        -np.log(free.size + 1 + 0 * free) - 3,
    ]
    odds[[any(abs(1 / p - 1 / other) * spectrum.length < 0.5 for other in known) for p in periods]] = -np.inf
    if not len(periods):
        return 0.0, -np.inf
    scores = odds + spectrum.evidence(periods)
    period = float(periods[best := int(scores.argmax())])
    if best >= len(periods) - len(free):
        frequencies, reach = np.arange(1, 4) / period, 0.2 / spectrum.length * period
        period /= minimize_scalar(
            lambda ratio: sum(
                np.nansum(np.diff(y) ** 2) for y in without(trials, ratio * frequencies[frequencies < 0.5])
            ),
            bounds=(1 - reach, 1 + reach),
            options={"xatol": reach / 100},
        ).x
    return period, float(scores[best])


def _season(trials: Trials, period: float, taken: np.ndarray) -> Season:
    """Short periods keep all their harmonics, and long ones those that show. No frequency is `taken` twice."""
    spectrum, numbers = Spectrum(trials), np.arange(1, int(min(period / 2, MOST_HARMONICS)) + 1)
    numbers = numbers[np.abs(numbers[:, None] / period - taken).min(1, initial=1) * spectrum.length > 0.3]
    strengths = spectrum.strength(numbers / period)
    kept = (numbers <= (TESTED_HARMONICS if period <= 24 else 2)) | (strengths > LINE * (1 + numbers / MOST_HARMONICS))
    return Season(period, numbers[kept], spectrum.variance(numbers[kept] / period), strengths[kept])


def find_seasons(trials: Trials, stated: Sequence[float] | None) -> list[Season]:
    """Of one channel's trials (T,), shortest first: those that are `stated`, or else any that are likelier than not."""
    trials = sorted((y for y in trials if (~np.isnan(y)).sum() > 3), key=len)[-20:]
    if not trials:
        return []
    trials, periods = [y for y in trials if 2 * len(y) > len(trials[-1])], list(stated or ())
    while True:
        seasons: list[Season] = []
        rest, taken = trials, np.zeros(0)
        for period in sorted(periods):
            if len((season := _season(rest, period, taken)).harmonics):
                seasons, taken = [*seasons, season], np.r_[taken, season.harmonics / period]
                rest = without(trials, taken)
        if stated is not None or len(periods) == MOST_PERIODS:
            return seasons
        period, odds = _best_period(rest, periods)
        if odds < 3.0 * bool(periods):
            return seasons
        periods.append(period)
