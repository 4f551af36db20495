"""From a guess of the states to a model that is ready to train."""

import numpy as np
import torch
from torch import Tensor

from gpssm_torch import parameters
from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.likelihoods.gp import GPLikelihood
from gpssm_torch.likelihoods.linear import LinearLikelihood
from gpssm_torch.likelihoods.module import ModuleLikelihood
from gpssm_torch.model import GPSSM
from gpssm_torch.training.linear import LinearMaps, has_identity_emission
from gpssm_torch.training.samples import Samples
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts import Start

LEAST_NOISE = 1e-4  # a start that claims less cannot move
LEAST_COUNT_NOISE = 0.03


def spread_points(candidates: Tensor, count: int) -> Tensor:
    """`count` rows that cover `candidates` (N, P): the farthest-first choice, eased towards where the rows lie."""
    chosen = [candidates[(candidates - candidates.mean(0)).square().sum(1).argmin()]]
    distance = (candidates - chosen[0]).square().sum(1)
    for _ in range(count - 1):
        chosen.append(candidates[distance.argmax()])
        distance = torch.minimum(distance, (candidates - chosen[-1]).square().sum(1))
    points = torch.stack(chosen)
    for _ in range(2):  # steps of k-means
        nearest = torch.cdist(candidates, points).argmin(1)
        points = points.index_add(0, nearest, candidates) / (1 + nearest.bincount(minlength=count)).unsqueeze(1)
    return points


def _place_gp(gp: SparseGP, inputs: Tensor, variance: Tensor) -> None:
    """Cover the inputs, and set those kernel parameters that the user has left at GPyTorch's raw default of 0."""
    points, kernel = gp.variational_strategy.inducing_points, gp.covar_module
    if points.requires_grad:
        points.copy_(spread_points(inputs, len(points)))
    wanted = [(kernel, "outputscale", variance if kernel.raw_outputscale.numel() > 1 else variance.mean())]
    if kernel.base_kernel.has_lengthscale:
        wanted.append((kernel.base_kernel, "lengthscale", variance.new_tensor(1.2 * inputs.shape[1] ** 0.5)))
    for module, name, value in wanted:
        raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")
        if (
            raw.requires_grad
            and not raw.any()
            and bool(((constraint.lower_bound < value) & (value < constraint.upper_bound)).all())
        ):
            module.initialize(**{name: value})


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
    parameters.fix(model, {"emission_matrix": fixed["emission_matrix"]})
    matrix = model.estimates()["emission_matrix"]
    outputs = likelihood.scaler.restore(batch.outputs.nan_to_num(0.0))
    outputs = (outputs + 0.5).log() if likelihood.counts else outputs
    design = torch.cat([states, torch.ones_like(states[..., :1])], -1)
    fitted = design @ torch.linalg.pinv(design[seen > 0]) @ outputs[seen > 0]
    visible = fitted @ torch.linalg.pinv(matrix).T
    blind = torch.linalg.svd(matrix).Vh[int(torch.linalg.matrix_rank(matrix)) :]
    natural = visible + visible[seen > 0].std(0).max() * states[..., states.shape[-1] - len(blind) :] @ blind
    centre = natural[seen > 0].mean(0) * (not {"state_offset", "emission_offset"} & set(fixed))
    model.transition.state_scaler.set(centre, natural[seen > 0].std(0))
    return model.transition.state_scaler.standardise(natural)


def _fit_module(likelihood: ModuleLikelihood, states: Tensor, batch: Batch, seen: Tensor) -> None:
    """Find the states' units, and the module's parameters, that best explain the data from these states."""
    loc, log_scale = (torch.zeros(states.shape[-1], dtype=torch.float64, requires_grad=True) for _ in range(2))
    rows, outputs = states[seen > 0], batch.outputs[seen > 0]
    learned = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
    with torch.enable_grad():
        for group, rate in (([loc, log_scale], 0.3), ([loc, log_scale, *learned], 0.03)):
            optimizer = torch.optim.Adam(group, rate)
            for _ in range(60):
                optimizer.zero_grad()
                # sinh takes fine steps near zero and still reaches any offset; the penalty keeps idle states alive.
                fit = likelihood.log_prob(loc.sinh() + log_scale.exp() * rows, outputs).mean()
                (0.01 * log_scale.square().sum() - fit).backward()
                optimizer.step()
    likelihood.zero_grad()
    likelihood.state_scaler.set(loc.detach().sinh(), log_scale.detach().exp())


def _weighted_variance(residual: Tensor, weights: Tensor) -> Tensor:
    """Over all but the last dimension, skipping NaN. A column with no values has variance 1."""
    weights = (weights * ~residual.isnan()).flatten(0, -2)
    return ((residual.nan_to_num(0.0).square().flatten(0, -2) * weights).sum(0) + 1e-9) / (weights.sum(0) + 1e-9)


def _fit_transition(model: GPSSM, maps: LinearMaps, samples: Samples, start: Start) -> None:
    transition, driven = model.transition, slice(model.transition.integrators, None)
    maps.update_transition(samples, 1.0, lambda value: value)
    basis, weights = transition.gp.frozen_basis(), samples.weights.unsqueeze(1)
    noise = _weighted_variance(samples.successors[:, driven] - transition.prior_mean(basis, samples.z).T, weights)
    noise = noise.clamp_min(LEAST_COUNT_NOISE if model.likelihood.counts else LEAST_NOISE)
    if start.dynamics is not None:
        if "state_matrix" not in maps.fixed:
            transition.linear.zero_()
            transition.linear[:, : len(noise)] = torch.from_numpy(start.dynamics[0])
        noise = torch.from_numpy(start.dynamics[1])
    share = 0.5 if start.name == "observations" else 1.0  # raw observations bring the sensor's noise along
    _place_gp(transition.gp, samples.z, noise * (0.1 if model.likelihood.counts else 1))
    for _ in range(1 if model.likelihood.counts else 2):
        if transition.log_noise.requires_grad:
            transition.log_noise.copy_(noise.log())
        if not model.likelihood.counts:
            statistics = transition.evidence(transition.gp.frozen_basis(), *samples[3:])[0]
            transition.gp.variational_strategy.set_optimum(statistics)
            misfit = (samples.successors - transition.dynamics().step(samples.z)[0])[:, driven]
            noise = (_weighted_variance(misfit, weights) * share).clamp_min(LEAST_NOISE)


def _fit_emission(model: GPSSM, likelihood: LinearLikelihood, maps: LinearMaps, samples: Samples) -> None:
    batch, states, weights = samples[:3]
    if likelihood.counts and "emission_offset" not in maps.fixed:
        rate = batch.outputs.nansum((0, 1)) / (~batch.outputs.isnan()).sum((0, 1)).clamp_min(1)
        likelihood.weights[:, likelihood.shared_width - 1] = (rate + 1e-3).log()
    for _ in range(8 if likelihood.family().newton_steps else 1):
        maps.update_emission(samples, 1.0, lambda value: value)

    def misfit() -> Tensor:
        return _weighted_variance(
            batch.outputs.unsqueeze(1) - likelihood.predictor(batch, states)[0], weights.unsqueeze(-1)
        )

    if isinstance(likelihood, GPLikelihood):
        scale = torch.full_like(likelihood.log_shape, 0.1) if likelihood.counts else misfit().clamp_min(0.01)
        _place_gp(likelihood.gp, samples.z[:, : likelihood.state_dim], scale)
        fresh = likelihood.evidence(
            likelihood.gp.frozen_basis(), batch, states, weights, *likelihood.predictor(batch, states)
        )
        likelihood.gp.variational_strategy.set_optimum(fresh)
    if not likelihood.counts and likelihood.log_shape.requires_grad:
        # States that were made from the data carry its noise, so part of their surprise belongs to the sensor.
        matrix = likelihood.weights[:, model.transition.integrators : likelihood.state_dim]
        borrowed = 0.5 * matrix.square() @ model.transition.log_noise.exp()
        likelihood.log_shape.copy_((misfit() + borrowed).clamp_min(LEAST_NOISE).log())


@torch.no_grad()
def initialise(model: GPSSM, batch: Batch, start: Start, settings: Settings) -> None:
    """Set every parameter that is not fixed, in place, from a start's states on a batch of whole trials."""
    transition, likelihood, fixed = model.transition, model.likelihood, settings.fixed or {}
    steps = max(batch.lengths)
    states = torch.from_numpy(np.stack([np.pad(x, ((0, steps - len(x)), (0, 0)), "edge") for x in start.states]))
    seen = (~batch.outputs.isnan()).any(-1).double()
    if has_identity_emission(model, fixed):
        transition.state_scaler.set(likelihood.scaler.loc, likelihood.scaler.scale)
    elif isinstance(likelihood, LinearLikelihood):
        likelihood.weights.zero_()
    if "emission_matrix" in fixed:
        states = _through_known_emission(states, model, batch, seen, settings)
        transition.tie_integrators()
    elif isinstance(likelihood, ModuleLikelihood):
        _fit_module(likelihood, states, batch, seen)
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
    if isinstance(likelihood, LinearLikelihood):
        _fit_emission(model, likelihood, maps, samples._replace(row_weights=real.double().unsqueeze(1)))
