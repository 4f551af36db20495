"""Arrays laid out as the kernels need them."""

import math

import numpy as np

from gpssm_torch.fused.gp import GPEvaluation, PackedGP
from gpssm_torch.fused.lanes import WIDTH

DOUBLE_BYTES = 8
CACHE_LINE_BYTES = 64  # as on x86 CPUs
CACHE_LINE_DOUBLES = CACHE_LINE_BYTES // DOUBLE_BYTES
DRAWS_PER_STREAM = 2**40  # leaves room for 2²⁴ streams in a counter of 64 bits


def padded(count: int, multiple: int = WIDTH) -> int:
    """`count`, rounded up to a multiple."""
    return (count + multiple - 1) // multiple * multiple


def carve(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Zeroed arrays that each start on a cache line: a vector that straddles two costs two loads."""
    sizes = [math.prod(shape) for shape in shapes]
    strides = [padded(size, CACHE_LINE_DOUBLES) for size in sizes]
    buffer = np.zeros(sum(strides) + CACHE_LINE_DOUBLES)
    address = buffer.__array_interface__["data"][0]
    start = (-address % CACHE_LINE_BYTES) // DOUBLE_BYTES
    arrays = []
    for shape, size, stride in zip(shapes, sizes, strides, strict=True):
        arrays.append(buffer[start : start + size].reshape(shape))
        start += stride
    return arrays


def evaluation_for(gp: PackedGP, count: int) -> GPEvaluation:
    """Space to evaluate `gp` at `count` (padded) particles."""
    by_output = (len(gp.offset), count)
    covariances = (gp.weights.shape[1], WIDTH)
    scaled = (len(gp.inverse_lengthscales), WIDTH)
    form_values = (len(gp.forms), WIDTH)
    return GPEvaluation(*carve(by_output, by_output, by_output, covariances, scaled, form_values))


def counter_for(seed: int, job: int) -> np.ndarray:
    """The start of one job's random stream. Each job has its own, so a result does not depend on the threads."""
    return np.array([(seed + job * DRAWS_PER_STREAM) % 2**64], np.uint64)
