"""Whole functions drawn from the sparse posterior, by conditioning a Fourier draw from the prior.

A stationary prior has draws g(z) = Σ heights cos(frequencies · z + phases), with frequencies from the kernel's spectral
density (Rahimi and Recht, 2007). With u drawn from q(u), at the inducing points Z with the covariance K,

    f(z) = g(z) + k(z, Z) K⁻¹ (u − g(Z))

is a draw from the posterior (Wilson et al., 2020). It can be evaluated anywhere, so a simulated path can keep one
function throughout. The waves carry the paper's variance B, and u carries AΣAᵀ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary, Summand, summands
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.runtime import seeds

WAVES = 96  # more make draws more nearly Gaussian, and slower. Each has its own, so their covariance is always exact
LOW_FREQUENCY = 1e-5  # sin(ω x) / ω stands for x at this ω, so that a linear kernel's draw is a wave too


class PriorWaves(NamedTuple):
    """S draws of G outputs from the prior, as F cosines each."""

    frequencies: Tensor  # (S, F, P)
    phases: Tensor  # (S, F)
    heights: Tensor  # (S, F, G)


def _no_waves(basis: Basis, count: int) -> PriorWaves:
    points = basis.points
    return PriorWaves(
        frequencies=points.new_zeros(count, 0, points.shape[1]),
        phases=points.new_zeros(count, 0),
        heights=points.new_zeros(count, 0, len(basis.amplitude)),
    )


def _draw_summand(term: Summand, basis: Basis, count: int) -> PriorWaves:
    points = basis.points
    if isinstance(term.form, Stationary):
        frequencies = term.form.sample_frequencies((count, WAVES))
        phases = 2 * math.pi * seeds.uniform(points, count, WAVES)
        unit_height = math.sqrt(2 / WAVES)  # a cosine's mean square is ½
    else:  # a slow sine along each input
        frequencies = (LOW_FREQUENCY * term.form).diag().expand(count, -1, -1)
        phases = points.new_full((count, points.shape[1]), -math.pi / 2)
        unit_height = 1 / LOW_FREQUENCY
    normal = seeds.normal(points, *phases.shape, len(basis.amplitude))
    heights = normal * basis.amplitude * term.variance.sqrt() * unit_height
    return PriorWaves(frequencies, phases, heights)


def _draw_prior(basis: Basis, count: int) -> PriorWaves:
    """There are no waves unless the kernel is an RBF, Matérn or linear one, or a sum of those."""
    terms: list[Summand] | None
    if isinstance(basis.covariance, Stationary):
        terms = [Summand(basis.points.new_ones(1), basis.covariance)]
    else:
        terms = summands(basis.covariance.kernel, basis.points.shape[1])
    if not terms:
        return _no_waves(basis, count)
    draws = [_draw_summand(term, basis, count) for term in terms]
    return PriorWaves(
        frequencies=torch.cat([draw.frequencies for draw in draws], 1),
        phases=torch.cat([draw.phases for draw in draws], 1),
        heights=torch.cat([draw.heights for draw in draws], 1),
    )


def _sum_waves(z: Tensor, frequencies: Tensor, phases: Tensor, heights: Tensor) -> Tensor:
    """g (S, N, G) at z (S, N, P), or at one z (N, P) for all the draws."""
    return torch.cos(z @ frequencies.mT + phases.unsqueeze(1)) @ heights


@dataclass(frozen=True)
class Functions:
    """S draws of G outputs: a kernel expansion plus F cosine waves."""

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
        """The residual, whose variance is B, needs an RBF, Matérn or linear kernel, or a sum of those.

        The `changes` of a `LaplacePosterior` take the place of draws from q(u).
        """
        basis = posterior.basis
        q = posterior.q
        noise = seeds.normal(q.mean, count, *q.mean.shape)  # drawn in either case, so that the same waves follow
        if changes is not None:
            noise = torch.zeros_like(noise)
        whitened_u = (q.mean + torch.einsum("sgm,gmn->sgn", noise, q.root)) * basis.amplitude.unsqueeze(-1)

        whiten = basis.whiten.expand(len(q.mean), -1, -1)
        waves = _draw_prior(basis, count) if with_residual else _no_waves(basis, count)
        waves_at_points = _sum_waves(basis.points, *waves)
        whitened_gap = whitened_u - torch.einsum("gmn,sng->sgm", whiten, waves_at_points)
        weights = torch.einsum("sgm,gmn->sgn", whitened_gap, whiten)
        if changes is None:
            return Functions(posterior, weights, *waves)
        linear_change, weight_change = changes
        return Functions(posterior, weights + weight_change, *waves, linear_change)

    @staticmethod
    def mean_of(posterior: Posterior) -> "Functions":
        """The posterior mean, as a single draw."""
        basis = posterior.basis
        whitened_u = posterior.q.mean * basis.amplitude.unsqueeze(-1)
        weights = (whitened_u.unsqueeze(1) @ basis.whiten).transpose(0, 1)
        return Functions(posterior, weights, *_no_waves(basis, 1))

    @property
    def has_residual(self) -> bool:
        return self.phases.shape[1] > 0

    def __call__(self, z: Tensor) -> Tensor:
        """Draw s at the rows of z[s]: (S, N, P) -> (S, N, G)."""
        basis = self.posterior.basis
        rows = z.reshape(-1, z.shape[-1])
        covariances = basis.covariance(rows, basis.points).unflatten(1, z.shape[:2])
        if len(covariances) == 1:  # the outputs share their kernel
            value = covariances[0] @ self.weights.mT
        else:
            value = torch.einsum("gsnm,sgm->sng", covariances, self.weights)
        if basis.mean is not None:
            value = value + basis.mean(rows).T.reshape(value.shape)
        if self.has_residual:
            value = value + _sum_waves(z, self.frequencies, self.phases, self.heights)
        return value
