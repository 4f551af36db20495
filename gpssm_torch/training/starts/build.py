"""An untrained model for given settings and data, in the data's units."""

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

FEWEST_ROWS = 10
MOST_CHANNELS = 2000
STATE_DEFINING = {"emission_matrix", "emission_offset", "state_offset"}


def check_trainable(series: Series) -> list[str]:
    """Raise if nothing can be learned from these data. Return warnings about what is odd in them."""
    steps, moments = sum(series.lengths) - len(series.lengths), column_moments(series.outputs)
    if steps < FEWEST_ROWS - 1:
        raise ValueError(
            f"y is too short: it has {steps} step(s) from one row to the next, and needs {FEWEST_ROWS - 1}. "
            "Time must run down the rows, in the shape (T, E)."
        )
    if series.output_dim > MOST_CHANNELS:
        raise ValueError(f"y has {series.output_dim} channels, and the limit is {MOST_CHANNELS}. Is it transposed?")
    if series.input_dim > MOST_CHANNELS:
        raise ValueError(f"inputs has {series.input_dim} columns, and the limit is {MOST_CHANNELS}. Is it transposed?")
    # Each channel's Newton system, and the design that they share.
    width = series.input_dim + 2
    size = 8.0 * width * (width * (6 * series.output_dim + 40) + BATCH_ROWS * (8 + min(width, series.output_dim)))
    require_memory(size, f"A fit with {series.input_dim} inputs", "Use fewer, such as their principal components.")
    if moments.observed.sum() == 0:
        raise ValueError("y is all NaN: there is nothing observed to learn from.")
    if moments.observed.sum() < FEWEST_ROWS:
        raise ValueError(
            f"y has {moments.observed.sum():.0f} observed value(s), the rest NaN, and needs {FEWEST_ROWS}."
        )
    absent = [series.output_names[e] if series.output_names else int(e) for e in np.flatnonzero(moments.observed == 0)]
    notes = [f"Channel(s) {absent} are never observed, so their predictions mean nothing."] if absent else []
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return notes


def collapses(model: GPSSM, series: Series) -> list[str]:
    """Notes on the channels whose noise has shrunk onto a value that most rows repeat."""
    likelihood, notes = model.likelihood, []
    if likelihood.start not in ("linear", "gp"):
        return []
    loadings = likelihood.get_buffer("weights")[:, model.transition.integrators : likelihood.state_dim]
    noises = likelihood.log_noises()[0].exp() + loadings.square() @ model.transition.log_noise.exp()
    for e in (noises < 1e-3).nonzero()[:, 0].tolist():
        if found := repeated_value(np.concatenate([np.asarray(y[:5000, e], float) for y in series.outputs[:200]])):
            name = repr(series.output_names[e]) if series.output_names else e
            notes.append(
                f"Channel {name} is exactly {found[0]:g} in rows {found[1]}, and its noise has collapsed onto that "
                'value, so its bands are too narrow. For counts or events use likelihood="poisson" or "bernoulli". '
                'Otherwise use "gaussian", or fix observation_noise.'
            )
    return notes


def default_inducing(width: int, rows: int, coarse: bool) -> int:
    """More inducing points for a GP with more inputs, and for data that can pin them down, as counts cannot."""
    wanted = min(16 + 8 * width, 32 if coarse else 48) * (1.5 if rows > BATCH_ROWS and not coarse else 1)
    return int(max(4, min(wanted, rows / 3)))


def _likelihood(settings: Settings, sizes: tuple[int, int, int], rows: int) -> Likelihood:
    choice = settings.likelihood
    if isinstance(choice, Likelihood):
        return copy.deepcopy(choice)
    if isinstance(choice, nn.Module):
        if settings.history:
            raise ValueError('history needs counts: set likelihood to "poisson" or "negative_binomial".')
        return ModuleLikelihood(choice, *sizes)
    if choice in GP_FAMILIES:
        size = default_inducing(sizes[0], rows, coarse=True)
        return GPLikelihood(*sizes, family=GP_FAMILIES[choice], history=settings.history, num_inducing=size)
    return LinearLikelihood(*sizes, family=choice, history=settings.history)


def with_physics(settings: Settings, series: Series, given: GPSSM | None) -> Settings:
    """Physics takes the linear part's place, and unless more is fixed, the channels read its first states."""
    if (settings.physics if given is None else given.physics) is None:
        return settings
    size = (
        given.transition.state_dim
        if given
        else series.output_dim
        if settings.state_dim == "auto"
        else int(settings.state_dim)
    )
    known: dict[str, Any] = dict.fromkeys(("state_matrix", "input_matrix", "state_offset"), 0.0)
    if isinstance(settings.likelihood, str):
        if size < series.output_dim and "emission_matrix" not in (settings.fixed or {}):
            raise ValueError("With physics, each channel reads one state. Raise state_dim, or fix emission_matrix.")
        known |= {"emission_matrix": np.eye(series.output_dim, size), "feedthrough_matrix": 0.0, "emission_offset": 0.0}
    known = {name: value for name, value in known.items() if name not in (settings.priors or {})}
    return replace(settings, state_dim=size, fixed=known | (settings.fixed or {}))


def require_step_memory(settings: Settings, series: Series) -> None:
    """Refuse, before any search, the sizes of a training step that cannot fit in memory."""
    longest, size = max(series.lengths), 4 if settings.state_dim == "auto" else int(settings.state_dim)
    span = min(longest, (settings.segment_length or 100) + 2 * (settings.buffer or 10))
    rows = sum(series.lengths) if settings.mode == "batch" else (settings.num_segments or 1) * span
    row = 10 * series.output_dim + 4 * series.input_dim + 40 * size + 6 * (settings.num_inducing or 30)
    require_memory(
        8.0 * rows * row, f"A training step on {rows} rows", 'Lower num_segments or segment_length, with mode="svi".'
    )


def build(settings: Settings, series: Series, state_dim: int) -> GPSSM:
    rows = sum(series.lengths)
    likelihood = _likelihood(settings, (state_dim, series.output_dim, series.input_dim), rows)
    transition = Transition(
        state_dim,
        series.input_dim,
        num_inducing=settings.num_inducing or default_inducing(state_dim + series.input_dim, rows, likelihood.counts),
        kernel=settings.kernel,
        mean=settings.mean,
        structure=settings.structure,
        variance=settings.variance,
    )
    if settings.physics is not None:
        transition.adopt_physics(settings.physics)
    return GPSSM(transition, likelihood)


def _warp(series: Series, powers: np.ndarray) -> Warp | None:
    if len(powers) not in (1, series.output_dim):
        raise ValueError(f"transform has {len(powers)} values, and y has {series.output_dim} channel(s).")
    powers, smallest = np.broadcast_to(powers, series.output_dim), column_moments(series.outputs).smallest
    for e in np.flatnonzero((powers != 1) & (smallest < 0)):
        name = repr(series.output_names[e]) if series.output_names else e
        raise ValueError(f"transform needs values of 0 or more, and channel {name} goes down to {smallest[e]:g}.")
    return Warp.of(series, powers) if (powers != 1).any() else None


def adopt_units(model: GPSSM, series: Series, settings: Settings) -> None:
    """Check the data against the model, and take the data's names and scales."""
    model.checked(series, None)
    model.output_names, model.input_names = series.output_names, series.input_names
    model.transition.conventions = series.conventions
    if isinstance(settings.transform, list) and model.likelihood.start in ("linear", "gp"):
        model.likelihood.warp = _warp(series, np.array(settings.transform, float))
    model.likelihood.adapt(series)
    model.transition.input_scaler.set(*column_moments(series.inputs)[1:3])
    if {"state_offset", "emission_offset"} & set(settings.fixed or ()):
        # With the origin where the user has it, an offset stays put while the matrices move.
        model.likelihood.scaler.loc.zero_()
        model.transition.input_scaler.loc.zero_()


@torch.no_grad()
def adapted(given: GPSSM, settings: Settings) -> GPSSM:
    """A copy of the user's model, on the CPU, with what is `fixed` in place. Without a record, it is only a mould."""
    model, fixed = copy.deepcopy(given).cpu(), settings.fixed or {}
    model.forget_validation()
    for name, quantity in parameters.quantities(model, settings.priors).items():
        if name in (settings.priors or {}) and quantity.parameter is not None:
            quantity.parameter.requires_grad_(True)  # an earlier fit may have fixed it
    if model.record:
        before = model.estimates()
        parameters.fix(model, fixed)
        after = model.estimates()
        if any(not torch.allclose(before[name], after[name], 1e-9, 1e-12) for name in STATE_DEFINING & set(fixed)):
            # The states now mean something else, so what was learned about them is void.
            model.record, strategy = {}, model.transition.gp.variational_strategy
            strategy.set_optimum(strategy.absorbed().scaled(0))
            model.transition.state_scaler.loc.zero_()
    return model
