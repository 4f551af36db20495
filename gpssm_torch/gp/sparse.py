"""The `ApproximateGP` behind the transition and the GP emission."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ApproximateGP
from linear_operator import to_dense, to_linear_operator
from torch import Tensor, nn

from gpssm_torch.gp.checks import check_kernel, check_kernel_batch, check_mean
from gpssm_torch.gp.covariance import General, as_covariance
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.gp.statistics import inverse_root
from gpssm_torch.gp.strategy import NaturalStrategy, add_jitter
from gpssm_torch.runtime.ambient import cpu_by_default
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.runtime.devices import WholeModule
from gpssm_torch.runtime.memory import require_memory

BYTES_PER_MATRIX_ENTRY = 80.0  # allows for ten float64 matrices (M, M) for each output
INITIAL_HALF_WIDTH = 2  # until they are placed, the inducing points fill this many deviations either side of 0
LARGEST_RAW_SCALE = 25.0  # as a logarithm: far beyond any useful scale, and its square is still within float32's range


class DoubleModule(WholeModule):
    """A module that follows its parent's device but stays in float64, which its factorisations need."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            narrowed = tensor.dtype == torch.float64 and moved.dtype != torch.float64
            return tensor.to(moved.device) if narrowed else moved

        return super()._apply(move, recurse)


def _log_scale() -> Positive:
    """Adam then changes a value by a factor per step, whatever its size."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _batched_mean(mean: Mean, outputs: int, z: Tensor) -> Tensor:
    """(N, P) -> (G, N), whether or not the outputs share their mean."""
    return mean(z.double()).expand(outputs, len(z)).to(z.dtype)


def is_readable(tensor: Tensor) -> bool:
    """Whether its values can be read at once: it is on the CPU, and no function is being transformed or compiled."""
    if not tensor.is_cpu or torch.compiler.is_compiling():
        return False
    try:
        tensor.detach().data_ptr()
    except RuntimeError:
        return False
    return True


def _fingerprint(module: nn.Module, skip: nn.Module | None) -> list[Any]:
    """The values of a module's tensors. Version counters would miss GPyTorch's setters, which write to `.data`."""
    if module is skip:
        return []
    tensors = (*module._parameters.values(), *module._buffers.values())
    values: list[Any] = [tensor.detach().numpy().tobytes() for tensor in tensors if tensor is not None]
    for child in module._modules.values():
        if child is not None:
            values += [id(child), *_fingerprint(child, skip)]
    return values


def _initial_points(count: int, input_dim: int) -> Tensor:
    unit_cube = torch.quasirandom.SobolEngine(input_dim, scramble=True, seed=0).draw(count).double()
    return 2 * INITIAL_HALF_WIDTH * unit_cube - INITIAL_HALF_WIDTH


def _scaled_copy(kernel: Kernel, output_dim: int) -> ScaleKernel:
    """A copy of the user's kernel, with a scale for each output unless it has a scale already."""
    scaled = copy.deepcopy(kernel)
    if not isinstance(scaled, ScaleKernel):
        scaled = ScaleKernel(scaled, batch_shape=torch.Size([output_dim]), outputscale_constraint=_log_scale())
    check_kernel_batch(scaled.raw_outputscale.shape, output_dim)
    return scaled


class SparseGP(ApproximateGP):
    """G independent GPs on P inputs that share M inducing points, each with a scale of its own."""

    def __init__(
        self, input_dim: int, output_dim: int, num_inducing: int, kernel: Kernel | None, mean: Mean | None
    ) -> None:
        num_inducing = require_count("num_inducing", num_inducing)
        needed_bytes = BYTES_PER_MATRIX_ENTRY * output_dim * num_inducing**2
        require_memory(needed_bytes, f"num_inducing={num_inducing}", "Lower num_inducing.")
        default_device = torch.empty(0).device
        with cpu_by_default():  # where the Sobol points are made, and the user's modules tried
            super().__init__(NaturalStrategy(self, _initial_points(num_inducing, input_dim), (output_dim,)))
            self._set_prior(input_dim, output_dim, kernel, mean)
        self.variational_strategy._variational_distribution.requires_grad_(False)  # η never goes to Adam

        # Caches, each with the fingerprint of the tensors that it was computed from.
        self._basis: tuple[list[Any], Basis] | None = None
        self._posterior: tuple[list[Any], Posterior] | None = None
        if default_device.type != "cpu":
            self.to(default_device)

    def _set_prior(self, input_dim: int, output_dim: int, kernel: Kernel | None, mean: Mean | None) -> None:
        if kernel is None:
            kernel = MaternKernel(2.5, ard_num_dims=input_dim, lengthscale_constraint=_log_scale())
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be a GPyTorch kernel, such as MaternKernel(1.5), got {kernel!r}.")
        if not isinstance(mean, Mean | None):
            raise ValueError(f"mean must be a GPyTorch mean, such as ConstantMean(), got {mean!r}.")

        self.covar_module = _scaled_copy(kernel, output_dim)
        self.mean_module = ZeroMean() if mean is None else copy.deepcopy(mean)
        self.output_dim = output_dim
        self.to("cpu", torch.float64)
        check_kernel(self.covar_module.base_kernel, input_dim, output_dim)
        check_mean(self.mean_module, input_dim, output_dim)

    def forward(self, x: Tensor) -> MultivariateNormal:
        # ScaleKernel cannot give a batch of scales to a sum or a product that has no batch of its own.
        unscaled = to_dense(self.covar_module.base_kernel(x))
        covariance = to_linear_operator(self.covar_module.outputscale[..., None, None] * unscaled)
        return MultivariateNormal(self.mean_module(x).expand(covariance.shape[:-1]), covariance)

    def basis(self, *, frozen: bool = False) -> Basis:
        """The factorised prior: differentiable in θ, or `frozen` against later changes to it."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and not frozen):
            points = self.variational_strategy.inducing_points.clone()
            covariance = as_covariance(self.covar_module.base_kernel, points.shape[-1])
            if frozen and isinstance(covariance, General):
                covariance = General(copy.deepcopy(covariance.kernel).requires_grad_(False))
            return Basis(
                covariance=covariance,
                points=points,
                whiten=inverse_root(add_jitter(covariance(points, points))),
                amplitude=self.covar_module.outputscale.sqrt().expand(self.output_dim),
                mean=self._mean_function(frozen),
            )

    def _mean_function(self, frozen: bool) -> Callable[[Tensor], Tensor] | None:
        if type(self.mean_module) is ZeroMean:
            return None
        module = copy.deepcopy(self.mean_module).requires_grad_(False) if frozen else self.mean_module
        return partial(_batched_mean, module, self.output_dim)

    def frozen_basis(self) -> Basis:
        """`basis(frozen=True)`, factorised again only when the value of a parameter in θ has changed.

        On a device it is factorised every time, which unlike a comparison does not wait for the device.
        """
        strategy = self.variational_strategy
        if not is_readable(strategy.inducing_points):
            return self.basis(frozen=True)
        fingerprint = _fingerprint(self, skip=strategy._variational_distribution)
        if self._basis is not None:
            cached_fingerprint, cached = self._basis
            if cached_fingerprint == fingerprint:
                return cached
        with torch.inference_mode(False):  # or its tensors could not take part in a later backward pass
            basis = self.basis(frozen=True)
        self._basis = fingerprint, basis
        return basis

    def posterior(self) -> Posterior:
        """The frozen posterior, which is likewise kept until θ or η changes."""
        strategy = self.variational_strategy
        basis = self.frozen_basis()
        if not is_readable(strategy.inducing_points):
            return Posterior(basis, strategy.absorbed().posterior())
        fingerprint = _fingerprint(strategy._variational_distribution, skip=None)
        if self._posterior is not None:
            cached_fingerprint, cached = self._posterior
            if cached_fingerprint == fingerprint and cached.basis is basis:
                return cached
        with torch.inference_mode(False):
            posterior = Posterior(basis, strategy.absorbed().posterior())
        self._posterior = fingerprint, posterior
        return posterior

    @torch.no_grad()
    def keep_in_range(self) -> None:
        """Stop a scale that is no longer needed from drifting on until it underflows."""
        for name, parameter in self.covar_module.named_parameters():
            if parameter.requires_grad and name.endswith(("raw_lengthscale", "raw_outputscale")):
                parameter.clamp_(-LARGEST_RAW_SCALE, LARGEST_RAW_SCALE)

    def is_rescalable(self) -> bool:
        """Whether each input has a free lengthscale, and each output a free scale, as with the default kernel."""
        kernel = self.covar_module
        base = kernel.base_kernel
        if type(base) is not MaternKernel or type(self.mean_module) is not ZeroMean or any(self.named_priors()):
            return False
        input_dim = self.variational_strategy.inducing_points.shape[1]
        has_lengthscale_per_input = base.raw_lengthscale.shape == (1, input_dim)
        has_scale_per_output = kernel.raw_outputscale.shape == (self.output_dim,)
        constraints = (base.raw_lengthscale_constraint, kernel.raw_outputscale_constraint)
        logarithmic = all(constraint._transform is torch.exp for constraint in constraints)
        return logarithmic and has_lengthscale_per_input and has_scale_per_output

    @torch.no_grad()
    def rescale(self, inputs: Tensor, outputs: Tensor | float) -> None:
        """Become the same function of inputs (P,) and to outputs (G,) that have been divided by these factors."""
        self.variational_strategy.inducing_points.div_(inputs)
        self.covar_module.base_kernel.raw_lengthscale.sub_(inputs.log())
        output_factors = inputs.new_ones(()) * outputs  # as a tensor
        self.covar_module.raw_outputscale.sub_(2 * output_factors.log())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A move leaves the caches behind."""
        self._basis = None
        self._posterior = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        """So do copies and pickles."""
        return {**self.__dict__, "_basis": None, "_posterior": None}
