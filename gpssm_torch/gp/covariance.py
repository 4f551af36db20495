"""Kernels as functions of plain tensors, with a fast form for the RBF and Matérn families."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpssm_torch.runtime import seeds

SMALLEST_SQUARE = 1e-30  # keeps the gradient of a distance finite at zero


def _profile(squared: Tensor, smoothness: float, with_slope: bool) -> tuple[Tensor, Tensor | None]:
    """The kernel at scaled squared distances, and its derivative in them if asked."""
    if smoothness == math.inf:
        value = torch.exp(-squared)
        return value, -value if with_slope else None
    distance = squared.clamp_min(SMALLEST_SQUARE).sqrt()
    decay = torch.exp(-distance)
    if smoothness == 0.5:
        return decay, torch.where(distance > 1e-6, -0.5 * decay / distance, 0.0) if with_slope else None
    first_order = torch.addcmul(decay, decay, distance)
    if smoothness == 1.5:
        return first_order, -0.5 * decay if with_slope else None
    return torch.addcmul(first_order, decay, squared, value=1 / 3), first_order / -6 if with_slope else None


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    if a.dtype != torch.float64:  # the expansion below loses too many digits
        return (a.unsqueeze(-2) - b).square().sum(-1)
    return torch.addmm(b.square().sum(-1), a, b.T, alpha=-2).add_(a.square().sum(-1, keepdim=True))


class _LearnedProfile(torch.autograd.Function):
    """The kernel matrix with a hand-written backward pass: one pass over (N, M) where autograd makes a dozen."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, smoothness: float) -> Tensor:
        value, slope = _profile(_squared_distances(a, b), smoothness, with_slope=True)
        ctx.save_for_backward(a, b, slope)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        a, b, slope = ctx.saved_tensors
        pull = gradient * slope
        return 2 * (a * pull.sum(1, keepdim=True) - pull @ b), 2 * (b * pull.sum(0).unsqueeze(1) - pull.T @ a), None


@dataclass(frozen=True)
class Stationary:
    """An RBF (`smoothness` ∞) or Matérn kernel. `rates` (P,) turn input differences into the profile's argument."""

    smoothness: float
    rates: Tensor

    def __call__(self, x: Tensor, points: Tensor) -> Tensor:
        """Covariances (1, N, M) between x (N, P) and points (M, P)."""
        a, b = x * self.rates, points * self.rates
        if b.requires_grad:
            return _LearnedProfile.apply(a, b, self.smoothness).unsqueeze(0)
        return _profile(_squared_distances(a, b), self.smoothness, with_slope=False)[0].unsqueeze(0)

    def diagonal(self, x: Tensor) -> Tensor | float:
        return 1.0

    def to(self, dtype: torch.dtype) -> "Stationary":
        return Stationary(self.smoothness, self.rates.to(dtype))

    def sample_frequencies(self, shape: tuple[int, ...]) -> Tensor:
        """Draws (*shape, P) from the kernel's spectral density, in radians per unit of input."""
        normal = seeds.normal(self.rates, *shape, len(self.rates))
        if self.smoothness == math.inf:
            return math.sqrt(2) * normal * self.rates
        chi = seeds.normal(normal, *shape, round(2 * self.smoothness))
        return normal * self.rates / chi.square().sum(-1, keepdim=True).sqrt()


@dataclass(frozen=True)
class General:
    """Any GPyTorch kernel, shared by the outputs or with one batch entry for each."""

    kernel: Kernel

    def __call__(self, x: Tensor, points: Tensor) -> Tensor:
        """Covariances (G or 1, N, M) between x (N, P) and points (M, P)."""
        # GPyTorch centres distances on the first argument, so one stray particle there would corrupt every row.
        matrix = to_dense(self.kernel(points.double(), x.double())).mT
        return matrix.reshape(-1, *matrix.shape[-2:]).to(x.dtype)

    def diagonal(self, x: Tensor) -> Tensor | float:
        try:
            values = self.kernel(x.double(), diag=True)
        except ValueError:  # ProductStructureKernel has no diagonal of its own
            values = torch.cat(
                [to_dense(self.kernel(rows)).diagonal(dim1=-2, dim2=-1) for rows in x.double().split(64)], -1
            )
        return values.reshape(-1, len(x)).to(x.dtype)

    def to(self, dtype: torch.dtype) -> "General":
        return self


def as_covariance(kernel: Kernel, input_dim: int) -> Stationary | General:
    """The fastest exact form of `kernel`."""
    if type(kernel) not in (RBFKernel, MaternKernel) or kernel.batch_shape:
        return General(kernel)
    smoothness = getattr(kernel, "nu", math.inf)
    rates = (math.sqrt(0.5) if smoothness == math.inf else math.sqrt(2 * smoothness)) / kernel.lengthscale[0]
    if kernel.active_dims is None:
        return Stationary(smoothness, rates.expand(input_dim))
    active = kernel.active_dims
    return Stationary(smoothness, rates.new_zeros(input_dim).index_add(0, active, rates.expand(len(active))))


def summands(kernel: Kernel, input_dim: int) -> list[tuple[Tensor, Stationary | Tensor]] | None:
    """For a sum of RBF, Matérn and linear kernels, each one's variance (G or 1,) and form, and for others None.

    A linear kernel's form is the deviation (P,) of each input's slope.
    """
    if type(kernel) is ScaleKernel:
        shared = str(kernel.active_dims) == str(kernel.base_kernel.active_dims)
        inner = summands(kernel.base_kernel, input_dim) if shared else None
        return inner and [(variance * kernel.outputscale.reshape(-1), form) for variance, form in inner]
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        parts = [summands(part, input_dim) for part in kernel.kernels]
        return [term for part in parts for term in part or ()] if all(parts) else None
    if type(kernel) is LinearKernel and not kernel.batch_shape:
        deviations = kernel.variance[0].sqrt()
        active = torch.arange(input_dim, device=deviations.device) if kernel.active_dims is None else kernel.active_dims
        return [
            (
                deviations.new_ones(1),
                deviations.new_zeros(input_dim).index_add(0, active, deviations.expand(len(active))),
            )
        ]
    form = as_covariance(kernel, input_dim)
    return [(form.rates.new_ones(1), form)] if isinstance(form, Stationary) else None
