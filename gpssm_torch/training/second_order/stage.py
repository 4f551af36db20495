"""The stage after the loop, a phase at a time: candidates, their validation, and the mixture of the best."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.threads import parallel_map
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.parts import Band, Parts
from gpssm_torch.ssm.record import Record
from gpssm_torch.training.second_order.candidates import (
    FEWEST_STEPS,
    LINEAR_SHARE,
    STEPS,
    WORK,
    Candidate,
    Workshop,
    run_all,
)
from gpssm_torch.training.second_order.convert import (
    NOISE_NAMES,
    attach_doubt,
    constrained_names,
    noises_of,
    to_estimate,
    to_model,
    with_idle_gp,
)
from gpssm_torch.training.second_order.descent import with_noise
from gpssm_torch.training.second_order.estimate import Estimate, Rows
from gpssm_torch.training.second_order.maps import Map
from gpssm_torch.training.second_order.members import choose_members, doubts, summarise
from gpssm_torch.training.second_order.pilot import PILOT_ROWS, pilot_rows, workshop_for
from gpssm_torch.training.second_order.plain import from_plain, to_plain
from gpssm_torch.training.second_order.pool import LOOP, from_loop, linear_in_place, linear_jobs, nonlinear_jobs
from gpssm_torch.training.second_order.posterior import calibrate, posterior_root
from gpssm_torch.training.second_order.priors import UserPriors
from gpssm_torch.training.second_order.rows import after_warm_up, count_glitches, standard_rows
from gpssm_torch.training.second_order.validation import FOLDS, SHORT, judge
from gpssm_torch.training.settings import Settings

SHORT_RECORD = 2000
WORTHWHILE = 0.05  # a smaller gain could be chance, and the bound's optimum keeps the lead
GROWTH = 6
MOST_ROWS = 100_000
FINALISTS = 4


def is_plant(model: Parts) -> bool:
    """Whether a free run from the inputs says anything about the model."""
    return model.transition.input_dim > 0 and model.likelihood.start in ("linear", "gp")


def leaves_states_open(model: Parts, settings: Settings) -> bool:
    """Whether nothing that the user chose depends on the states, so that candidates can have others."""
    plain = all(gp.is_rescalable() for gp in (model.transition.gp, model.likelihood.gp) if gp is not None)
    chosen = constrained_names(settings) - NOISE_NAMES or settings.kernel or not isinstance(settings.likelihood, str)
    return plain and not chosen and not model.transition.integrators


class Stage:
    """Improves on a `model` that the loop has trained on `series`, and that is on the CPU. It needs no seed.

    If the model is the user's `own`, or anything about its states is given, all candidates keep its coordinates.
    """

    def __init__(self, model: GPSSM, series: Series, settings: Settings, own: bool) -> None:
        self.model, self.series, self.settings = model, series, settings
        self.pilot = size = pilot_rows(model)
        self.open, priors = not own and leaves_states_open(model, settings), UserPriors(model, settings)
        self.workshop = replace(
            workshop_for(model, series, settings, self.pilot),
            descent=priors.descent(settings.stable),
            known=priors.known(not self.open),
        )
        self.loop = to_estimate(model, settings, self.workshop.rows, self.open and not model.has_identity_emission())
        if own:
            self.workshop = replace(self.workshop, num_inducing=len(self.loop.transition.points))
        self.phase, self.seen = 0, len(self.workshop.rows.first)
        self.candidates: list[Candidate] = []
        self.phases: dict[str, Callable[[], None]] = {
            "linear candidates": self._try_linear,
            "nonlinear candidates": self._try_nonlinear,
        }
        if self.seen <= SHORT_RECORD and self.open:
            self.phases["checking the finalists"] = self._recheck
        bare = replace(
            self.loop, transition=Map.of(self.loop.transition.linear), emission=Map.of(self.loop.emission.linear)
        )
        total = min(sum(series.lengths), MOST_ROWS, int(LINEAR_SHARE * WORK / (2 * FEWEST_STEPS * bare.work)))
        while size < total:
            size = total if total < 1.5 * GROWTH * size else GROWTH * size
            self.phases[f"finalists on up to {size} rows"] = partial(self._continue, size)

    def advance(self) -> None:
        """Run the next phase."""
        list(self.phases.values())[self.phase]()
        self.phase += 1

    @property
    def _sizes(self) -> tuple[int, int]:
        """The loop's number of states, and a larger one. A nonlinearity can hide states from the survey."""
        size = self.loop.size
        return size, 4 if size == 1 and self.settings.state_dim == "auto" else size + 2

    def _try_linear(self) -> None:
        shop = self.workshop
        jobs = linear_jobs(shop, *self._sizes) if self.open else [partial(linear_in_place, shop, self.loop)]
        self.candidates = run_all([partial(from_loop, shop, self.loop, noises_of(self.model)), *jobs])

    def _try_nonlinear(self) -> None:
        if self.open:
            self.candidates += run_all(
                nonlinear_jobs(self.workshop, *self._sizes, self.candidates, self.settings.delay == "auto")
            )

    def _recheck(self) -> None:
        """On a short record a flexible candidate can win by luck. Only those that are checked again stay."""
        ranked, lines = sorted(self.candidates, key=lambda c: c.error), defaultdict(list)
        for candidate in [self._leader(ranked), *ranked]:
            if candidate and not candidate.estimate.is_linear and candidate.name != LOOP:
                lines[candidate.line] = [c for c in ranked if c.line == candidate.line]
        count = FINALISTS if self.loop.work * self.seen < WORK / 500 else 2
        found = run_all([partial(self.workshop.rechecked, line) for line in list(lines.values())[:count]])
        if found:
            self.candidates = [c for c in ranked if c.estimate.is_linear or c.name == LOOP] + found

    def _can_lead(self, candidate: Candidate) -> bool:
        estimate, free = candidate.estimate, self.open and self.settings.implied_state_dim == "auto"
        same_emission = (len(estimate.emission.points) > 0) == (self.model.likelihood.gp is not None)
        return same_emission and not candidate.delay and (free or estimate.size == self.loop.size)

    def _leader(self, candidates: list[Candidate]) -> Candidate | None:
        """The states must serve both to filter and to simulate. A further state has to earn its place."""
        able = [candidate for candidate in candidates if self._can_lead(candidate)]

        def cost(candidate: Candidate) -> float:
            margin = 0.01 * candidate.estimate.size - WORTHWHILE * (candidate.name == LOOP)
            return candidate.verdict.loss / len(self.loop.noise) + candidate.error + margin

        return min(able, key=cost, default=None)

    def _continue(self, size: int) -> None:
        rows, ranked = standard_rows(self.model, self.series, size), sorted(self.candidates, key=lambda c: c.error)
        shop = replace(
            self.workshop,
            rows=rows,
            steps=min(2 * STEPS, self.settings.max_steps),
            work=WORK * (2 if self.seen <= self.pilot else 1),
        )
        leader, linear = self._leader(ranked), next((c for c in ranked if c.estimate.is_linear), None)
        best = [c for c in ranked if c.name != LOOP][: max(2, FINALISTS // (self.phase - 1) ** 2)]
        chosen = {id(c): c for c in (*best, leader, linear) if c is not None}.values()
        found = run_all(
            [partial(self._loop_on, shop, c) if c.name == LOOP else partial(shop.continued, c) for c in chosen]
        )
        # A winner that cannot afford these rows is better off as it is.
        if self._leader(found) and (ranked[0].estimate.is_linear or any(not c.estimate.is_linear for c in found)):
            self.candidates, self.seen = found, size

    def _loop_on(self, shop: Workshop, loop: Candidate) -> list[Candidate]:
        """It has seen all the rows already, and so many that it cannot have fitted their noise."""
        index = after_warm_up(shop.rows)
        rows, states = shop.rows.take(index), loop.noises.filter(loop.estimate, shop.rows).states[index]
        estimate = loop.estimate.starting_at(states[rows.first])
        return [loop._replace(estimate=estimate, verdict=judge([(estimate, loop.noises)] * FOLDS, rows))]

    def _rows(self) -> Rows:
        if self.seen <= self.pilot:
            return self.workshop.rows
        rows = standard_rows(self.model, self.series, self.seen)
        return rows.take(after_warm_up(rows))

    def result(self) -> tuple[GPSSM, Record]:
        """The leading model with its other members, and what validation showed."""
        if (leader := self._leader(self.candidates)) is None:
            return self.model, {
                "notes": [*self.model.record["notes"], "The model is the loop's alone: no candidate could be fitted."]
            }
        members, shares = choose_members(leader, self.candidates, self.settings.members)
        rows = self._rows()
        finished = parallel_map(partial(self._finish, rows), members)
        models: list[GPSSM] = []
        for candidate, share, (estimate, z, root, bands) in zip(members, shares, finished, strict=True):
            model = (
                copy.deepcopy(self.model)
                if candidate.name == LOOP
                else to_model(self.model, estimate, candidate.noises, z)
            )
            attach_doubt(model, estimate, root, self.settings.stable)
            model.bands = [band._replace(weight=float(weight)) for band, weight in zip(bands, share, strict=True)]
            model.delay, model.stream, model.record = candidate.delay, None, {}
            if candidate.name != LOOP and (models or self.settings.smoother in ("auto", "kalman", "variational")):
                model.smoother = KalmanSmoother(self.model.backend)
            models.append(model)
        lead = models[0]
        lead.others, lead.delay, states = [*models[1:]], self.model.delay, finished[0][1][:, : leader.estimate.size]
        parameters.fix(lead, self.settings.fixed or {})
        validation = summarise(self.candidates, members, shares, rows)
        glitches = count_glitches(self.model, self.series, max(self.seen, self.pilot))
        gains = [c.error - math.log(validation["error"]) for c in self.candidates if c.name == LOOP]
        return lead, {
            "notes": [*self.model.record["notes"], *doubts(validation, glitches)],
            "validation": validation,
            "refined": max([0.0, *gains]),
            "state_range": torch.from_numpy(np.stack([states.min(0), states.max(0)])),
        }

    def _finish(self, rows: Rows, candidate: Candidate) -> tuple[Estimate, np.ndarray, np.ndarray, list[Band]]:
        rows = rows.shifted(candidate.delay) if candidate.delay else rows
        with np.errstate(all="ignore"):
            z = candidate.estimate.inputs_on(rows)
            size = self.settings.num_inducing or min(16, len(self.loop.transition.points))
            estimate = with_idle_gp(candidate.estimate, candidate.noises, z, self.loop.transition, size)
            candidate = candidate._replace(estimate=with_noise(estimate, rows, estimate.run(rows)))
            root = posterior_root(
                candidate.estimate,
                rows.between(0, max(PILOT_ROWS, int(WORK / 2 / estimate.work))),
                self.workshop.descent,
            )
            pairs = zip(candidate.verdict[:2], (SHORT, len(rows.first)), strict=True)
            return (
                estimate,
                z[:: 1 + len(z) // PILOT_ROWS],
                root,
                [calibrate(candidate, rows, root, *pair) for pair in pairs],
            )

    def state_dict(self) -> dict[str, Any]:
        return {"phase": self.phase, "seen": self.seen, "candidates": to_plain(self.candidates)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.phase, self.seen, self.candidates = state["phase"], state["seen"], list(from_plain(state["candidates"]))
