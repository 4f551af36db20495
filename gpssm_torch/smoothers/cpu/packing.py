"""Frozen tensors rearranged into the arrays that the kernels read."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.fused.arrays import padded
from gpssm_torch.fused.gp import FARTHEST, MATERN_TERMS, TILE, PackedGP
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.linear import LinearGP
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.ssm.dynamics import Dynamics, Role


def dense(tensor: Tensor) -> np.ndarray:
    """A contiguous float64 array, so that each kernel is compiled for one layout."""
    return np.ascontiguousarray(tensor.cpu().numpy(force=True), dtype=np.float64)


def obstacle(posterior: Posterior) -> str | None:
    """Why the kernels cannot evaluate this GP, if they cannot."""
    if posterior.q.mean.device.type != "cpu":
        return "the model is not on the CPU"
    if not isinstance(posterior.basis.covariance, Stationary):
        return "the kernel is not an RBF or Matérn kernel that all outputs share"
    return None if posterior.basis.mean is None else "the GP has a mean module"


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
    """Packs a `LinearGP` into `gp`. `noise` (G,) is the transition's Q."""

    def __init__(self, function: LinearGP, roles: tuple[Role, Role], noise: np.ndarray | None) -> None:
        posterior, linear, offset = function.gp, dense(function.matrix), dense(function.offset)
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
            MATERN_TERMS[covariance.smoothness],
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


def pack_dynamics(dynamics: Dynamics) -> GPPacker:
    return GPPacker(dynamics.function, dynamics.roles, dense(dynamics.noise))


def pack_emission_gp(function: LinearGP, predictive: bool) -> PackedGP:
    """The GP alone: the kernels apply an emission's matrix themselves."""
    if function.posterior is None:
        return no_gp()
    role: Role = "noise" if predictive else "penalty"
    return GPPacker(replace(function, matrix=0 * function.matrix), (role, role), None).gp


def tensors(dtype: torch.dtype, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(array).to(dtype) for array in arrays]
