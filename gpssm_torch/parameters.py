"""The model's parameters by name and in the user's units, so that each can be read, fixed or given a prior."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from gpssm_torch.data.batch import Scaler
from gpssm_torch.gp.transition import Transition
from gpssm_torch.likelihoods.linear import LinearLikelihood

if TYPE_CHECKING:
    from gpssm_torch.model import GPSSM


class Quantity(NamedTuple):
    """One named parameter. An optimiser learns its `parameter`, or Newton's method solves its `columns` of a map."""

    get: Callable[[], Tensor]
    set: Callable[[Tensor], Any]
    parameter: nn.Parameter | None = None
    columns: tuple[str, slice] | None = None
    above: float = -torch.inf


def _logarithmic(parameter: nn.Parameter, unit: Tensor | float, floor: float = 0.0) -> Quantity:
    return Quantity(
        lambda: parameter.exp() * unit + floor,
        lambda value: parameter.copy_(((value - floor) / unit).log()),
        parameter,
        above=floor,
    )


def _affine(
    owner: nn.Module, buffer: str, out: Scaler, transition: Transition, names: tuple[str, ...]
) -> dict[str, Quantity]:
    """The blocks of a map from (states, inputs, 1), which is stored in standard units."""
    size, width = transition.state_dim, transition.state_dim + transition.input_dim
    loc = torch.cat([transition.state_scaler.loc, transition.input_scaler.loc])
    scale = torch.cat([transition.state_scaler.scale, transition.input_scaler.scale])
    unit = out.scale.unsqueeze(1) / scale

    def block(part: slice) -> Quantity:
        return Quantity(
            lambda: getattr(owner, buffer)[:, part] * unit[:, part],
            lambda value: getattr(owner, buffer)[:, part].copy_(value / unit[:, part]),
            columns=(buffer, part),
        )

    def at_origin() -> Tensor:
        return (getattr(owner, buffer)[:, :width] * unit) @ loc

    offset = Quantity(
        lambda: out.restore(getattr(owner, buffer)[:, width]) - at_origin(),
        lambda value: getattr(owner, buffer)[:, width].copy_(out.standardise(value + at_origin())),
        columns=(buffer, slice(width, width + 1)),
    )
    return dict(zip(names, (block(slice(0, size)), block(slice(size, width)), offset), strict=True))


def _of_transition(transition: Transition) -> dict[str, Quantity]:
    states, inputs, kernel = transition.state_scaler, transition.input_scaler, transition.gp.covar_module
    loc, scale = torch.cat([states.loc, inputs.loc]), torch.cat([states.scale, inputs.scale])
    points, square = transition.gp.variational_strategy.inducing_points, torch.outer(states.scale, states.scale)
    variance = states.scale[transition.integrators :] ** 2
    table = _affine(transition, "linear", states, transition, ("state_matrix", "input_matrix", "state_offset"))
    table["process_noise"] = _logarithmic(transition.log_noise, variance)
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


def _of_likelihood(likelihood: LinearLikelihood, transition: Transition) -> dict[str, Quantity]:
    names = ("emission_matrix", "feedthrough_matrix", "emission_offset")
    table = _affine(likelihood, "weights", likelihood.scaler, transition, names)
    if not likelihood.counts:
        table["observation_noise"] = _logarithmic(likelihood.log_shape, likelihood.scaler.scale**2)
    if likelihood.family_name == "student_t":
        table["degrees_of_freedom"] = _logarithmic(likelihood.log_dof, 1.0, floor=2.0)
    if likelihood.family_name == "negative_binomial":
        table["negative_binomial_size"] = _logarithmic(likelihood.log_shape, 1.0)
    if likelihood.history:
        part, unit = slice(likelihood.shared_width, None), likelihood.history.scaler.scale.unsqueeze(1)
        table["history_weights"] = Quantity(
            lambda: likelihood.weights[:, part] / unit,
            lambda v: likelihood.weights[:, part].copy_(v * unit),
            columns=("weights", part),
        )
    return table


def quantities(model: "GPSSM", required: Mapping[str, Any] | None = None) -> dict[str, Quantity]:
    """Every named parameter of this model. Raises if one of the `required` names is not among them."""
    table = _of_transition(model.transition)
    if isinstance(model.likelihood, LinearLikelihood):
        table |= _of_likelihood(model.likelihood, model.transition)
    for name in required or ():
        if name not in table:
            raise ValueError(f"This model has no parameter {name!r}. It has: {', '.join(sorted(table))}.")
    return table


@torch.no_grad()
def fix(model: "GPSSM", values: Mapping[str, Any]) -> None:
    """Set the named parameters, and keep optimisers off them."""
    for name, quantity in quantities(model, values).items():  # in the table's order: offsets follow their matrices
        if name not in values:
            continue
        current = quantity.get()
        try:
            value = torch.as_tensor(values[name], dtype=torch.float64).to(current)
            if value.ndim < 2 and name in ("initial_covariance", "state_matrix"):
                value = torch.diag_embed(value.expand(len(current)))
            value = value.reshape(current.shape) if value.ndim == 1 and value.numel() == current.numel() else value
            value = value.expand_as(current)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"fixed[{name!r}] must be a number or have shape {tuple(current.shape)}.") from error
        if not bool((value.isfinite() & (value > quantity.above)).all()):
            raise ValueError(f"fixed[{name!r}] must be finite and above {quantity.above}, got {values[name]}.")
        if name == "initial_covariance" and torch.linalg.cholesky_ex(value)[1] != 0:
            raise ValueError("fixed['initial_covariance'] must be positive definite.")
        quantity.set(value)
        if quantity.parameter is not None:
            quantity.parameter.requires_grad_(False)


def log_prior(model: "GPSSM", priors: Mapping[str, Distribution]) -> Any:
    """The summed log density of the named parameters under their priors, or 0 if there are none."""
    if not priors:
        return 0.0
    table = quantities(model, priors)
    terms = [prior.log_prob(table[name].get().cpu()).sum() for name, prior in priors.items()]
    return torch.stack(terms).sum().to(model.device)
