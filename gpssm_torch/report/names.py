"""What to call a model's channels and states."""

from gpssm_torch.model import GPSSM


def output_name(model: GPSSM, channel: int) -> str:
    return model.output_names[channel] if model.output_names else f"channel {channel}"


def state_name(model: GPSSM, state: int) -> str:
    named = model.output_names and model.has_identity_emission()
    return f"state {state} ({output_name(model, state)})" if named else f"state {state}"
