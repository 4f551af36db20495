"""The linear emission: η = C x + F u + d + history terms."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.gp.functions import Functions
from gpssm_torch.gp.linear import LinearGP
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import require_choice, require_count
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.families import FAMILIES, Family
from gpssm_torch.ssm.likelihoods.history import History
from gpssm_torch.ssm.quantities import Quantity, affine, logarithmic
from gpssm_torch.ssm.samples import LEAST_NOISE, Samples, weighted_variance

LOG_RATE_VARIANCE = 2.0  # that the prior on its loadings expects of a unit in a population
LONGEST_HISTORY = 1000
ROWS_AT_ONCE = 2**13  # bounds the (rows, E, M) tensors of a prediction


@dataclass(frozen=True)
class Emission:
    """A linear or GP emission frozen on a batch: η = function(x) + offsets[t]."""

    family: Family
    function: LinearGP
    offsets: Tensor  # (B, T, E)
    values: Tensor  # (B, T, E), zero where unobserved
    observed: Tensor  # (B, T, E) of zeros and ones
    constants: Tensor  # (B, T): the part of the log density that no state changes
    predictive: bool

    def predictor(self, t: int | slice, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """η (..., N, E) at x (..., N, D), and its variance, as charged to the bound or as added to a prediction."""
        eta, *variances = self.function.moments(x)
        eta, variance = eta + self.offsets[:, t].unsqueeze(-2), variances[0] + variances[1] if variances else None
        return (eta, None, variance) if self.predictive else (eta, variance, None)

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        terms = self.family.log_kernel(self.values[:, t].unsqueeze(-2), *self.predictor(t, x))
        return (terms @ self.observed[:, t].unsqueeze(-1)).squeeze(-1) + self.constants[:, t].unsqueeze(-1)


class LinearLikelihood(Likelihood):
    """Observations around a linear function of the state: its value, a log rate or log odds.

    Args:
        state_dim: D, the number of states.
        output_dim: E, the number of channels.
        input_dim: U, the number of inputs, which feed through to the observation.
        family: The noise around the predictor: "gaussian", "student_t", "poisson", "negative_binomial" or "bernoulli".
        history: For counts, how many of a unit's own earlier bins its rate depends on.
    """

    weights: Tensor
    ceiling: Tensor
    map_name = "weights"

    def __init__(
        self, state_dim: int, output_dim: int, input_dim: int = 0, *, family: str = "gaussian", history: int = 0
    ) -> None:
        super().__init__(state_dim, output_dim, input_dim)
        require_choice("family", family, tuple(FAMILIES))
        kind = FAMILIES[family]
        self.family_name, self.counts, self.start = family, kind.counts, "counts" if kind.counts else "linear"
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
        self.log_shape = nn.Parameter(log_shape, requires_grad=kind.shape_name is not None)
        # Student's ν − 2, so that the variance exists.
        self.log_dof = nn.Parameter(torch.ones((), dtype=torch.float64), requires_grad=kind.dof_name is not None)

    def family(self) -> Family:
        return FAMILIES[self.family_name](self.log_shape.exp(), self.log_dof.exp() + 2)

    @property
    def can_be_identity(self) -> bool:
        return type(self) is LinearLikelihood and not self.counts and self.output_dim == self.state_dim

    @property
    def is_rescalable(self) -> bool:
        return type(self) is LinearLikelihood

    def rescale(self, scale: Tensor) -> None:
        self.weights[:, : self.state_dim] *= scale

    def smoother_names(self) -> tuple[str, ...]:
        if self.counts:  # they say so little in a bin that slow states outlive any affordable cloud of particles
            return ("kalman",)
        return ("particle",) if self.state_dim == 1 else ("kalman", "particle")

    def check(self, series: Series) -> None:
        if self.counts:
            series.require_counts(FAMILIES[self.family_name].largest)

    def quantities(self, states: Scaler, inputs: Scaler) -> dict[str, Quantity]:
        names, kind = ("emission_matrix", "feedthrough_matrix", "emission_offset"), FAMILIES[self.family_name]
        table = affine(self, "weights", self.scaler, states, inputs, names)
        if kind.shape_name:
            table[kind.shape_name] = logarithmic(self.log_shape, self.scaler.scale**2)
        if kind.dof_name:
            table[kind.dof_name] = logarithmic(self.log_dof, 1.0, floor=2.0)
        if self.history:
            part, unit = slice(self.shared_width, None), self.history.scaler.scale.unsqueeze(1)
            table["history_weights"] = Quantity(
                lambda: self.weights[:, part] / unit,
                lambda value: self.weights[:, part].copy_(value * unit),
                columns=("weights", part),
            )
        return table

    def log_noises(self) -> list[nn.Parameter]:
        return [self.log_shape, self.log_dof]

    def stored_form(self) -> dict[str, Any]:
        return {"family": self.family_name, "history": self.history_length}

    def rough_predictor(self, outputs: Tensor) -> Tensor:
        family = self.family()
        return family.link((outputs + 0.5) / (1 + 1 / family.largest)) if self.counts else outputs

    def find_units(self, states: Tensor, outputs: Tensor) -> bool:
        self.weights.zero_()
        return False

    def begin(self, samples: Samples, solve: Callable[[], None], process_noise: Tensor, fixed: Collection[str]) -> None:
        outputs = samples.batch.outputs
        if self.counts and "emission_offset" not in fixed:
            rate = outputs.nansum((0, 1)) / (~outputs.isnan()).sum((0, 1)).clamp_min(1)
            self.weights[:, self.shared_width - 1] = self.family().link(
                (rate + 1e-3).clamp_max(self.family().largest - 1e-3)
            )
        for _ in range(8 if self.family().newton_steps else 1):
            solve()
        self._begin_gp(samples)
        if not self.counts and self.log_shape.requires_grad:
            # States that were made from the data carry its noise, so part of their surprise belongs to the sensor.
            borrowed = 0.5 * self.weights[:, : self.state_dim].square() @ process_noise
            self.log_shape.copy_((self._misfit(samples) + borrowed).clamp_min(LEAST_NOISE).log())

    def _begin_gp(self, samples: Samples) -> None:
        pass

    def _misfit(self, samples: Samples) -> Tensor:
        batch, states, weights = samples[:3]
        return weighted_variance(batch.outputs.unsqueeze(1) - self.predictor(batch, states)[0], weights.unsqueeze(-1))

    def newton_system(self, samples: Samples, average: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        gradient, curvature, reach = map(average, self._slopes(*samples[:3]))
        # A standard normal prior keeps silent units and absent sensors finite. The offset's is nearly flat.
        ridge = torch.ones_like(reach)
        ridge[self.shared_width - 1] = 1e-2
        if self.is_population:  # or a unit with a few spikes gets a tuning as sharp as they allow
            ridge[: self.state_dim] = self._relevance(curvature)
        # Far from the optimum, Newton's step overshoots an exponential.
        return gradient - ridge * self.weights, curvature + ridge.diag(), reach * self.counts

    def _relevance(self, curvature: Tensor) -> Tensor:
        """Each state's precision (D,) of its loadings, by EM. That of a state which no unit needs grows without end."""
        size, least = self.state_dim, max(1.0, self.state_dim / LOG_RATE_VARIANCE)
        power, known = self.weights[:, :size].square().mean(0), curvature.diagonal(dim1=1, dim2=2)[:, :size]
        precision = torch.full_like(power, least)
        for _ in range(5):
            precision = (power + (known + precision).reciprocal().mean(0)).reciprocal().clamp_min(least)
        return torch.where(power > 0, precision, least)

    def _slopes(self, batch: Batch, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outputs = batch.outputs.unsqueeze(1)
        eta, charged = self.predictor(batch, states)
        slope, bend = self.family().slope(outputs.nan_to_num(0.0), eta, charged)
        counted = ~outputs.isnan() * weights.unsqueeze(-1)
        slope, bend = (slope * counted).flatten(0, 2).T, (bend * counted).expand_as(eta).flatten(0, 2).T
        inputs = batch.inputs.unsqueeze(1).expand(-1, states.shape[1], -1, -1)
        design = torch.cat([states, inputs, torch.ones_like(states[..., :1])], -1).flatten(0, 2)
        if self.history is None:
            if len(bend) < design.shape[1]:  # whichever takes less memory
                return slope @ design, (design * bend.unsqueeze(-1)).mT @ design, design.abs().amax(0)
            products = (design.unsqueeze(1) * design.unsqueeze(2)).flatten(1)
            return slope @ design, (bend @ products).unflatten(1, (design.shape[1], -1)), design.abs().amax(0)
        own = self.history.features(batch).unsqueeze(1).expand(-1, states.shape[1], -1, -1, -1).flatten(0, 2)
        design = torch.cat([design.expand(len(slope), -1, -1), own.transpose(0, 1)], -1)
        curvature = (design * bend.unsqueeze(-1)).mT @ design
        return (slope.unsqueeze(1) @ design)[:, 0], curvature, design.abs().amax((0, 1))

    def noise_ratios(self, batch: Batch, states: Tensor) -> Tensor | None:
        if self.counts:
            return None
        (eta, variance), outputs = self.predictor(batch, states), batch.outputs.unsqueeze(1)
        slope, bend = self.family().slope(outputs, eta, added=variance)
        share = 1.0 if variance is None else self.log_shape.exp() * bend  # of the misfit that is noise
        return 1 + share * (slope * (outputs - eta) - 1)

    def information(self, batch: Batch) -> Tensor:
        bend, matrix = (
            self.family().slope(batch.outputs.nan_to_num(0.0), self.offsets(batch))[1],
            self.function().matrix,
        )
        return (matrix.T * ((bend * ~batch.outputs.isnan()).sum((0, 1)) / sum(batch.lengths))) @ matrix

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        family = FAMILIES[self.family_name](mean, mean)  # its baseline has no parameter but the mean
        return family.constant_log_density(y, mean)

    def adapt(self, series: Series) -> None:
        moments = column_moments(series.outputs, self.warp and self.warp.apply)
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

    def row_offsets(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        weights, last = self.weights.numpy(), self.shared_width - 1
        feedthrough, offset = weights[:, self.state_dim : last], weights[:, last]
        if self.history is None:
            return lambda inputs, past: feedthrough @ inputs + offset
        filters, mean = self.history.filters(self.weights[:, last + 1 :]).numpy(), self.history.scaler.loc.numpy()
        return lambda inputs, past: (
            feedthrough @ inputs + offset + np.nansum((past[-len(filters) :] - mean) * filters[-len(past) :], 0)
        )

    def function(self, posterior: Posterior | None = None) -> LinearGP:
        """The part of the predictor that the state changes. The learner passes a `posterior` that depends on θ."""
        if posterior is None and self.gp is not None:
            posterior = self.gp.posterior()
        return LinearGP(self.weights[:, : self.state_dim].clone(), torch.zeros_like(self.ceiling), posterior)

    def predictor(
        self, batch: Batch, states: Tensor, posterior: Posterior | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The mean (B, S, T, E) of η at `states` (B, S, T, D), and its variance if it has one."""
        function = self.function(posterior)
        blocks = states.flatten(0, -2).split(ROWS_AT_ONCE) if function.posterior else [states.flatten(0, -2)]
        parts = zip(*map(function.moments, blocks), strict=True)
        eta, *variances = (torch.cat(part).unflatten(0, states.shape[:-1]) for part in parts)
        return eta + self.offsets(batch).unsqueeze(1), variances[0] + variances[1] if variances else None

    @torch.no_grad()
    def bind(self, batch: Batch, dtype: torch.dtype, *, predictive: bool) -> Emission:
        family, observed, values = self.family(), ~batch.outputs.isnan(), batch.outputs.nan_to_num(0.0)
        jacobian = (self.warp.log_slope(self.restore(values)) if self.warp else 0.0) - self.scaler.scale.log()
        constants = (observed * (family.log_constant(values) + jacobian)).sum(-1)
        offsets, values, observed, constants = (
            part.to(dtype) for part in (self.offsets(batch), values, observed, constants)
        )
        return Emission(family.to(dtype), self.function().to(dtype), offsets, values, observed, constants, predictive)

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
        rate = self.family().mean(eta) if variance is None else self.family().averaged(eta, variance)
        return torch.where(batch.outputs.isnan().unsqueeze(1), torch.minimum(rate, self.ceiling), rate)

    def expected_rates(self, batch: Batch, means: Tensor, roots: Tensor) -> Tensor:
        eta, matrix = self.predictor(batch, means.unsqueeze(1))[0][:, 0], self.weights[:, : self.state_dim]
        variance = (roots @ roots.mT).flatten(2) @ (matrix.unsqueeze(1) * matrix.unsqueeze(2)).flatten(1).T
        return self.family().averaged(eta, variance.clamp_min(0), self.ceiling)

    def draw(self, batch: Batch, states: Tensor) -> Tensor:
        eta, variance = self.predictor(batch, states)
        return self.family().draw(eta if variance is None else eta + variance.sqrt() * seeds.normal(eta))

    def _along_paths(self, states: Tensor) -> Tensor:
        """`function` (S, T, E) along paths (S, T, D), each under its own draw of any GP."""
        function = self.function()
        if function.posterior is None:
            return function.moments(states)[0]
        drawn = Functions.draw(function.posterior, len(states), with_residual=True)
        return torch.cat(
            [function.under(drawn, rows) for rows in states.split(max(1, ROWS_AT_ONCE // len(states)), 1)], 1
        )

    def simulate(self, batch: Batch, states: Tensor, fused: bool) -> Tensor:
        eta = self._along_paths(states) + self.offsets(batch, with_history=False)
        if self.history is None:
            return self.family().draw(torch.minimum(eta, self.family().link(self.ceiling)) if self.counts else eta)
        return self.history.simulate(self.family(), eta, self.weights[:, self.shared_width :], batch.past[0], fused)
