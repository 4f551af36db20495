"""From the pool's candidates to the mixture: choose the members, give each a posterior and bands, and make models."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch

from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.threads import shared_map
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Calibration
from gpssm_torch.ssm.record import ComponentRecord, Record, Validation
from gpssm_torch.training.refine.convert import attach_laplace, to_model, with_idle_gp
from gpssm_torch.training.refine.descent import with_noise
from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.laplace import posterior_root
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.rows import after_warm_up, count_glitches, standard_rows
from gpssm_torch.training.selection.calibration import calibrate
from gpssm_torch.training.selection.candidates import LOOP, WORK, Candidate, CandidateFactory
from gpssm_torch.training.selection.pilot import PILOT_ROWS
from gpssm_torch.training.selection.pool import Pool
from gpssm_torch.training.selection.weights import caveats, choose_members, summarise

MOST_IDLE_POINTS = 16  # of the GP that a linear member keeps. It is zero, so it needs few
SAMPLING_SMOOTHERS = ("particle", "gibbs")  # a leader keeps one of these, if the user chose it


class FinishedCandidate(NamedTuple):
    """All that a member is made from. These are arrays, which processes can exchange."""

    estimate: Estimate
    states_and_inputs: np.ndarray  # (T, P), on a few thousand rows
    posterior_root: np.ndarray  # (N, R): a factor of the Laplace posterior's covariance
    calibrations: list[Calibration]


def build_mixture(pool: Pool) -> tuple[GPSSM, Record]:
    """The leading model with its other members, and what to add to the record."""
    leader = pool.leader_of(pool.candidates)
    if leader is None:
        return pool.model, {"notes": ["The model is the loop's alone: no candidate could be fitted."]}

    factory = _on_rows_seen(pool)
    members, weights = choose_members(leader, pool.candidates, pool.settings.members, factory.scheme)
    num_idle_points = pool.settings.num_inducing or min(MOST_IDLE_POINTS, len(pool.loop.transition.points))
    finished = shared_map(partial(_finish, factory, pool.loop.transition, num_idle_points), members)
    models = [
        _as_model(pool, candidate, parts, leads=candidate is leader)
        for candidate, parts in zip(members, finished, strict=True)
    ]
    model = models[0]
    model.mixture = Mixture(tuple(models), weights.T)
    model.delay = pool.model.delay
    parameters.fix(model, pool.settings.fixed or {})

    validation = summarise(pool.candidates, members, weights, factory)
    rows_seen = pool.finalist_rows or len(factory.rows.first)
    num_glitches = count_glitches(pool.model, pool.series, max(rows_seen, PILOT_ROWS))
    return model, model.record | {
        "notes": caveats(validation, num_glitches, has_inputs=pool.series.input_dim > 0),
        "validation": validation,
        "refined": _gain_over_loop(pool.candidates, validation),
        "state_range": _state_range(leader, finished[0].states_and_inputs),
    }


def _on_rows_seen(pool: Pool) -> CandidateFactory:
    """The factory, on the rows that the candidates were last judged on."""
    if pool.finalist_rows is None:
        return pool.factory
    rows = standard_rows(pool.model, pool.series, pool.finalist_rows)
    return replace(pool.factory, rows=rows.take(after_warm_up(rows)))


def _finish(
    factory: CandidateFactory, loop_transition: Map, num_idle_points: int, candidate: Candidate
) -> FinishedCandidate:
    factory = factory.delayed(candidate.delay)
    rows = factory.rows
    scheme = factory.scheme
    noises = candidate.noises
    with np.errstate(all="ignore"):
        if candidate.components:
            z = noises.filter(candidate.estimate, rows).states
        else:
            z = candidate.estimate.states_and_inputs(rows)
        estimate = with_idle_gp(candidate.estimate, noises, z, loop_transition, num_idle_points)
        if candidate.components:  # its uncertainty is in its states, and not in its parameters
            mode = candidate.estimate
            root = np.zeros((estimate.layout.size, 1))
        else:
            mode = with_noise(estimate, rows, estimate.run(rows))
            affordable_rows = max(PILOT_ROWS, int(WORK / 2 / estimate.work))
            root = posterior_root(mode, rows.between(0, affordable_rows), factory.descent)
        calibrations = [
            calibrate(mode, noises, root, scheme, errors, horizon)
            for errors, horizon in zip(candidate.validation.by_horizon, scheme.horizons, strict=True)
        ]
    stride = 1 + len(z) // PILOT_ROWS
    return FinishedCandidate(estimate, z[::stride], root, calibrations)


def _as_model(pool: Pool, candidate: Candidate, finished: FinishedCandidate, *, leads: bool) -> GPSSM:
    if candidate.name == LOOP:
        model = copy.deepcopy(pool.model)
    else:
        model = to_model(pool.model, finished.estimate, candidate.noises, finished.states_and_inputs)
        keeps_smoother = leads and pool.settings.smoother in SAMPLING_SMOOTHERS
        if not keeps_smoother:  # its noises were fitted under an extended Kalman filter
            model.smoother = KalmanSmoother(pool.model.backend)
    attach_laplace(model, finished.estimate, finished.posterior_root, pool.settings.stable)
    model.calibrations = finished.calibrations
    model.delay = candidate.delay
    model.record = {"components": [cast(ComponentRecord, part._asdict()) for part in candidate.components]}
    return model


def _gain_over_loop(candidates: list[Candidate], validation: Validation) -> float:
    """How far the mixture's log error is below the loop's, if the loop is still a candidate."""
    gains = [candidate.error - math.log(validation["error"]) for candidate in candidates if candidate.name == LOOP]
    return max([0.0, *gains])


def _state_range(leader: Candidate, states_and_inputs: np.ndarray) -> torch.Tensor:
    """The least and the greatest states (2, D)."""
    states = states_and_inputs[:, : leader.estimate.size]
    state_range = np.stack([states.min(0), states.max(0)])
    state_range[:, : leader.num_structural] = [[-np.inf], [np.inf]]  # trends are meant to move on
    return torch.from_numpy(state_range)
