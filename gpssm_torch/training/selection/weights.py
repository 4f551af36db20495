"""Which candidates join the mixture, and what their validation says about it."""

import math
from collections.abc import Sequence

import numpy as np

from gpssm_torch.data.series import column_moments
from gpssm_torch.ssm.record import CandidateRecord, Validation
from gpssm_torch.training.selection.candidates import Candidate, CandidateFactory
from gpssm_torch.training.selection.validation import Scheme, in_sample, log_error

LEAST_WEIGHT = 0.02  # a member costs every forecast a filter, which a smaller share is not worth
HORIZON_IMPORTANCE = [0.25, 0.75]  # of short and of long forecasts: candidates differ most in the long run

# When to warn. These are judgements of what a user would want to hear.
USELESS = 0.9  # times the error of the outputs' mean
NO_BETTER_THAN_LINEAR = 0.97  # times the best linear candidate's error
OVERFITTED = 3.0  # times the error on rows that the model has seen


def _log_errors(candidate: Candidate) -> list[float]:
    return [log_error(errors.values) for errors in candidate.validation.by_horizon]


def _weights(log_errors: np.ndarray, scheme: Scheme) -> np.ndarray:
    """(K, 2) -> (K, 2), in short and in long forecasts."""
    columns = [scheme.weights(column, horizon) for column, horizon in zip(log_errors.T, scheme.horizons, strict=True)]
    return np.stack(columns, 1)


def choose_members(
    leader: Candidate, candidates: Sequence[Candidate], most: int, scheme: Scheme
) -> tuple[list[Candidate], np.ndarray]:
    """At most `most` members, the leader first, and their weights (K, 2) in short and in long forecasts."""
    ordered = [leader, *(candidate for candidate in candidates if candidate is not leader)]
    log_errors = np.array([_log_errors(candidate) for candidate in ordered])
    importance = _weights(log_errors, scheme) @ HORIZON_IMPORTANCE
    _, long_errors = log_errors.T
    others = 1 + np.lexsort((long_errors[1:], -importance[1:]))  # by importance, with ties broken by error
    worthwhile = [k for k in others if importance[k] > LEAST_WEIGHT]
    chosen = [0, *worthwhile][:most]
    return [ordered[k] for k in chosen], _weights(log_errors[chosen], scheme)


def summarise(
    candidates: Sequence[Candidate], members: Sequence[Candidate], weights: np.ndarray, factory: CandidateFactory
) -> Validation:
    """For the record, in long forecasts of the factory's rows."""
    _, long_weights = weights.T

    def mixture_error(errors: list[np.ndarray]) -> float:
        return math.exp(log_error(np.tensordot(long_weights, np.array(errors), 1)))

    def training_errors(member: Candidate) -> np.ndarray:
        return in_sample(member.estimate, member.noises, factory.delayed(member.delay).scheme).long.values

    weight_by_id = {id(member): float(weight) for member, weight in zip(members, long_weights, strict=True)}

    def describe(candidate: Candidate) -> CandidateRecord:
        return {
            "name": candidate.name,
            "state_dim": candidate.estimate.size,
            "error": math.exp(candidate.error),
            "weight": weight_by_id.get(id(candidate), 0.0),
        }

    with np.errstate(all="ignore"):
        training_error = mixture_error([training_errors(member) for member in members])
    linear_errors = [math.exp(candidate.error) for candidate in candidates if candidate.estimate.is_linear]
    outputs = factory.rows.outputs
    deviations = outputs - np.nan_to_num(column_moments([outputs]).mean)
    return {
        "leader": members[0].name,
        "members": len(members),
        "error": mixture_error([member.validation.long.values for member in members]),
        "training_error": training_error,
        "linear_error": min(linear_errors, default=math.inf),
        "constant_error": math.exp(log_error(deviations)),
        "candidates": [describe(candidate) for candidate in sorted(candidates, key=lambda each: each.error)],
    }


def caveats(validation: Validation, num_glitches: int, has_inputs: bool) -> list[str]:
    """Reasons not to trust the model. Only one that inputs drive should forecast far, or need its GP."""
    error = validation["error"]
    notes = []
    if has_inputs and error > USELESS * validation["constant_error"]:
        notes.append(
            "From its inputs alone, the model forecasts rows that it has not seen little better than their mean does. "
            "Look for a missing input, or a delay that it did not find."
        )
    elif has_inputs and error > NO_BETTER_THAN_LINEAR * validation["linear_error"]:
        notes.append(
            "On rows that it has not seen, the model is no better than a linear one, which may be all you need."
        )
    if error > OVERFITTED * validation["training_error"]:
        notes.append(
            f"The model's error is {error / validation['training_error']:.0f} times larger on rows that it has not "
            "seen than on those that it has. Its bands allow for that, but it needs more data, or the system drifts."
        )
    if num_glitches:
        notes.append(
            f"{num_glitches} lone reading(s) lie far from both of their neighbours, and the candidates left them out. "
            'Set them to NaN, or use likelihood="student_t".'
        )
    return notes
