"""What the smoothers and the learner need from an observation model."""

from abc import ABC, abstractmethod
from typing import Protocol

import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series
from gpssm_torch.gp.sparse import DoubleModule
from gpssm_torch.runtime import require_count


class Observations(Protocol):
    """A likelihood frozen on one batch."""

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        """log p(y[t] | x) in the user's units: (B, N, D) -> (B, N), or (B, T, N, D) -> (B, T, N) for a slice."""


class Likelihood(DoubleModule, ABC):
    """p(y | x) for E channels. States arrive in standard units, and `scaler` standardises the outputs."""

    history_length = 0  # how many earlier rows a row depends on
    counts = False

    def __init__(self, state_dim: int, output_dim: int, input_dim: int) -> None:
        super().__init__()
        self.state_dim = require_count("state_dim", state_dim)
        self.output_dim = require_count("output_dim", output_dim)
        self.input_dim = require_count("input_dim", input_dim, 0)
        self.scaler = Scaler(output_dim)

    def adapt(self, series: Series) -> None:  # noqa: B027 (optional)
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
