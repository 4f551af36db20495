"""Between a model's torch modules and the arrays of an estimate: `to_estimate` reads, and `to_model` writes."""

import copy
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.laplace import LaplacePosterior
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.gp import GPLikelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.training.refine.estimate import MOST_FIRSTS, Estimate, Rows
from gpssm_torch.training.refine.initial import with_kalman_gain, with_transition_gp
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Noises
from gpssm_torch.training.settings import Settings

# The largest model that is refined at all. A step factorises a matrix with a row for each parameter.
MOST_PARAMETERS = 3000
LARGEST_PROBLEM = 3e7  # channels times squared parameters: what a row of the normal equations costs

# A trial's first state is guessed from a few smoothed paths through its first rows. The descent then moves it.
FIRST_STATE_ROWS = 200
FIRST_STATE_PATHS = 16

NEGLIGIBLE = 0.1  # of a noise variance
MOST_EMISSION_POINTS = 96
ADDED_EMISSION_POINTS = 16  # at a time
STIFFEST = 1e9  # of q(u)'s precision, so that its mean survives the natural parameters
LEAST_AMPLITUDE = 1e-12  # the kernel stores a logarithm
NOISE_NAMES = {"observation_noise", "degrees_of_freedom"}  # what says nothing about the states


def obstacle_to(model: Member) -> str | None:
    """Why the stage cannot work on this model, if it cannot."""
    gps = [gp for gp in (model.transition.gp, model.likelihood.gp) if gp is not None]
    if not all(isinstance(gp.frozen_basis().covariance, Stationary) for gp in gps):
        return "its kernel is not an RBF or Matérn kernel that all outputs share"
    if model.transition.gp.frozen_basis().mean is not None:
        return "it has known physics" if model.physics else "its GP has a mean module"

    state_dim = model.transition.state_dim
    channels = model.likelihood.output_dim
    num_weights = sum(gp.variational_strategy.absorbed().shift.numel() for gp in gps)
    num_parameters = num_weights + (state_dim + channels) * (2 * state_dim + model.transition.input_dim + 1)
    if num_parameters > MOST_PARAMETERS or channels * num_parameters**2 > LARGEST_PROBLEM:
        return "it has too many parameters and channels"
    return None


def constrained_names(settings: Settings) -> set[str]:
    """The parameters that are fixed or have a prior."""
    return set(settings.fixed or ()) | set(settings.priors or ())


# From a model to an estimate.


def noises_of(model: Member) -> Noises:
    process = np.pad(dense(model.transition.log_noise.exp()), (model.transition.integrators, 0))
    return Noises(process, dense(model.likelihood.log_noises()[0].exp()))


def dof_of(model: Member) -> float:
    """Student's ν, or 0 for any other noise."""
    quantity = parameters.quantities(model).get("degrees_of_freedom")
    return 0.0 if quantity is None else float(quantity.get())


def _read_map(linear: Tensor, free: Tensor, gp: SparseGP | None, constrained: Collection[str]) -> Map:
    linear_map = Map.of(dense(linear).copy(), dense(free) > 0)
    if gp is None:
        return linear_map
    posterior = gp.posterior()
    basis = posterior.basis
    assert isinstance(basis.covariance, Stationary)

    # The GP gives nothing to the first outputs if they are integrators, and an emission's does not see the inputs.
    output_padding = (len(linear) - len(basis.amplitude), 0)
    input_padding = (0, len(linear_map.input_scales) - basis.points.shape[1])
    weights = dense(posterior.q.mean * basis.amplitude.unsqueeze(1))

    def is_learned(name: str, parameter: Tensor) -> bool:
        return parameter.requires_grad and name not in constrained

    kernel = gp.covar_module
    rescalable = gp.is_rescalable()
    return replace(
        linear_map,
        points=np.pad(dense(basis.points), ((0, 0), input_padding)),
        input_scales=np.pad(dense(basis.covariance.input_scales), input_padding),
        weights=np.pad(weights, (output_padding, (0, 0))),
        amplitude=np.pad(dense(basis.amplitude), output_padding),
        smoothness=basis.covariance.smoothness,
        learns_lengthscales=rescalable and is_learned("lengthscale", kernel.base_kernel.raw_lengthscale),
        learns_amplitude=rescalable and is_learned("outputscale", kernel.raw_outputscale),
        learns_points=is_learned("inducing_points", gp.variational_strategy.inducing_points),
    )


def _smoothed_first_states(model: GPSSM, rows: Rows) -> np.ndarray:
    """A guess (K, D) of the state at which each of the first trials starts."""
    first_states = []
    for start, stop in rows.spans()[:MOST_FIRSTS]:
        head = rows.between(start, min(stop, start + FIRST_STATE_ROWS))
        outputs = torch.from_numpy(head.outputs[None])
        inputs = torch.from_numpy(head.inputs[None])
        batch = Batch(outputs, inputs, past=outputs[:, :0], lengths=[len(head.outputs)])
        paths = sweeps.sweep(model, batch, KalmanSmoother(), FIRST_STATE_PATHS, 0, None).states[0]
        first_states.append(dense(paths[:, 0].mean(0)))
    return np.array(first_states)


def to_estimate(model: GPSSM, settings: Settings, rows: Rows, free_units: bool) -> Estimate:
    """The model that the loop has trained, with the gain of its Kalman filter."""
    transition = model.transition
    likelihood = model.likelihood
    free = LinearMaps(model, settings).free
    noises = noises_of(model)
    estimate = Estimate(
        transition=_read_map(transition.linear, free["linear"], transition.gp, constrained_names(settings)),
        emission=_read_map(likelihood.get_buffer("weights"), free["weights"], likelihood.gp, ()),
        gain=np.zeros((transition.state_dim, likelihood.output_dim)),
        feedback=False,
        noise=noises.observation,
        initial_mean=dense(transition.initial_mean).copy(),
        initial_covariance=dense(transition.initial_covariance).copy(),
        firsts=np.zeros((0, transition.state_dim)),
        dof=dof_of(model),
        free_units=free_units,
    )
    estimate = estimate.starting_at(_smoothed_first_states(model, rows))
    z = np.c_[noises.filter(estimate, rows).states, rows.inputs]
    return with_kalman_gain(estimate, z, np.diag(noises.process), noises.observation)


# From an estimate to a model.


def with_idle_gp(estimate: Estimate, noises: Noises, z: np.ndarray, like: Map, size: int) -> Estimate:
    """Linear dynamics keep a small GP that is zero, since they may not be quite linear.

    `like` is the loop's map. Its GP is reused if the estimate has the loop's states, and otherwise a new one gets
    `size` points among z (N, P).
    """
    transition = estimate.transition
    if len(transition.points):
        return estimate
    amplitude = np.sqrt(0.5 * NEGLIGIBLE * noises.process).clip(LEAST_AMPLITUDE)
    has_loops_states = (
        not estimate.free_units and like.linear.shape == transition.linear.shape and transition.free.any()
    )
    if has_loops_states:
        amplitude = amplitude * (like.amplitude > 0) if like.learns_amplitude else like.amplitude
        with_gp = replace(like, linear=transition.linear, weights=np.zeros_like(like.weights))
    else:
        with_gp = with_transition_gp(estimate, z, size).transition
    return replace(estimate, transition=replace(with_gp, amplitude=amplitude))


def _leaves_variance(part: Map, z: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each output (O,), whether the variance B that the inducing points leave at z (N, P) matters beside noise."""
    unexplained_share = (1 - (part.features(z) ** 2).sum(1)).mean()
    return part.amplitude**2 * unexplained_share > NEGLIGIBLE * noise


def _with_enough_points(emission: Map, z: np.ndarray, noise: np.ndarray) -> Map:
    """The same function, on as many points as make B negligible."""
    while emission.learns_points and len(emission.points) < MOST_EMISSION_POINTS:
        if not _leaves_variance(emission, z, noise).any():
            break
        emission = emission.with_more_points(z, len(emission.points) + ADDED_EMISSION_POINTS)
    return emission


def _write(target: Tensor, value: np.ndarray) -> None:
    target.copy_(torch.from_numpy(np.array(value)))


def _write_gp(gp: SparseGP, part: Map, z: np.ndarray, noise: np.ndarray) -> None:
    """q(u) gets the precision that it would have if the states were known, as `update` continues it."""
    strategy = gp.variational_strategy
    kernel = gp.covar_module
    input_dim = strategy.inducing_points.shape[1]
    outputs = slice(-gp.output_dim, None)
    amplitude = part.amplitude.clip(LEAST_AMPLITUDE)[outputs]

    strategy.resize(torch.from_numpy(part.points[:, :input_dim].copy()))
    if part.learns_lengthscales:
        lengthscales = part.unit_input_scale / part.input_scales[:input_dim].clip(1e-10)
        kernel.base_kernel.raw_lengthscale.copy_(torch.from_numpy(lengthscales).log())
    if part.learns_amplitude:
        kernel.raw_outputscale.copy_(2 * torch.from_numpy(amplitude).log())

    features = part.features(z)
    signal_to_noise = (amplitude**2 / noise[outputs]).clip(max=STIFFEST / len(z))
    precision = signal_to_noise[:, None, None] * (features.T @ features)
    mean = part.weights[outputs] / amplitude[:, None]
    shift = mean + (precision @ mean[..., None])[..., 0]  # (I + precision) mean, since the prior adds I
    strategy.set_optimum(Statistics(torch.from_numpy(shift), torch.from_numpy(precision)))


def _likelihood_for(estimate: Estimate, model: GPSSM) -> Likelihood:
    dims = (estimate.size, model.likelihood.output_dim, model.transition.input_dim)
    likelihood: Likelihood
    if len(estimate.emission.points):
        likelihood = GPLikelihood(*dims)
    else:
        likelihood = LinearLikelihood(*dims, family=model.likelihood.stored_form()["family"])
    likelihood.scaler = copy.deepcopy(model.likelihood.scaler)
    likelihood.warp = model.likelihood.warp
    for new, old in zip(likelihood.log_noises(), model.likelihood.log_noises(), strict=True):
        new.copy_(old).requires_grad_(old.requires_grad)
    return likelihood


def _transition_for(estimate: Estimate, model: GPSSM) -> Transition:
    old = model.transition
    if estimate.size == old.state_dim:
        return copy.deepcopy(old)
    transition = Transition(estimate.size, old.input_dim, variance=old.variance)
    transition.input_scaler = copy.deepcopy(old.input_scaler)
    transition.conventions = old.conventions
    states_are_channels = not estimate.free_units and estimate.size == model.likelihood.output_dim
    if states_are_channels:
        transition.state_scaler = copy.deepcopy(model.likelihood.scaler)
    return transition


def _model_for(estimate: Estimate, model: GPSSM) -> GPSSM:
    """A model of the estimate's shape, with the units and names of `model`, whose parameters are yet to be written."""
    same_states = estimate.size == model.transition.state_dim
    same_emission = (len(estimate.emission.points) > 0) == (model.likelihood.gp is not None)
    if same_states and same_emission:
        return copy.deepcopy(model)
    likelihood = _likelihood_for(estimate, model)
    result = GPSSM(_transition_for(estimate, model), likelihood)
    result.output_names = model.output_names
    result.input_names = model.input_names
    return result


def to_model(model: GPSSM, estimate: Estimate, noises: Noises, z: np.ndarray) -> GPSSM:
    """The estimate as a model like `model`. z (T, P) holds its states and inputs on the training rows."""
    result = _model_for(estimate, model)

    transition = result.transition
    driven = slice(transition.integrators, None)
    _write(transition.linear, estimate.transition.linear)
    _write(transition.log_noise, np.log(noises.process[driven]))
    _write(transition.initial_mean, estimate.initial_mean)
    _write(transition.initial_covariance, estimate.initial_covariance)
    _write_gp(transition.gp, estimate.transition, z, noises.process)
    # The fit took the expansion on the inducing points for the whole function. If B is large, it has shown it unreal.
    if transition.variance == "gp" and _leaves_variance(estimate.transition, z, noises.process)[driven].any():
        transition.variance = "rbf"

    likelihood = result.likelihood
    _write(likelihood.get_buffer("weights"), estimate.emission.linear)
    _write(likelihood.log_noises()[0], np.log(noises.observation))
    if likelihood.gp is not None:
        emission = _with_enough_points(estimate.emission, z, noises.observation)
        _write_gp(likelihood.gp, emission, z, noises.observation)

    transition.set_coverage(torch.from_numpy(z))
    return result


def _laplace_posterior(part: Map, root: np.ndarray, gp: SparseGP | None, stable: bool) -> LaplacePosterior:
    """From the rows of the posterior's factor that belong to one map."""
    linear_index, weight_index, _ = part.split(np.arange(len(root)))
    weights = root[weight_index]
    if gp is not None:
        # From weights on whitened features to weights on covariances. Points that were added later get none.
        weights = np.einsum("mn,gmr->gnr", part.whiten, weights[-gp.output_dim :], optimize=True)
        num_added = len(gp.variational_strategy.inducing_points) - len(part.points)
        weights = np.pad(weights, ((0, 0), (0, num_added), (0, 0)))
    linear = root[linear_index]
    return LaplacePosterior(torch.from_numpy(linear), torch.from_numpy(np.ascontiguousarray(weights)), stable)


def attach_laplace(model: Member, estimate: Estimate, root: np.ndarray, stable: bool) -> None:
    """Give both of the model's maps their rows of the posterior's factor (N, R)."""
    layout = estimate.layout
    transition = model.transition
    likelihood = model.likelihood
    transition.laplace = _laplace_posterior(estimate.transition, root[layout.transition], transition.gp, stable)
    likelihood.laplace = _laplace_posterior(estimate.emission, root[layout.emission], likelihood.gp, stable)
