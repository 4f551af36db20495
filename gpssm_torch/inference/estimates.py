"""What a sweep's samples say about the states and the outputs, in the user's units."""

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.inference.rates import expected_outputs
from gpssm_torch.inference.results import StateEstimate
from gpssm_torch.inference.sweeps import pieces
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed, seeded
from gpssm_torch.ssm.protocol import Smoother


def estimate_states(
    mixture: Mixture, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool
) -> list[StateEstimate]:
    """The leader's smoothed states for each trial, or if `causal`, its filtered ones."""
    leader = mixture.leader
    size = leader.transition.state_dim
    channels = leader.likelihood.output_dim
    rows = sum(series.lengths)
    job = f"A result of {samples} samples of {rows} rows"
    require_memory(8.0 * rows * (samples * size + channels), job, "Lower num_samples.", leader.device)

    empty = leader.marker.new_empty
    results = [StateEstimate(empty(samples, n, size), empty(n, channels), empty(n)) for n in series.lengths]
    for piece in pieces(leader, series, smoother, samples, seed, causal):
        batch = leader.batch(series, [piece.window])
        path_means = leader.likelihood.mean(batch, piece.states.double().unsqueeze(0))[0]
        result = results[piece.window.trial]
        span = slice(piece.window.start, piece.window.stop)
        result.states[:, span] = leader.transition.state_scaler.restore(piece.states)
        result.observation_mean[span] = leader.likelihood.restored_mean(path_means).mean(0)
        result.ess[span] = piece.ess
    means = [result.observation_mean for result in results]
    _improve_rates(mixture, series, means, causal, everywhere=leader.likelihood.has_full_readout)
    return results


def sampled_rates(mixture: Mixture, series: Series, smoother: Smoother, samples: int, seed: int) -> list[Tensor]:
    """For each trial, rates per bin (S, T, units), scaled so that their mean is the best estimate.

    They vary as the leader's smoothed paths do, and its draws of the readout. A path keeps its draw throughout.
    Channels of real values have no rate, and are left out.
    """
    leader = mixture.leader
    likelihood = leader.likelihood
    rows = sum(series.lengths)
    job = f"{samples} samples of {rows} rows"
    require_memory(8.0 * rows * samples * likelihood.output_dim, job, "Lower num_samples.", leader.device)

    results = [leader.marker.new_empty(samples, length, likelihood.output_dim) for length in series.lengths]
    for piece in pieces(leader, series, smoother, samples, seed):
        window = piece.window
        batch = leader.batch(series, [window])
        states = piece.states.double().unsqueeze(0)
        rates = likelihood.mean(batch, states)
        if likelihood.has_full_readout:
            with seeded(derive_seed(seed), leader.device):
                rates = likelihood.through_readout(batch, states, rates, drawn=True)
        results[window.trial][:, window.start : window.stop] = rates[0]

    best = [trial.mean(0) for trial in results]
    _improve_rates(mixture, series, best, False, everywhere=likelihood.readout is not None)
    for trial, mean in zip(results, best, strict=True):
        trial *= (mean / trial.mean(0)).nan_to_num(1.0, 1.0)
    if likelihood.is_mixed:
        return [trial[..., likelihood.count_channels] for trial in results]
    return results


def _improve_rates(mixture: Mixture, series: Series, means: list[Tensor], causal: bool, everywhere: bool) -> None:
    """Replace the paths' `means` (T, E) in place: everywhere, or else for the units that are missing beside others."""
    if not mixture.leader.likelihood.counts:
        return
    wanted = []
    for outputs in series.outputs:
        missing = np.isnan(outputs)
        wanted.append(np.ones_like(missing) if everywhere else missing & ~missing.all(1, keepdims=True))
    if not any(mask.any() for mask in wanted):
        return
    for mean, better, mask in zip(means, expected_outputs(mixture, series, causal), wanted, strict=True):
        usable = torch.from_numpy(mask).to(mean.device) & better.isfinite()
        mean.copy_(torch.where(usable, better, mean))
