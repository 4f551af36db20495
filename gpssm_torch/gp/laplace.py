"""A joint Gaussian posterior over the linear parts and GP weights of several maps."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.posterior import Basis


class LaplacePosterior(NamedTuple):
    """One map's rows of the posterior's factor. The same R standard normal values serve every map of a model."""

    linear: Tensor  # (O, P + 1, R)
    weights: Tensor  # (G, M, R), on the covariances with the inducing points
    stable: bool  # draws of the dynamics must not explode

    def changes(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """From the posterior mean, for `normal` (S, R): of the linear part (S, O, P + 1) and the weights (S, G, M)."""
        linear, weights = (torch.einsum("okr,sr->sok", root.to(normal), normal) for root in self[:2])
        return linear, weights

    def carried(self, old: Basis, new: Basis) -> "LaplacePosterior":
        """On other inducing points."""
        link = new.whiten[0].mT @ new.whiten[0] @ new.covariance(new.points, old.points)[0]
        return self._replace(weights=link.cpu() @ self.weights)
