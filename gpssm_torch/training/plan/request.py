"""What a plan is made from."""

from dataclasses import dataclass, replace
from functools import cached_property

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.training.plan.omissions import Omission
from gpssm_torch.training.refine.convert import obstacle_to
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import build


@dataclass(frozen=True)
class Request:
    """The training data, the settings, and a `model` of the kind that they ask for."""

    series: Series
    settings: Settings
    model: GPSSM  # a copy of the user's, or else an untrained one. Under "auto" it has the fewest states possible
    is_given: bool = False  # the model is the user's
    is_refit: bool = False  # and it has been trained, so that it needs no start
    unused_settings: tuple[Omission, ...] = ()  # as found without the data

    @property
    def has_real_outputs(self) -> bool:
        """Whether the likelihood is one of ours for real values, with or without a GP."""
        return self.model.likelihood.start in ("linear", "gp")

    @cached_property
    def obstacle_to_descent(self) -> str | None:
        """Why Gauss-Newton steps cannot work on the model, if they cannot: its kernel, its mean or its size."""
        return obstacle_to(self.model)

    def with_state_dim(self, state_dim: int) -> "Request":
        """With "auto" settled."""
        settings = replace(self.settings, state_dim=state_dim)
        if state_dim == self.model.transition.state_dim:
            return replace(self, settings=settings)
        return replace(self, settings=settings, model=build(settings, self.series, state_dim))
