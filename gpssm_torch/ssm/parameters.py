"""The model's parameters by name and in the user's units, so that each can be read, fixed or given a prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.quantities import Quantity, affine, logarithmic
from gpssm_torch.ssm.transition import Transition

# Stands for a process noise of zero, which has no logarithm. It is a share of the state's variance.
NO_NOISE = 1e-11
# These are fixed whole or not at all: NaN cannot leave an entry open.
FIXED_WHOLE = ("initial_mean", "initial_covariance", "inducing_points", "lengthscale", "outputscale")
# For these, a number or a vector stands for a diagonal matrix.
SQUARE_MATRICES = ("initial_covariance", "state_matrix")


def quantities(model: Member, required: Mapping[str, Any] | None = None) -> dict[str, Quantity]:
    """Every named parameter of this model. Raises if one of the `required` names is not among them."""
    transition = model.transition
    table = _linear_quantities(transition)
    table |= _gp_quantities(transition)
    table |= _initial_quantities(transition)
    table |= model.likelihood.quantities(transition.state_scaler, transition.input_scaler)
    for name in required or ():
        if name not in table:
            raise ValueError(f"This model has no parameter {name!r}. It has: {', '.join(sorted(table))}.")
    return table


def open_entries(model: Member, values: Mapping[str, Any]) -> dict[str, Tensor]:
    """For each of the fixed `values`, which of its entries are NaN, and so are to be learned."""
    if not values:
        return {}
    table = quantities(model, values)
    return {name: _shaped(name, value, table[name].get()).isnan().cpu() for name, value in values.items()}


@torch.no_grad()
def fix(model: Member, values: Mapping[str, Any]) -> None:
    """Set the named parameters, and keep optimisers off them. An entry that is NaN stays as it is, and free."""
    if len(model.known_sessions) > 1:
        for view, share in zip(model.sessions(), by_session(model, values), strict=True):
            fix(view, share)
        return
    for name, quantity in quantities(model, values).items():  # in the table's order: offsets follow their matrices
        if name not in values:
            continue
        current = quantity.get()
        stated = _shaped(name, values[name], current)
        has_open_entries = bool(stated.isnan().any())
        value = torch.where(stated.isnan(), current, stated)
        if name == "process_noise":
            value = torch.where(value == 0, NO_NOISE * _noise_unit(model.transition), value)

        in_range = bool((value.isfinite() & (value > quantity.lower_bound)).all())
        if not in_range or (has_open_entries and name in FIXED_WHOLE):
            raise ValueError(f"fixed[{name!r}] must be finite and above {quantity.lower_bound}, got {values[name]}.")
        if name == "initial_covariance" and torch.linalg.cholesky_ex(value).info != 0:
            raise ValueError("fixed['initial_covariance'] must be positive definite.")

        quantity.set(value)
        if quantity.parameter is not None:
            quantity.parameter.requires_grad_(has_open_entries)


def by_session(model: Member, values: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Fixed `values` as each session's view takes them: of a value for every channel, the rows of its own."""
    known = model.known_sessions
    if len(known) == 1 or not values:
        return [values] * len(known)
    table = model.likelihood.quantities(model.transition.state_scaler, model.transition.input_scaler)
    by_channel = {name: _shaped(name, values[name], table[name].get()) for name in values if name in table}
    return [{**values, **{name: rows[list(each.columns)] for name, rows in by_channel.items()}} for each in known]


def log_prior(model: Member, priors: Mapping[str, Distribution]) -> Any:
    """The summed log density of the named parameters under their priors, or 0 if there are none."""
    if not priors:
        return 0.0
    table = quantities(model, priors)
    terms = [prior.log_prob(table[name].get().cpu()).sum() for name, prior in priors.items()]
    return torch.stack(terms).sum().to(model.device)


def _shaped(name: str, given: Any, current: Tensor) -> Tensor:
    """What the user has `given` for a parameter, with the shape, dtype and device of its `current` value."""
    try:
        value = given if isinstance(given, Tensor) else torch.tensor(np.array(given, float))
        value = value.to(current)
        if value.ndim < 2 and name in SQUARE_MATRICES:
            value = torch.diag_embed(value.expand(len(current)))
        if value.ndim == 1 and value.numel() == current.numel():
            value = value.reshape(current.shape)
        return value.expand_as(current)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"fixed[{name!r}] must be a number or have shape {tuple(current.shape)}.") from error


def _noise_unit(transition: Transition) -> Tensor:
    """A standardised process noise of 1, in the user's units: shape (G,)."""
    return transition.state_scaler.scale[transition.integrators :] ** 2


def _linear_quantities(transition: Transition) -> dict[str, Quantity]:
    """A, B, b and Q."""
    states = transition.state_scaler
    blocks = affine(transition, "linear", states, states, transition.input_scaler)
    return {
        "state_matrix": blocks.state_matrix,
        "input_matrix": blocks.input_matrix,
        "state_offset": blocks.offset,
        "process_noise": logarithmic(transition.log_noise, _noise_unit(transition)),
    }


def _gp_quantities(transition: Transition) -> dict[str, Quantity]:
    """The inducing points, and the kernel's parameters, which stay in standard units."""
    loc = torch.cat([transition.state_scaler.loc, transition.input_scaler.loc])
    scale = torch.cat([transition.state_scaler.scale, transition.input_scaler.scale])
    points = transition.gp.variational_strategy.inducing_points
    kernel = transition.gp.covar_module
    base_kernel = kernel.base_kernel
    table = {
        "inducing_points": Quantity(
            get=lambda: loc + scale * points,
            set=lambda value: points.copy_((value - loc) / scale),
            parameter=points,
        ),
        "outputscale": Quantity(
            get=lambda: kernel.outputscale,
            set=lambda value: kernel.initialize(outputscale=value),
            parameter=kernel.raw_outputscale,
            lower_bound=0,
        ),
    }
    if base_kernel.has_lengthscale:
        table["lengthscale"] = Quantity(
            get=lambda: base_kernel.lengthscale.squeeze(-2),
            set=lambda value: base_kernel.initialize(lengthscale=value.unsqueeze(-2)),
            parameter=base_kernel.raw_lengthscale,
            lower_bound=0,
        )
    return table


def _initial_quantities(transition: Transition) -> dict[str, Quantity]:
    """The moments of p(x₀)."""
    states = transition.state_scaler
    covariance_unit = torch.outer(states.scale, states.scale)
    return {
        "initial_mean": Quantity(
            get=lambda: states.restore(transition.initial_mean),
            set=lambda value: transition.initial_mean.copy_(states.standardise(value)),
        ),
        "initial_covariance": Quantity(
            get=lambda: transition.initial_covariance * covariance_unit,
            set=lambda value: transition.initial_covariance.copy_(value / covariance_unit),
        ),
    }
