"""A start that follows from what the user knows: the rest of that model, by likelihood, and then its states.

Fixed dynamics say what the states mean, which a guess from the data cannot. And where the process noise is near zero,
the loop can hardly move a parameter at all. So with the GP switched off, whatever is open is fitted to the likelihood
of a Gaussian filter. The smoothed states then give the units, the prior on the first state, and the GP's points.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.gp.covariance import Stationary
from gpssm_torch.gp.placement import place_gp
from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.auxiliary import EmissionModel, auxiliary_model
from gpssm_torch.smoothers.kalman import GaussianPass, gaussian_pass
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import NOISE_FLOOR
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.training.refine.scoring import Effort, LogDensities, most_likely
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import keeps_origin

DYNAMICS = {"state_matrix", "input_matrix", "process_noise"}
MAPS = ("state_matrix", "input_matrix", "state_offset", "emission_matrix", "feedthrough_matrix", "emission_offset")

# Cost. Each step of the fit runs the filter once for each unknown.
MOST_UNKNOWNS = 80
TORCH_ROWS = 1500  # where the filter runs in PyTorch, it gets so many rows,
TORCH_PIECE_ROWS = 100  # in pieces that run side by side

# Variances, in standard units.
LOG_NOISE_RANGE = (math.log(NOISE_FLOOR), 5.0)
FIRST_PHYSICS_LOG_NOISE = (math.log(1e-3), math.log(0.1))  # enough to follow the data while the constants are wrong
GP_SHARE = 0.05  # of the process noise: the GP starts small, so that what is known leads

IMPOSSIBLE = -1e12  # the log density of a row at which the filter fails

# With little process noise the likelihood is very sharp in the dynamics, so the differences are fine and steps may be
# damped heavily. A guess from the data can be far from what is known, so steps may also grow.
EFFORT = Effort(steps=25, settled=0.05, nudge=1e-6, dampings=(0.03, 0.3, 3, 30, 300, 3e3, 3e4), lengthenings=9)


def knows_dynamics(model: GPSSM, settings: Settings) -> bool:
    """Whether something about the dynamics is fixed, in a model that a Gaussian filter can fit."""
    is_suitable = model.likelihood.start == "linear" and not model.transition.integrators
    return is_suitable and not DYNAMICS.isdisjoint(settings.fixed or ())


class _Unknown(NamedTuple):
    """One of the model's tensors, and which of its entries are to be learned."""

    tensor: Tensor
    free: Tensor

    @staticmethod
    def whole(tensor: Tensor) -> "_Unknown":
        return _Unknown(tensor, torch.full(tensor.shape, tensor.requires_grad))

    def values(self) -> np.ndarray:
        return self.tensor[self.free].numpy()

    def clamp(self, low: float, high: float) -> None:
        self.tensor[self.free] = self.tensor[self.free].clamp(low, high)


class Unknowns:
    """All that is open in a model but its GP, as one vector."""

    def __init__(self, model: GPSSM, settings: Settings) -> None:
        free = LinearMaps(model, settings).free
        open_entries = parameters.open_entries(model, settings.fixed or {})

        def noise(name: str, log_noise: Tensor) -> _Unknown:
            return _Unknown(log_noise, open_entries[name]) if name in open_entries else _Unknown.whole(log_noise)

        self.process_noise = noise("process_noise", model.transition.log_noise)
        self.observation_noise = noise("observation_noise", model.likelihood.log_noises()[0])
        self.in_standard_units = [
            _Unknown(model.transition.linear, free["linear"] > 0),
            _Unknown(model.likelihood.get_buffer("weights"), free["weights"] > 0),
            self.process_noise,
            self.observation_noise,
        ]
        constants = model.physics.parameters() if model.physics else ()
        self.all = self.in_standard_units + [_Unknown.whole(constant) for constant in constants]

    def read(self) -> np.ndarray:
        return np.concatenate([unknown.values() for unknown in self.all])

    def write(self, point: np.ndarray) -> None:
        sizes = [int(unknown.free.sum()) for unknown in self.all]
        for unknown, values in zip(self.all, torch.from_numpy(point).split(sizes), strict=True):
            unknown.tensor[unknown.free] = values
        self.process_noise.clamp(*LOG_NOISE_RANGE)
        self.observation_noise.clamp(*LOG_NOISE_RANGE)

    def scales(self) -> np.ndarray:
        """A typical change in each. The constants of physics have the user's units, so theirs is their own size."""
        point = self.read()
        scales = np.where(point == 0, 1.0, np.abs(point))
        num_standard = sum(int(unknown.free.sum()) for unknown in self.in_standard_units)
        scales[:num_standard] = 1.0
        return scales


def _filtered(model: GPSSM, series: Series) -> GaussianPass:
    """A Gaussian filter that leaves out the GP's variances."""
    batch = model.batch(series, series.whole())
    auxiliary = auxiliary_model(model.transition, model.likelihood, batch, torch.float64)
    assert isinstance(auxiliary, EmissionModel)
    auxiliary.dynamics = replace(auxiliary.dynamics, roles=("ignored", "ignored"))
    return gaussian_pass(auxiliary, "auto")


def _fit_unknowns(model: GPSSM, series: Series, settings: Settings) -> None:
    """Set what is open to the mode of its posterior, unless too much is open."""
    unknowns = Unknowns(model, settings)
    start = unknowns.read()
    if len(start) > MOST_UNKNOWNS:
        return
    scales = unknowns.scales()

    def log_densities(change: np.ndarray) -> LogDensities:
        unknowns.write(start + scales * change)
        try:
            rows = _filtered(model, series).log_evidence.flatten().numpy()
        except (np.linalg.LinAlgError, ValueError):
            rows = np.full(len(series.lengths) * max(series.lengths), IMPOSSIBLE)
        return LogDensities(np.nan_to_num(rows, nan=IMPOSSIBLE, posinf=IMPOSSIBLE, neginf=IMPOSSIBLE))

    def penalty(change: np.ndarray) -> float:
        if not settings.priors:
            return 0.0
        unknowns.write(start + scales * change)
        try:
            return -float(parameters.log_prior(model, settings.priors))
        except ValueError:  # outside a prior's support
            return math.inf

    best_change = most_likely(log_densities, penalty, np.zeros(len(start)), EFFORT)
    unknowns.write(start + scales * best_change)


def _unpadded(values: Tensor, series: Series) -> Tensor:
    """The rows (N, ...) of a padded batch (B, T, ...) of the whole series."""
    return torch.cat([values[trial, :length] for trial, length in enumerate(series.lengths)])


def _standardise_states(model: GPSSM, series: Series, settings: Settings) -> Tensor | None:
    """Give the states units that suit their smoothed values, and keep the maps as they are in the user's units.

    Returns those values with the inputs (N, P), or None if they are not finite.
    """
    padded_means, padded_roots = _filtered(model, series).smoothed()
    means = _unpadded(padded_means, series)
    if not bool(means.isfinite().all()):
        return None
    transition = model.transition
    scaler = transition.state_scaler
    fixed = settings.fixed or {}
    estimates = model.estimates()
    user_states = scaler.restore(means)
    posterior_variance = _unpadded(padded_roots, series).square().sum(-1).median(0).values
    user_std = (means.var(0) + posterior_variance).sqrt() * scaler.scale

    if not model.has_identity_emission(fixed):
        origin = torch.zeros_like(user_std) if keeps_origin(settings) else user_states.mean(0)
        scaler.set(origin, user_std)
    quantities = parameters.quantities(model)
    for name in (*MAPS, "process_noise"):
        quantities[name].set(estimates[name])
    states = scaler.standardise(user_states)
    transition.initial_mean.copy_(states.mean(0))
    transition.initial_covariance.copy_(torch.diag_embed((user_std / scaler.scale) ** 2))
    parameters.fix(model, fixed)
    return join(states, _unpadded(model.batch(series, series.whole()).inputs, series))


def _affordable(pilot: Series, transition: Transition) -> Series:
    """Physics or a user's kernel keeps the filter in PyTorch, which pays for each row in turn."""
    basis = transition.gp.frozen_basis()
    if basis.mean is None and isinstance(basis.covariance, Stationary):
        return pilot
    if sum(pilot.lengths) > TORCH_ROWS:
        pilot = segments.stretches(pilot, TORCH_ROWS, 1)
    return segments.chopped(pilot, TORCH_PIECE_ROWS)


def _place_small_gp(transition: Transition, z: Tensor) -> None:
    process_noise = transition.log_noise.exp()
    place_gp(transition.gp, z, process_noise)
    kernel = transition.gp.covar_module
    if kernel.raw_outputscale.requires_grad and kernel.raw_outputscale.numel() == transition.state_dim:
        with suppress(RuntimeError):  # the user's constraint
            kernel.outputscale = GP_SHARE * process_noise


@torch.no_grad()
def start_from_known(model: GPSSM, pilot: Series, settings: Settings) -> bool:
    """In place, from a model that `initialise` has filled. Returns whether that worked."""
    strategy = model.transition.gp.variational_strategy
    strategy.set_optimum(strategy.absorbed().scaled(0))
    series = _affordable(pilot, model.transition)
    if model.physics is not None:
        Unknowns(model, settings).process_noise.clamp(*FIRST_PHYSICS_LOG_NOISE)
    for _ in range(2):  # the first round finds the states' sizes, and with them the prior on the first state
        _fit_unknowns(model, series, settings)
        z = _standardise_states(model, series, settings)
        if z is None:
            return False
    assert z is not None
    _place_small_gp(model.transition, z)
    return True
