"""Where a GP's inducing points and kernel begin."""

import torch
from torch import Tensor

from gpssm_torch.gp.sparse import SparseGP


def spread_points(candidates: Tensor, count: int) -> Tensor:
    """`count` rows that cover `candidates` (N, P): the farthest-first choice, eased towards where the rows lie."""
    chosen = [candidates[(candidates - candidates.mean(0)).square().sum(1).argmin()]]
    distance = (candidates - chosen[0]).square().sum(1)
    for _ in range(count - 1):
        chosen.append(candidates[distance.argmax()])
        distance = torch.minimum(distance, (candidates - chosen[-1]).square().sum(1))
    points = torch.stack(chosen)
    for _ in range(2):  # steps of k-means
        nearest = torch.cdist(candidates, points).argmin(1)
        points = points.index_add(0, nearest, candidates) / (1 + nearest.bincount(minlength=count)).unsqueeze(1)
    return points


def place_gp(gp: SparseGP, inputs: Tensor, variance: Tensor) -> None:
    """Cover the inputs, and set those kernel parameters that the user has left at GPyTorch's raw default of 0."""
    points, kernel = gp.variational_strategy.inducing_points, gp.covar_module
    if points.requires_grad:
        points.copy_(spread_points(inputs, len(points)))
    wanted = [(kernel, "outputscale", variance if kernel.raw_outputscale.numel() > 1 else variance.mean())]
    if kernel.base_kernel.has_lengthscale:
        wanted.append((kernel.base_kernel, "lengthscale", variance.new_tensor(1.2 * inputs.shape[1] ** 0.5)))
    for module, name, value in wanted:
        raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")
        if (
            raw.requires_grad
            and not raw.any()
            and bool(((constraint.lower_bound < value) & (value < constraint.upper_bound)).all())
        ):
            module.initialize(**{name: value})
