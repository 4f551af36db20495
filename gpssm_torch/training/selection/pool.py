"""What the stage is to do, and the pool that its phases work on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm.record import CoSmoothing
from gpssm_torch.svi import segments
from gpssm_torch.terms.periods import Season
from gpssm_torch.training.refine.convert import to_estimate
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.priors import UserPriors
from gpssm_torch.training.selection.blocked import Blocked
from gpssm_torch.training.selection.candidates import LOOP, Candidate, CandidateFactory
from gpssm_torch.training.selection.pilot import factory_for, pilot_rows, recent
from gpssm_torch.training.selection.rolling import Rolling
from gpssm_torch.training.selection.seasons import seasons_in
from gpssm_torch.training.selection.validation import Scheme
from gpssm_torch.training.settings import Settings

SCHEMES: dict[str, Callable[[Rows], Scheme]] = {"blocked": Blocked, "rolling": Rolling}

# Who leads. All are in log error.
COST_OF_A_STATE = 0.01
LOOP_ADVANTAGE = 0.05  # a smaller gain could be chance, and the bound's optimum keeps the lead
LUCK = 1.5  # over the root of the rows: what the luckiest of a series' many candidates may gain by chance


class StagePlan(NamedTuple):
    """The part of a `FitPlan` that is about the stage."""

    kind: Literal["plant candidates", "series candidates", "tuning curves"]
    phases: tuple[str, ...]  # keys of `stage.PHASES`
    validation: Literal["blocked", "rolling"] | None = None  # None where there are no candidates
    states_open: bool = False  # candidates may have other states than the loop's
    keeps_inducing_count: bool = False  # the model is the user's, and candidates have as many points as it has


class Task(NamedTuple):
    """As much of a phase as is done between two checkpoints."""

    label: str  # for the progress bar
    run: Callable[[], None]


@dataclass
class Pool:
    """The `model` that the loop has trained on `series`, and what the phases have made so far.

    A checkpoint stores the candidates and their rows. The properties follow from the others.
    """

    model: GPSSM
    series: Series
    settings: Settings
    plan: StagePlan
    candidates: list[Candidate] = field(default_factory=list)
    finalist_rows: int | None = None  # the most rows that the candidates have seen, once they have left the pilot
    co_smoothing: CoSmoothing | None = None  # of a population, once its model leads a mixture

    @cached_property
    def pilot(self) -> Series:
        """The rows on which all the candidates are tried."""
        if self.plan.validation == "rolling":
            return recent(self.series, self.settings)
        if sum(self.series.lengths) > self.most_pilot_rows:
            return segments.stretches(self.series, self.most_pilot_rows, 2)
        return self.series

    @cached_property
    def most_pilot_rows(self) -> int:
        """Of a plant."""
        return pilot_rows(self.model)

    @cached_property
    def factory(self) -> CandidateFactory:
        """On the pilot, with what the user has fixed or given priors."""
        assert self.plan.validation is not None
        scheme = SCHEMES[self.plan.validation]
        priors = UserPriors(self.model, self.settings)
        factory = replace(
            factory_for(self.model, self.pilot, self.settings, scheme, sum(self.pilot.lengths)),
            descent=priors.descent(self.settings.stable),
            known=priors.known(not self.plan.states_open),
        )
        if self.plan.keeps_inducing_count:
            points = self.model.transition.gp.variational_strategy.inducing_points
            factory = replace(factory, num_inducing=len(points))
        return factory

    @cached_property
    def loop(self) -> Estimate:
        """The loop's model, in the form that a descent takes."""
        free_units = self.plan.states_open and not self.model.has_identity_emission()
        return to_estimate(self.model, self.settings, self.factory.rows, free_units)

    @cached_property
    def seasons(self) -> list[list[Season]]:
        """Of each channel of a series."""
        return seasons_in(self.factory.rows, self.settings.stated_periods)

    def ranked(self) -> list[Candidate]:
        """The candidates, from the least error to the greatest."""
        return sorted(self.candidates, key=lambda candidate: candidate.error)

    def leader_of(self, candidates: Iterable[Candidate]) -> Candidate | None:
        """The one whose states the model will have. They must serve both to filter and to simulate."""
        return min(filter(self._can_lead, candidates), key=self._cost_as_leader, default=None)

    def _can_lead(self, candidate: Candidate) -> bool:
        """Whether it is of the size and the kind that were asked for."""
        size = candidate.estimate.size
        likelihood = self.model.likelihood
        if self.plan.kind == "series candidates":
            if self.settings.stated_periods:
                return bool(candidate.components)
            # Users take as many states as channels for the channels themselves, which under a transform they are not.
            if likelihood.warp is not None and size == likelihood.output_dim and size != self.loop.size:
                return False
        has_gp_emission = len(candidate.estimate.emission.points) > 0
        if candidate.delay or has_gp_emission != (likelihood.gp is not None):
            return False
        size_is_free = self.plan.states_open and self.settings.implied_state_dim == "auto"
        return size_is_free or size == self.loop.size

    def _cost_as_leader(self, candidate: Candidate) -> float:
        margin = COST_OF_A_STATE * (candidate.estimate.size - candidate.num_structural)
        if candidate.name == LOOP:
            margin -= self._loop_advantage()
        one_step_loss = candidate.validation.loss / self.series.output_dim
        return one_step_loss + candidate.error + margin

    def _loop_advantage(self) -> float:
        if self.plan.kind == "series candidates":
            return LOOP_ADVANTAGE + LUCK / sum(self.pilot.lengths) ** 0.5
        return LOOP_ADVANTAGE
