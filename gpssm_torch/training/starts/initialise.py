"""From a guess of the states to a model that is ready to train.

The guess is first put into the coordinates that the model demands. It then stands in for a draw from q(x), and every
part of the model is fitted to it by regression.
"""

import copy

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.lags import Trials
from gpssm_torch.gp.placement import place_gp
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.samples import LEAST_NOISE, Samples, weighted_variance
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import keeps_origin
from gpssm_torch.training.starts.real import Start

# Corrections for what a guess gets wrong about the noise. They are rough, and training moves them.
LEAST_SMOOTHED_NOISE = 0.03  # smoothing hides the process noise
SMOOTHED_GP_SHARE = 0.1  # of that noise, as the variance of a GP about which nothing is known yet
OBSERVED_PROCESS_SHARE = 0.5  # raw observations bring the sensor's noise along
UNREAD_SHARE = 0.05  # of an emission's largest singular value. Inverting a smaller one would amplify noise
GAP_WEIGHT = 1e-3  # bridged gaps look like perfectly predictable stretches, so they count for next to nothing


def _unreduced(value: Tensor) -> Tensor:
    """In place of a sum over processes: each makes the same start from the same rows."""
    return value


def _with_velocities(states: Tensor, transition: Transition, observed: Tensor) -> Tensor:
    """Make the second block of states the steps of the first, in units in which x₁' = x₁ + x₂."""
    count = transition.integrators
    velocities = slice(count, 2 * count)
    positions = states[..., :count]
    steps = positions.diff(dim=1)
    steps = torch.cat([steps, steps[:, -1:]], 1)
    next_observed = pad(observed[:, 1:], (0, 1))
    steps = steps * next_observed.unsqueeze(-1)

    scale = transition.state_scaler.scale
    scale[velocities] = steps[observed].std(0).clamp_min(1e-3)
    transition.tie_integrators()
    return torch.cat([positions, steps / scale[velocities], states[..., velocities.stop :]], -1)


def _fixed_emission_matrix(model: GPSSM, settings: Settings) -> Tensor:
    """Put the user's emission matrix in place, with a first guess of its open entries. Returns it in their units."""
    fixed = settings.fixed or {}
    if parameters.open_entries(model, fixed)["emission_matrix"].any():
        model.likelihood.get_buffer("weights")[:, : model.likelihood.state_dim] = 1.0
    parameters.fix(model, {"emission_matrix": fixed["emission_matrix"]})
    return model.estimates()["emission_matrix"]


def _through_known_emission(states: Tensor, model: GPSSM, batch: Batch, observed: Tensor, settings: Settings) -> Tensor:
    """Change coordinates so that the user's emission matrix maps the states to the data.

    What the guessed states explain of the data gives the directions that the matrix reads. The last guessed states
    fill its null space.
    """
    likelihood = model.likelihood
    matrix = _fixed_emission_matrix(model, settings)
    outputs = likelihood.rough_predictor(likelihood.scaler.restore(batch.outputs.nan_to_num(0.0)))
    design = torch.cat([states, torch.ones_like(states[..., :1])], -1)
    explained = design @ torch.linalg.pinv(design[observed]) @ outputs[observed]
    visible = explained @ torch.linalg.pinv(matrix).T

    rank = int(torch.linalg.matrix_rank(matrix))
    null_space = torch.linalg.svd(matrix).Vh[rank:]
    visible_std = visible[observed].std(0).max()
    user_states = visible + visible_std * states[..., rank:] @ null_space
    if model.physics is not None:  # a state that no channel reads may lie where those do that are read
        visible_mean = visible[observed].mean(0).sum() / rank
        user_states = user_states + visible_mean * null_space.square().sum(0)

    scaler = model.transition.state_scaler
    mean = user_states[observed].mean(0)
    origin = torch.zeros_like(mean) if keeps_origin(settings) else mean
    scaler.set(origin, user_states[observed].std(0))
    return scaler.standardise(user_states)


def _in_model_coordinates(states: Tensor, model: GPSSM, batch: Batch, observed: Tensor, settings: Settings) -> Tensor:
    """The guessed states (B, T, D) as the model must have them. This also sets the states' units."""
    transition = model.transition
    likelihood = model.likelihood
    fixed = settings.fixed or {}
    has_units = False
    if model.has_identity_emission(fixed):
        transition.state_scaler.set(likelihood.scaler.loc, likelihood.scaler.scale)
    else:
        has_units = likelihood.find_units(states[observed], batch.outputs[observed])

    if "emission_matrix" in fixed:
        states = _through_known_emission(states, model, batch, observed, settings)
        transition.tie_integrators()
    elif has_units:
        transition.tie_integrators()
    elif transition.integrators:
        states = _with_velocities(states, transition, observed)
    return states


def _fit_linear_part(transition: Transition, maps: LinearMaps, samples: Samples, start: Start) -> Tensor:
    """Set the linear part, and return the variances that it leaves in the states that have noise."""
    maps.update_transition(samples, 1.0, _unreduced)
    if start.dynamics is not None:
        state_matrix, process_noise = start.dynamics
        if "state_matrix" not in maps.fixed:
            transition.linear.zero_()
            transition.linear[:, : len(state_matrix)] = torch.from_numpy(state_matrix)
        return torch.from_numpy(process_noise)
    predicted = transition.prior_mean(transition.gp.frozen_basis(), samples.z).T
    residuals = samples.successors[:, transition.integrators :] - predicted
    noise = weighted_variance(residuals, samples.weights.unsqueeze(1))
    return noise.clamp_min(LEAST_SMOOTHED_NOISE if start.smoothed else LEAST_NOISE)


def _set_process_noise(transition: Transition, noise: Tensor) -> None:
    if transition.log_noise.requires_grad:  # otherwise it is fixed
        transition.log_noise.copy_(noise.log())


def _fit_gp(transition: Transition, samples: Samples) -> None:
    """Set q(u) to its optimum for the present process noise."""
    basis = transition.gp.frozen_basis()
    statistics, _ = transition.evidence(basis, samples.z, samples.successors, samples.weights)
    transition.gp.variational_strategy.set_optimum(statistics)


def _fit_transition(transition: Transition, maps: LinearMaps, samples: Samples, start: Start) -> None:
    noise = _fit_linear_part(transition, maps, samples, start)
    place_gp(transition.gp, samples.z, SMOOTHED_GP_SHARE * noise if start.smoothed else noise)
    _set_process_noise(transition, noise)
    if start.smoothed:
        return

    # The GP explains some of that noise. Then it is fitted again, with the smaller noise that is left.
    _fit_gp(transition, samples)
    predicted = transition.dynamics().step(samples.z)[0]
    residuals = (samples.successors - predicted)[:, transition.integrators :]
    noise = weighted_variance(residuals, samples.weights.unsqueeze(1))
    if start.name == "observations":
        noise = OBSERVED_PROCESS_SHARE * noise
    _set_process_noise(transition, noise.clamp_min(LEAST_NOISE))
    _fit_gp(transition, samples)


@torch.no_grad()
def initialise(model: GPSSM, batch: Batch, start: Start, settings: Settings) -> None:
    """Set every parameter that is not fixed, in place, from a start's states on a batch of whole trials."""
    transition = model.transition
    fixed = settings.fixed or {}
    observed = (~batch.outputs.isnan()).any(-1)
    if model.likelihood.is_frozen and model.likelihood.map_name:
        states = _through_frozen_emission(start.states, model, batch, settings)
        start = start._replace(dynamics=None)  # they were those of the guess's own coordinates
    else:
        states = _in_model_coordinates(_stacked(start.states), model, batch, observed, settings)
    parameters.fix(model, fixed)

    next_observed = torch.cat([observed[:, 1:], observed[:, -1:]], 1)
    step_weights = _in_trial(batch) * ((observed & next_observed).double() + GAP_WEIGHT)
    paths = states.unsqueeze(1)
    samples = Samples.of(batch, paths, paths[:, :, 1:], step_weights)
    maps = LinearMaps(model, settings)
    _fit_transition(transition, maps, samples, start)
    if not model.likelihood.is_frozen:
        _fit_likelihood(model, maps, batch, states)


@torch.no_grad()
def initialise_likelihood(model: GPSSM, batch: Batch, states: Trials, settings: Settings) -> None:
    """Set the likelihood alone, from standardised `states` that are in the transition's coordinates already."""
    if model.likelihood.map_name:
        model.likelihood.get_buffer(model.likelihood.map_name).zero_()
    parameters.fix(model, settings.fixed or {})
    _fit_likelihood(model, LinearMaps(model, settings), batch, _stacked(states))


def _stacked(trials: Trials) -> Tensor:
    """(B, T, D), with each trial's last row repeated."""
    length = max(len(trial) for trial in trials)
    return torch.from_numpy(np.stack([np.pad(trial, ((0, length - len(trial)), (0, 0)), "edge") for trial in trials]))


def _in_trial(batch: Batch) -> Tensor:
    """(B, T): the rows that are no padding."""
    return torch.arange(max(batch.lengths)) < torch.tensor(batch.lengths).unsqueeze(1)


def _fit_likelihood(model: GPSSM, maps: LinearMaps, batch: Batch, states: Tensor) -> None:
    transition = model.transition
    paths = states.unsqueeze(1)
    samples = Samples.of(batch, paths, paths[:, :, 1:], _in_trial(batch).double())
    process_noise = pad(transition.log_noise.exp(), (transition.integrators, 0))
    model.likelihood.begin(samples, lambda: maps.update_emission(samples, 1.0, _unreduced), process_noise, maps.fixed)


def _through_frozen_emission(guess: Trials, model: GPSSM, batch: Batch, settings: Settings) -> Tensor:
    """The states (B, T, D) at which the frozen emission predicts what a free one does at the `guess`.

    The last guessed states fill the directions that it does not read.
    """
    size = model.transition.state_dim
    free = copy.deepcopy(model)
    free.likelihood.requires_grad_(True)
    free.transition.requires_grad_(False)
    initialise_likelihood(free, batch, guess, settings)
    weights = model.likelihood.get_buffer("weights")
    free_weights = free.likelihood.get_buffer("weights")

    states = _stacked(guess)
    known = pad(batch.inputs, (0, 1), value=1.0)
    columns = slice(size, size + known.shape[-1])
    predictors = states @ free_weights[:, :size].T + known @ (free_weights - weights)[:, columns].T
    matrix = weights[:, :size]
    rank = int(torch.linalg.matrix_rank(matrix, rtol=UNREAD_SHARE))
    null_space = torch.linalg.svd(matrix).Vh[rank:]
    return predictors @ torch.linalg.pinv(matrix, rtol=UNREAD_SHARE).T + states[..., rank:] @ null_space
