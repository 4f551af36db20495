"""Smoothed samples from a filter's trace, as in `smoothers/paths.py`.

Backward simulation (Godsill, Doucet and West, 2004) draws the last state from the filter, and then each earlier one
from its row's particles, in proportion to

    weight(x[t − 1]) exp(−trace penalty) p(x[t] | x[t − 1]).

Weighing all N would cost N for each path and row. But the parents of row t's particles are already draws by weight,
penalty and lookahead. So a path chooses among its present parent and those of WIDTH − 1 random particles, by

    p(x[t] | parent) / lookahead(parent),

which is one step of a Markov chain with the same target, at a constant cost.

A fixed-lag smoother draws particles `lag` rows later, and follows their ancestry back. A lag of 0 gives the filter.
"""

import numpy as np

from gpssm_torch.fused.lanes import WIDTH, load, store, uniform
from gpssm_torch.fused.particles import PackedTrace, log_normal_density
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.fused.weights import accumulate, draw_index, normalise
from gpssm_torch.runtime.jit import entry, inner

WORK_SHAPE = (4, WIDTH)  # of the scratch space that `_reselect` needs


@spliced
def _reselect(
    trace: PackedTrace, t: int, present: int, target: np.ndarray, count: int, counter: np.ndarray, work: np.ndarray
) -> int:
    """The particle of row t whose parent a path takes. The path is at `target` (D,), on the particle `present`."""
    candidates = work[0]  # whose whole parts are indices
    log_weights = work[1]
    means = work[2]
    stds = work[3]
    store(candidates, 0, uniform(counter) * float(count))
    candidates[0] = present
    for k in range(WIDTH):
        log_weights[k] = -trace.lookaheads[t, np.uint64(candidates[k])]
    for d in range(len(target)):
        for k in range(WIDTH):
            index = np.uint64(candidates[k])
            means[k] = trace.means[t, d, index]
            stds[k] = trace.stds[t, d, index]
        store(log_weights, 0, load(log_weights, 0) + log_normal_density(target[d] - load(means, 0), load(stds, 0)))
    weights = means  # which are no longer needed
    normalise(log_weights, weights)
    accumulate(weights)
    return int(candidates[draw_index(weights, WIDTH, counter)])


@inner
def _draw_particles(
    log_weights: np.ndarray, count: int, counter: np.ndarray, cumulative: np.ndarray, indices: np.ndarray
) -> None:
    """Fill `indices` (S,) with independent draws from one row's particles."""
    normalise(log_weights, cumulative)
    accumulate(cumulative)
    for s in range(len(indices)):
        indices[s] = draw_index(cumulative, count, counter)


@spliced
def _read_particle(trace: PackedTrace, t: int, index: int, out: np.ndarray) -> None:
    for d in range(len(out)):
        out[d] = trace.points[t, d, index]


@spliced
def _step_backward(
    trace: PackedTrace,
    t: int,
    count: int,
    reselect: bool,
    counter: np.ndarray,
    work: np.ndarray,
    indices: np.ndarray,
    states: np.ndarray,
) -> None:
    """Write row t of each path from its particle in `indices`, and move those to the row before."""
    for s in range(len(states)):
        index = indices[s]
        state = states[s, t]
        _read_particle(trace, t, index, state)
        if t > 0:
            if reselect:
                index = _reselect(trace, t, index, state, count, counter, work)
            indices[s] = trace.parents[t, index]


@spliced
def _follow_ancestry(
    trace: PackedTrace, t: int, later: int, indices: np.ndarray, states: np.ndarray, successors: np.ndarray
) -> None:
    """Write the ancestors in rows t and t + 1 of the particles `indices` of the row `later`."""
    for s in range(len(states)):
        index = indices[s]
        for row in range(later, t, -1):
            if row == t + 1:
                _read_particle(trace, row, index, successors[s, t])
            index = np.int64(trace.parents[row, index])
        _read_particle(trace, t, index, states[s, t])


@entry
def sample_paths(
    trace: PackedTrace,
    count: int,
    lag: int,
    reselect: bool,
    counter: np.ndarray,
    stop: np.ndarray,
    cumulative: np.ndarray,
    work: np.ndarray,
    indices: np.ndarray,
    states: np.ndarray,
    successors: np.ndarray,
) -> None:
    """Fill `states` (S, T, D) by backward simulation, or for a `lag` of 0 or more, also `successors` by ancestry.

    Unless `reselect`, backward simulation keeps each particle's parent. `cumulative` (N,), `work` and `indices` (S,)
    of int64 are scratch space.
    """
    last = len(trace.points) - 1
    for t in range(last, -1, -1):
        if stop[0]:
            return
        if lag >= 0:
            later = min(t + lag, last)
            _draw_particles(trace.log_weights[later], count, counter, cumulative, indices)
            _follow_ancestry(trace, t, later, indices, states, successors)
        else:
            if t == last:
                _draw_particles(trace.log_weights[t], count, counter, cumulative, indices)
            _step_backward(trace, t, count, reselect, counter, work, indices, states)
