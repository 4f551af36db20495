"""A linear part plus a sparse GP as NumPy arrays, with what is free in it and its prior. Units are standard.

Let k(z) be the covariances with M inducing points, L Lᵀ be the points' own covariance, and W = L⁻¹. Then

    map(z) = linear (z, 1) + weights W k(z),

where the features W k(z) are whitened, so that the GP prior makes an output's weights independent N(0, amplitude²).
The linear coefficients and the log lengthscales have Gaussian priors too. `fused/maps.py` differentiates a map.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from gpssm_torch.fused.arrays import padded
from gpssm_torch.fused.gp import covariance_slopes, covariances
from gpssm_torch.fused.maps import PackedMap
from gpssm_torch.fused.matern import PROFILES
from gpssm_torch.gp.covariance import unit_input_scale
from gpssm_torch.gp.strategy import JITTER
from gpssm_torch.svi.priors import HYPERPRIORS

LINEAR_PRECISION = 0.25  # a prior deviation of 2, which is wide for a coefficient in standard units
MEDIAN_LENGTHSCALE, LOG_LENGTHSCALE_STD = HYPERPRIORS["lengthscale"]
LARGEST_LOG_RATE_STEP = 9  # keeps a wild trial step finite, so that its loss can reject it

# New inducing points are chosen among evenly spaced rows. More rows give a better choice, at a quadratic cost.
LEAST_CANDIDATES = 400
CANDIDATES_PER_POINT = 4
CANDIDATE_JITTER = 10 * JITTER  # so that a row which is already explained cannot win by a ratio of rounding errors

# These give an ignored input, and an output without a GP, a finite prior. Their parameters are never free.
TINY_RATE = 1e-300
TINY_AMPLITUDE = 1e-30


class MapParameters(NamedTuple):
    """A value for each parameter of a map."""

    linear: np.ndarray  # (O, P + 1)
    weights: np.ndarray  # (O, M)
    log_input_scales: np.ndarray  # (P,)


@dataclass(frozen=True)
class Map:
    """O outputs of P inputs: linear (z, 1) + weights · features(z), with M whitened features of unit scale."""

    linear: np.ndarray  # (O, P + 1)
    free: np.ndarray  # (O, P + 1) of bools
    points: np.ndarray  # (M, P)
    input_scales: np.ndarray  # (P,): inverse lengthscales, as in `Stationary`. The GP ignores an input whose scale is 0
    weights: np.ndarray  # (O, M)
    amplitude: np.ndarray  # (O,): the prior deviation of each row of weights, or 0 for an output without a GP
    smoothness: float = 2.5
    learns_lengthscales: bool = True
    learns_amplitude: bool = True
    learns_points: bool = True

    @staticmethod
    def of(linear: np.ndarray, free: np.ndarray | bool = True) -> "Map":
        """A purely linear map."""
        outputs = len(linear)
        width = linear.shape[1] - 1
        return Map(
            linear=linear,
            free=np.broadcast_to(free, linear.shape),
            points=np.zeros((0, width)),
            input_scales=np.zeros(width),
            weights=np.zeros((outputs, 0)),
            amplitude=np.zeros(outputs),
        )

    @property
    def unit_input_scale(self) -> float:
        """The input scale of a lengthscale of 1."""
        return unit_input_scale(self.smoothness)

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return covariances(a * self.input_scales, b * self.input_scales, self.smoothness)

    @cached_property
    def whiten(self) -> np.ndarray:
        """W (M, M), the inverse Cholesky factor of the covariance at the points."""
        if len(self.points) == 0:
            return np.zeros((0, 0))
        covariance = self._kernel(self.points, self.points)
        np.fill_diagonal(covariance, 1 + JITTER)
        inverse, _ = dtrtri(np.linalg.cholesky(covariance), lower=True)
        return inverse

    @cached_property
    def covariance_derivatives(self) -> np.ndarray:
        """W (∂K/∂log input scale) Wᵀ for each input, (P, M, M), where K is the covariance at the points."""
        scaled = (self.points * self.input_scales).T
        squared_gaps = (scaled[:, :, None] - scaled[:, None]) ** 2
        slopes = covariance_slopes(np.sqrt(squared_gaps.sum(0)), self.smoothness)
        derivatives = 2 * slopes * squared_gaps  # a squared gap's derivative in its log input scale is twice itself
        return self.whiten @ derivatives @ self.whiten.T

    def features(self, z: np.ndarray) -> np.ndarray:
        """(N, P) -> (N, M)."""
        return self._kernel(z, self.points) @ self.whiten.T

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """(N, P) -> (N, O)."""
        linear_part = z @ self.linear[:, :-1].T + self.linear[:, -1]
        if len(self.points) == 0:
            return linear_part
        return linear_part + self._kernel(z, self.points) @ (self.weights @ self.whiten).T

    def join(
        self, linear: np.ndarray | float, weights: np.ndarray | float, input_scales: np.ndarray | float
    ) -> np.ndarray:
        """One vector with a value for each parameter, in the order of `PackedMap`'s columns. The parts broadcast."""
        vector = np.empty(self.linear.size + self.weights.size + len(self.input_scales))
        views = self.split(vector)
        views.linear[:] = linear
        views.weights[:] = weights
        views.log_input_scales[:] = input_scales
        return vector

    def split(self, vector: np.ndarray) -> MapParameters:
        """The inverse of `join`, as views."""
        outputs, num_linear = self.linear.shape
        first_rate = len(vector) - len(self.input_scales)
        by_output = vector[:first_rate].reshape(outputs, -1)
        return MapParameters(by_output[:, :num_linear], by_output[:, num_linear:], vector[first_rate:])

    @cached_property
    def mask(self) -> np.ndarray:
        """Which parameters are free."""
        free_weights = self.amplitude[:, None] > 0
        learns_lengthscales = self.learns_lengthscales and len(self.points) > 0
        free_rates = (self.input_scales > 0) & learns_lengthscales
        return self.join(self.free, free_weights, free_rates) > 0

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's distance from its prior mean, and its prior precision."""
        log_rates_over_median = np.log((self.input_scales + TINY_RATE) * MEDIAN_LENGTHSCALE / self.unit_input_scale)
        distance = self.join(self.linear, self.weights, log_rates_over_median)
        weight_precision = (self.amplitude[:, None] + TINY_AMPLITUDE) ** -2
        precision = self.join(LINEAR_PRECISION, weight_precision, LOG_LENGTHSCALE_STD**-2)
        return distance, precision

    def moved(self, step: np.ndarray) -> "Map":
        """After a step in the parameters."""
        change = self.split(step)
        return replace(
            self,
            linear=self.linear + change.linear,
            weights=self.weights + change.weights,
            input_scales=self.input_scales * np.exp(np.minimum(change.log_input_scales, LARGEST_LOG_RATE_STEP)),
        )

    def _weight_derivatives(self) -> np.ndarray:
        """The derivatives (O, P, M) of weights W in the log input scales.

        A Cholesky factor moves by dL = L Φ(W dK Wᵀ), where Φ keeps the lower triangle and halves the diagonal.
        Hence dW = −Φ(W dK Wᵀ) W.
        """
        size = len(self.points)
        lower_half = self.covariance_derivatives * (np.tri(size) - 0.5 * np.eye(size))
        return -(self.weights @ lower_half @ self.whiten).swapaxes(0, 1)

    def packed(self, column: int, turn: int, derive: bool) -> PackedMap:
        """For the kernels. `turn` is their `basis_column`. Unless `derive`, what only derivatives need is left at 0."""
        outputs, size = self.weights.shape
        width = len(self.input_scales)
        padded_size = padded(size)
        packed = PackedMap(
            column=column,
            basis_column=turn,
            profile=PROFILES[self.smoothness],
            linear=np.ascontiguousarray(self.linear),
            input_scales=np.ascontiguousarray(self.input_scales),
            points=np.zeros((width, padded_size)),
            weights=np.zeros((outputs, padded_size)),
            whiten=np.zeros((size, padded_size)),
            weight_derivatives=np.zeros((outputs, width, padded_size)),
            kernel=np.empty((2, padded_size)),
            features=np.empty(padded_size),
            gaps=np.empty((width, padded_size)),
            value=np.empty(outputs),
            slope=np.empty((outputs, width)),
        )
        if size > 0:
            packed.points[:, :size] = (self.points * self.input_scales).T
            packed.weights[:, :size] = self.weights @ self.whiten
            if derive:
                packed.whiten[:, :size] = self.whiten.T
                packed.weight_derivatives[..., :size] = self._weight_derivatives()
        return packed

    def with_more_points(self, z: np.ndarray, size: int) -> "Map":
        """The same function on `size` points. Each new one is the row of z (N, P) that explains most of the others.

        That is a pivoted Cholesky factorisation of the covariance C that the present points leave unexplained. The
        pivot i takes Σⱼ C[i, j]² / C[i, i] from its trace.
        """
        if size <= len(self.points) or not self.learns_points:
            return self
        num_candidates = min(len(z), max(LEAST_CANDIDATES, CANDIDATES_PER_POINT * size))
        candidates = z[np.linspace(0, len(z) - 1, num_candidates).astype(int)]
        features = self.features(candidates)
        unexplained = self._kernel(candidates, candidates) - features @ features.T
        chosen = []
        for _ in range(size - len(self.points)):
            reductions = np.einsum("ij,ij->i", unexplained, unexplained) / (unexplained.diagonal() + CANDIDATE_JITTER)
            best = int(reductions.argmax())
            chosen.append(best)
            unexplained -= np.outer(unexplained[best], unexplained[best] / (unexplained[best, best] + JITTER))
        # W is lower triangular, so the old features stay as they are, and weights of 0 on the new ones change nothing.
        weights = np.pad(self.weights, ((0, 0), (0, len(chosen))))
        return replace(self, points=np.concatenate([self.points, candidates[chosen]]), weights=weights)
