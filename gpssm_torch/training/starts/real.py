"""First guesses of the hidden states behind real-valued channels. Everything is in standard units.

The main one is a subspace method, N4SID (Van Overschee and De Moor, 1994). A state is what the past says about the
future. So stack h past outputs and inputs in p[t], and h future outputs and inputs in y⁺[t] and u⁺[t], and regress:

    y⁺[t] ≈ L p[t] + M u⁺[t] + c

For a linear system with D states, L p[t] is the observability matrix times x[t], so it has rank D. Its D principal
components are then the states, in some basis. No iteration is needed, so there is no local optimum.

The other guesses suit what a linear method misses: a channel's derivatives, a delay embedding, and the states of a
Wiener model, which is a linear filter followed by a static nonlinearity.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter, savgol_filter

from gpssm_torch.data.lags import Trials, filled, shifted
from gpssm_torch.data.regression import ridge

# A longer horizon sees slower modes and averages out more noise, but has more coefficients to fit.
LONG_HORIZON = 25  # rows of past and future in the longer subspace start
ROWS_PER_REGRESSOR = 6
HORIZONS_PER_TRIAL = 4

# The Wiener start's search: a coarse grid of poles, in units of a row, and then Nelder-Mead from the best few.
DECAY_RATES = (0.05, 0.3)
SLOW_RATES = (0.05, 0.4)
FREQUENCIES = (0.03, 0.1, 0.25, 0.5, 1)  # in radians
POLISHED_POLES = 2
POLISH_EVALUATIONS = 120
LOG_POLE_RANGE = (-7, 1.1)  # from a thousand rows to just short of half a turn in a row
MOST_FILTER_ORDER = 3

CONSTANT = 1e-7  # a column with a smaller deviation counts as constant


class Start(NamedTuple):
    """States (T, D) for each trial. `dynamics`, A (D, D) and Q (D,), overrides the regression on them.

    States that were `smoothed` look far more predictable than they are, so the GP learns nothing from them.
    """

    name: str
    states: Trials
    dynamics: tuple[np.ndarray, np.ndarray] | None = None
    smoothed: bool = False


def principal_components(trials: Trials, count: int) -> Trials:
    """The first `count`, each signed so that its largest loading is positive."""
    rows = np.concatenate(trials)
    centre = rows.mean(0)
    _, axes = np.linalg.eigh((rows - centre).T @ (rows - centre))
    axes = axes[:, ::-1][:, :count]
    largest_loadings = axes[np.abs(axes).argmax(0), np.arange(axes.shape[1])]
    axes = axes * np.sign(largest_loadings)
    return [(trial - centre) @ axes for trial in trials]


def standardised(trials: Trials, size: int) -> Trials:
    """Exactly `size` states of unit variance. Any that are missing or constant become slow noise."""
    rows = np.concatenate(trials)[:, :size]
    mean = rows.mean(0)
    std = rows.std(0)
    varying = np.flatnonzero(std > CONSTANT)
    rng = np.random.default_rng(0)
    results = []
    for trial in trials:
        white = rng.standard_normal((len(trial), size))
        states = lfilter([0.6], [1, -0.8], white, axis=0)  # of unit variance, as 0.6² + 0.8² = 1
        states[:, varying] = (trial[:, varying] - mean[varying]) / std[varying]
        results.append(states)
    return results


def _standard_components(trials: Trials, size: int) -> Trials:
    return standardised(principal_components(trials, size), size)


def decoupled(trials: Trials, inputs: Trials, size: int) -> Trials:
    """White states, rotated so that what a linear model misses of them is uncorrelated: Q is diagonal."""
    white = _standard_components(standardised(trials, size), size)
    designs = [np.c_[x, u, np.ones(len(x))][:-1] for x, u in zip(white, inputs, strict=True)]
    design = np.concatenate(designs)
    successors = np.concatenate([x[1:] for x in white])
    residuals = successors - design @ ridge(design, successors)
    _, rotation = np.linalg.eigh(residuals.T @ residuals)
    rotation = rotation * np.sign(rotation[0] + 1e-12)
    return [x @ rotation for x in white]


def _well_observed(observed: Trials, horizon: int) -> np.ndarray:
    """Which rows are more than `horizon` away from gaps and ends, or if few are, the better half."""
    shares = []
    for trial in observed:
        with_ends = np.r_[0, trial, 0][:, None]
        shares.append(shifted(with_ends, range(-horizon, horizon))[1:-1].mean(1))
    share = np.concatenate(shares)
    return share >= min(0.99, np.median(share[share > 0]))


def subspace(outputs: Trials, inputs: Trials, observed: Trials, size: int, horizon: int) -> Trials:
    """N4SID's states: the directions in the past that best predict the future, given the future's inputs.

    The past includes the present output, so these are filtered states. `observed` (T,) is 1 outside the gaps.
    """
    pasts = [
        np.c_[shifted(y, range(1 - horizon, 1)), shifted(u, range(-horizon, 0))]
        for y, u in zip(outputs, inputs, strict=True)
    ]
    past = np.concatenate(pasts)
    future_inputs = np.concatenate([np.c_[shifted(u, range(horizon)), np.ones(len(u))] for u in inputs])
    future_outputs = np.concatenate([shifted(y, range(horizon)) for y in outputs])
    usable = _well_observed(observed, horizon)
    coefficients = ridge(np.c_[past, future_inputs][usable], future_outputs[usable])
    from_past = coefficients[: past.shape[1]]
    projections = [trial @ from_past for trial in pasts]
    return decoupled(principal_components(projections, size), inputs, size)


def derivatives(outputs: Trials, size: int, width: int) -> Trials:
    """Each channel, smoothed over `width` rows, and its derivatives: axes along which physics is often simple."""
    num_orders = math.ceil(size / outputs[0].shape[1])
    degree = max(2, num_orders - 1)
    window = max(width, num_orders + 2)
    if window % 2 == 0:
        window += 1
    trials = []
    for y in outputs:
        columns = [savgol_filter(y, window, degree, deriv=order, axis=0, mode="nearest") for order in range(num_orders)]
        trials.append(np.hstack(columns))
    return standardised(trials, size)


def delays(outputs: Trials, size: int, span: int) -> Trials:
    """The main patterns in windows of `span` rows: a delay embedding with the noise averaged out."""
    rows_before = span // 2
    windows = [shifted(y, range(-rows_before, span - rows_before)) for y in outputs]
    return _standard_components(windows, size)


def _filter_bank(inputs: np.ndarray, log_poles: np.ndarray, order: int) -> np.ndarray:
    """States of a strictly causal filter of each input: a lag if the order is odd, then a resonance from order 2.

    `log_poles` holds the logarithms of the resonance's decay rate, the lag's rate, and the resonance's frequency.
    """
    decay_rate, slow_rate, frequency = np.exp(log_poles.clip(*LOG_POLE_RANGE))
    columns = []
    signal = inputs
    if order % 2 == 1:
        pole = np.exp(-slow_rate)
        signal = lfilter([0, 1 - pole], [1, -pole], signal, axis=0)
        columns.append(signal)
    if order >= 2:
        complex_pole = np.exp(complex(-decay_rate, frequency))
        ringing = lfilter([0, decay_rate], [1, -complex_pole], signal, axis=0)
        columns += [ringing.real, ringing.imag]
    return np.hstack(columns)


def _quadratic_fit(states: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean squared error of a quadratic in `states` (N, K), and its gradients (N, K)."""
    size = states.shape[1]
    left, right = np.triu_indices(size)
    design = np.c_[states[:, left] * states[:, right], states, np.ones(len(states))]
    coefficients = ridge(design, target)
    error = float(np.mean((target - design @ coefficients) ** 2))

    quadratic = np.zeros((size, size))
    quadratic[left, right] = coefficients[: len(left)]
    linear = coefficients[len(left) : -1]
    return error, states @ (quadratic + quadratic.T) + linear


def wiener(outputs: Trials, inputs: Trials, observed: Trials, size: int, lead: int) -> Trials:
    """States of a linear filter of the inputs, a quadratic of which best explains the first channel `lead` rows on.

    This finds a sensor that is not monotonic, to which every linear method is blind. The first state is the
    direction in which the quadratic changes most.
    """
    order = min(MOST_FILTER_ORDER, size // inputs[0].shape[1])
    usable = np.concatenate(observed) > 0
    targets = [shifted(y[:, :1], range(lead, lead + 1))[:, 0] for y in outputs]
    target = np.concatenate(targets)[usable]

    def error_at(log_poles: np.ndarray) -> float:
        bank = np.concatenate([_filter_bank(u, log_poles, order) for u in inputs])[usable]
        error, _ = _quadratic_fit(bank / (bank.std(0) + 1e-12), target)
        return error

    grid = [np.log(poles) for poles in product(DECAY_RATES, SLOW_RATES, FREQUENCIES)]
    optima = [
        minimize(error_at, log_poles, method="Nelder-Mead", options={"maxfev": POLISH_EVALUATIONS})
        for log_poles in sorted(grid, key=error_at)[:POLISHED_POLES]
    ]
    best = min(optima, key=lambda optimum: optimum.fun)

    banks = [_filter_bank(u, best.x, order) for u in inputs]
    states = standardised(principal_components(banks, size), banks[0].shape[1])
    _, gradients = _quadratic_fit(np.concatenate(states)[usable], target)
    _, axes = np.linalg.eigh(gradients.T @ gradients)
    return [trial @ axes[:, ::-1] for trial in states]


def _filtered_inputs(outputs: Trials, inputs: Trials, observed: Trials, size: int, lead: int = 0) -> Trials:
    return standardised(wiener(outputs, inputs, observed, size, lead), size)


def _filtered_inputs_and_sensor(outputs: Trials, inputs: Trials, observed: Trials, size: int) -> Trials:
    """For a linear emission. The last state plays the sensor, so the transition's GP can hold the nonlinearity."""
    driven = _filtered_inputs(outputs, inputs, observed, size - 1, lead=1)
    return standardised([np.c_[x, y] for x, y in zip(driven, outputs, strict=True)], size)


def _subspace_horizons(outputs: Trials, num_inputs: int, shortest: int, longest: int) -> list[int]:
    """A short horizon and a long one, as far as there are rows to fit them."""
    lengths = [len(y) for y in outputs]
    regressors_per_row = outputs[0].shape[1] + 2 * num_inputs
    affordable = min(sum(lengths) // (ROWS_PER_REGRESSOR * regressors_per_row), max(lengths) // HORIZONS_PER_TRIAL)
    return sorted({max(shortest, min(wanted, affordable)) for wanted in (2 * shortest, longest)})


def real_starts(
    outputs: Trials, inputs: Trials, size: int, emission: str, longest: int = LONG_HORIZON
) -> Iterator[tuple[str, Callable[[], Trials]]]:
    """The starts worth trying: a name, and a function that gives states. `emission` is "identity", "linear" or "gp"."""
    observed = [(~np.isnan(y)).any(1).astype(float) for y in outputs]
    signals = [filled(y) for y in outputs]
    if emission == "identity":
        yield "observations", lambda: signals
        return

    varying = np.concatenate(signals).std(0) > CONSTANT
    if varying.any():
        signals = [y[:, varying] for y in signals]
    if signals[0].shape[1] >= size:
        # Called after the reduction below, this gives the same components to rounding.
        yield "principal components", lambda: _standard_components(signals, size)
    if signals[0].shape[1] > size:
        signals = principal_components(signals, size)

    channels = signals[0].shape[1]
    num_inputs = inputs[0].shape[1]
    shortest = math.ceil(size / channels) + 1  # one more row than can show so many states
    for horizon in _subspace_horizons(signals, num_inputs, shortest, longest):
        yield f"subspace, {horizon} rows", partial(subspace, signals, inputs, observed, size, horizon)
    if channels < size:
        yield "derivatives", partial(derivatives, signals, size, 2 * shortest + 1)
        yield "delays", partial(delays, signals, size, 3 * shortest)
    if emission == "gp" and 0 < num_inputs <= size:
        yield "filtered inputs", partial(_filtered_inputs, signals, inputs, observed, size)
    elif channels == 1 and 0 < num_inputs < size:
        yield "filtered inputs", partial(_filtered_inputs_and_sensor, signals, inputs, observed, size)
