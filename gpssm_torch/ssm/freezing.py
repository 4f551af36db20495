"""Holding a whole module still.

Much of a model is solved and takes no gradient: the linear maps, q(u), p(x₀) and the scalers. No parameter's
`requires_grad` can speak for those, and a Poisson likelihood has no parameter that wants a gradient at all. So a module
remembers that it was frozen.
"""

from typing import Self

from gpssm_torch.gp.sparse import DoubleModule


class Freezable(DoubleModule):
    """`requires_grad_(False)` holds all that it has learned, and `requires_grad_(True)` undoes just that."""

    suspended: list[str] | None = None  # while it is frozen, the parameters that took gradients before

    @property
    def is_frozen(self) -> bool:
        return self.suspended is not None

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        parameters = dict(self.named_parameters())
        if requires_grad:
            for name in self.suspended or ():
                parameters[name].requires_grad_(True)
            self.suspended = None
            return self
        learned = [name for name, parameter in parameters.items() if parameter.requires_grad]
        self.suspended = [*(self.suspended or ()), *learned]
        return super().requires_grad_(False)
