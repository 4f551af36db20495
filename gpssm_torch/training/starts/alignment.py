"""Turning one session's first guess of the states into the state space of dynamics that exist already.

Both the guess z and the model's states x are whitened, so x ≈ Rᵀ z for an unknown orthogonal matrix R. Two things say
what R is. A trial's condition and its time since the start predict a mean path m[t] of x. And the dynamics imply the
lagged covariances C(τ) = ⟨x[t + τ] x[t]ᵀ⟩. So R maximises

    ∑ₜ  z[t]ᵀ R m[t]  +  mean over τ of  z[t + τ]ᵀ R C(τ) Rᵀ z[t]

The first term alone is the orthogonal Procrustes problem, and it vanishes where trials share no conditions. The second
matches the modes by their decay, and the rotations by their sense. It has many local maxima, and some are exactly as
high as others, so every maximum that the data cannot rule out is returned.
"""

from typing import NamedTuple

import numpy as np

from gpssm_torch.data.lags import Trials

LAGS = (1, 2, 4, 8)  # in rows: short ones see fast rotations, and long ones tell slow modes apart

# The search, which trades time against the risk of missing a maximum.
NUM_RANDOM_STARTS = 24
ASCENT_STEPS = 60
DAMPING = 0.5  # of the gradient's size. Without it, the steps of the quadratic term can cycle
LEAST_DISTANCE = 1.0  # between two maxima that count as different: a turn of about 40 degrees in one plane

NUM_BLOCKS = 20  # of rows, whose totals count as independent
CLEAR_LEAD = 3.0  # standard errors
MIRROR_DETERMINANT = -0.5


class Target(NamedTuple):
    """What the model expects of a session's whitened states."""

    paths: Trials  # m (T, D), for each of the session's trials
    lagged: np.ndarray  # C (L, D, D), at each of `LAGS`


def lagged_covariances(trials: Trials) -> np.ndarray:
    """(L, D, D). It is zero at a lag that no trial is long enough for."""
    covariances = []
    for lag in LAGS:
        later = np.concatenate([trial[lag:] for trial in trials])
        earlier = np.concatenate([trial[:-lag] for trial in trials])
        covariances.append(later.T @ earlier / max(1, len(later)))
    return np.stack(covariances)


def plausible_rotations(guess: Trials, target: Target, leading: int, most: int) -> list[np.ndarray]:
    """The best R (D, D), then its best mirror image and other maxima, unless they are clearly worse.

    Two count as different if they differ in where they send the guess's `leading` states.
    """
    rows = np.concatenate(guess)
    cross = rows.T @ np.concatenate(target.paths) / len(rows)
    lagged = lagged_covariances(guess)
    size = len(cross)

    random_starts = _nearest_orthogonal(np.random.default_rng(0).standard_normal((NUM_RANDOM_STARTS, size, size)))
    starts = np.concatenate([_nearest_orthogonal(cross)[None], random_starts])
    maxima = _ascended(starts, cross, lagged, target.lagged)
    best = maxima[_scores(maxima, cross, lagged, target.lagged).argmax()]
    signs = np.concatenate([1 - 2 * np.eye(size)[:leading], -np.ones((1, size))])
    maxima = np.concatenate([maxima, _ascended(signs[:, :, None] * best, cross, lagged, target.lagged)])
    best, *others = maxima[np.argsort(-_scores(maxima, cross, lagged, target.lagged), kind="stable")]

    best_rows = _row_scores(guess, target, best)
    mirrors = [other for other in others if are_mirrored(best, other, leading)]
    kept = [best]
    for other in mirrors[:1] + others:
        is_new = all(np.linalg.norm((other - each)[:leading]) > LEAST_DISTANCE for each in kept)
        if len(kept) < most and is_new and not leads_clearly(best_rows, _row_scores(guess, target, other)):
            kept.append(other)
    return kept


def are_mirrored(first: np.ndarray, second: np.ndarray, leading: int) -> bool:
    """Whether the two send the `leading` states to about the same subspace, with opposite orientations."""
    return bool(np.linalg.det(first[:leading] @ second[:leading].T) < MIRROR_DETERMINANT)


def leads_clearly(scores: np.ndarray, others: np.ndarray) -> bool:
    """A paired test of two scores (N,) of the same rows."""
    gaps = np.array([block.sum() for block in np.array_split(scores - others, NUM_BLOCKS)])
    return bool(gaps.mean() > CLEAR_LEAD * gaps.std(ddof=1) / np.sqrt(NUM_BLOCKS))


def agreement(guess: Trials, target: Target, rotation: np.ndarray, leading: int) -> float:
    """The cosine between the lagged covariances of the guess's `leading` states and those that the model gives them."""
    seen = lagged_covariances(guess)[:, :leading, :leading]
    implied = rotation[:leading] @ target.lagged @ rotation[:leading].T
    return float((seen * implied).sum() / (np.linalg.norm(seen) * np.linalg.norm(implied) + 1e-12))


def _nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _scores(rotations: np.ndarray, cross: np.ndarray, lagged: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The objective for each row, at each of the `rotations` (K, D, D)."""
    each = rotations[:, None]
    turned = each.swapaxes(-1, -2) @ lagged @ each
    return (rotations * cross).sum((1, 2)) + (turned * wanted).sum((2, 3)).mean(1)


def _ascended(rotations: np.ndarray, cross: np.ndarray, lagged: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Projected gradient ascent from each of the `rotations` (K, D, D)."""
    for _ in range(ASCENT_STEPS):
        each = rotations[:, None]
        quadratic = lagged @ each @ wanted.swapaxes(1, 2) + lagged.swapaxes(1, 2) @ each @ wanted
        gradient = cross + quadratic.mean(1)
        size = np.linalg.norm(gradient, axis=(1, 2), keepdims=True) / np.sqrt(len(cross))
        rotations = _nearest_orthogonal(gradient + (DAMPING * size + 1e-12) * rotations)
    return rotations


def _row_scores(guess: Trials, target: Target, rotation: np.ndarray) -> np.ndarray:
    """Each row's term (N,) in the objective."""
    scores = []
    for trial, path in zip(guess, target.paths, strict=True):
        states = trial @ rotation
        terms = (states * path).sum(1)
        for lag, covariance in zip(LAGS, target.lagged, strict=True):
            terms[lag:] += (states[lag:] @ covariance * states[:-lag]).sum(1) / len(LAGS)
        scores.append(terms)
    return np.concatenate(scores)
