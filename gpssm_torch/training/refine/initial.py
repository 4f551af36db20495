"""Estimates to start from: out of guessed states, or out of a simpler estimate."""

from dataclasses import replace

import numpy as np

from gpssm_torch.data.regression import ridge
from gpssm_torch.training.refine.estimate import MOST_FIRSTS, Estimate, Rows
from gpssm_torch.training.refine.maps import Map

GP_SHARE = 0.3  # a new GP's amplitude, as a share of the spread of what it adds to


def with_kalman_gain(estimate: Estimate, z: np.ndarray, process: np.ndarray, observation: np.ndarray) -> Estimate:
    """With the steady gain of the best linear fit over z (N, P), for noise covariances (D, D) and variances (E,)."""
    design, size = np.c_[z, np.ones(len(z))], estimate.size
    matrix, readout = (ridge(design, part(z)).T[:, :size] for part in estimate.maps)
    covariance, gain, noise = process.copy(), np.zeros(estimate.gain.shape), observation.copy()
    for _ in range(100):
        for e, row in enumerate(readout):
            noise[e] = row @ covariance @ row + observation[e]
            gain[:, e] = covariance @ row / noise[e]
            covariance = covariance - np.outer(gain[:, e], gain[:, e] * noise[e])
        covariance = matrix @ (covariance + covariance.T) @ matrix.T / 2 + process
    return replace(estimate, gain=gain, noise=noise, feedback=True)


def from_states(states: np.ndarray, rows: Rows, dof: float, identity: bool = False) -> Estimate:
    """The linear model that regression on guessed `states` (T, D) gives. With `identity`, they are the channels."""
    size, seen = states.shape[1], ~np.isnan(rows.outputs)
    design = np.c_[states, rows.inputs, np.ones(len(states))]
    pairs = ~rows.first[1:] & seen.any(1)[1:] & seen.any(1)[:-1]
    pairs = pairs if pairs.sum() > 2 * design.shape[1] else ~rows.first[1:]
    transition = ridge(design[:-1][pairs], states[1:][pairs]).T
    emission = np.array([ridge(design[known], y[known]) for y, known in zip(rows.outputs.T, seen.T, strict=True)])
    free = np.ones(emission.shape, bool)
    if identity:
        emission, free[:, :size], free[:, -1] = np.eye(*emission.shape) * (np.arange(len(free.T)) < size), False, False
    missed = (states[1:] - design[:-1] @ transition.T)[pairs]
    process = missed.T @ missed / len(missed) + 1e-12 * np.eye(size)
    observation = np.nansum((rows.outputs - design @ emission.T) ** 2, 0) / seen.sum(0).clip(1)
    observation += 0.3 * np.einsum("ei,ij,ej->e", emission[:, :size], process, emission[:, :size]) + 1e-12
    maps, spread = (Map.of(transition), Map.of(emission, free)), np.atleast_2d(np.cov(states.T)) + 1e-6 * np.eye(size)
    estimate = Estimate(
        *maps,
        np.zeros((size, len(emission))),
        True,
        observation,
        states.mean(0),
        spread,
        states[rows.first][: MOST_FIRSTS // size],
        dof,
        not identity,
    )
    return with_kalman_gain(estimate, design[:, :-1], process, observation)


def _with_gp(part: Map, z: np.ndarray, used: np.ndarray, spread: np.ndarray, size: int) -> Map:
    rates = used * part.unit_rate / (1.2 * np.sqrt(used.sum()) * z.std(0).clip(1e-3))
    return replace(part, rates=rates * (z.std(0) > 1e-9), amplitude=GP_SHARE * spread.clip(1e-6)).grown(z, size)


def with_transition_gp(estimate: Estimate, z: np.ndarray, size: int) -> Estimate:
    """The same model, with a GP of `size` points among z (N, P) that is still zero."""
    steps = (estimate.transition(z) - z[:, : estimate.size]).std(0)
    return replace(estimate, transition=_with_gp(estimate.transition, z, np.ones(z.shape[1]), steps, size))


def with_emission_gp(estimate: Estimate, z: np.ndarray, size: int) -> Estimate:
    """Likewise. An emission's GP sees the states alone."""
    used, spread = np.arange(z.shape[1]) < estimate.size, np.ones(len(estimate.noise))
    return replace(estimate, emission=_with_gp(estimate.emission, z, used, spread, size))


def regressed(part: Map, z: np.ndarray, targets: np.ndarray) -> Map:
    """`part` fitted to `targets` (N, O), NaN aside, at z (N, P), with all of their present misfit taken for noise."""
    design, width = np.c_[z, np.ones(len(z)), part.features(z)], part.linear.shape[1]
    linear, weights, misfit = part.linear.copy(), part.weights.copy(), targets - part(z)
    for o, column in enumerate(misfit.T):
        known, free = ~np.isnan(column), np.r_[part.free[o], np.ones(len(part.points), bool)]
        if known.any():
            rows, step = (
                design[known] * free,
                np.r_[np.ones(width), np.full(len(part.points), (part.amplitude[o] + 1e-30) ** -2)],
            )
            step = np.linalg.solve(
                rows.T @ rows + np.diag(step * (column[known].var() + 1e-12)), rows.T @ column[known]
            )
            linear[o] += step[:width]
            weights[o] += step[width:]
    return replace(part, linear=linear, weights=weights)
