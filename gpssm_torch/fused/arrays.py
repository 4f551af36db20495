"""Arrays laid out as the kernels need them."""

import math

import numpy as np

from gpssm_torch.fused.gp import Moments, PackedGP
from gpssm_torch.fused.lanes import WIDTH


def padded(count: int, multiple: int = WIDTH) -> int:
    return -(-count // multiple) * multiple


def carve(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Zeroed arrays that each start on a cache line: a vector that straddles two costs two loads."""
    sizes = [padded(math.prod(shape), 8) for shape in shapes]
    buffer = np.zeros(sum(sizes) + 8)
    start, arrays = -buffer.__array_interface__["data"][0] % 64 // 8, []
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(buffer[start : start + math.prod(shape)].reshape(shape))
        start += size
    return arrays


def moments_for(gp: PackedGP, count: int) -> Moments:
    """Space for the results of `gp` at `count` (padded) particles."""
    results = (len(gp.offset), count)
    return Moments(
        *carve(results, results, results, (gp.weights.shape[1], WIDTH), (len(gp.rates), WIDTH), (len(gp.forms), WIDTH))
    )


def counter_for(seed: int, job: int) -> np.ndarray:
    """A random stream for one job. Streams lie 2⁴⁰ draws apart, so a result does not depend on who computes it."""
    return np.array([(seed + (job << 40)) % 2**64], np.uint64)
