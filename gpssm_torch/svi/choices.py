"""The few settings that one step of the loop depends on."""

from collections.abc import Mapping
from typing import Any, Protocol

from torch.distributions import Distribution


class Choices(Protocol):
    """As the fields of `Settings`. What is `fixed` is already in the model."""

    @property
    def fixed(self) -> Mapping[str, Any] | None: ...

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
