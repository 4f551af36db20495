"""A population's rates, from the Gaussian smoother and the tuning curves."""

from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.smoothers.auxiliary import EmissionModel, auxiliary_model
from gpssm_torch.smoothers.kalman import gaussian_pass
from gpssm_torch.smoothers.parallel import ParallelSmoother, parallel_filter
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.member import Member


def emission_rates(member: Member, batch: Batch, causal: bool = False) -> tuple[Tensor, Tensor]:
    """The mean states with the inputs (B, T, P), and the emission's expected rates (B, T, E).

    An unobserved unit's rate is the mean of a wide log-normal, which a few sampled paths estimate badly.
    """
    predictive = auxiliary_model(member.transition, member.likelihood, batch, member.dtype)
    assert isinstance(predictive, EmissionModel)
    if member.device.type == "cpu":
        filtered = gaussian_pass(predictive, member.backend)
    else:
        filtered = parallel_filter(predictive, None, ParallelSmoother.iterations, causal)
    if causal:
        means = filtered.means
        roots = filtered.roots
    else:
        means, roots = filtered.smoothed()
    rates = member.likelihood.expected_rates(batch, means.double(), roots.double())
    return join(means.double(), batch.inputs), rates


def mixed_rates(member: Member, batch: Batch, causal: bool) -> Tensor:
    """The rates (B, T, E) of the emission and of the tuning curves, by their shares."""
    z, rates = emission_rates(member, batch, causal)
    emission_share = 1 - sum(tuning.share for tuning in member.tunings)
    rates = rates * emission_share
    for tuning in member.tunings:
        tuned = tuning.rates(z.flatten(0, 1), member.likelihood.get_buffer("ceiling"))
        rates += tuning.share * tuned.view_as(rates)
    return rates
