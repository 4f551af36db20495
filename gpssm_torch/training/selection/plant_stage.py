"""The stage for a model with inputs, whose candidates are judged by their free runs."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.svi import segments
from gpssm_torch.training.refine.convert import noises_of
from gpssm_torch.training.refine.estimate import LONG_RECORD, Rows
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.rows import after_warm_up, standard_rows
from gpssm_torch.training.selection.candidates import (
    FEWEST_STEPS,
    LINEAR_SHARE,
    STEPS,
    WORK,
    Candidate,
    CandidateFactory,
    run_all,
    scheme_for,
)
from gpssm_torch.training.selection.pilot import pilot_rows
from gpssm_torch.training.selection.plant_candidates import (
    LOOP,
    from_loop,
    linear_in_place,
    linear_jobs,
    nonlinear_jobs,
)
from gpssm_torch.training.selection.stage import Stage
from gpssm_torch.training.selection.validation import FOLDS
from gpssm_torch.training.settings import Settings

SHORT_RECORD = 2000
GROWTH = 6
MOST_ROWS = 100_000
FINALISTS = 4
HOPELESS = 1.0  # a linear model so far behind in log error gets no weight, and is kept only for comparison


class PlantStage(Stage):
    """The best on a pilot go on to more and more rows."""

    def __init__(self, model: GPSSM, series: Series, settings: Settings, own: bool) -> None:
        self.pilot = size = pilot_rows(model)
        super().__init__(
            model, series, settings, own, segments.stretches(series, size, 2) if sum(series.lengths) > size else series
        )
        self.phases = {"linear candidates": self._try_linear, "nonlinear candidates": self._try_nonlinear}
        if self.seen <= SHORT_RECORD and self.open:
            self.phases["checking the finalists"] = self._recheck
        bare = replace(
            self.loop, transition=Map.of(self.loop.transition.linear), emission=Map.of(self.loop.emission.linear)
        )
        total = min(sum(series.lengths), MOST_ROWS, int(LINEAR_SHARE * WORK / (2 * FEWEST_STEPS * bare.work)))
        while size < total:
            size = total if total < 1.5 * GROWTH * size else GROWTH * size
            self.phases[f"finalists on up to {size} rows"] = partial(self._continue, size)

    @property
    def _sizes(self) -> tuple[int, int]:
        """The loop's number of states, and a larger one. A nonlinearity can hide states from the survey."""
        size = self.loop.size
        return size, 4 if size == 1 and self.settings.state_dim == "auto" else size + 2

    def _try_linear(self) -> None:
        factory = self.factory
        jobs = linear_jobs(factory, *self._sizes) if self.open else [partial(linear_in_place, factory, self.loop)]
        self.candidates = run_all([partial(from_loop, factory, self.loop, noises_of(self.model)), *jobs])

    def _try_nonlinear(self) -> None:
        if self.open:
            self.candidates += run_all(
                nonlinear_jobs(self.factory, *self._sizes, self.candidates, self.settings.delay == "auto")
            )

    def _recheck(self) -> None:
        """On a short record a flexible candidate can win by luck. Only those that are checked again stay."""
        ranked, lines = sorted(self.candidates, key=lambda c: c.error), defaultdict(list)
        for candidate in [self._leader(ranked), *ranked]:
            if candidate and not candidate.estimate.is_linear and candidate.name != LOOP:
                lines[candidate.line] = [c for c in ranked if c.line == candidate.line]
        count = FINALISTS if self.loop.work * self.seen < WORK / 500 else 2
        found = run_all([partial(self.factory.rechecked, line) for line in list(lines.values())[:count]])
        if found:
            self.candidates = [c for c in ranked if c.estimate.is_linear or c.name == LOOP] + found

    def _continue(self, size: int) -> None:
        rows, ranked = standard_rows(self.model, self.series, size), sorted(self.candidates, key=lambda c: c.error)
        factory = replace(
            self.factory,
            rows=rows,
            steps=min(2 * STEPS, self.settings.max_steps),
            work=WORK * (2 if self.seen <= self.pilot else 1),
        )
        leader, linear = self._leader(ranked), next((c for c in ranked if c.estimate.is_linear), None)
        best = [c for c in ranked if c.name != LOOP][: max(2, FINALISTS // (self.phase - 1) ** 2)]
        chosen = {id(c): c for c in (*best, leader, linear) if c is not None}.values()

        def carry_on(candidate: Candidate) -> list[Candidate]:
            if candidate.name == LOOP:
                return self._loop_on(factory, candidate)
            yardstick = candidate is linear and candidate.error > ranked[0].error + HOPELESS
            return replace(factory, steps=min(factory.steps, 2) if yardstick else factory.steps).continued(candidate)

        # Validation's refits see three quarters of the rows.
        found = run_all([partial(carry_on, c) for c in chosen], in_turn=0.7 * len(rows.first) >= LONG_RECORD)
        # A winner that cannot afford these rows is better off as it is.
        if self._leader(found) and (ranked[0].estimate.is_linear or any(not c.estimate.is_linear for c in found)):
            self.candidates, self.seen = found, size

    def _loop_on(self, factory: CandidateFactory, loop: Candidate) -> list[Candidate]:
        """It has seen all the rows already, and so many that it cannot have fitted their noise."""
        index = after_warm_up(factory.rows)
        rows, states = factory.rows.take(index), loop.noises.filter(loop.estimate, factory.rows).states[index]
        estimate = loop.estimate.starting_at(states[rows.first])
        return [loop._replace(estimate=estimate, validation=scheme_for(rows).judge([(estimate, loop.noises)] * FOLDS))]

    def _rows(self) -> Rows:
        if self.seen <= self.pilot:
            return self.factory.rows
        rows = standard_rows(self.model, self.series, self.seen)
        return rows.take(after_warm_up(rows))
