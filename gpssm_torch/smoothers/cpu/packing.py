"""Frozen tensors rearranged into the arrays that the kernels read.

Let k hold the unscaled covariances with the inducing points, W be the inverse Cholesky factor of theirs, and
q(w) = N(μ, Rᵀ R) be an output's whitened posterior. With the amplitude a, that output has

    mean = a μᵀ W k,        B = a² (1 − kᵀ Wᵀ W k),        AΣAᵀ = a² kᵀ (R W)ᵀ (R W) k.

So G outputs have G + 1 unscaled variances: one B that they share, and an AΣAᵀ each. A quadratic form costs M² / 2 for
each particle, so those that the kernels only need the sum of are summed here, as matrices. See `fused/gp.py`.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.fused.arrays import padded
from gpssm_torch.fused.gp import TILE, PackedGP
from gpssm_torch.fused.matern import FARTHEST, PROFILES, Profile
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.linear import LinearGP
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.ssm.dynamics import Dynamics, Role


def dense(tensor: Tensor) -> np.ndarray:
    """A contiguous float64 array, so that each kernel is compiled for one layout."""
    return np.ascontiguousarray(tensor.cpu().numpy(force=True), dtype=np.float64)


def as_tensor(array: np.ndarray, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(array).to(dtype)


def obstacle(posterior: Posterior) -> str | None:
    """Why the kernels cannot evaluate this GP, if they cannot."""
    if not posterior.q.mean.is_cpu:
        return "the model is not on the CPU"
    if not isinstance(posterior.basis.covariance, Stationary):
        return "the kernel is not an RBF or Matérn kernel that all outputs share"
    if posterior.basis.mean is not None:
        return "the GP has a mean module"
    return None


@cache
def _no_gp() -> PackedGP:
    """A GP without outputs. It has the types of any other, so a linear emission needs no kernels of its own."""
    vector = np.zeros(0)
    matrix = np.zeros((0, 0))
    return PackedGP(
        profile=PROFILES[0.5],
        inverse_lengthscales=vector,
        points=matrix,
        line=matrix,
        weights=matrix,
        linear=matrix,
        offset=vector,
        forms=np.zeros((0, 0, 0, 0)),
        form_offsets=vector,
        noise=vector,
        noise_mix=matrix,
        charge_mix=matrix,
    )


@cache
def _to_lower_triangle(size: int) -> np.ndarray:
    """The factors that turn a symmetric matrix into the lower triangular one with the same quadratic form."""
    return 2 * np.tri(size) - np.eye(size)


class FormMixes(NamedTuple):
    """J quadratic forms, and how G outputs' variances are made of them."""

    forms: np.ndarray  # (J, G + 1): each one's multiples of the unscaled B, and of each output's unscaled AΣAᵀ
    noise: np.ndarray  # (G, J): what joins the noise
    charge: np.ndarray  # (G, J): what is charged to the bound


def _variances_in_role(role: Role, roles: tuple[Role, Role], scale: np.ndarray) -> np.ndarray:
    """Each output's multiples (G, G + 1) of the unscaled variances that have this role."""
    residual_role, inducing_role = roles
    multiples = np.zeros((len(scale), len(scale) + 1))
    if residual_role == role:
        multiples[:, 0] = scale
    if inducing_role == role:
        multiples[:, 1:] = np.diag(scale)
    return multiples


def _fewest_forms(roles: tuple[Role, Role], scale: np.ndarray, noise: np.ndarray | None) -> FormMixes:
    """For the `roles` of B and AΣAᵀ, and the squared amplitudes `scale` (G,)."""
    outputs = len(scale)
    in_noise = _variances_in_role("noise", roles, scale)
    charged = _variances_in_role("penalty", roles, scale)

    if noise is not None and charged.any() and not in_noise.any():
        # The penalty Σ charged / Q has constant divisors, so it is one form. The first output is charged with it all.
        in_first_units = charged * (noise[0] / noise)[:, None]
        return FormMixes(in_first_units.sum(0, keepdims=True), np.zeros((outputs, 1)), np.eye(outputs, 1))

    # Where B and AΣAᵀ have the same role, their sum is one form for each output.
    if roles == ("noise", "noise"):
        return FormMixes(in_noise, np.eye(outputs), np.zeros((outputs, outputs)))
    if roles == ("penalty", "penalty"):
        return FormMixes(charged, np.zeros((outputs, outputs)), np.eye(outputs))

    used = (in_noise + charged).any(0)
    return FormMixes(np.eye(outputs + 1)[used], in_noise[:, used], charged[:, used])


def _line(points: np.ndarray, profile: Profile) -> np.ndarray:
    """`PackedGP.line`, which is empty unless the kernel is a Matérn kernel of one input.

    The kernels clip that input at FARTHEST, which must still be far from every point.
    """
    if points.shape[1] == 1 and not profile.squared and np.abs(points).max() < FARTHEST / 2:
        return np.hstack([points, np.exp(points), np.exp(-points)])
    return np.zeros((0, 3))


def _as_last_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """`count` rows that end with these, after zeros for the outputs that have no GP."""
    result = np.zeros((count, *rows.shape[1:]))
    result[count - len(rows) :] = rows
    return result


class GPPacker:
    """Packs a `LinearGP` into `gp`. `noise` (G,) is the transition's Q, or None for an emission."""

    def __init__(self, function: LinearGP, roles: tuple[Role, Role], noise: np.ndarray | None) -> None:
        posterior = function.gp
        basis = posterior.basis
        assert isinstance(basis.covariance, Stationary)
        self.whiten = dense(basis.whiten)[0]
        self.amplitude = dense(basis.amplitude)

        mixes = _fewest_forms(roles, self.amplitude**2, noise)
        residual_multiples = mixes.forms[:, 0]
        self.inducing_multiples = mixes.forms[:, 1:]
        self.explained = residual_multiples[:, None, None] * (self.whiten.T @ self.whiten)  # what B subtracts

        profile = PROFILES[basis.covariance.smoothness]
        inverse_lengthscales = dense(basis.covariance.input_scales)
        points = dense(basis.points) * inverse_lengthscales
        outputs = len(function.offset)
        width = padded(len(points), TILE)
        self.gp = PackedGP(
            profile=profile,
            inverse_lengthscales=inverse_lengthscales,
            points=points,
            line=_line(points, profile),
            weights=np.zeros((outputs, width)),
            linear=dense(function.matrix),
            offset=dense(function.offset),
            forms=np.zeros((len(mixes.forms), width // TILE, width, TILE)),
            form_offsets=residual_multiples.copy(),
            noise=np.zeros(outputs) if noise is None else _as_last_rows(noise, outputs),
            noise_mix=_as_last_rows(mixes.noise, outputs),
            charge_mix=_as_last_rows(mixes.charge, outputs),
        )
        self.load(dense(posterior.q.mean), dense(posterior.q.root))

    def load(self, mean: np.ndarray, root: np.ndarray) -> None:
        """Write q(w) into `gp`, in place: `mean` (G, M) and `root` (G, M, M) are those of `Whitened`."""
        outputs, size = mean.shape
        count, tiles, width, _ = self.gp.forms.shape
        self.gp.weights[-outputs:, :size] = self.amplitude[:, None] * (mean @ self.whiten)

        factors = root @ self.whiten
        by_output = (factors.swapaxes(1, 2) @ factors).reshape(outputs, -1)
        symmetric = (self.inducing_multiples @ by_output).reshape(count, size, size) - self.explained
        triangular = np.zeros((count, width, width))
        triangular[:, :size, :size] = symmetric * _to_lower_triangle(size)
        self.gp.forms[:] = triangular.reshape(count, tiles, TILE, width).swapaxes(2, 3)


def pack_dynamics(dynamics: Dynamics) -> GPPacker:
    return GPPacker(dynamics.function, dynamics.roles, dense(dynamics.noise))


def pack_emission_gp(function: LinearGP, predictive: bool) -> PackedGP:
    """The GP alone: the kernels apply an emission's matrix themselves."""
    if function.posterior is None:
        return _no_gp()
    role: Role = "noise" if predictive else "penalty"
    without_matrix = replace(function, matrix=torch.zeros_like(function.matrix))
    return GPPacker(without_matrix, (role, role), None).gp
