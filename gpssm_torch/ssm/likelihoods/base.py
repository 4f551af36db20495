"""What the smoothers and the learner need from an observation model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series
from gpssm_torch.data.warp import Warp
from gpssm_torch.gp.laplace import LaplacePosterior
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.ssm.freezing import Freezable
from gpssm_torch.ssm.quantities import Quantity
from gpssm_torch.ssm.readout import Readout
from gpssm_torch.ssm.samples import Samples

FEW_UNITS = 8  # so few say little about a real channel, which is then a sensor in its own right
NUM_HERMITE_NODES = 7  # average over the noise of transformed outputs. They are exact up to the 13th power


class NewtonSystem(NamedTuple):
    """The bound to second order in an emission's map, which has F columns for each of E channels."""

    gradient: Tensor  # (E, F)
    curvature: Tensor  # (E, F, F)
    step_scale: Tensor  # (F,) or (E, F): a step times this must stay short. It is zero where a full step is safe


class BoundTerm(NamedTuple):
    """The likelihood's part in one step of training."""

    log_likelihood: Tensor  # (B, S, T): each row's expected log likelihood
    target: Statistics | None  # with a GP in the emission, what the natural-gradient step moves q(v) towards
    step_share: float  # the share of the step size ρ that q(v) takes


class Observations(Protocol):
    """A likelihood frozen on one batch."""

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        """log p(y[t] | x) in the user's units: (B, N, D) -> (B, N), or (B, T, N, D) -> (B, T, N) for a slice."""


class Likelihood(Freezable, ABC):
    """p(y | x) for E channels. States arrive in standard units, and `scaler` standardises the outputs.

    Only the abstract methods are required. The others answer for a likelihood about which nothing more is known.
    """

    history_length = 0  # how many earlier rows a row depends on
    counts = False  # some channels, or all, hold numbers of events
    can_sample = True
    start: str = "unscaled"  # which first guesses of the states suit it: a key of `training.starts.search.STARTS`
    map_name: str | None = None  # the buffer that `newton_system` is about
    gp: SparseGP | None

    def __init__(self, state_dim: int, output_dim: int, input_dim: int) -> None:
        super().__init__()
        self.state_dim = require_count("state_dim", state_dim)
        self.output_dim = require_count("output_dim", output_dim)
        self.input_dim = require_count("input_dim", input_dim, 0)
        require_memory(80.0 * output_dim * (state_dim + input_dim), "This likelihood", "Lower output_dim.")
        self.scaler = Scaler(output_dim)
        self.gp = None
        self.laplace: LaplacePosterior | None = None
        self.warp: Warp | None = None  # comes before `scaler`
        self.readout: Readout | None = None  # of a population, from the stage after the loop

    @property
    def count_channels(self) -> Tensor:
        """Which channels (E,) hold counts."""
        return torch.full_like(self.scaler.loc, self.counts, dtype=torch.bool)

    @property
    def num_units(self) -> int:
        """How many channels hold counts."""
        return self.output_dim if self.counts else 0

    @property
    def is_mixed(self) -> bool:
        """Whether some channels hold counts, and others real values."""
        return 0 < self.num_units < self.output_dim

    @property
    def decodes(self) -> bool:
        """Whether real channels are behaviour beside a population. `svi/decoding.py` then sets their noise."""
        return self.is_mixed and self.num_units > FEW_UNITS

    @property
    def has_full_readout(self) -> bool:
        """Whether a readout takes the emission's place in all that the model predicts."""
        return self.readout is not None and self.readout.serves_every_verb

    def standardise(self, y: Tensor) -> Tensor:
        """Outputs (..., E) in the units in which the model computes."""
        if self.warp is not None:
            y = self.warp.apply(y)
        return self.scaler.standardise(y)

    def restore(self, standard: Tensor) -> Tensor:
        """The inverse of `standardise`."""
        values = self.scaler.restore(standard)
        if self.warp is None:
            return values
        return self.warp.undo(values)

    def restored_mean(self, mean: Tensor) -> Tensor:
        """The expected observation (..., E) in the user's units, where `mean` is that in standard ones."""
        if self.warp is None:
            return self.restore(mean)
        # Undoing the warp is not linear, so the noise shifts the mean. Gauss-Hermite quadrature averages over it.
        log_variance = self.log_noises()[0]
        std = (log_variance / 2).exp()
        nodes, weights = np.polynomial.hermite_e.hermegauss(NUM_HERMITE_NODES)
        terms = [weight * self.restore(mean + node * std) for node, weight in zip(nodes, weights, strict=True)]
        return torch.stack(terms).sum(0) / weights.sum()

    @property
    def is_population(self) -> bool:
        """Whether many sparse channels share a few states."""
        return self.num_units > self.state_dim

    @property
    def can_be_identity(self) -> bool:
        """Whether the states can be the noiseless channels themselves."""
        return False

    @property
    def is_rescalable(self) -> bool:
        """Whether `rescale` can follow a change of the states' units."""
        return False

    def rescale(self, scale: Tensor) -> None:
        """Become the same function of states that have been divided by `scale` (D,)."""
        raise NotImplementedError

    def smoother_names(self) -> tuple[str, ...]:
        """The smoothers that are worth training with. The first tries the starts."""
        return ("particle",)

    def past_rows(self, available: int) -> int:
        """How many rows a batch's `past` needs, where at most so many are `available` before any of its windows."""
        return self.history_length

    def check(self, series: Series) -> None:
        """Raise if the outputs hold a value that cannot occur."""

    def quantities(self, states: Scaler, inputs: Scaler) -> dict[str, Quantity]:
        """Its parameters by name, in the user's units."""
        return {}

    def log_noises(self) -> list[nn.Parameter]:
        """Logarithms of noise parameters, which training keeps in range. The first is the scale."""
        return []

    def stored_form(self) -> dict[str, Any]:
        """The keywords that build it again, after its three sizes."""
        return {}

    def attach(self, state_scaler: Scaler) -> None:
        """Learn which scaler defines the states' units."""

    def rough_predictor(self, outputs: Tensor) -> Tensor:
        """A finite guess of what a linear map of the states was, from the `outputs` (..., E) alone."""
        return outputs

    def find_units(self, states: Tensor, outputs: Tensor) -> bool:
        """Forget any fit, before `begin`. If the states (N, D) behind `outputs` (N, E) have units here, set them."""
        return False

    def begin(self, samples: Samples, solve: Callable[[], None], process_noise: Tensor, fixed: Collection[str]) -> None:
        """Fit a first guess of the states. `solve` takes one Newton step, and `process_noise` is Q's diagonal (D,)."""

    def newton_system(
        self, samples: Samples, average: Callable[[Tensor], Tensor], influence: float = 1.0
    ) -> NewtonSystem:
        """For a Newton step in the buffer `map_name`. `average` takes the mean over processes.

        `influence` is its share in the rows that shape the states: below 1 if they are shared, and 0 if frozen.
        """
        raise NotImplementedError

    def bound_term(self, samples: Samples, posterior: Posterior | None) -> BoundTerm:
        """Differentiable in the parameters. `posterior` is that of `gp`, if there is one."""
        return BoundTerm(self.expected_log_prob(samples.batch, samples.states), target=None, step_share=1.0)

    def noise_ratios(self, batch: Batch, states: Tensor) -> Tensor | None:
        """Each value's estimate (B, S, T, E) of its noise's variance over the present one, if there is such a noise."""
        return None

    def row_offsets(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """For a packed sweep: one row's offsets (E,), from its standardised inputs (U,) and the outputs before it."""
        raise NotImplementedError

    def information(self, batch: Batch) -> Tensor | None:
        """What an average row says about the state, as a precision (D, D), if that is known."""
        return None

    def expected_rates(self, batch: Batch, means: Tensor, roots: Tensor) -> Tensor:
        """For counts, the rates (B, T, E) of Gaussian states with `means` (B, T, D) and `roots` (B, T, D, D)."""
        raise NotImplementedError

    def through_readout(self, batch: Batch, states: Tensor, rates: Tensor, *, drawn: bool = False) -> Tensor:
        """The emission's `rates` (B, S, T, E) at `states` (B, S, T, D), mixed with any readout's.

        If `drawn`, each path has a draw of the readout.
        """
        return rates

    def predictive_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        """log p(y[t] | x) in the user's units (B, S, T), at `states` (B, S, T, D), through any readout."""
        raise NotImplementedError

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        """For counts, the log densities (T, E) of y (T, E) at the constant rates `mean` (E,)."""
        raise NotImplementedError

    def adapt(self, series: Series) -> None:
        """Learn the data's units before training."""

    @abstractmethod
    def bind(self, batch: Batch, dtype: torch.dtype, *, predictive: bool) -> Observations:
        """Freeze the parameters for a sweep: for prediction, or for the training bound."""

    @abstractmethod
    def expected_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        """The bound's term (B, S, T) for `states` (B, S, T, D), differentiable in the parameters."""

    @abstractmethod
    def mean(self, batch: Batch, states: Tensor) -> Tensor:
        """The standardised mean observation (B, S, T, E) of `states` (B, S, T, D)."""

    @abstractmethod
    def draw(self, batch: Batch, states: Tensor) -> Tensor:
        """Standardised observations (B, S, T, E), each given the batch's true earlier rows."""

    def simulate(self, batch: Batch, states: Tensor, fused: bool) -> Tensor:
        """Standardised observations (S, T, E) along paths (S, T, D) of a batch of one, each given its own past."""
        return self.draw(batch, states.unsqueeze(0))[0]
