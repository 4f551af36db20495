"""The linear emission: η = C x + F u + d + history terms."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.special import log_ndtr

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.likelihoods.base import Likelihood
from gpssm_torch.likelihoods.families import FAMILIES, Family
from gpssm_torch.likelihoods.history import History
from gpssm_torch.runtime import require_choice, require_count

FamilyName = Literal["gaussian", "student_t", "poisson", "negative_binomial"]
LONGEST_HISTORY = 1000


@dataclass(frozen=True)
class Emission:
    """A linear or GP emission frozen on a batch: η = matrix x + offsets[t] + gp(x)."""

    family: Family
    matrix: Tensor  # (E, D)
    offsets: Tensor  # (B, T, E)
    values: Tensor  # (B, T, E), zero where unobserved
    observed: Tensor  # (B, T, E) of zeros and ones
    constants: Tensor  # (B, T): the part of the log density that no state changes
    gp: Posterior | None
    predictive: bool

    def predictor(self, t: int | slice, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """η (..., N, E) at x (..., N, D), and its variance, as charged to the bound or as added to a prediction."""
        eta = x @ self.matrix.T + self.offsets[:, t].unsqueeze(-2)
        if self.gp is None:
            return eta, None, None
        mean, residual, spread = (part.reshape(eta.shape) for part in self.gp.moments(x.reshape(-1, x.shape[-1])))
        return (eta + mean, None, residual + spread) if self.predictive else (eta + mean, residual + spread, None)

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        terms = self.family.log_kernel(self.values[:, t].unsqueeze(-2), *self.predictor(t, x))
        return (terms @ self.observed[:, t].unsqueeze(-1)).squeeze(-1) + self.constants[:, t].unsqueeze(-1)


class LinearLikelihood(Likelihood):
    """Observations around a linear function of the state: its value, or for counts its exponential.

    Args:
        state_dim: D, the number of states.
        output_dim: E, the number of channels.
        input_dim: U, the number of inputs, which feed through to the observation.
        family: The noise around the predictor.
        history: For counts, how many of a unit's own earlier bins its rate depends on.
    """

    weights: Tensor
    ceiling: Tensor

    def __init__(
        self, state_dim: int, output_dim: int, input_dim: int = 0, *, family: FamilyName = "gaussian", history: int = 0
    ) -> None:
        super().__init__(state_dim, output_dim, input_dim)
        require_choice("family", family, tuple(FAMILIES))
        self.family_name, self.counts = family, FAMILIES[family].counts
        self.history_length = history = require_count("history", history, 0)
        if history and not self.counts:
            raise ValueError('history needs counts: set likelihood to "poisson" or "negative_binomial".')
        if history > LONGEST_HISTORY:
            raise ValueError(f"history can be at most {LONGEST_HISTORY} bins, got {history}. Use wider bins.")
        self.history = History(history, output_dim) if history else None
        self.shared_width = state_dim + input_dim + 1
        width = self.shared_width + (len(self.history.basis) if self.history else 0)
        # The columns of [C F d] and the history weights. Newton's method solves them, not an optimiser.
        self.register_buffer("weights", torch.zeros(output_dim, width, dtype=torch.float64))
        self.weights[:, :state_dim] = torch.eye(output_dim, state_dim)
        self.register_buffer("ceiling", torch.full((output_dim,), 1e30, dtype=torch.float64))  # the largest counts
        log_shape = torch.full((output_dim,), 2.0 if self.counts else -2.0, dtype=torch.float64)
        self.log_shape = nn.Parameter(log_shape, requires_grad=family != "poisson")
        # Student's ν − 2, so that the variance exists.
        self.log_dof = nn.Parameter(torch.ones((), dtype=torch.float64), requires_grad=family == "student_t")

    def family(self) -> Family:
        return FAMILIES[self.family_name](self.log_shape.exp(), self.log_dof.exp() + 2)

    def adapt(self, series: Series) -> None:
        moments = column_moments(series.outputs)
        if self.counts:
            self.ceiling.copy_(torch.from_numpy(moments.largest.clip(min=1)))
        else:
            self.scaler.set(moments.mean, moments.std)
        if self.history:
            self.history.adapt(series)

    def offsets(self, batch: Batch, *, with_history: bool = True) -> Tensor:
        """The part (B, T, E) of the predictor that no state changes."""
        last = self.shared_width - 1
        offsets = batch.inputs @ self.weights[:, self.state_dim : last].T + self.weights[:, last]
        if self.history and with_history:
            offsets = offsets + (self.history.features(batch) * self.weights[:, last + 1 :]).sum(-1)
        return offsets

    def linear_predictor(self, batch: Batch, states: Tensor, *, with_history: bool = True) -> Tensor:
        """(B, S, T, D) -> (B, S, T, E)."""
        return states @ self.weights[:, : self.state_dim].T + self.offsets(batch, with_history=with_history).unsqueeze(
            1
        )

    def predictor(self, batch: Batch, states: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mean (B, S, T, E) of η, and its variance if it has one."""
        return self.linear_predictor(batch, states), None

    def frozen_gp(self, dtype: torch.dtype) -> Posterior | None:
        return None

    @torch.no_grad()
    def bind(self, batch: Batch, dtype: torch.dtype, *, predictive: bool) -> Emission:
        family, observed, values = self.family(), ~batch.outputs.isnan(), batch.outputs.nan_to_num(0.0)
        constants = (observed * (family.log_constant(values) - self.scaler.scale.log())).sum(-1)
        tensors = (self.weights[:, : self.state_dim].clone(), self.offsets(batch), values, observed, constants)
        matrix, offsets, values, observed, constants = (tensor.to(dtype) for tensor in tensors)
        return Emission(
            family.to(dtype), matrix, offsets, values, observed, constants, self.frozen_gp(dtype), predictive
        )

    def log_density(self, batch: Batch, eta: Tensor, charged: Tensor | None) -> Tensor:
        """(B, S, T, E) -> (B, S, T)."""
        family, outputs = self.family(), batch.outputs.unsqueeze(1)
        values = outputs.nan_to_num(0.0)
        return ((family.log_kernel(values, eta, charged) + family.log_constant(values)) * ~outputs.isnan()).sum(-1)

    def expected_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        return self.log_density(batch, *self.predictor(batch, states))

    def mean(self, batch: Batch, states: Tensor) -> Tensor:
        eta, variance = self.predictor(batch, states)
        if not self.counts:
            return eta
        # Nothing reins in an unobserved unit's log rate, and the far tail of its exponential would rule the average.
        rate = self.family().mean(eta if variance is None else eta + variance / 2)
        return torch.where(batch.outputs.isnan().unsqueeze(1), torch.minimum(rate, self.ceiling), rate)

    def expected_rates(self, batch: Batch, points: Tensor, weights: Tensor) -> Tensor:
        """Rates (B, T, E), capped as in `mean`, of Gaussian states as sigma `points` (B, K, T, D) with `weights`."""
        eta, variance = self.predictor(batch, points)
        weights, limit = weights[:, None, None], self.ceiling.log()
        mean = (eta * weights).sum(1)
        spread = (eta - mean.unsqueeze(1)).square() + (0 if variance is None else variance)
        std = (spread * weights).sum(1).sqrt().clamp_min(1e-6)
        room = (limit - mean) / std
        return (mean + std**2 / 2 + log_ndtr(room - std)).exp() + (limit + log_ndtr(-room)).exp()

    def draw(self, batch: Batch, states: Tensor) -> Tensor:
        eta, variance = self.predictor(batch, states)
        return self.family().draw(eta if variance is None else eta + variance.sqrt() * torch.randn_like(eta))

    def path_predictor(self, batch: Batch, states: Tensor) -> Tensor:
        """η (S, T, E) along paths (S, T, D), without the history terms."""
        return self.linear_predictor(batch, states.unsqueeze(0), with_history=False)[0]

    def simulate(self, batch: Batch, states: Tensor, fused: bool) -> Tensor:
        eta = self.path_predictor(batch, states)
        if self.history is None:
            return self.family().draw(torch.minimum(eta, self.ceiling.log()) if self.counts else eta)
        return self.history.simulate(self.family(), eta, self.weights[:, self.shared_width :], batch.past[0], fused)
