"""Which candidates join the mixture, and what their validation says about it."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from gpssm_torch.data.series import column_moments
from gpssm_torch.ssm.record import Validation
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.selection.candidates import Candidate, scheme_for
from gpssm_torch.training.selection.validation import FOLDS, Scheme, log_error

LEAST_WEIGHT = 0.02
LINEAR_MARGIN = 0.97
OVERFITTED = 3.0
USELESS = 0.9  # of the outputs' spread


def _shares(errors: np.ndarray, scheme: Scheme) -> np.ndarray:
    return np.stack([scheme.weights(*pair) for pair in zip(errors.T, scheme.horizons, strict=True)], 1)


def choose_members(
    leader: Candidate, candidates: Sequence[Candidate], most: int, scheme: Scheme
) -> tuple[list[Candidate], np.ndarray]:
    """At most `most` members, the leader first, and their weights (K, 2) in short and in long forecasts."""
    pool = [leader, *(candidate for candidate in candidates if candidate is not leader)]
    errors = np.array([[log_error(errors.values) for errors in candidate.validation[:2]] for candidate in pool])
    worth = _shares(errors, scheme) @ [0.25, 0.75]  # candidates differ most in the long run
    chosen = [0, *(k for k in 1 + np.lexsort((errors[1:, 1], -worth[1:])) if worth[k] > LEAST_WEIGHT)][:most]
    return [pool[k] for k in chosen], _shares(errors[chosen], scheme)


def summarise(
    candidates: Sequence[Candidate], members: Sequence[Candidate], shares: np.ndarray, rows: Rows
) -> Validation:
    def in_sample(member: Candidate) -> np.ndarray:
        own = rows.shifted(member.delay) if member.delay else rows
        return scheme_for(own).judge([(member.estimate, member.noises)] * FOLDS).long.values

    def mixed(errors: Iterable[np.ndarray]) -> float:
        return math.exp(log_error(np.tensordot(shares[:, 1], np.array(list(errors)), 1)))

    weight = {id(member): float(share) for member, share in zip(members, shares[:, 1], strict=True)}
    linear = [math.exp(candidate.error) for candidate in candidates if candidate.estimate.is_linear]
    with np.errstate(all="ignore"):
        training_error = mixed(map(in_sample, members))
    return {
        "leader": members[0].name,
        "members": len(members),
        "error": mixed(member.validation.long.values for member in members),
        "training_error": training_error,
        "linear_error": min(linear, default=math.inf),
        "constant_error": math.exp(log_error(rows.outputs - np.nan_to_num(column_moments([rows.outputs]).mean))),
        "candidates": [
            {"name": c.name, "state_dim": c.estimate.size, "error": math.exp(c.error), "weight": weight.get(id(c), 0.0)}
            for c in sorted(candidates, key=lambda candidate: candidate.error)
        ],
    }


def doubts(validation: Validation, glitches: int, driven: bool) -> list[str]:
    """Reasons not to trust the model. Only one that is `driven` by inputs should forecast far, or need its GP."""
    error, notes = validation["error"], []
    if driven and error > USELESS * validation["constant_error"]:
        notes.append(
            "From its inputs alone, the model forecasts rows that it has not seen little better than their mean does. "
            "Look for a missing input, or a delay that it did not find."
        )
    elif driven and error > LINEAR_MARGIN * validation["linear_error"]:
        notes.append(
            "On rows that it has not seen, the model is no better than a linear one, which may be all you need."
        )
    if error > OVERFITTED * validation["training_error"]:
        notes.append(
            f"The model's error is {error / validation['training_error']:.0f} times larger on rows that it has not "
            "seen than on those that it has. Its bands allow for that, but it needs more data, or the system drifts."
        )
    if glitches:
        notes.append(
            f"{glitches} lone reading(s) lie far from both of their neighbours, and the candidates left them out. "
            'Set them to NaN, or use likelihood="student_t".'
        )
    return notes
