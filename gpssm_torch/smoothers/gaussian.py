"""Batched Gaussian algebra that the PyTorch smoothers share. Nothing here synchronises with the host."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.linalg import solve_triangular, vecdot

from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.scan import solve_backward
from gpssm_torch.ssm.protocol import Cloud, GaussianMarkovModel, GaussianSite, MarkovModel

# Added to a covariance's diagonal. The shares of it lie well above each dtype's rounding.
DOUBLE_JITTER = 1e-10
SINGLE_JITTER = 1e-5
LEAST_JITTER = 1e-14  # outright, for a variance of zero


class Marginals(NamedTuple):
    """A Gaussian for each of T rows."""

    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D)


class Conditioned(NamedTuple):
    """Gaussians times a site, normalised."""

    mean: Tensor  # (B, N, D)
    root: Tensor  # (B, N, D, D)
    log_evidence: Tensor  # (B, N): the log of each product's integral


class LinearisedStep(NamedTuple):
    """x' ≈ mean + slope e + N(0, noise), where e ~ N(0, I) is the whitened state of the row before."""

    mean: Tensor  # (..., D)
    slope: Tensor  # (..., D, D)
    noise: Tensor  # (..., D, D)


class BackwardStep(NamedTuple):
    """A state given the next one x', and the rows so far: x = offset + gain x' + noise_root ε, with ε ~ N(0, I)."""

    offset: Tensor  # (..., D)
    gain: Tensor  # (..., D, D)
    noise_root: Tensor  # (..., D, D)


def require_gaussian(model: MarkovModel, method: str) -> GaussianMarkovModel:
    """The model, if it has Gaussian steps and sites."""
    if not isinstance(model, GaussianMarkovModel):
        raise ValueError(f'The {method} smoother needs one of the built-in likelihoods. Use smoother="particle".')
    return model


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., D, D) times (..., D)."""
    return vecdot(matrix, vector.unsqueeze(-2))


def by_sequence(chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`first` (B, ...) for the sequences that are `chosen` (B,), and `second` for the others."""
    return torch.where(chosen.view(-1, *[1] * (first.ndim - 1)), first, second)


def safe_root(covariance: Tensor) -> Tensor:
    """A Cholesky factor of a covariance that may be singular. The factorisation itself runs in float64."""
    jitter = DOUBLE_JITTER if covariance.dtype == torch.float64 else SINGLE_JITTER
    jittered = covariance.to(torch.float64, copy=True)
    diagonal = jittered.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal.abs(), alpha=jitter).add_(LEAST_JITTER)
    return torch.linalg.cholesky_ex(jittered).L.to(covariance.dtype)


def moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Mean (B, 1, D) and covariance (B, 1, D, D) of `points` (B, N, D) with `weights` (B or 1, N)."""
    mean = weights.unsqueeze(-2) @ points
    centred = points - mean
    covariance = (centred * weights.unsqueeze(-1)).mT @ centred
    return mean, covariance.unsqueeze(1)


def gaussian_of(cloud: Cloud) -> Marginals:
    """The Gaussian with the cloud's moments, as one row."""
    mean, covariance = moments(cloud.points, cloud.log_weights.exp())
    return Marginals(mean, safe_root(covariance))


def initial_gaussians(model: GaussianMarkovModel, rows: int = 1) -> Marginals:
    """p(x₀), for so many rows of each sequence."""
    initial = model.initial()
    batch = len(model.lengths)
    return Marginals(initial.mean.expand(batch, rows, -1), initial.scale_tril.expand(batch, rows, -1, -1))


def draw_gaussian(mean: Tensor, root: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Draws of this `shape` (B, N, D), to which the `mean` and the `root`'s rows broadcast."""
    return mean + matvec(root, seeds.normal(mean, *shape))


def linearise(step: Distribution, nodes: Tensor, weights: Tensor) -> LinearisedStep:
    """Regress the `step` from N sets of K sigma points on their `nodes` (K, D). The results lead with (N, 1).

    The nodes have unit covariance, so the slope is their covariance with the step's mean. The noise is what the
    regression leaves, plus the step's average variance.
    """
    weights_row = weights[None]
    mean = weights_row @ step.mean
    slope = (nodes.T * weights) @ (step.mean - mean)
    _, unexplained = moments(step.mean - nodes @ slope, weights_row)
    noise = unexplained + torch.diag_embed(weights_row @ step.variance)
    return LinearisedStep(mean, slope.mT.unsqueeze(1), noise)


def predict_and_reverse(mean: Tensor, root: Tensor, step: LinearisedStep) -> tuple[Tensor, BackwardStep]:
    """For x ~ N(mean, root rootᵀ): the root of the next state's covariance P, and x given that state.

    P = slope slopeᵀ + noise, and the smoother's gain is root slopeᵀ P⁻¹.
    """
    predicted_root = safe_root(step.slope @ step.slope.mT + step.noise)
    half_solved = solve_triangular(predicted_root, step.slope, upper=False)
    whitened_gain = solve_triangular(predicted_root.mT, half_solved, upper=True).mT
    gain = root @ whitened_gain
    # Joseph's form: a sum of squares stays positive where the usual difference cancels.
    residual_root = root - gain @ step.slope
    noise_root = safe_root(residual_root @ residual_root.mT + gain @ step.noise @ gain.mT)
    offset = mean - matvec(gain, step.mean)
    return predicted_root, BackwardStep(offset, gain, noise_root)


def site_value(site: GaussianSite, x: Tensor) -> Tensor:
    """The site's log likelihood (B, N) at x (B, N, D)."""
    delta = x - site.point
    return site.value + vecdot(delta, site.gradient - 0.5 * delta @ site.curvature[:, 0])


def condition(mean: Tensor, root: Tensor, site: GaussianSite) -> Conditioned:
    """Multiply N(mean, R Rᵀ) by a site that has the value v, the gradient g and the curvature H at `mean`.

        L Lᵀ = I + Rᵀ H R        R' = R L⁻ᵀ        mean' = mean + R' R'ᵀ g        log mass = v + |R'ᵀ g|² / 2 − log |L|

    R is never inverted, which keeps noiseless states exact.
    """
    delta = mean - site.point
    gradient_fall = delta @ site.curvature[:, 0]
    value = site.value + vecdot(delta, torch.add(site.gradient, gradient_fall, alpha=-0.5))
    gradient = site.gradient - gradient_fall

    whitened_precision = (root.mT @ site.curvature @ root).double()
    whitened_precision.diagonal(dim1=-2, dim2=-1).add_(1)
    factor = torch.linalg.cholesky_ex(whitened_precision).L.to(root.dtype)
    new_root_transposed = solve_triangular(factor, root.mT, upper=False)
    new_root = new_root_transposed.mT

    whitened_move = matvec(new_root_transposed, gradient)
    log_diagonal = factor.diagonal(dim1=-2, dim2=-1).log()
    log_evidence = value + (0.5 * whitened_move.square() - log_diagonal).sum(-1)
    return Conditioned(mean + matvec(new_root, whitened_move), new_root, log_evidence)


def sample_backward(last: Tensor, steps: BackwardStep) -> Tensor:
    """Paths (B, S, T, D) that end at `last` (B, S, D), through `steps` that lead with (B, T - 1)."""
    batch, num_steps, state_dim = steps.offset.shape
    shape = (batch, num_steps, last.shape[1], state_dim)
    shifts = steps.offset.unsqueeze(2) + seeds.normal(last, *shape) @ steps.noise_root.mT
    shifts = torch.cat([shifts, last.unsqueeze(1)], 1)
    return solve_backward(steps.gain, shifts).transpose(1, 2)
