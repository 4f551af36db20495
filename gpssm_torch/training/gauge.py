"""Keeping a population's states at unit variance.

Their scale is arbitrary, as the loadings can undo it. Left free, it grows to escape the prior on the loadings, and
the states then leave the inducing points behind.
"""

import torch

from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.likelihoods.gp import GPLikelihood
from gpssm_torch.likelihoods.linear import LinearLikelihood
from gpssm_torch.model import GPSSM
from gpssm_torch.training.settings import Settings


def is_population(model: GPSSM) -> bool:
    return model.likelihood.counts and model.likelihood.output_dim > model.transition.state_dim


def has_free_scale(model: GPSSM, settings: Settings) -> bool:
    """Whether the model is a population in which nothing that the user chose depends on the states' units."""
    gps = [module for module in model.modules() if isinstance(module, SparseGP)]
    plain = type(model.likelihood) in (LinearLikelihood, GPLikelihood) and all(gp.is_rescalable() for gp in gps)
    return is_population(model) and plain and not (settings.fixed or settings.priors or model.transition.integrators)


@torch.no_grad()
def normalise(model: GPSSM, curvatures: dict[str, torch.Tensor]) -> None:
    """Divide the states by their standard deviations, in place. The distribution of the data does not change."""
    transition, likelihood = model.transition, model.likelihood
    scale = transition.initial_covariance.diagonal().sqrt()

    def padded(width: int) -> torch.Tensor:
        return torch.nn.functional.pad(scale, (0, width - len(scale)), value=1.0)

    transition.linear.mul_(padded(transition.linear.shape[1]) / scale.unsqueeze(1))
    transition.log_noise.sub_(2 * scale.log())
    transition.initial_mean.div_(scale)
    transition.initial_covariance.div_(torch.outer(scale, scale))
    transition.gp.rescale(padded(transition.state_dim + transition.input_dim), scale)
    weights = likelihood.get_buffer("weights")
    weights.mul_(padded(weights.shape[1]))
    if isinstance(likelihood, GPLikelihood):
        likelihood.gp.rescale(scale, 1.0)
    for name, curvature in curvatures.items():
        columns = padded(curvature.shape[-1])
        rows = scale.square()[:, None, None] if name == "linear" else 1.0
        curvatures[name] = curvature * rows / torch.outer(columns, columns)
