"""Noise families: the distribution of one channel given its predictor η, in standard units.

A GP emission leaves η uncertain. Its variance is either `charged`, as in the bound, or `added`, as in a prediction.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import log_ndtr

from gpssm_torch.fused import families
from gpssm_torch.fused.families import LARGEST_LOG_RATE
from gpssm_torch.runtime import seeds


def _unit_gamma(shape: Tensor) -> Tensor:
    """Draws with a mean of 1. `torch.distributions` takes no generator."""
    return (torch._standard_gamma(shape, seeds.generator()) / shape).clamp_min(torch.finfo(shape.dtype).tiny)


@dataclass(frozen=True)
class Family(ABC):
    """`shape` (E,) is each channel's noise variance, or its negative binomial size. `dof` is Student's ν."""

    shape: Tensor
    dof: Tensor

    code: ClassVar[int]  # of its function in `fused.families`
    counts: ClassVar[bool] = False  # whole numbers, which keep their units and can depend on their own history
    largest: ClassVar[float] = math.inf  # of a count
    blurred: ClassVar[bool] = False  # a Laplace step averages η over the posterior of the step before
    shape_name: ClassVar[str | None] = "observation_noise"  # what users call `shape`, if the family has one
    dof_name: ClassVar[str | None] = None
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
        """A sample."""

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def link(self, mean: Tensor) -> Tensor:
        """The inverse of `mean`."""
        return mean

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        """The expected `mean` for a normal η, with each value capped at `ceiling` first."""
        return eta

    def poisson_mixture(self) -> tuple[Tensor, float] | None:
        """(size, most), if a draw is min(most, Poisson(e^η · Gamma(size) / size)). Size 0 stands for no Gamma."""
        return None

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        """For counts, the baseline's: the family's plainest member, at a constant `mean`."""
        return self.log_kernel(y, self.link(mean)) + self.log_constant(y)

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        """A curvature with which Newton's step does not overshoot the channel's own peak."""
        return curvature

    def to(self, dtype: torch.dtype) -> Self:
        return replace(self, shape=self.shape.to(dtype), dof=self.dof.to(dtype))


class Gaussian(Family):
    code = families.gaussian

    @cached_property
    def _rate(self) -> Tensor:
        return -0.5 / self.shape

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        value = (y - eta).square() * (self._rate if added is None else -0.5 / (self.shape + added))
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
        return eta + self.shape.sqrt() * seeds.normal(eta)


class StudentT(Family):
    code = families.student_t
    dof_name = "degrees_of_freedom"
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
        return eta + seeds.normal(eta) * (self.shape / _unit_gamma(self.dof.expand_as(eta) / 2)).sqrt()


class Poisson(Family):
    code = families.poisson
    counts = blurred = True
    shape_name: ClassVar[str | None] = None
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

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        if ceiling is None:
            return self.mean(eta + variance / 2)
        std, limit = variance.sqrt().clamp_min(1e-6), ceiling.log()
        room = (limit - eta) / std
        return (eta + std**2 / 2 + log_ndtr(room - std)).exp() + (limit + log_ndtr(-room)).exp()

    def poisson_mixture(self) -> tuple[Tensor, float]:
        return torch.zeros_like(self.shape), math.inf

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        gap = y.clamp_min(1).log() - eta
        return torch.where((y > 0) & (gap.abs() > 0.1), (gradient / gap).abs(), curvature)

    def draw(self, eta: Tensor) -> Tensor:
        return torch.poisson(self.mean(eta), seeds.generator())


class NegativeBinomial(Poisson):
    """Mean μ = exp(η), and variance μ + μ² / size. A charged variance lifts the mean, as for Poisson counts."""

    code = families.negative_binomial
    shape_name = "negative_binomial_size"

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
        return torch.poisson(_unit_gamma(self.shape.expand_as(eta)) * self.mean(eta), seeds.generator())

    def poisson_mixture(self) -> tuple[Tensor, float]:
        return self.shape, math.inf

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        return Poisson(self.shape, self.dof).constant_log_density(y, mean)


class Bernoulli(Family):
    """Events that happen (1) or not (0), with η as their log odds. A variance of η flattens the logistic curve."""

    code = families.bernoulli
    counts = blurred = True
    largest = 1.0
    shape_name = None
    newton_steps = 2

    @staticmethod
    def _width(variance: Tensor | None) -> Tensor | float:
        return 1.0 if variance is None else (1 + math.pi / 8 * variance).sqrt()

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        width = self._width(charged)
        return -softplus(eta * (1 - 2 * y) / width, threshold=40) * width

    def log_constant(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def slope(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        width = self._width(charged)
        chance = torch.sigmoid(eta / width)
        return y - chance, chance * (1 - chance) / width

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        return torch.maximum(curvature, gradient.abs() / LARGEST_LOG_RATE)

    def draw(self, eta: Tensor) -> Tensor:
        return (seeds.uniform(eta) < torch.sigmoid(eta)).to(eta.dtype)

    def mean(self, eta: Tensor) -> Tensor:
        return torch.sigmoid(eta)

    def link(self, mean: Tensor) -> Tensor:
        return torch.logit(mean, eps=1e-12)

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        return super().constant_log_density(y, mean.clamp_max(0.999))  # the baseline's rate can pass 1

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        return torch.sigmoid(eta / self._width(variance))

    def poisson_mixture(self) -> tuple[Tensor, float]:
        return torch.ones_like(self.shape), 1.0


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
}
