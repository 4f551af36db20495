"""The frozen transition that smoothers and simulations step through, in standard units.

At z = (x, inputs), the sparse GP has a mean and two variances (the paper's equation 13): B, which the inducing
points leave unexplained, and AΣAᵀ, which is the uncertainty of q(u). Each variance V takes one of three roles:

    "noise"     V adds to the process noise Q, as in a prediction.
    "penalty"   The step pays the trace penalty tr(N⁻¹ V) / 2, where N is Q plus what has the role of noise.
    "ignored"   V is dropped.

With both as penalties, this is the auxiliary model whose smoothing distribution is the optimal q(x) (equation 12).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.gp.linear import LinearGP

Role = Literal["noise", "penalty", "ignored"]

# The roles of B and AΣAᵀ, in that order: in each training objective, and in each kind of prediction.
OBJECTIVES: dict[str, tuple[Role, Role]] = {
    "paper": ("penalty", "penalty"),
    "heteroscedastic": ("noise", "penalty"),
}
VARIANCES: dict[str, tuple[Role, Role]] = {
    "gp": ("noise", "noise"),
    "heteroscedastic": ("noise", "noise"),
    "rbf": ("ignored", "noise"),
}


class NextState(NamedTuple):
    """The normal distribution of the next state, and what the step costs in the bound."""

    mean: Tensor  # (..., D)
    variance: Tensor  # (..., D)
    penalty: Tensor | None  # (...): the trace penalty, if a variance has that role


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

    def step(self, z: Tensor) -> NextState:
        """One step from z (..., P)."""
        mean, *gp_variances = self.function.moments(z)
        variance = self.noise
        penalised = None
        for gp_variance, role in zip(gp_variances, self.roles, strict=True):
            if role == "noise":
                variance = variance + gp_variance
            elif role == "penalty":
                penalised = gp_variance if penalised is None else penalised + gp_variance
        penalty = None
        if penalised is not None:
            penalty = 0.5 * (penalised / variance).sum(-1)
        if self.integrators:
            variance = pad(variance, (self.integrators, 0))
        return NextState(mean, variance.expand_as(mean), penalty)

    def jacobian(self, z: Tensor) -> Tensor:
        """The mean's derivative in the state (N, D, D) at z (N, P)."""
        state_dim = len(self.function.offset)
        return jacobian(lambda rows: self.step(rows).mean, z)[..., :state_dim]

    def to(self, dtype: torch.dtype) -> "Dynamics":
        if dtype == self.noise.dtype:
            return self
        return replace(self, function=self.function.to(dtype), noise=self.noise.to(dtype))


def jacobian(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The derivative (..., D, P) of a function that maps each row of z (..., P) to D values."""
    with torch.inference_mode(False), torch.enable_grad():
        rows = z.clone().requires_grad_()
        gradients = []
        for column in function(rows).unbind(-1):
            # Rows do not interact, so the gradient of their sum holds each row's gradient.
            (gradient,) = torch.autograd.grad(column.sum(), rows, retain_graph=True)
            gradients.append(gradient)
        return torch.stack(gradients, -2)


def join(x: Tensor, inputs: Tensor) -> Tensor:
    """States (..., D) and inputs (..., U) side by side, broadcast against each other."""
    if inputs.shape[-1] == 0:
        return x
    shape = torch.broadcast_shapes(x.shape[:-1], inputs.shape[:-1])
    return torch.cat([x.expand(*shape, -1), inputs.expand(*shape, -1)], dim=-1)
