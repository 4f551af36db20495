"""Structural models of one channel: a level, a slope, seasons and a stationary remainder, each as states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gpssm_torch.terms.periods import Season, frequencies_of, without
from gpssm_torch.training.refine.descent import LEAST_VARIANCE
from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import LEAST_PROCESS_NOISE, Fit, Noises, most_likely

LEVEL_VARIANCE = 25.0  # of the first level, in standard units: a trend soon leaves the training range
NOISE_PRECISION = 0.1  # of the prior on each log variance
MOST_FITTED_ROWS = 1500


class Form(NamedTuple):
    """How much of the slope survives a row, or None without a slope, and the order of the remainder."""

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
    """Linear states that add to one channel."""

    matrix: np.ndarray
    readout: np.ndarray
    process: np.ndarray
    covariance: np.ndarray  # of the first state


def _trend(memory: float | None, level: float, slope: float) -> Block:
    if memory is None:
        return Block(np.eye(1), np.ones(1), np.array([level]), LEVEL_VARIANCE * np.eye(1))
    process = np.array([level, (1 - memory**2) * slope])
    return Block(np.array([[1, 1], [0, memory]]), np.eye(2)[0], process, np.diag([LEVEL_VARIANCE, slope]))


def _cycles(season: Season) -> Block:
    """With a process noise that renews each harmonic in one row. Few cycles show each one's size only roughly."""
    parts, variances = [], []
    for number, variance in zip(season.harmonics, season.variances, strict=True):
        cos, sin = np.cos(turn := 2 * np.pi * number / season.period), np.sin(turn)
        parts.append(-np.eye(1) if 2 * number == season.period else np.array([[cos, sin], [-sin, cos]]))
        variances += [(variance + np.median(season.variances)) / 2 + 1e-12] * len(parts[-1])
    readout = np.concatenate([np.eye(len(part))[0] for part in parts])
    return Block(block_diag(*parts), readout, np.array(variances), np.diag(variances))


def _remainder(variance: float, first: float, second: float) -> Block:
    """An autoregression of order 2, from its variance and its partial correlations."""
    process = np.array([variance * (1 - first**2) * (1 - second**2), 0.0])
    matrix, covariance = np.array([[first * (1 - second), second], [1, 0]]), np.array([[1, first], [first, 1]])
    return Block(matrix, np.eye(2)[0], process, variance * covariance)


def _diagonal(parts: Sequence[np.ndarray]) -> np.ndarray:
    """`block_diag`, at a tenth of its cost."""
    edges = np.cumsum([0, *map(len, parts)])
    result = np.zeros((edges[-1], edges[-1]))
    for part, start, stop in zip(parts, edges, edges[1:], strict=False):
        result[start:stop, start:stop] = part
    return result


def assemble(blocks: Sequence[Block], channels: Sequence[int], observation: np.ndarray, dof: float) -> Fit:
    """One model of `blocks`, each of which adds to its channel. Nothing in its maps is free."""
    matrix, readout, process, covariance = zip(*blocks, strict=True)
    owners = np.repeat(channels, [len(part) for part in readout]) == np.arange(len(observation))[:, None]
    f, h = (Map.of(np.c_[m, np.zeros(len(m))], False) for m in (_diagonal(matrix), owners * np.concatenate(readout)))
    size = len(f.linear)
    first = np.zeros(size), _diagonal(covariance) + 1e-12 * np.eye(size), np.zeros((0, size))
    estimate = Estimate(f, h, np.zeros((size, len(observation))), False, observation, *first, dof, False)
    return estimate, Noises(np.concatenate(process) + LEAST_PROCESS_NOISE, observation)


class Structure(NamedTuple):
    """One channel's blocks, with the period of each: 0 for the trend, and None for the remainder."""

    blocks: list[Block]
    periods: list[float | None]
    observation: float
    loss: float  # the negative log likelihood, with a nat for each parameter


def fit_structure(rows: Rows, seasons: Sequence[Season], form: Form, dof: float, noise: float = np.nan) -> Structure:
    """By likelihood, on `rows` of one channel. The sensor's variance is `noise`, unless that is NaN."""
    longest = max([MOST_FITTED_ROWS, *(4 * season.period for season in seasons)])
    rows, cycles = rows.between(max(0, len(rows.first) - int(longest)), len(rows.first)), list(map(_cycles, seasons))
    frequencies = frequencies_of(seasons)
    steps = np.concatenate([np.diff(y[~np.isnan(y)]) for y in without(rows.trials(rows.outputs[:, 0]), frequencies)])
    jump, drift = (steps.var() + 1e-10, steps.mean() ** 2) if len(steps) > 1 else (1.0, 0.0)
    guess = {"level": jump / 8, "noise": jump / 4} | {f"season {k}": 3e-4 for k in range(len(cycles))}
    guess |= {} if form.slope is None else {"slope": drift + jump / 200}
    guess |= {"level": jump / 50, "remainder": jump, "first": 2.0, "second": 1.0} if form.order else {}
    memory, origin = form.slope and min(form.slope, 1 - 0.1 / len(rows.first)), np.log(list(guess.values()))

    def build(logs: np.ndarray) -> tuple[list[Block], float]:
        values = dict(zip(guess, np.exp(logs), strict=True))
        blocks = [_trend(memory, values["level"], values.get("slope", 0.0))]
        blocks += [block._replace(process=block.process * values[f"season {k}"]) for k, block in enumerate(cycles)]
        if form.order:
            correlations = (0.999 * np.tanh(np.log(values[name])) for name in ("first", "second"))
            blocks.append(_remainder(values["remainder"], *correlations))
        return blocks, values["noise"] + LEAST_VARIANCE if np.isnan(noise) else noise

    def run(logs: np.ndarray) -> Predictions:
        blocks, observation = build(logs)
        estimate, noises = assemble(blocks, [0] * len(blocks), np.array([observation]), dof)
        return estimate.run(rows, process=noises.process)

    precision = np.array([2.0 if name in ("first", "second") else NOISE_PRECISION for name in guess])
    best = most_likely(run, lambda logs: precision @ (logs - origin) ** 2 / 2, origin, ~np.isnan(rows.outputs), 0.1)
    periods = [0.0, *(season.period for season in seasons), *[None] * bool(form.order)]
    return Structure(build(best)[0], periods, build(best)[1], run(best).loss + len(best))
