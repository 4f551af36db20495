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


class ModuleLikelihood(Likelihood):
    """Wraps a module that maps states (..., D) to a distribution over observations (..., E), in the user's units."""

    filler: Tensor
    can_sample = False  # it may, but need not

    def __init__(self, module: nn.Module, state_dim: int, output_dim: int, input_dim: int = 0) -> None:
        super().__init__(state_dim, output_dim, input_dim)
        self.module = copy.deepcopy(module).double()
        self.state_scaler = Scaler(state_dim)  # kept equal to the transition's
        # Stands in for missing values: masking alone would leave NaN in the gradients.
        self.register_buffer("filler", torch.zeros(output_dim, dtype=torch.float64))

    def distribution(self, states: Tensor) -> Distribution:
        """With batch shape (..., E) if the channels are independent, and event shape (E,) otherwise."""
        result = self.module(self.state_scaler.restore(states))
        if not isinstance(result, Distribution):
            raise ValueError(f"likelihood must return a distribution, and returned a {type(result).__name__}.")
        if result.batch_shape + result.event_shape != (*states.shape[:-1], self.output_dim):
            raise ValueError(
                f"likelihood gave a distribution of shape {tuple(result.batch_shape + result.event_shape)} for states "
                f"of shape {tuple(states.shape)}. It must keep the leading dimensions and end in {self.output_dim}."
            )
        return result.base_dist if isinstance(result, Independent) else result

    def attach(self, state_scaler: Scaler) -> None:
        self.state_scaler = state_scaler

    def stored_form(self) -> dict[str, Any]:
        return {"module": self.module}

    def find_units(self, states: Tensor, outputs: Tensor) -> bool:
        """Find the states' units, and the module's parameters, that best explain the data from these states."""
        loc, log_scale = (torch.zeros(states.shape[-1], dtype=torch.float64, requires_grad=True) for _ in range(2))
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        with torch.enable_grad():
            for group, rate in (([loc, log_scale], 0.3), ([loc, log_scale, *learned], 0.03)):
                optimizer = torch.optim.Adam(group, rate)
                for _ in range(60):
                    optimizer.zero_grad()
                    # sinh takes fine steps near zero and still reaches any offset; the penalty keeps idle states alive.
                    fit = self.log_prob(loc.sinh() + log_scale.exp() * states, outputs).mean()
                    (0.01 * log_scale.square().sum() - fit).backward()
                    optimizer.step()
        self.zero_grad()
        self.state_scaler.set(loc.detach().sinh(), log_scale.detach().exp())
        return True

    def adapt(self, series: Series) -> None:
        for trial in series.outputs:
            head = np.asarray(trial[: 2**16], dtype=float)
            first = torch.as_tensor(head[np.isnan(head).argmin(0), np.arange(self.output_dim)]).to(self.filler)
            self.filler.copy_(torch.where(first.isnan(), self.filler, first))

    def log_prob(self, states: Tensor, outputs: Tensor) -> Tensor:
        """States (..., D) and outputs that broadcast to (..., E) -> (...)."""
        distribution, missing = self.distribution(states), outputs.isnan()
        terms = distribution.log_prob(torch.where(missing, self.filler, outputs))
        if distribution.event_shape:
            return torch.where(missing.any(-1), 0.0, terms)
        return torch.where(missing, 0.0, terms).sum(-1)

    def bind(self, batch: Batch, dtype: torch.dtype, *, predictive: bool) -> "_Bound":
        missing = batch.outputs.isnan()
        joint = self.distribution(self.filler.new_zeros(1, self.state_dim)).event_shape
        if joint and bool((missing.any(-1) & ~missing.all(-1)).any()):
            raise ValueError(
                "likelihood returns a joint distribution, so a row of y must be wholly observed or wholly NaN. "
                "Return independent channels, or blank those rows."
            )
        return _Bound(self, batch.outputs)

    def expected_log_prob(self, batch: Batch, states: Tensor) -> Tensor:
        return self.log_prob(states, batch.outputs.unsqueeze(1))

    def mean(self, batch: Batch, states: Tensor) -> Tensor:
        return self.distribution(states).mean

    def draw(self, batch: Batch, states: Tensor) -> Tensor:
        return seeds.sample(self.distribution(states))


@dataclass(frozen=True)
class _Bound:
    likelihood: ModuleLikelihood
    outputs: Tensor

    def log_likelihood(self, t: int | slice, x: Tensor) -> Tensor:
        return self.likelihood.log_prob(x, self.outputs[:, t].unsqueeze(-2)).to(x.dtype)
