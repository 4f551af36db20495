"""Smoothed samples from a filter's trace, as in `smoothers/paths.py`."""

import numpy as np

from gpssm_torch.fused.functions import first
from gpssm_torch.fused.lanes import WIDTH, load, store, uniform
from gpssm_torch.fused.particles import Trace, log_density
from gpssm_torch.fused.weights import accumulate, normalise, search
from gpssm_torch.runtime.jit import entry, inner


@inner
def _reselect(
    trace: Trace, t: int, own: int, target: np.ndarray, count: int, counter: np.ndarray, work: np.ndarray
) -> int:
    """Among a path's own particle in row t and WIDTH − 1 random ones, choose whose parent leads to `target` (D,)."""
    candidates, score, values, stds = work[0], work[1], work[2], work[3]
    store(candidates, 0, uniform(counter) * float(count))
    candidates[0] = own
    for k in range(WIDTH):
        score[k] = -trace.lookaheads[t, np.uint64(candidates[k])]
    for d in range(len(target)):
        for k in range(WIDTH):
            values[k] = trace.means[t, d, np.uint64(candidates[k])]
            stds[k] = trace.stds[t, d, np.uint64(candidates[k])]
        store(score, 0, load(score, 0) + log_density(target[d] - load(values, 0), load(stds, 0)))
    normalise(score, values)
    accumulate(values)
    return int(candidates[search(values, WIDTH, first(uniform(counter)))])


@inner
def _cumulate(log_weights: np.ndarray, out: np.ndarray) -> None:
    normalise(log_weights, out)
    accumulate(out)


@entry
def sample_paths(
    trace: Trace,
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
    """Fill `states` (S, T, D) by backward simulation, or for a `lag` of 0 or more, also `successors` by ancestry."""
    last, size = len(trace.points) - 1, states.shape[2]
    for t in range(last, -1, -1):
        if stop[0]:
            return
        source = min(t + lag, last) if lag >= 0 else t
        if lag >= 0 or t == last:
            _cumulate(trace.log_weights[source], cumulative)
            for s in range(len(states)):
                indices[s] = search(cumulative, count, first(uniform(counter)))
        for s in range(len(states)):
            index = np.int64(indices[s])
            for row in range(source, t, -1):
                if row == t + 1:
                    for d in range(size):
                        successors[s, t, d] = trace.points[row, d, index]
                index = np.int64(trace.parents[row, index])
            for d in range(size):
                states[s, t, d] = trace.points[t, d, index]
            if lag < 0 and t > 0:
                if reselect:
                    index = _reselect(trace, t, index, states[s, t], count, counter, work)
                indices[s] = trace.parents[t, index]
