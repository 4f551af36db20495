"""The linear emission: y ~ family(η), with the predictor η = C x + F u + d + history terms.

Given sampled states, each channel is a generalised linear model. So its weights are solved by Newton's method, and
only the family's noise parameters are left to an optimiser.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.gp.functions import Functions
from gpssm_torch.gp.linear import LinearGP
from gpssm_torch.gp.posterior import Posterior
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import as_flag, require_count
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.likelihoods import newton
from gpssm_torch.ssm.likelihoods.base import Likelihood, NewtonSystem
from gpssm_torch.ssm.likelihoods.families import FAMILIES, Family
from gpssm_torch.ssm.likelihoods.history import History
from gpssm_torch.ssm.likelihoods.mixed import family_of_each, make_family
from gpssm_torch.ssm.quantities import MapColumns, Quantity, affine, logarithmic
from gpssm_torch.ssm.samples import LEAST_NOISE, Samples, weighted_variance

LONGEST_HISTORY = 1000
ROWS_AT_ONCE = 2**13  # bounds the (rows, E, M) tensors of a prediction
LEAST_RATE = 1e-30  # keeps a readout's logarithm finite
LEAST_DOF = 2.0  # Student's ν stays above it, so that the variance exists

# An untrained likelihood.
INITIAL_LOG_NOISE = -2.0  # the noise is about a seventh of a channel's variance
INITIAL_LOG_SIZE = 2.0  # a negative binomial is a little wider than a Poisson distribution
NO_CEILING = 1e30  # finite in float32 too

# The first fit, to a guess of the states.
FIRST_NEWTON_STEPS = 8  # where one step does not solve the family exactly
RATE_MARGIN = 1e-3  # keeps the offset finite for a unit that never fires, or always does
SENSOR_SHARE = 0.5  # of the guessed states' process noise. Nothing tells the two noises apart yet, so it is half


class Predictor(NamedTuple):
    """The moments (B, S, T, E) of η at sampled states."""

    eta: Tensor
    variance: Tensor | None  # only a GP leaves η uncertain


class SweepPredictor(NamedTuple):
    """η (..., N, E) in a sweep. Any variance is in the field under whose name a `Family` is to take it."""

    eta: Tensor
    charged: Tensor | None
    added: Tensor | None


def _total_variance(gp_variances: list[Tensor]) -> Tensor | None:
    """The sum of a GP's two variances, or None if there is no GP."""
    if not gp_variances:
        return None
    unexplained, posterior_variance = gp_variances
    return unexplained + posterior_variance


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

    def predictor(self, t: int | slice, x: Tensor) -> SweepPredictor:
        """η at x (..., N, D). Its variance is added to a prediction, or else charged to the bound."""
        eta, *gp_variances = self.function.moments(x)
        eta = eta + self.offsets[:, t].unsqueeze(-2)
        variance = _total_variance(gp_variances)
        if self.predictive:
            return SweepPredictor(eta, charged=None, added=variance)
        return SweepPredictor(eta, charged=variance, added=None)

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        eta, charged, added = self.predictor(t, x)
        each_channel = self.family.log_kernel(self.values[:, t].unsqueeze(-2), eta, charged, added)
        observed_sum = (each_channel @ self.observed[:, t].unsqueeze(-1)).squeeze(-1)
        return observed_sum + self.constants[:, t].unsqueeze(-1)


class LinearLikelihood(Likelihood):
    """Observations around a linear function of the state: its value, a log rate or log odds.

    Args:
        state_dim: D, the number of states.
        output_dim: E, the number of channels.
        input_dim: U, the number of inputs, which feed through to the observation.
        family: The noise around the predictor: "gaussian", "student_t", "poisson", "negative_binomial" or "bernoulli".
            A list gives one for each channel.
        history: For counts, how many of a unit's own earlier bins its rate depends on, lag by lag.
        slow_history: With `history`, its rate also depends on its averages over 4, 16 and 64 times as many bins.
    """

    weights: Tensor
    ceiling: Tensor
    _count_channels: Tensor
    map_name = "weights"

    def __init__(
        self,
        state_dim: int,
        output_dim: int,
        input_dim: int = 0,
        *,
        family: str | Sequence[str] = "gaussian",
        history: int = 0,
        slow_history: bool = True,
    ) -> None:
        super().__init__(state_dim, output_dim, input_dim)
        self.family_names = family_of_each(family, self.output_dim)
        self._kinds = tuple(FAMILIES[name] for name in self.family_names)
        is_count = torch.tensor([kind.counts for kind in self._kinds])
        self.register_buffer("_count_channels", is_count, persistent=False)
        self.counts = self.num_units > 0
        history = require_count("history", history, 0)
        if history and not self.counts:
            raise ValueError('history needs counts: set likelihood to "poisson" or "negative_binomial".')
        if history > LONGEST_HISTORY:
            raise ValueError(f"history can be at most {LONGEST_HISTORY} bins, got {history}. Use wider bins.")
        self.start = "counts" if self.counts else "linear"
        self.history = None
        if history:
            self.history = History(history, is_count, as_flag("slow_history", slow_history))
            self.history_length = self.history.memory

        # The columns of [C F d], and then the history weights. Newton's method solves them, not an optimiser.
        self._offset_column = state_dim + input_dim
        self._input_columns = slice(state_dim, self._offset_column)
        self._history_columns = slice(self._offset_column + 1, None)
        num_columns = self._offset_column + 1
        if self.history is not None:
            self._slow_columns = slice(num_columns + len(self.history.basis), None)
            num_columns += self.history.num_features
        self.register_buffer("weights", torch.zeros(output_dim, num_columns, dtype=torch.float64))
        self.weights[:, :state_dim] = torch.eye(output_dim, state_dim)
        # Each unit's largest count in training, which caps the rates that no observation holds down.
        self.register_buffer("ceiling", torch.full((output_dim,), NO_CEILING, dtype=torch.float64))

        log_shape = torch.full((output_dim,), INITIAL_LOG_NOISE, dtype=torch.float64)
        log_shape[is_count] = INITIAL_LOG_SIZE
        self.log_shape = nn.Parameter(log_shape, requires_grad=any(kind.shape_name for kind in self._kinds))
        # Beside noises, negative binomial sizes are a parameter of their own, so that either can be fixed alone.
        self.log_size: nn.Parameter | None = None
        if self.is_mixed and any(kind.counts and kind.shape_name for kind in self._kinds):
            self.log_size = nn.Parameter(log_shape.clone())
        log_dof = torch.ones((), dtype=torch.float64)  # of ν − LEAST_DOF
        self.log_dof = nn.Parameter(log_dof, requires_grad=any(kind.dof_name for kind in self._kinds))

    def family(self) -> Family:
        """The noise family at the present parameters, and differentiable in them."""
        log_shape: Tensor = self.log_shape
        if self.log_size is not None:
            log_shape = torch.where(self.count_channels, self.log_size, log_shape)
        return make_family(self._kinds, log_shape.exp(), self.log_dof.exp() + LEAST_DOF)

    @property
    def count_channels(self) -> Tensor:
        return self._count_channels

    @property
    def num_units(self) -> int:
        return sum(kind.counts for kind in self._kinds)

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
        if self.state_dim == 1:
            return ("particle",)
        return ("kalman", "particle")

    def past_rows(self, available: int) -> int:
        if self.history is None:
            return 0
        return min(self.history.memory, max(self.history.length, available))

    def check(self, series: Series) -> None:
        if self.counts:
            series.require_counts(np.array([kind.largest if kind.counts else np.nan for kind in self._kinds]))

    def quantities(self, states: Scaler, inputs: Scaler) -> dict[str, Quantity]:
        blocks = affine(self, "weights", self.scaler, states, inputs)
        table = {
            "emission_matrix": blocks.state_matrix,
            "feedthrough_matrix": blocks.input_matrix,
            "emission_offset": blocks.offset,
        }
        for kind in dict.fromkeys(self._kinds):
            if kind.shape_name:
                table[kind.shape_name] = self._shape_quantity(kind)
            if kind.dof_name:
                table[kind.dof_name] = logarithmic(self.log_dof, 1.0, floor=LEAST_DOF)
        if self.history is not None:
            lag_columns = slice(self._history_columns.start, self._slow_columns.start)
            count_scale = self.history.scaler.scale.unsqueeze(1)
            table["history_weights"] = self._column_quantity(lag_columns, count_scale)
            if self.history.averages is not None:
                table["slow_history_weights"] = self._column_quantity(self._slow_columns, 1.0)
        return table

    def _shape_quantity(self, kind: type[Family]) -> Quantity:
        """The noises or the sizes, as `kind` has them, of just the channels that have one."""
        channels = [channel for channel, other in enumerate(self._kinds) if other.shape_name == kind.shape_name]
        parameter = self.log_size if kind.counts and self.log_size is not None else self.log_shape
        unit = self.scaler.scale**2

        def set_values(values: Tensor) -> None:
            parameter[channels] = (values / unit[channels]).log()

        return Quantity(lambda: (parameter.exp() * unit)[channels], set_values, parameter, lower_bound=0.0)

    def _column_quantity(self, columns: slice, feature_scale: Tensor | float) -> Quantity:
        """The weights of features that were divided by `feature_scale`."""
        return Quantity(
            get=lambda: self.weights[:, columns] / feature_scale,
            set=lambda value: self.weights[:, columns].copy_(value * feature_scale),
            columns=MapColumns("weights", columns),
        )

    def log_noises(self) -> list[nn.Parameter]:
        if self.log_size is None:
            return [self.log_shape, self.log_dof]
        return [self.log_shape, self.log_dof, self.log_size]

    def stored_form(self) -> dict[str, Any]:
        names = self.family_names
        form: dict[str, Any] = {"family": names[0] if len(set(names)) == 1 else list(names), "history": 0}
        if self.history is not None:
            form |= {"history": self.history.length, "slow_history": self.history.averages is not None}
        return form

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """A history that was stored without slow averages, as all were before format 3, stays without them."""
        has_stored_history = f"{prefix}history.basis" in state_dict
        if self.history is not None and has_stored_history and f"{prefix}history.averages.lowest" not in state_dict:
            self.history.averages = None
            self.history_length = self.history.memory
            self.weights = self.weights[:, : self._history_columns.start + self.history.num_features].clone()
        super()._load_from_state_dict(state_dict, prefix, *others)

    def adapt(self, series: Series) -> None:
        transform = None if self.warp is None else self.warp.apply
        moments = column_moments(series.outputs, transform)
        is_count = self.count_channels.cpu().numpy()
        self.ceiling.copy_(torch.from_numpy(np.where(is_count, moments.largest.clip(min=1), NO_CEILING)))
        self.scaler.set(np.where(is_count, 0.0, moments.mean), np.where(is_count, 1.0, moments.std))
        if self.history is not None:
            self.history.adapt(series)

    # The predictor η.

    def offsets(self, batch: Batch, *, with_history: bool = True) -> Tensor:
        """The part (B, T, E) of the predictor that no state changes."""
        offsets = batch.inputs @ self.weights[:, self._input_columns].T + self.weights[:, self._offset_column]
        if self.history is not None and with_history:
            offsets = offsets + self.history_terms(batch)
        return offsets

    def history_terms(self, batch: Batch) -> Tensor:
        """What each unit's own earlier counts add (B, T, E) to its predictor."""
        assert self.history is not None
        return (self.history.features(batch) * self.weights[:, self._history_columns]).sum(-1)

    def row_offsets(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        weights = self.weights.numpy()
        feedthrough = weights[:, self._input_columns]
        offset = weights[:, self._offset_column]
        if self.history is None:
            return lambda inputs, past: feedthrough @ inputs + offset
        history_terms = self.history.row_terms(self.weights[:, self._history_columns])
        return lambda inputs, past: feedthrough @ inputs + offset + history_terms(past)

    def function(self, posterior: Posterior | None = None) -> LinearGP:
        """The part of the predictor that the state changes. The learner passes a `posterior` that depends on θ."""
        if posterior is None and self.gp is not None:
            posterior = self.gp.posterior()
        return LinearGP(self.weights[:, : self.state_dim].clone(), torch.zeros_like(self.ceiling), posterior)

    def predictor(self, batch: Batch, states: Tensor, posterior: Posterior | None = None) -> Predictor:
        """η at `states` (B, S, T, D)."""
        function = self.function(posterior)
        rows = states.flatten(0, -2)
        blocks = (rows,) if function.posterior is None else rows.split(ROWS_AT_ONCE)
        moments_by_block = [function.moments(block) for block in blocks]
        moments = [torch.cat(parts).unflatten(0, states.shape[:-1]) for parts in zip(*moments_by_block, strict=True)]
        eta, *gp_variances = moments
        return Predictor(eta + self.offsets(batch).unsqueeze(1), _total_variance(gp_variances))

    # The first fit.

    def rough_predictor(self, outputs: Tensor) -> Tensor:
        if not self.counts:
            return outputs
        # Half a count keeps log 0 away. For events of 0 or 1, the divisor makes those the chances 1/4 and 3/4.
        softened = (outputs + 0.5) / (1 + 1 / self._largest_counts())
        return self.family().link(torch.where(self.count_channels, softened, outputs))

    def _largest_counts(self) -> Tensor:
        """(E,): the most that each channel's family allows."""
        return self.ceiling.new_tensor([kind.largest for kind in self._kinds])

    def find_units(self, states: Tensor, outputs: Tensor) -> bool:
        self.weights.zero_()
        return False

    def begin(self, samples: Samples, solve: Callable[[], None], process_noise: Tensor, fixed: Collection[str]) -> None:
        family = self.family()
        if self.counts and "emission_offset" not in fixed:
            outputs = samples.batch.outputs
            num_observed = (~outputs.isnan()).sum((0, 1)).clamp_min(1)
            mean_counts = outputs.nansum((0, 1)) / num_observed
            rate = (mean_counts + RATE_MARGIN).clamp_max(self._largest_counts() - RATE_MARGIN)
            self.weights[:, self._offset_column] = family.link(rate)
        num_steps = FIRST_NEWTON_STEPS if family.newton_steps else 1
        for _ in range(num_steps):
            solve()
        self._begin_gp(samples)
        if self.num_units < self.output_dim and self.log_shape.requires_grad:
            # States that were made from the data carry its noise, so part of their process noise is the sensor's.
            noise_in_states = SENSOR_SHARE * self.weights[:, : self.state_dim].square() @ process_noise
            noise = self._residual_variance(samples) + noise_in_states
            self.log_shape.copy_(torch.where(self.count_channels, self.log_shape, noise.clamp_min(LEAST_NOISE).log()))

    def _begin_gp(self, samples: Samples) -> None:
        """Fit any GP to what the linear emission leaves."""

    def _residual_variance(self, samples: Samples) -> Tensor:
        """Each channel's (E,), about its predictor."""
        eta = self.predictor(samples.batch, samples.states).eta
        return weighted_variance(samples.batch.outputs.unsqueeze(1) - eta, samples.row_weights.unsqueeze(-1))

    # Training.

    def newton_system(
        self, samples: Samples, average: Callable[[Tensor], Tensor], influence: float = 1.0
    ) -> NewtonSystem:
        local = self._likelihood_system(samples)
        gradient = average(local.gradient)
        curvature = average(local.curvature)
        step_scale = average(local.step_scale)

        is_count = self.count_channels.unsqueeze(1)
        prior_precision = torch.full_like(self.weights, newton.WEIGHT_PRECISION)
        prior_precision[:, self._offset_column] = newton.OFFSET_PRECISION
        if self.history is not None:
            prior_precision[:, self._slow_columns] = newton.SLOW_HISTORY_PRECISION
        if self.is_population:  # or a unit with a few spikes gets a tuning as sharp as they allow
            loadings = self.weights[:, : self.state_dim]
            of_units = newton.loading_precisions(loadings, curvature, self.count_channels)
            prior_precision[:, : self.state_dim] = torch.where(is_count, of_units, newton.WEIGHT_PRECISION)
        prior = torch.diag_embed(prior_precision)
        if self.is_population and influence < 1:
            block = slice(self._offset_column)
            joint = newton.joint_precision(self.weights, curvature, self.count_channels, self.state_dim, block.stop)
            joint = joint * (1 - newton.FEEDBACK_DISCOUNT * influence)
            prior[:, block, block] = torch.where(is_count.unsqueeze(2), joint, prior[:, block, block])
        return NewtonSystem(
            gradient=gradient - (prior * self.weights.unsqueeze(1)).sum(2),
            curvature=curvature + prior,
            step_scale=step_scale * is_count,  # only on an exponential does Newton's step overshoot
        )

    def _likelihood_system(self, samples: Samples) -> NewtonSystem:
        """The Newton system of this process's samples, without the prior."""
        batch = samples.batch
        states = samples.states
        num_samples = states.shape[1]
        outputs = batch.outputs.unsqueeze(1)
        eta, variance = self.predictor(batch, states)
        gradient, curvature = self.family().derivatives(outputs.nan_to_num(0.0), eta, charged=variance)
        weights = ~outputs.isnan() * samples.row_weights.unsqueeze(-1)
        gradient = (gradient * weights).flatten(0, 2).T
        curvature = (curvature * weights).expand_as(eta).flatten(0, 2).T

        inputs = batch.inputs.unsqueeze(1).expand(-1, num_samples, -1, -1)
        design = torch.cat([states, inputs, torch.ones_like(states[..., :1])], -1).flatten(0, 2)
        if self.history is None:
            return newton.shared_design_system(design, gradient, curvature)
        history = self.history.features(batch).unsqueeze(1).expand(-1, num_samples, -1, -1, -1).flatten(0, 2)
        designs = torch.cat([design.expand(self.output_dim, -1, -1), history.transpose(0, 1)], -1)
        return newton.separate_designs_system(designs, gradient, curvature)

    def expected_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        return self._log_density(batch, self.predictor(batch, states))

    def _log_density(self, batch: Batch, predictor: Predictor) -> Tensor:
        """The bound's term (B, S, T), summed over the observed channels."""
        family = self.family()
        outputs = batch.outputs.unsqueeze(1)
        values = outputs.nan_to_num(0.0)
        terms = family.log_kernel(values, predictor.eta, charged=predictor.variance) + family.log_constant(values)
        return (terms * ~outputs.isnan()).sum(-1)

    def noise_ratios(self, batch: Batch, states: Tensor) -> Tensor | None:
        if self.num_units == self.output_dim:
            return None
        outputs = batch.outputs.unsqueeze(1)
        eta, variance = self.predictor(batch, states)
        gradient, curvature = self.family().derivatives(outputs, eta, added=variance)
        squared_error = gradient * (outputs - eta)  # over its expected value, and with an outlier's weighted down
        noise_share = 1.0 if variance is None else self.log_shape.exp() * curvature  # the rest is the GP's
        return torch.where(self.count_channels, torch.nan, 1 + noise_share * (squared_error - 1))

    def information(self, batch: Batch) -> Tensor:
        """Cᵀ W C, where W is each channel's mean curvature at a state of zero."""
        curvature = self.family().derivatives(batch.outputs.nan_to_num(0.0), self.offsets(batch)).curvature
        mean_curvature = (curvature * ~batch.outputs.isnan()).sum((0, 1)) / sum(batch.lengths)
        matrix = self.function().matrix
        return (matrix.T * mean_curvature) @ matrix

    # Sweeps and predictions.

    @torch.no_grad()
    def bind(self, batch: Batch, dtype: torch.dtype, *, predictive: bool) -> Emission:
        family = self.family()
        observed = ~batch.outputs.isnan()
        values = batch.outputs.nan_to_num(0.0)
        log_jacobian = -self.scaler.scale.log()  # densities are in the user's units
        if self.warp is not None:
            log_jacobian = self.warp.log_slope(self.restore(values)) + log_jacobian
        constants = (observed * (family.log_constant(values) + log_jacobian)).sum(-1)
        return Emission(
            family=family.to(dtype),
            function=self.function().to(dtype),
            offsets=self.offsets(batch).to(dtype),
            values=values.to(dtype),
            observed=observed.to(dtype),
            constants=constants.to(dtype),
            predictive=predictive,
        )

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        family = make_family(self._kinds, mean, mean.new_ones(()))  # its baseline has no parameter but the mean
        return family.constant_log_density(y, mean)

    def mean(self, batch: Batch, states: Tensor) -> Tensor:
        eta, variance = self.predictor(batch, states)
        if not self.counts:
            return eta
        family = self.family()
        rate = family.mean(eta) if variance is None else family.averaged(eta, variance)
        # Nothing reins in an unobserved unit's log rate, and the far tail of its exponential would rule the average.
        unobserved = batch.outputs.isnan().unsqueeze(1)
        return torch.where(unobserved, torch.minimum(rate, self.ceiling), rate)

    def expected_rates(self, batch: Batch, means: Tensor, roots: Tensor) -> Tensor:
        eta = self.predictor(batch, means.unsqueeze(1)).eta[:, 0]
        # A unit with the loadings c has the variance cᵀ P c. As ⟨P, c cᵀ⟩, one product gives that of every unit.
        loadings = self.weights[:, : self.state_dim]
        outer_products = (loadings.unsqueeze(1) * loadings.unsqueeze(2)).flatten(1)
        variance = (roots @ roots.mT).flatten(2) @ outer_products.T
        return self.family().averaged(eta, variance.clamp_min(0), self.ceiling)

    def draw(self, batch: Batch, states: Tensor) -> Tensor:
        eta, variance = self.predictor(batch, states)
        if variance is not None:
            eta = eta + variance.sqrt() * seeds.normal(eta)
        return self.family().draw(eta)

    def simulate(self, batch: Batch, states: Tensor, fused: bool) -> Tensor:
        family = self.family()
        eta = self._along_paths(states) + self.offsets(batch, with_history=False)
        if self.has_full_readout:
            rates = torch.minimum(family.mean(eta), self.ceiling)
            eta = self._with_rates(eta, self._readout_rates(join(states, batch.inputs[0]), rates, None, drawn=True))
        if self.history is not None:
            counts = self.history.simulate(family, eta, self.weights[:, self._history_columns], batch.past[0], fused)
            return torch.where(self.count_channels, counts, family.draw(eta)) if self.is_mixed else counts
        if self.counts:
            eta = torch.minimum(eta, family.link(self.ceiling))
        return family.draw_paths(eta)

    def predictive_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        emission = self.bind(batch, states.dtype, predictive=True)
        x = states.transpose(1, 2)
        if not self.has_full_readout:
            return emission.log_likelihood(slice(None), x).transpose(1, 2)
        eta = self.predictor(batch, states).eta
        rates = self.through_readout(batch, states, torch.minimum(emission.family.mean(eta), self.ceiling))
        terms = emission.family.log_kernel(emission.values.unsqueeze(1), self._with_rates(eta, rates))
        return (terms * emission.observed.unsqueeze(1)).sum(-1) + emission.constants.unsqueeze(1)

    # The readout.

    def through_readout(self, batch: Batch, states: Tensor, rates: Tensor, *, drawn: bool = False) -> Tensor:
        if self.readout is None:
            return rates
        history_terms = None
        if self.history is not None and self.has_full_readout:
            history_terms = self.history_terms(batch).unsqueeze(1)
        return self._readout_rates(join(states, batch.inputs.unsqueeze(1)), rates, history_terms, drawn)

    def _readout_rates(self, z: Tensor, rates: Tensor, history_terms: Tensor | None, drawn: bool) -> Tensor:
        """Along paths (..., S, T, ·). A drawn curve keeps its distance from the mean one, in standard deviations."""
        assert self.readout is not None
        deviations = seeds.normal(rates, rates.shape[-3], 1, self.output_dim) if drawn else None
        mixed = self.readout.rates(z, rates, self.ceiling, history_terms, deviations)
        return torch.where(self.count_channels, mixed, rates)

    def _with_rates(self, eta: Tensor, rates: Tensor) -> Tensor:
        """The predictor, with that of these `rates` in the channels of counts."""
        return torch.where(self.count_channels, self.family().link(rates.clamp_min(LEAST_RATE)), eta)

    def _along_paths(self, states: Tensor) -> Tensor:
        """`function` (S, T, E) along paths (S, T, D), each under a separate draw of any GP."""
        function = self.function()
        if function.posterior is None:
            (values,) = function.moments(states)
            return values
        num_paths = len(states)
        drawn = Functions.draw(function.posterior, num_paths, with_residual=True)
        blocks = states.split(max(1, ROWS_AT_ONCE // num_paths), 1)
        return torch.cat([function.under(drawn, block) for block in blocks], 1)
