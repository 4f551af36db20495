"""Kernels as functions of plain tensors, with a fast form for the RBF and Matérn families.

Each input is multiplied by its scale, an inverse lengthscale that includes the factor √(2ν), or √½ for the RBF kernel.
With s for the squared distance after that, and r = √s, the kernels (Rasmussen and Williams, 2006) are

    ν        k                         dk/ds
    1/2      e⁻ʳ                       −e⁻ʳ / 2r
    3/2      (1 + r) e⁻ʳ               −e⁻ʳ / 2
    5/2      (1 + r + s / 3) e⁻ʳ       −(1 + r) e⁻ʳ / 6
    ∞        e⁻ˢ                       −e⁻ˢ

`fused/matern.py` states them for Numba and NumPy.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpssm_torch.runtime import seeds

SMALLEST_SQUARE = 1e-30  # keeps the gradient of a distance finite at zero
CUSP_RADIUS = 1e-6  # for ν = ½ the slope is infinite at r = 0. Within this distance it counts as 0
DIAGONAL_BLOCK = 64  # rows at a time, where a diagonal must be cut from whole matrices: more calls, or more waste


def unit_input_scale(smoothness: float) -> float:
    """The input scale of a lengthscale of 1."""
    if smoothness == math.inf:
        return math.sqrt(0.5)
    return math.sqrt(2 * smoothness)


def profile(
    squared: Tensor, smoothness: float, *, with_slope: bool, distance: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """k at the scaled squared distances s, and dk/ds if asked. A caller that has r gives it as `distance`."""
    slope = None
    if smoothness == math.inf:
        value = torch.exp(-squared)
        if with_slope:
            slope = -value
        return value, slope

    if distance is None:
        distance = squared.clamp_min(SMALLEST_SQUARE).sqrt()
    decay = torch.exp(-distance)
    if smoothness == 0.5:
        value = decay
        if with_slope:
            slope = torch.where(distance > CUSP_RADIUS, -0.5 * decay / distance, 0.0)
    elif smoothness == 1.5:
        value = torch.addcmul(decay, decay, distance)
        if with_slope:
            slope = -0.5 * decay
    else:
        first_order = torch.addcmul(decay, decay, distance)
        value = torch.addcmul(first_order, decay, squared, value=1 / 3)
        if with_slope:
            slope = first_order / -6
    return value, slope


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(N, P) and (M, P) -> (N, M), as |b|² − 2 a · b + |a|² where there are digits to spare for that."""
    if a.dtype != torch.float64:
        return (a.unsqueeze(-2) - b).square().sum(-1)
    squared = torch.addmm(b.square().sum(-1), a, b.T, alpha=-2)
    return squared.add_(a.square().sum(-1, keepdim=True))


class _KernelMatrix(torch.autograd.Function):
    """The kernel between scaled rows, with its own backward pass: one pass over (N, M) where autograd makes a dozen."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, smoothness: float) -> Tensor:
        value, slope = profile(_squared_distances(a, b), smoothness, with_slope=True)
        ctx.save_for_backward(a, b, slope)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        a, b, slope = ctx.saved_tensors
        by_squared = gradient * slope
        # s[n, m] = |a[n] − b[m]|² has the gradient 2 (a[n] − b[m]) in a[n], and the opposite in b[m].
        by_a = 2 * (a * by_squared.sum(1, keepdim=True) - by_squared @ b)
        by_b = 2 * (b * by_squared.sum(0).unsqueeze(1) - by_squared.T @ a)
        return by_a, by_b, None


@dataclass(frozen=True)
class Stationary:
    """An RBF (`smoothness` ∞) or Matérn kernel of unit variance, with a scale (P,) for each input."""

    smoothness: float
    input_scales: Tensor

    def __call__(self, x: Tensor, points: Tensor) -> Tensor:
        """Covariances (1, N, M) between x (N, P) and points (M, P)."""
        scaled_x = x * self.input_scales
        scaled_points = points * self.input_scales
        if scaled_points.requires_grad:
            matrix = _KernelMatrix.apply(scaled_x, scaled_points, self.smoothness)
        else:  # autograd can then differentiate in x any number of times
            matrix, _ = profile(_squared_distances(scaled_x, scaled_points), self.smoothness, with_slope=False)
        return matrix.unsqueeze(0)

    def diagonal(self, x: Tensor) -> Tensor | float:
        return 1.0

    def to(self, dtype: torch.dtype) -> "Stationary":
        return Stationary(self.smoothness, self.input_scales.to(dtype))

    def sample_frequencies(self, shape: tuple[int, ...]) -> Tensor:
        """Draws (*shape, P) from the kernel's spectral density, in radians per unit of input.

        That density is Gaussian for the RBF kernel, and otherwise Student's, with 2ν degrees of freedom.
        """
        normal = seeds.normal(self.input_scales, *shape, len(self.input_scales))
        if self.smoothness == math.inf:
            return math.sqrt(2) * normal * self.input_scales
        dof = round(2 * self.smoothness)
        chi_squared = seeds.normal(normal, *shape, dof).square().sum(-1, keepdim=True)
        return normal * self.input_scales / chi_squared.sqrt()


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
        """Variances (G or 1, N) at x (N, P)."""
        try:
            variances = self.kernel(x.double(), diag=True)
        except ValueError:  # ProductStructureKernel has no diagonal of its own
            blocks = x.double().split(DIAGONAL_BLOCK)
            diagonals = [to_dense(self.kernel(block)).diagonal(dim1=-2, dim2=-1) for block in blocks]
            variances = torch.cat(diagonals, -1)
        return variances.reshape(-1, len(x)).to(x.dtype)

    def to(self, dtype: torch.dtype) -> "General":
        return self


def _on_all_inputs(values: Tensor, active_dims: Tensor | None, input_dim: int) -> Tensor:
    """A kernel's one value, or one for each input that it sees, as (P,) with zeros for the inputs that it ignores."""
    if active_dims is None:
        return values.expand(input_dim)
    return values.new_zeros(input_dim).index_add(0, active_dims, values.expand(len(active_dims)))


def as_covariance(kernel: Kernel, input_dim: int) -> Stationary | General:
    """The fastest exact form of `kernel`. A subclass may compute anything, so types must match exactly."""
    if type(kernel) not in (RBFKernel, MaternKernel) or kernel.batch_shape:
        return General(kernel)
    smoothness = getattr(kernel, "nu", math.inf)
    input_scales = unit_input_scale(smoothness) / kernel.lengthscale[0]
    return Stationary(smoothness, _on_all_inputs(input_scales, kernel.active_dims, input_dim))


class Summand(NamedTuple):
    """One term of a sum of kernels."""

    variance: Tensor  # (G or 1,)
    form: Stationary | Tensor  # for a linear kernel, the deviation (P,) of each input's slope


def summands(kernel: Kernel, input_dim: int) -> list[Summand] | None:
    """The terms of a sum of scaled RBF, Matérn and linear kernels, or None for any other kernel."""
    if type(kernel) is ScaleKernel:
        return _scaled_summands(kernel, input_dim)
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        return _joined_summands(kernel, input_dim)
    if type(kernel) is LinearKernel and not kernel.batch_shape:
        deviations = _on_all_inputs(kernel.variance[0].sqrt(), kernel.active_dims, input_dim)
        return [Summand(deviations.new_ones(1), deviations)]
    covariance = as_covariance(kernel, input_dim)
    if isinstance(covariance, Stationary):
        return [Summand(covariance.input_scales.new_ones(1), covariance)]
    return None


def _scaled_summands(kernel: ScaleKernel, input_dim: int) -> list[Summand] | None:
    same_inputs = str(kernel.active_dims) == str(kernel.base_kernel.active_dims)  # each is a tensor or None
    if not same_inputs:
        return None
    terms = summands(kernel.base_kernel, input_dim)
    if terms is None:
        return None
    scale = kernel.outputscale.reshape(-1)
    return [Summand(term.variance * scale, term.form) for term in terms]


def _joined_summands(kernel: AdditiveKernel, input_dim: int) -> list[Summand] | None:
    joined = []
    for part in kernel.kernels:
        terms = summands(part, input_dim)
        if not terms:
            return None
        joined.extend(terms)
    return joined
