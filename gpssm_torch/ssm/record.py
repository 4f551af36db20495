"""How training went, as plain data that is stored with the model. Every key is absent until it is known."""

from typing import Any, Literal, TypedDict

from torch import Tensor


class StartRecord(TypedDict):
    """One start of the search, and its bound per row."""

    state_dim: int
    start: str
    bound: float


class Scores(TypedDict, total=False):
    """On rows that training had not seen. Log densities are in nats per row, one step ahead."""

    rows: int
    log_density: float
    baseline: str
    baseline_log_density: float
    advantage: float  # over the baseline, with the most extreme rows capped
    baseline_rmse: float  # of its free run
    bits_per_spike: float
    co_smoothing: float  # bits per spike of hidden units
    baseline_co_smoothing: float
    hidden_spikes: int  # how many those two are about
    decoding: float  # the mean R² of real channels beside counts, given the counts alone
    ranks: Tensor  # (20,): how many values fell in each equally likely slice of their predictions
    forecast_rmse: float
    coverage: float  # of a free run's 90% band
    forecast: Tensor  # (4, H, channels): the data, the mean, and the band
    forecast_channels: list[int]
    forecast_start: tuple[int, int]  # its trial and row
    horizon_errors: Tensor  # (2, H): our RMSE and the baseline's at each horizon, over the channels' deviation


class CandidateRecord(TypedDict):
    """One candidate, and its weight in long forecasts."""

    name: str
    state_dim: int
    error: float
    weight: float


class ComponentRecord(TypedDict):
    """One channel's trend, or one of its seasons: the part of its mean that the states `start:stop` make."""

    channel: int
    period: float  # in rows, or 0 for the trend
    start: int
    stop: int


class Validation(TypedDict):
    """Errors are RMSEs of free runs over blocks of the training rows, as shares of the outputs' deviation."""

    leader: str
    members: int
    error: float  # of the mixture, on blocks that it did not see
    training_error: float  # when it did see them
    linear_error: float  # of the best linear candidate
    constant_error: float  # of the outputs' mean
    candidates: list[CandidateRecord]


class FindingsRecord(TypedDict):
    """What was settled before the search for a start."""

    delay: tuple[int, ...]
    surveys: tuple[str, ...]  # what was looked for
    state_dim: int | None
    powers: tuple[float, ...] | None


class StageRecord(TypedDict):
    """The stage after the loop."""

    kind: Literal["plant candidates", "series candidates", "tuning curves"]
    phases: tuple[str, ...]
    validation: Literal["blocked", "rolling"] | None
    states_open: bool  # candidates could have other states than the loop's
    keeps_inducing_count: bool


class OmissionRecord(TypedDict):
    """A feature that the fit left out."""

    feature: str
    reason: str
    is_setting: bool  # the user stated it, and it had no effect
    note: str | None  # the warning, if the model is the worse for it


class PlanRecord(TypedDict):
    """The fields of `training.plan.FitPlan`."""

    findings: FindingsRecord
    brief_search: bool
    most_states: int | None
    fewest_states_to_hand_over: int | None
    stage: StageRecord | None
    left_out: list[OmissionRecord]


class CoSmoothing(TypedDict):
    """A population's score on units and bins that its readouts were fitted without, which also chose the weights."""

    bits_per_spike: float
    baseline: float  # of Gaussian smoothing, on the same
    state_dims: list[int]  # of the members that were tried, the leader first
    weights: list[float]


class Record(TypedDict, total=False):
    """`model.record`."""

    data: str  # a signature of the training data
    rows: int  # of those data
    source: dict[str, Any]  # how the command read them
    notes: list[str]  # warnings about them, and about the model
    plan: PlanRecord  # what the fit set out to do, and what it left out
    start: str
    starts: list[StartRecord]
    mode: Literal["batch", "svi"]
    smoother: dict[str, Any]  # the name and options of the one that trained
    bound: Tensor  # (steps,), per row
    ess: Tensor  # (steps,)
    converged: bool
    recoveries: int  # how often the filter lost the state
    collapsed: bool  # both noises fell to their floor
    refined: float  # how far the log of the validation error is below the loop's
    validation: Validation
    co_smoothing: CoSmoothing
    input_range: Tensor  # (2, U): the least and the greatest inputs that it has learned from
    state_range: Tensor  # (2, D), in standard units
    components: list[ComponentRecord]
    held: list[str]  # the parameters that were fixed or had priors, which `update` leaves alone
    held_still: list[str]  # the modules that the fit left alone, because some sessions were absent from its data
    stable: bool
    end: float  # the time of the stream's last row: a number, or seconds
    changes: list[int]  # the last rows of the stream at which `update` saw the system change
    holdout: Scores
    refitted: bool  # the held-out rows were learned after they were scored
