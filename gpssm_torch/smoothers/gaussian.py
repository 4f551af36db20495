"""Batched Gaussian algebra that the PyTorch smoothers share. Nothing here synchronises with the host."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.linalg import solve_triangular, vecdot

from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.scan import run_backward
from gpssm_torch.ssm.protocol import GaussianMarkovModel, MarkovModel, Site


def require_gaussian(model: MarkovModel, method: str) -> GaussianMarkovModel:
    """The model, if it has Gaussian steps and sites."""
    if not isinstance(model, GaussianMarkovModel):
        raise ValueError(f'The {method} smoother needs one of the built-in likelihoods. Use smoother="particle".')
    return model


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., D, D) times (..., D)."""
    return vecdot(matrix, vector.unsqueeze(-2))


def safe_root(covariance: Tensor) -> Tensor:
    """A Cholesky factor of a covariance that may be singular. The factorisation itself runs in float64."""
    lifted = covariance.to(torch.float64, copy=True)
    diagonal = lifted.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal.abs(), alpha=1e-10 if covariance.dtype == torch.float64 else 1e-5).add_(1e-14)
    return torch.linalg.cholesky_ex(lifted)[0].to(covariance.dtype)


def moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Mean (B, 1, D) and covariance (B, 1, D, D) of `points` (B, N, D) with `weights` (B or 1, N)."""
    mean = weights.unsqueeze(-2) @ points
    centred = points - mean
    return mean, ((centred * weights.unsqueeze(-1)).mT @ centred).unsqueeze(1)


def linearise(step: Distribution, nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A plane through the `step` from sigma points (N, K, D): the mean (N, 1, D), and both (N, 1, D, D), the slope
    in the whitened state and the covariance that is left."""
    predicted = weights[None] @ step.mean
    slope = (nodes.T * weights) @ (step.mean - predicted)
    noise = moments(step.mean - nodes @ slope, weights[None])[1] + torch.diag_embed(weights[None] @ step.variance)
    return predicted, slope.mT.unsqueeze(1), noise


def link(mean: Tensor, root: Tensor, predicted: Tensor, slope: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """The factor of the next state's covariance, and this state's offset, gain and noise factor given that one."""
    wide = safe_root(slope @ slope.mT + noise)
    gain = solve_triangular(wide.mT, solve_triangular(wide, slope, upper=False), upper=True).mT
    # Joseph's form: a sum of squares stays positive where the usual difference cancels.
    rest = root - root @ gain @ slope
    gain = root @ gain
    return wide, mean - apply(gain, predicted), gain, safe_root(rest @ rest.mT + gain @ noise @ gain.mT)


def site_value(site: Site, x: Tensor) -> Tensor:
    """(B, N, D) -> (B, N)."""
    delta = x - site.point
    return site.value + vecdot(delta, site.gradient - 0.5 * delta @ site.curvature[:, 0])


class Conditioned(NamedTuple):
    """Gaussians times a site: their new means (B, N, D), covariance factors (B, N, D, D), and log masses (B, N)."""

    mean: Tensor
    root: Tensor
    log_evidence: Tensor

    def sample(self, shape: torch.Size) -> Tensor:
        return self.mean + apply(self.root, seeds.normal(self.mean, *shape))


def condition(mean: Tensor, root: Tensor, site: Site) -> Conditioned:
    """Multiply N(mean, root rootᵀ) by a site. Working with the root keeps noiseless states exact."""
    delta = mean - site.point
    bend = delta @ site.curvature[:, 0]
    inner = (root.mT @ site.curvature @ root).double()
    inner.diagonal(dim1=-2, dim2=-1).add_(1)
    factor = torch.linalg.cholesky_ex(inner)[0].to(root.dtype)
    narrowed = solve_triangular(factor, root.mT, upper=False)
    pull = apply(narrowed, site.gradient - bend)
    log_evidence = site.value + vecdot(delta, torch.add(site.gradient, bend, alpha=-0.5))
    log_evidence = log_evidence + (0.5 * pull.square() - factor.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
    return Conditioned(mean + apply(narrowed.mT, pull), narrowed.mT, log_evidence)


def sample_backward(last: Tensor, offsets: Tensor, gains: Tensor, roots: Tensor) -> Tensor:
    """Paths (B, S, T, D) of x[t] = offsets[t] + gains[t] x[t + 1] + roots[t] ε, which end at `last` (B, S, D)."""
    shocks = offsets.unsqueeze(2) + seeds.normal(last, *offsets.shape[:2], *last.shape[1:]) @ roots.mT
    return run_backward(gains, torch.cat([shocks, last.unsqueeze(1)], 1))[0].transpose(1, 2)
