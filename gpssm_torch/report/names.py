"""What to call a model's channels, inputs and states."""

from gpssm_torch.model import GPSSM


def output_name(model: GPSSM, channel: int) -> str:
    return model.output_names[channel] if model.output_names else f"channel {channel}"


def axis_name(model: GPSSM, channel: int) -> str:
    """A channel's name with its unit, if the file had one."""
    name = output_name(model, channel)
    unit = model.transition.conventions.units.get(name)
    return f"{name} ({unit})" if unit else name


def input_name(model: GPSSM, column: int) -> str:
    return model.input_names[column] if model.input_names else f"input {column}"


def state_name(model: GPSSM, state: int) -> str:
    if model.output_names and model.has_identity_emission():
        return f"state {state} ({output_name(model, state)})"
    return f"state {state}"
