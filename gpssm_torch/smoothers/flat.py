"""The frozen dynamics in as few operations as they can take: each one is a kernel launch at every row.

Let k hold the unscaled covariances with the inducing points, W be the inverse Cholesky factor of theirs, and
q(w) = N(μ, Rᵀ R) be an output's whitened posterior. With the amplitude a, that output has

    mean = a μᵀ W k,        B = a² (1 − |W k|²),        AΣAᵀ = a² |R W k|².

So one product with k gives every W k and R W k, and any sum of variances is affine in their squares. float32 can take
those sums of squares, where the single quadratic forms of the fused kernels would cancel.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.gp.covariance import Stationary, profile
from gpssm_torch.smoothers.gaussian import eye_like, safe_root
from gpssm_torch.ssm.dynamics import Dynamics, Role

DEFINITE_MARGIN = 100  # in rounding errors: I − RᵀR is semidefinite, and must stay so when it is computed


class SquaresReadout(NamedTuple):
    """offset + squares @ matrix."""

    offset: Tensor
    matrix: Tensor


def _variance_in_role(dynamics: Dynamics, role: Role) -> SquaresReadout | None:
    """Each state's sum of those of B and AΣAᵀ that have this role, if either does."""
    if role not in dynamics.roles:
        return None
    residual_role, inducing_role = dynamics.roles
    basis = dynamics.function.gp.basis
    size = len(basis.points)
    scale = basis.amplitude.square()
    residual_scale = scale if residual_role == role else torch.zeros_like(scale)
    inducing_scale = scale if inducing_role == role else torch.zeros_like(scale)
    residual_rows = -residual_scale.expand(size, -1)
    inducing_rows = torch.diag_embed(inducing_scale).repeat_interleave(size, 0)
    integrators = (dynamics.integrators, 0)
    return SquaresReadout(pad(residual_scale, integrators), pad(torch.cat([residual_rows, inducing_rows]), integrators))


def _penalty_factor(dynamics: Dynamics) -> Tensor:
    """F (M, M) such that the paper's whole trace penalty is a constant less |Fᵀ k|².

    That penalty is Σ a² (1 − kᵀ Wᵀ (I − RᵀR) W k) / 2Q over the outputs, and no posterior is wider than its prior.
    """
    posterior = dynamics.function.gp
    whiten = posterior.basis.whiten[0]
    root = posterior.q.root
    shares = 0.5 * posterior.basis.amplitude.square() / dynamics.noise
    prior = (1 + DEFINITE_MARGIN * torch.finfo(whiten.dtype).eps) * eye_like(whiten)
    explained = prior - root.mT @ root
    return whiten.T @ safe_root((explained * shares[:, None, None]).sum(0))


class FlatStep:
    """`Dynamics.step` without gradients, for an RBF or Matérn kernel and no mean module."""

    def __init__(self, dynamics: Dynamics) -> None:
        function = dynamics.function
        basis = function.gp.basis
        q = function.gp.q
        assert isinstance(basis.covariance, Stationary)
        whiten = basis.whiten[0]
        integrators = (dynamics.integrators, 0)  # the padding for states without a GP or noise

        self.smoothness = basis.covariance.smoothness
        self.inverse_lengthscales = basis.covariance.input_scales
        self.points = basis.points * self.inverse_lengthscales
        self.matrix = function.matrix.T
        self.offset = function.offset
        self.weights = pad((q.mean @ whiten).T * basis.amplitude, integrators)
        self.factors = torch.cat([whiten, (q.root @ whiten).flatten(0, 1)]).T.contiguous()
        self.noise = pad(dynamics.noise, integrators)
        self.std = self.noise.sqrt()
        self.least_divisor = pad(torch.zeros_like(dynamics.noise), integrators, value=1.0)  # spares them 0 / 0

        self.variance: SquaresReadout | None = None  # unless it is Q alone
        self.charged: SquaresReadout | None = None  # if it must be divided by a variance that depends on z
        self.potential: SquaresReadout | None = None  # if that division can be done now
        added = _variance_in_role(dynamics, "noise")
        charged = _variance_in_role(dynamics, "penalty")
        if added is not None:
            self.variance = SquaresReadout(added.offset + self.noise, added.matrix)
            self.charged = charged
        elif charged is not None:
            coefficients = (-0.5 / pad(dynamics.noise, integrators, value=1.0)).unsqueeze(1)
            if dynamics.roles == ("penalty", "penalty"):  # M squares then do the work of (G + 1) M
                self.factors = _penalty_factor(dynamics)
                matrix = self.factors.new_ones(len(whiten), 1)
            else:
                matrix = charged.matrix @ coefficients
            self.potential = SquaresReadout(charged.offset @ coefficients, matrix)

    def _distances(self, z: Tensor) -> Tensor:
        """(N, P) -> (N, M), after scaling by the inverse lengthscales."""
        if z.shape[1] == 1:
            return torch.addcmul(self.points.T, z, self.inverse_lengthscales, value=-1).abs_()
        gaps = torch.addcmul(self.points, z.unsqueeze(1), self.inverse_lengthscales, value=-1)
        return torch.linalg.vector_norm(gaps, dim=-1)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """At z (N, P): the mean (N, D), the deviation (N, D) or (D,), and minus the trace penalty (N, 1), if any."""
        distance = self._distances(z)
        covariances, _ = profile(distance.square(), self.smoothness, with_slope=False, distance=distance)
        mean = torch.addmm(self.offset, z, self.matrix).addmm_(covariances, self.weights)
        squares = (covariances @ self.factors).square_()
        if self.potential is not None:
            return mean, self.std, torch.addmm(self.potential.offset, squares, self.potential.matrix)
        if self.variance is None:
            return mean, self.std, None
        variance = torch.addmm(self.variance.offset, squares, self.variance.matrix).clamp_(min=self.noise)
        if self.charged is None:
            return mean, variance.sqrt_(), None
        charged = torch.addmm(self.charged.offset, squares, self.charged.matrix)
        ratios = charged / torch.maximum(variance, self.least_divisor)
        return mean, variance.sqrt(), -0.5 * ratios.sum(1, keepdim=True)
