"""What a recording holds beside its spikes, and the names by which its columns are chosen.

A `Signal` has samples in time, such as a position. A `Condition` has a value for each row of a table of trials.
"""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpssm_torch.data.binning import Continuity
from gpssm_torch.data.frames import from_frame

MOST_LISTED_NAMES = 30  # in a message
RADIANS_PER_UNIT = {"degree": np.pi / 180, "degrees": np.pi / 180, "deg": np.pi / 180, "°": np.pi / 180}
CIRCULAR_PARTS = {"cos": np.cos, "sin": np.sin}  # an angle cannot be averaged where it wraps around, and these can


class Samples(NamedTuple):
    """A signal's values (N, K) at its times (N,), in seconds."""

    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Signal:
    """Samples in time. They are read only when they are asked for, as a file may hold hours of raw voltages."""

    read: Callable[[], Samples]
    width: int = 1  # its number of columns
    continuity: Continuity = "continuous"
    unit: str = ""
    is_angle: bool = False

    @staticmethod
    def of(times: Any, values: Any, unit: str = "") -> "Signal":
        """From times (N,) and values (N,) or (N, K) that are in memory."""
        values = np.reshape(values, (len(times), -1))
        return Signal(_InMemory(times, values), values.shape[1], unit=unit)


@dataclass(frozen=True)
class _InMemory:
    times: np.ndarray
    values: np.ndarray

    def __call__(self) -> Samples:
        return Samples(np.asarray(self.times, float), self.values)


@dataclass(frozen=True)
class Condition:
    """Words or numbers (n, K), with a row for each of the intervals in the recording's `table`."""

    table: str
    values: np.ndarray

    @staticmethod
    def of(table: str, values: Any) -> "Condition":
        """From values (n,) or (n, K)."""
        array = np.asarray(values)
        if array.dtype.kind in "OS":
            array = np.vectorize(_decoded, otypes=[object])(array)
        return Condition(table, array.reshape(len(array), -1))

    @property
    def width(self) -> int:
        return self.values.shape[1]


Behaviour = dict[str, Signal | Condition]


def _decoded(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class Column(NamedTuple):
    """One column of a signal or a condition, under the name that a model knows it by."""

    name: str
    variable: str  # its key in the recording's behaviour
    position: int
    part: str | None = None  # a key of CIRCULAR_PARTS


def find_columns(behaviour: Behaviour, wanted: Sequence[Any] | str | int | None, role: str) -> list[Column]:
    """The columns that these names stand for. One string may hold several, between commas."""
    choices = column_choices(behaviour)
    columns = []
    for name in split_names(wanted, choices):
        if name not in choices:
            raise ValueError(f"The recording has no {name!r} for {role}. {_listing(behaviour, name)}")
        columns += choices[name]
    return columns


def split_names(wanted: Sequence[Any] | str | int | None, known: Mapping[str, Any]) -> list[str]:
    if wanted is None:
        return []
    if isinstance(wanted, str | int):
        wanted = [wanted] if wanted in known else str(wanted).split(",")  # a name may itself hold a comma
    return [str(name).strip() for name in wanted if str(name).strip()]


def column_choices(behaviour: Behaviour) -> dict[str, list[Column]]:
    """What each name stands for. A matrix `kin` has the columns kin_0, kin_1 and so on, and each has _cos and _sin."""
    parts = {}
    wholes: dict[str, list[Column]] = {}
    for variable, value in behaviour.items():
        is_angle = isinstance(value, Signal) and value.is_angle
        wholes[variable] = []
        for position in range(value.width):
            name = variable if value.width == 1 else f"{variable}_{position}"
            circular = [Column(f"{name}_{part}", variable, position, part) for part in CIRCULAR_PARTS]
            parts[name] = circular if is_angle else [Column(name, variable, position)]
            parts |= {column.name: [column] for column in circular}
            wholes[variable] += parts[name]
    return parts | wholes  # a variable's own name outranks a column's


def _listing(behaviour: Behaviour, unknown: str) -> str:
    if not behaviour:
        return "It holds nothing beside its spikes."
    sentences = []
    for kind, title in ((Condition, "For each trial it has"), (Signal, "Over time it has")):
        names = [_with_width(name, value.width) for name, value in behaviour.items() if isinstance(value, kind)]
        if len(names) > MOST_LISTED_NAMES:
            names = [*names[:MOST_LISTED_NAMES], f"and {len(names) - MOST_LISTED_NAMES} more"]
        if names:
            sentences.append(f"{title}: {', '.join(names)}.")
    by_lower_case = {name.lower(): name for name in behaviour}
    for similar in difflib.get_close_matches(unknown.lower(), by_lower_case, n=1):
        sentences.append(f"Did you mean {by_lower_case[similar]!r}?")
    return " ".join(sentences)


def _with_width(name: str, width: int) -> str:
    return name if width == 1 else f"{name} ({name}_0 to {name}_{width - 1})"


def as_numbers(column: Column, values: np.ndarray, unit: str = "") -> np.ndarray:
    """A column's values (N,), or their cosine or sine. An angle is in radians unless its unit says degrees."""
    numbers, _ = from_frame("the behaviour", pd.DataFrame({column.variable: values}), None)
    numbers = np.where(np.isinf(numbers[:, 0]), np.nan, numbers[:, 0].astype(float))
    if column.part is None:
        return numbers
    return CIRCULAR_PARTS[column.part](numbers * RADIANS_PER_UNIT.get(unit.strip().lower(), 1.0))
