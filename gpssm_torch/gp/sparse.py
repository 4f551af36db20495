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

from gpssm_torch.gp.covariance import General, as_covariance
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.gp.statistics import inverse_root
from gpssm_torch.gp.strategy import NaturalStrategy, add_jitter
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import borrowed, seeded

SEVERAL = "it gives several values for each point, and each state has a GP of one value"
UNFIT = {
    "IndexKernel": "it takes whole numbers, and states are real",
    "HammingIMQKernel": "it takes one-hot sequences, and states are real",
    "CylindricalKernel": "it takes points inside the unit ball, and states have no bounds",
    "DistributionalInputKernel": "it takes the parameters of distributions, and states are points",
    "GridKernel": "it is an approximation for exact GPs on a grid, and states go anywhere. Pass its base kernel",
    "InducingPointKernel": "the model has inducing points of its own. Pass its base kernel",
    "MultiDeviceKernel": "the model lives on one device. Pass its base kernel",
} | dict.fromkeys(("MultitaskKernel", "LCMKernel"), SEVERAL)


class DoubleModule(nn.Module):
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
    return mean(z.double()).expand(outputs, len(z)).to(z.dtype)


def is_plain(tensor: Tensor) -> bool:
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
    values: list[Any] = [t.detach().numpy().tobytes() for t in tensors if t is not None]
    for child in module._modules.values():
        if child is not None:
            values += [id(child), *_fingerprint(child, skip)]
    return values


class SparseGP(ApproximateGP):
    """G independent GPs on P inputs that share M inducing points, each with a scale of its own."""

    def __init__(
        self, input_dim: int, output_dim: int, num_inducing: int, kernel: Kernel | None, mean: Mean | None
    ) -> None:
        num_inducing = require_count("num_inducing", num_inducing)
        require_memory(80.0 * output_dim * num_inducing**2, f"num_inducing={num_inducing}", "Lower num_inducing.")
        uniform = torch.quasirandom.SobolEngine(input_dim, scramble=True, seed=0).draw(num_inducing).double()
        super().__init__(NaturalStrategy(self, 4 * uniform - 2, (output_dim,)))
        if kernel is None:
            kernel = MaternKernel(2.5, ard_num_dims=input_dim, lengthscale_constraint=_log_scale())
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be a GPyTorch kernel, such as MaternKernel(1.5), got {kernel!r}.")
        if not isinstance(mean, Mean | None):
            raise ValueError(f"mean must be a GPyTorch mean, such as ConstantMean(), got {mean!r}.")
        kernel = copy.deepcopy(kernel)
        if not isinstance(kernel, ScaleKernel):
            kernel = ScaleKernel(kernel, batch_shape=torch.Size([output_dim]), outputscale_constraint=_log_scale())
        if tuple(kernel.raw_outputscale.shape) not in ((), (1,), (output_dim,)):
            raise ValueError(
                f"kernel has batch_shape {tuple(kernel.raw_outputscale.shape)}. Use () or ({output_dim},)."
            )
        self.covar_module = kernel
        self.mean_module = ZeroMean() if mean is None else copy.deepcopy(mean)
        self.output_dim = output_dim
        self.double()
        self._check_kernel(kernel.base_kernel, input_dim, output_dim)
        self._check_mean(self.mean_module, input_dim, output_dim)
        self.variational_strategy._variational_distribution.requires_grad_(False)  # η never goes to Adam
        self._basis: tuple[list[Any], Basis] | None = None
        self._posterior: tuple[list[Any], Posterior] | None = None

    @staticmethod
    def _check_kernel(kernel: Kernel, input_dim: int, output_dim: int) -> None:
        """In float64, and without the scale."""
        if tuple(kernel.batch_shape) not in ((), (1,), (output_dim,)):
            raise ValueError(f"kernel has batch_shape {tuple(kernel.batch_shape)}. Use () or ({output_dim},).")
        for part in kernel.modules():
            if reason := next((UNFIT[kind.__name__] for kind in type(part).__mro__ if kind.__name__ in UNFIT), None):
                raise ValueError(f"kernel cannot be a {type(part).__name__}: {reason}.")
        probe = 2 * torch.arange(12.0 * input_dim, dtype=torch.float64).square().sin().view(12, -1)
        try:
            with torch.no_grad(), seeded(0, probe.device), borrowed():  # some kernels draw values on their first call
                matrix = to_dense(kernel(probe))
        except (RuntimeError, IndexError, ValueError) as error:
            raise ValueError(
                f"kernel must accept {input_dim} inputs, the states and then the inputs: {error}"
            ) from error
        if matrix.shape[-2:] != (12, 12):
            raise ValueError(f"kernel cannot be a {type(kernel).__name__}: {SEVERAL}.")
        if matrix.isfinite().all() and torch.linalg.eigvalsh(matrix).min() < -1e-3 * matrix.abs().max():
            raise ValueError(
                f"kernel cannot be a {type(kernel).__name__}: it is not positive definite on {input_dim} inputs. "
                "Give it one, with active_dims."
            )

    @staticmethod
    def _check_mean(mean: Mean, input_dim: int, output_dim: int) -> None:
        try:
            with torch.no_grad():
                shape = mean(torch.zeros(output_dim + 3, input_dim, dtype=torch.float64)).shape
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"mean must accept {input_dim} inputs, the states and then the inputs: {error}") from error
        if shape[-1] != output_dim + 3 or shape[:-1] not in ((), (1,), (output_dim,)) or "Grad" in type(mean).__name__:
            raise ValueError(
                f"mean cannot be a {type(mean).__name__}: {SEVERAL}. Use a batch_shape of ({output_dim},)."
            )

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
            mean = None if type(self.mean_module) is ZeroMean else self.mean_module
            if frozen and isinstance(covariance, General):
                covariance = General(copy.deepcopy(covariance.kernel).requires_grad_(False))
            if frozen and mean is not None:
                mean = copy.deepcopy(mean).requires_grad_(False)
            return Basis(
                covariance,
                points,
                inverse_root(add_jitter(covariance(points, points))),
                self.covar_module.outputscale.sqrt().expand(self.output_dim),
                None if mean is None else partial(_batched_mean, mean, self.output_dim),
            )

    def frozen_basis(self) -> Basis:
        """`basis(frozen=True)`, factorised again only when the value of a parameter in θ has changed.

        On a device it is factorised every time, which unlike a comparison does not wait for the device.
        """
        if not is_plain(self.variational_strategy.inducing_points):
            return self.basis(frozen=True)
        key = _fingerprint(self, self.variational_strategy._variational_distribution)
        if self._basis is None or self._basis[0] != key:
            with torch.inference_mode(False):  # or its tensors could not take part in a later backward pass
                self._basis = key, self.basis(frozen=True)
        return self._basis[1]

    def posterior(self) -> Posterior:
        """The frozen posterior, likewise."""
        if not is_plain(self.variational_strategy.inducing_points):
            return Posterior(self.basis(frozen=True), self.variational_strategy.absorbed().posterior())
        basis, key = self.frozen_basis(), _fingerprint(self.variational_strategy._variational_distribution, None)
        if self._posterior is None or self._posterior[0] != key or self._posterior[1].basis is not basis:
            with torch.inference_mode(False):
                self._posterior = key, Posterior(basis, self.variational_strategy.absorbed().posterior())
        return self._posterior[1]

    @torch.no_grad()
    def keep_in_range(self) -> None:
        """Stop a scale that is no longer needed from drifting on until it underflows."""
        for name, parameter in self.covar_module.named_parameters():
            if parameter.requires_grad and name.endswith(("raw_lengthscale", "raw_outputscale")):
                parameter.clamp_(-25.0, 25.0)

    def is_rescalable(self) -> bool:
        """Whether each input has a free lengthscale, and each output a free scale, as with the default kernel."""
        kernel, base = self.covar_module, self.covar_module.base_kernel
        if type(base) is not MaternKernel or type(self.mean_module) is not ZeroMean or any(self.named_priors()):
            return False
        shapes = (1, self.variational_strategy.inducing_points.shape[1]), (self.output_dim,)
        constraints = base.raw_lengthscale_constraint, kernel.raw_outputscale_constraint
        logarithmic = all(constraint._transform is torch.exp for constraint in constraints)
        return logarithmic and (base.raw_lengthscale.shape, kernel.raw_outputscale.shape) == shapes

    @torch.no_grad()
    def rescale(self, inputs: Tensor, outputs: Tensor | float) -> None:
        """Become the same function of inputs (P,) and to outputs (G,) that have been divided by these factors."""
        self.variational_strategy.inducing_points.div_(inputs)
        self.covar_module.base_kernel.raw_lengthscale.sub_(inputs.log())
        self.covar_module.raw_outputscale.sub_(2 * (inputs.new_ones(()) * outputs).log())

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_basis": None, "_posterior": None}
