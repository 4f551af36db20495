"""A family for each channel, such as Poisson spikes beside Gaussian behaviour.

Given the predictor η, channels are independent. So each kind of family works on its own channels, and the results are
put back in the channels' order. The cost grows with the number of kinds, and not with how they alternate.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpssm_torch.data.series import Names
from gpssm_torch.runtime.checks import require_choice
from gpssm_torch.ssm.likelihoods.families import FAMILIES, Derivatives, Family, PoissonMixture

OTHER_COLUMNS = "default"  # in a choice by column name, the key for the columns that are not named

FamilyChoice = str | Sequence[str] | Mapping[str, str]


def family_of_each(choice: FamilyChoice, num_channels: int, columns: Names = None) -> list[str]:
    """Each channel's family, from one name for all, a name for each, or names by column."""
    if isinstance(choice, Mapping):
        names = _by_column(choice, columns)
    elif isinstance(choice, str) or not hasattr(choice, "__len__"):
        names = [choice] * num_channels
    else:
        names = list(choice)
    for name in names:
        require_choice("family", name, tuple(FAMILIES))
    if len(names) != num_channels:
        raise ValueError(f"{len(names)} families are listed for {num_channels} channel(s). Give one for each channel.")
    return [str(name) for name in names]


def _by_column(choice: Mapping[str, str], columns: Names) -> list[Any]:
    if columns is None:
        raise ValueError("Families by column name need y as a frame with names. Otherwise list one for each channel.")
    by_name = {str(column): family for column, family in choice.items()}
    unknown = [column for column in by_name if column != OTHER_COLUMNS and column not in columns]
    if unknown:
        raise ValueError(
            f"likelihood names the column(s) {unknown}, which y does not have. Its last are {list(columns[-5:])}."
        )
    unnamed = [column for column in columns if column not in by_name]
    if unnamed and OTHER_COLUMNS not in by_name:
        raise ValueError(
            f"likelihood has no family for {len(unnamed)} column(s), such as {unnamed[0]!r}. "
            f'Add one for all the others, as in {{"{OTHER_COLUMNS}": "poisson"}}.'
        )
    return [by_name.get(column, by_name.get(OTHER_COLUMNS)) for column in columns]


def make_family(kinds: tuple[type[Family], ...], shape: Tensor, dof: Tensor) -> Family:
    """The family of channels of these `kinds`."""
    if len(set(kinds)) == 1:
        return kinds[0](shape, dof)
    return Mixed(shape, dof, kinds)


class _Part(NamedTuple):
    """The channels of one kind."""

    family: Family
    channels: slice | Tensor  # a slice where they are adjacent, since that copies nothing

    def pick(self, values: Tensor | None) -> Any:
        return None if values is None else values[..., self.channels]


@dataclass(frozen=True)
class Mixed(Family):
    """Channel e has the family `each_kind[e]`. Every argument has all E channels on its last axis."""

    each_kind: tuple[type[Family], ...]

    @property
    def kinds(self) -> tuple[type[Family], ...]:
        return self.each_kind

    @cached_property
    def newton_steps(self) -> int:  # type: ignore[override]
        return max(part.family.newton_steps for part in self._parts)

    @cached_property
    def averages_predictor(self) -> bool:  # type: ignore[override]
        return any(part.family.averages_predictor for part in self._parts)

    @cached_property
    def _parts(self) -> list[_Part]:
        parts = []
        for kind in dict.fromkeys(self.each_kind):
            indices = [channel for channel, own_kind in enumerate(self.each_kind) if own_kind is kind]
            channels: slice | Tensor = slice(indices[0], indices[-1] + 1)
            if indices[-1] - indices[0] >= len(indices):
                channels = torch.tensor(indices, device="cpu").to(self.shape.device, non_blocking=True)
            parts.append(_Part(kind(self.shape[channels], self.dof), channels))
        return parts

    def _by_part(self, method: str, *arguments: Tensor | None) -> list[Any]:
        """What the method of this name returns for each part's channels of the `arguments`."""
        results = []
        for part in self._parts:
            function: Callable[..., Any] = getattr(part.family, method)
            results.append(function(*map(part.pick, arguments)))
        return results

    def _joined(self, by_part: Sequence[Tensor]) -> Tensor:
        """(..., E), from a tensor for each part. Their leading axes are broadcast."""
        first_channels = torch.broadcast_tensors(*(values[..., :1] for values in by_part))
        joined = first_channels[0].new_empty(*first_channels[0].shape[:-1], len(self.each_kind))
        for part, values in zip(self._parts, by_part, strict=True):
            joined[..., part.channels] = values.to(joined.dtype)
        return joined

    def log_kernel(self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None) -> Tensor:
        return self._joined(self._by_part("log_kernel", y, eta, charged, added))

    def log_constant(self, y: Tensor) -> Tensor:
        return self._joined(self._by_part("log_constant", y))

    def derivatives(
        self, y: Tensor, eta: Tensor, charged: Tensor | None = None, added: Tensor | None = None
    ) -> Derivatives:
        gradients, curvatures = zip(*self._by_part("derivatives", y, eta, charged, added), strict=True)
        return Derivatives(self._joined(gradients), self._joined(curvatures))

    def draw(self, eta: Tensor) -> Tensor:
        return self._joined(self._by_part("draw", eta))

    def draw_paths(self, eta: Tensor) -> Tensor:
        return self._joined(self._by_part("draw_paths", eta))

    def mean(self, eta: Tensor) -> Tensor:
        return self._joined(self._by_part("mean", eta))

    def link(self, mean: Tensor) -> Tensor:
        return self._joined(self._by_part("link", mean))

    def averaged(self, eta: Tensor, variance: Tensor, ceiling: Tensor | None = None) -> Tensor:
        return self._joined(self._by_part("averaged", eta, variance, ceiling))

    def blur(self, variance: Tensor) -> Tensor:
        return self._joined(self._by_part("blur", variance))

    def poisson_mixture(self) -> PoissonMixture:
        sizes, largest = zip(*self._by_part("poisson_mixture"), strict=True)
        return PoissonMixture(self._joined(sizes), self._joined(largest))

    def constant_log_density(self, y: Tensor, mean: Tensor) -> Tensor:
        return self._joined(self._by_part("constant_log_density", y, mean))

    def damp(self, y: Tensor, eta: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        return self._joined(self._by_part("damp", y, eta, gradient, curvature))
