"""What a sweep's samples say about the states and the outputs, in the user's units."""

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference.rates import mixed_rates
from gpssm_torch.inference.results import StateEstimate
from gpssm_torch.inference.sweeps import LOOKAHEAD, Piece, pieces
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother


def estimate_states(
    member: Member, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool
) -> list[StateEstimate]:
    """Smoothed states for each trial, or if `causal`, filtered ones."""
    size = member.transition.state_dim
    channels = member.likelihood.output_dim
    rows = sum(series.lengths)
    job = f"A result of {samples} samples of {rows} rows"
    require_memory(8.0 * rows * (samples * size + channels), job, "Lower num_samples.", member.device)

    empty = member.marker.new_empty
    results = [StateEstimate(empty(samples, n, size), empty(n, channels), empty(n)) for n in series.lengths]
    for piece in pieces(member, series, smoother, samples, seed, causal):
        window = piece.window
        mean = member.likelihood.restored_mean(_path_means(member, series, piece)).mean(0)
        result = results[window.trial]
        span = slice(window.start, window.stop)
        result.states[:, span] = member.transition.state_scaler.restore(piece.states)
        result.observation_mean[span] = _with_masked_units(member, series, window, mean, causal)
        result.ess[span] = piece.ess
    return results


def sampled_rates(member: Member, series: Series, samples: int, seed: int) -> list[Tensor]:
    """For each trial, rates per bin (S, T, E) along smoothed paths, scaled so that their mean is the best estimate."""
    rows = sum(series.lengths)
    channels = member.likelihood.output_dim
    job = f"{samples} samples of {rows} rows"
    require_memory(8.0 * rows * samples * channels, job, "Lower num_samples.", member.device)

    results = [member.marker.new_empty(samples, length, channels) for length in series.lengths]
    for piece in pieces(member, series, member.smoother, samples, seed):
        window = piece.window
        rates = _path_means(member, series, piece)
        mean = rates.mean(0)
        if member.tunings:
            best = _rates_on(member, series, window, False)
        else:
            best = _with_masked_units(member, series, window, mean, False)
        results[window.trial][:, window.start : window.stop] = rates * (best / mean).nan_to_num(1.0, 1.0)
    return results


def _path_means(member: Member, series: Series, piece: Piece) -> Tensor:
    """The standardised mean observation (S, T, E) along each of a piece's paths."""
    batch = member.batch(series, [piece.window])
    return member.likelihood.mean(batch, piece.states.double().unsqueeze(0))[0]


def _rates_on(member: Member, series: Series, window: Window, causal: bool) -> Tensor:
    """`mixed_rates` (T, E) of a window, which is given some rows on either side."""
    first = max(0, window.start - LOOKAHEAD)
    last = min(window.stop + LOOKAHEAD, series.lengths[window.trial])
    batch = member.batch(series, [Window(window.trial, first, last)])
    return mixed_rates(member, batch, causal)[0, window.start - first : window.stop - first]


def _with_masked_units(member: Member, series: Series, window: Window, mean: Tensor, causal: bool) -> Tensor:
    """`mean` (T, E), with better rates for the units that are missing beside others."""
    missing = np.isnan(series.outputs[window.trial][window.start : window.stop])
    masked = missing & ~missing.all(1, keepdims=True)
    if not member.likelihood.counts or not masked.any():
        return mean
    rates = _rates_on(member, series, window, causal)
    usable = torch.from_numpy(masked).to(mean.device) & rates.isfinite()
    return torch.where(usable, rates, mean)
