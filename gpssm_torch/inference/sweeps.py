"""Filtering and smoothing with a trained model, over series of any length in bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference.rates import mixed_rates
from gpssm_torch.inference.results import StateEstimate
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.parts import Parts
from gpssm_torch.ssm.protocol import Cloud, Smoother, Sweep

BLOCK_VALUES = 2**24  # about how many numbers one sweep may hold
LOOKAHEAD = 100  # rows past a block's end that inform its samples


class Diverged(ValueError):
    """A filter or a simulation left the range of finite numbers."""


class Piece(NamedTuple):
    """A sweep's results for one window."""

    window: Window
    states: Tensor  # (S, T, D)
    log_evidence: Tensor  # (T,)
    ess: Tensor  # (T,)
    cloud: Cloud  # the filter at the window's last row, if the series is a single trial


def sweep(
    model: Parts, batch: Batch, smoother: Smoother, samples: int, seed: int, start: Cloud | None, causal: bool = False
) -> Sweep:
    """Run the predictive model, and refuse a result that is not finite."""
    predictive = auxiliary_model(model.transition, model.likelihood, batch, model.dtype)
    result = smoother.run(predictive, samples, seed, start=start, causal=causal)
    if not bool((result.log_evidence.sum() + result.states.sum()).isfinite()):
        raise Diverged(
            "The filter lost the state: these data are impossible under the model. Check that y and inputs have the "
            "training data's columns and units."
        )
    return result


def _block_rows(model: Parts, smoother: Smoother, samples: int, causal: bool) -> int:
    size, channels = model.transition.state_dim, model.likelihood.output_dim
    if samples and not causal and model.transition.integrators and isinstance(smoother, ParticleSmoother):
        return 2 * LOOKAHEAD  # noiseless states tie paths to their ancestry, which thins out with length
    trace = getattr(smoother, "num_particles", size) * (3 * size + 3) if samples else 0
    return max(2 * LOOKAHEAD, BLOCK_VALUES // (trace + 3 * samples * (size + channels) + 20 * channels + 100))


def similar_lengths(windows: list[Window], rows: int) -> Iterator[list[Window]]:
    """Trials of similar length, as many to a batch as `rows` allows."""
    group: list[Window] = []
    for window in sorted(windows, key=lambda w: w.stop):
        if group and ((len(group) + 1) * window.stop > rows or window.stop > 2 * group[0].stop):
            yield group
            group = []
        group.append(window)
    if group:
        yield group


def pieces(
    model: Parts, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool = False
) -> Iterator[Piece]:
    """Sweep short trials together, and long ones block by block with the filter carried across."""
    rows = _block_rows(model, smoother, samples, causal)
    for group in similar_lengths([w for w in series.whole() if w.stop <= rows], rows):
        result = sweep(
            model, model.batch(series, group), smoother, samples, derive_seed(seed, group[0].trial), None, causal
        )
        for b, window in enumerate(group):
            kept = slice(window.stop)
            yield Piece(
                window, result.states[b, :, kept], result.log_evidence[b, kept], result.ess[b, kept], result.cloud
            )
    for trial, _, length in (w for w in series.whole() if w.stop > rows):
        cloud = None
        for start in range(0, length, rows):
            stop, overlap, block_seed = min(start + rows, length), min(start, 1), derive_seed(seed, trial, start)
            end = stop if causal or not samples else min(stop + LOOKAHEAD, length)
            batch = model.batch(series, [Window(trial, start - overlap, end)])
            result = filtered = sweep(model, batch, smoother, samples, block_seed, cloud, causal)
            if end > stop:
                batch = model.batch(series, [Window(trial, start - overlap, stop)])
                filtered = sweep(model, batch, smoother, 0, block_seed, cloud)
            cloud, kept = filtered.cloud, slice(overlap, overlap + stop - start)
            parts = result.states[0, :, kept], result.log_evidence[0, kept], result.ess[0, kept]
            yield Piece(Window(trial, start, stop), *parts, cloud)


def log_probs(model: Parts, series: Series, smoother: Smoother, seed: int) -> list[Tensor]:
    """One-step log densities (T,) for each trial."""
    results = [model.marker.new_empty(length) for length in series.lengths]
    for (trial, start, stop), _, log_evidence, _, _ in pieces(model, series, smoother, 0, seed):
        results[trial][start:stop] = log_evidence
    return results


def rates_on(model: Parts, series: Series, window: Window, causal: bool) -> Tensor:
    """`mixed_rates` (T, E) of a window, which is given some rows on either side."""
    trial, start, stop = window
    first, last = max(0, start - LOOKAHEAD), min(stop + LOOKAHEAD, series.lengths[trial])
    return mixed_rates(model, model.batch(series, [Window(trial, first, last)]), causal)[
        0, start - first : stop - first
    ]


def _with_masked_units(model: Parts, series: Series, window: Window, mean: Tensor, causal: bool) -> Tensor:
    """`mean` (T, E), with better rates for the units that are missing beside others."""
    missing = np.isnan(series.outputs[window.trial][window.start : window.stop])
    masked = missing & ~missing.all(1, keepdims=True)
    if not (model.likelihood.counts and masked.any()):
        return mean
    rates = rates_on(model, series, window, causal)
    return torch.where(torch.from_numpy(masked).to(mean.device) & rates.isfinite(), rates, mean)


def estimates(
    model: Parts, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool
) -> list[StateEstimate]:
    """Smoothed states for each trial, or if `causal`, filtered ones."""
    size, channels, rows = model.transition.state_dim, model.likelihood.output_dim, sum(series.lengths)
    what = f"A result of {samples} samples of {rows} rows"
    require_memory(8.0 * rows * (samples * size + channels), what, "Lower num_samples.", model.device)
    results = [
        StateEstimate(
            model.marker.new_empty(samples, length, size),
            model.marker.new_empty(length, channels),
            model.marker.new_empty(length),
        )
        for length in series.lengths
    ]
    for window, states, _, ess, _ in pieces(model, series, smoother, samples, seed, causal):
        result, kept = results[window.trial], slice(window.start, window.stop)
        means = model.likelihood.mean(model.batch(series, [window]), states.double().unsqueeze(0))[0]
        mean = _with_masked_units(model, series, window, model.likelihood.restored_mean(means).mean(0), causal)
        result.states[:, kept] = model.transition.state_scaler.restore(states)
        result.observation_mean[kept], result.ess[kept] = mean, ess
    return results


def sampled_rates(model: Parts, series: Series, samples: int, seed: int) -> list[Tensor]:
    """For each trial, rates per bin (S, T, E) along smoothed paths, scaled so that their mean is the best estimate."""
    rows, channels = sum(series.lengths), model.likelihood.output_dim
    require_memory(
        8.0 * rows * samples * channels, f"{samples} samples of {rows} rows", "Lower num_samples.", model.device
    )
    results = [model.marker.new_empty(samples, length, channels) for length in series.lengths]
    for window, states, *_ in pieces(model, series, model.smoother, samples, seed):
        rates = model.likelihood.mean(model.batch(series, [window]), states.double().unsqueeze(0))[0]
        mean = rates.mean(0)
        best = (
            rates_on(model, series, window, False)
            if model.tunings
            else _with_masked_units(model, series, window, mean, False)
        )
        results[window.trial][:, window.start : window.stop] = rates * (best / mean).nan_to_num(1.0, 1.0)
    return results


def final_cloud(model: Parts, series: Series, smoother: Smoother, seed: int) -> Cloud:
    """The filter after the last row of a single trial."""
    for piece in pieces(model, series, smoother, 0, seed):
        cloud = piece.cloud
    return cloud
