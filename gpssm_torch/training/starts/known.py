"""A start that follows from what the user knows: the rest of that model, by likelihood, and then its states.

Fixed dynamics say what the states mean, which a guess from the data cannot. And where the process noise is near zero,
the loop can hardly move a parameter at all.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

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
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import NOISE_FLOOR
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.training.settings import Settings

DYNAMICS = {"state_matrix", "input_matrix", "process_noise"}
MAPS = ("state_matrix", "input_matrix", "state_offset", "emission_matrix", "feedthrough_matrix", "emission_offset")
MOST_UNKNOWNS = 80
STEPS = 25
SLOW_ROWS = 100  # in a piece, where the filter runs in PyTorch


def knows_dynamics(model: GPSSM, settings: Settings) -> bool:
    plain = model.likelihood.start == "linear" and not model.transition.integrators
    return plain and bool(DYNAMICS & set(settings.fixed or ()))


def _unknowns(model: GPSSM, settings: Settings) -> list[tuple[Tensor, Tensor]]:
    """Each tensor that has something to learn, and which of its entries."""
    maps, entries = LinearMaps(model, settings), parameters.open_entries(model, settings.fixed or {})
    found = [
        (model.transition.linear, maps.free["linear"] > 0),
        (model.likelihood.get_buffer("weights"), maps.free["weights"] > 0),
    ]
    noises = {"process_noise": model.transition.log_noise, "observation_noise": model.likelihood.log_noises()[0]}
    found += [(own, entries.get(name, torch.full(own.shape, own.requires_grad))) for name, own in noises.items()]
    return found + [
        (own, torch.full(own.shape, own.requires_grad)) for own in (model.physics.parameters() if model.physics else ())
    ]


def climb(scores: Callable[[np.ndarray], np.ndarray], start: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The maximum of the sum of the rows' `scores`, by Berndt, Hall, Hall and Hausman's steps on finite differences."""
    point, rows = start, scores(start)
    for _ in range(STEPS if len(start) else 0):
        slopes = np.nan_to_num([(scores(point + 1e-6 * move) - rows) / 1e-6 for move in np.diag(scales)])
        curvature = slopes @ slopes.T
        step = scales * np.linalg.solve(curvature + np.diag(1e-8 * curvature.diagonal() + 0.3), slopes.sum(1))
        best, length = (rows.sum(), point, rows), 1.0
        for _ in range(10):  # far from the top these steps are too short, so a good one is doubled
            tried = scores(point + length * step)
            if tried.sum() > best[0]:
                best = tried.sum(), point + length * step, tried
            elif best[1] is not point:
                break
            length *= 2.5 if best[1] is not point else 0.3
        gain, point, rows = best[0] - rows.sum(), *best[1:]
        if not gain > 0.05:
            break
    return point


def _filtered(model: GPSSM, series: Series) -> GaussianPass:
    batch = model.batch(series, series.whole())
    frozen = auxiliary_model(model.transition, model.likelihood, batch, torch.float64)
    assert isinstance(frozen, EmissionModel)
    frozen.dynamics = replace(frozen.dynamics, roles=("ignored", "ignored"))
    return gaussian_pass(frozen, "auto")


def _fit(model: GPSSM, series: Series, settings: Settings) -> None:
    unknowns = _unknowns(model, settings)
    start = np.concatenate([own[free].numpy() for own, free in unknowns])
    scales = np.ones(len(start))
    own_count = sum(int(free.sum()) for _, free in unknowns[4:])
    scales[len(start) - own_count :] = np.where(
        start[len(start) - own_count :] == 0, 1.0, np.abs(start[len(start) - own_count :])
    )

    def write(point: np.ndarray) -> None:
        for (own, free), values in zip(
            unknowns, torch.from_numpy(point).split([int(f.sum()) for _, f in unknowns]), strict=True
        ):
            own[free] = values
        for own, free in unknowns[2:4]:
            own[free] = own[free].clamp(math.log(NOISE_FLOOR), 5.0)

    def scores(point: np.ndarray) -> np.ndarray:
        write(point)
        with suppress(np.linalg.LinAlgError, ValueError):
            prior = float(parameters.log_prior(model, settings.priors or {}))
            rows = _filtered(model, series).log_evidence.flatten().numpy()
            return np.nan_to_num(rows + prior / len(rows), nan=-1e12, posinf=-1e12, neginf=-1e12)
        return np.full(len(series.lengths) * max(series.lengths), -1e12)

    if len(start) <= MOST_UNKNOWNS:
        write(climb(scores, start, scales))


def _settle(model: GPSSM, series: Series, settings: Settings) -> Tensor | None:
    """Standardise the states as they now are, which changes no prediction. Returns them with the inputs (N, P)."""
    transition, fixed, batch = model.transition, settings.fixed or {}, model.batch(series, series.whole())
    smoothed = _filtered(model, series).smoothed()
    means, roots, inputs = (
        torch.cat([part[b, :n] for b, n in enumerate(series.lengths)]) for part in (*smoothed, batch.inputs)
    )
    if not bool(means.isfinite().all()):
        return None
    scaler, values = transition.state_scaler, model.estimates()
    natural, spread = scaler.restore(means), (means.var(0) + roots.square().sum(-1).median(0)[0]).sqrt() * scaler.scale
    if not model.has_identity_emission(fixed):
        scaler.set(natural.mean(0) * (not {"state_offset", "emission_offset"} & set(fixed)), spread)
    states, table = scaler.standardise(natural), parameters.quantities(model)
    for name in (*MAPS, "process_noise"):
        table[name].set(values[name])
    transition.initial_mean.copy_(states.mean(0))
    transition.initial_covariance.copy_(torch.diag_embed((spread / scaler.scale) ** 2))
    parameters.fix(model, fixed)
    return join(states, inputs)


@torch.no_grad()
def start_from_known(model: GPSSM, pilot: Series, settings: Settings) -> bool:
    """In place, from a model that `initialise` has filled. Returns whether that worked."""
    transition, gp = model.transition, model.transition.gp
    gp.variational_strategy.set_optimum(gp.variational_strategy.absorbed().scaled(0))
    if gp.frozen_basis().mean is not None or not isinstance(gp.frozen_basis().covariance, Stationary):
        pilot = segments.chopped(segments.stretches(pilot, 1500, 1) if sum(pilot.lengths) > 1500 else pilot, SLOW_ROWS)
    if model.physics is not None:
        noise, free = _unknowns(model, settings)[2]
        noise[free] = noise[free].clamp(math.log(1e-3), math.log(0.1))
    for _ in range(2):  # the first round finds the states' sizes, and with them the prior on the first state
        _fit(model, pilot, settings)
        if (z := _settle(model, pilot, settings)) is None:
            return False
    assert z is not None
    place_gp(gp, z, transition.log_noise.exp())
    if (
        gp.covar_module.raw_outputscale.requires_grad
        and gp.covar_module.raw_outputscale.numel() == transition.state_dim
    ):
        with suppress(RuntimeError):  # the user's constraint
            gp.covar_module.outputscale = 0.05 * transition.log_noise.exp()
    return True
