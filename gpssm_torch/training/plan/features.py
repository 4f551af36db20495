"""For each feature of a fit: whether it is left out, why, and whether anything asked for it.

A feature that has no bearing on the data, as dead times have none without inputs, counts only if it was stated.
"""

from collections.abc import Callable

import numpy as np

from gpssm_torch.data.sessions import split_padded
from gpssm_torch.training.plan import obstacles
from gpssm_torch.training.plan.omissions import Omission
from gpssm_torch.training.plan.request import Request
from gpssm_torch.training.plan.seasonality import clear_period
from gpssm_torch.training.plan.surveys import DEAD_TIMES, TRANSFORM, Findings
from gpssm_torch.training.selection.pool import StagePlan
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.sessions import obstacle_to_sessions


def _validation(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    if request.series.input_dim:
        reason = obstacles.to_plant_candidates(request)
    else:
        reason = obstacles.to_series_candidates(request)
    if reason is None:
        return None
    unexpected = obstacles.unexpected_to_candidates(request)
    if unexpected is None:
        return Omission("validation", reason)
    return Omission("validation", unexpected, note=f"The model is the loop's alone, unvalidated, because {unexpected}.")


def _members(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    """With refine=False, `unused_settings` has said so."""
    settings = request.settings
    if stage is None and settings.refine and settings.members not in (1, Settings.members):
        return Omission("members", "this model has no second-order stage, and so is a single one", is_setting=True)
    return None


def _seasons(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    settings = request.settings
    reason = obstacles.to_series_candidates(request)
    if reason is None or settings.period == "none":
        return None
    if settings.stated_periods:
        return Omission("period", reason, is_setting=True)
    period = clear_period(request.series) if settings.refine else None
    if period is None:
        return Omission("seasons", reason)
    if reason == obstacles.STATES_ARE_CHANNELS:
        remedy = f"Pass period={period:g}"
    else:
        remedy = "Give its sines and cosines, or a flag for each of its phases, as inputs"
    note = (
        f"The data have a season of {period:.4g} rows, which the model leaves out: {reason}. "
        f'{remedy}, or silence this with period="none".'
    )
    return Omission("seasons", reason, note=note)


def _transform(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    stated = request.settings.transform
    if not request.has_real_outputs:
        return Omission("transform", obstacles.NOT_REAL, is_setting=True) if isinstance(stated, list) else None
    if stated != "auto" or TRANSFORM in findings.surveys:
        return None
    reason = obstacles.to_transform_survey(request)
    return None if reason is None else Omission("the survey for a transform", reason)


def _dead_times(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    stated = request.settings.delay
    if not request.series.input_dim:
        is_asked_for = stated != "auto" and np.any(stated)
        return Omission("delay", "there are no inputs", is_setting=True) if is_asked_for else None
    if stated != "auto" or DEAD_TIMES in findings.surveys:
        return None
    reason = obstacles.to_delay_survey(request)
    return None if reason is None else Omission("the survey for dead times", reason)


def _tuning_curves(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    if not request.model.likelihood.counts or request.series.output_dim == 1:
        return None
    reason = obstacles.to_tuning_curves(request)
    return None if reason is None else Omission("tuning curves", reason)


def _learning_physics(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    physics = request.model.physics
    if physics is None or not any(parameter.requires_grad for parameter in physics.parameters()):
        return None
    reason = obstacles.to_learning_physics(request)
    if reason is None:
        return None
    note = f"The parameters of physics keep the values that they came with, because {reason}."
    return Omission("learning the physics", reason, note=note)


def _sessions(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    series = request.series
    if series.sessions is not None or request.is_refit or "emission_matrix" in (request.settings.fixed or {}):
        return None  # the states have a meaning already
    found = split_padded(series, np.ones(series.output_dim, bool)).sessions
    reason = obstacle_to_sessions(request.model.likelihood, request.settings)
    if found is None or reason is None:
        return None
    note = (
        f"The channels fall into {len(found.known)} groups that no trial observes together. They are not aligned as "
        f"sessions, because {reason}, so one group's states may be a mirror image of another's."
    )
    return Omission("sessions", reason, note=note)


def _learning_dynamics(request: Request, findings: Findings, stage: StagePlan | None) -> Omission | None:
    if "transition" in request.model.record.get("held_still", ()):
        return Omission("learning the dynamics", "sessions that depend on them are absent from these data")
    return Omission("learning the dynamics", "the transition is frozen") if request.model.transition.is_frozen else None


FEATURES: tuple[Callable[[Request, Findings, StagePlan | None], Omission | None], ...] = (
    _validation,
    _members,
    _seasons,
    _transform,
    _dead_times,
    _tuning_curves,
    _learning_physics,
    _sessions,
    _learning_dynamics,
)


def left_out(request: Request, findings: Findings, stage: StagePlan | None) -> tuple[Omission, ...]:
    """Everything that a fit with these `findings` and this `stage` goes without."""
    omissions = [check(request, findings, stage) for check in FEATURES]
    return (*request.unused_settings, *(omission for omission in omissions if omission is not None))
