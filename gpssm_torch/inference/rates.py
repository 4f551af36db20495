"""The best estimate of each unit's rate: every member's readout at its mean state, averaged by the members' weights.

The states' Gaussians serve, and not sampled paths. A hidden unit's rate is the mean of a wide log-normal, which a few
paths estimate badly, and the tuning curves were learned as functions of the mean state.
"""

import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.inference.marginals import MarginalBatch, marginal_batches
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.ssm.member import Member


def expected_outputs(mixture: Mixture, series: Series, causal: bool) -> list[Tensor]:
    """For a model with counts: each trial's rates per bin (T, E), and the means of any other channels, in their units.

    Where no member's filter kept the state, they are NaN.
    """
    leader = mixture.leader
    empty = leader.marker.new_empty
    totals = [leader.marker.new_zeros(length, series.output_dim) for length in series.lengths]
    total_weights = [leader.marker.new_zeros(length, 1) for length in series.lengths]
    for member, weight in mixture.weighted_members():
        trials = [empty(length, series.output_dim) for length in series.lengths]
        for marginals in marginal_batches(member, series, causal):
            marginals.store(_expected_outputs(member, marginals), trials)
        for rates, total, total_weight in zip(trials, totals, total_weights, strict=True):
            is_sound = rates.isfinite().all(1, keepdim=True)
            total += weight * torch.where(is_sound, rates, 0.0)
            total_weight += weight * is_sound.to(total.dtype)
    return [total / total_weight for total, total_weight in zip(totals, total_weights, strict=True)]


def _expected_outputs(member: Member, marginals: MarginalBatch) -> Tensor:
    likelihood = member.likelihood
    means = marginals.means.double()
    rates = likelihood.expected_rates(marginals.batch, means, marginals.roots.double())
    rates = likelihood.through_readout(marginals.batch, means.unsqueeze(1), rates.unsqueeze(1))[:, 0]
    return likelihood.restore(rates)
