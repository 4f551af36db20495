"""What the user has fixed, or given a prior, as the descent and the fit of the noises see it."""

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
from gpssm_torch.training.refine.descent import Descent, PriorPenalty
from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.noises import KnownNoises, Noises
from gpssm_torch.training.settings import Settings


def _as_vector(estimate: Estimate, linear_parts: Sequence[Tensor]) -> np.ndarray:
    """Values for the two maps' linear parts, as a vector (N,) that is zero elsewhere."""
    for_transition, for_emission = linear_parts
    layout = estimate.layout
    vector = np.zeros(layout.size)
    vector[layout.transition] = estimate.transition.join(dense(for_transition), 0.0, 0.0)
    vector[layout.emission] = estimate.emission.join(dense(for_emission), 0.0, 0.0)
    return vector


class UserPriors:
    """What is fixed or has a prior, as penalties on the arrays of estimates in the model's own coordinates.

    Priors are stated in the user's units. So the arrays are written into a copy of the model, which converts them.
    Candidates are fitted in several threads, and share that copy under a lock.
    """

    def __init__(self, model: GPSSM, settings: Settings) -> None:
        self.model = copy.deepcopy(model)
        self.lock = threading.Lock()
        self.open_entries = parameters.open_entries(model, settings.fixed or {})
        priors = settings.priors or {}
        quantities = parameters.quantities(self.model)
        self.linear_priors = {name: prior for name, prior in priors.items() if quantities[name].columns}
        self.noise_priors = {name: prior for name, prior in priors.items() if name.endswith("_noise")}

    def descent(self, stable: bool) -> Descent:
        return Descent(stable, self._linear_penalty if self.linear_priors else None)

    def known(self, about_states: bool) -> KnownNoises:
        """Unless it is `about_states`, it holds for a candidate of any size."""
        transition = self.model.transition
        process, observation = noises_of(self.model)
        observation[self._is_learned("observation_noise", self.model.likelihood.log_noises()[0])] = np.nan
        if about_states:
            driven = process[transition.integrators :]
            driven[self._is_learned("process_noise", transition.log_noise)] = np.nan
        else:
            process = np.zeros(0)
        return KnownNoises(Noises(process, observation), self._noise_penalty)

    def _is_learned(self, name: str, log_noise: Tensor) -> np.ndarray:
        if name in self.open_entries:
            return self.open_entries[name].numpy()
        return np.full(len(log_noise), log_noise.requires_grad)

    def _linear_penalty(self, estimate: Estimate, derive: bool) -> PriorPenalty:
        with self.lock, torch.enable_grad():
            linear_parts = [torch.tensor(part.linear, requires_grad=True) for part in estimate.maps]
            self.model.transition.linear, self.model.likelihood.weights = linear_parts
            try:
                log_prior = parameters.log_prior(self.model, self.linear_priors)
            except ValueError:  # outside a prior's support
                return PriorPenalty(np.inf)
            if not derive:
                return PriorPenalty(-log_prior.item())
            # A zero that depends on both parts to second order, so that autograd finds every derivative.
            zero = sum(0 * part.square().sum() for part in linear_parts)
            value = zero - log_prior
            gradients = torch.autograd.grad(value, linear_parts, create_graph=True)
            # The Hessian's row sums, which are its diagonal where the entries' priors are independent.
            curvatures = torch.autograd.grad([gradient.sum() for gradient in gradients], linear_parts)
        return PriorPenalty(value.item(), _as_vector(estimate, gradients), np.abs(_as_vector(estimate, curvatures)))

    def _noise_penalty(self, noises: Noises) -> float:
        if not self.noise_priors:
            return 0.0
        transition = self.model.transition
        with self.lock, torch.no_grad():
            self.model.likelihood.log_noises()[0].copy_(torch.from_numpy(noises.observation).log())
            if "process_noise" in self.noise_priors:
                transition.log_noise.copy_(torch.from_numpy(noises.process[transition.integrators :]).log())
            try:
                return -float(parameters.log_prior(self.model, self.noise_priors))
            except ValueError:  # outside a prior's support
                return np.inf
