"""First guesses of the hidden states behind real-valued channels. Everything is in standard units."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter, savgol_filter

from gpssm_torch.data.lags import Trials, filled, shifted
from gpssm_torch.data.regression import ridge

LONG_HORIZON = 25  # rows of past and future in the longer subspace start


class Start(NamedTuple):
    """States (T, D) for each trial. `dynamics`, A (D, D) and Q (D,), overrides the regression on them.

    States that were `smoothed` look far more predictable than they are, so the GP learns nothing from them.
    """

    name: str
    states: Trials
    dynamics: tuple[np.ndarray, np.ndarray] | None = None
    smoothed: bool = False


def principal_components(trials: Trials, count: int) -> Trials:
    rows = np.concatenate(trials)
    centre = rows.mean(0)
    directions = np.linalg.eigh((rows - centre).T @ (rows - centre))[1][:, ::-1][:, :count]
    directions = directions * np.sign(directions[np.abs(directions).argmax(0), np.arange(directions.shape[1])])
    return [(trial - centre) @ directions for trial in trials]


def standardised(trials: Trials, size: int) -> Trials:
    """Exactly `size` states of unit variance. Any that are missing or constant become slow noise."""
    rng, rows = np.random.default_rng(0), np.concatenate(trials)[:, :size]
    alive = np.flatnonzero(rows.std(0) > 1e-7)
    results = [lfilter([0.6], [1, -0.8], rng.standard_normal((len(trial), size)), axis=0) for trial in trials]
    for result, trial in zip(results, trials, strict=True):
        result[:, alive] = (trial[:, alive] - rows.mean(0)[alive]) / rows.std(0)[alive]
    return results


def decoupled(trials: Trials, inputs: Trials, size: int) -> Trials:
    """White states, rotated so that what a linear model misses of them is uncorrelated: Q is diagonal."""
    trials = standardised(principal_components(standardised(trials, size), size), size)
    design = np.concatenate([np.c_[x, u, np.ones(len(x))][:-1] for x, u in zip(trials, inputs, strict=True)])
    later = np.concatenate([x[1:] for x in trials])
    residual = later - design @ ridge(design, later)
    rotation = np.linalg.eigh(residual.T @ residual)[1]
    return [trial @ (rotation * np.sign(rotation[0] + 1e-12)) for trial in trials]


def subspace(outputs: Trials, inputs: Trials, trusted: Trials, size: int, horizon: int) -> Trials:
    """N4SID's states: the directions in the past that best predict the future, given the future's inputs."""
    pairs = list(zip(outputs, inputs, strict=True))
    pasts = [np.c_[shifted(y, range(1 - horizon, 1)), shifted(u, range(-horizon, 0))] for y, u in pairs]
    planned = np.concatenate([np.c_[shifted(u, range(horizon)), np.ones(len(u))] for u in inputs])
    future = np.concatenate([shifted(y, range(horizon)) for y in outputs])
    sound = np.concatenate(
        [shifted(np.r_[0, seen, 0][:, None], range(-horizon, horizon))[1:-1].mean(1) for seen in trusted]
    )
    rows = sound >= min(0.99, np.median(sound[sound > 0]))  # away from gaps and ends, as far as possible
    past = np.concatenate(pasts)
    coefficients = ridge(np.c_[past, planned][rows], future[rows])[: past.shape[1]]
    return decoupled(principal_components([trial @ coefficients for trial in pasts], size), inputs, size)


def derivatives(outputs: Trials, size: int, width: int) -> Trials:
    """Each channel, smoothed over `width` rows, and its derivatives: axes along which physics is often simple."""
    orders = -(-size // outputs[0].shape[1])
    window = max(width, orders + 2) | 1
    columns = [
        np.hstack(
            [
                savgol_filter(y, window, max(2, orders - 1), deriv=order, axis=0, mode="nearest")
                for order in range(orders)
            ]
        )
        for y in outputs
    ]
    return standardised(columns, size)


def delays(outputs: Trials, size: int, span: int) -> Trials:
    """The main patterns in windows of `span` rows: a delay embedding with the noise averaged out."""
    windows = [shifted(y, range(-(span // 2), span - span // 2)) for y in outputs]
    return standardised(principal_components(windows, size), size)


def _filter_bank(inputs: np.ndarray, poles: np.ndarray, order: int) -> np.ndarray:
    """States of a strictly causal filter of each input. `poles` holds logs of decay rates, then a frequency's."""
    decay, slow, frequency = np.exp(poles.clip(-7, 1.1))
    columns = []
    if order % 2:
        inputs = lfilter([0, 1 - np.exp(-slow)], [1, -np.exp(-slow)], inputs, axis=0)
        columns.append(inputs)
    if order > 1:
        ringing = lfilter([0, decay], [1, -np.exp(complex(-decay, frequency))], inputs, axis=0)
        columns += [ringing.real, ringing.imag]
    return np.hstack(columns)


def _quadratic_fit(states: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean squared error of a quadratic in `states`, and its gradients (N, K)."""
    rows, columns = np.triu_indices(states.shape[1])
    design = np.c_[states[:, rows] * states[:, columns], states, np.ones(len(states))]
    coefficients, form = ridge(design, target), np.zeros((states.shape[1],) * 2)
    form[rows, columns] = coefficients[: len(rows)]
    return float(np.mean((target - design @ coefficients) ** 2)), states @ (form + form.T) + coefficients[
        len(rows) : -1
    ]


def wiener(outputs: Trials, inputs: Trials, trusted: Trials, size: int, lead: int) -> Trials:
    """States of a linear filter of the inputs, a quadratic of which best explains the first channel `lead` rows on.

    This finds a sensor that folds its range, to which every linear method is blind. The first state is the
    direction in which the quadratic changes most.
    """
    order, seen = min(3, size // inputs[0].shape[1]), np.concatenate(trusted) > 0
    target = np.concatenate([shifted(y[:, :1], range(lead, lead + 1))[:, 0] for y in outputs])[seen]

    def states(poles: np.ndarray) -> Trials:
        banks = [_filter_bank(u, poles, order) for u in inputs]
        return standardised(principal_components(banks, size), banks[0].shape[1])

    def error(poles: np.ndarray) -> float:
        bank = np.concatenate([_filter_bank(u, poles, order) for u in inputs])[seen]
        return _quadratic_fit(bank / (bank.std(0) + 1e-12), target)[0]

    grid = [
        np.log([decay, slow, turn])
        for decay in (0.05, 0.3)
        for slow in (0.05, 0.4)
        for turn in (0.03, 0.1, 0.25, 0.5, 1)
    ]
    best = min(
        (minimize(error, p, method="Nelder-Mead", options={"maxfev": 120}) for p in sorted(grid, key=error)[:2]),
        key=lambda r: r.fun,
    )
    found = states(best.x)
    gradients = _quadratic_fit(np.concatenate(found)[seen], target)[1]
    rotation = np.linalg.eigh(gradients.T @ gradients)[1][:, ::-1]
    return [trial @ rotation for trial in found]


def real_starts(
    outputs: Trials, inputs: Trials, size: int, emission: str, longest: int = LONG_HORIZON
) -> Iterator[tuple[str, Callable[[], Trials]]]:
    """The starts worth trying, by name. `emission` is "identity", "linear" or "gp"."""
    trusted = [(~np.isnan(y)).any(1).astype(float) for y in outputs]
    outputs = [filled(y) for y in outputs]
    if emission == "identity":
        yield "observations", lambda: outputs
        return
    alive = np.concatenate(outputs).std(0) > 1e-7
    if alive.any():
        outputs = [y[:, alive] for y in outputs]
    if outputs[0].shape[1] >= size:
        yield "principal components", lambda: standardised(principal_components(outputs, size), size)
    if outputs[0].shape[1] > size:
        outputs = principal_components(outputs, size)
    channels, controls = outputs[0].shape[1], inputs[0].shape[1]
    shortest = -(-size // channels) + 1
    affordable = min(sum(map(len, outputs)) // (6 * (channels + 2 * controls)), max(map(len, outputs)) // 4)
    for horizon in sorted({max(shortest, min(h, affordable)) for h in (2 * shortest, longest)}):
        yield f"subspace, {horizon} rows", partial(subspace, outputs, inputs, trusted, size, horizon)
    if channels < size:
        yield "derivatives", lambda: derivatives(outputs, size, 2 * shortest + 1)
        yield "delays", lambda: delays(outputs, size, 3 * shortest)
    if emission == "gp" and 0 < controls <= size:
        yield "filtered inputs", lambda: standardised(wiener(outputs, inputs, trusted, size, 0), size)
    elif channels == 1 and 0 < controls < size:  # the last state plays the sensor

        def with_sensor() -> Trials:
            driven = standardised(wiener(outputs, inputs, trusted, size - 1, 1), size - 1)
            return standardised([np.c_[x, y] for x, y in zip(driven, outputs, strict=True)], size)

        yield "filtered inputs", with_sensor
