"""What linear models can tell of a plant before the loop: each input's dead time, and how many states pay.

A dead time is proposed by regression. The outputs are regressed on their own last few values, and on a window of a few
consecutive lags of one input. The window slides back in time, and where it explains the most, the input acts.
Cross-validation of linear state-space models then accepts or refuses the proposal, and chooses their size.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpssm_torch.data.lags import filled, shifted
from gpssm_torch.data.regression import ridge
from gpssm_torch.data.series import Series
from gpssm_torch.ssm.member import Member
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.selection.blocked import Blocked
from gpssm_torch.training.selection.candidates import Candidate, CandidateFactory, run_all
from gpssm_torch.training.selection.pilot import PILOT_ROWS, factory_for, rows_for
from gpssm_torch.training.selection.validation import observed_rows
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.real import principal_components

# The regression that proposes dead times.
LONGEST_DELAY = 200  # rows, and at most a quarter of the longest trial
OUTPUT_LAGS = 3
WINDOW = 3  # lags of an input
MOST_TARGETS = 3  # more channels are reduced to their principal components
LEAST_GAIN = 10  # nats over the window that begins at lag 0
ONSET_SHARE = 0.97  # of the best window's gain, which must survive dropping its first lags

# What validation must show, in log error.
WORTH_A_DELAY = 0.3  # a delay changes what `transition` takes, so it must be beyond doubt
WORTH_A_STATE = 0.05

SHORTEST_ADOPTED_DELAY = 2  # one more state does the work of a shorter one
STATES_FOR_DELAYS = 4  # of the models that judge a delay, while the size is open
FEW_STATES = (1, 2, 3, 4, 6, 8)
MANY_STATES = (8, 12, 16, 20)  # these need more rows to show their worth
VALUES_PER_SQUARED_STATE = 10  # observed, for a size to be tried


def likely_delays(rows: Rows) -> tuple[int, ...]:
    """For each input, the rows before it starts to act."""
    outputs = [filled(y) for y in rows.trials(rows.outputs)]
    if rows.outputs.shape[1] > MOST_TARGETS:
        outputs = principal_components(outputs, MOST_TARGETS)
    inputs = rows.trials(rows.inputs)
    num_inputs = rows.inputs.shape[1]
    longest = min(LONGEST_DELAY, max(len(u) for u in inputs) // 4)
    usable = observed_rows(rows.outputs) & ~rows.first
    targets = np.concatenate(outputs)[usable]
    pasts = [np.c_[shifted(y, range(-OUTPUT_LAGS, 0)), np.ones(len(y))] for y in outputs]
    past = np.concatenate(pasts)[usable]

    def lagged(column: int, first_lag: int, num_lags: int) -> np.ndarray:
        shifts = range(-first_lag, -first_lag - num_lags, -1)
        return np.concatenate([shifted(u[:, column, None], shifts) for u in inputs])[usable]

    delays = [0] * num_inputs
    num_passes = min(2, num_inputs)  # in the second, each input is judged beside the others' delays
    for _ in range(num_passes):
        for column in range(num_inputs):
            others = [lagged(other, delays[other], WINDOW) for other in range(num_inputs) if other != column]
            controls = np.hstack([past, *others])
            delays[column] = _likely_delay(targets, lagged(column, 0, longest + WINDOW), controls)
    return tuple(delays)


def _likely_delay(targets: np.ndarray, lags: np.ndarray, controls: np.ndarray) -> int:
    """From one input's `lags` (T, L), from lag 0. With the `controls` regressed out first, each window is cheap."""
    both = np.c_[targets, lags]
    residuals = both - controls @ ridge(controls, both)
    target_residuals, lag_residuals = np.split(residuals, [targets.shape[1]], 1)
    gram = lag_residuals.T @ lag_residuals + 1e-9 * np.eye(lags.shape[1])
    cross = lag_residuals.T @ target_residuals
    total = (target_residuals**2).sum(0) + 1e-12

    def gain(first: int, stop: int) -> float:
        """In log likelihood, from the lags `first:stop`."""
        window = slice(first, stop)
        explained = (cross[window] * np.linalg.solve(gram[window, window], cross[window])).sum(0)
        unexplained_share = (1 - explained / total).clip(1e-12)
        return -0.5 * len(targets) * float(np.log(unexplained_share).sum())

    gains = [gain(first, first + WINDOW) for first in range(lags.shape[1] - WINDOW + 1)]
    best = int(np.argmax(gains))
    if not gains[best] > gains[0] + LEAST_GAIN:
        return 0
    onset = best
    for lag in range(best + 1, best + WINDOW):
        if gain(lag, best + WINDOW) >= ONSET_SHARE * gains[best]:
            onset = lag
    return max(0, onset - 1)  # a lag of one is the step itself


def _least_error(candidates: list[Candidate]) -> float:
    return min((candidate.error for candidate in candidates), default=np.inf)


def find_delay(model: Member, series: Series, settings: Settings) -> tuple[int, ...]:
    """The likely delays, if a linear model is far better for them. `model` gives the units."""
    factory = factory_for(model, series, settings, Blocked, PILOT_ROWS)
    delay = likely_delays(factory.rows)
    no_delay = (0,) * len(delay)
    if max(delay) < SHORTEST_ADOPTED_DELAY:
        return no_delay
    size = STATES_FOR_DELAYS if settings.implied_state_dim == "auto" else int(settings.implied_state_dim)
    jobs = [partial(each.linear, size, short_horizon=True) for each in (factory, factory.delayed(delay))]
    candidates = run_all(jobs)
    error_without = _least_error([candidate for candidate in candidates if not candidate.delay])
    error_with = _least_error([candidate for candidate in candidates if candidate.delay])
    return delay if error_with < error_without - WORTH_A_DELAY else no_delay


def find_state_dim(model: Member, series: Series, settings: Settings, further_delay: Sequence[int]) -> int:
    """The size of the best linear model, which is at least that of `model`.

    `further_delay` is what `find_delay` has found, and `series` does not yet have.
    """
    factory = factory_for(model, series, settings, Blocked, PILOT_ROWS).delayed(further_delay)
    size = _best_size(factory, [size for size in FEW_STATES if size >= model.transition.state_dim])
    if size < FEW_STATES[-1]:
        return size
    more_rows = rows_for(model, MANY_STATES[-1])
    return _best_size(factory_for(model, series.delayed(further_delay), settings, Blocked, more_rows), MANY_STATES)


def _best_size(factory: CandidateFactory, sizes: Sequence[int]) -> int:
    """Go up the `sizes`, two side by side, for as long as linear models validate better for them."""
    num_values = int((~np.isnan(factory.rows.outputs)).sum())
    smallest, *larger = sizes
    sizes = [smallest] + [size for size in larger if VALUES_PER_SQUARED_STATE * size**2 < num_values]
    best_size = smallest
    best_error = np.inf
    for first in range(0, len(sizes), 2):
        pair = sizes[first : first + 2]
        candidates = run_all([partial(factory.linear, size) for size in pair])
        for size in pair:
            error = _least_error([candidate for candidate in candidates if candidate.estimate.size == size])
            if error < best_error - WORTH_A_STATE:
                best_size = size
                best_error = error
        if best_size not in pair:
            break
    return best_size
