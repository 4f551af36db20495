"""The particle filter in batched PyTorch: any device, any model, and no host synchronisation in the time loop.

At each row it draws parents by their selection weights, moves them, and gives each child a correction as its weight.
A particle x leaves its row with its own weight times exp(potential(x)), the "leaving" weight.

               selection                              child x'                     correction
    bootstrap  leaving                                ~ p(x' | x)                  p(y | x')
    adapted    leaving ∫ p(x' | x) site(x') dx'       ∝ p(x' | x) site(x')         p(y | x') / site(x')

The first is the filter of Gordon, Salmond and Smith (1993). The second is the auxiliary filter of Pitt and Shephard
(1999), in which the site is a Gaussian stand-in for the likelihood and the integral is the parent's "lookahead". Where
the site is exact, the correction is 1. In both, a row's evidence is estimated by

    ∑ selection / ∑ the weights of the row before × the mean correction

All weights are held as logarithms, and are not normalised.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from gpssm_torch.fused.particles import COLLAPSED
from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.auxiliary import AuxiliaryModel, DiagonalNormal
from gpssm_torch.smoothers.gaussian import (
    Conditioned,
    condition,
    draw_gaussian,
    initial_gaussians,
    moments,
    safe_root,
    site_value,
)
from gpssm_torch.smoothers.resampling import multinomial_indices, pick, systematic_indices
from gpssm_torch.ssm.protocol import Cloud, GaussianMarkovModel, GaussianSite, MarkovModel

DIAGNOSED_TOGETHER = 32  # rows. More take fewer operations for each row, and keep more weights in memory
NARROWEST_STD = 1e-10  # gives a noiseless component a density
# A rescue trades the bias of a Gaussian approximation against the variance of a few surviving particles.
RESCUE_SHARE = 0.05
RESCUE_CAP = 50.0

NextState = DiagonalNormal | Distribution  # p(x' | x) for each of N particles


def rescue_threshold(num_particles: int) -> float:
    """The effective sample size below which the cloud is redrawn from its Gaussian approximation.

    Without this, a system with little process noise never regains the diversity that its first rows destroy. The
    cap makes the approximation vanish as the number of particles grows.
    """
    return min(RESCUE_SHARE * num_particles, RESCUE_CAP)


@dataclass
class ParticleHistory:
    """What a filter leaves for its smoother: lists over rows. Parents, steps and any lookaheads start at row 1."""

    points: list[Tensor] = field(default_factory=list)  # (B, N, D)
    log_weights: list[Tensor] = field(default_factory=list)  # (B, N), not normalised
    parents: list[Tensor] = field(default_factory=list)  # (B, N): each particle's index in the row before
    lookaheads: list[Tensor] = field(default_factory=list)  # (B, N): how much the observation favoured that parent
    steps: list[NextState] = field(default_factory=list)  # the transition from each particle's parent
    log_evidence: list[Tensor] = field(default_factory=list)  # (B, rows), for the rows diagnosed together
    ess: list[Tensor] = field(default_factory=list)  # likewise


class _RowWeights(NamedTuple):
    """What a row's diagnostics need, each (B, N)."""

    selection: Tensor
    pooled_selection: Tensor  # had every parent's lookahead been that of the whole cloud as one Gaussian
    correction: Tensor


class ParticleFilter:
    """One pass of a bootstrap or adapted filter.

    Args:
        model: Only a `GaussianMarkovModel` can be `adapted`. Others get the bootstrap filter.
        count: N, the number of particles.
        adapted: Whether proposals look at the observation.
        keep: Whether the history keeps the particles of every row, and not only the last row's.
        reference: A path (B, T, D) for particle 0 to follow, which makes this particle Gibbs's conditional filter.
    """

    def __init__(
        self, model: MarkovModel, count: int, adapted: bool, *, keep: bool = True, reference: Tensor | None = None
    ) -> None:
        self.model = model
        self.count = count
        self.keep = keep
        self.reference = reference
        self.adapted_model = model if adapted and isinstance(model, GaussianMarkovModel) else None
        self.rescues = self.adapted_model is not None and reference is None
        self.history = ParticleHistory()
        self.undiagnosed: list[_RowWeights] = []

    def run(self, start: Cloud | None) -> ParticleHistory:
        """Filter every row."""
        history = self.history
        self._first_row(start)
        for t in range(1, max(self.model.lengths)):
            if len(self.undiagnosed) == DIAGNOSED_TOGETHER:
                self._diagnose()
            step, potential = _step_from(self.model, t - 1, history.points[-1])
            leaving = self._leaving_weights(potential)
            if self.adapted_model is not None and isinstance(step, DiagonalNormal):
                self._adapted_row(self.adapted_model, t, step, leaving)
            else:
                self._bootstrap_row(t, step, leaving)
            if not self.keep:
                del history.points[0], history.log_weights[0]
        self._diagnose()
        return history

    def _first_row(self, start: Cloud | None) -> None:
        shape = (len(self.model.lengths), self.count)
        if start is not None:
            self._allocate(start.points)
            x = pick(start.points, systematic_indices(start.log_weights.exp(), self.grid))
            weights = _RowWeights(self.equal_weights, self.equal_weights, self.equal_weights)
        elif self.adapted_model is None:
            x = self._pin_reference(0, seeds.sample(self.model.initial(), shape))
            self._allocate(x)
            weights = _RowWeights(self.equal_weights, self.equal_weights, self.model.log_likelihood(0, x))
        else:
            mean, root = initial_gaussians(self.adapted_model)
            site = self.adapted_model.site(0, mean, root)
            proposal = condition(mean, root, site)
            x = self._pin_reference(0, draw_gaussian(proposal.mean, proposal.root, (*shape, mean.shape[-1])))
            self._allocate(x)
            selection = proposal.log_evidence.expand(shape)
            weights = _RowWeights(selection, selection, self._site_correction(self.adapted_model, 0, x, site))
        self._add_row(x, weights)

    def _allocate(self, like: Tensor) -> None:
        """Make the tensors that all rows share, now that the particles' dtype and device are known."""
        self.equal_weights = like.new_zeros(len(self.model.lengths), self.count)
        self.grid = torch.arange(self.count, **seeds.options_of(like)) / self.count
        self.last_log_sum = self.equal_weights.logsumexp(-1, keepdim=True)  # of the last row that was diagnosed

    def _leaving_weights(self, potential: Tensor | None) -> Tensor:
        log_weights = self.history.log_weights[-1]
        if potential is None:
            return log_weights
        if log_weights is self.equal_weights:  # saves adding zeros
            return potential
        return log_weights + potential

    def _bootstrap_row(self, t: int, step: NextState, leaving: Tensor) -> None:
        parents = self._draw_parents(t, leaving.softmax(-1), leaving, step)
        from_parents: NextState
        if isinstance(step, DiagonalNormal):
            from_parents = pick_steps(step, parents)
            x = torch.addcmul(from_parents.mean, from_parents.std, seeds.normal(from_parents.mean))
        else:  # a general distribution cannot be indexed
            from_parents, _ = self.model.step(t - 1, pick(self.history.points[-1], parents))
            x = seeds.sample(from_parents)
        x = self._pin_reference(t, x)

        self._add_row(x, _RowWeights(leaving, leaving, self.model.log_likelihood(t, x)))
        if self.keep:
            self.history.parents.append(parents)
            self.history.steps.append(from_parents)

    def _adapted_row(self, model: GaussianMarkovModel, t: int, step: DiagonalNormal, leaving: Tensor) -> None:
        proposals, site = _adapted_proposals(model, t, step, leaving)
        selection = leaving + proposals.log_evidence[:, :-1]
        pooled_selection = leaving + proposals.log_evidence[:, -1:]
        probabilities = selection.softmax(-1)
        parents = self._draw_parents(t, probabilities, leaving, step)

        sources = parents
        if self.rescues:
            # The effective sample size is 1 / |probabilities|². Proposal N is the pooled one.
            norm = torch.linalg.vector_norm(probabilities, dim=-1, keepdim=True)
            sources = parents.masked_fill(norm > rescue_threshold(self.count) ** -0.5, self.count)
        x = draw_gaussian(pick(proposals.mean, sources), pick(proposals.root, sources), step.mean.shape)
        x = self._pin_reference(t, x)

        self._add_row(x, _RowWeights(selection, pooled_selection, self._site_correction(model, t, x, site)))
        if self.keep:
            self.history.parents.append(parents)
            self.history.steps.append(pick_steps(step, parents))
            self.history.lookaheads.append(pick(proposals.log_evidence, parents))

    def _draw_parents(self, t: int, probabilities: Tensor, leaving: Tensor, step: NextState) -> Tensor:
        if self.reference is None:
            return systematic_indices(probabilities, self.grid)
        # Ancestor sampling: the reference draws its parent by how likely each is to lead to it.
        ancestor_weights = leaving + log_step_density(step, self.reference[:, t, None])
        reference_parent = multinomial_indices(ancestor_weights.softmax(-1), 1)
        other_parents = multinomial_indices(probabilities, self.count - 1)
        return torch.cat([reference_parent, other_parents], 1)

    def _pin_reference(self, t: int, x: Tensor) -> Tensor:
        if self.reference is None:
            return x
        return torch.cat([self.reference[:, t, None], x[:, 1:]], 1)

    def _site_correction(self, model: GaussianMarkovModel, t: int, x: Tensor, site: GaussianSite) -> Tensor:
        """The log weights that turn the site back into the true likelihood."""
        if model.exact_sites:
            return self.equal_weights
        return model.log_likelihood(t, x) - site_value(site, x)

    def _add_row(self, x: Tensor, weights: _RowWeights) -> None:
        self.history.points.append(x)
        self.history.log_weights.append(weights.correction)
        self.undiagnosed.append(weights)

    def _diagnose(self) -> None:
        """Work out the evidence and the effective sample size of the rows that have none yet."""
        rows = self.undiagnosed
        selection_log_sum, selection_ess = _log_sum_and_ess([row.selection for row in rows])
        correction_log_sum, correction_ess = _log_sum_and_ess([row.correction for row in rows])
        if self.rescues:  # the Gaussian approximation's evidence is better than that of two or three particles
            collapsed = selection_ess < min(COLLAPSED, rescue_threshold(self.count))
            pooled_log_sum, _ = _log_sum_and_ess([row.pooled_selection for row in rows])
            selection_log_sum = torch.where(collapsed, pooled_log_sum, selection_log_sum)

        previous_log_sum = torch.cat([self.last_log_sum, correction_log_sum[:, :-1]], 1)
        log_evidence = selection_log_sum - previous_log_sum + correction_log_sum - math.log(self.count)
        self.history.log_evidence.append(log_evidence)
        self.history.ess.append(torch.minimum(selection_ess, correction_ess))
        self.last_log_sum = correction_log_sum[:, -1:]
        self.undiagnosed = []


def pick_steps(step: DiagonalNormal, index: Tensor) -> DiagonalNormal:
    """The transitions of the particles `index` (B, K)."""
    std = step.std if step.std.ndim == 1 else pick(step.std, index)
    return DiagonalNormal(pick(step.mean, index), std)


def log_step_density(step: NextState, x: Tensor) -> Tensor:
    """log p(x | each particle), up to a constant."""
    if isinstance(step, Distribution):
        return step.log_prob(x)
    std = step.std.clamp_min(NARROWEST_STD)
    return -(0.5 * ((x - step.mean) / std).square() + std.log()).sum(-1)


def _step_from(model: MarkovModel, t: int, x: Tensor) -> tuple[NextState, Tensor | None]:
    """`model.step`, as a `DiagonalNormal` if it is one."""
    if isinstance(model, AuxiliaryModel):
        return model.diagonal_step(t, x)
    step, potential = model.step(t, x)
    if isinstance(step, Independent) and isinstance(step.base_dist, Normal):
        return DiagonalNormal(step.base_dist.loc, step.base_dist.scale), potential
    return step, potential


def _adapted_proposals(
    model: GaussianMarkovModel, t: int, step: DiagonalNormal, leaving: Tensor
) -> tuple[Conditioned, GaussianSite]:
    """N + 1 Gaussians given row t: each particle's next state, and then that of the whole cloud pooled into one.

    The site, which all of them share, is found for the pooled one.
    """
    probabilities = leaving.softmax(-1)
    std = step.std.expand_as(step.mean)
    pooled_mean, pooled_covariance = moments(step.mean, probabilities)
    pooled_covariance.diagonal(dim1=-2, dim2=-1).add_(probabilities.unsqueeze(1) @ std.square())
    pooled_root = safe_root(pooled_covariance)
    site = model.site(t, pooled_mean, pooled_root)

    means = torch.cat([step.mean, pooled_mean], 1)
    roots = torch.cat([torch.diag_embed(std), pooled_root], 1)
    return condition(means, roots, site), site


def _log_sum_and_ess(rows: list[Tensor]) -> tuple[Tensor, Tensor]:
    """log ∑ w and the effective sample size (∑ w)² / ∑ w², both (B, T), of T rows of log weights (B, N)."""
    log_weights = torch.stack(rows, 1)
    largest = log_weights.amax(-1, keepdim=True).clamp_(min=torch.finfo(log_weights.dtype).min)  # finite if all are 0
    weights = log_weights.sub_(largest).exp_()
    total = weights.sum(-1)
    ess = (total / torch.linalg.vector_norm(weights, dim=-1)).square_()
    return total.log() + largest[..., 0], ess
