"""A model's prediction errors with the states integrated out, and their derivatives in its parameters.

The predictor is x ← f(x + K e, u), with errors e = y − h(x, u). K = 0 is a free run. An extended Kalman filter on top
carries what is unknown about x: the first state, gaps, and any process noise. The derivatives are propagated forwards,
with that filter's own gains held fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.belief import copy
from gpssm_torch.fused.functions import at_least, at_most, exp_in_range, fill, sqrt, total
from gpssm_torch.fused.gp import FARTHEST
from gpssm_torch.fused.lanes import WIDTH, load, spread, store
from gpssm_torch.runtime.jit import entry, inner

KNOWN = 1e-9  # a state's variance below this share of the noise counts as none, which spares the filter's algebra
FARTHEST_STATE = 1e6


class PackedMap(NamedTuple):
    """O outputs of P inputs, as a linear part plus M features, and the scratch space to evaluate it. M may be 0.

    Its parameters' columns start at `column`: for each output P + 1 linear ones and M weights, then P log rates.
    If `turn` is not 0, the D² columns from there are for a matrix E, where the GP sees (I + E) x in place of x.
    """

    column: int
    turn: int
    squared: bool
    terms: tuple[float, float]
    linear: np.ndarray  # (O, P + 1)
    rates: np.ndarray  # (P,)
    points: np.ndarray  # (P, M padded), already multiplied by the rates
    weights: np.ndarray  # (O, M padded), on the covariances
    whiten: np.ndarray  # (M, M padded): from covariances to features
    drift: np.ndarray  # (O, P, M padded): the weights' derivatives in the log rates
    covariances: np.ndarray  # (2, M padded): their values, and their slopes in the squared distance
    features: np.ndarray  # (M padded,)
    gaps: np.ndarray  # (P, M padded)
    value: np.ndarray  # (O,)
    slope: np.ndarray  # (O, P)


class Noise(NamedTuple):
    gain: np.ndarray  # (D, E): K. Its columns come first
    observation: np.ndarray  # (E,): the variance of e once the state is known
    process: np.ndarray  # (D,)
    dof: float  # Student's ν, or 0 for Gaussian noise
    initial_mean: np.ndarray
    initial_covariance: np.ndarray
    firsts: np.ndarray  # (K, D): the first states of trials 1 to K, as parameters. Their columns follow the gain's


class Filter(NamedTuple):
    """What carries over from one call to the next, and scratch space. N is the number of columns, padded."""

    z: np.ndarray  # (P,): the state, then the inputs
    covariance: np.ndarray  # (D, D padded)
    sensitivity: np.ndarray  # (D, N): of the state
    work: np.ndarray  # (D + 1, WIDTH)
    reach: np.ndarray  # (2, D): the state's covariance with an output, and the whole gain


@inner
def _covariances(f: PackedMap, z: np.ndarray, whitened: bool) -> None:
    first, second = f.terms
    for m in range(0, len(f.features), WIDTH):
        square = fill(0.0)
        for p in range(len(z)):
            gap = z[p] * f.rates[p] - load(f.points, (p, m))
            store(f.gaps, (p, m), gap)
            square += gap * gap
        distance = at_most(square if f.squared else sqrt(square), FARTHEST)
        decay = exp_in_range(distance * -1.0)
        store(f.covariances, (0, m), decay * ((distance * second + first) * distance + 1.0))
        bend = fill(-1.0)
        if not f.squared:
            bend = 0.5 * ((first - 1.0) / at_least(distance, 1e-6) + (2 * second - first) - distance * second)
        store(f.covariances, (1, m), decay * bend)
    if whitened:
        for m in range(0, len(f.features), WIDTH):
            feature = fill(0.0)
            for k in range(min(m + WIDTH, len(f.whiten))):
                feature += load(f.whiten, (k, m)) * spread(f.covariances, (0, k))
            store(f.features, m, feature)


@inner
def _output(f: PackedMap, o: int, z: np.ndarray, slopes: int) -> None:
    """Output o and its first few slopes, after `_covariances`."""
    value = f.linear[o, len(z)]
    for p in range(len(z)):
        value += f.linear[o, p] * z[p]
        f.slope[o, p] = f.linear[o, p]
    if len(f.features) > 0:
        sums = fill(0.0)
        for m in range(0, len(f.features), WIDTH):
            sums += load(f.weights, (o, m)) * load(f.covariances, (0, m))
        value += total(sums)
        for p in range(slopes):
            sums = fill(0.0)
            for m in range(0, len(f.features), WIDTH):
                sums += load(f.weights, (o, m)) * load(f.covariances, (1, m)) * load(f.gaps, (p, m))
            f.slope[o, p] += 2 * f.rates[p] * total(sums)
    f.value[o] = value


@inner
def _add_direct(f: PackedMap, o: int, z: np.ndarray, states: int, out: np.ndarray) -> None:
    """Add output o's derivative (N,) in the map's own parameters, at a fixed state."""
    width, size = len(z), len(f.whiten)
    own = out[f.column + o * (width + 1 + size) :]
    for p in range(width):
        own[p] += z[p]
    own[width] += 1.0
    for m in range(0, size - WIDTH + 1, WIDTH):
        store(own, width + 1 + m, load(own, width + 1 + m) + load(f.features, m))
    for m in range(size - size % WIDTH, size):
        own[width + 1 + m] += f.features[m]
    for p in range(width if size else 0):
        sums = fill(0.0)
        for m in range(0, len(f.features), WIDTH):
            gap = load(f.gaps, (p, m))
            sums += load(f.weights, (o, m)) * load(f.covariances, (1, m)) * (gap * gap * 2.0)
            sums += load(f.drift, (o, p, m)) * load(f.covariances, (0, m))
        out[f.column + len(f.linear) * (width + 1 + size) + p] += total(sums)
    for p in range(states if f.turn else 0):
        for q in range(states):
            out[f.turn + p * states + q] += (f.slope[o, p] - f.linear[o, p]) * z[q]


@inner
def _apply(matrix: np.ndarray, rows: np.ndarray, work: np.ndarray) -> None:
    """rows ← F rows, where F is the first D columns of `matrix`. Two outputs share each load."""
    size = len(rows)
    for n in range(0, rows.shape[1], WIDTH):
        for i in range(0, size, 2):
            other, first, second = min(i + 1, size - 1), fill(0.0), fill(0.0)
            for k in range(size):
                value = load(rows, (k, n))
                first += value * spread(matrix, (i, k))
                second += value * spread(matrix, (other, k))
            store(work, (i, 0), first)
            store(work, (i + 1, 0), second)
        for i in range(size):
            store(rows, (i, n), load(work, (i, 0)))


@inner
def _transform(matrix: np.ndarray, covariance: np.ndarray, work: np.ndarray) -> None:
    """covariance ← F covariance Fᵀ."""
    _apply(matrix, covariance, work)
    for i in range(len(covariance)):
        for j in range(i):
            covariance[i, j], covariance[j, i] = covariance[j, i], covariance[i, j]
    _apply(matrix, covariance, work)


@inner
def _narrow(state: Filter, foreseen: float, noise: float, feedback: np.ndarray) -> None:
    """The covariance after a correction whose error had these two variances. `feedback` (D,) is K's column."""
    reach, gain = state.reach[0], state.reach[1]
    for i in range(len(gain)):
        for j in range(i + 1):
            value = gain[i] * (gain[j] * foreseen - reach[j]) - reach[i] * gain[j]
            value += noise * (gain[i] - feedback[i]) * (gain[j] - feedback[j])
            state.covariance[i, j] = state.covariance[j, i] = state.covariance[i, j] + value


@inner
def _restart(noise: Noise, state: Filter, trial: int) -> None:
    size, sensitivity, own = len(noise.process), state.sensitivity, trial < len(noise.firsts)
    for d in range(size):
        state.z[d] = noise.firsts[trial, d] if own else noise.initial_mean[d]
        for k in range(size):
            state.covariance[d, k] = 0.0 if own else noise.initial_covariance[d, k]
        for n in range(0, sensitivity.shape[1], WIDTH):
            store(sensitivity, (d, n), fill(0.0))
        if own and sensitivity.shape[1]:
            sensitivity[d, noise.gain.size + trial * size + d] = 1.0


@entry
def run_predictor(
    f: PackedMap,
    h: PackedMap,
    noise: Noise,
    state: Filter,
    outputs: np.ndarray,
    inputs: np.ndarray,
    first: np.ndarray,
    errors: np.ndarray,
    variances: np.ndarray,
    states: np.ndarray,
    jacobian: np.ndarray,
) -> float:
    """Run over `outputs` (T, E) and `inputs` (T, U), afresh wherever `first` (T,) holds a trial's number, from 1.

    Fills `errors` and their `variances` (T, E), and the filtered `states` (T, D). Where an output is NaN, its error is
    minus the prediction. Unless `jacobian` (T E, N) is empty, its rows become the predictions' derivatives, with the
    error in the last column, all divided by the error's deviation. Returns the negative log likelihood, less
    its constant.
    """
    size, channels, z, covariance = len(noise.process), len(noise.observation), state.z, state.covariance
    derive, loss, sensitivity = len(jacobian) > 0, 0.0, state.sensitivity
    columns, known, noisy = sensitivity.shape[1], math.inf, False
    for e in range(channels):
        known = min(known, KNOWN * noise.observation[e])
    for d in range(size):
        noisy |= noise.process[d] > 0
    for t in range(len(outputs)):
        if first[t]:
            _restart(noise, state, first[t] - 1)
        copy(inputs[t], z[size:])
        doubt = 0.0
        for d in range(size):
            doubt += covariance[d, d]
        uncertain = noisy or doubt > known
        for e in range(channels):
            _covariances(h, z, derive)
            _output(h, e, z, size)
            slope, least, variance = h.slope[e], noise.observation[e], noise.observation[e]
            for i in range(size):
                state.reach[0, i] = 0.0
                for j in range(size if uncertain else 0):
                    state.reach[0, i] += covariance[i, j] * slope[j]
                variance += slope[i] * state.reach[0, i]
            variance, error = max(variance, least), outputs[t, e] - h.value[e]
            errors[t, e], variances[t, e] = error, variance
            if math.isnan(outputs[t, e]):
                errors[t, e] = -h.value[e]
                for i in range(size):
                    for j in range(size):
                        covariance[i, j] += least * noise.gain[i, e] * noise.gain[j, e]
                    uncertain |= noise.gain[i, e] != 0
                for n in range(0, columns if derive else 0, WIDTH):
                    store(jacobian, (t * channels + e, n), fill(0.0))
                continue
            surprise, weight = error * error / variance, 1.0
            if noise.dof > 0:
                surprise, weight = (
                    (noise.dof + 1) * math.log1p(surprise / noise.dof),
                    (noise.dof + 1) / (noise.dof + surprise),
                )
            loss += 0.5 * (surprise + math.log(variance))
            trust, gain = min(weight, 1.0) / variance, state.reach[1]
            for i in range(size):
                gain[i] = (state.reach[0, i] + noise.gain[i, e] * least) * trust
            if derive:
                row, scale = jacobian[t * channels + e], math.sqrt(weight / variance)
                for n in range(0, columns, WIDTH):
                    sums = fill(0.0)
                    for d in range(size):
                        sums += load(sensitivity, (d, n)) * spread(slope, d)
                    store(row, n, sums)
                _add_direct(h, e, z, size, row)
                for n in range(0, columns, WIDTH):
                    value = load(row, n)
                    for d in range(size):
                        store(sensitivity, (d, n), load(sensitivity, (d, n)) - value * spread(gain, d))
                    store(row, n, value * scale)
                for d in range(size):
                    sensitivity[d, d * channels + e] += error * least * trust
                row[columns - 1] = error * scale
            for d in range(size):
                z[d] += gain[d] * error
            if uncertain:
                _narrow(state, variance - least, least, noise.gain[:, e])
        copy(z[:size], states[t])
        _covariances(f, z, derive)
        for d in range(size):
            _output(f, d, z, size if derive or uncertain else 0)
        if derive:
            _apply(f.slope, sensitivity, state.work)
            for d in range(size):
                _add_direct(f, d, z, size, sensitivity[d])
        for d in range(size):
            z[d] = min(max(f.value[d], -FARTHEST_STATE), FARTHEST_STATE)
        if uncertain:
            _transform(f.slope, covariance, state.work)
            for d in range(size):
                covariance[d, d] += noise.process[d]
    return loss
