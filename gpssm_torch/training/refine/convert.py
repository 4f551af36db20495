"""Between a model's parts and the arrays of an estimate."""

import copy
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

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

MOST_PARAMETERS = 3000
LARGEST_PROBLEM = 3e7  # channels times squared parameters: what a row of the normal equations costs
STIFFEST = 1e9  # of q(u)'s precision, so that its mean survives the natural parameters
NEGLIGIBLE = 0.1  # of a noise variance
MOST_EMISSION_POINTS = 96
NOISE_NAMES = {"observation_noise", "degrees_of_freedom"}  # what says nothing about the states


def obstacle_to(model: Member) -> str | None:
    """Why the stage cannot work on this model, if it cannot."""
    for gp in (model.transition.gp, model.likelihood.gp):
        if gp is not None and not isinstance(gp.frozen_basis().covariance, Stationary):
            return "its kernel is not an RBF or Matérn kernel that all outputs share"
    if model.transition.gp.frozen_basis().mean is not None:
        return "it has known physics" if model.physics else "its GP has a mean module"
    size, channels = model.transition.state_dim, model.likelihood.output_dim
    weights = sum(
        gp.variational_strategy.absorbed().shift.numel() for gp in (model.transition.gp, model.likelihood.gp) if gp
    )
    count = weights + (size + channels) * (2 * size + model.transition.input_dim + 1)
    return (
        "it has too many parameters and channels"
        if channels * count**2 > LARGEST_PROBLEM or count > MOST_PARAMETERS
        else None
    )


def constrained_names(settings: Settings) -> set[str]:
    return {*(settings.fixed or ()), *(settings.priors or ())}


def _to_map(linear: Tensor, free: Tensor, gp: SparseGP | None, named: Collection[str]) -> Map:
    plain = Map.of(dense(linear).copy(), dense(free) > 0)
    if gp is None:
        return plain
    posterior, kernel = gp.posterior(), gp.covar_module
    basis = posterior.basis
    assert isinstance(basis.covariance, Stationary)
    rows, columns = (len(linear) - len(basis.amplitude), 0), (0, len(plain.rates) - basis.points.shape[1])
    ours = gp.is_rescalable()
    return replace(
        plain,
        points=np.pad(dense(basis.points), ((0, 0), columns)),
        rates=np.pad(dense(basis.covariance.rates), columns),
        weights=np.pad(dense(posterior.q.mean * basis.amplitude.unsqueeze(1)), (rows, (0, 0))),
        amplitude=np.pad(dense(basis.amplitude), rows),
        smoothness=basis.covariance.smoothness,
        learns_rates=ours and kernel.base_kernel.raw_lengthscale.requires_grad and "lengthscale" not in named,
        learns_amplitude=ours and kernel.raw_outputscale.requires_grad and "outputscale" not in named,
        learns_points=gp.variational_strategy.inducing_points.requires_grad and "inducing_points" not in named,
    )


def noises_of(model: Member) -> Noises:
    process = np.pad(dense(model.transition.log_noise.exp()), (model.transition.integrators, 0))
    return Noises(process, dense(model.likelihood.log_noises()[0].exp()))


def dof_of(model: Member) -> float:
    quantity = parameters.quantities(model).get("degrees_of_freedom")
    return 0.0 if quantity is None else float(quantity.get())


def to_estimate(model: GPSSM, settings: Settings, rows: Rows, free_units: bool) -> Estimate:
    """The model that the loop has trained, with the gain of its Kalman filter."""
    transition, likelihood, free = model.transition, model.likelihood, LinearMaps(model, settings).free
    maps = (
        _to_map(transition.linear, free["linear"], transition.gp, constrained_names(settings)),
        _to_map(likelihood.get_buffer("weights"), free["weights"], likelihood.gp, ()),
    )
    noises, size = noises_of(model), transition.state_dim
    first = dense(transition.initial_mean).copy(), dense(transition.initial_covariance).copy(), np.zeros((0, size))
    estimate = Estimate(
        *maps, np.zeros((size, likelihood.output_dim)), False, noises.observation, *first, dof_of(model), free_units
    )
    heads = [rows.between(start, min(stop, start + 200)) for start, stop in rows.spans()[:MOST_FIRSTS]]
    tensors = [(torch.from_numpy(head.outputs[None]), torch.from_numpy(head.inputs[None])) for head in heads]
    batches = [Batch(y, u, y[:, :0], [y.shape[1]]) for y, u in tensors]
    firsts = [
        dense(sweeps.sweep(model, batch, KalmanSmoother(), 16, 0, None).states[0, :, 0].mean(0)) for batch in batches
    ]
    z = np.c_[noises.filter(estimate, rows).states, rows.inputs]
    return with_kalman_gain(estimate.starting_at(np.array(firsts)), z, np.diag(noises.process), noises.observation)


def with_idle_gp(estimate: Estimate, noises: Noises, z: np.ndarray, like: Map, size: int) -> Estimate:
    """Linear dynamics keep a small GP that is zero, as doubt about their being linear. `like` is the loop's map."""
    if len(estimate.transition.points):
        return estimate
    own, amplitude = estimate.transition, np.sqrt(0.5 * NEGLIGIBLE * noises.process)
    if estimate.free_units or like.linear.shape != own.linear.shape or not own.free.any():
        own = replace(with_transition_gp(estimate, z, size).transition, amplitude=amplitude.clip(1e-12))
    else:
        amplitude = amplitude.clip(1e-12) * (like.amplitude > 0) if like.learns_amplitude else like.amplitude
        own = replace(like, linear=own.linear, weights=0 * like.weights, amplitude=amplitude)
    return replace(estimate, transition=own)


def _unexplained(part: Map, z: np.ndarray) -> np.ndarray:
    """The mean variance B (O,) that the inducing points leave at z (N, P)."""
    return part.amplitude**2 * (1 - (part.features(z) ** 2).sum(1)).mean()


def _write_gp(gp: SparseGP, part: Map, z: np.ndarray, noise: np.ndarray) -> None:
    """q(u) gets the precision that it would have if the states were known, as `update` continues it."""
    strategy, width, rows = (
        gp.variational_strategy,
        gp.variational_strategy.inducing_points.shape[1],
        slice(-gp.output_dim, None),
    )
    strategy.resize(torch.from_numpy(part.points[:, :width].copy()))
    part = replace(part, amplitude=part.amplitude.clip(1e-12))
    if part.learns_rates:
        gp.covar_module.base_kernel.raw_lengthscale.copy_(
            torch.from_numpy(part.unit_rate / part.rates[:width].clip(1e-10)).log()
        )
    if part.learns_amplitude:
        gp.covar_module.raw_outputscale.copy_(2 * torch.from_numpy(part.amplitude[rows]).log())
    features, amplitude = part.features(z), part.amplitude[rows]
    precision = (amplitude**2 / noise[rows]).clip(max=STIFFEST / len(z))[:, None, None] * (features.T @ features)
    mean = part.weights[rows] / amplitude[:, None]
    strategy.set_optimum(Statistics(*map(torch.from_numpy, (mean + (precision @ mean[..., None])[..., 0], precision))))


def _shell(model: GPSSM, estimate: Estimate) -> GPSSM:
    """Parts of the estimate's shape, in the model's units."""
    old, bent = model.transition, len(estimate.emission.points) > 0
    if (estimate.size, bent) == (old.state_dim, model.likelihood.gp is not None):
        return copy.deepcopy(model)
    sizes = estimate.size, model.likelihood.output_dim, old.input_dim
    likelihood = (
        GPLikelihood(*sizes) if bent else LinearLikelihood(*sizes, family="student_t" if estimate.dof else "gaussian")
    )
    likelihood.scaler, likelihood.warp = copy.deepcopy(model.likelihood.scaler), model.likelihood.warp
    for ours, theirs in zip(likelihood.log_noises(), model.likelihood.log_noises(), strict=True):
        ours.copy_(theirs).requires_grad_(theirs.requires_grad)
    transition = copy.deepcopy(old)
    if estimate.size != old.state_dim:
        transition = Transition(estimate.size, old.input_dim, variance=old.variance)
        transition.input_scaler = copy.deepcopy(old.input_scaler)
        if not estimate.free_units and estimate.size == likelihood.output_dim:  # its states are the channels
            transition.state_scaler = copy.deepcopy(likelihood.scaler)
    shell = GPSSM(transition, likelihood)
    shell.output_names, shell.input_names = model.output_names, model.input_names
    transition.conventions = old.conventions
    return shell


def to_model(model: GPSSM, estimate: Estimate, noises: Noises, z: np.ndarray) -> GPSSM:
    """The estimate as a model like `model`. z (T, P) holds its states and inputs on the training rows."""
    shell = _shell(model, estimate)
    transition, likelihood, (f, h) = shell.transition, shell.likelihood, estimate.maps
    driven = slice(transition.integrators, None)
    values = f.linear, np.log(noises.process[driven]), estimate.initial_mean, estimate.initial_covariance
    targets = transition.linear, transition.log_noise, transition.initial_mean, transition.initial_covariance
    for target, value in zip(
        (*targets, likelihood.get_buffer("weights"), likelihood.log_noises()[0]),
        (*values, h.linear, np.log(noises.observation)),
        strict=True,
    ):
        target.copy_(torch.from_numpy(np.array(value)))
    _write_gp(transition.gp, f, z, noises.process)
    # The fit took the expansion on the inducing points for the whole function. If B is large, it has shown it unreal.
    if transition.variance == "gp" and (_unexplained(f, z) > NEGLIGIBLE * noises.process)[driven].any():
        transition.variance = "rbf"
    if likelihood.gp is not None:
        while (
            len(h.points) < MOST_EMISSION_POINTS
            and h.learns_points
            and (_unexplained(h, z) > NEGLIGIBLE * noises.observation).any()
        ):
            h = h.grown(z, len(h.points) + 16)
        _write_gp(likelihood.gp, h, z, noises.observation)
    transition.set_coverage(torch.from_numpy(z))
    return shell


def attach_laplace(model: Member, estimate: Estimate, root: np.ndarray, stable: bool) -> None:
    """Give both of the model's maps their rows of the posterior's factor (N, R)."""
    owners: tuple[Transition | Likelihood, ...] = model.transition, model.likelihood
    for owner, part, (start, stop) in zip(owners, estimate.maps, pairwise(estimate.edges), strict=False):
        linear, weights, _ = (root[start:stop][index] for index in part.split(np.arange(stop - start)))
        if owner.gp is not None:
            weights = np.einsum("mn,gmr->gnr", part.whiten, weights[-owner.gp.output_dim :], optimize=True)
            weights = np.pad(
                weights, ((0, 0), (0, len(owner.gp.variational_strategy.inducing_points) - len(part.points)), (0, 0))
            )
        owner.laplace = LaplacePosterior(
            torch.from_numpy(linear), torch.from_numpy(np.ascontiguousarray(weights)), stable
        )
