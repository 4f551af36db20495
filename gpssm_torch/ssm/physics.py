"""The part of a transition that the user knows, as the GP's prior mean."""

import copy

from gpytorch.means import Mean
from torch import Tensor, nn

from gpssm_torch.data.batch import Scaler


class Physics(Mean):
    """Wraps a module from states (N, D), and any inputs (N, U), to the next states (N, D), all in the user's units."""

    def __init__(self, module: nn.Module, states: Scaler, inputs: Scaler) -> None:
        super().__init__()
        self.module, self.states, self.inputs = copy.deepcopy(module).double(), states, inputs

    def forward(self, z: Tensor) -> Tensor:
        """Standardised (N, P) -> (D, N)."""
        x, u = z.split([len(self.states.loc), len(self.inputs.loc)], -1)
        following = self.module(self.states.restore(x), *([self.inputs.restore(u)] if u.shape[-1] else []))
        if not isinstance(following, Tensor) or following.shape != x.shape:
            raise ValueError(
                f"physics must return the next states, of the shape {tuple(x.shape)} that it was given, and returned "
                f"{tuple(getattr(following, 'shape', ()))}. Check state_dim."
            )
        return self.states.standardise(following).T
