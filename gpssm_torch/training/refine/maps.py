"""A linear part plus a sparse GP as NumPy arrays, with what is free in it and its prior. Units are standard."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from gpssm_torch.fused.arrays import padded
from gpssm_torch.fused.gp import MATERN_TERMS, covariances
from gpssm_torch.fused.innovations import PackedMap
from gpssm_torch.gp.strategy import JITTER
from gpssm_torch.svi.learner import HYPERPRIORS

LINEAR_PRECISION = 0.25
LENGTHSCALE_PRIOR = HYPERPRIORS["lengthscale"]
CANDIDATE_POINTS = 400


@dataclass(frozen=True)
class Map:
    """O outputs of P inputs: linear (z, 1) + weights · features(z), with M whitened features of unit scale."""

    linear: np.ndarray  # (O, P + 1)
    free: np.ndarray  # (O, P + 1) of bools
    points: np.ndarray  # (M, P)
    rates: np.ndarray  # (P,), as in `Stationary`. The GP ignores an input whose rate is 0
    weights: np.ndarray  # (O, M)
    amplitude: np.ndarray  # (O,): the prior deviation of each row of weights, or 0 for an output without a GP
    smoothness: float = 2.5
    learns_rates: bool = True
    learns_amplitude: bool = True
    learns_points: bool = True

    @staticmethod
    def of(linear: np.ndarray, free: np.ndarray | bool = True) -> "Map":
        """A purely linear map."""
        outputs, width = len(linear), linear.shape[1] - 1
        nothing = np.zeros((0, width)), np.zeros(width), np.zeros((outputs, 0)), np.zeros(outputs)
        return Map(linear, np.broadcast_to(free, linear.shape), *nothing)

    @property
    def unit_rate(self) -> float:
        """The rate of a lengthscale of 1."""
        return math.sqrt(0.5 if self.smoothness == math.inf else 2 * self.smoothness)

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return covariances(a * self.rates, b * self.rates, self.smoothness)

    @cached_property
    def whiten(self) -> np.ndarray:
        """The inverse Cholesky factor (M, M) of the covariance at the points."""
        gram = self._kernel(self.points, self.points)
        np.fill_diagonal(gram, 1 + JITTER)
        return dtrtri(np.linalg.cholesky(gram), lower=True)[0] if len(gram) else gram

    @cached_property
    def stretches(self) -> np.ndarray:
        """The whitened derivatives (P, M, M) of that covariance in each log rate."""
        scaled, (first, second) = (self.points * self.rates).T, MATERN_TERMS[self.smoothness]
        squares = (scaled[:, :, None] - scaled[:, None]) ** 2
        distance = np.sqrt(squares.sum(0))
        slope = np.exp(-distance) * ((first - 1) / distance.clip(1e-6) + 2 * second - first - second * distance)
        slope = -2 * np.exp(-(distance**2)) if self.smoothness == math.inf else slope
        return self.whiten @ (slope * squares) @ self.whiten.T

    def features(self, z: np.ndarray) -> np.ndarray:
        return self._kernel(z, self.points) @ self.whiten.T

    def __call__(self, z: np.ndarray) -> np.ndarray:
        values = z @ self.linear[:, :-1].T + self.linear[:, -1]
        return values + self._kernel(z, self.points) @ (self.weights @ self.whiten).T if len(self.points) else values

    def join(self, linear: np.ndarray | float, weights: np.ndarray | float, rates: np.ndarray | float) -> np.ndarray:
        """Values for each parameter, in the kernel's order."""
        vector = np.empty(self.linear.size + self.weights.size + len(self.rates))
        for part, value in zip(self.split(vector), (linear, weights, rates), strict=True):
            part[:] = value
        return vector

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `join`."""
        rows, width = vector[: -len(self.rates)].reshape(len(self.linear), -1), self.linear.shape[1]
        return rows[:, :width], rows[:, width:], vector[-len(self.rates) :]

    @cached_property
    def mask(self) -> np.ndarray:
        rates = (self.rates > 0) & (self.learns_rates and len(self.points) > 0)
        return self.join(self.free, self.amplitude[:, None] > 0, rates) > 0

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's distance from its prior mean, and its prior precision."""
        log_rates = np.log((self.rates + 1e-300) * LENGTHSCALE_PRIOR[0] / self.unit_rate)
        precision = self.join(LINEAR_PRECISION, (self.amplitude[:, None] + 1e-30) ** -2, LENGTHSCALE_PRIOR[1] ** -2)
        return self.join(self.linear, self.weights, log_rates), precision

    def moved(self, step: np.ndarray) -> "Map":
        linear, weights, rates = self.split(step)
        return replace(
            self,
            linear=self.linear + linear,
            weights=self.weights + weights,
            rates=self.rates * np.exp(np.minimum(rates, 9)),
        )

    def packed(self, column: int, turn: int, derive: bool) -> PackedMap:
        (outputs, size), width, wide = self.weights.shape, len(self.rates), padded(len(self.points))
        points, weights, whiten = np.zeros((width, wide)), np.zeros((outputs, wide)), np.zeros((size, wide))
        drift, scratch = np.zeros((outputs, width, wide)), np.empty((3 + width, wide))
        if size:
            points[:, :size], weights[:, :size] = (self.points * self.rates).T, self.weights @ self.whiten
        if size and derive:
            whiten[:, :size] = self.whiten.T
            halves = self.stretches * (np.tri(size) - 0.5 * np.eye(size))  # how the Cholesky factor moves
            drift[..., :size] = -(self.weights @ halves @ self.whiten).swapaxes(0, 1)
        kernel = self.smoothness == math.inf, MATERN_TERMS[self.smoothness]
        arrays = np.ascontiguousarray(self.linear), np.ascontiguousarray(self.rates), points, weights, whiten, drift
        results = scratch[:2], scratch[2], scratch[3:], np.empty(outputs), np.empty((outputs, width))
        return PackedMap(column, turn, *kernel, *arrays, *results)

    def grown(self, z: np.ndarray, size: int) -> "Map":
        """The same function on `size` points. Each new one is the row of z (N, P) that explains most of the others."""
        if size <= len(self.points) or not self.learns_points:
            return self
        rows = z[np.linspace(0, len(z) - 1, min(len(z), max(CANDIDATE_POINTS, 4 * size))).astype(int)]
        features, chosen = self.features(rows), []
        left = self._kernel(rows, rows) - features @ features.T
        for _ in range(size - len(self.points)):
            chosen.append(best := int((np.einsum("ij,ij->i", left, left) / (left.diagonal() + 10 * JITTER)).argmax()))
            left -= np.outer(left[best], left[best] / (left[best, best] + JITTER))
        weights = np.pad(self.weights, ((0, 0), (0, len(chosen))))
        return replace(self, points=np.r_[self.points, rows[chosen]], weights=weights)
