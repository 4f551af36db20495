"""The frozen dynamics in as few operations as they can take: each one is a kernel launch at every row."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.smoothers.gaussian import eye_like, safe_root
from gpssm_torch.ssm.dynamics import Dynamics


class FlatStep:
    """`Dynamics.step` without gradients, for an RBF or Matérn kernel and no mean module."""

    def __init__(self, dynamics: Dynamics) -> None:
        function, (basis, q) = dynamics.function, (dynamics.function.gp.basis, dynamics.function.gp.q)
        assert isinstance(basis.covariance, Stationary)
        self.smoothness, self.rates = basis.covariance.smoothness, basis.covariance.rates
        self.points, self.matrix, self.offset = basis.points * self.rates, function.matrix.T, function.offset
        whiten, scale, lead = basis.whiten[0], basis.amplitude.square(), (dynamics.integrators, 0)
        self.weights = pad((q.mean @ whiten).T * basis.amplitude, lead)
        # B and each output's AΣAᵀ are sums of squares of these, which float32 can take where one form would cancel.
        self.factors = torch.cat([whiten, (q.root @ whiten).flatten(0, 1)]).T.contiguous()
        own = torch.diag_embed(scale).repeat_interleave(len(whiten), 0)
        self.mixes: dict[str, tuple[Tensor, Tensor]] = {}
        for role in {"noise", "penalty"} & set(dynamics.roles):
            unexplained = scale * (dynamics.roles[0] == role)
            mix = torch.cat([-unexplained.expand(len(whiten), -1), own * (dynamics.roles[1] == role)])
            self.mixes[role] = pad(unexplained, lead), pad(mix, lead)
        self.noise = pad(dynamics.noise, lead)
        self.floor = pad(dynamics.noise, lead, value=1.0)
        self.std = self.noise.sqrt()
        if "noise" in self.mixes:
            self.mixes["noise"] = self.mixes["noise"][0] + self.noise, self.mixes["noise"][1]
        elif "penalty" in self.mixes:
            offset, mix = (part @ (-0.5 / self.floor).unsqueeze(1) for part in self.mixes["penalty"])
            self.mixes["penalty"] = offset, mix
            if dynamics.roles == ("penalty", "penalty"):  # then one definite form holds all the outputs' terms
                shares = 0.5 * scale / dynamics.noise
                known = (1 + 100 * torch.finfo(whiten.dtype).eps) * eye_like(whiten) - q.root.mT @ q.root
                root = safe_root((known * shares[:, None, None]).sum(0))
                self.factors, self.mixes["penalty"] = whiten.T @ root, (offset, torch.ones_like(root[:, :1]))

    def _covariances(self, z: Tensor) -> Tensor:
        if z.shape[1] == 1:
            distance = torch.addcmul(self.points.T, z, self.rates, value=-1).abs_()
        else:
            distance = torch.linalg.vector_norm(
                torch.addcmul(self.points, z.unsqueeze(1), self.rates, value=-1), dim=-1
            )
        if self.smoothness == math.inf:
            return distance.square_().neg_().exp_()
        decay = distance.neg().exp_()
        if self.smoothness == 2.5:
            distance.addcmul_(distance, distance, value=1 / 3)
        return decay if self.smoothness == 0.5 else decay.addcmul_(decay, distance)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """At z (N, P): the mean (N, D), the deviation (N, D) or (D,), and minus the trace penalty (N, 1)."""
        covariances = self._covariances(z)
        mean = torch.addmm(self.offset, z, self.matrix).addmm_(covariances, self.weights)
        squares = (covariances @ self.factors).square_()
        sums = {role: torch.addmm(offset, squares, mix) for role, (offset, mix) in self.mixes.items()}
        if "noise" not in sums:
            return mean, self.std, sums.get("penalty")
        variance = sums["noise"].clamp_(min=self.noise)
        if "penalty" not in sums:
            return mean, variance.sqrt_(), None
        return (
            mean,
            variance.sqrt(),
            -0.5 * (sums["penalty"] / torch.maximum(variance, self.floor * (self.noise == 0))).sum(1, keepdim=True),
        )
