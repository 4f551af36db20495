"""Everything before the loop's first step: dead times, the number of states, and a start."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.training.second_order.convert import constrained_names, obstacle_to
from gpssm_torch.training.second_order.pilot import rows_for, workshop_for
from gpssm_torch.training.second_order.stage import is_plant, leaves_states_open
from gpssm_torch.training.second_order.survey import FEW_STATES, MANY_STATES, find_delay, find_size
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import adapted, adopt_units, build, check_trainable
from gpssm_torch.training.starts.search import Plan, make_plan


def _stated_delay(settings: Settings, series: Series) -> tuple[int, ...]:
    width = series.input_dim
    delay = tuple(settings.delay) if isinstance(settings.delay, list) else (int(settings.delay),) * width
    if not width:
        warn_unused(["delay"] * bool(np.any(settings.delay)), "there are no inputs")
        return ()
    if len(delay) != width:
        raise ValueError(f"delay has {len(delay)} value(s), and there are {width} input(s). Give one, or one for each.")
    if max(delay) >= max(series.lengths):
        raise ValueError(f"delay={max(delay)} is no shorter than the data, which have {max(series.lengths)} rows.")
    return delay


@torch.no_grad()
def _survey(
    probe: GPSSM, series: Series, settings: Settings, delay: tuple[int, ...]
) -> tuple[Settings, tuple[int, ...]]:
    """Settle what is "auto" by validating linear models."""
    adopt_units(probe, series, settings)
    workshop, size = workshop_for(probe, series.delayed(delay), settings), settings.implied_state_dim
    if settings.delay == "auto" and not {"input_matrix", "feedthrough_matrix"} & constrained_names(settings):
        delay = find_delay(workshop, 4 if size == "auto" else int(size))
        workshop = workshop.delayed(delay)
    if size == "auto":
        size = find_size(workshop, FEW_STATES[probe.transition.state_dim - 1 :])
        if size == FEW_STATES[-1]:  # more states need more rows to show their worth
            size = find_size(
                workshop_for(probe, series.delayed(delay), settings, rows_for(probe, MANY_STATES[-1])), MANY_STATES
            )
        settings = replace(settings, state_dim=size)
    return settings, delay


def prepare(
    series: Series, settings: Settings, given: GPSSM | None, on_cpu: bool, notify: Callable[[str], None]
) -> Plan:
    """The plan for the loop. Its model has its `delay`, and notes on what was chosen."""
    model, size, notes = given and adapted(given, settings), settings.implied_state_dim, check_trainable(series)
    least = 1 if settings.structure == "full" else 2
    probe = model or build(settings, series, least if size == "auto" else int(size))
    probe.checked(series, None)
    delay = probe.delay if settings.delay == "auto" else _stated_delay(settings, series)
    refined = settings.refine and is_plant(probe) and not obstacle_to(probe)
    if not refined and settings.refine and settings.members not in (1, Settings.members):
        warn_unused(["members"], "this model has no second-order stage, and so is a single one")
    if refined and model is None:
        notify("looking for dead times and the number of states")
        settings, found = _survey(probe, series, settings, delay)
        if found != delay:
            notes.append(
                f"The inputs act after a delay of {list(found)} rows. Every verb applies it, "
                "and model.transition takes inputs that are already delayed."
            )
            warnings.warn(notes[-1], stacklevel=2)
        delay = found
    plan = make_plan(
        series.delayed(delay),
        settings,
        model,
        on_cpu,
        notify,
        brief=refined and model is None and leaves_states_open(probe, settings),
    )
    start = plan.model.record
    plan.model.delay, plan.model.record = delay, {"start": start["start"], "starts": start["starts"], "notes": notes}
    return plan
