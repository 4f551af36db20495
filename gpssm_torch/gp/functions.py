"""Whole functions drawn from the sparse posterior, by conditioning a Fourier draw from the prior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary, summands
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.runtime import seeds

WAVES = 96  # each draw has frequencies of its own, so the draws' covariance is exact for any number
SLOW = 1e-5  # sin(SLOW x) / SLOW stands for x, so that a linear kernel's draw is a wave too


def _waves(basis: Basis, count: int, wanted: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Draws from the prior, as the `frequencies`, `phases` and `heights` of `Functions`."""
    covariance, (outputs,), width, like = basis.covariance, basis.amplitude.shape, basis.points.shape[1], basis.points
    terms = (
        [(like.new_ones(1), covariance)] if isinstance(covariance, Stationary) else summands(covariance.kernel, width)
    )
    parts = [(like.new_zeros(count, 0, width), like.new_zeros(count, 0), like.new_zeros(count, 0, outputs))]
    for variance, form in terms or () if wanted else ():
        if isinstance(form, Stationary):
            frequencies, height = form.sample_frequencies((count, WAVES)), math.sqrt(2 / WAVES)
            phases = 2 * math.pi * seeds.uniform(like, count, WAVES)
        else:
            frequencies, height = (SLOW * form).diag().expand(count, -1, -1), 1 / SLOW
            phases = like.new_full((count, width), -math.pi / 2)
        heights = seeds.normal(like, *phases.shape, outputs) * basis.amplitude * variance.sqrt() * height
        parts.append((frequencies, phases, heights))
    frequencies, phases, heights = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return frequencies, phases, heights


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
        """The residual needs an RBF, Matérn or linear kernel, or a sum of those.

        The `changes` of a `Doubt` take the place of draws from q(u).
        """
        basis, q = posterior.basis, posterior.q
        outputs = len(q.mean)
        noise = seeds.normal(q.mean, count, *q.mean.shape) * (changes is None)
        whitened = (q.mean + torch.einsum("sgm,gmn->sgn", noise, q.root)) * basis.amplitude.unsqueeze(-1)
        whiten = basis.whiten.expand(outputs, -1, -1)
        frequencies, phases, heights = _waves(basis, count, with_residual)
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
