"""A linear map plus a sparse GP, frozen. The transition and the emission each hold one."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from gpssm_torch.gp.functions import Functions
from gpssm_torch.gp.posterior import Posterior


@dataclass(frozen=True)
class LinearGP:
    """f(z) = matrix z + offset + g(z), with O outputs of P inputs. The GP g, if any, adds to the last G outputs."""

    matrix: Tensor  # (O, P)
    offset: Tensor  # (O,)
    posterior: Posterior | None

    @property
    def gp(self) -> Posterior:
        assert self.posterior is not None, "this map is purely linear"
        return self.posterior

    def _with_linear_part(self, z: Tensor, values: Tensor) -> Tensor:
        plain = len(self.offset) - values.shape[-1]
        return linear(z, self.matrix, self.offset) + (pad(values, (plain, 0)) if plain else values)

    def moments(self, z: Tensor) -> tuple[Tensor, ...]:
        """At z (..., P): the mean (..., O), and then, if there is a GP, its two variances B and AΣAᵀ, each (..., G)."""
        if self.posterior is None:
            return (linear(z, self.matrix, self.offset),)
        mean, *variances = (
            part.reshape(*z.shape[:-1], part.shape[-1]) for part in self.posterior.moments(z.reshape(-1, z.shape[-1]))
        )
        return self._with_linear_part(z, mean), *variances

    def under(self, functions: Functions, z: Tensor) -> Tensor:
        """The values (S, N, O) at z (S, N, P), with each of S drawn `functions` in the place of g."""
        values = self._with_linear_part(z, functions(z))
        return values if functions.linear is None else values + affine_change(functions.linear, z)

    def to(self, dtype: torch.dtype) -> "LinearGP":
        return LinearGP(self.matrix.to(dtype), self.offset.to(dtype), self.posterior and self.posterior.to(dtype))


def affine_change(linear: Tensor, z: Tensor) -> Tensor:
    """What S changes (S, O, P + 1) of a linear part add (S, N, O) at z (S, N, P)."""
    return z @ linear[..., :-1].mT + linear[..., -1].unsqueeze(1)
