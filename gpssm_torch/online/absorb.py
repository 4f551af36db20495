"""The online update of q(u), for one row or many.

The posterior so far is the prior for the next rows, so their statistics add to its natural parameters (the paper's
section 5). For each state that the GP drives, let w be the whitened inducing values, whose prior is N(0, I), and let
q(w) have the precision Λ and the mean Λ⁻¹η. With the forgetting factor λ, T steps from z[t] to x[t + 1] give

    η ← λ^T η               + (a / Q)  Σₜ λ^(T−1−t) ⟨φ(z[t]) r[t]⟩
    Λ ← λ^T Λ + (1 − λ^T) I + (a² / Q) Σₜ λ^(T−1−t) ⟨φ(z[t]) φ(z[t])ᵀ⟩

where a is the GP's amplitude, φ its whitened features, r[t] what the prior mean leaves of x[t + 1], and ⟨·⟩ the mean
over the sampled paths. The term in I makes forgetting return to the prior. At λ = 1 this is the paper's update.

It runs in NumPy, because PyTorch's overhead would double the latency of a row.
"""

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri
from torch import Tensor

from gpssm_torch.fused.gp import covariances
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.online import inducing
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.transition import Transition

_NOT_FACTORISED = "This chunk made q(u) impossible to factorise. Check its units against the training data."


class Absorber:
    """Adds sampled steps to a transition's q(u). It is valid for as long as θ stays as it is."""

    mean: np.ndarray  # (G, M): of q(w), once something has been added
    root: np.ndarray  # (G, M, M): the covariance of q(w) is rootᵀ root

    def __init__(self, transition: Transition) -> None:
        self.transition = transition
        self.coverage_limit = inducing.coverage_limit(transition)
        linear = dense(transition.linear[transition.integrators :])
        self.linear_matrix = linear[:, :-1]
        self.linear_offset = linear[:, -1:]
        self._read_basis()

    def _read_basis(self) -> None:
        """Take arrays of all that depends on the inducing points."""
        gp = self.transition.gp
        self.basis = gp.frozen_basis()
        self.amplitude = dense(self.basis.amplitude)
        self.whiten = dense(self.basis.whiten)
        self.points = dense(self.basis.points)
        self.identity = np.eye(len(self.points))
        self.signal_to_noise = self.amplitude**2 / dense(self.transition.log_noise.exp())  # (G,): a² / Q
        if isinstance(self.basis.covariance, Stationary):
            self.input_scales = dense(self.basis.covariance.input_scales)

        self.distribution = gp.variational_strategy._variational_distribution
        self.on_cpu = self.distribution.natural_vec.is_cpu  # if so, the two arrays below are views
        self.natural_vector = dense(self.distribution.natural_vec)  # η
        self.natural_matrix = dense(self.distribution.natural_mat)  # −Λ / 2

    def _as_tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.basis.points)

    def _project(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Basis.project`: the features (K, N, M) at z (N, P), and the variance (K, N) that they leave."""
        covariance = self.basis.covariance
        if not isinstance(covariance, Stationary):
            features, unexplained = self.basis.project(self._as_tensor(z))
            return dense(features), dense(unexplained)
        scaled_z = z * self.input_scales
        scaled_points = self.points * self.input_scales
        shared_features = covariances(scaled_z, scaled_points, covariance.smoothness) @ self.whiten[0].T
        explained = (shared_features * shared_features).sum(1)
        return shared_features[None], 1 - explained[None]

    def _targets(self, z: np.ndarray, successors: np.ndarray) -> np.ndarray:
        """r (G, N): what the prior mean at z (N, P) leaves of the driven states among the `successors` (N, D)."""
        driven = successors[:, self.transition.integrators :]
        targets = driven.T - self.linear_matrix @ z.T - self.linear_offset
        if self.basis.mean is not None:
            targets -= dense(self.basis.mean(self._as_tensor(z)))
        return targets

    def add(
        self, states: np.ndarray, successors: np.ndarray, inputs: np.ndarray, forgetting: float, follow: bool
    ) -> None:
        """Add S samples of T steps, from `states` (S, T, D) under `inputs` (T, U) to `successors` (S, T, D).

        With `follow`, inducing points are first added wherever the steps start outside the covered region.
        """
        num_samples, num_steps, state_dim = states.shape
        paths = np.concatenate([states, inputs[None].repeat(num_samples, 0)], 2)
        z = paths.reshape(num_samples * num_steps, -1)
        features, unexplained = self._project(z)
        if follow and (unexplained.max(1) * self.signal_to_noise).max() > self.coverage_limit:
            inducing.cover(self.transition, self._as_tensor(paths.mean(0)), self.coverage_limit)
            self._read_basis()
            features, _ = self._project(z)

        targets = self._targets(z, successors.reshape(-1, state_dim))
        ages = num_steps - 1 - np.arange(len(z)) % num_steps
        weighted_features = features * (forgetting**ages / num_samples)[:, None]
        cross_products = (targets[:, None] @ weighted_features)[:, 0]
        gram = weighted_features.swapaxes(1, 2) @ features

        retained = forgetting**num_steps
        shift = retained * self.natural_vector + (self.signal_to_noise / self.amplitude)[:, None] * cross_products
        added_precision = self.signal_to_noise[:, None, None] * gram + (1 - retained) * self.identity
        self._store(shift, added_precision - 2 * retained * self.natural_matrix)

    def _store(self, shift: np.ndarray, precision: np.ndarray) -> None:
        """Make η = `shift` (G, M) and Λ = `precision` (G, M, M) the transition's, unless they are no Gaussian's."""
        self.root = np.array([_inverse_cholesky(matrix) for matrix in precision])
        self.mean = (self.root.swapaxes(1, 2) @ (self.root @ shift[..., None]))[..., 0]
        if not np.isfinite(self.mean.sum()):
            raise ValueError(_NOT_FACTORISED)
        self.natural_vector[:] = shift
        self.natural_matrix[:] = -0.5 * precision
        if not self.on_cpu:
            self.distribution.natural_vec.copy_(torch.from_numpy(self.natural_vector))
            self.distribution.natural_mat.copy_(torch.from_numpy(self.natural_matrix))


def _inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, status = dpotrf(matrix, lower=True)
    if status != 0:
        raise ValueError(_NOT_FACTORISED)
    inverse, _ = dtrtri(factor, lower=True)
    return inverse
