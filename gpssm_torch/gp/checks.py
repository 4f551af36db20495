"""Refusing, with the reason, a GPyTorch kernel or mean that cannot serve as a GP of the states."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import to_dense

from gpssm_torch.runtime.seeds import seeded, through_global_generator

PROBE_ROWS = 12  # enough to expose a kernel that is not positive definite, and few enough to cost nothing
NEGATIVE_EIGENVALUE_TOLERANCE = 1e-3  # of the largest covariance: far above rounding, so approximate kernels pass

SEVERAL_VALUES = "it gives several values for each point, and each state has a GP of one value"
UNFIT_KERNELS = {
    "IndexKernel": "it takes whole numbers, and states are real",
    "HammingIMQKernel": "it takes one-hot sequences, and states are real",
    "CylindricalKernel": "it takes points inside the unit ball, and states have no bounds",
    "DistributionalInputKernel": "it takes the parameters of distributions, and states are points",
    "GridKernel": "it is an approximation for exact GPs on a grid, and states go anywhere. Pass its base kernel",
    "InducingPointKernel": "the model has inducing points of its own. Pass its base kernel",
    "MultiDeviceKernel": "the model lives on one device. Pass its base kernel",
    "MultitaskKernel": SEVERAL_VALUES,
    "LCMKernel": SEVERAL_VALUES,
}


def _is_shared_or_per_output(batch_shape: torch.Size, output_dim: int) -> bool:
    return tuple(batch_shape) in ((), (1,), (output_dim,))


def check_kernel_batch(batch_shape: torch.Size, output_dim: int) -> None:
    if not _is_shared_or_per_output(batch_shape, output_dim):
        raise ValueError(f"kernel has batch_shape {tuple(batch_shape)}. Use () or ({output_dim},).")


def _check_kernel_classes(kernel: Kernel) -> None:
    for part in kernel.modules():
        for ancestor in type(part).__mro__:
            if ancestor.__name__ in UNFIT_KERNELS:
                raise ValueError(f"kernel cannot be a {type(part).__name__}: {UNFIT_KERNELS[ancestor.__name__]}.")


def check_kernel(kernel: Kernel, input_dim: int, output_dim: int) -> None:
    """The kernel is in float64, and without its scale."""
    check_kernel_batch(kernel.batch_shape, output_dim)
    _check_kernel_classes(kernel)

    # Irregular points within ±2, which take no random draws.
    counts = torch.arange(PROBE_ROWS * input_dim, dtype=torch.float64)
    probe = 2 * counts.square().sin().view(PROBE_ROWS, -1)
    try:
        with (
            torch.no_grad(),
            seeded(0, probe.device),
            through_global_generator(),
        ):  # some kernels draw values on their first call
            matrix = to_dense(kernel(probe))
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(f"kernel must accept {input_dim} inputs, the states and then the inputs: {error}") from error

    name = type(kernel).__name__
    if matrix.shape[-2:] != (PROBE_ROWS, PROBE_ROWS):
        raise ValueError(f"kernel cannot be a {name}: {SEVERAL_VALUES}.")
    tolerance = NEGATIVE_EIGENVALUE_TOLERANCE * matrix.abs().max()
    if matrix.isfinite().all() and torch.linalg.eigvalsh(matrix).min() < -tolerance:
        raise ValueError(
            f"kernel cannot be a {name}: it is not positive definite on {input_dim} inputs. "
            "Give it one, with active_dims."
        )


def check_mean(mean: Mean, input_dim: int, output_dim: int) -> None:
    """The mean is in float64."""
    rows = output_dim + 3  # so that an axis of outputs cannot pass for the rows
    try:
        with torch.no_grad():
            shape = mean(torch.zeros(rows, input_dim, dtype=torch.float64)).shape
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"mean must accept {input_dim} inputs, the states and then the inputs: {error}") from error

    one_value_per_row = shape[-1] == rows and _is_shared_or_per_output(shape[:-1], output_dim)
    if not one_value_per_row:
        name = type(mean).__name__
        raise ValueError(f"mean cannot be a {name}: {SEVERAL_VALUES}. Use a batch_shape of ({output_dim},).")
