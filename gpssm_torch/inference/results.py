"""What the model's verbs return, in the user's units. For `y` of shape (B, T, E), every field gains a leading B."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class StateEstimate:
    """Samples of the `states` (S, T, D), and the `observation_mean` (T, E) that they imply, gaps included.

    `ess` (T,) is the filter's effective sample size as a share of its particles, or 1 for a Kalman filter.
    """

    states: Tensor
    observation_mean: Tensor
    ess: Tensor


@dataclass(frozen=True)
class Forecast:
    """`samples` (S, H, E) of the next H observations, noise included, and the `states` (S, H, D) behind them.

    In a mixture the samples come from all the members, and the states all come from the leading one.
    """

    samples: Tensor
    states: Tensor

    @property
    def mean(self) -> Tensor:
        """Shape (H, E)."""
        return self.samples.mean(-3)

    @property
    def std(self) -> Tensor:
        """Shape (H, E). It is zero for a single sample."""
        return self.samples.std(-3, correction=min(1, self.samples.shape[-3] - 1))

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Shape (H, E) for one level between 0 and 1, and (len(q), H, E) for several."""
        levels = torch.as_tensor(q, dtype=self.samples.dtype)
        if levels.ndim > 1 or not bool(((levels >= 0) & (levels <= 1)).all()):
            raise ValueError(f"q must be a level, or a list of levels, between 0 and 1, got {q}.")
        blocks = self.samples.split(max(1, 2**22 // self.samples[..., 0, :].numel()), -2)  # torch.quantile's size limit
        return torch.cat([block.quantile(levels.to(block.device), -3) for block in blocks], -2)


@dataclass(frozen=True)
class Simulation:
    """Simulated `states` (S, steps, D) and `observations` (S, steps, E)."""

    states: Tensor
    observations: Tensor


def in_layout(results: list[Any], layout: str) -> Any:
    """One result for each trial, arranged as the trials were given: alone, stacked, or in a list."""
    if layout != "stacked":
        return results if layout == "list" else results[0]
    if isinstance(results[0], Tensor):
        return torch.stack(results)
    return type(results[0])(*(torch.stack([getattr(r, part.name) for r in results]) for part in fields(results[0])))
