"""The part of a transition that the user knows, as the GP's prior mean."""

import copy

from gpytorch.means import Mean
from torch import Tensor, nn

from gpssm_torch.data.batch import Scaler


class Physics(Mean):
    """Wraps a module from states (N, D), and any inputs (N, U), to the next states (N, D), all in the user's units."""

    def __init__(self, module: nn.Module, states: Scaler, inputs: Scaler) -> None:
        super().__init__()
        self.module = copy.deepcopy(module).to(states.loc.device).double()
        self.states = states
        self.inputs = inputs

    def forward(self, z: Tensor) -> Tensor:
        """Standardised (N, P) -> (D, N)."""
        state_dim = len(self.states.loc)
        input_dim = len(self.inputs.loc)
        x, u = z.split([state_dim, input_dim], -1)
        if input_dim:
            next_states = self.module(self.states.restore(x), self.inputs.restore(u))
        else:
            next_states = self.module(self.states.restore(x))
        if not isinstance(next_states, Tensor) or next_states.shape != x.shape:
            raise ValueError(
                f"physics must return the next states, of the shape {tuple(x.shape)} that it was given, and returned "
                f"{tuple(getattr(next_states, 'shape', ()))}. Check state_dim."
            )
        return self.states.standardise(next_states).T
