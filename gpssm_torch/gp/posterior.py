"""The sparse GP factorised into plain tensors, so that a prediction needs no solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import General, Stationary
from gpssm_torch.gp.statistics import Statistics, Whitened
from gpssm_torch.gp.strategy import JITTER


@dataclass(frozen=True)
class Basis:
    """The prior of G outputs given M inducing points. K is 1 if the outputs share their kernel, and G otherwise."""

    covariance: Stationary | General
    points: Tensor  # (M, P)
    whiten: Tensor  # (K, M, M): the inverse Cholesky factor of the unscaled covariance at the points
    amplitude: Tensor  # (G,): the square root of each output's scale
    mean: Callable[[Tensor], Tensor] | None  # (N, P) -> (G, N)

    def project(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Unscaled features (K, N, M) at z (N, P), and the variance (K, N) that they leave unexplained."""
        features = self.covariance(z, self.points) @ self.whiten.mT
        return features, (self.covariance.diagonal(z) - torch.linalg.vecdot(features, features)).clamp_min(0)

    def statistics(self, features: Tensor, targets: Tensor, weights: Tensor, precision: Tensor) -> Statistics:
        """Statistics of `targets` (G, N), with `weights` (N,) and a noise `precision` (G, N) or (G, 1)."""
        amplitude = self.amplitude.unsqueeze(-1)
        if precision.shape[-1] > 1 or len(features) > 1:
            return Statistics.of(features, targets / amplitude, weights * precision * amplitude**2)
        weighted = features[0] * weights.unsqueeze(-1)  # one Gram matrix serves every output
        gram = weighted.T @ features[0]
        return Statistics(amplitude * precision * (targets @ weighted), (amplitude**2 * precision).unsqueeze(-1) * gram)

    def transport(self, statistics: Statistics, old: "Basis", drift: Tensor, partners: Tensor | None) -> Statistics:
        """Re-express statistics gathered in the `old` basis, so that they say the same about the function.

        `drift` (G, M_old) is how far the prior mean has risen at the old points. `partners` (M_old, M) marks which
        points are the same ones, moved or not; None pairs them in order.
        """
        cross = self.covariance(old.points, self.points)
        if partners is None:
            partners = torch.eye(len(self.points), dtype=cross.dtype, device=cross.device)
        link = old.whiten @ (cross * (1 + JITTER * partners)) @ self.whiten.mT
        link = link * (self.amplitude / old.amplitude)[:, None, None]
        offset = old.whiten @ (drift / old.amplitude.unsqueeze(-1)).unsqueeze(-1)
        shift = statistics.shift.unsqueeze(-1) - statistics.precision @ offset
        return Statistics((link.mT @ shift).squeeze(-1), link.mT @ statistics.precision @ link)

    def to(self, dtype: torch.dtype) -> "Basis":
        points, whiten, amplitude = (value.to(dtype) for value in (self.points, self.whiten, self.amplitude))
        return Basis(self.covariance.to(dtype), points, whiten, amplitude, self.mean)


@dataclass(frozen=True)
class Posterior:
    """A basis with its q(w)."""

    basis: Basis
    q: Whitened

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At z (N, P), each of shape (N, G): the mean, and the paper's two variances B and AΣAᵀ."""
        features, residual = self.basis.project(z)
        amplitude = self.basis.amplitude
        if len(features) == 1:
            mean = (features[0] @ self.q.mean.T) * amplitude
        else:
            mean = (features @ self.q.mean.unsqueeze(-1)).squeeze(-1).T * amplitude
        if self.basis.mean is not None:
            mean = mean + self.basis.mean(z).T
        spread, scale = features @ self.q.root.mT, amplitude.square()
        return mean, residual.T * scale, torch.linalg.vecdot(spread, spread).T * scale

    def to(self, dtype: torch.dtype) -> "Posterior":
        if dtype == self.q.mean.dtype:
            return self
        return replace(self, basis=self.basis.to(dtype), q=Whitened(self.q.mean.to(dtype), self.q.root.to(dtype)))
