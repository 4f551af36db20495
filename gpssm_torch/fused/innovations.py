"""A model's prediction errors with the states integrated out, and their derivatives in its parameters.

This is the prediction-error method (Ljung, 1999) on a model in innovations form:

    e = y − h(x, u),        x ← f(x + K e, u).

K = 0 is a free run. An extended Kalman filter on top carries the covariance V of what is unknown about x: the first
state, gaps, and any process noise. Channels are taken one at a time. For a channel with the noise variance r, the
slope H of h, and its column K of the gain,

    c = V Hᵀ,        s = H c + r,        g = (c + K r) / s,
    x ← x + g e,        V ← (I − g H) V (I − g H)ᵀ + r (g − K) (g − K)ᵀ,

and the loss gains (e² / s + log s) / 2. A missing value leaves x alone, and adds r K Kᵀ to V. After the last channel,
V ← F V Fᵀ + Q, for the slope F of f. Student's noise weights each error, as reweighted least squares does.

The sensitivity X = dx/dθ is propagated forwards, with c and s held fixed:

    J = H X + ∂h/∂θ,        X ← X − g J + (e r / s) ∂K/∂θ,        and between rows X ← F X + ∂f/∂θ.

J is the derivative of one prediction, and a row of the Jacobian that Gauss-Newton needs.
"""

import math
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.functions import fill
from gpssm_torch.fused.lanes import WIDTH, load, load_one, store
from gpssm_torch.fused.linalg import copy
from gpssm_torch.fused.maps import PackedMap, add_parameter_derivatives, evaluate_kernel, evaluate_output
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import entry, inner

NEGLIGIBLE_VARIANCE = 1e-9  # a state's variance below this share of the noise counts as none, which spares V's algebra
LARGEST_STATE = 1e6  # in standard units. An unstable model then gets a huge loss, and not an overflow

# The rows of `Filter.reach`.
CROSS_COVARIANCE = 0
TOTAL_GAIN = 1


class PredictorNoise(NamedTuple):
    """All of a model but its two maps."""

    gain: np.ndarray  # (D, E): K. Its columns come first in the Jacobian
    observation: np.ndarray  # (E,): r, the variance of e once the state is known
    process: np.ndarray  # (D,): the diagonal of Q
    dof: float  # Student's ν, or 0 for Gaussian noise
    initial_mean: np.ndarray  # (D,)
    initial_covariance: np.ndarray  # (D, D)
    firsts: np.ndarray  # (trials, D): the first states of the leading trials, as parameters. Their columns follow K's


class PredictorState(NamedTuple):
    """What carries over from one call to the next, and scratch space. N is the number of columns, padded."""

    z: np.ndarray  # (P,): the state, then the inputs
    covariance: np.ndarray  # (D, D padded): V
    sensitivity: np.ndarray  # (D, N): X
    work: np.ndarray  # (D + 1, WIDTH)
    reach: np.ndarray  # (2, D): c and g


@inner
def _premultiply(matrix: np.ndarray, rows: np.ndarray, work: np.ndarray) -> None:
    """rows ← F rows, where F is the first D columns of `matrix`. Two rows of F share each load.

    For an odd D the last row is computed twice, which is why `work` has a spare row.
    """
    size = len(rows)
    for n in range(0, rows.shape[1], WIDTH):
        for i in range(0, size, 2):
            partner = min(i + 1, size - 1)
            row_sum = fill(0.0)
            partner_sum = fill(0.0)
            for k in range(size):
                block = load(rows, (k, n))
                row_sum += block * load_one(matrix, (i, k))
                partner_sum += block * load_one(matrix, (partner, k))
            store(work, (i, 0), row_sum)
            store(work, (i + 1, 0), partner_sum)
        for i in range(size):
            store(rows, (i, n), load(work, (i, 0)))


@inner
def _transform_covariance(matrix: np.ndarray, covariance: np.ndarray, work: np.ndarray) -> None:
    """V ← F V Fᵀ, as F (F V)ᵀ."""
    _premultiply(matrix, covariance, work)
    for i in range(len(covariance)):
        for j in range(i):
            below = covariance[i, j]
            covariance[i, j] = covariance[j, i]
            covariance[j, i] = below
    _premultiply(matrix, covariance, work)


@inner
def _correct_covariance(
    state: PredictorState, predicted_variance: float, noise_variance: float, feedback: np.ndarray
) -> None:
    """V after a correction, with its products multiplied out. The arguments are H c, r, and the column (D,) of K."""
    cross = state.reach[CROSS_COVARIANCE]
    gain = state.reach[TOTAL_GAIN]
    for i in range(len(gain)):
        for j in range(i + 1):
            change = gain[i] * (gain[j] * predicted_variance - cross[j]) - cross[i] * gain[j]
            change += noise_variance * (gain[i] - feedback[i]) * (gain[j] - feedback[j])
            state.covariance[i, j] = state.covariance[j, i] = state.covariance[i, j] + change


@inner
def _start_trial(noise: PredictorNoise, state: PredictorState, trial: int) -> None:
    """A trial's first state is a parameter, and then certain, or else a draw from the initial distribution."""
    size = len(noise.process)
    columns = state.sensitivity.shape[1]
    is_parameter = trial < len(noise.firsts)
    for d in range(size):
        state.z[d] = noise.firsts[trial, d] if is_parameter else noise.initial_mean[d]
        for k in range(size):
            state.covariance[d, k] = 0.0 if is_parameter else noise.initial_covariance[d, k]
        for n in range(0, columns, WIDTH):
            store(state.sensitivity, (d, n), fill(0.0))
        if is_parameter and columns > 0:
            state.sensitivity[d, noise.gain.size + trial * size + d] = 1.0


@spliced
def _negligible_variance(noise: PredictorNoise) -> float:
    """The trace of V up to which the state counts as known."""
    threshold = math.inf
    for e in range(len(noise.observation)):
        threshold = min(threshold, NEGLIGIBLE_VARIANCE * noise.observation[e])
    return threshold


@spliced
def _has_process_noise(noise: PredictorNoise) -> bool:
    result = False
    for d in range(len(noise.process)):
        result |= noise.process[d] > 0
    return result


@spliced
def _trace(covariance: np.ndarray) -> float:
    result = 0.0
    for d in range(len(covariance)):
        result += covariance[d, d]
    return result


@spliced
def _error_variance(state: PredictorState, slope: np.ndarray, noise_variance: float, uncertain: bool) -> float:
    """Set c, and return s."""
    size = len(state.covariance)
    cross = state.reach[CROSS_COVARIANCE]
    variance = noise_variance
    for i in range(size):
        cross[i] = 0.0
        if uncertain:
            for j in range(size):
                cross[i] += state.covariance[i, j] * slope[j]
        variance += slope[i] * cross[i]
    return max(variance, noise_variance)  # rounding can leave V indefinite


@spliced
def _miss_feedback(noise: PredictorNoise, e: int, noise_variance: float, covariance: np.ndarray) -> bool:
    """V ← V + r K Kᵀ, for a missing value of channel e. Returns whether that added anything."""
    feeds_back = False
    for i in range(len(covariance)):
        for j in range(len(covariance)):
            covariance[i, j] += noise_variance * noise.gain[i, e] * noise.gain[j, e]
        feeds_back |= noise.gain[i, e] != 0
    return feeds_back


@spliced
def _loss_and_weight(error: float, variance: float, dof: float) -> tuple[float, float]:
    """Twice an error's negative log density, less its constant, and the error's weight in least squares."""
    square = error * error / variance
    deviance = square
    weight = 1.0
    if dof > 0:
        deviance = (dof + 1) * math.log1p(square / dof)
        weight = (dof + 1) / (dof + square)
    return deviance + math.log(variance), weight


@spliced
def _differentiate_prediction(h: PackedMap, e: int, state: PredictorState, out: np.ndarray) -> None:
    """J = H X + ∂h/∂θ for channel e, into `out` (N,)."""
    size = len(state.sensitivity)
    for n in range(0, len(out), WIDTH):
        through_state = fill(0.0)
        for d in range(size):
            through_state += load(state.sensitivity, (d, n)) * load_one(h.slope, (e, d))
        store(out, n, through_state)
    add_parameter_derivatives(h, e, state.z, size, out)


@spliced
def _correct_sensitivity(sensitivity: np.ndarray, gain: np.ndarray, derivative: np.ndarray, scale: float) -> None:
    """X ← X − g J, and in the same pass J ← scale J."""
    for n in range(0, len(derivative), WIDTH):
        block = load(derivative, n)
        for d in range(len(gain)):
            store(sensitivity, (d, n), load(sensitivity, (d, n)) - block * load_one(gain, d))
        store(derivative, n, block * scale)


@spliced
def _correct(
    h: PackedMap,
    e: int,
    noise: PredictorNoise,
    state: PredictorState,
    error: float,
    variance: float,
    weight: float,
    jacobian: np.ndarray,
    row: int,
) -> None:
    """Correct x by channel e's error. Unless `jacobian` is empty, correct X too, and fill that `row` of it."""
    size, channels = noise.gain.shape
    noise_variance = noise.observation[e]
    precision = min(weight, 1.0) / variance  # an outlier moves the state less, but no error moves it more
    cross = state.reach[CROSS_COVARIANCE]
    gain = state.reach[TOTAL_GAIN]
    for i in range(size):
        gain[i] = (cross[i] + noise.gain[i, e] * noise_variance) * precision
    if len(jacobian) > 0:
        derivative = jacobian[row]
        scale = math.sqrt(weight / variance)
        _differentiate_prediction(h, e, state, derivative)
        _correct_sensitivity(state.sensitivity, gain, derivative, scale)
        for d in range(size):
            state.sensitivity[d, d * channels + e] += error * noise_variance * precision  # the column of K[d, e]
        derivative[len(derivative) - 1] = error * scale
    for d in range(size):
        state.z[d] += gain[d] * error


@spliced
def _advance(f: PackedMap, process: np.ndarray, state: PredictorState, derive: bool, uncertain: bool) -> None:
    """Move x to the next row, with X if `derive`, and V if `uncertain`."""
    size = len(process)
    num_slopes = size if derive or uncertain else 0
    evaluate_kernel(f, state.z, derive)
    for d in range(size):
        evaluate_output(f, d, state.z, num_slopes)
    if derive:
        _premultiply(f.slope, state.sensitivity, state.work)
        for d in range(size):
            add_parameter_derivatives(f, d, state.z, size, state.sensitivity[d])
    for d in range(size):
        state.z[d] = min(max(f.value[d], -LARGEST_STATE), LARGEST_STATE)
    if uncertain:
        _transform_covariance(f.slope, state.covariance, state.work)
        for d in range(size):
            state.covariance[d, d] += process[d]


@entry
def run_predictor(
    f: PackedMap,
    h: PackedMap,
    noise: PredictorNoise,
    state: PredictorState,
    outputs: np.ndarray,
    inputs: np.ndarray,
    first: np.ndarray,
    errors: np.ndarray,
    variances: np.ndarray,
    states: np.ndarray,
    jacobian: np.ndarray,
) -> float:
    """Run over `outputs` (T, E) and `inputs` (T, U), starting anew wherever `first` (T,) holds a trial's number.

    Trials are numbered from 1, and `first` is 0 elsewhere. Fills `errors` and their `variances` (T, E), and the
    filtered `states` (T, D). Where an output is NaN, its error is minus the prediction. Unless `jacobian` (T E, N) is
    empty, its rows become the predictions' derivatives, with the error in the last column, all divided by the error's
    deviation. Returns the negative log likelihood, less its constant.
    """
    size, channels = noise.gain.shape
    derive = len(jacobian) > 0
    negligible_variance = _negligible_variance(noise)
    has_process_noise = _has_process_noise(noise)
    loss = 0.0
    for t in range(len(outputs)):
        if first[t] > 0:
            _start_trial(noise, state, first[t] - 1)
        copy(inputs[t], state.z[size:])
        total_variance = _trace(state.covariance)
        uncertain = has_process_noise or total_variance > negligible_variance
        for e in range(channels):
            row = t * channels + e
            noise_variance = noise.observation[e]
            evaluate_kernel(h, state.z, derive)
            evaluate_output(h, e, state.z, size)
            variance = _error_variance(state, h.slope[e], noise_variance, uncertain)
            variances[t, e] = variance
            if math.isnan(outputs[t, e]):
                errors[t, e] = -h.value[e]
                uncertain |= _miss_feedback(noise, e, noise_variance, state.covariance)
                if derive:
                    for n in range(0, jacobian.shape[1], WIDTH):
                        store(jacobian, (row, n), fill(0.0))
                continue
            error = outputs[t, e] - h.value[e]
            errors[t, e] = error
            twice_loss, weight = _loss_and_weight(error, variance, noise.dof)
            loss += 0.5 * twice_loss
            _correct(h, e, noise, state, error, variance, weight, jacobian, row)
            if uncertain:
                _correct_covariance(state, variance - noise_variance, noise_variance, noise.gain[:, e])
        copy(state.z[:size], states[t])
        _advance(f, noise.process, state, derive, uncertain)
    return loss
