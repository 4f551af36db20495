"""Keeping a population's states at unit variance.

Their scale is arbitrary, as the loadings can undo it. Left free, it grows to escape the prior on the loadings, and
the states then leave the inducing points behind. With S for the diagonal matrix of the states' standard deviations,

    x → S⁻¹ x      A → S⁻¹ A S      [B b] → S⁻¹ [B b]      g(x) → S⁻¹ g(S x)      Q → S⁻² Q      C → C S

gives the same distribution of the data.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from gpssm_torch.ssm.member import Member
from gpssm_torch.svi.choices import Choices


def has_free_scale(model: Member, settings: Choices) -> bool:
    """Whether the model is a population in which nothing that the user chose depends on the states' units."""
    if settings.fixed or settings.priors or model.transition.integrators:
        return False
    if model.has_frozen_part:
        return False
    likelihood = model.likelihood
    return likelihood.is_population and likelihood.is_rescalable and model.transition.gp.is_rescalable()


@torch.no_grad()
def normalise(model: Member, tables: Iterable[dict[str, Tensor]]) -> None:
    """Divide the states by their standard deviations, in place. The `tables` of `LinearMaps.curvatures` follow."""
    transition = model.transition
    _, covariance = transition.moments()
    scale = covariance.diagonal().sqrt()
    covariance_scale = torch.outer(scale, scale)

    transition.linear.mul_(_column_scales(scale, transition.linear.shape[1]) / scale.unsqueeze(1))
    transition.log_noise.sub_(2 * scale.log())
    transition.initial_mean.div_(scale)
    transition.initial_covariance.div_(covariance_scale)
    if transition.occupied is not None:
        transition.occupied = transition.occupied / torch.cat([scale[None], covariance_scale])
    transition.gp.rescale(_column_scales(scale, transition.state_dim + transition.input_dim), scale)
    model.likelihood.rescale(scale)
    for curvatures in tables:
        _rescale_curvatures(curvatures, scale)


def _rescale_curvatures(curvatures: dict[str, Tensor], scale: Tensor) -> None:
    for name, curvature in curvatures.items():
        if name == "linear":  # each row of the transition's is weighted by its own entry of Q⁻¹
            curvature = curvature * scale.square()[:, None, None]
        columns = _column_scales(scale, curvature.shape[-1])
        curvatures[name] = curvature / torch.outer(columns, columns)


def _column_scales(state_scales: Tensor, width: int) -> Tensor:
    """(width,) for a map whose first columns take the states. The other columns keep their units."""
    return torch.nn.functional.pad(state_scales, (0, width - len(state_scales)), value=1.0)
