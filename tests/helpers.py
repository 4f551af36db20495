import numpy as np
import torch

import gpssm_torch as gpssm


def fit(y, inputs=None, **settings):
    return gpssm.fit(y, inputs, progress=False, **settings)


def kink_scores(model):
    """RMSE and mean log density of the true next state, on fresh states."""
    states = torch.tensor(gpssm.systems.kink(20_001, seed=99).states)
    following = model.transition(states[:-1])
    return (following.mean - states[1:]).square().mean().sqrt().item(), following.log_prob(states[1:]).mean().item()


def rmse(predicted, actual):
    return float(np.sqrt(np.nanmean((np.asarray(predicted) - np.asarray(actual)) ** 2)))


def same_state(first, second):
    """Whether every member has the same tensors, posterior and bands."""

    def tensors(model):
        doubts = [root for part in (model.transition, model.likelihood) for root in (part.laplace or ())[:2]]
        bands = [torch.as_tensor(value) for band in model.calibrations for value in band]
        return [*model.state_dict().values(), *doubts, *bands]

    def of_mixture(mixture):
        return [torch.tensor(mixture.weights), *(tensor for member in mixture.members for tensor in tensors(member))]

    a, b = of_mixture(first.mixture), of_mixture(second.mixture)
    return first.state_dict().keys() == second.state_dict().keys() and len(a) == len(b) and all(map(torch.equal, a, b))


def taught(function, state_dim, reach=3.0, noise=1e-4, num_inducing=60):
    """A model whose q(u) comes from plain regression on a known map, with no smoothing."""
    transition = gpssm.Transition(state_dim, num_inducing=num_inducing)
    strategy = transition.gp.variational_strategy
    strategy.inducing_points.data *= reach / 2
    transition.gp.covar_module.base_kernel.lengthscale = 2.0 * reach
    transition.gp.covar_module.outputscale = 30.0
    x = reach * (2 * torch.rand(2000, state_dim, generator=torch.Generator().manual_seed(0)).double() - 1)
    strategy.set_optimum(strategy.statistics(x, function(x).T, noise))
    return gpssm.GPSSM(transition, gpssm.LinearLikelihood(state_dim, state_dim))
