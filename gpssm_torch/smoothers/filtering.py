"""The particle filter in batched PyTorch: any device, any model, and no host synchronisation in the time loop."""

import math
from dataclasses import dataclass, field
from typing import TypeGuard

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from gpssm_torch.fused.particles import COLLAPSED
from gpssm_torch.runtime.seeds import options_of
from gpssm_torch.smoothers.gaussian import Conditioned, condition, moments, safe_root, site_value
from gpssm_torch.ssm.protocol import Cloud, GaussianMarkovModel, MarkovModel, Site


def rescue_threshold(num_particles: int) -> float:
    """The effective sample size below which the cloud is redrawn from its Gaussian approximation.

    Without this, a system with little process noise never regains the diversity that its first rows destroy. The
    cap makes the approximation vanish as the number of particles grows.
    """
    return min(0.05 * num_particles, 50.0)


@dataclass
class Trace:
    """What a filter leaves for its smoother: lists over rows. Parents and lookaheads start at row 1."""

    points: list[Tensor] = field(default_factory=list)  # (B, N, D)
    log_weights: list[Tensor] = field(default_factory=list)  # (B, N)
    parents: list[Tensor] = field(default_factory=list)  # (B, N): each particle's index in the row before
    lookaheads: list[Tensor] = field(default_factory=list)  # (B, N): how much the observation favoured that parent
    steps: list[Distribution] = field(default_factory=list)  # the transition from each particle's parent
    log_evidence: list[Tensor] = field(default_factory=list)  # (B,)
    ess: list[Tensor] = field(default_factory=list)  # (B,)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (B, K) of `values` (B, N, ...)."""
    trailing = values.shape[2:]
    return values.gather(1, index.reshape(*index.shape, *[1] * len(trailing)).expand(*index.shape, *trailing))


def draw_indices(weights: Tensor, count: int, *, systematic: bool = False) -> Tensor:
    """Indices (B, count) with the probabilities `weights` (B, N)."""
    like = options_of(weights)
    uniform = torch.rand(len(weights), 1 if systematic else count, **like)
    if systematic:
        uniform = (uniform + torch.arange(count, **like)) / count
    return torch.searchsorted(weights.cumsum(-1), uniform).clamp_max(weights.shape[-1] - 1)


def log_step_density(step: Distribution, x: Tensor) -> Tensor:
    """`step.log_prob(x)` up to a constant. A noiseless component counts as a very narrow one."""
    if not is_diagonal(step):
        return step.log_prob(x)
    std = step.stddev.clamp_min(1e-10)
    return -(0.5 * ((x - step.mean) / std).square() + std.log()).sum(-1)


def is_diagonal(step: Distribution) -> TypeGuard[Independent]:
    return isinstance(step, Independent) and isinstance(step.base_dist, Normal)


def _of_parents(step: Distribution, parents: Tensor) -> Distribution | None:
    if not is_diagonal(step):
        return None
    normal = step.base_dist
    chosen = Normal(pick(normal.loc, parents), pick(normal.scale, parents), validate_args=False)
    return Independent(chosen, 1, validate_args=False)


def _normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised log weights, and the log of their former sum (B,)."""
    normalised = log_weights.log_softmax(-1)
    return normalised, log_weights.amax(-1) - normalised.amax(-1)


def _effective_size(weights: Tensor) -> Tensor:
    return torch.linalg.vecdot(weights, weights).reciprocal()


class ParticleFilter:
    """One pass of a bootstrap or adapted filter. With a `reference` path (B, T, D), particle 0 follows that path."""

    def __init__(self, model: MarkovModel, count: int, adapted: bool, reference: Tensor | None = None) -> None:
        self.model, self.count, self.reference = model, count, reference
        self.guide = model if adapted and isinstance(model, GaussianMarkovModel) else None
        self.rescues = self.guide is not None and reference is None

    def run(self, start: Cloud | None, keep: bool) -> Trace:
        """Filter every row. Unless `keep`, only the last row's particles stay in the trace."""
        trace = Trace()
        self._begin(trace, start)
        for t in range(1, max(self.model.lengths)):
            self._advance(trace, t)
            if not keep:
                del trace.points[0], trace.log_weights[0], trace.parents[0], trace.lookaheads[0], trace.steps[0]
        return trace

    def _begin(self, trace: Trace, start: Cloud | None) -> None:
        shape = torch.Size([len(self.model.lengths), self.count])
        if start is not None:
            x = pick(start.points, draw_indices(start.log_weights.exp(), self.count, systematic=True))
            self._weigh(trace, x, None, x.new_zeros(shape[0]), None)
        elif self.guide is None:
            x = self._pin(0, self.model.initial().sample(shape))
            self._weigh(trace, x, self.model.log_likelihood(0, x), x.new_zeros(shape[0]), None)
        else:
            initial = self.guide.initial()
            mean = initial.mean.expand(shape[0], 1, -1)
            root = initial.scale_tril.expand(shape[0], 1, -1, -1)
            site = self.guide.site(0, mean, root)
            posterior = condition(mean, root, site)
            x = self._pin(0, posterior.sample(shape + initial.event_shape))
            self._weigh(trace, x, self._correction(0, x, site), posterior.log_evidence[:, 0], None)

    def _advance(self, trace: Trace, t: int) -> None:
        previous, leaving = trace.points[-1], trace.log_weights[-1]
        step, potential = self.model.step(t - 1, previous)
        if potential is not None:
            leaving = leaving + potential
        selection = leaving
        if self.guide is not None:
            normalised, penalty = _normalise(leaving)
            mean, root = self._predicted(step, normalised.exp())
            site = self.guide.site(t, mean, root)
            proposal = condition(step.mean, torch.diag_embed(step.stddev), site)
            selection = leaving + proposal.log_evidence
        selection, log_evidence = _normalise(selection)
        weights = selection.exp()
        ess, parents = _effective_size(weights), self._resample(t, weights, leaving, step)
        step = _of_parents(step, parents) or self.model.step(t - 1, pick(previous, parents))[0]
        if self.guide is None:
            x = self._pin(t, step.sample())
            correction: Tensor | None = self.model.log_likelihood(t, x)
            trace.lookaheads.append(weights.new_zeros(()).expand_as(weights))
        else:
            proposal = Conditioned(*(pick(part, parents) for part in proposal))
            x = proposal.sample(previous.shape)
            if self.rescues:
                pooled = condition(mean, root, site)
                x = torch.where((ess < rescue_threshold(self.count))[:, None, None], pooled.sample(x.shape), x)
                hopeless = ess < min(COLLAPSED, rescue_threshold(self.count))
                log_evidence = torch.where(hopeless, penalty + pooled.log_evidence[:, 0], log_evidence)
            x = self._pin(t, x)
            correction = self._correction(t, x, site)
            trace.lookaheads.append(proposal.log_evidence)
        trace.parents.append(parents)
        trace.steps.append(step)
        self._weigh(trace, x, correction, log_evidence, ess)

    @staticmethod
    def _predicted(step: Distribution, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance factor of the whole cloud's next state."""
        mean, covariance = moments(step.mean, weights)
        return mean, safe_root(covariance + torch.diag_embed(weights.unsqueeze(1) @ step.variance))

    def _resample(self, t: int, weights: Tensor, leaving: Tensor, step: Distribution) -> Tensor:
        if self.reference is None:
            return draw_indices(weights, self.count, systematic=True)
        reach = leaving + log_step_density(step, self.reference[:, t, None])  # ancestor sampling
        return torch.cat([draw_indices(reach.softmax(-1), 1), draw_indices(weights, self.count - 1)], 1)

    def _pin(self, t: int, x: Tensor) -> Tensor:
        return x if self.reference is None else torch.cat([self.reference[:, t, None], x[:, 1:]], 1)

    def _correction(self, t: int, x: Tensor, site: Site) -> Tensor | None:
        """The log weights that turn the site back into the true likelihood."""
        if self.guide is not None and self.guide.exact_sites:
            return None
        return self.model.log_likelihood(t, x) - site_value(site, x)

    def _weigh(
        self, trace: Trace, x: Tensor, correction: Tensor | None, log_evidence: Tensor, ess: Tensor | None
    ) -> None:
        ess = x.new_full((len(x),), self.count) if ess is None else ess
        if correction is None:
            log_weights = x.new_full(x.shape[:2], -math.log(self.count))
        else:
            log_weights, log_sum = _normalise(correction)
            log_evidence = log_evidence + log_sum - math.log(self.count)
            ess = torch.minimum(ess, _effective_size(log_weights.exp()))
        trace.points.append(x)
        trace.log_weights.append(log_weights)
        trace.log_evidence.append(log_evidence)
        trace.ess.append(ess)
