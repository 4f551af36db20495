"""Frozen tensors rearranged into the arrays that the kernels read."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.dynamics import Dynamics, Role
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.smoothers.fused.gp import FARTHEST, TILE, Moments, PackedGP
from gpssm_torch.smoothers.fused.lanes import WIDTH

_TERMS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3), math.inf: (0.0, 0.0)}


def dense(tensor: Tensor) -> np.ndarray:
    """A contiguous float64 array, so that each kernel is compiled for one layout."""
    return np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64)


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


def obstacle(posterior: Posterior) -> str | None:
    """Why the kernels cannot evaluate this GP, if they cannot."""
    if posterior.q.mean.device.type != "cpu":
        return "the model is not on the CPU"
    if not isinstance(posterior.basis.covariance, Stationary):
        return "the kernel is not an RBF or Matérn kernel that all outputs share"
    return None if posterior.basis.mean is None else "the GP has a mean module"


def moments_for(gp: PackedGP, count: int) -> Moments:
    """Space for the results of `gp` at `count` (padded) particles."""
    results = (len(gp.offset), count)
    return Moments(
        *carve(results, results, results, (gp.weights.shape[1], WIDTH), (len(gp.rates), WIDTH), (len(gp.forms), WIDTH))
    )


@cache
def no_gp() -> PackedGP:
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    return PackedGP(
        False,
        (0.0, 0.0),
        vector,
        matrix,
        matrix,
        matrix,
        matrix,
        vector,
        np.zeros((0, 0, 0, 0)),
        vector,
        vector,
        matrix,
        matrix,
    )


@cache
def _fold(size: int) -> np.ndarray:
    return 2 * np.tri(size) - np.eye(size)


def _mixes(roles: tuple[Role, Role], scale: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """The fewest forms (J, G + 1), as sums of the unscaled B and each output's AΣAᵀ, and their two mixes (G, J)."""
    outputs = len(scale)
    mixes = {role: np.zeros((outputs, outputs + 1)) for role in ("noise", "penalty", "ignored")}
    mixes[roles[0]][:, 0] = scale
    mixes[roles[1]][:, 1:] = np.diag(scale)
    noise_mix, charge_mix = mixes["noise"], mixes["penalty"]
    if noise is not None and charge_mix.any() and not noise_mix.any():
        merge = (charge_mix * (noise[0] / noise)[:, None]).sum(0, keepdims=True)  # all charged to the first output
        return merge, np.zeros((outputs, 1)), np.eye(outputs, 1)
    if roles[0] == roles[1] != "ignored":
        return noise_mix + charge_mix, *(np.eye(outputs) * (roles[0] == role) for role in ("noise", "penalty"))
    used = (noise_mix + charge_mix).any(0)
    return np.eye(outputs + 1)[used], noise_mix[:, used], charge_mix[:, used]


class GPPacker:
    """Packs G GP outputs, in `gp`, as the last rows of a linear map (O, P). `noise` (G,) is the transition's Q."""

    def __init__(
        self,
        posterior: Posterior,
        roles: tuple[Role, Role],
        linear: np.ndarray,
        offset: np.ndarray,
        noise: np.ndarray | None,
    ) -> None:
        basis, covariance = posterior.basis, posterior.basis.covariance
        assert isinstance(covariance, Stationary)
        self.whiten, self.amplitude, rates = dense(basis.whiten)[0], dense(basis.amplitude), dense(covariance.rates)
        outputs, width = len(self.amplitude), padded(len(self.whiten), TILE)
        self.merge, noise_mix, charge_mix = _mixes(roles, self.amplitude**2, noise)
        self.explained = self.merge[:, :1, None] * (self.whiten.T @ self.whiten)
        points, squared = dense(basis.points) * rates, covariance.smoothness == math.inf
        on_a_line = len(rates) == 1 and not squared and np.abs(points).max() < FARTHEST / 2

        def last_rows(rows: np.ndarray) -> np.ndarray:
            result = np.zeros((len(offset), *rows.shape[1:]))
            result[len(offset) - outputs :] = rows
            return result

        self.gp = PackedGP(
            squared,
            _TERMS[covariance.smoothness],
            rates,
            points,
            np.hstack([points, np.exp(points), np.exp(-points)]) if on_a_line else np.zeros((0, 3)),
            np.zeros((len(offset), width)),
            linear,
            offset,
            np.zeros((len(self.merge), width // TILE, width, TILE)),
            self.merge[:, 0].copy(),
            last_rows(np.zeros(outputs) if noise is None else noise),
            last_rows(noise_mix),
            last_rows(charge_mix),
        )
        self.load(dense(posterior.q.mean), dense(posterior.q.root))

    def load(self, mean: np.ndarray, root: np.ndarray) -> None:
        """Write q(w) into `gp`, in place: `mean` (G, M) and `root` (G, M, M) are those of `Whitened`."""
        (outputs, size), (count, tiles, width, _) = mean.shape, self.gp.forms.shape
        self.gp.weights[-outputs:, :size] = self.amplitude[:, None] * (mean @ self.whiten)
        spread, folded = root @ self.whiten, np.zeros((count, width, width))
        forms = self.merge[:, 1:] @ (spread.swapaxes(1, 2) @ spread).reshape(outputs, -1)
        folded[:, :size, :size] = (forms.reshape(count, size, size) - self.explained) * _fold(size)
        self.gp.forms[:] = folded.reshape(count, tiles, TILE, width).swapaxes(2, 3)

    def features(self, z: np.ndarray) -> np.ndarray:
        """The features (N, M) of `Basis.project` at a few rows z (N, P)."""
        gaps, (first, second) = (z * self.gp.rates)[:, None] - self.gp.points, self.gp.terms
        distance = (gaps * gaps).sum(-1) ** (1 if self.gp.squared else 0.5)
        return (((second * distance + first) * distance + 1) * np.exp(-distance)) @ self.whiten.T


def pack_dynamics(dynamics: Dynamics) -> GPPacker:
    return GPPacker(
        dynamics.posterior, dynamics.roles, dense(dynamics.linear), dense(dynamics.offset), dense(dynamics.noise)
    )


def pack_emission_gp(posterior: Posterior | None, predictive: bool) -> PackedGP:
    if posterior is None:
        return no_gp()
    outputs, size = len(posterior.q.mean), posterior.basis.points.shape[1]
    role: Role = "noise" if predictive else "penalty"
    return GPPacker(posterior, (role, role), np.zeros((outputs, size)), np.zeros(outputs), None).gp


def counter_for(seed: int, job: int) -> np.ndarray:
    """A random stream for one job. Streams lie 2⁴⁰ draws apart, so a result does not depend on who computes it."""
    return np.array([(seed + (job << 40)) % 2**64], np.uint64)


def tensors(dtype: torch.dtype, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(array).to(dtype) for array in arrays]
