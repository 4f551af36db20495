"""The plan: what a fit will do, and what it leaves out and why. It is made once, and all that follows only reads it.

    surveys  →  the search for a start  →  the loop  →  the stage

The surveys come first, and `make_plan` runs them itself, because whether the stage can follow depends on the number of
states that they find.

To add a feature, write its conditions in `obstacles`, give `FitPlan` and `PlanRecord` a field for what is decided, and
list a function in `features.FEATURES` that says when it is left out.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from gpssm_torch.ssm.record import PlanRecord
from gpssm_torch.storage.builtins import to_builtins
from gpssm_torch.training.plan import obstacles
from gpssm_torch.training.plan.features import left_out
from gpssm_torch.training.plan.omissions import Omission
from gpssm_torch.training.plan.request import Request
from gpssm_torch.training.plan.surveys import Findings, run_surveys
from gpssm_torch.training.selection.pool import StagePlan
from gpssm_torch.training.starts.search import STATE_DIMS, STATE_DIMS_FOR_MANY_CHANNELS


@dataclass(frozen=True)
class FitPlan:
    """What a fit does. `model.record["plan"]` holds the same, as builtin values."""

    findings: Findings  # which surveys were made, and what they settled
    brief_search: bool  # candidates will try every start again, so the search need not be thorough
    most_states: int | None  # that the search may choose under "auto"
    fewest_states_to_hand_over: int | None  # with so many, the loop stops early and leaves the slow part to the stage
    stage: StagePlan | None
    left_out: tuple[Omission, ...]

    def hands_over_early(self, state_dim: int) -> bool:
        return self.fewest_states_to_hand_over is not None and state_dim >= self.fewest_states_to_hand_over

    def to_record(self) -> PlanRecord:
        record = vars(self) | {
            "findings": self.findings._asdict(),
            "stage": None if self.stage is None else self.stage._asdict(),
            "left_out": [omission._asdict() for omission in self.left_out],
        }
        return cast(PlanRecord, to_builtins(record))

    @staticmethod
    def from_record(record: PlanRecord) -> "FitPlan":
        fields: dict[str, Any] = dict(record)
        fields["findings"] = Findings(**fields["findings"])
        if fields["stage"] is not None:
            fields["stage"] = StagePlan(**fields["stage"])
        fields["left_out"] = tuple(Omission(**omission) for omission in fields["left_out"])
        return FitPlan(**fields)


def make_plan(request: Request, notify: Callable[[str], None], findings: Findings | None = None) -> FitPlan:
    """Decide what the fit will do. The surveys are made now, unless their `findings` are known."""
    if findings is None:
        findings = run_surveys(request, notify)
    if findings.state_dim is not None:
        request = request.with_state_dim(findings.state_dim)
    stage = _choose_stage(request)
    return FitPlan(
        findings=findings,
        brief_search=stage is not None and stage.states_open and stage.validation is not None,
        most_states=_most_states(request, stage),
        fewest_states_to_hand_over=_fewest_states_to_hand_over(stage),
        stage=stage,
        left_out=left_out(request, findings, stage),
    )


def _choose_stage(request: Request) -> StagePlan | None:
    if obstacles.to_plant_candidates(request) is None:
        states_open = obstacles.leaves_states_open(request)
        phases = ("linear plants", "nonlinear plants", "finalists") if states_open else ("linear plants", "finalists")
        return StagePlan("plant candidates", phases, "blocked", states_open, keeps_inducing_count=request.is_given)
    if obstacles.to_series_candidates(request) is None:
        return StagePlan("series candidates", ("linear series", "nonlinear series"), "rolling", states_open=True)
    if obstacles.to_tuning_curves(request) is None:
        # A member of another size takes none of what the user has said about the states, and a GP emission is slow.
        states_open = obstacles.leaves_states_open(request) and request.model.likelihood.gp is None
        return StagePlan("tuning curves", ("tuning curves",), states_open=states_open)
    return None


def _most_states(request: Request, stage: StagePlan | None) -> int | None:
    """Where the search has yet to choose their number, the most with which the stage can still follow."""
    if stage is None or request.is_given or request.settings.implied_state_dim != "auto":
        return None
    if stage.kind == "tuning curves":
        return request.series.output_dim - 1

    def is_too_large(state_dim: int) -> bool:
        return request.with_state_dim(state_dim).obstacle_to_descent is not None

    sizes = range(1, max(*STATE_DIMS, *STATE_DIMS_FOR_MANY_CHANNELS) + 1)
    return bisect_left(sizes, True, key=is_too_large)  # the number of sizes before the first that is too large


def _fewest_states_to_hand_over(stage: StagePlan | None) -> int | None:
    if stage is None:
        return None
    if stage.kind == "tuning curves" and not stage.states_open:
        return None  # the loop's model will be the only member
    if stage.kind == "series candidates":
        return 2  # with one state the loop is quick, and its model often stays in the lead
    return 1
