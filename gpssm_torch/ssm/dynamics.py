"""The frozen transition that smoothers and simulations step through, in standard units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.gp.linear import LinearGP

Role = Literal["noise", "penalty", "ignored"]

# Where each objective, or predictive variance, puts the paper's B and AΣAᵀ.
OBJECTIVES: dict[str, tuple[Role, Role]] = {
    "paper": ("penalty", "penalty"),
    "heteroscedastic": ("noise", "penalty"),
}
VARIANCES: dict[str, tuple[Role, Role]] = {
    "gp": ("noise", "noise"),
    "heteroscedastic": ("noise", "noise"),
    "rbf": ("ignored", "noise"),
}


@dataclass(frozen=True)
class Dynamics:
    """x' = function(z) + noise for z = (x, inputs). The GP and the noise drive the last G of the D states."""

    function: LinearGP
    noise: Tensor  # (G,): the diagonal of Q
    roles: tuple[Role, Role]

    @property
    def integrators(self) -> int:
        """How many leading states follow from the others without noise."""
        return len(self.function.offset) - len(self.noise)

    def step(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The next state's mean and variance (..., D) at z (..., P), and the trace penalty (...) if there is one."""
        mean, *terms = self.function.moments(z)
        variance, charged = self.noise, None
        for term, role in zip(terms, self.roles, strict=True):
            if role == "noise":
                variance = variance + term
            elif role == "penalty":
                charged = term if charged is None else charged + term
        penalty = None if charged is None else 0.5 * (charged / variance).sum(-1)
        if self.integrators:
            variance = pad(variance, (self.integrators, 0))
        return mean, variance.expand_as(mean), penalty

    def jacobian(self, z: Tensor) -> Tensor:
        """The mean's derivative in the state (N, D, D) at z (N, P)."""
        return jacobian(lambda rows: self.step(rows)[0], z)[..., : len(self.function.offset)]

    def to(self, dtype: torch.dtype) -> "Dynamics":
        if dtype == self.noise.dtype:
            return self
        return replace(self, function=self.function.to(dtype), noise=self.noise.to(dtype))


def jacobian(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The derivative (..., D, P) of a function that maps each row of z (..., P) to D values."""
    with torch.inference_mode(False), torch.enable_grad():
        rows = z.clone().requires_grad_()
        columns = function(rows).unbind(-1)
        return torch.stack([torch.autograd.grad(column.sum(), rows, retain_graph=True)[0] for column in columns], -2)


def join(x: Tensor, inputs: Tensor) -> Tensor:
    """States (..., D) and inputs (..., U) side by side, broadcast against each other."""
    if inputs.shape[-1] == 0:
        return x
    shape = torch.broadcast_shapes(x.shape[:-1], inputs.shape[:-1])
    return torch.cat([x.expand(*shape, -1), inputs.expand(*shape, -1)], dim=-1)
