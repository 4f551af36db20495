"""From a guess of the states to a model that is ready to train."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.placement import place_gp
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.samples import LEAST_NOISE, Samples, weighted_variance
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.real import Start

LEAST_COUNT_NOISE = 0.03


def _integrated(states: Tensor, model: GPSSM, seen: Tensor) -> Tensor:
    """Make the second block of states the steps of the first, in units in which x₁' = x₁ + x₂."""
    count, scaler = model.transition.integrators, model.transition.state_scaler
    steps = states[..., :count].diff(dim=1)
    steps = torch.cat([steps, steps[:, -1:]], 1) * torch.cat([seen[:, 1:], 0 * seen[:, :1]], 1).unsqueeze(-1)
    scaler.scale[count : 2 * count] = steps[seen > 0].std(0).clamp_min(1e-3)
    model.transition.tie_integrators()
    return torch.cat([states[..., :count], steps / scaler.scale[count : 2 * count], states[..., 2 * count :]], -1)


def _through_known_emission(states: Tensor, model: GPSSM, batch: Batch, seen: Tensor, settings: Settings) -> Tensor:
    """Change coordinates so that the user's emission matrix maps the states to the data."""
    likelihood, fixed = model.likelihood, settings.fixed or {}
    if parameters.open_entries(model, fixed)["emission_matrix"].any():  # a first guess of what is open
        likelihood.get_buffer("weights")[:, : likelihood.state_dim] = 1.0
    parameters.fix(model, {"emission_matrix": fixed["emission_matrix"]})
    matrix = model.estimates()["emission_matrix"]
    outputs = likelihood.scaler.restore(batch.outputs.nan_to_num(0.0))
    outputs = likelihood.rough_predictor(outputs)
    design = torch.cat([states, torch.ones_like(states[..., :1])], -1)
    fitted = design @ torch.linalg.pinv(design[seen > 0]) @ outputs[seen > 0]
    visible = fitted @ torch.linalg.pinv(matrix).T
    blind = torch.linalg.svd(matrix).Vh[int(torch.linalg.matrix_rank(matrix)) :]
    natural = visible + visible[seen > 0].std(0).max() * states[..., states.shape[-1] - len(blind) :] @ blind
    if model.physics is not None:  # a state that no channel reads may lie where those do that are read
        natural = natural + visible[seen > 0].mean(0).sum() / (len(matrix.T) - len(blind)) * blind.square().sum(0)
    centre = natural[seen > 0].mean(0) * (not {"state_offset", "emission_offset"} & set(fixed))
    model.transition.state_scaler.set(centre, natural[seen > 0].std(0))
    return model.transition.state_scaler.standardise(natural)


def _fit_transition(model: GPSSM, maps: LinearMaps, samples: Samples, start: Start) -> None:
    transition, driven = model.transition, slice(model.transition.integrators, None)
    maps.update_transition(samples, 1.0, lambda value: value)
    basis, weights = transition.gp.frozen_basis(), samples.weights.unsqueeze(1)
    noise = weighted_variance(samples.successors[:, driven] - transition.prior_mean(basis, samples.z).T, weights)
    noise = noise.clamp_min(LEAST_COUNT_NOISE if start.smoothed else LEAST_NOISE)
    if start.dynamics is not None:
        if "state_matrix" not in maps.fixed:
            transition.linear.zero_()
            transition.linear[:, : len(noise)] = torch.from_numpy(start.dynamics[0])
        noise = torch.from_numpy(start.dynamics[1])
    share = 0.5 if start.name == "observations" else 1.0  # raw observations bring the sensor's noise along
    place_gp(transition.gp, samples.z, noise * (0.1 if start.smoothed else 1))
    for _ in range(1 if start.smoothed else 2):
        if transition.log_noise.requires_grad:
            transition.log_noise.copy_(noise.log())
        if not start.smoothed:
            statistics = transition.evidence(transition.gp.frozen_basis(), *samples[3:])[0]
            transition.gp.variational_strategy.set_optimum(statistics)
            misfit = (samples.successors - transition.dynamics().step(samples.z)[0])[:, driven]
            noise = (weighted_variance(misfit, weights) * share).clamp_min(LEAST_NOISE)


@torch.no_grad()
def initialise(model: GPSSM, batch: Batch, start: Start, settings: Settings) -> None:
    """Set every parameter that is not fixed, in place, from a start's states on a batch of whole trials."""
    transition, likelihood, fixed = model.transition, model.likelihood, settings.fixed or {}
    steps = max(batch.lengths)
    states = torch.from_numpy(np.stack([np.pad(x, ((0, steps - len(x)), (0, 0)), "edge") for x in start.states]))
    seen = (~batch.outputs.isnan()).any(-1).double()
    identity = model.has_identity_emission(fixed)
    if identity:
        transition.state_scaler.set(likelihood.scaler.loc, likelihood.scaler.scale)
    has_units = not identity and likelihood.find_units(states[seen > 0], batch.outputs[seen > 0])
    if "emission_matrix" in fixed:
        states = _through_known_emission(states, model, batch, seen, settings)
        transition.tie_integrators()
    elif has_units:
        transition.tie_integrators()
    elif transition.integrators:
        states = _integrated(states, model, seen)
    parameters.fix(model, fixed)
    # Bridged gaps look like perfectly predictable stretches, so they count for next to nothing.
    real = torch.arange(steps) < torch.tensor(batch.lengths).unsqueeze(1)
    weights = real * (seen * torch.cat([seen[:, 1:], seen[:, -1:]], 1) + 1e-3)
    samples = Samples.of(batch, states.unsqueeze(1), states[:, None, 1:], weights)
    maps = LinearMaps(model, settings)
    _fit_transition(model, maps, samples, start)
    samples = samples._replace(row_weights=real.double().unsqueeze(1))
    noise = pad(transition.log_noise.exp(), (transition.integrators, 0))
    likelihood.begin(samples, lambda: maps.update_emission(samples, 1.0, lambda value: value), noise, fixed)
