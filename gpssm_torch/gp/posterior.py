"""The sparse GP factorised into plain tensors, so that a prediction needs no solve.

An output has the kernel a² k, for its amplitude a. Let L Lᵀ be k at the inducing points Z. The inducing values are
u = a L w, so that w has the prior N(0, I), and q(w) = N(μ, Rᵀ R). With the features φ(z) = L⁻¹ k(Z, z), the paper's
predictive distribution has

    mean = a φ · μ,        B = a² (k(z, z) − |φ|²),        AΣAᵀ = a² |R φ|².

B is the residual variance, which remains once u is known. AΣAᵀ is the inducing variance, which comes from q(u).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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
    whiten: Tensor  # (K, M, M): L⁻¹
    amplitude: Tensor  # (G,): the square root of each output's scale
    mean: Callable[[Tensor], Tensor] | None  # (N, P) -> (G, N)

    def project(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Unscaled features (K, N, M) at z (N, P), and the variance (K, N) that they leave unexplained."""
        features = self.covariance(z, self.points) @ self.whiten.mT
        unexplained = self.covariance.diagonal(z) - torch.linalg.vecdot(features, features)
        return features, unexplained.clamp_min(0)

    def statistics(self, features: Tensor, targets: Tensor, weights: Tensor, precision: Tensor) -> Statistics:
        """Statistics of `targets` (G, N), with `weights` (N,) and a noise `precision` (G, N) or (G, 1)."""
        amplitude = self.amplitude.unsqueeze(-1)
        outputs_share_gram = len(features) == 1 and precision.shape[-1] <= 1
        if not outputs_share_gram:
            return Statistics.of(features, targets / amplitude, weights * precision * amplitude**2)
        weighted = features[0] * weights.unsqueeze(-1)
        gram = weighted.T @ features[0]
        shift = amplitude * precision * (targets @ weighted)
        return Statistics(shift, (amplitude**2 * precision).unsqueeze(-1) * gram)

    def transport(self, statistics: Statistics, old: "Basis", drift: Tensor, partners: Tensor | None) -> Statistics:
        """Re-express statistics gathered in the `old` basis, so that they say the same about the function.

        The function that the new w gives has the old whitened values projection w + offset, at which the old Gaussian
        factor is evaluated. `drift` (G, M_old) is how far the prior mean has risen at the old points. `partners`
        (M_old, M) marks which points are the same ones, moved or not, and so share their jitter. None pairs them in
        order.
        """
        cross_covariance = self.covariance(old.points, self.points)
        if partners is None:
            partners = torch.eye(len(self.points), dtype=cross_covariance.dtype, device=cross_covariance.device)
        unscaled_projection = old.whiten @ (cross_covariance * (1 + JITTER * partners)) @ self.whiten.mT
        projection = unscaled_projection * (self.amplitude / old.amplitude)[:, None, None]
        offset = old.whiten @ (drift / old.amplitude.unsqueeze(-1)).unsqueeze(-1)
        shift_at_offset = statistics.shift.unsqueeze(-1) - statistics.precision @ offset
        return Statistics(
            shift=(projection.mT @ shift_at_offset).squeeze(-1),
            precision=projection.mT @ statistics.precision @ projection,
        )

    def to(self, dtype: torch.dtype) -> "Basis":
        return Basis(
            covariance=self.covariance.to(dtype),
            points=self.points.to(dtype),
            whiten=self.whiten.to(dtype),
            amplitude=self.amplitude.to(dtype),
            mean=self.mean,
        )


class PosteriorMoments(NamedTuple):
    """Of G outputs at N points. Each is (N, G)."""

    mean: Tensor
    residual_variance: Tensor  # B
    inducing_variance: Tensor  # AΣAᵀ


@dataclass(frozen=True)
class Posterior:
    """A basis with its q(w)."""

    basis: Basis
    q: Whitened

    def moments(self, z: Tensor) -> PosteriorMoments:
        """At z (N, P)."""
        features, unexplained = self.basis.project(z)
        amplitude = self.basis.amplitude
        if len(features) == 1:  # the outputs share their kernel
            mean = (features[0] @ self.q.mean.T) * amplitude
        else:
            mean = (features @ self.q.mean.unsqueeze(-1)).squeeze(-1).T * amplitude
        if self.basis.mean is not None:
            mean = mean + self.basis.mean(z).T
        loadings = features @ self.q.root.mT  # R φ
        scale = amplitude.square()
        residual_variance = unexplained.T * scale
        inducing_variance = torch.linalg.vecdot(loadings, loadings).T * scale
        return PosteriorMoments(mean, residual_variance, inducing_variance)

    def to(self, dtype: torch.dtype) -> "Posterior":
        if dtype == self.q.mean.dtype:
            return self
        return Posterior(self.basis.to(dtype), Whitened(self.q.mean.to(dtype), self.q.root.to(dtype)))
