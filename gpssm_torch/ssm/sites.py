"""The transition's function as a Pyro sample site, with its guide.

The site holds ε ~ N(0, I), and the whitened inducing values are w = mean + rootᵀ ε under the transition's q(u).
So the site's prior is q(u), whatever the transition has learned. The guide is ε ~ N(loc, L Lᵀ), under which

    w ~ N(mean + rootᵀ loc, rootᵀ L Lᵀ root).

`adopt` makes that the new q(u).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import pyro
import pyro.distributions as dist
import torch
from pyro.params import param_with_module_name
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from gpssm_torch.gp.laplace import LaplacePosterior
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics

GUIDE_SCALE = 0.1  # a guide that starts narrow gives early gradients less noise


class TransitionLike(Protocol):
    """What the sites use of a `Transition`, whose module imports this one."""

    gp: SparseGP
    linear: Tensor
    log_noise: nn.Parameter
    integrators: int
    laplace: LaplacePosterior | None

    @property
    def variance(self) -> str: ...

    def named_parameters(self) -> Iterator[tuple[str, nn.Parameter]]: ...

    def standardise(self, x: Any, inputs: Any) -> Tensor: ...

    def normal(self, mean: Tensor, variance: Tensor, like: Any) -> dist.TorchDistribution: ...


class GuideParameters(NamedTuple):
    """The guide's normal distribution of ε, for each of G outputs."""

    loc: Tensor  # (G, M)
    scale_tril: Tensor  # (G, M, M)


def sample_function(transition: TransitionLike, name: str, learn: bool) -> Callable[..., dist.TorchDistribution]:
    """See `Transition.pyro_model`."""
    posterior = transition.gp.posterior()
    log_noise: Tensor
    if learn:
        _register_parameters(transition, name)
        linear_part = _learnable_linear_part(transition, name)
        basis = transition.gp.basis()
        log_noise = transition.log_noise
    else:
        linear_part = transition.linear
        basis = posterior.basis
        log_noise = transition.log_noise.detach()
    epsilon = pyro.sample(name, dist.Normal(_site_zeros(transition), 1.0).to_event(2)).double()
    whitened = posterior.q.mean + (epsilon.unsqueeze(-2) @ posterior.q.root).squeeze(-2)

    def step(x: Any, inputs: Any = None) -> dist.TorchDistribution:
        z = transition.standardise(x, inputs)
        batch_shape = z.shape[:-1]
        rows = z.reshape(-1, z.shape[-1])
        features, unexplained = basis.project(rows)
        # With the batch dimensions in front, they broadcast against those of any plate around the site.
        features = features.transpose(0, 1).reshape(*batch_shape, len(features), -1)
        value = (features * whitened).sum(-1) * basis.amplitude
        if basis.mean is not None:
            value = value + basis.mean(rows).T.reshape(*batch_shape, -1)

        variance = log_noise.exp()
        if transition.variance != "rbf":
            # What the inducing values leave open cannot be a fixed-size site, so it joins the noise.
            variance = variance + unexplained.T.reshape(*batch_shape, -1) * basis.amplitude**2
        padding = (transition.integrators, 0)
        mean = linear(z, linear_part[:, :-1], linear_part[:, -1]) + pad(value, padding)
        return transition.normal(mean, pad(variance, padding), x)

    return step


def guide(transition: TransitionLike, name: str) -> None:
    """See `Transition.pyro_guide`."""
    loc, scale_tril = _guide_parameters(transition, name)
    pyro.sample(name, dist.MultivariateNormal(loc, scale_tril=scale_tril).to_event(1))


@torch.no_grad()
def adopt(transition: TransitionLike, name: str) -> None:
    """See `Transition.adopt_guide`."""
    store = pyro.get_param_store()
    if f"{name}.loc" not in store:
        raise ValueError(f"Pyro holds no guide named {name!r}. Train with pyro_guide({name!r}) first.")
    loc, scale_tril = _guide_parameters(transition, name)
    q = transition.gp.posterior().q
    mean = q.mean.unsqueeze(-1) + q.root.mT @ loc.unsqueeze(-1)
    covariance = (q.root.mT @ scale_tril) @ (scale_tril.mT @ q.root)
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    prior_precision = torch.diag_embed(torch.ones_like(loc))
    statistics = Statistics((precision @ mean).squeeze(-1), precision - prior_precision)
    transition.gp.variational_strategy.set_optimum(statistics)
    transition.laplace = None  # the guide is now the whole posterior
    if f"{name}.linear" in store:
        transition.linear[transition.integrators :] = store[f"{name}.linear"]

    # Under the new q(u), the same guide is ε ~ N(0, I).
    store[f"{name}.loc"] = torch.zeros_like(loc)
    store[f"{name}.scale"] = torch.ones_like(loc)
    store[f"{name}.lower"] = torch.zeros_like(prior_precision)


def _site_zeros(transition: TransitionLike) -> Tensor:
    """Zeros with the shape (G, M), dtype and device of ε."""
    return torch.zeros_like(transition.gp.variational_strategy._variational_distribution.natural_vec)


def _register_parameters(transition: TransitionLike, name: str) -> None:
    """Put θ in Pyro's store."""
    store: Any = pyro.get_param_store()
    for local_name, parameter in transition.named_parameters():
        if not parameter.requires_grad:
            continue
        key = param_with_module_name(name, local_name)
        if key in store and store[key].unconstrained() is not parameter:  # Pyro would silently keep the first owner
            raise ValueError(
                f"The name {name!r} belongs to another transition. Choose another, or call pyro.clear_param_store()."
            )
        pyro.param(key, parameter)


def _learnable_linear_part(transition: TransitionLike, name: str) -> Tensor:
    """[A B b], with all but the integrators' rows as a Pyro parameter."""
    integrators = transition.integrators
    learned_rows = pyro.param(f"{name}.linear", lambda: transition.linear[integrators:].clone())
    return torch.cat([transition.linear[:integrators], learned_rows])


def _guide_parameters(transition: TransitionLike, name: str) -> GuideParameters:
    """From Pyro's store, where the factor L is a positive scale for each row times a unit lower triangle."""
    zeros = _site_zeros(transition)
    loc = pyro.param(f"{name}.loc", zeros.clone)
    if loc.shape != zeros.shape:
        raise ValueError(f"The name {name!r} belongs to another transition's guide. Choose another.")
    scale = pyro.param(f"{name}.scale", lambda: zeros + GUIDE_SCALE, constraint=dist.constraints.positive)
    lower = pyro.param(f"{name}.lower", lambda: torch.diag_embed(zeros))
    unit_triangle = lower.tril(-1) + torch.diag_embed(zeros + 1)
    return GuideParameters(loc, scale.unsqueeze(-1) * unit_triangle)
