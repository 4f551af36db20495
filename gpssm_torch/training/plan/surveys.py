"""Settling what is "auto" before the loop: a plant's dead times and number of states, or a series' transform."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from gpssm_torch.training.plan import obstacles
from gpssm_torch.training.plan.request import Request
from gpssm_torch.training.selection.survey import find_delay, find_state_dim
from gpssm_torch.training.selection.transform import find_powers
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import adopt_units

DEAD_TIMES = "dead times"
NUMBER_OF_STATES = "the number of states"
TRANSFORM = "a transform"


class Findings(NamedTuple):
    """What is settled before the search for a start."""

    delay: tuple[int, ...]  # of each input, whether it was stated, found, or came with the model
    surveys: tuple[str, ...] = ()  # what was looked for
    state_dim: int | None = None  # None leaves it to the settings, and likewise the transform's
    powers: tuple[float, ...] | None = None

    def applied_to(self, settings: Settings) -> Settings:
        if self.state_dim is not None:
            settings = replace(settings, state_dim=self.state_dim)
        if self.powers is not None:
            settings = replace(settings, transform=list(self.powers))
        return settings


def run_surveys(request: Request, notify: Callable[[str], None]) -> Findings:
    """Those that the settings leave open, and that nothing is in the way of."""
    delay = _given_delay(request)
    if obstacles.to_plant_surveys(request) is None:
        notify("looking for dead times and the number of states")
        return _survey_plant(request, delay)
    if obstacles.to_series_candidates(request) is None:
        _require_periods_to_fit(request)
    if request.settings.transform == "auto" and obstacles.to_transform_survey(request) is None:
        notify("looking for a transform")
        return Findings(delay, (TRANSFORM,), powers=tuple(find_powers(request.series, request.settings)))
    return Findings(delay)


def _given_delay(request: Request) -> tuple[int, ...]:
    """For each input, from the settings or else from the model."""
    stated = request.settings.delay
    num_inputs = request.series.input_dim
    longest = max(request.series.lengths)
    if stated == "auto" or not num_inputs:
        return request.model.delay
    delay = tuple(stated) if isinstance(stated, list) else (int(stated),) * num_inputs
    if len(delay) != num_inputs:
        raise ValueError(
            f"delay has {len(delay)} value(s), and there are {num_inputs} input(s). Give one, or one for each."
        )
    if max(delay) >= longest:
        raise ValueError(f"delay={max(delay)} is no shorter than the data, which have {longest} rows.")
    return delay


def _require_periods_to_fit(request: Request) -> None:
    period = max(request.settings.stated_periods or [0])
    longest = max(request.series.lengths)
    if period > longest:
        raise ValueError(f"period={period:g} is longer than the data, which have {longest} rows.")


@torch.no_grad()
def _survey_plant(request: Request, given_delay: tuple[int, ...]) -> Findings:
    model = request.model
    settings = request.settings
    adopt_units(model, request.series, settings)
    series = request.series.delayed(given_delay)
    findings = Findings(given_delay)
    further_delay: tuple[int, ...] = ()
    if settings.delay == "auto" and obstacles.to_delay_survey(request) is None:
        further_delay = find_delay(model, series, settings)
        findings = Findings(further_delay, (DEAD_TIMES,))  # the given one was zero
    if settings.implied_state_dim == "auto":
        state_dim = find_state_dim(model, series, settings, further_delay)
        findings = findings._replace(surveys=(*findings.surveys, NUMBER_OF_STATES), state_dim=state_dim)
    return findings
