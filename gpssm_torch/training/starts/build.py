"""An untrained model for given settings and data, in the data's units, and checks that the two suit each other."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.data.suspects import repeated_value
from gpssm_torch.data.warp import Warp
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GP_FAMILIES, GPLikelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.likelihoods.module import ModuleLikelihood
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.segments import BATCH_ROWS
from gpssm_torch.training.settings import Settings

# Data beyond these limits are more often transposed than meant.
FEWEST_ROWS = 10
MOST_CHANNELS = 2000

# The default number of inducing points, which trades detail against a cost that grows with its square.
BASE_INDUCING = 16
INDUCING_PER_INPUT = 8
MOST_INDUCING = 48
MOST_COARSE_INDUCING = 32
LONG_SERIES_FACTOR = 1.5
ROWS_PER_INDUCING = 3
FEWEST_INDUCING = 4

COLLAPSED_NOISE = 1e-3  # a one-step variance, as a share of the channel's
INSPECTED_TRIALS = 200  # these two bound the time spent in looking for a repeated value
INSPECTED_ROWS = 5000

BYTES_PER_VALUE = 8.0
STATE_DEFINING = {"emission_matrix", "emission_offset", "state_offset"}


def _channel_label(series: Series, channel: int) -> str | int:
    return series.output_names[channel] if series.output_names else int(channel)


def _check_shape(series: Series) -> None:
    steps = sum(series.lengths) - len(series.lengths)
    if steps < FEWEST_ROWS - 1:
        raise ValueError(
            f"y is too short: it has {steps} step(s) from one row to the next, and needs {FEWEST_ROWS - 1}. "
            "Time must run down the rows, in the shape (T, E)."
        )
    if series.output_dim > MOST_CHANNELS:
        raise ValueError(f"y has {series.output_dim} channels, and the limit is {MOST_CHANNELS}. Is it transposed?")
    if series.input_dim > MOST_CHANNELS:
        raise ValueError(f"inputs has {series.input_dim} columns, and the limit is {MOST_CHANNELS}. Is it transposed?")


def _require_regression_memory(series: Series) -> None:
    """A rough count of the values in each channel's Newton system, and in the design that they share."""
    width = series.input_dim + 2
    newton_values = width**2 * (6 * series.output_dim + 40)
    design_values = width * BATCH_ROWS * (8 + min(width, series.output_dim))
    require_memory(
        BYTES_PER_VALUE * (newton_values + design_values),
        f"A fit with {series.input_dim} inputs",
        "Use fewer, such as their principal components.",
    )


def check_trainable(series: Series) -> list[str]:
    """Raise if nothing can be learned from these data. Return warnings about what is odd in them."""
    observed = column_moments(series.outputs).observed
    _check_shape(series)
    _require_regression_memory(series)
    if observed.sum() == 0:
        raise ValueError("y is all NaN: there is nothing observed to learn from.")
    if observed.sum() < FEWEST_ROWS:
        raise ValueError(f"y has {observed.sum():.0f} observed value(s), the rest NaN, and needs {FEWEST_ROWS}.")

    absent = [_channel_label(series, channel) for channel in np.flatnonzero(observed == 0).tolist()]
    if not absent:
        return []
    note = f"Channel(s) {absent} are never observed, so their predictions mean nothing."
    warnings.warn(note, stacklevel=2)
    return [note]


def require_step_memory(settings: Settings, series: Series) -> None:
    """Refuse, before any search, the sizes of a training step that cannot fit in memory.

    Typical values stand in for the sizes that the search has yet to choose.
    """
    state_dim = 4 if settings.state_dim == "auto" else int(settings.state_dim)
    num_inducing = settings.num_inducing or 30
    if settings.mode == "batch":
        num_rows = sum(series.lengths)
    else:
        buffered_length = (settings.segment_length or 100) + 2 * (settings.buffer or 10)
        num_rows = (settings.num_segments or 1) * min(max(series.lengths), buffered_length)
    values_per_row = 10 * series.output_dim + 4 * series.input_dim + 40 * state_dim + 6 * num_inducing
    require_memory(
        BYTES_PER_VALUE * num_rows * values_per_row,
        f"A training step on {num_rows} rows",
        'Lower num_segments or segment_length, with mode="svi".',
    )


def collapses(model: GPSSM, series: Series) -> list[str]:
    """Notes on the channels whose noise has shrunk onto a value that most rows repeat."""
    likelihood = model.likelihood
    if likelihood.start not in ("linear", "gp"):
        return []
    loadings = likelihood.get_buffer("weights")[:, model.transition.integrators : likelihood.state_dim]
    observation_noise = likelihood.log_noises()[0].exp()
    one_step_variance = observation_noise + loadings.square() @ model.transition.log_noise.exp()

    notes = []
    for channel in (one_step_variance < COLLAPSED_NOISE).nonzero()[:, 0].tolist():
        readings = [np.asarray(trial[:INSPECTED_ROWS, channel], float) for trial in series.outputs[:INSPECTED_TRIALS]]
        repeated = repeated_value(np.concatenate(readings))
        if repeated is None:
            continue
        value, rows = repeated
        notes.append(
            f"Channel {_channel_label(series, channel)!r} is exactly {value:g} in rows {rows}, and its noise has "
            'collapsed onto that value, so its bands are too narrow. For counts or events use likelihood="poisson" or '
            '"bernoulli". Otherwise use "gaussian", or fix observation_noise.'
        )
    return notes


def default_inducing(gp_input_dim: int, num_rows: int, coarse: bool) -> int:
    """More inducing points for a GP with more inputs, and for data that can pin them down, as `coarse` data cannot."""
    most = MOST_COARSE_INDUCING if coarse else MOST_INDUCING
    wanted: float = min(BASE_INDUCING + INDUCING_PER_INPUT * gp_input_dim, most)
    if num_rows > BATCH_ROWS and not coarse:
        wanted *= LONG_SERIES_FACTOR
    return int(max(FEWEST_INDUCING, min(wanted, num_rows / ROWS_PER_INDUCING)))


def _build_likelihood(settings: Settings, series: Series, state_dim: int) -> Likelihood:
    choice = settings.likelihood
    if isinstance(choice, Likelihood):
        return copy.deepcopy(choice)
    dims = (state_dim, series.output_dim, series.input_dim)
    if isinstance(choice, nn.Module):
        if settings.history:
            raise ValueError('history needs counts: set likelihood to "poisson" or "negative_binomial".')
        return ModuleLikelihood(choice, *dims)
    if choice in GP_FAMILIES:
        num_inducing = default_inducing(state_dim, sum(series.lengths), coarse=True)
        return GPLikelihood(*dims, family=GP_FAMILIES[choice], history=settings.history, num_inducing=num_inducing)
    return LinearLikelihood(*dims, family=choice, history=settings.history)


def build(settings: Settings, series: Series, state_dim: int) -> GPSSM:
    """The model that the settings describe, with no units and no parameters fitted yet."""
    likelihood = _build_likelihood(settings, series, state_dim)
    num_inducing = settings.num_inducing
    if not num_inducing:
        num_inducing = default_inducing(state_dim + series.input_dim, sum(series.lengths), coarse=likelihood.counts)
    transition = Transition(
        state_dim,
        series.input_dim,
        num_inducing=num_inducing,
        kernel=settings.kernel,
        mean=settings.mean,
        structure=settings.structure,
        variance=settings.variance,
    )
    if settings.physics is not None:
        transition.adopt_physics(settings.physics)
    return GPSSM(transition, likelihood)


def with_physics(settings: Settings, series: Series, given: GPSSM | None) -> Settings:
    """Physics takes the linear part's place, and unless more is fixed, the channels read its first states."""
    physics = settings.physics if given is None else given.physics
    if physics is None:
        return settings

    if given is not None:
        state_dim = given.transition.state_dim
    elif settings.state_dim == "auto":
        state_dim = series.output_dim
    else:
        state_dim = int(settings.state_dim)

    fixed = settings.fixed or {}
    implied: dict[str, Any] = {"state_matrix": 0.0, "input_matrix": 0.0, "state_offset": 0.0}
    if isinstance(settings.likelihood, str):
        if state_dim < series.output_dim and "emission_matrix" not in fixed:
            raise ValueError("With physics, each channel reads one state. Raise state_dim, or fix emission_matrix.")
        implied["emission_matrix"] = np.eye(series.output_dim, state_dim)
        implied["feedthrough_matrix"] = 0.0
        implied["emission_offset"] = 0.0
    for name in settings.priors or ():  # what has a prior is to be learned
        implied.pop(name, None)
    return replace(settings, state_dim=state_dim, fixed=implied | fixed)


def _warp(series: Series, powers: np.ndarray) -> Warp | None:
    """The transform with these powers, one for all channels or one each, unless they are all 1."""
    if len(powers) not in (1, series.output_dim):
        raise ValueError(f"transform has {len(powers)} values, and y has {series.output_dim} channel(s).")
    powers = np.broadcast_to(powers, series.output_dim)
    smallest = column_moments(series.outputs).smallest
    for channel, power in enumerate(powers):
        if power != 1 and smallest[channel] < 0:
            raise ValueError(
                f"transform needs values of 0 or more, and channel {_channel_label(series, channel)!r} "
                f"goes down to {smallest[channel]:g}."
            )
    if (powers == 1).all():
        return None
    return Warp.of(series, powers)


def adopt_units(model: GPSSM, series: Series, settings: Settings) -> None:
    """Check the data against the model, and take the data's names and scales."""
    model.checked(series, None)
    model.output_names = series.output_names
    model.input_names = series.input_names
    model.transition.conventions = series.conventions
    if isinstance(settings.transform, list) and model.likelihood.start in ("linear", "gp"):
        model.likelihood.warp = _warp(series, np.array(settings.transform, float))
    model.likelihood.adapt(series)
    input_moments = column_moments(series.inputs)
    model.transition.input_scaler.set(input_moments.mean, input_moments.std)
    if keeps_origin(settings):
        model.likelihood.scaler.loc.zero_()
        model.transition.input_scaler.loc.zero_()


def keeps_origin(settings: Settings) -> bool:
    """Whether an offset is fixed. It stays put while the matrices move only if the origin is where the user has it."""
    fixed = settings.fixed or {}
    return "state_offset" in fixed or "emission_offset" in fixed


@torch.no_grad()
def adapted(given: GPSSM, settings: Settings) -> GPSSM:
    """A copy of the user's model, on the CPU, with what is `fixed` in place. Without a record, it is a template."""
    model = copy.deepcopy(given).cpu()
    model.forget_validation()
    quantities = parameters.quantities(model, settings.priors)
    for name in settings.priors or ():
        parameter = quantities[name].parameter
        if parameter is not None:
            parameter.requires_grad_(True)  # an earlier fit may have fixed it
    if not model.record:
        return model

    fixed = settings.fixed or {}
    before = model.estimates()
    parameters.fix(model, fixed)
    after = model.estimates()
    defining = STATE_DEFINING & set(fixed)
    if not all(torch.allclose(before[name], after[name], rtol=1e-9, atol=1e-12) for name in defining):
        # The states now mean something else, so what was learned about them is void.
        model.record = {}
        strategy = model.transition.gp.variational_strategy
        strategy.set_optimum(strategy.absorbed().scaled(0))
        model.transition.state_scaler.loc.zero_()
    return model
