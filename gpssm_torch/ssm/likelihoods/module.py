"""A user's own observation model."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.data.series import Series
from gpssm_torch.runtime import seeds
from gpssm_torch.ssm.likelihoods.base import Likelihood

# The search for the states' units is two runs of Adam. The first moves the units alone, in long steps, since they
# can start far off. The second moves the module's parameters too, in steps that are short enough not to wreck them.
UNIT_SEARCH_STEPS = 60
UNITS_LEARNING_RATE = 0.3
JOINT_LEARNING_RATE = 0.03
LOG_SCALE_PENALTY = 0.01  # keeps the scale of a state that the module ignores from drifting

FILLER_SEARCH_ROWS = 2**16  # of each trial, so that a long recording is not read whole


class ModuleLikelihood(Likelihood):
    """Wraps a module that maps states (..., D) to a distribution over observations (..., E), in the user's units."""

    filler: Tensor
    can_sample = False  # it may, but need not

    def __init__(self, module: nn.Module, state_dim: int, output_dim: int, input_dim: int = 0) -> None:
        super().__init__(state_dim, output_dim, input_dim)
        self.module = copy.deepcopy(module).to(self.scaler.loc.device).double()
        self.state_scaler = Scaler(state_dim)  # kept equal to the transition's
        # Stands in for missing values: masking alone would leave NaN in the gradients.
        self.register_buffer("filler", torch.zeros(output_dim, dtype=torch.float64))

    def distribution(self, states: Tensor) -> Distribution:
        """With batch shape (..., E) if the channels are independent, and event shape (E,) otherwise."""
        result = self.module(self.state_scaler.restore(states))
        if not isinstance(result, Distribution):
            raise ValueError(f"likelihood must return a distribution, and returned a {type(result).__name__}.")
        shape = tuple(result.batch_shape + result.event_shape)
        if shape != (*states.shape[:-1], self.output_dim):
            raise ValueError(
                f"likelihood gave a distribution of shape {shape} for states "
                f"of shape {tuple(states.shape)}. It must keep the leading dimensions and end in {self.output_dim}."
            )
        if isinstance(result, Independent):
            return result.base_dist
        return result

    def attach(self, state_scaler: Scaler) -> None:
        self.state_scaler = state_scaler

    def stored_form(self) -> dict[str, Any]:
        return {"module": self.module}

    def find_units(self, states: Tensor, outputs: Tensor) -> bool:
        """Find the states' units, and the module's parameters, that best explain the data from these states."""
        # The location is the sinh of its parameter, which takes fine steps near zero and still reaches any offset.
        asinh_loc = torch.zeros(states.shape[-1], dtype=torch.float64, requires_grad=True)
        log_scale = torch.zeros(states.shape[-1], dtype=torch.float64, requires_grad=True)
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]

        def descend(parameters: list[Tensor], learning_rate: float) -> None:
            optimizer = torch.optim.Adam(parameters, learning_rate)
            for _ in range(UNIT_SEARCH_STEPS):
                optimizer.zero_grad()
                log_likelihood = self.log_prob(asinh_loc.sinh() + log_scale.exp() * states, outputs).mean()
                loss = LOG_SCALE_PENALTY * log_scale.square().sum() - log_likelihood
                loss.backward()
                optimizer.step()

        with torch.enable_grad():
            descend([asinh_loc, log_scale], UNITS_LEARNING_RATE)
            descend([asinh_loc, log_scale, *learned], JOINT_LEARNING_RATE)
        self.zero_grad()
        self.state_scaler.set(asinh_loc.detach().sinh(), log_scale.detach().exp())
        return True

    def adapt(self, series: Series) -> None:
        """Take each channel's filler from its data, so that it lies in the distribution's support."""
        for trial in series.outputs:
            head = np.asarray(trial[:FILLER_SEARCH_ROWS], dtype=float)
            first_observed_rows = np.isnan(head).argmin(0)
            values = torch.as_tensor(head[first_observed_rows, np.arange(self.output_dim)]).to(self.filler)
            self.filler.copy_(torch.where(values.isnan(), self.filler, values))

    def log_prob(self, states: Tensor, outputs: Tensor) -> Tensor:
        """States (..., D) and outputs that broadcast to (..., E) -> (...)."""
        distribution = self.distribution(states)
        missing = outputs.isnan()
        terms = distribution.log_prob(torch.where(missing, self.filler, outputs))
        if distribution.event_shape:
            return torch.where(missing.any(-1), 0.0, terms)
        return torch.where(missing, 0.0, terms).sum(-1)

    def bind(self, batch: Batch, dtype: torch.dtype, *, predictive: bool) -> "ModuleObservations":
        any_state = self.filler.new_zeros(1, self.state_dim)
        if self.distribution(any_state).event_shape:
            missing = batch.outputs.isnan()
            partly_observed = missing.any(-1) & ~missing.all(-1)
            if partly_observed.any():
                raise ValueError(
                    "likelihood returns a joint distribution, so a row of y must be wholly observed or wholly NaN. "
                    "Return independent channels, or blank those rows."
                )
        return ModuleObservations(self, batch.outputs)

    def expected_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        return self.log_prob(states, batch.outputs.unsqueeze(1))

    def mean(self, batch: Batch, states: Tensor) -> Tensor:
        return self.distribution(states).mean

    def draw(self, batch: Batch, states: Tensor) -> Tensor:
        return seeds.sample(self.distribution(states))


@dataclass(frozen=True)
class ModuleObservations:
    """A user's likelihood on the `outputs` (B, T, E) of one batch."""

    likelihood: ModuleLikelihood
    outputs: Tensor

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        return self.likelihood.log_prob(x, self.outputs[:, t].unsqueeze(-2)).to(x.dtype)
