"""The stage after the loop: the plan's phases, run in turn on one pool.

The loop's bound measures one-step predictions, and can leave a gain or a slow mode badly wrong at almost no cost. So
other candidates are fitted by Gauss-Newton steps, judged by their forecasts of rows that they were refitted without,
and mixed. Those do not depend on the seed. A population has no such candidates: see `population`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm.record import Record
from gpssm_torch.training.selection import finalists, plant_candidates, series_candidates, stored
from gpssm_torch.training.selection.members import build_mixture
from gpssm_torch.training.selection.pool import Pool, StagePlan, Task
from gpssm_torch.training.selection.population import mix_population
from gpssm_torch.training.settings import Settings

# Raise this whenever a stored record gains, loses or renames a field, or a phase's tasks change. A checkpoint of
# another version then repeats its stage.
STATE_VERSION = 1

Phase = Callable[[Pool], list[Task]]


def _single_task(label: str, run: Callable[[Pool], None]) -> Phase:
    return lambda pool: [Task(label, partial(run, pool))]


PHASES: dict[str, Phase] = {
    "linear plants": _single_task("linear candidates", plant_candidates.try_linear),
    "nonlinear plants": _single_task("nonlinear candidates", plant_candidates.try_nonlinear),
    "finalists": finalists.rounds,
    "linear series": _single_task("trends, seasons and lags", series_candidates.try_linear),
    "nonlinear series": _single_task("nonlinear candidates", series_candidates.try_nonlinear),
    "tuning curves": _single_task("members of other sizes, and tuning curves", mix_population),
}


class Stage:
    """Improves on a `model` that the loop has trained on `series`. The model is the stage's own."""

    def __init__(self, model: GPSSM, series: Series, settings: Settings, plan: StagePlan) -> None:
        self.pool = Pool(model, series, settings, plan)
        self.tasks: list[Task] = []
        for name in plan.phases:
            self.tasks += PHASES[name](self.pool)
        self.num_done = 0

    @property
    def next_task(self) -> Task | None:
        return self.tasks[self.num_done] if self.num_done < len(self.tasks) else None

    def advance(self) -> None:
        """Run the next task."""
        self.tasks[self.num_done].run()
        self.num_done += 1

    def result(self) -> tuple[GPSSM, Record]:
        """The model that the tasks so far give, and what to add to its record."""
        pool = self.pool
        if pool.plan.validation is not None:
            return build_mixture(pool)
        if pool.co_smoothing is None:
            return pool.model, {}
        return pool.model, {"co_smoothing": pool.co_smoothing}

    def state_dict(self) -> dict[str, Any]:
        """A population's one task is not stored: a run that resumes repeats it, with the same result."""
        return {
            "version": STATE_VERSION,
            "num_done": self.num_done if self.pool.co_smoothing is None else 0,
            "candidates": stored.to_stored(self.pool.candidates),
            "finalist_rows": self.pool.finalist_rows,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A state of another version is ignored, so that the stage begins again."""
        if state.get("version") != STATE_VERSION:
            return
        self.num_done = state["num_done"]
        self.pool.candidates = list(stored.from_stored(state["candidates"]))
        self.pool.finalist_rows = state["finalist_rows"]
