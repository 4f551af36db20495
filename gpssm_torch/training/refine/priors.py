"""What the user has fixed, or given a prior, as the second-order stage sees it."""

import copy
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm import parameters
from gpssm_torch.training.refine.convert import noises_of
from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.noises import Known, Noises
from gpssm_torch.training.settings import Settings


class UserPriors:
    """What is fixed or has a prior, as penalties on the arrays of estimates in the model's own coordinates."""

    def __init__(self, model: GPSSM, settings: Settings) -> None:
        self.model, self.lock, priors = copy.deepcopy(model), threading.Lock(), settings.priors or {}
        table, self.open = parameters.quantities(self.model), parameters.open_entries(model, settings.fixed or {})
        self.linear = {name: prior for name, prior in priors.items() if table[name].columns}
        self.noise = {name: prior for name, prior in priors.items() if name.endswith("_noise")}

    def descent(self, stable: bool) -> Descent:
        return Descent(stable, self._on_maps if self.linear else None)

    def known(self, about_states: bool) -> Known:
        """Unless it is `about_states`, it holds for a candidate of any size."""
        transition, (process, observation) = self.model.transition, noises_of(self.model)
        learned = transition.log_noise.requires_grad, self.model.likelihood.log_noises()[0].requires_grad
        for name, values, free in zip(
            ("process_noise", "observation_noise"),
            (process[transition.integrators :], observation),
            learned,
            strict=True,
        ):
            values[self.open[name].numpy() if name in self.open else np.full(len(values), free)] = np.nan
        return Known(Noises(process if about_states else process[:0], observation), self._on_noises)

    def _on_maps(self, estimate: Estimate, derive: bool) -> tuple[float, np.ndarray, np.ndarray]:
        owners = (self.model.transition, "linear"), (self.model.likelihood, "weights")
        with self.lock, torch.enable_grad():
            tensors = [torch.tensor(part.linear, requires_grad=True) for part in estimate.maps]
            for (owner, buffer), tensor in zip(owners, tensors, strict=True):
                setattr(owner, buffer, tensor)
            try:
                value = -parameters.log_prior(self.model, self.linear) + sum(
                    0 * tensor.square().sum() for tensor in tensors
                )
            except ValueError:  # outside a prior's support
                return np.inf, np.zeros(0), np.zeros(0)
            if not derive:
                return value.item(), np.zeros(0), np.zeros(0)
            slopes = torch.autograd.grad(value, tensors, create_graph=True)
            bends = torch.autograd.grad([slope.sum() for slope in slopes], tensors)

        def spread(parts: Sequence[Tensor]) -> np.ndarray:
            joined = [own.join(dense(part), 0.0, 0.0) for own, part in zip(estimate.maps, parts, strict=True)]
            return np.pad(np.concatenate(joined), (estimate.edges[0], estimate.size**2))

        return value.item(), spread(slopes), np.abs(spread(bends))

    def _on_noises(self, noises: Noises) -> float:
        if not self.noise:
            return 0.0
        with self.lock, torch.no_grad():
            self.model.likelihood.log_noises()[0].copy_(torch.from_numpy(noises.observation).log())
            if "process_noise" in self.noise:
                self.model.transition.log_noise.copy_(
                    torch.from_numpy(noises.process[self.model.transition.integrators :]).log()
                )
            try:
                return -float(parameters.log_prior(self.model, self.noise))
            except ValueError:
                return np.inf
