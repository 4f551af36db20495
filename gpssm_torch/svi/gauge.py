"""Keeping a population's states at unit variance.

Their scale is arbitrary, as the loadings can undo it. Left free, it grows to escape the prior on the loadings, and
the states then leave the inducing points behind.
"""

import torch

from gpssm_torch.ssm.member import Member
from gpssm_torch.svi.choices import Choices


def has_free_scale(model: Member, settings: Choices) -> bool:
    """Whether the model is a population in which nothing that the user chose depends on the states' units."""
    plain = model.likelihood.is_rescalable and model.transition.gp.is_rescalable()
    return (
        model.likelihood.is_population
        and plain
        and not (settings.fixed or settings.priors or model.transition.integrators)
    )


@torch.no_grad()
def normalise(model: Member, curvatures: dict[str, torch.Tensor]) -> None:
    """Divide the states by their standard deviations, in place. The distribution of the data does not change."""
    transition, likelihood = model.transition, model.likelihood
    scale = transition.moments()[1].diagonal().sqrt()

    def padded(width: int) -> torch.Tensor:
        return torch.nn.functional.pad(scale, (0, width - len(scale)), value=1.0)

    transition.linear.mul_(padded(transition.linear.shape[1]) / scale.unsqueeze(1))
    transition.log_noise.sub_(2 * scale.log())
    transition.initial_mean.div_(scale)
    transition.initial_covariance.div_(torch.outer(scale, scale))
    if transition.occupied is not None:
        transition.occupied = transition.occupied / torch.cat([scale[None], torch.outer(scale, scale)])
    transition.gp.rescale(padded(transition.state_dim + transition.input_dim), scale)
    likelihood.rescale(scale)
    for name, curvature in curvatures.items():
        columns = padded(curvature.shape[-1])
        rows = scale.square()[:, None, None] if name == "linear" else 1.0
        curvatures[name] = curvature * rows / torch.outer(columns, columns)
