"""What linear models can tell before the loop: each input's dead time, and how many states pay."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpssm_torch.data.lags import filled, shifted
from gpssm_torch.data.regression import ridge
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.selection.candidates import Candidate, CandidateFactory, run_all
from gpssm_torch.training.starts.real import principal_components

LONGEST_DELAY = 200
FEW_STATES, MANY_STATES = (1, 2, 3, 4, 6, 8), (8, 12, 16, 20)
WORTH_A_STATE = 0.05  # in log error
WORTH_A_DELAY = 0.3  # a delay changes what `transition` takes, so it must be beyond doubt
OWN_LAGS, TAPS = 3, 3


def likely_delays(rows: Rows) -> tuple[int, ...]:
    """For each input, the rows before it starts to act, from autoregressions that see it through a sliding window."""
    outputs, inputs = [filled(y) for y in rows.trials(rows.outputs)], rows.trials(rows.inputs)
    outputs = principal_components(outputs, 3) if outputs[0].shape[1] > 3 else outputs
    longest, width = min(LONGEST_DELAY, max(map(len, inputs)) // 4), inputs[0].shape[1]
    usable = ~np.isnan(rows.outputs).all(1) & ~rows.first
    targets = np.concatenate(outputs)[usable]
    past = np.concatenate([np.c_[shifted(y, range(-OWN_LAGS, 0)), np.ones(len(y))] for y in outputs])[usable]
    delays = [0] * width

    def lagged(column: int, first: int, count: int) -> np.ndarray:
        return np.concatenate([shifted(u[:, column, None], range(-first, -first - count, -1)) for u in inputs])[usable]

    for column in [*range(width)] * min(2, width):
        base = np.hstack([past, *(lagged(other, delays[other], TAPS) for other in range(width) if other != column)])
        both = np.c_[targets, lagged(column, 0, longest + TAPS)]
        left, taps = np.split(both - base @ ridge(base, both), [targets.shape[1]], 1)
        gram, pull, total = taps.T @ taps + 1e-9 * np.eye(taps.shape[1]), taps.T @ left, (left**2).sum(0) + 1e-12

        def gain(first: int, stop: int, gram: Any = gram, pull: Any = pull, total: Any = total) -> float:
            explained = (pull[first:stop] * np.linalg.solve(gram[first:stop, first:stop], pull[first:stop])).sum(0)
            return -0.5 * len(targets) * float(np.log((1 - explained / total).clip(1e-12)).sum())

        gains = [gain(first, first + TAPS) for first in range(longest + 1)]
        best = int(np.argmax(gains))
        onset = max(
            lag for lag in range(best, best + TAPS) if gain(lag, best + TAPS) >= 0.97 * gains[best] or lag == best
        )
        # A lag of one is the step itself.
        delays[column] = max(0, onset - 1) if gains[best] > gains[0] + 10 else 0
    return tuple(delays)


def _linear_error(candidates: list[Candidate]) -> float:
    return min((candidate.error for candidate in candidates), default=np.inf)


def find_delay(factory: CandidateFactory, size: int) -> tuple[int, ...]:
    """The likely delays, if a linear model of `size` states is far better for them."""
    delay = likely_delays(factory.rows)
    if max(delay) < 2:
        return (0,) * len(delay)
    found = run_all([partial(factory.linear, size, 0) for factory in (factory, factory.delayed(delay))])
    plain, late = (_linear_error([c for c in found if bool(c.delay) == wanted]) for wanted in (False, True))
    return delay if late < plain - WORTH_A_DELAY else (0,) * len(delay)


def find_size(factory: CandidateFactory, sizes: Sequence[int]) -> int:
    """Go up the `sizes`, two at a time, for as long as linear models validate better for them."""
    values = int((~np.isnan(factory.rows.outputs)).sum())
    sizes = [sizes[0], *(size for size in sizes[1:] if 10 * size**2 < values)]
    best, error = sizes[0], np.inf
    for first in range(0, len(sizes), 2):
        found, before = run_all([partial(factory.linear, size) for size in sizes[first : first + 2]]), best
        for size in sizes[first : first + 2]:
            if (own := _linear_error([c for c in found if c.estimate.size == size])) < error - WORTH_A_STATE:
                best, error = size, own
        if first and best == before:
            break
    return best
