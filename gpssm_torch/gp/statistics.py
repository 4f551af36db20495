"""What data say about the whitened inducing values w = L⁻¹u, whose prior is N(0, I).

Targets y seen through features φ with a noise precision λ multiply that prior by a Gaussian factor, with

    shift = Σ λ y φ,        precision = Σ λ φ φᵀ.

The optimal q(w) then has the covariance (I + precision)⁻¹, and the mean (I + precision)⁻¹ shift. The statistics of
separate data add, which is all that minibatches and online updates need.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Statistics(NamedTuple):
    """The Gaussian factor exp(shift·w − wᵀ precision w / 2) of G outputs: the paper's Ψ₁ and Ψ₂, over the noise.

    `shift` has shape (G, M) and `precision` (G, M, M).
    """

    shift: Tensor
    precision: Tensor

    @staticmethod
    def of(features: Tensor, targets: Tensor, precision: Tensor) -> "Statistics":
        """From `features` (G or 1, N, M), and `targets` (G, N) observed with `precision` (G, N)."""
        weighted = (features * precision.unsqueeze(-1)).mT
        shift = (weighted @ targets.unsqueeze(-1)).squeeze(-1)
        return Statistics(shift, weighted @ features)

    def scaled(self, factor: float) -> "Statistics":
        return Statistics(factor * self.shift, factor * self.precision)

    def plus(self, other: "Statistics") -> "Statistics":
        return Statistics(self.shift + other.shift, self.precision + other.precision)

    def posterior(self) -> "Whitened":
        """The prior times this factor. A failed factorisation gives NaN, without a host synchronisation."""
        eye = torch.eye(self.shift.shape[-1], dtype=self.shift.dtype, device=self.shift.device)
        root = inverse_root(self.precision + eye)
        mean = root.mT @ (root @ self.shift.unsqueeze(-1))
        return Whitened(mean.squeeze(-1), root)

    def expected_log(self, q: "Whitened") -> Tensor:
        """The expected logarithm of this factor under `q`, summed over outputs."""
        second_moment = q.root.mT @ q.root + q.mean.unsqueeze(-1) * q.mean.unsqueeze(-2)
        return (self.shift * q.mean).sum() - 0.5 * (self.precision * second_moment).sum()


class Whitened(NamedTuple):
    """q(w), with `mean` (G, M) and covariance rootᵀ root for a lower triangular `root` (G, M, M)."""

    mean: Tensor
    root: Tensor

    def kl(self) -> Tensor:
        """KL(q(u) ‖ p(u)) = ½ (tr Σ + |μ|² − M) − ½ log det Σ, summed over outputs."""
        half_log_determinant = self.root.diagonal(dim1=-2, dim2=-1).log().sum()
        trace = self.root.square().sum()
        return 0.5 * (trace + self.mean.square().sum() - self.mean.numel()) - half_log_determinant


def inverse_root(matrix: Tensor) -> Tensor:
    """L⁻¹ for the Cholesky factor L of `matrix` (..., M, M), or NaN where there is none."""
    factor, error_code = torch.linalg.cholesky_ex(matrix)
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
    return inverse.masked_fill(error_code[..., None, None] != 0, torch.nan)
