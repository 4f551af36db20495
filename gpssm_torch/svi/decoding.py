"""The noise of behaviour that is recorded beside a population.

A hand's path is smooth and precisely measured, so the bound gains most by giving it states of its own, and shrinking
its noise to nothing. The likelihood has no upper limit in that direction. The units then lose those states, and a
filter that has only spikes to go by meets dynamics that were learned from exact readings.

So the noise of a real channel takes no gradient steps. It is the variance of what the counts leave unknown about it:

    R ← R + ρ (⟨(y − ŷ)²⟩ − R),        ŷ = C E[x | the counts alone] + F u + d

which maximises the density of the behaviour given its decoded value. Behaviour still shapes the states, but is trusted
only as far as the units bear it out. Under Student's noise, the squares are weighted as EM weights them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.parallel import ParallelSmoother
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.svi.choices import Choices

INTERVAL = 8  # steps between updates. Each costs a sweep, and the error changes slowly
NUM_PATHS = 16  # their mean adds a sixteenth of the posterior's variance to the error


def ties_noise(model: Member, settings: Choices) -> bool:
    """Whether the noise of one session's real channels is their decoding error. The user can say otherwise."""
    is_stated = "observation_noise" in (*(settings.fixed or ()), *(settings.priors or ()))
    return model.likelihood.decodes and model.likelihood.log_noises()[0].requires_grad and not is_stated


@torch.no_grad()
def update_noise(
    model: Member, samples: Samples, smoother: Smoother, seed: int, rho: float, average: Callable[[Tensor], Tensor]
) -> None:
    """Take INTERVAL steps in R at once, on the batch of these `samples`. `smoother` is the one that drew them."""
    likelihood = model.likelihood
    batch = samples.batch
    counts_alone = batch._replace(outputs=torch.where(likelihood.count_channels, batch.outputs, torch.nan))
    if not isinstance(smoother, ParallelSmoother):  # a population's states are too many for particles
        smoother = KalmanSmoother(getattr(smoother, "backend", "auto"))
    predictive = auxiliary_model(model.transition, likelihood, counts_alone, model.dtype)
    states = smoother.run(predictive, NUM_PATHS, seed).states.double().mean(1, keepdim=True)

    ratios = likelihood.noise_ratios(batch, states)  # NaN for counts and gaps
    assert ratios is not None
    weights = samples.row_weights.unsqueeze(-1) * ratios.isfinite()
    total_excess = average((weights * (ratios - 1).nan_to_num(0.0, 0.0, 0.0)).sum((0, 1, 2)))
    total_weight = average(weights.sum((0, 1, 2)))
    mean_excess = total_excess / total_weight.clamp_min(torch.finfo(total_weight.dtype).tiny)
    share = 1 - (1 - rho) ** INTERVAL  # of the way, which that many steps would go
    likelihood.log_noises()[0].add_(torch.log1p(share * mean_excess))
