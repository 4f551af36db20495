"""What a sweep's samples say about the states and the outputs, in the user's units."""

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference.rates import mixed_rates
from gpssm_torch.inference.results import StateEstimate
from gpssm_torch.inference.sweeps import LOOKAHEAD, pieces
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother


def rates_on(model: Member, series: Series, window: Window, causal: bool) -> Tensor:
    """`mixed_rates` (T, E) of a window, which is given some rows on either side."""
    trial, start, stop = window
    first, last = max(0, start - LOOKAHEAD), min(stop + LOOKAHEAD, series.lengths[trial])
    return mixed_rates(model, model.batch(series, [Window(trial, first, last)]), causal)[
        0, start - first : stop - first
    ]


def _with_masked_units(model: Member, series: Series, window: Window, mean: Tensor, causal: bool) -> Tensor:
    """`mean` (T, E), with better rates for the units that are missing beside others."""
    missing = np.isnan(series.outputs[window.trial][window.start : window.stop])
    masked = missing & ~missing.all(1, keepdims=True)
    if not (model.likelihood.counts and masked.any()):
        return mean
    rates = rates_on(model, series, window, causal)
    return torch.where(torch.from_numpy(masked).to(mean.device) & rates.isfinite(), rates, mean)


def estimate_states(
    model: Member, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool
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


def sampled_rates(model: Member, series: Series, samples: int, seed: int) -> list[Tensor]:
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
