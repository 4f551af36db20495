"""Arrays laid out as the kernels need them."""

import math
from functools import lru_cache

import numpy as np

from gpssm_torch.fused.gp import GPEvaluation, PackedGP
from gpssm_torch.fused.lanes import WIDTH

DOUBLE_BYTES = 8
CACHE_LINE_BYTES = 64  # as on x86 CPUs
DRAWS_PER_STREAM = 2**40  # leaves room for 2²⁴ streams in a counter of 64 bits


def padded(count: int, multiple: int = WIDTH) -> int:
    """`count`, rounded up to a multiple."""
    return (count + multiple - 1) // multiple * multiple


@lru_cache  # every sequence of a batch asks for the same shapes
def _layout(shapes: tuple[tuple[int, ...], ...]) -> tuple[list[int], int]:
    """Where each array starts, and the space for all, in bytes."""
    offsets = []
    end = 0
    for shape in shapes:
        offsets.append(end)
        end += padded(math.prod(shape) * DOUBLE_BYTES, CACHE_LINE_BYTES)
    return offsets, end


def carve(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Zeroed arrays that each start on a cache line: a vector that straddles two costs two loads."""
    offsets, size = _layout(shapes)
    buffer = np.zeros(size + CACHE_LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % CACHE_LINE_BYTES
    return [np.ndarray(shape, float, buffer, start + offset) for shape, offset in zip(shapes, offsets, strict=True)]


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
