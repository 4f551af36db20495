"""The conditions of each feature. A function `to_feature` returns why it cannot apply, or None if it can."""

from torch import nn

from gpssm_torch.data.series import column_moments
from gpssm_torch.training.plan.request import Request
from gpssm_torch.training.refine.convert import NOISE_NAMES, constrained_names
from gpssm_torch.training.selection.pilot import recent
from gpssm_torch.training.starts.known import MOST_UNKNOWNS, Unknowns, knows_dynamics

# A series needs so many rows for four blocks of forecasts to say anything.
FEWEST_OBSERVED_ROWS = 16
SHORTEST_TRIAL = 8  # of the longest one
MOST_SERIES_CHANNELS = 16  # each has a trend and seasons of its own, and a filter's cost is cubic in their states

# With less, hiding a group of units leaves too little to infer the states from, or to fit curves to.
FEWEST_UNITS = 8
FEWEST_BINS = 200

PAPER_ALONE = "refine=False gives the paper's model alone"
FROZEN = "part of the model is frozen"
NOT_REAL = "the likelihood is not for real values"
STATES_ARE_CHANNELS = "with as many states as channels, the states are the channels"
TOO_MANY_CHANNELS = "there are too many channels"


def leaves_states_open(request: Request) -> bool:
    """Whether nothing that the user chose depends on the states, so that candidates can have others."""
    model = request.model
    settings = request.settings
    if request.is_given or model.transition.integrators or constrained_names(settings) - NOISE_NAMES:
        return False
    if settings.kernel is not None or isinstance(settings.likelihood, nn.Module):
        return False
    return all(gp.is_rescalable() for gp in (model.transition.gp, model.likelihood.gp) if gp is not None)


def _states_are_channels(request: Request) -> bool:
    settings = request.settings
    return settings.state_dim == request.series.output_dim and not settings.stated_periods


def _is_too_short(request: Request) -> bool:
    if max(request.series.lengths) < SHORTEST_TRIAL:
        return True
    tail = recent(request.series, request.settings)
    return bool(column_moments(tail.outputs).observed.max() < FEWEST_OBSERVED_ROWS)


# The stages


def to_plant_candidates(request: Request) -> str | None:
    """They are judged by free runs, which need inputs to drive them."""
    if not request.series.input_dim:
        return "there are no inputs"
    if not request.settings.refine:
        return PAPER_ALONE
    if not request.has_real_outputs:
        return NOT_REAL
    if request.model.has_frozen_part:
        return FROZEN
    return request.obstacle_to_descent


def to_series_candidates(request: Request) -> str | None:
    """They bring states of their own: trends, seasons and lags."""
    if request.series.input_dim:
        return "there are inputs"
    if not request.settings.refine:
        return PAPER_ALONE
    if request.model.likelihood.start != "linear":
        return "the likelihood is not Gaussian or Student's"
    if not leaves_states_open(request):
        return "what is given defines the states"
    if _states_are_channels(request):
        return STATES_ARE_CHANNELS
    if _is_too_short(request):
        return "the series is too short"
    if request.series.output_dim > MOST_SERIES_CHANNELS:
        return TOO_MANY_CHANNELS
    return request.obstacle_to_descent


def to_tuning_curves(request: Request) -> str | None:
    series = request.series
    if not request.model.likelihood.is_population:
        return "the channels are not counts that outnumber the states"
    if not request.settings.refine:
        return PAPER_ALONE
    if request.model.likelihood.is_frozen:
        return "the likelihood is frozen"
    if request.settings.members == 1:
        return "members=1 gives a single model"
    if any(view.likelihood.has_full_readout for view in request.model.sessions()):
        return None  # frozen sessions have kept theirs, and a new one joins their mixture however small it is
    if request.model.likelihood.num_units < FEWEST_UNITS:
        return f"there are fewer than {FEWEST_UNITS} units"
    if sum(series.lengths) < FEWEST_BINS:
        return f"there are fewer than {FEWEST_BINS} rows"
    return None


def unexpected_to_candidates(request: Request) -> str | None:
    """The obstacle, if it is a kernel, a mean or a size. From these a user would not expect to lose validation."""
    if not request.settings.refine or not request.has_real_outputs:
        return None
    if request.series.input_dim:
        return request.obstacle_to_descent
    if request.model.likelihood.start != "linear" or _states_are_channels(request) or _is_too_short(request):
        return None  # there would be no candidates in any case
    if request.obstacle_to_descent is not None:
        return request.obstacle_to_descent
    if request.settings.kernel is not None:
        return "its kernel is given, and a series' candidates have states of their own"
    if request.series.output_dim > MOST_SERIES_CHANNELS:
        return TOO_MANY_CHANNELS
    return None


# The surveys


def to_plant_surveys(request: Request) -> str | None:
    """They validate linear candidates."""
    if request.is_given:
        return "the model that was passed keeps its own"
    return to_plant_candidates(request)


def to_delay_survey(request: Request) -> str | None:
    if {"input_matrix", "feedthrough_matrix"} & constrained_names(request.settings):
        return "the inputs' effects are fixed, or have priors"
    return to_plant_surveys(request)


def to_transform_survey(request: Request) -> str | None:
    obstacle = to_series_candidates(request)
    if obstacle is None and constrained_names(request.settings):
        return "what is fixed, or has a prior, is in the data's units"
    return obstacle


# The start


def to_learning_physics(request: Request) -> str | None:
    """Its parameters are fitted in the search for a start, by a Kalman filter's likelihood, and never again."""
    model = request.model
    if model.has_frozen_part:
        return FROZEN
    if request.is_refit:
        return "a model that has been trained gets no new start"
    if model.likelihood.start != "linear":
        return "the likelihood is not Gaussian or Student's with a linear emission"
    if not knows_dynamics(model, request.settings):
        return "the linear part is not fixed"
    num_unknowns = sum(int(unknown.free.sum()) for unknown in Unknowns(model, request.settings).all)
    if num_unknowns > MOST_UNKNOWNS:
        return f"the model has {num_unknowns} unknowns, and the limit is {MOST_UNKNOWNS}"
    return None
