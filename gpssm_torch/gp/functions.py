"""Whole functions drawn from the sparse posterior, by conditioning a Fourier draw from the prior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.runtime import seeds

WAVES = 96  # each draw has frequencies of its own, so the draws' covariance is exact for any number


@dataclass(frozen=True)
class Functions:
    """S draws of G outputs: a kernel expansion plus F cosine waves, which carry the variance B."""

    posterior: Posterior
    weights: Tensor  # (S, G, M), on the covariances with the inducing points
    frequencies: Tensor  # (S, F, P)
    phases: Tensor  # (S, F)
    heights: Tensor  # (S, F, G)
    linear: Tensor | None = None  # (S, O, P + 1): each draw's change of the linear part that goes with it

    @staticmethod
    def draw(
        posterior: Posterior, count: int, *, with_residual: bool, changes: tuple[Tensor, Tensor] | None = None
    ) -> "Functions":
        """The residual needs a spectral density: an RBF or Matérn kernel.

        The `changes` of a `Doubt` take the place of draws from q(u).
        """
        basis, q = posterior.basis, posterior.q
        outputs = len(q.mean)
        noise = seeds.normal(q.mean, count, *q.mean.shape) * (changes is None)
        whitened = (q.mean + torch.einsum("sgm,gmn->sgn", noise, q.root)) * basis.amplitude.unsqueeze(-1)
        whiten = basis.whiten.expand(outputs, -1, -1)
        if with_residual and isinstance(basis.covariance, Stationary):
            frequencies = basis.covariance.sample_frequencies((count, WAVES))
        else:
            frequencies = q.mean.new_zeros(count, 0, basis.points.shape[-1])
        phases = 2 * math.pi * seeds.uniform(q.mean, *frequencies.shape[:2])
        heights = seeds.normal(phases, *phases.shape, outputs) * basis.amplitude * math.sqrt(2 / WAVES)
        at_points = torch.cos(basis.points @ frequencies.mT + phases.unsqueeze(1)) @ heights
        whitened = whitened - torch.einsum("gmn,sng->sgm", whiten, at_points)
        weights = torch.einsum("sgm,gmn->sgn", whitened, whiten)
        if changes is None:
            return Functions(posterior, weights, frequencies, phases, heights)
        return Functions(posterior, weights + changes[1], frequencies, phases, heights, changes[0])

    @staticmethod
    def mean_of(posterior: Posterior) -> "Functions":
        """The posterior mean, as a single draw."""
        basis, mean = posterior.basis, posterior.q.mean
        weights = ((mean * basis.amplitude.unsqueeze(-1)).unsqueeze(1) @ basis.whiten).transpose(0, 1)
        no_waves = mean.new_zeros(1, 0, basis.points.shape[-1]), mean.new_zeros(1, 0), mean.new_zeros(1, 0, len(mean))
        return Functions(posterior, weights, *no_waves)

    @property
    def has_residual(self) -> bool:
        return self.phases.shape[1] > 0

    def __call__(self, z: Tensor) -> Tensor:
        """Draw s at the rows of z[s]: (S, N, P) -> (S, N, G)."""
        basis, flat = self.posterior.basis, z.reshape(-1, z.shape[-1])
        cross = basis.covariance(flat, basis.points).unflatten(1, z.shape[:2])
        value = cross[0] @ self.weights.mT if len(cross) == 1 else torch.einsum("gsnm,sgm->sng", cross, self.weights)
        if basis.mean is not None:
            value = value + basis.mean(flat).T.reshape(value.shape)
        if self.has_residual:
            value = value + torch.cos(z @ self.frequencies.mT + self.phases.unsqueeze(1)) @ self.heights
        return value
