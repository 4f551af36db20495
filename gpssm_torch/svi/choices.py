"""The few settings that one step of the loop depends on."""

from collections.abc import Collection, Mapping
from typing import Protocol

from torch.distributions import Distribution


class Choices(Protocol):
    """As the fields of `Settings`. Only the names of what is `fixed` matter: its values are in the model."""

    @property
    def fixed(self) -> Collection[str] | None: ...

    @property
    def priors(self) -> Mapping[str, Distribution] | None: ...

    @property
    def kernel(self) -> object | None: ...

    @property
    def seed(self) -> int: ...

    @property
    def stable(self) -> bool: ...

    @property
    def objective(self) -> str: ...

    @property
    def learning_rate(self) -> float: ...
