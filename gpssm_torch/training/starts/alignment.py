"""Turning one session's first guess of the states into the state space of dynamics that exist already.

Both the guess z and the model's states x are whitened, so x ≈ Rᵀ z for an unknown orthogonal matrix R. Two things say
what R is. A trial's condition and its time since the start predict a mean path m[t] of x. And the dynamics imply the
lagged covariances C(τ) = ⟨x[t + τ] x[t]ᵀ⟩. So R maximises

    ∑ₜ  (z[t] + s)ᵀ R m[t]  +  mean over τ of  z[t + τ]ᵀ R C(τ) Rᵀ z[t]

where s is the constant shift that a trial's condition gives its states, which z is without. The first term alone is the
orthogonal Procrustes problem, and it vanishes where trials share no conditions. The second matches the modes by their
decay, and the rotations by their sense. It has many local maxima, and some are exactly as high as others, so every
maximum that the data cannot rule out is returned.
"""

from typing import NamedTuple

import numpy as np

from gpssm_torch.data.lags import Trials

LAGS = (1, 2, 4, 8)  # in rows: short ones see fast rotations, and long ones tell slow modes apart

# The search, which trades time against the risk of missing a maximum.
NUM_RANDOM_STARTS = 24
ASCENT_STEPS = 60
LEAST_DISTANCE = 1.0  # between two maxima that count as different: a turn of about 40 degrees in one plane

NUM_BLOCKS = 20  # of rows, whose totals count as independent
CLEAR_LEAD = 2.5  # standard errors
LEAST_LEAD = 0.03  # in the objective. The target is itself estimated, and its errors make smaller differences
MIRROR_DETERMINANT = -0.5


class Guess(NamedTuple):
    """A session's whitened states."""

    states: Trials  # z (T, D), for each trial
    shifts: np.ndarray  # s (B, D)

    @property
    def shifted_rows(self) -> np.ndarray:
        return np.concatenate([trial + shift for trial, shift in zip(self.states, self.shifts, strict=True)])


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


def plausible_rotations(guess: Guess, target: Target, leading: int, most: int) -> list[np.ndarray]:
    """The best R (D, D), then its best mirror image and other maxima, unless they are clearly worse.

    Two count as different if they differ in where they send the guess's `leading` states.
    """
    rows = guess.shifted_rows
    cross = rows.T @ np.concatenate(target.paths) / len(rows)
    lagged = lagged_covariances(guess.states)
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
        if len(kept) == most or not is_new:
            continue
        other_rows = _row_scores(guess, target, other)
        if np.mean(best_rows - other_rows) < LEAST_LEAD or not leads_clearly(best_rows, other_rows):
            kept.append(other)
    return kept


def are_mirrored(first: np.ndarray, second: np.ndarray, leading: int) -> bool:
    """Whether the two send the `leading` states to about the same subspace, with opposite orientations."""
    return bool(np.linalg.det(first[:leading] @ second[:leading].T) < MIRROR_DETERMINANT)


def leads_clearly(scores: np.ndarray, others: np.ndarray) -> bool:
    """A paired test of two scores (N,) of the same rows."""
    gaps = np.array([block.sum() for block in np.array_split(scores - others, NUM_BLOCKS)])
    return bool(gaps.mean() > CLEAR_LEAD * gaps.std(ddof=1) / np.sqrt(NUM_BLOCKS))


def agreement(guess: Guess, target: Target, rotation: np.ndarray, leading: int) -> float:
    """The cosine between the lagged covariances of the guess's `leading` states and those that the model gives them."""
    seen = lagged_covariances(guess.states)[:, :leading, :leading]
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
    """Ascent from each of the `rotations` (K, D, D), by the generalised power method.

    For an orthogonal R, neither a multiple of the identity in a covariance nor one of ‖R‖² changes the objective by
    more than a constant. The first is taken out, and enough of the second is added to make the objective convex. The
    orthogonal matrix nearest to the gradient then cannot be lower.
    """
    lagged = _traceless(lagged)
    wanted = _traceless(wanted)
    convexity = 2 * np.mean(np.linalg.norm(lagged, 2, axis=(1, 2)) * np.linalg.norm(wanted, 2, axis=(1, 2)))
    for _ in range(ASCENT_STEPS):
        each = rotations[:, None]
        quadratic = lagged @ each @ wanted.swapaxes(1, 2) + lagged.swapaxes(1, 2) @ each @ wanted
        rotations = _nearest_orthogonal(cross + quadratic.mean(1) + (convexity + 1e-12) * rotations)
    return rotations


def _traceless(matrices: np.ndarray) -> np.ndarray:
    size = matrices.shape[-1]
    return matrices - np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(size) / size


def _row_scores(guess: Guess, target: Target, rotation: np.ndarray) -> np.ndarray:
    """Each row's term (N,) in the objective."""
    scores = []
    for trial, shift, path in zip(guess.states, guess.shifts, target.paths, strict=True):
        states = trial @ rotation
        terms = ((states + shift @ rotation) * path).sum(1)
        for lag, covariance in zip(LAGS, target.lagged, strict=True):
            terms[lag:] += (states[lag:] @ covariance * states[:-lag]).sum(1) / len(LAGS)
        scores.append(terms)
    return np.concatenate(scores)
