"""A population's rates, from the Gaussian smoother and the tuning curves."""

from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.smoothers.auxiliary import EmissionModel, auxiliary_model
from gpssm_torch.smoothers.kalman import gaussian_pass
from gpssm_torch.smoothers.parallel import ParallelSmoother, parallel_filter
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.member import Member


def own_rates(model: Member, batch: Batch, causal: bool = False) -> tuple[Tensor, Tensor]:
    """The mean states with the inputs (B, T, P), and the emission's expected rates (B, T, E).

    An unobserved unit's rate is the mean of a wide log-normal, which a few sampled paths estimate badly.
    """
    predictive = auxiliary_model(model.transition, model.likelihood, batch, model.dtype)
    assert isinstance(predictive, EmissionModel)
    if model.device.type == "cpu":
        result = gaussian_pass(predictive, model.backend)
    else:
        result = parallel_filter(predictive, None, ParallelSmoother.iterations, causal)
    means, roots = (part.double() for part in (result[:2] if causal else result.smoothed()))
    return join(means, batch.inputs), model.likelihood.expected_rates(batch, means, roots)


def mixed_rates(model: Member, batch: Batch, causal: bool) -> Tensor:
    """The rates (B, T, E) of the emission and of the tuning curves, by their shares."""
    z, rates = own_rates(model, batch, causal)
    rates = rates * (1 - sum(tuning.share for tuning in model.tunings))
    for tuning in model.tunings:
        rates += tuning.share * tuning.rates(z.flatten(0, 1), model.likelihood.get_buffer("ceiling")).view_as(rates)
    return rates
