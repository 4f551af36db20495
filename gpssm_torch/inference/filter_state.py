"""All that a mixture has to remember of a history in order to go on from it."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.continuation import Tail
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud

PEAK_MEMORY = (
    2000  # rows for which a large output counts as recent: long beside a cycle, so that its crest is among them
)


class Peak(NamedTuple):
    """The largest size of a recent standardised output, and how many rows ago that was."""

    size: float = 0.0
    age: int = 0

    def after(self, member: Member, outputs: np.ndarray) -> "Peak":
        """With further `outputs` (T, E), in the user's units."""
        if not len(outputs):
            return self
        recent = torch.tensor(np.asarray(outputs[-PEAK_MEMORY:], float), device=member.device)
        sizes = member.likelihood.standardise(recent).nan_to_num(0.0).abs().amax(1).cpu().numpy()
        age = self.age + len(outputs)
        if age < PEAK_MEMORY and self.size > sizes.max():
            return Peak(self.size, age)
        return Peak(float(sizes.max()), int(sizes[::-1].argmax()))


@dataclass(frozen=True, eq=False, repr=False)
class FilterState:
    """What `GPSSM.advance` returns: a history, reduced to what a forecast needs of it.

    It never changes, its size does not grow with the history, and it can be pickled. It serves the model that made it,
    also after `save` and `load`, and after `update`.
    """

    _mean: Tensor
    _beliefs: dict[int, Cloud | None]  # by `fingerprints`, at the tail's last settled row. None starts from p(x₀)
    _tail: Tail
    _peak: Peak
    _session: int = 0
    _padded: bool = False  # the rows came with every session's columns

    @property
    def mean(self) -> Tensor:
        """The leading member's mean state (D,) at the last row, in the user's units, on the CPU."""
        return self._mean.clone()

    def __repr__(self) -> str:
        return f"FilterState(mean={self._mean.tolist()})"


def fingerprints(members: tuple[Member, ...]) -> list[int]:
    """A number that tells each member from those of other fits. Neither `update` nor `load` changes it."""
    leader, *others = members
    # The leader goes on learning, so it is known by its units, and by how its training went.
    training = leader.record.get("bound", torch.zeros(0))
    scales = [leader.transition.state_scaler.scale, leader.likelihood.scaler.scale]
    numbers = [_checksum([training, *scales])]
    for member in others:
        numbers.append(_checksum([member.transition.linear, member.transition.log_noise, torch.tensor(member.delay)]))
    return numbers


def _checksum(tensors: list[Tensor]) -> int:
    return zlib.crc32(b"|".join(tensor.detach().cpu().numpy().tobytes() for tensor in tensors))
