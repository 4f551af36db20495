"""The settings that a stream goes on with. A model does not keep its `Settings`, so they come from its record."""

from typing import NamedTuple

from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member

# The parameters that give trends and seasons their form.
STRUCTURAL_NAMES = (
    "state_matrix",
    "input_matrix",
    "state_offset",
    "emission_matrix",
    "feedthrough_matrix",
    "emission_offset",
    "history_weights",
    "initial_mean",
    "initial_covariance",
)


class StreamChoices(NamedTuple):
    """The `Choices` of online learning."""

    fixed: dict[str, float]  # only the names count, since the values are in the model
    stable: bool
    kernel: object | None  # the user's, if the model has one
    priors: None = None  # a parameter that had one counts as fixed
    objective: str = "paper"
    learning_rate: float = 0.15  # above the default of `fit`, since a refit has few steps
    seed: int = 0

    @staticmethod
    def of(model: Member) -> "StreamChoices":
        """Trends and seasons keep their form. So does a model that has no record of what was fixed."""
        record = model.record
        held = set(record.get("held", ()))
        if "held" not in record or record.get("components"):
            held.update(STRUCTURAL_NAMES)
        gp = model.transition.gp
        return StreamChoices(
            fixed={name: 1.0 for name in parameters.quantities(model) if name in held},
            stable=record.get("stable", True),
            kernel=None if gp.is_rescalable() else gp.covar_module,
        )


def is_held(model: Member, name: str) -> bool:
    """Whether this parameter was fixed, or had a prior."""
    return name in model.record.get("held", ())
