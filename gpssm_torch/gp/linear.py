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

    def _with_linear_part(self, z: Tensor, gp_values: Tensor) -> Tensor:
        linear_part = linear(z, self.matrix, self.offset)
        outputs_without_gp = len(self.offset) - gp_values.shape[-1]
        if outputs_without_gp == 0:
            return linear_part + gp_values
        return linear_part + pad(gp_values, (outputs_without_gp, 0))

    def moments(self, z: Tensor) -> tuple[Tensor, ...]:
        """At z (..., P): the mean (..., O), and then, if there is a GP, its two variances B and AΣAᵀ, each (..., G)."""
        if self.posterior is None:
            return (linear(z, self.matrix, self.offset),)
        by_row = self.posterior.moments(z.reshape(-1, z.shape[-1]))
        shape = (*z.shape[:-1], by_row.mean.shape[-1])
        gp_mean = by_row.mean.reshape(shape)
        residual_variance = by_row.residual_variance.reshape(shape)
        inducing_variance = by_row.inducing_variance.reshape(shape)
        return self._with_linear_part(z, gp_mean), residual_variance, inducing_variance

    def under(self, functions: Functions, z: Tensor) -> Tensor:
        """The values (S, N, O) at z (S, N, P), with each of S drawn `functions` in the place of g."""
        values = self._with_linear_part(z, functions(z))
        if functions.linear is None:
            return values
        return values + affine_change(functions.linear, z)

    def to(self, dtype: torch.dtype) -> "LinearGP":
        posterior = None if self.posterior is None else self.posterior.to(dtype)
        return LinearGP(self.matrix.to(dtype), self.offset.to(dtype), posterior)


def affine_change(linear: Tensor, z: Tensor) -> Tensor:
    """What S changes (S, O, P + 1) of a linear part add (S, N, O) at z (S, N, P)."""
    return z @ linear[..., :-1].mT + linear[..., -1].unsqueeze(1)
