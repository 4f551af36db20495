"""Everything before the loop's first step: checks of the data, the plan, and the search for a start."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from gpssm_torch.data.series import Series
from gpssm_torch.data.suspects import suspects, suspects_beside_counts
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.model import GPSSM
from gpssm_torch.training.plan import FitPlan, make_plan
from gpssm_torch.training.plan.omissions import Omission, announce
from gpssm_torch.training.plan.request import Request
from gpssm_torch.training.plan.surveys import DEAD_TIMES, Findings
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import adapted, build
from gpssm_torch.training.starts.checks import check_trainable, require_step_memory, weak_links
from gpssm_torch.training.starts.search import LoopSetup, attach_sessions, search_for_start
from gpssm_torch.training.starts.sessions import with_sessions

MOST_SUSPECTS = 20  # warnings about the data. More would bury the others


def prepare(
    series: Series,
    settings: Settings,
    given: GPSSM | None,
    unused_settings: tuple[Omission, ...],
    on_cpu: bool,
    notify: Callable[[str], None],
) -> tuple[FitPlan, LoopSetup]:
    """The plan, and what the loop begins with. That model has its `delay`, and a new record."""
    template = None
    new_sessions: list[int] = []
    if given is not None:
        extended, new_sessions = with_sessions(given, series)
        earlier = extended.mixture
        template = adapted(extended, settings)
    notes = check_trainable(series)
    require_step_memory(settings, series)
    request = request_for(series, settings, template, unused_settings)
    for note in islice(_suspects(series, request.model), MOST_SUSPECTS):
        notes.append(note)
        warnings.warn(note, stacklevel=2)

    plan = make_plan(request, notify)
    notes += _announce(plan, request)

    findings = plan.findings
    setup = search_for_start(
        series.delayed(findings.delay),
        findings.applied_to(settings),
        template,
        on_cpu,
        notify,
        brief=plan.brief_search,
        most_states=plan.most_states,
        new_sessions=new_sessions,
    )
    model = setup.model
    for note in model.record["notes"] + weak_links(model, series):
        notes.append(note)
        warnings.warn(note, stacklevel=2)
    if given is not None and model.transition.is_frozen and plan.stage is not None:
        _keep_members(model, earlier, series.delayed(findings.delay), new_sessions, settings)
    held_still = model.record.get("held_still")
    model.delay = findings.delay
    model.record = {
        "start": model.record["start"],
        "starts": model.record["starts"],
        "notes": notes,
        "plan": plan.to_record(),
    }
    if held_still:
        model.record["held_still"] = held_still
    return plan, setup


def _suspects(series: Series, model: GPSSM) -> Iterator[str]:
    yield from suspects(series, model.likelihood.counts)
    for view, trials in zip(model.sessions(), series.by_session(), strict=True):
        if view.likelihood.is_mixed and trials.lengths:
            yield from suspects_beside_counts(trials, view.likelihood.count_channels.cpu().numpy())


def _keep_members(model: GPSSM, earlier: Mixture, series: Series, new_sessions: list[int], settings: Settings) -> None:
    """Under frozen dynamics a population keeps its other members, so that earlier sessions are predicted as before."""
    model.mixture = earlier
    for member in model.others:
        assert isinstance(member, GPSSM)
        attach_sessions(member, series, new_sessions, replace(settings, smoother="kalman"), lambda _: None)


def request_for(
    series: Series, settings: Settings, template: GPSSM | None = None, unused_settings: tuple[Omission, ...] = ()
) -> Request:
    """`template` is the copy of the user's model that will be trained. The data are checked against the model."""
    model = build(settings, series, _fewest_states(settings)) if template is None else template
    model.checked(series, None)
    is_given = template is not None
    is_refit = bool(model.record)
    return Request(series, settings, model, is_given, is_refit, unused_settings)


def plan_for_resumed(model: GPSSM, series: Series, settings: Settings, given: GPSSM | None) -> FitPlan:
    """For a checkpoint that has no plan. What the surveys would find is in its `model`, whose record gets the plan."""
    is_given = given is not None
    is_refit = given is not None and bool(given.record)
    request = Request(series, settings, model, is_given, is_refit)
    findings = Findings(model.delay, state_dim=model.transition.state_dim if series.input_dim else None)
    plan = make_plan(request, lambda _: None, findings)
    earlier_notes = model.record["notes"]
    notes = [note for note in _announce(plan, request) if note not in earlier_notes]
    model.record |= {"notes": earlier_notes + notes, "plan": plan.to_record()}
    return plan


def _fewest_states(settings: Settings) -> int:
    if settings.implied_state_dim != "auto":
        return int(settings.implied_state_dim)
    return 1 if settings.structure == "full" else 2


def _announce(plan: FitPlan, request: Request) -> list[str]:
    """Warn of what the user would not expect, and return the notes. Unused settings have had their warning."""
    notes = announce(omission for omission in plan.left_out if omission not in request.unused_settings)
    findings = plan.findings
    if DEAD_TIMES in findings.surveys and any(findings.delay):
        note = (
            f"The inputs act after a delay of {list(findings.delay)} rows. Every verb applies it, "
            "and model.transition takes inputs that are already delayed."
        )
        warnings.warn(note, stacklevel=3)
        notes.append(note)
    return notes
