"""The transition's function as a Pyro sample site, with its guide.

The site holds ε ~ N(0, I), and the whitened inducing values are w = mean + rootᵀ ε under the transition's q(u).
"""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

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


class Host(Protocol):
    """What the sites use of a `Transition`."""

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


def _shape(transition: Host) -> Tensor:
    return torch.zeros_like(transition.gp.variational_strategy._variational_distribution.natural_vec)


def _register(transition: Host, name: str) -> Tensor:
    """Put θ in Pyro's store and return the learnable linear part."""
    store: Any = pyro.get_param_store()
    for local_name, parameter in transition.named_parameters():
        key = param_with_module_name(name, local_name)
        if not parameter.requires_grad:
            continue
        if key in store and store[key].unconstrained() is not parameter:  # Pyro would silently keep the first owner
            raise ValueError(
                f"The name {name!r} belongs to another transition. Choose another, or call pyro.clear_param_store()."
            )
        pyro.param(key, parameter)
    tied = transition.linear[: transition.integrators]
    return torch.cat([tied, pyro.param(f"{name}.linear", lambda: transition.linear[len(tied) :].clone())])


def sample_function(transition: Host, name: str, learn: bool) -> Callable[..., dist.TorchDistribution]:
    """See `Transition.pyro_model`."""
    posterior = transition.gp.posterior()
    basis, weights, log_noise = posterior.basis, transition.linear, transition.log_noise.detach()
    if learn:
        weights, basis, log_noise = _register(transition, name), transition.gp.basis(), transition.log_noise
    draw = pyro.sample(name, dist.Normal(_shape(transition), 1.0).to_event(2)).double()
    whitened = posterior.q.mean + (draw.unsqueeze(-2) @ posterior.q.root).squeeze(-2)

    def step(x: Any, inputs: Any = None) -> dist.TorchDistribution:
        z = transition.standardise(x, inputs)
        rows, flat = z.shape[:-1], z.reshape(-1, z.shape[-1])
        features, residual = basis.project(flat)
        value = (features.transpose(0, 1).reshape(*rows, len(features), -1) * whitened).sum(-1) * basis.amplitude
        if basis.mean is not None:
            value = value + basis.mean(flat).T.reshape(*rows, -1)
        # What the inducing values leave open cannot be a fixed-size site, so it joins the noise.
        variance = log_noise.exp() + (transition.variance != "rbf") * residual.T.reshape(*rows, -1) * basis.amplitude**2
        padding = (transition.integrators, 0)
        mean = linear(z, weights[:, :-1], weights[:, -1]) + pad(value, padding)
        return transition.normal(mean, pad(variance, padding), x)

    return step


def _guide_parameters(transition: Host, name: str) -> tuple[Tensor, Tensor]:
    zeros = _shape(transition)
    loc = pyro.param(f"{name}.loc", zeros.clone)
    if loc.shape != zeros.shape:
        raise ValueError(f"The name {name!r} belongs to another transition's guide. Choose another.")
    scale = pyro.param(f"{name}.scale", lambda: zeros + GUIDE_SCALE, constraint=dist.constraints.positive)
    lower = pyro.param(f"{name}.lower", lambda: torch.diag_embed(zeros))
    return loc, scale.unsqueeze(-1) * (lower.tril(-1) + torch.diag_embed(zeros + 1))


def guide(transition: Host, name: str) -> None:
    """See `Transition.pyro_guide`."""
    loc, root = _guide_parameters(transition, name)
    pyro.sample(name, dist.MultivariateNormal(loc, scale_tril=root).to_event(1))


@torch.no_grad()
def adopt(transition: Host, name: str) -> None:
    """See `Transition.adopt_guide`."""
    store = pyro.get_param_store()
    if f"{name}.loc" not in store:
        raise ValueError(f"Pyro holds no guide named {name!r}. Train with pyro_guide({name!r}) first.")
    loc, root = _guide_parameters(transition, name)
    q = transition.gp.posterior().q
    mean = q.mean.unsqueeze(-1) + q.root.mT @ loc.unsqueeze(-1)
    precision = torch.cholesky_inverse(torch.linalg.cholesky((q.root.mT @ root) @ (root.mT @ q.root)))
    eye = torch.diag_embed(torch.ones_like(loc))
    transition.gp.variational_strategy.set_optimum(Statistics((precision @ mean).squeeze(-1), precision - eye))
    transition.laplace = None  # the guide is now the whole posterior
    if f"{name}.linear" in store:
        transition.linear[transition.integrators :] = store[f"{name}.linear"]
    store[f"{name}.loc"], store[f"{name}.scale"] = torch.zeros_like(loc), torch.ones_like(loc)
    store[f"{name}.lower"] = torch.zeros_like(eye)
