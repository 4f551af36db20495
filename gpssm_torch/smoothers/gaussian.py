"""Batched Gaussian algebra that the PyTorch smoothers share. Nothing here synchronises with the host."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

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
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).double()
    lift = torch.diag_embed(diagonal.abs() * (1e-10 if covariance.dtype == torch.float64 else 1e-5) + 1e-14)
    return torch.linalg.cholesky_ex(covariance + lift)[0].to(covariance.dtype)


def moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Mean (B, 1, D) and covariance (B, 1, D, D) of `points` (B, N, D) with `weights` (B or 1, N)."""
    mean = weights.unsqueeze(-2) @ points
    centred = points - mean
    return mean, ((centred * weights.unsqueeze(-1)).mT @ centred).unsqueeze(1)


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
        return self.mean + apply(self.root, torch.randn(shape, dtype=self.mean.dtype, device=self.mean.device))


def condition(mean: Tensor, root: Tensor, site: Site) -> Conditioned:
    """Multiply N(mean, root rootᵀ) by a site. Working with the root keeps noiseless states exact."""
    delta = mean - site.point
    bend = delta @ site.curvature[:, 0]
    factor = torch.linalg.cholesky_ex((eye_like(root) + root.mT @ site.curvature @ root).double())[0].to(root.dtype)
    narrowed = solve_triangular(factor, root.mT, upper=False)
    pull = apply(narrowed, site.gradient - bend)
    log_evidence = site.value + vecdot(delta, torch.add(site.gradient, bend, alpha=-0.5))
    log_evidence = log_evidence + (0.5 * pull.square() - factor.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
    return Conditioned(mean + apply(narrowed.mT, pull), narrowed.mT, log_evidence)


def sample_backward(last: Tensor, offsets: Tensor, gains: Tensor, roots: Tensor) -> Tensor:
    """Paths (B, S, T, D) of x[t] = offsets[t] + gains[t] x[t + 1] + roots[t] ε, which end at `last` (B, S, D)."""
    noise = torch.randn(*offsets.shape[:2], *last.shape[1:], dtype=last.dtype, device=last.device)
    shocks, rows = offsets.unsqueeze(2) + noise @ roots.mT, [last]
    for t in reversed(range(offsets.shape[1])):
        rows.append(torch.baddbmm(shocks[:, t], rows[-1], gains[:, t].mT))
    return torch.stack(rows[::-1], 2)
