"""Noise families: the distribution of one channel given its predictor η, in standard units.

A GP emission leaves η uncertain, and its variance then enters in one of two ways:

    `charged`   The bound needs E[log p(y | η)], which the variance lowers.
    `added`     A prediction needs log E[p(y | η)], which the variance widens.

Both are exact for Gaussian noise, and the first is for Poisson counts. The other families approximate them or leave
them out. `fused.families` holds the same formulas for the compiled kernels.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import log_ndtr

from gpssm_torch.fused import families
from gpssm_torch.fused.families import LARGEST_BLUR, LARGEST_LOG_RATE
from gpssm_torch.runtime import seeds
from gpssm_torch.ssm.likelihoods.stratified import stratified_poisson

SOFTPLUS_THRESHOLD = 40  # beyond it, softplus(x) equals x in float64. PyTorch's default of 20 suits float32
LEAST_LOG_RATE_STD = 1e-6  # keeps a quotient finite where η is certain
NEAR_PEAK = 0.1  # within this distance in log rate from a count's peak, Newton's step needs no damping
LARGEST_BASELINE_CHANCE = 0.999  # the baseline's rate can pass 1, and a certain event would make a miss impossible
LOGIT_MARGIN = 1e-12  # keeps the log odds of the chances 0 and 1 finite


class Derivatives(NamedTuple):
    """Of a log density in η."""

    gradient: Tensor
    curvature: Tensor  # minus the second derivative, or a positive stand-in where that can be negative


class PoissonMixture(NamedTuple):
    """Counts that are drawn as min(largest, Poisson(e^η · Gamma(size) / size))."""

    size: Tensor  # (E,). Zero stands for no Gamma factor
    largest: Tensor  # (E,). Zero stands for a channel of real values, which is not drawn in this way


def _unit_gamma(shape: Tensor) -> Tensor:
    """Gamma draws with a mean of 1. `torch.distributions` takes no generator."""
    draws = torch._standard_gamma(shape, seeds.generator()) / shape
    return draws.clamp_min(torch.finfo(shape.dtype).tiny)


def _log_mean_rate(eta: Tensor, variance: Tensor | None) -> Tensor:
    """log E[exp(η)] for a normal η."""
    if variance is None:
        return eta
    return eta + 0.5 * variance


def _logistic_width(variance: Tensor | None) -> Tensor | float:
    """The w for which E[sigmoid(η)] ≈ sigmoid(E[η] / w), for a normal η (MacKay, 1992)."""
    if variance is None:
        return 1.0
    return (1 + math.pi / 8 * variance).sqrt()


@dataclass(frozen=True)
class Family(ABC):
    """`shape` (E,) is each channel's noise variance, or its negative binomial size. `dof` is Student's ν."""

    shape: Tensor
    dof: Tensor

    code: ClassVar[int]  # of its function in `fused.families`
    counts: ClassVar[bool] = False  # whole numbers, which keep their units and can depend on their own history
    largest: ClassVar[float] = math.inf  # of a count
    averages_predictor: ClassVar[bool] = False  # a Laplace step averages η over the posterior of the step before
    shape_name: ClassVar[str | None] = "observation_noise"  # what users call `shape`, if the family has one
    dof_name: ClassVar[str | None] = None
    newton_steps: ClassVar[int] = 0  # to find the mode for a Laplace approximation

    @property
    def kinds(self) -> tuple[type["Family"], ...]:
        """Each channel's own family."""
        return (type(self),) * len(self.shape)

    @abstractmethod
    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        """The part of the log density that depends on η."""

    @abstractmethod
    def log_constant(self, y: Tensor) -> Tensor:
        """The rest of the log density."""

    @abstractmethod
    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        """The log density's derivative in η, and a positive curvature to go with it."""

    @abstractmethod
    def draw(self, eta: Tensor) -> Tensor:
        """A sample."""

    def draw_paths(self, eta: Tensor) -> Tensor:
        """A sample along each of S paths (S, T, E). The paths' draws may depend on each other, to steady their mean."""
        return self.draw(eta)

    def mean(self, eta: Tensor) -> Tensor:
        """The expected value at η."""
        return eta

    def link(self, mean: Tensor) -> Tensor:
        """The inverse of `mean`."""
        return mean

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        """The expected `mean` for a normal η, with each value capped at `ceiling` first."""
        return eta

    def blur(self, variance: Tensor) -> Tensor:
        """How much of η's posterior `variance` the next Laplace step averages over."""
        if self.averages_predictor:
            return variance.clamp(0, LARGEST_BLUR)
        return torch.zeros_like(variance)

    def poisson_mixture(self) -> PoissonMixture:
        """The form in which a compiled kernel draws counts."""
        return PoissonMixture(torch.zeros_like(self.shape), torch.zeros_like(self.shape))

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        """For counts, the baseline's: the family's simplest member, at a constant `mean`."""
        return self.log_kernel(y, self.link(mean)) + self.log_constant(y)

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        """A curvature with which Newton's step does not overshoot the channel's own peak."""
        return curvature

    def to(self, dtype: torch.dtype) -> Self:
        return replace(self, shape=self.shape.to(dtype), dof=self.dof.to(dtype))


class Gaussian(Family):
    """y ~ N(η, shape)."""

    code = families.gaussian

    @cached_property
    def _minus_half_precision(self) -> Tensor:
        return -0.5 / self.shape

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        if added is None:
            value = (y - eta).square() * self._minus_half_precision
        else:
            value = (y - eta).square() * (-0.5 / (self.shape + added))
            value = value - 0.5 * torch.log1p(added / self.shape)  # `log_constant` normalises for `shape` alone
        if charged is not None:
            value = value - 0.5 * charged / self.shape
        return value

    def log_constant(self, y: Tensor) -> Tensor:
        return -0.5 * torch.log(2 * math.pi * self.shape)

    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        variance = self.shape if added is None else self.shape + added
        precision = variance.reciprocal()
        return Derivatives((y - eta) * precision, precision)

    def draw(self, eta: Tensor) -> Tensor:
        return eta + self.shape.sqrt() * seeds.normal(eta)


class StudentT(Family):
    """y = η + √shape · t, where t has `dof` degrees of freedom."""

    code = families.student_t
    dof_name = "degrees_of_freedom"
    newton_steps = 4

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        return -0.5 * (self.dof + 1) * torch.log1p((y - eta).square() / (self.dof * self.shape))

    def log_constant(self, y: Tensor) -> Tensor:
        log_gamma_ratio = torch.lgamma((self.dof + 1) / 2) - torch.lgamma(self.dof / 2)
        return log_gamma_ratio - 0.5 * torch.log(math.pi * self.dof * self.shape)

    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        # The true curvature is negative in the tails. The weight of reweighted least squares never is.
        weight = (self.dof + 1) / (self.dof * self.shape + (y - eta).square())
        return Derivatives((y - eta) * weight, weight)

    def draw(self, eta: Tensor) -> Tensor:
        """A normal value whose precision has a Gamma distribution."""
        normal = seeds.normal(eta)
        variance = self.shape / _unit_gamma(self.dof.expand_as(eta) / 2)
        return eta + normal * variance.sqrt()


class Poisson(Family):
    """Counts with the mean exp(η)."""

    code = families.poisson
    counts = True
    averages_predictor = True
    shape_name: ClassVar[str | None] = None
    newton_steps = 2

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        log_rate = _log_mean_rate(eta, added).clamp_max(LARGEST_LOG_RATE)
        return y * log_rate - self.mean(_log_mean_rate(log_rate, charged))

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        log_rate = _log_mean_rate(eta, added)
        rate = self.mean(_log_mean_rate(log_rate, charged))
        return Derivatives(y - rate, rate)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.clamp_max(LARGEST_LOG_RATE).exp()

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        if ceiling is None:
            return self.mean(eta + variance / 2)
        # The log-normal's partial mean below the ceiling, plus the ceiling times the chance of passing it.
        std = variance.sqrt().clamp_min(LEAST_LOG_RATE_STD)
        log_ceiling = ceiling.log()
        z_score = (log_ceiling - eta) / std
        below = (eta + std**2 / 2 + log_ndtr(z_score - std)).exp()
        above = (log_ceiling + log_ndtr(-z_score)).exp()
        return below + above

    def poisson_mixture(self) -> PoissonMixture:
        return PoissonMixture(torch.zeros_like(self.shape), torch.full_like(self.shape, math.inf))

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        # A positive count's likelihood peaks at η = log y. With the secant's curvature, a step lands just there.
        distance = y.clamp_min(1).log() - eta
        far_from_peak = (y > 0) & (distance.abs() > NEAR_PEAK)
        return torch.where(far_from_peak, (gradient / distance).abs(), curvature)

    def draw(self, eta: Tensor) -> Tensor:
        return torch.poisson(self._drawn_rate(eta), seeds.generator())

    def draw_paths(self, eta: Tensor) -> Tensor:
        return stratified_poisson(self._drawn_rate(eta))

    def _drawn_rate(self, eta: Tensor) -> Tensor:
        return self.mean(eta)


class NegativeBinomial(Poisson):
    """Mean μ = exp(η), and variance μ + μ² / size. A charged variance raises the mean, as for Poisson counts."""

    code = families.negative_binomial
    shape_name = "negative_binomial_size"

    def _log_odds(self, eta: Tensor, charged: Tensor | None) -> Tensor:
        """log(μ / size)."""
        return _log_mean_rate(eta, charged) - self.shape.log()

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        return y * eta - (y + self.shape) * softplus(self._log_odds(eta, charged), threshold=SOFTPLUS_THRESHOLD)

    def log_constant(self, y: Tensor) -> Tensor:
        log_binomial = torch.lgamma(y + self.shape) - torch.lgamma(self.shape) - torch.lgamma(y + 1)
        return log_binomial - y * self.shape.log()

    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        # In η, this is the binomial likelihood of y successes in y + size trials.
        chance = torch.sigmoid(self._log_odds(eta, charged))
        expected = (y + self.shape) * chance
        return Derivatives(y - expected, expected * (1 - chance))

    def _drawn_rate(self, eta: Tensor) -> Tensor:
        return _unit_gamma(self.shape.expand_as(eta)) * self.mean(eta)

    def poisson_mixture(self) -> PoissonMixture:
        return PoissonMixture(self.shape, torch.full_like(self.shape, math.inf))

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        return Poisson(self.shape, self.dof).constant_log_density(y, mean)


class Bernoulli(Family):
    """Events that happen (1) or not (0), with η as their log odds. A variance of η flattens the logistic curve."""

    code = families.bernoulli
    counts = True
    averages_predictor = True
    largest = 1.0
    shape_name = None
    newton_steps = 2

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        width = _logistic_width(charged)
        log_odds_against = eta * (1 - 2 * y)
        return -softplus(log_odds_against / width, threshold=SOFTPLUS_THRESHOLD) * width

    def log_constant(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        width = _logistic_width(charged)
        chance = torch.sigmoid(eta / width)
        return Derivatives(y - chance, chance * (1 - chance) / width)

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        # The likelihood has no peak, and its curvature vanishes in both tails. So the step's length is bounded.
        return torch.maximum(curvature, gradient.abs() / LARGEST_LOG_RATE)

    def draw(self, eta: Tensor) -> Tensor:
        return (seeds.uniform(eta) < torch.sigmoid(eta)).to(eta.dtype)

    def mean(self, eta: Tensor) -> Tensor:
        return torch.sigmoid(eta)

    def link(self, mean: Tensor) -> Tensor:
        return torch.logit(mean, eps=LOGIT_MARGIN)

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        return super().constant_log_density(y, mean.clamp_max(LARGEST_BASELINE_CHANCE))

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        return torch.sigmoid(eta / _logistic_width(variance))

    def poisson_mixture(self) -> PoissonMixture:
        # With size 1 the count is geometric, and it is positive with the chance sigmoid(η).
        return PoissonMixture(torch.ones_like(self.shape), torch.ones_like(self.shape))


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
}
