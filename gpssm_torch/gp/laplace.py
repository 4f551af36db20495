"""A joint Gaussian posterior over the linear parts and GP weights of several maps.

It is held as a factor of its covariance: a draw is the mean plus the factor times R standard normal values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.posterior import Basis


class LaplaceChanges(NamedTuple):
    """How S draws differ from the posterior mean."""

    linear: Tensor  # (S, O, P + 1)
    weights: Tensor  # (S, G, M)


class LaplacePosterior(NamedTuple):
    """One map's rows of the posterior's factor. The same R standard normal values serve every map of a model."""

    linear: Tensor  # (O, P + 1, R)
    weights: Tensor  # (G, M, R), on the covariances with the inducing points
    stable: bool  # draws of the dynamics must not explode

    def changes(self, normal: Tensor) -> LaplaceChanges:
        """The draws for `normal` (S, R)."""
        return LaplaceChanges(
            linear=torch.einsum("okr,sr->sok", self.linear.to(normal), normal),
            weights=torch.einsum("gmr,sr->sgm", self.weights.to(normal), normal),
        )

    def carried(self, old: Basis, new: Basis) -> "LaplacePosterior":
        """On other inducing points, at which each draw keeps its values: weights ← K_new⁻¹ K_new,old weights."""
        whiten = new.whiten[0]
        cross_covariance = new.covariance(new.points, old.points)[0]
        projection = whiten.mT @ whiten @ cross_covariance
        return self._replace(weights=projection @ self.weights.to(projection))
