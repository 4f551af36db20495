"""The particle filter in batched PyTorch: any device, any model, and no host synchronisation in the time loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from gpssm_torch.fused.particles import COLLAPSED
from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.auxiliary import AuxiliaryModel
from gpssm_torch.smoothers.gaussian import Conditioned, condition, moments, safe_root, site_value
from gpssm_torch.ssm.protocol import Cloud, GaussianMarkovModel, MarkovModel, Site

BLOCK = 32  # rows whose diagnostics are worked out together

Move = tuple[Tensor, Tensor] | Distribution  # a diagonal normal one is its mean (B, N, D) and deviation, maybe (D,)


def rescue_threshold(num_particles: int) -> float:
    """The effective sample size below which the cloud is redrawn from its Gaussian approximation.

    Without this, a system with little process noise never regains the diversity that its first rows destroy. The
    cap makes the approximation vanish as the number of particles grows.
    """
    return min(0.05 * num_particles, 50.0)


@dataclass
class Trace:
    """What a filter leaves for its smoother: lists over rows. Parents, steps and any lookaheads start at row 1."""

    points: list[Tensor] = field(default_factory=list)  # (B, N, D)
    log_weights: list[Tensor] = field(default_factory=list)  # (B, N), not normalised
    parents: list[Tensor] = field(default_factory=list)  # (B, N): each particle's index in the row before
    lookaheads: list[Tensor] = field(default_factory=list)  # (B, N): how much the observation favoured that parent
    steps: list[Move] = field(default_factory=list)  # the transition from each particle's parent
    log_evidence: list[Tensor] = field(default_factory=list)  # (B, rows), a block at a time
    ess: list[Tensor] = field(default_factory=list)  # likewise


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (B, K) of `values` (B, N, ...)."""
    trailing = values.shape[2:]
    return values.gather(1, index.reshape(*index.shape, *[1] * len(trailing)).expand(*index.shape, *trailing))


def draw_indices(weights: Tensor, count: int, grid: Tensor | None = None) -> Tensor:
    """Indices (B, count) with the probabilities `weights` (B, N). With the `grid` k / count, they are systematic."""
    uniform = seeds.uniform(weights, len(weights), count if grid is None else 1)
    places = uniform if grid is None else torch.add(grid, uniform, alpha=1 / count)
    return torch.searchsorted(weights.cumsum(-1), places).clamp_max_(weights.shape[-1] - 1)


def step_from(model: MarkovModel, t: int, x: Tensor) -> tuple[Move, Tensor | None]:
    if isinstance(model, AuxiliaryModel):
        mean, std, potential = model.advance(t, x)
        return (mean, std), potential
    step, potential = model.step(t, x)
    if isinstance(step, Independent) and isinstance(step.base_dist, Normal):
        return (step.base_dist.loc, step.base_dist.scale), potential
    return step, potential


def pick_steps(step: tuple[Tensor, Tensor], index: Tensor) -> tuple[Tensor, Tensor]:
    return pick(step[0], index), step[1] if step[1].ndim == 1 else pick(step[1], index)


def log_step_density(step: Move, x: Tensor) -> Tensor:
    """Up to a constant. A noiseless component counts as a very narrow one."""
    if isinstance(step, Distribution):
        return step.log_prob(x)
    std = step[1].clamp_min(1e-10)
    return -(0.5 * ((x - step[0]) / std).square() + std.log()).sum(-1)


def _mass_and_size(rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The log sum and the effective sample size, both (B, T), of T rows of log weights (B, N)."""
    weights = torch.stack(tuple(rows), 1)
    top = weights.amax(-1, keepdim=True).clamp_(min=torch.finfo(weights.dtype).min)
    total = weights.sub_(top).exp_().sum(-1)
    return total.log() + top[..., 0], (total / torch.linalg.vector_norm(weights, dim=-1)).square_()


class _Row(NamedTuple):
    """What a row's diagnostics need, each (B, N). The log weights are not normalised."""

    selection: Tensor  # those by which parents were drawn
    after: Tensor
    fallback: Tensor  # the selection, had every parent's lookahead been the whole cloud's


class ParticleFilter:
    """One pass of a bootstrap or adapted filter. With a `reference` path (B, T, D), particle 0 follows that path."""

    def __init__(self, model: MarkovModel, count: int, adapted: bool, reference: Tensor | None = None) -> None:
        self.model, self.count, self.reference = model, count, reference
        self.guide = model if adapted and isinstance(model, GaussianMarkovModel) else None
        self.rescues = self.guide is not None and reference is None
        self.trace = Trace()
        self.rows: list[_Row] = []

    def run(self, start: Cloud | None, keep: bool) -> Trace:
        """Filter every row. Unless `keep`, only the last row's particles stay in the trace."""
        trace = self.trace
        self._begin(start)
        for t in range(1, max(self.model.lengths)):
            if len(self.rows) == BLOCK:
                self._diagnose()
            self._advance(t, keep)
            if not keep:
                del trace.points[0], trace.log_weights[0]
        self._diagnose()
        return trace

    def _begin(self, start: Cloud | None) -> None:
        shape, correction, evidence = (len(self.model.lengths), self.count), None, None
        if start is not None:
            x = start.points
        elif self.guide is None:
            x = self._pin(0, seeds.sample(self.model.initial(), shape))
            correction = self.model.log_likelihood(0, x)
        else:
            initial = self.guide.initial()
            mean, root = initial.mean.expand(shape[0], 1, -1), initial.scale_tril.expand(shape[0], 1, -1, -1)
            posterior = condition(mean, root, site := self.guide.site(0, mean, root))
            x = self._pin(0, posterior.sample(torch.Size(shape) + initial.event_shape))
            correction, evidence = self._correction(0, x, site), posterior.log_evidence.expand(shape)
        self.even, self.grid = x.new_zeros(shape), torch.arange(self.count, **seeds.options_of(x)) / self.count
        if start is not None:
            x = pick(x, draw_indices(start.log_weights.exp(), self.count, self.grid))
        selection = self.even if evidence is None else evidence
        self.mass = self.even.logsumexp(-1, keepdim=True)  # of the last row that was diagnosed
        self._note(x, selection, correction, selection)

    def _advance(self, t: int, keep: bool) -> None:
        previous, before = self.trace.points[-1], self.trace.log_weights[-1]
        step, potential = step_from(self.model, t - 1, previous)
        leaving = before if potential is None else potential if before is self.even else before + potential
        if self.guide is None or isinstance(step, Distribution):
            selection = fallback = leaving
            parents = self._resample(t, selection.softmax(-1), leaving, step)
            if isinstance(step, Distribution):
                step = self.model.step(t - 1, pick(previous, parents))[0]
                x = self._pin(t, seeds.sample(step))
            else:
                step = pick_steps(step, parents)
                x = self._pin(t, torch.addcmul(step[0], step[1], seeds.normal(step[0])))
            correction: Tensor | None = self.model.log_likelihood(t, x)
        else:
            proposal, site = self._proposal(self.guide, t, *step, leaving)
            selection, fallback = leaving + proposal.log_evidence[:, :-1], leaving + proposal.log_evidence[:, -1:]
            source = parents = self._resample(t, weights := selection.softmax(-1), leaving, step)
            if self.rescues:
                collapsed = (
                    torch.linalg.vector_norm(weights, dim=-1, keepdim=True) > rescue_threshold(self.count) ** -0.5
                )
                source = parents.masked_fill(collapsed, self.count)
            chosen = Conditioned(pick(proposal.mean, source), pick(proposal.root, source), selection)
            x = self._pin(t, chosen.sample(previous.shape))
            correction = self._correction(t, x, site)
            if keep:
                step = pick_steps(step, parents)
                self.trace.lookaheads.append(pick(proposal.log_evidence, parents))
        if keep:
            self.trace.parents.append(parents)
            self.trace.steps.append(step)
        self._note(x, selection, correction, fallback)

    @staticmethod
    def _proposal(
        guide: GaussianMarkovModel, t: int, means: Tensor, std: Tensor, leaving: Tensor
    ) -> tuple[Conditioned, Site]:
        """Each particle's next state given the row, and after those, the whole cloud's as one Gaussian."""
        weights, std = leaving.softmax(-1), std.expand_as(means)
        mean, covariance = moments(means, weights)
        covariance.diagonal(dim1=-2, dim2=-1).add_(weights.unsqueeze(1) @ std.square())
        site = guide.site(t, mean, root := safe_root(covariance))
        return condition(torch.cat([means, mean], 1), torch.cat([torch.diag_embed(std), root], 1), site), site

    def _resample(self, t: int, weights: Tensor, leaving: Tensor, step: Move) -> Tensor:
        if self.reference is None:
            return draw_indices(weights, self.count, self.grid)
        reach = leaving + log_step_density(step, self.reference[:, t, None])  # ancestor sampling
        return torch.cat([draw_indices(reach.softmax(-1), 1), draw_indices(weights, self.count - 1)], 1)

    def _pin(self, t: int, x: Tensor) -> Tensor:
        return x if self.reference is None else torch.cat([self.reference[:, t, None], x[:, 1:]], 1)

    def _correction(self, t: int, x: Tensor, site: Site) -> Tensor | None:
        """The log weights that turn the site back into the true likelihood."""
        if self.guide is not None and self.guide.exact_sites:
            return None
        return self.model.log_likelihood(t, x) - site_value(site, x)

    def _note(self, x: Tensor, selection: Tensor, correction: Tensor | None, fallback: Tensor) -> None:
        self.trace.points.append(x)
        self.trace.log_weights.append(self.even if correction is None else correction)
        self.rows.append(_Row(selection, self.trace.log_weights[-1], fallback))

    def _diagnose(self) -> None:
        selections, afters, fallbacks = zip(*self.rows, strict=True)
        (mass, ess), (after, final_ess) = _mass_and_size(selections), _mass_and_size(afters)
        if self.rescues:
            mass = torch.where(ess < min(COLLAPSED, rescue_threshold(self.count)), _mass_and_size(fallbacks)[0], mass)
        before = torch.cat([self.mass, after[:, :-1]], 1)
        self.trace.log_evidence.append(mass - before + after - math.log(self.count))
        self.trace.ess.append(torch.minimum(ess, final_ess))
        self.rows, self.mass = [], after[:, -1:]
