"""What to call a model's channels, inputs, states and lengths of time."""

from typing import NamedTuple

from gpssm_torch.data.frames import UNIT_NAME
from gpssm_torch.data.time_units import DAY, HOUR, MINUTE
from gpssm_torch.inference.tables import seconds_per_row
from gpssm_torch.model import GPSSM

MOST_LISTED_NAMES = 30  # in a message


class RowLength(NamedTuple):
    """How long a row lasts, in a unit that suits it."""

    size: float
    unit: str

    def of(self, rows: float) -> str:
        """So many rows, in words."""
        return f"{rows * self.size:.4g} {self.unit}"


UNTIMED = RowLength(1.0, "rows")


def row_length(model: GPSSM) -> RowLength:
    seconds = seconds_per_row(model)
    if seconds is not None:
        for length, unit in ((DAY, "days"), (HOUR, "h"), (MINUTE, "min")):
            if seconds >= length:
                return RowLength(seconds / length, unit)
        return RowLength(seconds, "s")
    step = model.transition.conventions.step
    if step is not None and step.unit in ("month", "business day"):
        return RowLength(step.size, f"{step.unit}s")
    if step is not None and step.unit == "number":
        time = model.record.get("source", {}).get("time")
        return RowLength(step.size, f"units of {time}" if isinstance(time, str) else "units of time")
    return UNTIMED


def output_name(model: GPSSM, channel: int) -> str:
    return model.output_names[channel] if model.output_names else f"channel {channel}"


def channel_number(model: GPSSM, channel: int | str) -> int:
    """From a position or a name."""
    if not isinstance(channel, str):
        return channel
    names = list(model.output_names or ())
    if channel not in names:
        raise ValueError(f"The model has no channel {channel!r}. It has {names[:MOST_LISTED_NAMES] or 'no names'}.")
    return names.index(channel)


def is_count(model: GPSSM, channel: int) -> bool:
    return bool(model.likelihood.count_channels[channel])


def axis_name(model: GPSSM, channel: int) -> str:
    """A channel's name with its unit, if the file had one."""
    name = output_name(model, channel)
    unit = model.transition.conventions.units.get(name)
    if UNIT_NAME.fullmatch(name) and is_count(model, channel):
        return f"{name}\n(spikes per bin)"  # with a session's name, one line is longer than the axis
    return f"{name} ({unit})" if unit else name


def input_name(model: GPSSM, column: int) -> str:
    return model.input_names[column] if model.input_names else f"input {column}"


def state_name(model: GPSSM, state: int) -> str:
    if model.output_names and model.has_identity_emission():
        return f"state {state} ({output_name(model, state)})"
    return f"state {state}"
