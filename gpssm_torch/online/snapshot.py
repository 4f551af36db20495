"""Putting a model back as it was."""

import torch

from gpssm_torch.ssm.member import Member


class Snapshot:
    """What a stream can change. Unless it is `whole`, the only tensors in it are those of q(u)."""

    def __init__(self, model: Member, whole: bool = True) -> None:
        strategy = model.transition.gp.variational_strategy
        natural = strategy._variational_distribution
        tensors = [*model.parameters(), *model.buffers()] if whole else [natural.natural_vec, natural.natural_mat]
        self.values = [(tensor, tensor.detach().clone()) for tensor in tensors]
        places = [(strategy, "_variational_distribution"), (strategy, "inducing_points"), (model.transition, "laplace")]
        places += [(model, "stream"), (model, "online_state")]
        places += [
            (model.likelihood, "laplace"),
            (model.transition, "occupied"),
            (model, "tunings"),
            (model, "others"),
            (model, "member_weights"),
            (model, "calibrations"),
            (model, "record"),
        ] * whole
        self.attributes = [(owner, name, getattr(owner, name)) for owner, name in places]

    @torch.no_grad()
    def restore(self) -> None:
        for owner, name, value in self.attributes:
            setattr(owner, name, value)
        for tensor, value in self.values:
            tensor.copy_(value)
