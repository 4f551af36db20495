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

NO_NOISE = 1e-11  # stands for a process noise of zero, as a share of the state's variance
WHOLE = ("initial_mean", "initial_covariance", "inducing_points", "lengthscale", "outputscale")  # take no NaN


def _of_transition(transition: Transition) -> dict[str, Quantity]:
    states, inputs, kernel = transition.state_scaler, transition.input_scaler, transition.gp.covar_module
    loc, scale = torch.cat([states.loc, inputs.loc]), torch.cat([states.scale, inputs.scale])
    points, square = transition.gp.variational_strategy.inducing_points, torch.outer(states.scale, states.scale)
    variance = states.scale[transition.integrators :] ** 2
    table = affine(transition, "linear", states, states, inputs, ("state_matrix", "input_matrix", "state_offset"))
    table["process_noise"] = logarithmic(transition.log_noise, variance)
    table["inducing_points"] = Quantity(lambda: loc + scale * points, lambda v: points.copy_((v - loc) / scale), points)
    table["outputscale"] = Quantity(
        lambda: kernel.outputscale, lambda v: kernel.initialize(outputscale=v), kernel.raw_outputscale, above=0
    )
    if (base := kernel.base_kernel).has_lengthscale:
        table["lengthscale"] = Quantity(
            lambda: base.lengthscale.squeeze(-2),
            lambda v: base.initialize(lengthscale=v.unsqueeze(-2)),
            base.raw_lengthscale,
            above=0,
        )
    table["initial_mean"] = Quantity(
        lambda: states.restore(transition.initial_mean), lambda v: transition.initial_mean.copy_(states.standardise(v))
    )
    table["initial_covariance"] = Quantity(
        lambda: transition.initial_covariance * square, lambda v: transition.initial_covariance.copy_(v / square)
    )
    return table


def quantities(model: Member, required: Mapping[str, Any] | None = None) -> dict[str, Quantity]:
    """Every named parameter of this model. Raises if one of the `required` names is not among them."""
    table = _of_transition(model.transition)
    table |= model.likelihood.quantities(model.transition.state_scaler, model.transition.input_scaler)
    for name in required or ():
        if name not in table:
            raise ValueError(f"This model has no parameter {name!r}. It has: {', '.join(sorted(table))}.")
    return table


def _shaped(name: str, given: Any, current: Tensor) -> Tensor:
    try:
        value = (given if isinstance(given, Tensor) else torch.tensor(np.array(given, float))).to(current)
        if value.ndim < 2 and name in ("initial_covariance", "state_matrix"):
            value = torch.diag_embed(value.expand(len(current)))
        value = value.reshape(current.shape) if value.ndim == 1 and value.numel() == current.numel() else value
        return value.expand_as(current)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"fixed[{name!r}] must be a number or have shape {tuple(current.shape)}.") from error


def open_entries(model: Member, values: Mapping[str, Any]) -> dict[str, Tensor]:
    """For each of the fixed `values`, which of its entries are NaN, and so are to be learned."""
    table = quantities(model, values) if values else {}
    return {name: _shaped(name, value, table[name].get()).isnan().cpu() for name, value in values.items()}


@torch.no_grad()
def fix(model: Member, values: Mapping[str, Any]) -> None:
    """Set the named parameters, and keep optimisers off them. An entry that is NaN stays as it is, and free."""
    for name, quantity in quantities(model, values).items():  # in the table's order: offsets follow their matrices
        if name not in values:
            continue
        value = _shaped(name, values[name], current := quantity.get())
        free, value = value.isnan(), torch.where(value.isnan(), current, value)
        if name == "process_noise":
            scale = model.transition.state_scaler.scale[model.transition.integrators :]
            value = torch.where(value == 0, NO_NOISE * scale**2, value)
        if not bool((value.isfinite() & (value > quantity.above)).all()) or (free.any() and name in WHOLE):
            raise ValueError(f"fixed[{name!r}] must be finite and above {quantity.above}, got {values[name]}.")
        if name == "initial_covariance" and torch.linalg.cholesky_ex(value)[1] != 0:
            raise ValueError("fixed['initial_covariance'] must be positive definite.")
        quantity.set(value)
        if quantity.parameter is not None:
            quantity.parameter.requires_grad_(bool(free.any()))


def log_prior(model: Member, priors: Mapping[str, Distribution]) -> Any:
    """The summed log density of the named parameters under their priors, or 0 if there are none."""
    if not priors:
        return 0.0
    table = quantities(model, priors)
    terms = [prior.log_prob(table[name].get().cpu()).sum() for name, prior in priors.items()]
    return torch.stack(terms).sum().to(model.device)
