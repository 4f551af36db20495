"""The particle filter of `filtering.py` for one sequence. Particles are padded to whole blocks, with no weight."""

import math
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused import proposal
from gpssm_torch.fused.belief import Belief, condition, copy
from gpssm_torch.fused.emission import Linearised, PackedEmission, find_site, log_likelihood
from gpssm_torch.fused.functions import at_least, fill, first, log, sqrt
from gpssm_torch.fused.gp import Moments, PackedGP, evaluate, trace_penalty
from gpssm_torch.fused.lanes import WIDTH, Lanes, load, store, uniform
from gpssm_torch.fused.weights import accumulate, normalise, resample, search
from gpssm_torch.runtime.jit import entry, inlined, inner

COLLAPSED = 3.0  # with fewer effective particles, their estimate of the evidence is worthless


class Trace(NamedTuple):
    """`filtering.Trace` in R rows: all T of them, or two that are used in turn."""

    points: np.ndarray  # (R, D, N)
    log_weights: np.ndarray  # (R, N), normalised
    parents: np.ndarray  # (R, N)
    means: np.ndarray  # (R, D, N), of the transition from each particle's parent
    stds: np.ndarray  # (R, D, N)
    lookaheads: np.ndarray  # (R, N)


class Scratch(NamedTuple):
    leaving: np.ndarray  # (N,): log weights after the trace penalty
    selection: np.ndarray  # (N,): and after the lookahead
    lookahead: np.ndarray  # (N,)
    weights: np.ndarray  # (N,)
    work: np.ndarray  # (D + 1, D, WIDTH)


class Options(NamedTuple):
    particles: int
    adapted: bool
    exact: bool  # the sites are the likelihood
    rescue_below: float
    started: bool  # row 0 of the trace is given


@inlined
def log_density(gap: Lanes, std: Lanes) -> Lanes:
    """One component of `filtering.log_step_density`."""
    std = at_least(std, 1e-10)
    ratio = gap / std
    return -0.5 * ratio * ratio - log(std)


@inner
def _leave(moments: Moments, log_weights: np.ndarray, leaving: np.ndarray) -> None:
    for n in range(0, len(leaving), WIDTH):
        store(leaving, n, load(log_weights, n) - trace_penalty(moments.variance, moments.charged, n))


@inner
def _take_roots(variance: np.ndarray) -> None:
    for d in range(len(variance)):
        for n in range(0, variance.shape[1], WIDTH):
            store(variance, (d, n), sqrt(load(variance, (d, n))))


@inner
def _gather(source: np.ndarray, parents: np.ndarray, target: np.ndarray) -> None:
    for n in range(len(parents)):
        target[n] = source[parents[n]]


@inner
def _resample_around(
    target: np.ndarray, moments: Moments, scratch: Scratch, count: int, counter: np.ndarray, parents: np.ndarray
) -> None:
    """Multinomial resampling, with particle 0's parent drawn for its reach to the reference's `target` (D,)."""
    accumulate(scratch.weights)
    for n in range(len(parents)):
        parents[n] = search(scratch.weights, count, first(uniform(counter)))
    for n in range(0, len(parents), WIDTH):
        reach = load(scratch.leaving, n)
        for d in range(len(target)):
            reach += log_density(target[d] - load(moments.mean, (d, n)), load(moments.variance, (d, n)))
        store(scratch.selection, n, reach)
    normalise(scratch.selection, scratch.weights)
    accumulate(scratch.weights)
    parents[0] = search(scratch.weights, count, first(uniform(counter)))


@inner
def _settle(log_weights: np.ndarray, count: int, equal: bool, weights: np.ndarray) -> tuple[float, float]:
    """Normalise a row's log weights. Return the log of their mean, and the effective sample size."""
    if equal:
        for n in range(0, len(weights), WIDTH):
            store(log_weights, n, fill(0.0))
    for n in range(count, len(weights)):
        log_weights[n] = -math.inf
    log_sum, ess = (math.log(count), float(count)) if equal else normalise(log_weights, weights)
    for n in range(0, len(weights), WIDTH):
        store(log_weights, n, load(log_weights, n) - log_sum)
    return log_sum - math.log(count), ess


@entry
def run_filter(
    gp: PackedGP,
    moments: Moments,
    inputs: np.ndarray,
    emission: PackedEmission,
    emission_gp: PackedGP,
    emission_moments: Moments,
    plane: Linearised,
    belief: Belief,
    options: Options,
    trace: Trace,
    scratch: Scratch,
    reference: np.ndarray,
    counter: np.ndarray,
    stop: np.ndarray,
    log_evidence: np.ndarray,
    ess: np.ndarray,
) -> None:
    """Fill the trace, `log_evidence` (T,) and `ess` (T,). The belief's prior is p(x₀) on entry.

    Particle 0 follows `reference` (T, D) unless that is empty.
    """
    count, rows, pinned = options.particles, len(trace.points), len(reference) > 0
    for t in range(1 if options.started else 0, len(inputs)):
        if stop[0]:
            return
        row, before = t % rows, (t - 1) % rows
        x, parents = trace.points[row], trace.parents[row]
        gain, size, value, penalty = 0.0, float(count), 0.0, 0.0
        if t > 0:
            evaluate(gp, trace.points[before], inputs[t - 1], moments)
            _leave(moments, trace.log_weights[before], scratch.leaving)
            gain, size = normalise(scratch.leaving, scratch.weights)
            if options.adapted:
                proposal.pool(moments.mean, moments.variance, scratch.weights, belief)
            _take_roots(moments.variance)
        if options.adapted:
            value = find_site(emission, emission_gp, emission_moments, t, plane, belief)
        if t > 0:
            if options.adapted:
                proposal.look_ahead(belief, value, moments.mean, moments.variance, scratch.work, scratch.lookahead)
                for n in range(0, len(parents), WIDTH):
                    store(scratch.selection, n, load(scratch.leaving, n) + load(scratch.lookahead, n))
                penalty = gain
                gain, size = normalise(scratch.selection, scratch.weights)
            if pinned:
                _resample_around(reference[t], moments, scratch, count, counter, parents)
            else:
                resample(scratch.weights, count, first(uniform(counter)), parents)
            for d in range(len(x)):
                _gather(moments.mean[d], parents, trace.means[row, d])
                _gather(moments.variance[d], parents, trace.stds[row, d])
            if options.adapted:
                _gather(scratch.lookahead, parents, trace.lookaheads[row])

        if options.adapted and (t == 0 or (size < options.rescue_below and not pinned)):
            pooled = penalty + condition(belief, value)
            if t == 0 or size < COLLAPSED:
                gain = pooled
            proposal.draw_gaussian(belief.new_mean, belief.new_root, counter, x)
        elif options.adapted:
            proposal.draw_adapted(belief, trace.means[row], trace.stds[row], scratch.work, counter, x)
        elif t == 0:
            proposal.draw_gaussian(belief.mean, belief.root, counter, x)
        else:
            proposal.draw_blind(trace.means[row], trace.stds[row], counter, x)
        if pinned:
            for d in range(len(x)):
                x[d, 0] = reference[t, d]

        equal = options.adapted and options.exact
        if not equal:
            log_likelihood(emission, emission_gp, emission_moments, t, x, scratch.selection)
            if options.adapted:
                proposal.divide_by_site(belief, value, x, scratch.selection)
            copy(scratch.selection, trace.log_weights[row])
        correction, remaining = _settle(trace.log_weights[row], count, equal, scratch.weights)
        log_evidence[t], ess[t] = gain + correction, min(size, remaining) / count
