"""Putting a model back as it was."""

import torch
from torch import nn

from gpssm_torch.ssm.member import Member


class Snapshot:
    """All that a stream can change in a model.

    Tensors are changed in place, so their values are copied. Other attributes are only ever replaced, so a reference
    is enough. With `absorbing_only`, it covers just what changes between reviews, which is far cheaper.
    """

    def __init__(self, model: Member, absorbing_only: bool = False) -> None:
        strategy = model.transition.gp.variational_strategy
        attributes: list[tuple[nn.Module, str]] = [
            (strategy, "_variational_distribution"),
            (strategy, "inducing_points"),
            (model.transition, "laplace"),
            (model, "stream"),
            (model, "online_state"),
        ]
        if absorbing_only:
            distribution = strategy._variational_distribution
            tensors = [distribution.natural_vec, distribution.natural_mat]
        else:
            tensors = [*model.parameters(), *model.buffers()]
            attributes += [
                (model.likelihood, "laplace"),
                (model.transition, "occupied"),
                (model.likelihood, "readout"),
                (model, "others"),
                (model, "member_weights"),
                (model, "calibrations"),
                (model, "record"),
                (model, "recent_inputs"),
                (model, "stream_session"),
            ]
        self.tensors = [(tensor, tensor.detach().clone()) for tensor in tensors]
        self.attributes = [(owner, name, getattr(owner, name)) for owner, name in attributes]

    @torch.no_grad()
    def restore(self) -> None:
        for owner, name, value in self.attributes:
            setattr(owner, name, value)
        for tensor, value in self.tensors:
            tensor.copy_(value)
