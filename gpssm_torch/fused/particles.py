"""The particle filter of `smoothers/filtering.py` for one sequence.

It is an auxiliary particle filter (Pitt and Shephard, 1999) on the paper's auxiliary model. At each row:

1. Evaluate the transition at the last row's particles, and multiply their weights by exp(−trace penalty).
2. If `adapted`, find one site for the Gaussian with the predicted cloud's moments. Multiply each weight by its
   lookahead, which is the site's mass under that particle's transition.
3. Choose parents by those weights, and draw a particle from each parent's proposal (see `proposal.py`).
4. Weight the particles by the likelihood, over the site if `adapted`.

A row's evidence is the parents' total weight times the new particles' mean weight.

Where too few parents carry the weight, the cloud is rescued: it is drawn from that one Gaussian times the site.
Given a reference path, the filter is the conditional one of particle Gibbs with ancestor sampling (Lindsten, Jordan
and Schön, 2014), and makes no rescues. Particles are padded to whole blocks, and the padding has no weight.
"""

import math
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused import proposal
from gpssm_torch.fused.belief import PackedBelief, condition
from gpssm_torch.fused.emission import LinearisedEmission, PackedEmission, find_site, log_likelihood
from gpssm_torch.fused.functions import at_least, fill, log, sqrt
from gpssm_torch.fused.gp import GPEvaluation, PackedGP, evaluate, trace_penalty
from gpssm_torch.fused.lanes import WIDTH, Lanes, load, store
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.fused.weights import accumulate, draw_index, normalise, resample
from gpssm_torch.runtime.jit import entry, inlined, inner

COLLAPSED = 3.0  # with fewer effective particles, their estimate of the evidence is worthless
SMALLEST_STD = 1e-10  # gives a state without noise a finite density, which only its true parent comes near


class PackedTrace(NamedTuple):
    """The filter's particles in R rows: all T of them, or two that are used in turn."""

    points: np.ndarray  # (R, D, N)
    log_weights: np.ndarray  # (R, N), normalised
    parents: np.ndarray  # (R, N) of uint32: indices into the row before
    means: np.ndarray  # (R, D, N), of the transition from each particle's parent
    stds: np.ndarray  # (R, D, N), likewise
    lookaheads: np.ndarray  # (R, N): the logarithm of each particle's parent's


class ParticleScratch(NamedTuple):
    penalised: np.ndarray  # (N,): the last row's log weights, less the trace penalty
    selection: np.ndarray  # (N,): the log weights by which parents are chosen
    lookahead: np.ndarray  # (N,), as logarithms
    weights: np.ndarray  # (N,): whichever weights were normalised last
    work: np.ndarray  # (D + 1, D, WIDTH), for `proposal.py`


class ParticleOptions(NamedTuple):
    particles: int
    adapted: bool
    exact_sites: bool  # the sites are the likelihood itself
    rescue_below: float  # an effective sample size
    started: bool  # row 0 of the trace is given


@inlined
def log_normal_density(gap: Lanes, std: Lanes) -> Lanes:
    """log N(gap | 0, std²), less its constant."""
    floored_std = at_least(std, SMALLEST_STD)
    ratio = gap / floored_std
    return -0.5 * ratio * ratio - log(floored_std)


@spliced
def _weigh_by_penalty(step: GPEvaluation, log_weights: np.ndarray, scratch: ParticleScratch) -> tuple[float, float]:
    """Step 1's weights. Returns the log of their sum, and their effective sample size."""
    for n in range(0, len(log_weights), WIDTH):
        store(scratch.penalised, n, load(log_weights, n) - trace_penalty(step.variance, step.charged, n))
    return normalise(scratch.penalised, scratch.weights)


@inner
def _take_roots(variance: np.ndarray) -> None:
    for d in range(len(variance)):
        for n in range(0, variance.shape[1], WIDTH):
            store(variance, (d, n), sqrt(load(variance, (d, n))))


@inner
def _gather(source: np.ndarray, parents: np.ndarray, target: np.ndarray) -> None:
    for n in range(len(parents)):
        target[n] = source[parents[n]]


@spliced
def _weigh_by_lookahead(
    belief: PackedBelief, site_value: float, means: np.ndarray, stds: np.ndarray, scratch: ParticleScratch
) -> tuple[float, float]:
    """Step 2's weights. Returns the log of their sum, and their effective sample size."""
    proposal.look_ahead(belief, site_value, means, stds, scratch.work, scratch.lookahead)
    for n in range(0, len(scratch.selection), WIDTH):
        store(scratch.selection, n, load(scratch.penalised, n) + load(scratch.lookahead, n))
    return normalise(scratch.selection, scratch.weights)


@inner
def _resample_conditionally(
    target: np.ndarray,
    means: np.ndarray,
    stds: np.ndarray,
    scratch: ParticleScratch,
    count: int,
    counter: np.ndarray,
    parents: np.ndarray,
) -> None:
    """Multinomial resampling. Particle 0's parent is drawn by its weight times its density of moving to `target`."""
    accumulate(scratch.weights)
    for n in range(len(parents)):
        parents[n] = draw_index(scratch.weights, count, counter)
    for n in range(0, len(parents), WIDTH):
        log_weight = load(scratch.penalised, n)
        for d in range(len(target)):
            log_weight += log_normal_density(target[d] - load(means, (d, n)), load(stds, (d, n)))
        store(scratch.selection, n, log_weight)
    normalise(scratch.selection, scratch.weights)
    accumulate(scratch.weights)
    parents[0] = draw_index(scratch.weights, count, counter)


@spliced
def _record_transitions(
    means: np.ndarray, stds: np.ndarray, lookahead: np.ndarray, adapted: bool, trace: PackedTrace, row: int
) -> None:
    """Give each particle of a row its parent's transition and lookahead."""
    parents = trace.parents[row]
    for d in range(len(means)):
        _gather(means[d], parents, trace.means[row, d])
        _gather(stds[d], parents, trace.stds[row, d])
    if adapted:
        _gather(lookahead, parents, trace.lookaheads[row])


@spliced
def _propose(
    belief: PackedBelief, adapted: bool, t: int, trace: PackedTrace, row: int, work: np.ndarray, counter: np.ndarray
) -> None:
    """Draw a row's particles from their parents' proposals, or at the start from p(x₀)."""
    x = trace.points[row]
    if t == 0:
        proposal.draw_gaussian(belief.prior_mean, belief.prior_root, counter, x)
    elif adapted:
        proposal.draw_adapted(belief, trace.means[row], trace.stds[row], work, counter, x)
    else:
        proposal.draw_bootstrap(trace.means[row], trace.stds[row], counter, x)


@inner
def _normalise_row(log_weights: np.ndarray, count: int, equal: bool, weights: np.ndarray) -> tuple[float, float]:
    """Normalise a row's log weights in place, or make them `equal`. Return the log of their mean, and their ESS."""
    if equal:
        for n in range(0, len(weights), WIDTH):
            store(log_weights, n, fill(0.0))
    for n in range(count, len(weights)):
        log_weights[n] = -math.inf
    if equal:
        log_sum = math.log(count)
        ess = float(count)
    else:
        log_sum, ess = normalise(log_weights, weights)
    for n in range(0, len(weights), WIDTH):
        store(log_weights, n, load(log_weights, n) - log_sum)
    return log_sum - math.log(count), ess


@entry
def run_filter(
    gp: PackedGP,
    step: GPEvaluation,
    inputs: np.ndarray,
    emission: PackedEmission,
    emission_gp: PackedGP,
    emission_evaluation: GPEvaluation,
    plane: LinearisedEmission,
    belief: PackedBelief,
    options: ParticleOptions,
    trace: PackedTrace,
    scratch: ParticleScratch,
    reference: np.ndarray,
    counter: np.ndarray,
    stop: np.ndarray,
    log_evidence: np.ndarray,
    ess: np.ndarray,
) -> None:
    """Fill the trace, `log_evidence` (T,), and `ess` (T,) as a share of the particles.

    The belief's prior is p(x₀) on entry. Particle 0 follows `reference` (T, D) unless that is empty.
    """
    count = options.particles
    adapted = options.adapted
    conditional = len(reference) > 0
    equal_weights = adapted and options.exact_sites
    stds = step.variance  # once `_take_roots` has run
    for t in range(1 if options.started else 0, len(inputs)):
        if stop[0]:
            return
        row = t % len(trace.points)
        x = trace.points[row]

        # 1. Predict.
        log_penalised_mass = 0.0
        parent_ess = float(count)
        if t > 0:
            row_before = (t - 1) % len(trace.points)
            evaluate(gp, trace.points[row_before], inputs[t - 1], step)
            log_penalised_mass, parent_ess = _weigh_by_penalty(step, trace.log_weights[row_before], scratch)
            if adapted:
                proposal.match_moments(step.mean, step.variance, scratch.weights, belief)
            _take_roots(step.variance)

        # 2. Look ahead.
        log_parent_mass = log_penalised_mass
        site_value = 0.0
        if adapted:
            site_value = find_site(emission, emission_gp, emission_evaluation, t, plane, belief)
            if t > 0:
                log_parent_mass, parent_ess = _weigh_by_lookahead(belief, site_value, step.mean, stds, scratch)

        # 3. Resample and propose.
        if t > 0:
            if conditional:
                _resample_conditionally(reference[t], step.mean, stds, scratch, count, counter, trace.parents[row])
            else:
                resample(scratch.weights, count, counter, trace.parents[row])
            _record_transitions(step.mean, stds, scratch.lookahead, adapted, trace, row)
        needs_rescue = parent_ess < options.rescue_below and not conditional
        if adapted and (t == 0 or needs_rescue):
            log_site_mass = condition(belief, site_value)
            if t == 0 or parent_ess < COLLAPSED:
                log_parent_mass = log_penalised_mass + log_site_mass
            proposal.draw_gaussian(belief.posterior_mean, belief.posterior_root, counter, x)
        else:
            _propose(belief, adapted, t, trace, row, scratch.work, counter)
        if conditional:
            for d in range(len(x)):
                x[d, 0] = reference[t, d]

        # 4. Weight.
        log_weights = trace.log_weights[row]
        if not equal_weights:
            log_likelihood(emission, emission_gp, emission_evaluation, t, x, log_weights)
            if adapted:
                proposal.divide_by_site(belief, site_value, x, log_weights)
        log_mean_weight, particle_ess = _normalise_row(log_weights, count, equal_weights, scratch.weights)
        log_evidence[t] = log_parent_mass + log_mean_weight
        ess[t] = min(parent_ess, particle_ess) / count
