"""The stage after the loop, a phase at a time: candidates, their validation, and the mixture of the best."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from gpssm_torch.data.series import Series
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.threads import shared_map
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Calibration, Member
from gpssm_torch.ssm.record import ComponentRecord, Record
from gpssm_torch.training.refine.convert import (
    NOISE_NAMES,
    attach_laplace,
    constrained_names,
    to_estimate,
    to_model,
    with_idle_gp,
)
from gpssm_torch.training.refine.descent import with_noise
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.laplace import posterior_root
from gpssm_torch.training.refine.priors import UserPriors
from gpssm_torch.training.refine.rows import count_glitches
from gpssm_torch.training.selection.calibration import calibrate
from gpssm_torch.training.selection.candidates import WORK, Candidate, scheme_for
from gpssm_torch.training.selection.pilot import PILOT_ROWS, factory_for
from gpssm_torch.training.selection.plant_candidates import LOOP
from gpssm_torch.training.selection.stored import from_plain, to_plain
from gpssm_torch.training.selection.weights import choose_members, doubts, summarise
from gpssm_torch.training.settings import Settings

WORTHWHILE = 0.05  # a smaller gain could be chance, and the bound's optimum keeps the lead


def is_plant(model: Member) -> bool:
    """Whether a free run from the inputs says anything about the model."""
    return model.transition.input_dim > 0 and model.likelihood.start in ("linear", "gp")


def leaves_states_open(model: Member, settings: Settings) -> bool:
    """Whether nothing that the user chose depends on the states, so that candidates can have others."""
    plain = all(gp.is_rescalable() for gp in (model.transition.gp, model.likelihood.gp) if gp is not None)
    chosen = constrained_names(settings) - NOISE_NAMES or settings.kernel or not isinstance(settings.likelihood, str)
    return plain and not chosen and not model.transition.integrators


class Stage:
    """Improves on a `model` that the loop has trained on `series`, and that is on the CPU. It needs no seed.

    If the model is the user's `own`, or anything about its states is given, all candidates keep its coordinates.
    They are all tried on the `pilot` series.
    """

    def __init__(self, model: GPSSM, series: Series, settings: Settings, own: bool, pilot: Series) -> None:
        self.model, self.series, self.settings = model, series, settings
        self.open, priors = not own and leaves_states_open(model, settings), UserPriors(model, settings)
        self.factory = replace(
            factory_for(model, pilot, settings, sum(pilot.lengths)),
            descent=priors.descent(settings.stable),
            known=priors.known(not self.open),
        )
        self.loop = to_estimate(model, settings, self.factory.rows, self.open and not model.has_identity_emission())
        if own:
            self.factory = replace(self.factory, num_inducing=len(self.loop.transition.points))
        self.phase, self.seen = 0, len(self.factory.rows.first)
        self.worthwhile = WORTHWHILE
        self.candidates: list[Candidate] = []
        self.phases: dict[str, Callable[[], None]] = {}

    def advance(self) -> None:
        """Run the next phase."""
        list(self.phases.values())[self.phase]()
        self.phase += 1

    def _can_lead(self, candidate: Candidate) -> bool:
        estimate, free = candidate.estimate, self.open and self.settings.implied_state_dim == "auto"
        same_emission = (len(estimate.emission.points) > 0) == (self.model.likelihood.gp is not None)
        return same_emission and not candidate.delay and (free or estimate.size == self.loop.size)

    def _leader(self, candidates: list[Candidate]) -> Candidate | None:
        """The states must serve both to filter and to simulate. A further state has to earn its place."""
        able = [candidate for candidate in candidates if self._can_lead(candidate)]

        def cost(candidate: Candidate) -> float:
            margin = 0.01 * candidate.free_size - self.worthwhile * (candidate.name == LOOP)
            return candidate.validation.loss / len(self.loop.noise) + candidate.error + margin

        return min(able, key=cost, default=None)

    def _rows(self) -> Rows:
        """Those that the candidates have seen."""
        return self.factory.rows

    def result(self) -> tuple[GPSSM, Record]:
        """The leading model with its other members, and what validation showed."""
        if (leader := self._leader(self.candidates)) is None:
            return self.model, {
                "notes": [*self.model.record["notes"], "The model is the loop's alone: no candidate could be fitted."]
            }
        rows = self._rows()
        members, shares = choose_members(leader, self.candidates, self.settings.members, scheme_for(rows))
        finished = shared_map(partial(self._finish, rows), members)
        models: list[GPSSM] = []
        for candidate, (estimate, z, root, bands) in zip(members, finished, strict=True):
            model = (
                copy.deepcopy(self.model)
                if candidate.name == LOOP
                else to_model(self.model, estimate, candidate.noises, z)
            )
            attach_laplace(model, estimate, root, self.settings.stable)
            model.calibrations = bands
            model.delay = candidate.delay
            model.record = {"components": [cast(ComponentRecord, part._asdict()) for part in candidate.components]}
            if candidate.name != LOOP and (
                models or self.settings.smoother in ("auto", "kalman", "variational", "parallel")
            ):
                model.smoother = KalmanSmoother(self.model.backend)
            models.append(model)
        lead = models[0]
        lead.mixture = Mixture(tuple(models), shares.T)
        lead.delay, states = self.model.delay, finished[0][1][:, : leader.estimate.size]
        parameters.fix(lead, self.settings.fixed or {})
        validation = summarise(self.candidates, members, shares, rows)
        glitches = count_glitches(self.model, self.series, max(self.seen, PILOT_ROWS))
        gains = [c.error - math.log(validation["error"]) for c in self.candidates if c.name == LOOP]
        reach = np.stack([states.min(0), states.max(0)])
        reach[:, : leader.estimate.size - leader.free_size] = [[-np.inf], [np.inf]]  # trends are meant to move on
        return lead, lead.record | {
            "notes": [*self.model.record["notes"], *doubts(validation, glitches, bool(rows.inputs.size))],
            "validation": validation,
            "refined": max([0.0, *gains]),
            "state_range": torch.from_numpy(reach),
        }

    def _finish(self, rows: Rows, candidate: Candidate) -> tuple[Estimate, np.ndarray, np.ndarray, list[Calibration]]:
        rows = rows.shifted(candidate.delay) if candidate.delay else rows
        estimate, noises, scheme = candidate.estimate, candidate.noises, scheme_for(rows)
        with np.errstate(all="ignore"):
            z = noises.filter(estimate, rows).states if candidate.components else estimate.inputs_on(rows)
            size = self.settings.num_inducing or min(16, len(self.loop.transition.points))
            estimate = with_idle_gp(estimate, noises, z, self.loop.transition, size)
            if candidate.components:  # its doubt is in its states
                root = np.zeros((estimate.edges[-1], 1))
            else:
                candidate = candidate._replace(estimate=with_noise(estimate, rows, estimate.run(rows)))
                some = rows.between(0, max(PILOT_ROWS, int(WORK / 2 / estimate.work)))
                root = posterior_root(candidate.estimate, some, self.factory.descent)
            pairs = zip(candidate.validation[:2], scheme.horizons, strict=True)
            bands = [calibrate(candidate, scheme, root, *pair) for pair in pairs]
        return estimate, z[:: 1 + len(z) // PILOT_ROWS], root, bands

    def state_dict(self) -> dict[str, Any]:
        return {"phase": self.phase, "seen": self.seen, "candidates": to_plain(self.candidates)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.phase, self.seen, self.candidates = state["phase"], state["seen"], list(from_plain(state["candidates"]))
