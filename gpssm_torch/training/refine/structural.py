"""Structural models of one channel: a level, a slope, seasons and a stationary remainder, each as states.

This is the structural time series model with trigonometric seasons (Harvey, 1989). A channel is a sum of blocks:

    y[t]         = level[t] + Σ over harmonics of c[t] + r[t] + noise
    level[t + 1] = level[t] + slope[t] + noise
    slope[t + 1] = φ slope[t] + noise
    (c, c*)[t + 1] = (c, c*)[t] turned by 2π k / period + noise        for harmonic k of a season
    r[t + 1]     = a₁ r[t] + a₂ r[t − 1] + noise

A `Form` fixes φ, and says whether the slope and the remainder r exist. The variances, and the remainder's two
coefficients, are fitted by the Kalman filter's likelihood, under weak priors around a first guess.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpssm_torch.terms.periods import Season, frequencies_of, without_sinusoids
from gpssm_torch.training.refine.descent import LEAST_VARIANCE
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import LEAST_PROCESS_NOISE, Fit, Noises, observed_errors
from gpssm_torch.training.refine.scoring import Effort, GaussianErrors, most_likely

# Priors.
LEVEL_VARIANCE = 25.0  # of the first level, in standard units: a trend soon leaves the training range
NOISE_PRECISION = 0.1  # of each log variance around its guess: about a factor of 25 either way
CORRELATION_PRECISION = 2.0  # of the inverse tanh of each partial correlation
SEASON_DRIFT = 3e-4  # the guessed share of a harmonic's variance that each row renews
LARGEST_CORRELATION = 0.999  # keeps the remainder stationary

# The fit reads only the latest rows, which bounds its cost.
MOST_FITTED_ROWS = 1500
FEWEST_FITTED_CYCLES = 4
EFFORT = Effort(settled=0.1)

CORRELATIONS = ("first correlation", "second correlation")


class Form(NamedTuple):
    """How much of the slope survives a row, or None without a slope, and the order of the remainder: 0 or 2."""

    slope: float | None
    order: int = 0


FORMS = {
    "a level": Form(None),
    "a steady slope": Form(1.0),
    "a changing slope": Form(0.98),
    "a damped slope": Form(0.85),
    "a slope and a remainder": Form(1.0, 2),
}


class Block(NamedTuple):
    """K linear states that add to one channel."""

    matrix: np.ndarray  # (K, K)
    readout: np.ndarray  # (K,)
    process: np.ndarray  # (K,): the variances of their noise
    covariance: np.ndarray  # (K, K): of the first state


class Structure(NamedTuple):
    """One channel's blocks, with the period of each: 0 for the trend, and None for the remainder."""

    blocks: list[Block]
    periods: list[float | None]
    observation: float  # the sensor's variance


def _block_diagonal(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """SciPy's `block_diag` for square matrices, at a tenth of its cost."""
    size = sum(len(matrix) for matrix in matrices)
    result = np.zeros((size, size))
    start = 0
    for matrix in matrices:
        stop = start + len(matrix)
        result[start:stop, start:stop] = matrix
        start = stop
    return result


def _level(level_noise: float) -> Block:
    return Block(np.eye(1), np.ones(1), np.array([level_noise]), LEVEL_VARIANCE * np.eye(1))


def _level_and_slope(level_noise: float, slope_variance: float, persistence: float) -> Block:
    """The slope is an autoregression with this stationary variance."""
    return Block(
        matrix=np.array([[1, 1], [0, persistence]]),
        readout=np.array([1.0, 0.0]),
        process=np.array([level_noise, (1 - persistence**2) * slope_variance]),
        covariance=np.diag([LEVEL_VARIANCE, slope_variance]),
    )


def _harmonics(season: Season) -> Block:
    """With a process noise that renews each harmonic in one row, for the caller to scale."""
    matrices = []
    readout = []
    variances = []
    for number, measured in zip(season.harmonics, season.variances, strict=True):
        # Few cycles show each harmonic's size only roughly, so it is shrunk halfway to the median.
        variance = (measured + np.median(season.variances)) / 2 + 1e-12
        if 2 * number == season.period:  # half a turn in each row needs only one state
            matrices.append(-np.eye(1))
            readout += [1.0]
            variances += [variance]
        else:
            angle = 2 * np.pi * number / season.period
            matrices.append(np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]))
            readout += [1.0, 0.0]
            variances += [variance, variance]
    return Block(_block_diagonal(matrices), np.array(readout), np.array(variances), np.diag(variances))


def _remainder(variance: float, first: float, second: float) -> Block:
    """An autoregression of order 2, from its variance and partial correlations, by the Durbin-Levinson recursion."""
    return Block(
        matrix=np.array([[first * (1 - second), second], [1, 0]]),
        readout=np.array([1.0, 0.0]),
        process=np.array([variance * (1 - first**2) * (1 - second**2), 0.0]),
        covariance=variance * np.array([[1, first], [first, 1]]),
    )


def _fixed_map(matrix: np.ndarray) -> Map:
    offset = np.zeros(len(matrix))
    return Map.of(np.c_[matrix, offset], False)


def assemble(blocks: Sequence[Block], channels: Sequence[int], observation: np.ndarray, dof: float) -> Fit:
    """One model of `blocks`, each of which adds to its channel. Nothing in its maps is free."""
    channel_of_state = np.repeat(channels, [len(block.readout) for block in blocks])
    size = len(channel_of_state)
    emission_matrix = np.zeros((len(observation), size))
    emission_matrix[channel_of_state, np.arange(size)] = np.concatenate([block.readout for block in blocks])
    estimate = Estimate(
        transition=_fixed_map(_block_diagonal([block.matrix for block in blocks])),
        emission=_fixed_map(emission_matrix),
        gain=np.zeros((size, len(observation))),
        feedback=False,
        noise=observation,
        initial_mean=np.zeros(size),
        initial_covariance=_block_diagonal([block.covariance for block in blocks]) + 1e-12 * np.eye(size),
        firsts=np.zeros((0, size)),
        dof=dof,
        free_units=False,
    )
    process = np.concatenate([block.process for block in blocks]) + LEAST_PROCESS_NOISE
    return Fit(estimate, Noises(process, observation))


def _latest_rows(rows: Rows, seasons: Sequence[Season]) -> Rows:
    longest_period = max((season.period for season in seasons), default=0)
    wanted = int(max(MOST_FITTED_ROWS, FEWEST_FITTED_CYCLES * longest_period))
    length = len(rows.first)
    return rows.between(max(0, length - wanted), length)


def _first_guess(rows: Rows, seasons: Sequence[Season], form: Form) -> dict[str, float]:
    """The parameters by name, each positive, as rough shares of the variance of the steps that the seasons leave."""
    adjusted = without_sinusoids(rows.trials(rows.outputs[:, 0]), frequencies_of(seasons))
    steps = np.concatenate([np.diff(trial[~np.isnan(trial)]) for trial in adjusted])
    step_variance = steps.var() + 1e-10 if len(steps) > 1 else 1.0
    mean_step = steps.mean() if len(steps) > 1 else 0.0

    guess = {"level": step_variance / 8, "noise": step_variance / 4}
    for index in range(len(seasons)):
        guess[f"season {index}"] = SEASON_DRIFT
    if form.slope is not None:
        guess["slope"] = mean_step**2 + step_variance / 200
    if form.order:
        guess["level"] = step_variance / 50  # the remainder takes most of the steps
        guess["remainder"] = step_variance
        guess["first correlation"] = 2.0  # the tanh of its logarithm is 0.6
        guess["second correlation"] = 1.0  # and of this one's, 0
    return guess


def _blocks(values: dict[str, float], harmonics: Sequence[Block], form: Form, num_rows: int) -> list[Block]:
    """The trend, each season and the remainder, for parameters that are named as in `_first_guess`."""
    if form.slope is None:
        blocks = [_level(values["level"])]
    else:
        persistence = min(form.slope, 1 - 0.1 / num_rows)  # even a steady slope may change over ten such records
        blocks = [_level_and_slope(values["level"], values["slope"], persistence)]
    for index, block in enumerate(harmonics):
        blocks.append(block._replace(process=block.process * values[f"season {index}"]))
    if form.order:
        first, second = (LARGEST_CORRELATION * np.tanh(np.log(values[name])) for name in CORRELATIONS)
        blocks.append(_remainder(values["remainder"], first, second))
    return blocks


def fit_structure(rows: Rows, seasons: Sequence[Season], form: Form, dof: float, noise: float = np.nan) -> Structure:
    """By likelihood, on `rows` of one channel. The sensor's variance is `noise`, unless that is NaN."""
    rows = _latest_rows(rows, seasons)
    harmonics = [_harmonics(season) for season in seasons]
    periods: list[float | None] = [0.0, *(season.period for season in seasons)]
    if form.order:
        periods.append(None)
    guess = _first_guess(rows, seasons, form)
    start = np.log(list(guess.values()))
    precision = np.array([CORRELATION_PRECISION if name in CORRELATIONS else NOISE_PRECISION for name in guess])

    def structure_at(logs: np.ndarray) -> Structure:
        values = dict(zip(guess, np.exp(logs), strict=True))
        observation = values["noise"] + LEAST_VARIANCE if np.isnan(noise) else noise
        return Structure(_blocks(values, harmonics, form, len(rows.first)), periods, observation)

    def run(logs: np.ndarray) -> GaussianErrors:
        structure = structure_at(logs)
        fit = assemble(structure.blocks, [0] * len(periods), np.array([structure.observation]), dof)
        return observed_errors(fit.estimate.run(rows, process=fit.noises.process), rows)

    def penalty(logs: np.ndarray) -> float:
        return precision @ (logs - start) ** 2 / 2

    return structure_at(most_likely(run, penalty, start, EFFORT))
