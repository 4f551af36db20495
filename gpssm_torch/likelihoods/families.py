"""Noise families: the distribution of one channel given its predictor η, in standard units.

A GP emission leaves η uncertain. Its variance is either `charged`, as in the bound, or `added`, as in a prediction.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

LARGEST_LOG_RATE = 40.0  # far above any count, and its exponential can still be summed in float32
LARGEST_BLUR = 6.0  # a log rate's variance beyond this would make a fixed-point iteration swing


@dataclass(frozen=True)
class Family(ABC):
    """`shape` (E,) is each channel's noise variance, or its negative binomial size. `dof` is Student's ν."""

    shape: Tensor
    dof: Tensor

    code: ClassVar[int]  # names the family inside the fused kernel
    counts: ClassVar[bool] = False
    newton_steps: ClassVar[int] = 0  # to find the mode for a Laplace approximation

    @abstractmethod
    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        """The part of the log density that depends on η."""

    @abstractmethod
    def log_constant(self, y: Tensor) -> Tensor:
        """The rest of the log density."""

    @abstractmethod
    def slope(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The log density's derivative in η, and a positive curvature to go with it."""

    @abstractmethod
    def draw(self, eta: Tensor) -> Tensor:
        """A sample, from the global generator."""

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        """A curvature with which Newton's step does not overshoot the channel's own peak."""
        return curvature

    def to(self, dtype: torch.dtype) -> Self:
        return replace(self, shape=self.shape.to(dtype), dof=self.dof.to(dtype))


class Gaussian(Family):
    code = 0

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        value = (y - eta).square() * (-0.5 / (self.shape if added is None else self.shape + added))
        if added is not None:
            value = value - 0.5 * torch.log1p(added / self.shape)
        return value if charged is None else value - 0.5 * charged / self.shape

    def log_constant(self, y: Tensor) -> Tensor:
        return -0.5 * torch.log(2 * math.pi * self.shape)

    def slope(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        precision = (self.shape if added is None else self.shape + added).reciprocal()
        return (y - eta) * precision, precision

    def draw(self, eta: Tensor) -> Tensor:
        return eta + self.shape.sqrt() * torch.randn_like(eta)


class StudentT(Family):
    code = 1
    newton_steps = 4

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        return -0.5 * (self.dof + 1) * torch.log1p((y - eta).square() / (self.dof * self.shape))

    def log_constant(self, y: Tensor) -> Tensor:
        gammas = torch.lgamma((self.dof + 1) / 2) - torch.lgamma(self.dof / 2)
        return gammas - 0.5 * torch.log(math.pi * self.dof * self.shape)

    def slope(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        weight = (self.dof + 1) / (self.dof * self.shape + (y - eta).square())  # of reweighted least squares
        return (y - eta) * weight, weight

    def draw(self, eta: Tensor) -> Tensor:
        return torch.distributions.StudentT(self.dof, eta, self.shape.sqrt(), validate_args=False).sample()


class Poisson(Family):
    code = 2
    counts = True
    newton_steps = 2

    @staticmethod
    def _lifted(eta: Tensor, variance: Tensor | None) -> Tensor:
        """The log of the mean rate."""
        return eta if variance is None else eta + 0.5 * variance

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        eta = self._lifted(eta, added).clamp_max(LARGEST_LOG_RATE)
        return y * eta - self.mean(self._lifted(eta, charged))

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def slope(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        rate = self.mean(self._lifted(self._lifted(eta, added), charged))
        return y - rate, rate

    def mean(self, eta: Tensor) -> Tensor:
        return eta.clamp_max(LARGEST_LOG_RATE).exp()

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        gap = y.clamp_min(1).log() - eta
        return torch.where((y > 0) & (gap.abs() > 0.1), (gradient / gap).abs(), curvature)

    def draw(self, eta: Tensor) -> Tensor:
        return torch.poisson(self.mean(eta))


class NegativeBinomial(Poisson):
    """Mean μ = exp(η), and variance μ + μ² / size. A charged variance lifts the mean, as for Poisson counts."""

    code = 3

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        return y * eta - (y + self.shape) * softplus(self._lifted(eta, charged) - self.shape.log(), threshold=40)

    def log_constant(self, y: Tensor) -> Tensor:
        return torch.lgamma(y + self.shape) - torch.lgamma(self.shape) - torch.lgamma(y + 1) - y * self.shape.log()

    def slope(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        share = torch.sigmoid(self._lifted(eta, charged) - self.shape.log())
        return y - (y + self.shape) * share, (y + self.shape) * share * (1 - share)

    def draw(self, eta: Tensor) -> Tensor:
        gain = torch.distributions.Gamma(self.shape.expand_as(eta), self.shape, validate_args=False).sample()
        return torch.poisson(gain * self.mean(eta))


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
