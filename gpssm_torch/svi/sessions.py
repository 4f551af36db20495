"""The part of a step that each session takes by itself, and how processes divide the sessions.

The bound is a sum over sessions, less one KL. Given the states, a session's emission depends on its own rows alone, and
the transition on the steps of all of them. So a step sweeps each session, solves its emission, and pools the sampled
steps. A model without sessions is the case of one.

With at least as many sessions as processes, each session has one owner, which alone reads and sweeps its rows. Its
weights are multiplied by the number of processes, so that a mean over them is again the sum over sessions.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.svi import decoding
from gpssm_torch.svi.choices import Choices
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.svi.segments import Minibatch


def mean_of_one_process(value: Tensor) -> Tensor:
    return value


class Ranks(NamedTuple):
    """This process, and how many there are."""

    rank: int = 0
    size: int = 1

    def divide(self, num_sessions: int) -> bool:
        """Whether each has sessions of its own. Otherwise all draw from every session."""
        return 1 < self.size <= num_sessions

    def owners(self, parts: Mapping[int, Minibatch]) -> dict[int, float]:
        """If they divide the sessions: for each, the weight with which a mean over processes is its owner's value."""
        if not self.divide(len(parts)):
            return {}
        return {session: self.size * (place % self.size == self.rank) for place, session in enumerate(parts)}

    def share(self, parts: Mapping[int, Minibatch]) -> Mapping[int, Minibatch]:
        """What this process sweeps of a step's `parts`."""
        owners = self.owners(parts)
        if not owners:
            return parts
        return {
            session: part._replace(weights=self.size * part.weights)
            for session, part in parts.items()
            if owners[session]
        }


def pooled(samples: list[Samples]) -> Samples:
    """Several sessions' steps as one sample for the transition. Of their paths it keeps the first row."""
    if len(samples) == 1:
        return samples[0]
    num_paths = min(each.states.shape[1] for each in samples)
    return samples[0]._replace(
        states=torch.cat([each.states[:, :num_paths, :1] for each in samples]),
        z=torch.cat([each.z for each in samples]),
        successors=torch.cat([each.successors for each in samples]),
        weights=torch.cat([each.weights for each in samples]),
    )


class Emissions:
    """The linear maps of each session's view of the model."""

    def __init__(self, model: Member, settings: Choices) -> None:
        shares = parameters.by_session(model, settings.fixed or {})
        self.maps = [LinearMaps(view, settings, fixed) for view, fixed in zip(model.sessions(), shares, strict=True)]
        self.ties_noise = [decoding.ties_noise(maps.model, settings) for maps in self.maps]

    def update(
        self,
        series: Series,
        by_session: Mapping[int, Samples],
        rho: float,
        average: Callable[[Tensor], Tensor],
        owners: Mapping[int, float],
    ) -> None:
        """Step each session's weights. If sessions have `owners`, those do it alone, and tell the others."""
        rows = [sum(part.lengths) for part in series.by_session()]
        for session, samples in by_session.items():
            share = rows[session] / sum(rows)
            if owners:
                unweighted = samples._replace(row_weights=samples.row_weights / owners[session])
                self.maps[session].update_emission(unweighted, rho, mean_of_one_process, share)
            else:
                self.maps[session].update_emission(samples, rho, average, share)
        for session, weight in owners.items():
            _adopt_owners(self.maps[session], weight, average)

    @torch.no_grad()
    def update_tied_noises(
        self,
        by_session: Mapping[int, Samples],
        smoother: Smoother,
        seed: int,
        rho: float,
        average: Callable[[Tensor], Tensor],
        owners: Mapping[int, float],
    ) -> None:
        """Step the noises that are decoding errors, with the same division of work as `update`."""
        for session, samples in by_session.items():
            if self.ties_noise[session]:
                model = self.maps[session].model
                decoding.update_noise(model, samples, smoother, seed, rho, mean_of_one_process if owners else average)
        for session, weight in owners.items():
            if self.ties_noise[session]:
                log_noise = self.maps[session].model.likelihood.log_noises()[0]
                log_noise.copy_(average(weight * log_noise))

    def bound_terms(self, by_session: Mapping[int, Samples]) -> Tensor | float:
        """Something with the gradient of ∑ ⟨log p(y[t] | x[t])⟩ in every session's parameters.

        Each session is differentiated at once, so that only one graph is in memory at a time.
        """
        total: Tensor | float = 0.0
        for session, maps in enumerate(self.maps):
            likelihood = maps.model.likelihood
            learned = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
            if self.ties_noise[session]:  # a gradient of zero, which DDP needs and which leaves Adam still
                tied = likelihood.log_noises()[0]
                learned = [parameter for parameter in learned if parameter is not tied]
                total = total + 0 * tied.sum()
            if not learned:
                continue
            if session not in by_session:  # DDP needs a gradient for every parameter from every process
                total = total + sum(0 * parameter.sum() for parameter in learned)
                continue
            samples = by_session[session]
            term = (likelihood.bound_term(samples, None).log_likelihood * samples.row_weights).sum()
            if len(self.maps) > 1 or self.ties_noise[session]:
                gradients = torch.autograd.grad(term, learned, materialize_grads=True)
                term = torch.stack([(each * slope).sum() for each, slope in zip(learned, gradients, strict=True)]).sum()
            total = total + term
        return total


@torch.no_grad()
def _adopt_owners(maps: LinearMaps, weight: float, average: Callable[[Tensor], Tensor]) -> None:
    """Give every process the owner's weights, and their curvature, which a checkpoint holds."""
    likelihood = maps.model.likelihood
    name = likelihood.map_name
    if name is None or not maps.free[name].any():
        return
    weights = likelihood.get_buffer(name)
    curvature = maps.curvatures[name] if weight else weights.new_zeros(*weights.shape, weights.shape[1])
    weights.copy_(average(weight * weights))
    maps.curvatures[name] = average(weight * curvature)
