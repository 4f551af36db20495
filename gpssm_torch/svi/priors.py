"""The log prior of θ, which is added to the bound. The paper has none."""

import math
from collections.abc import Collection, Sequence

from torch import Tensor

from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.svi.choices import Choices

# The default kernel's log-normal priors, in standard units: the median, and the standard deviation of the logarithm.
# They expect a small and smooth departure from the linear part, and are wide enough for the data to overrule that.
HYPERPRIORS = {"outputscale": (0.03, 3.0), "lengthscale": (4.0, 1.5)}


def log_prior(model: Member, gps: Sequence[SparseGP], settings: Choices) -> Tensor | float:
    """Up to a constant: the priors registered with GPyTorch, the default kernel's, and the user's `priors`."""
    users_priors = settings.priors or {}
    total: Tensor | float = 0.0
    for gp in gps:
        for _, module, prior, value_of, _ in gp.named_priors():
            total = total + prior.log_prob(value_of(module)).sum()
    if settings.kernel is None:
        total = total + _default_kernel_log_prior(model.transition.gp, overridden=users_priors)
    return total + parameters.log_prior(model, users_priors)


def _default_kernel_log_prior(gp: SparseGP, overridden: Collection[str]) -> Tensor | float:
    """Without it, a GP that the data do not need would vanish, and claim that the system is exactly linear."""
    kernel = gp.covar_module
    logarithms = {  # the default kernel's raw parameters are logarithms
        "outputscale": kernel.raw_outputscale,
        "lengthscale": getattr(kernel.base_kernel, "raw_lengthscale", None),
    }
    squares: Tensor | float = 0.0
    for name, (median, log_std) in HYPERPRIORS.items():
        logarithm = logarithms[name]
        if logarithm is None or name in overridden:
            continue
        standardised = (logarithm - math.log(median)) / log_std
        squares = squares + standardised.square().sum()
    return -0.5 * squares
