"""The stage for a series without inputs, whose candidates are judged by forecasts from rolling origins."""

import math
from contextlib import suppress

import numpy as np
import torch

from gpssm_torch.data.series import Series, Window, column_moments
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.member import Member
from gpssm_torch.svi import segments
from gpssm_torch.training.refine.convert import noises_of
from gpssm_torch.training.selection.candidates import Candidate, run_all
from gpssm_torch.training.selection.plant_candidates import from_loop
from gpssm_torch.training.selection.series_candidates import (
    MOST_STRUCTURED_CHANNELS,
    flexible_jobs,
    quick_jobs,
    seasons_in,
)
from gpssm_torch.training.selection.stage import Stage, leaves_states_open
from gpssm_torch.training.settings import Settings

RECENT_ROWS = 5000
OPTIMISM = 20.0  # nats for each state that the loop gains on its own rows: about its effective parameters
FEWEST_ROWS = 16  # observed


def recent(series: Series, settings: Settings) -> Series:
    """The last few thousand rows, or enough for the longest period. If gaps spoil them, stretches from all over."""
    room = wanted = int(max([RECENT_ROWS, *(3 * period for period in settings.stated_periods or ())]))
    windows: list[Window] = []
    for trial, _, length in reversed(series.whole()):
        if room > 1:
            windows, room = [Window(trial, max(0, length - room), length), *windows], room - length
    tail = series.select(windows)
    spoiled = room < 0 and column_moments(tail.outputs).observed.max() < wanted / 10
    return segments.stretches(series, wanted, 2) if spoiled else tail


def obstacle_to_series(model: Member, series: Series, settings: Settings, own: bool) -> str | None:
    """Why this stage does not follow the loop, if it does not. `own` says that the model is the user's."""
    reasons = {
        "there are inputs": series.input_dim > 0,
        "refine=False gives the paper's model alone": not settings.refine,
        "the likelihood is not Gaussian or Student's": model.likelihood.start != "linear",
        "what is given defines the states": own or not leaves_states_open(model, settings),
        "with as many states as channels, the states are the channels": (
            settings.state_dim == series.output_dim and not settings.stated_periods
        ),
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        return reason
    if column_moments(recent(series, settings).outputs).observed.max() < FEWEST_ROWS or max(series.lengths) < 8:
        return "the series is too short"
    return "there are too many channels" if series.output_dim > MOST_STRUCTURED_CHANNELS else None


class SeriesStage(Stage):
    """Trends, seasons and lags compete with the loop's model."""

    def __init__(self, model: GPSSM, series: Series, settings: Settings) -> None:
        self.recent = recent(series, settings)
        super().__init__(model, series, settings, False, self.recent)
        self.worthwhile += 1.5 / self.seen**0.5  # among so many candidates, one is lucky
        self.seasons = seasons_in(self.factory.rows, settings.stated_periods)
        self.phases = {"trends, seasons and lags": self._try_linear, "nonlinear candidates": self._try_flexible}

    def _try_linear(self) -> None:
        self.candidates = run_all([self._from_loop, *quick_jobs(self.factory, self.seasons)])

    def _from_loop(self) -> list[Candidate]:
        """Its one-step loss is its own smoother's, as an extended Kalman filter can do a sharp function no justice."""
        factory, noises = self.factory, noises_of(self.model)
        loop, *refined = from_loop(factory, self.loop, noises)
        if isinstance(self.model.smoother, ParticleSmoother):
            with suppress(sweeps.Diverged):
                likelihood, y = (
                    self.model.likelihood,
                    torch.from_numpy(np.concatenate(self.recent.outputs).astype(float)),
                )
                jacobian = (likelihood.warp.log_slope(y) if likelihood.warp else 0 * y) - likelihood.scaler.scale.log()
                constants = (jacobian - 0.5 * math.log(2 * math.pi)).nansum(1)
                losses = constants - torch.cat(sweeps.log_probs(self.model, self.recent, self.model.smoother, 0))
                loss = float(losses[factory.scheme.spans()[0][0] :].mean()) + OPTIMISM * self.loop.size / len(y)
                loop = loop._replace(validation=loop.validation._replace(loss=loss))
        return [loop, *refined]

    def _try_flexible(self) -> None:
        best = min((c for c in self.candidates if c.estimate.is_linear), key=lambda c: c.error, default=None)
        size = None if self.settings.state_dim == "auto" else self.loop.size
        self.candidates += run_all(flexible_jobs(self.factory, self.seasons, best or self.candidates[0], size))

    def _can_lead(self, candidate: Candidate) -> bool:
        if self.settings.stated_periods:
            return bool(candidate.components)
        size, channels = candidate.estimate.size, self.series.output_dim
        warped = self.model.likelihood.warp is not None and size == channels != self.loop.size
        return super()._can_lead(candidate) and not warped
