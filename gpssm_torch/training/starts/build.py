"""An untrained model for given settings and data, in the data's units."""

import copy
import warnings

import numpy as np
import torch
from torch import nn

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.data.warp import Warp
from gpssm_torch.model import GPSSM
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
