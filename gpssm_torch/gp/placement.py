"""Where a GP's inducing points and kernel begin."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpssm_torch.gp.sparse import SparseGP

K_MEANS_STEPS = 2  # enough to draw points in from outliers. Many more would leave the rarely visited regions bare
LENGTHSCALE_PER_ROOT_INPUT = 1.2  # two standardised rows lie about √(2P) apart, so this starts with a smooth function


def _farthest_first(candidates: Tensor, count: int) -> Tensor:
    """The row nearest the mean, and then each time the row farthest from those chosen (Gonzalez, 1985)."""
    from_mean = (candidates - candidates.mean(0)).square().sum(1)
    chosen = [candidates[from_mean.argmin()]]
    from_chosen = (candidates - chosen[0]).square().sum(1)
    for _ in range(count - 1):
        farthest = candidates[from_chosen.argmax()]
        chosen.append(farthest)
        from_chosen = torch.minimum(from_chosen, (candidates - farthest).square().sum(1))
    return torch.stack(chosen)


def covering_points(candidates: Tensor, count: int) -> Tensor:
    """`count` points that cover `candidates` (N, P): the farthest-first choice, eased towards where the rows lie."""
    points = _farthest_first(candidates, count)
    for _ in range(K_MEANS_STEPS):
        nearest = torch.cdist(candidates, points).argmin(1)
        # Each point counts as a member of its own cluster, so none is empty.
        sums = points.index_add(0, nearest, candidates)
        members = 1 + nearest.bincount(minlength=count)
        points = sums / members.unsqueeze(1)
    return points


def _initialise_if_unset(kernel: Kernel, name: str, value: Tensor) -> None:
    """Set a free parameter that the user has left at GPyTorch's raw default of 0, if its constraint allows that."""
    raw = getattr(kernel, f"raw_{name}")
    if not raw.requires_grad or raw.any():
        return
    constraint = getattr(kernel, f"raw_{name}_constraint")
    allowed = (constraint.lower_bound < value) & (value < constraint.upper_bound)
    if allowed.all():
        kernel.initialize(**{name: value})


def place_gp(gp: SparseGP, inputs: Tensor, variance: Tensor) -> None:
    """Cover `inputs` (N, P) with the inducing points, and start the kernel with each output's `variance` (G,)."""
    points = gp.variational_strategy.inducing_points
    if points.requires_grad:
        points.copy_(covering_points(inputs, len(points)))

    kernel = gp.covar_module
    has_scale_per_output = kernel.raw_outputscale.numel() > 1
    _initialise_if_unset(kernel, "outputscale", variance if has_scale_per_output else variance.mean())
    if kernel.base_kernel.has_lengthscale:
        lengthscale = LENGTHSCALE_PER_ROOT_INPUT * inputs.shape[1] ** 0.5
        _initialise_if_unset(kernel.base_kernel, "lengthscale", variance.new_tensor(lengthscale))
