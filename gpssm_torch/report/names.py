"""What to call a model's channels and states."""

from gpssm_torch.model import GPSSM


def output_name(model: GPSSM, channel: int) -> str:
    return model.output_names[channel] if model.output_names else f"channel {channel}"


def axis_name(model: GPSSM, channel: int) -> str:
    """With its unit, if the file had one."""
    unit = model.transition.conventions.units.get(name := output_name(model, channel))
    return f"{name} ({unit})" if unit else name


def input_name(model: GPSSM, column: int) -> str:
    return model.input_names[column] if model.input_names else f"input {column}"


def state_name(model: GPSSM, state: int) -> str:
    named = model.output_names and model.has_identity_emission()
    return f"state {state} ({output_name(model, state)})" if named else f"state {state}"
