"""Everything before the loop's first step: dead times, the number of states, and a start."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from gpssm_torch.data.series import Series
from gpssm_torch.data.suspects import suspects
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.training.refine.convert import constrained_names, obstacle_to
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.refine.rows import without_glitches
from gpssm_torch.training.selection.pilot import factory_for, rows_for
from gpssm_torch.training.selection.series_stage import obstacle_to_series, recent
from gpssm_torch.training.selection.stage import is_plant, leaves_states_open
from gpssm_torch.training.selection.survey import FEW_STATES, MANY_STATES, find_delay, find_size
from gpssm_torch.training.selection.transform import find_powers
from gpssm_torch.training.selection.tuning_curves import wants_tuning
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import adapted, adopt_units, build, check_trainable, require_step_memory
from gpssm_torch.training.starts.search import LoopSetup, search_for_start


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
    factory, size = factory_for(probe, series.delayed(delay), settings), settings.implied_state_dim
    if settings.delay == "auto" and not {"input_matrix", "feedthrough_matrix"} & constrained_names(settings):
        delay = find_delay(factory, 4 if size == "auto" else int(size))
        factory = factory.delayed(delay)
    if size == "auto":
        size = find_size(factory, FEW_STATES[probe.transition.state_dim - 1 :])
        if size == FEW_STATES[-1]:  # more states need more rows to show their worth
            size = find_size(
                factory_for(probe, series.delayed(delay), settings, rows_for(probe, MANY_STATES[-1])), MANY_STATES
            )
        settings = replace(settings, state_dim=size)
    return settings, delay


def _survey_series(series: Series, settings: Settings) -> Settings:
    """Settle the transform. What is fixed or has a prior is in the data's units, and so rules one out."""
    if (longest := max(settings.stated_periods or [0])) > max(series.lengths):
        raise ValueError(f"period={longest:g} is longer than the data, which have {max(series.lengths)} rows.")
    if settings.transform != "auto" or constrained_names(settings):
        return settings
    tail = recent(series, settings)
    first = np.concatenate([np.arange(length) == 0 for length in tail.lengths])
    rows = Rows(
        np.concatenate([without_glitches(np.array(y, float)) for y in tail.outputs]), np.zeros((len(first), 0)), first
    )
    with np.errstate(all="ignore"):
        return replace(settings, transform=find_powers(series, rows, settings.stated_periods).tolist())


def prepare(
    series: Series, settings: Settings, given: GPSSM | None, on_cpu: bool, notify: Callable[[str], None]
) -> LoopSetup:
    """The plan for the loop. Its model has its `delay`, and notes on what was chosen."""
    model, size, notes = given and adapted(given, settings), settings.implied_state_dim, check_trainable(series)
    require_step_memory(settings, series)
    least = 1 if settings.structure == "full" else 2
    probe = model or build(settings, series, least if size == "auto" else int(size))
    probe.checked(series, None)
    for note in islice(suspects(series, probe.likelihood.counts), 20):
        notes.append(note)
        warnings.warn(note, stacklevel=2)
    delay = probe.delay if settings.delay == "auto" else _stated_delay(settings, series)
    refined = settings.refine and is_plant(probe) and not obstacle_to(probe)
    excuse = obstacle_to_series(probe, series, settings, given is not None) or obstacle_to(probe)
    warn_unused(["period"] * bool(excuse and settings.stated_periods), str(excuse))
    if isinstance(settings.transform, list) and probe.likelihood.start not in ("linear", "gp"):
        warn_unused(["transform"], "the likelihood is not for real values")
    if not excuse:
        notify("looking for a transform")
        settings = _survey_series(series, settings)
    if (
        not refined
        and excuse
        and not wants_tuning(probe, series)
        and settings.refine
        and settings.members not in (1, Settings.members)
    ):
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
    plan = search_for_start(
        series.delayed(delay),
        settings,
        model,
        on_cpu,
        notify,
        brief=not excuse or (refined and model is None and leaves_states_open(probe, settings)),
    )
    start = plan.model.record
    plan.model.delay, plan.model.record = delay, {"start": start["start"], "starts": start["starts"], "notes": notes}
    return plan
