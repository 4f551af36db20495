"""The online update of q(u), for one row or many. It runs in NumPy: PyTorch's overhead would double a row's latency."""

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri
from torch import Tensor

from gpssm_torch.fused.gp import covariances
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.transition import Transition

MOST_INDUCING = 96


class Absorber:
    """Adds sampled steps to a transition's q(u), for as long as θ stays as it is. `q` is then its mean and root."""

    def __init__(self, transition: Transition) -> None:
        self.transition, self.limit = transition, max(0.25, 2 * float(transition.coverage))
        self.linear = dense(transition.linear[transition.integrators :])
        self._adopt_basis()

    def _adopt_basis(self) -> None:
        self.basis = basis = self.transition.gp.frozen_basis()
        self.amplitude, self.whiten, self.points = map(dense, (basis.amplitude, basis.whiten, basis.points))
        self.gain, self.eye = self.amplitude**2 / dense(self.transition.log_noise.exp()), np.eye(len(self.points))
        natural = self.transition.gp.variational_strategy._variational_distribution
        self.tensors = natural.natural_vec, natural.natural_mat
        self.natural = [dense(part) for part in self.tensors]  # on the CPU, views
        self.rates = dense(basis.covariance.rates) if isinstance(basis.covariance, Stationary) else None

    def _project(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Basis.project`."""
        if not isinstance(covariance := self.basis.covariance, Stationary):
            features, residual = map(dense, self.basis.project(torch.from_numpy(z).to(self.basis.points)))
            return features, residual
        features = covariances(z * self.rates, self.points * self.rates, covariance.smoothness) @ self.whiten[0].T
        return features[None], 1 - (features * features).sum(1)[None]

    def add(
        self, states: np.ndarray, successors: np.ndarray, inputs: np.ndarray, forgetting: float, follow: bool
    ) -> None:
        """S samples of T steps: from `states` (S, T, D) under `inputs` (T, U) to `successors` (S, T, D)."""
        samples, steps, size = states.shape
        paths = np.concatenate([states, inputs[None].repeat(samples, 0)], 2)
        z = paths.reshape(samples * steps, -1)
        features, residual = self._project(z)
        if follow and (residual.max(1) * self.gain).max() > self.limit:
            _follow(self.transition, torch.from_numpy(paths.mean(0)).to(self.basis.points), self.limit)
            self._adopt_basis()
            features = self._project(z)[0]
        targets = successors.reshape(-1, size)[:, -len(self.gain) :].T - self.linear[:, :-1] @ z.T - self.linear[:, -1:]
        if self.basis.mean is not None:
            targets -= dense(self.basis.mean(torch.from_numpy(z).to(self.basis.points)))
        weighted = features * (forgetting ** (steps - 1 - np.arange(len(z)) % steps) / samples)[:, None]
        kept = forgetting**steps
        shift = kept * self.natural[0] + (self.gain / self.amplitude)[:, None] * (targets[:, None] @ weighted)[:, 0]
        precision = self.gain[:, None, None] * (weighted.swapaxes(1, 2) @ features) + (1 - kept) * self.eye
        self._store(shift, precision - 2 * kept * self.natural[1])

    def _store(self, shift: np.ndarray, precision: np.ndarray) -> None:
        factors, failures = zip(*(dpotrf(matrix, lower=True) for matrix in precision), strict=True)
        root = np.array([dtrtri(factor, lower=True)[0] for factor in factors])
        self.q = (root.swapaxes(1, 2) @ (root @ shift[..., None]))[..., 0], root
        if any(failures) or not np.isfinite(self.q[0].sum()):
            raise ValueError("This chunk made q(u) impossible to factorise. Check its units against the training data.")
        self.natural[0][:], self.natural[1][:] = shift, -0.5 * precision
        for tensor, value in zip(self.tensors, self.natural, strict=True):
            if not tensor.is_cpu:
                tensor.copy_(torch.from_numpy(value))


def _follow(transition: Transition, visited: Tensor, limit: float) -> None:
    """Add inducing points among `visited` (N, P) until all are covered. When full, the most redundant one goes."""
    gp, strategy = transition.gp, transition.gp.variational_strategy
    for _ in range(8):
        old = gp.frozen_basis()
        residual = old.project(visited)[1]
        strain = transition.strain(old, residual)
        worst = int(strain.argmax())
        if strain[worst] <= limit:
            return
        kept = torch.arange(len(old.points), device=visited.device)
        if len(kept) >= MOST_INDUCING:
            # Each point's variance given the others is the reciprocal of its diagonal entry in the inverse.
            redundancy = old.whiten.square().sum(1).mean(0)
            if 1 / redundancy.max() >= residual[:, worst].mean():
                return
            kept = kept[kept != redundancy.argmax()]
        statistics = strategy.absorbed()
        strategy.resize(torch.cat([old.points[kept], visited[worst, None]]))
        partners = old.points.new_zeros(len(old.points), len(kept) + 1)
        partners[:, :-1] = torch.eye(len(old.points), dtype=partners.dtype, device=partners.device)[:, kept]
        transition.laplace = transition.laplace and transition.laplace.carried(old, gp.frozen_basis())
        strategy.set_optimum(gp.basis().transport(statistics, old, torch.zeros_like(statistics.shift), partners))
