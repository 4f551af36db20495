"""An untrained model for given settings and data, in the data's units."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from gpssm_torch.data.series import Series, all_names, column_moments, total_width
from gpssm_torch.data.warp import Warp
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GP_FAMILIES, GPLikelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.likelihoods.mixed import family_of_each
from gpssm_torch.ssm.likelihoods.module import ModuleLikelihood
from gpssm_torch.ssm.likelihoods.sessions import SessionLikelihood
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.segments import BATCH_ROWS
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.checks import channel_label

# Data beyond these limits are more often transposed than meant.

# The default number of inducing points, which trades detail against a cost that grows with its square.
BASE_INDUCING = 16
INDUCING_PER_INPUT = 8
MOST_INDUCING = 48
MOST_COARSE_INDUCING = 32
LONG_SERIES_FACTOR = 1.5
ROWS_PER_INDUCING = 3
FEWEST_INDUCING = 4


STATE_DEFINING = {"emission_matrix", "emission_offset", "state_offset"}


def default_inducing(gp_input_dim: int, num_rows: int, coarse: bool) -> int:
    """More inducing points for a GP with more inputs, and for data that can pin them down, as `coarse` data cannot."""
    most = MOST_COARSE_INDUCING if coarse else MOST_INDUCING
    wanted: float = min(BASE_INDUCING + INDUCING_PER_INPUT * gp_input_dim, most)
    if num_rows > BATCH_ROWS and not coarse:
        wanted *= LONG_SERIES_FACTOR
    return int(max(FEWEST_INDUCING, min(wanted, num_rows / ROWS_PER_INDUCING)))


def for_channels(pattern: Likelihood, family: str | list[str], output_dim: int) -> Likelihood:
    """An untrained linear likelihood like the `pattern`, for other channels."""
    form: dict[str, Any] = pattern.stored_form() | {"family": family}
    return LinearLikelihood(pattern.state_dim, output_dim, pattern.input_dim, **form)


def build_likelihood(settings: Settings, series: Series, state_dim: int) -> Likelihood:
    """With sessions, it has a part for each, unless it is of a kind that cannot."""
    if series.sessions is None:
        return _build_likelihood(settings, series, state_dim)
    known = series.sessions.known
    no_rows = np.empty((0, total_width(known)))
    every_channel = replace(series, outputs=[no_rows], output_names=all_names(known, distinct=False), sessions=None)
    whole = _build_likelihood(settings, every_channel, state_dim)
    if type(whole) is not LinearLikelihood:
        return whole
    family = whole.stored_form()["family"]
    parts = []
    for session in known:
        its_family = family if isinstance(family, str) else [family[column] for column in session.columns]
        parts.append(for_channels(whole, its_family, len(session.columns)))
    return SessionLikelihood(parts, known)


def _build_likelihood(settings: Settings, series: Series, state_dim: int) -> Likelihood:
    choice = settings.likelihood
    if isinstance(choice, Likelihood):
        return copy.deepcopy(choice).cpu()
    dims = (state_dim, series.output_dim, series.input_dim)
    if isinstance(choice, nn.Module):
        if settings.history:
            raise ValueError('history needs counts: set likelihood to "poisson" or "negative_binomial".')
        return ModuleLikelihood(choice, *dims)
    history: dict[str, Any] = {"history": settings.history, "slow_history": _has_slow_history(settings)}
    if isinstance(choice, str) and choice in GP_FAMILIES:
        num_inducing = default_inducing(state_dim, sum(series.lengths), coarse=True)
        return GPLikelihood(*dims, family=GP_FAMILIES[choice], num_inducing=num_inducing, **history)
    return LinearLikelihood(*dims, family=family_of_each(choice, series.output_dim, series.output_names), **history)


def _has_slow_history(settings: Settings) -> bool:
    """Fixed `history_weights` state the whole effect of a unit's past, unless the slow weights are named too."""
    fixed = settings.fixed or {}
    return "history_weights" not in fixed or "slow_history_weights" in (*fixed, *(settings.priors or ()))


def build(settings: Settings, series: Series, state_dim: int) -> GPSSM:
    """The model that the settings describe, with no units and no parameters fitted yet."""
    likelihood = build_likelihood(settings, series, state_dim)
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
    if not isinstance(settings.likelihood, nn.Module):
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
                f"transform needs values of 0 or more, and channel {channel_label(series, channel)!r} "
                f"goes down to {smallest[channel]:g}."
            )
    if (powers == 1).all():
        return None
    return Warp.of(series, powers)


def adopt_units(model: GPSSM, series: Series, settings: Settings) -> None:
    """Check the data against the model, and take the data's names and scales. What is frozen keeps its own."""
    model.checked(series, None)
    model.output_names = series.output_names
    for view, part in zip(model.sessions(), series.by_session(), strict=True):
        if part.lengths and not view.likelihood.is_frozen:
            adopt_output_units(view.likelihood, part, settings)
    if model.transition.is_frozen:
        return
    model.input_names = series.input_names
    model.transition.conventions = series.conventions
    if model.has_frozen_part:  # a likelihood's weights are on the inputs in the units that the model has now
        return
    input_moments = column_moments(series.inputs)
    model.transition.input_scaler.set(input_moments.mean, input_moments.std)
    if keeps_origin(settings):
        model.transition.input_scaler.loc.zero_()


def adopt_output_units(likelihood: Likelihood, series: Series, settings: Settings) -> None:
    """For one session."""
    if isinstance(settings.transform, list) and likelihood.start in ("linear", "gp"):
        likelihood.warp = _warp(series, np.array(settings.transform, float))
    likelihood.adapt(series)
    if keeps_origin(settings):
        likelihood.scaler.loc.zero_()


def keeps_origin(settings: Settings) -> bool:
    """Whether an offset is fixed. It stays put while the matrices move only if the origin is where the user has it."""
    fixed = settings.fixed or {}
    return "state_offset" in fixed or "emission_offset" in fixed


@torch.no_grad()
def adapted(model: GPSSM, settings: Settings) -> GPSSM:
    """Put what is `fixed` into a copy of the user's model, in place. Without a record, it is a template."""
    model.session_number = None
    model.forget_validation()
    for view in model.sessions():
        frozen = [module for module in (view.transition, view.likelihood) if module.is_frozen]
        held = {id(parameter) for module in frozen for parameter in module.parameters()}
        quantities = parameters.quantities(view, settings.priors)
        for name in settings.priors or ():
            parameter = quantities[name].parameter
            if parameter is not None and id(parameter) not in held:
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
        if model.transition.is_frozen:
            return model
        strategy = model.transition.gp.variational_strategy
        strategy.set_optimum(strategy.absorbed().scaled(0))
        model.transition.state_scaler.loc.zero_()
    return model
