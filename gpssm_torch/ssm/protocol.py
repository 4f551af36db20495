"""What a smoother sees of a model, and what it returns. B sequences of T rows, N particles, S samples, D states."""

from typing import Literal, NamedTuple, Protocol, runtime_checkable

from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

Backend = Literal["auto", "fused", "torch"]


class Cloud(NamedTuple):
    """A belief about the state: `points` (B, N, D) with normalised `log_weights` (B, N)."""

    points: Tensor
    log_weights: Tensor


class Sweep(NamedTuple):
    """The result of one smoothing pass. Rows past a sequence's end hold finite values of no meaning."""

    states: Tensor  # (B, S, T, D)
    successors: Tensor  # (B, S, T - 1, D): the state one row later, drawn jointly with `states`
    log_evidence: Tensor  # (B, T): each row's share of the log normaliser
    ess: Tensor  # (B, T): effective sample size, as a share of the particles; 1 for methods without any
    cloud: Cloud  # the filter at row T - 1, for sequences that reach it


class GaussianSite(NamedTuple):
    """A Gaussian stand-in for one row's log likelihood: value + gradient·δ − δᵀ curvature δ / 2, at point + δ."""

    point: Tensor  # (B, 1, D)
    value: Tensor  # (B, 1)
    gradient: Tensor  # (B, 1, D)
    curvature: Tensor  # (B, 1, D, D)


class MarkovModel(Protocol):
    """p(x₀) ∏ p(x[t + 1] | x[t]) exp(potential(x[t])) p(y[t] | x[t]), for B sequences at once.

    Past its length, a sequence must have zero log likelihood and potential.
    """

    @property
    def lengths(self) -> list[int]:
        """The rows in each sequence."""

    def initial(self) -> Distribution:
        """p(x₀), with event shape (D,)."""

    def step(self, t: int, x: Tensor) -> tuple[Distribution, Tensor | None]:
        """For x (B, N, D) at row t: the next state's distribution, and the log potential (B, N) of leaving x."""

    def log_likelihood(self, t: int, x: Tensor) -> Tensor:
        """log p(y[t] | x): (B, N, D) -> (B, N)."""


@runtime_checkable
class GaussianMarkovModel(MarkovModel, Protocol):
    """A model with a multivariate normal x₀ and diagonal normal steps, whose likelihood has a Gaussian stand-in.

    Its methods also take a slice of rows for `t`, with x of shape (B, T, N, D).
    """

    @property
    def exact_sites(self) -> bool:
        """Whether the sites are the likelihood itself."""

    def initial(self) -> MultivariateNormal: ...

    def step(self, t: int | slice, x: Tensor) -> tuple[Distribution, Tensor | None]: ...

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor: ...

    def site(self, t: int, mean: Tensor, root: Tensor) -> GaussianSite:
        """Row t's site, for a predicted state with `mean` (B, 1, D) and covariance factor `root` (B, 1, D, D)."""


class Smoother(Protocol):
    """Draws from a model's smoothing distribution. It keeps no state between calls."""

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """Sweep the model once.

        With `num_samples` 0, only filter. `start` replaces p(x₀) and row 0's observation with a known belief. With
        `causal`, each row's samples come from the filter, given only the rows so far.
        """
