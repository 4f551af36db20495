"""The phases that try a series' candidates: trends, seasons and lags, and then GPs.

A structural candidate has a trend and seasons as linear states (Harvey, 1989). An autoregression has the channels' last
values as its states. Both compete with the loop's model.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.linalg import block_diag

from gpssm_torch.data.series import Series
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.terms.periods import Season, detrended, frequencies_of, without_sinusoids
from gpssm_torch.training.refine.autoregression import autoregression, best_order, gp_autoregression
from gpssm_torch.training.refine.convert import noises_of
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Fit, Noises, fit_noises
from gpssm_torch.training.refine.structural import FORMS, Form, assemble, fit_structure
from gpssm_torch.training.selection.candidates import FOLD_STEPS, Candidate, CandidateFactory, Component, Job, run_all
from gpssm_torch.training.selection.plant_candidates import rotating_gp_job
from gpssm_torch.training.selection.pool import Pool
from gpssm_torch.training.selection.seasons import one_channel
from gpssm_torch.training.selection.validation import in_sample, observed_rows, refits

LOOP_OPTIMISM = 20.0  # nats for each state that the loop gains on its own rows: about its effective parameters

# Which GPs are worth trying. These are judgements of what the rows can pin down, and of what is quick.
ROWS_PER_GP_INPUT = 60
ROWS_FOR_HIDDEN_STATES = 300
GP_LAGS = (8, 4, 2)
MOST_GP_INPUTS = 12
MOST_HIDDEN_STATES = 8
MOST_REMAINDER_CHANNELS = 4


def try_linear(pool: Pool) -> None:
    """The loop's model, its refinement, and linear candidates that take no descent."""
    factory = pool.factory
    jobs: list[Job] = [partial(_from_loop, factory, pool.loop, pool.model, pool.pilot), partial(_linear_lags, factory)]
    jobs += [partial(_structural, factory, pool.seasons, name) for name in reversed(FORMS)]
    pool.candidates = run_all(jobs)


def try_nonlinear(pool: Pool) -> None:
    """GPs on the last values, on what a trend and seasons leave, and on hidden states."""
    factory = pool.factory
    num_rows = observed_rows(factory.rows.outputs).sum()
    num_channels = pool.series.output_dim
    if num_rows < ROWS_PER_GP_INPUT:
        return
    is_long = num_rows >= ROWS_FOR_HIDDEN_STATES
    given_size = None if pool.settings.state_dim == "auto" else pool.loop.size
    linear = [candidate for candidate in pool.ranked() if candidate.estimate.is_linear]
    structure_wins = bool(linear) and bool(linear[0].components)

    jobs: list[Job] = []
    if structure_wins and num_channels <= MOST_REMAINDER_CHANNELS:
        remainder_size = given_size or 2
        jobs.append(partial(_gp_on_remainder, factory, pool.seasons, max(1, remainder_size // num_channels)))
    if is_long or not structure_wins:
        jobs += [partial(_gp_on_lags, factory, lags) for lags in _lags_to_try(num_rows, num_channels)]
    if is_long:
        for size in _sizes_to_try(given_size, num_channels):
            jobs += [rotating_gp_job(factory, size), partial(factory.linear, size)]
    pool.candidates += run_all(jobs)


def _lags_to_try(num_rows: int, num_channels: int) -> list[int]:
    if num_channels > MOST_GP_INPUTS:
        return []
    most_inputs = min(MOST_GP_INPUTS, num_rows // ROWS_PER_GP_INPUT)
    affordable = [lags for lags in GP_LAGS if lags * num_channels <= most_inputs]
    return affordable if affordable else [1]


def _sizes_to_try(given_size: int | None, num_channels: int) -> list[int]:
    if given_size is not None:
        return [given_size]
    return sorted({min(num_channels + hidden, MOST_HIDDEN_STATES) for hidden in (2, 3)})


# The loop's model


def _from_loop(factory: CandidateFactory, estimate: Estimate, model: GPSSM, pilot: Series) -> list[Candidate]:
    """Its one-step loss is its own smoother's, as an extended Kalman filter can do a sharp function no justice."""
    loop, *refinements = factory.from_loop(estimate, noises_of(model))
    if not isinstance(model.smoother, ParticleSmoother):
        return [loop, *refinements]
    try:
        losses = _particle_losses(model, pilot)
    except sweeps.Diverged:
        return [loop, *refinements]
    first_judged, _ = factory.scheme.spans()[0]
    loss = float(losses[first_judged:].mean()) + LOOP_OPTIMISM * estimate.size / len(losses)
    return [loop._replace(validation=loop.validation._replace(loss=loss)), *refinements]


def _particle_losses(model: GPSSM, series: Series) -> torch.Tensor:
    """Each row's negative log density (T,) as `one_step_loss` counts it: in standard units, and less its constant."""
    likelihood = model.likelihood
    y = torch.from_numpy(np.concatenate(series.outputs).astype(float))
    log_slopes = likelihood.warp.log_slope(y) if likelihood.warp else 0 * y  # NaN where y is
    log_jacobian = log_slopes - likelihood.scaler.scale.log()
    constants = (log_jacobian - 0.5 * math.log(2 * math.pi)).nansum(1)
    return constants - torch.cat(sweeps.log_probs(model, series, model.smoother, 0))


# Trends and seasons


def _structural(factory: CandidateFactory, seasons: list[list[Season]], form_name: str) -> list[Candidate]:
    """Its filter learns the trend and the seasons as it goes, so only its few variances have seen what it forecasts."""
    (estimate, noises), components = _fit_structures(factory, seasons, FORMS[form_name], with_remainder=True)
    name = f"{form_name}, with seasons" if any(seasons) else form_name
    validation = in_sample(estimate, noises, factory.scheme)
    return [Candidate(name, estimate, noises, validation, estimate, components=components)]


def _fit_structures(
    factory: CandidateFactory, seasons: list[list[Season]], form: Form, *, with_remainder: bool
) -> tuple[Fit, tuple[Component, ...]]:
    """A structural model of each channel, joined into one. All the trends and seasons come before any remainder."""
    components = []
    component_blocks = []
    remainder_blocks = []
    remainder_channels = []
    observation_noises = []
    num_states = 0
    for channel, channel_seasons in enumerate(seasons):
        rows = one_channel(factory.rows, channel)
        known_noise = factory.known.values.observation[channel]
        structure = fit_structure(rows, channel_seasons, form, factory.dof, known_noise)
        observation_noises.append(structure.observation)
        for period, block in zip(structure.periods, structure.blocks, strict=True):
            if period is not None:
                components.append(Component(channel, period, num_states, num_states + len(block.readout)))
                component_blocks.append(block)
                num_states += len(block.readout)
            elif with_remainder:
                remainder_blocks.append(block)
                remainder_channels.append(channel)
    channels = [component.channel for component in components] + remainder_channels
    fit = assemble(component_blocks + remainder_blocks, channels, np.array(observation_noises), factory.dof)
    return fit, tuple(components)


# Autoregressions


def _linear_lags(factory: CandidateFactory) -> list[Candidate]:
    """Each block's fit chooses its own order, from the rows before the block."""
    known_noise = factory.known.values.observation

    def fitted(rows: Rows) -> Fit:
        lags, _ = best_order(rows)
        estimate, noises = autoregression(rows, lags, factory.dof, factory.descent.stable)
        observation = np.where(np.isnan(known_noise), noises.observation, known_noise)
        return Fit(estimate, noises._replace(observation=observation))

    estimate, noises = fitted(factory.rows)
    pasts = [factory.rows.between(0, max(2, start)) for start, _ in factory.scheme.spans()]
    validation = factory.scheme.judge([fitted(past) for past in pasts])
    return [Candidate("an autoregression", estimate, noises, validation, estimate)]


def _gp_autoregression(factory: CandidateFactory, lags: int) -> Estimate:
    """Its GP adds to the newest states alone, and so can afford up to 72 points, with six rows for each."""
    outputs = factory.rows.outputs
    size = lags * outputs.shape[1]
    default_points = int(min(12 + 10 * size, 72, observed_rows(outputs).sum() / 6))
    num_points = factory.num_inducing or default_points
    return gp_autoregression(factory.rows, lags, num_points, factory.dof, factory.descent.stable)


def _gp_on_lags(factory: CandidateFactory, lags: int) -> list[Candidate]:
    return factory.fit(f"GP on {lags} lag(s)", _gp_autoregression(factory, lags))


def _gp_on_remainder(factory: CandidateFactory, seasons: list[list[Season]], lags: int) -> list[Candidate]:
    """A GP autoregression of what a straight trend and steady seasons leave, in place of a linear remainder."""
    structure, components = _fit_structures(factory, seasons, FORMS["a slope and a remainder"], with_remainder=False)
    rows = _remainders(factory.rows, seasons)
    on_remainders = replace(factory, rows=rows)
    remainder = factory.descent.fit(_gp_autoregression(on_remainders, lags), rows, factory.steps)
    remainder_noises = fit_noises(remainder, rows, factory.known)
    remainder_refits = refits(remainder, on_remainders.scheme, factory.descent, FOLD_STEPS)
    estimate, noises = _sum_of(structure, remainder, remainder_noises)
    validation = factory.scheme.judge([_sum_of(structure, refit, remainder_noises) for refit in remainder_refits])
    parts = "a slope, seasons" if any(seasons) else "a slope"
    name = f"{parts} and a GP on {lags} lag(s)"
    return [Candidate(name, estimate, noises, validation, estimate, components=components)]


def _remainders(rows: Rows, seasons: list[list[Season]]) -> Rows:
    """Each channel of each trial, less its seasons and its straight line."""
    columns = []
    for y, channel_seasons in zip(rows.outputs.T, seasons, strict=True):
        adjusted = without_sinusoids(rows.trials(y), frequencies_of(channel_seasons))
        columns.append(np.concatenate([detrended(trial) for trial in adjusted]))
    return rows._replace(outputs=np.transpose(columns).copy())


def _sum_of(structure: Fit, remainder: Estimate, remainder_noises: Noises) -> Fit:
    """The model whose outputs are the sum of two models'. Only the remainder has a GP, an offset and sensor noise."""
    structural, structural_noises = structure
    before = (structural.size, 0)  # the structural states come first, and the GP neither sees nor moves them
    unpadded = (0, 0)
    gp_map = remainder.transition
    transition = replace(
        gp_map,
        linear=block_diag(structural.transition.linear[:, :-1], gp_map.linear),
        free=np.pad(gp_map.free, (before, before)),
        points=np.pad(gp_map.points, (unpadded, before)),
        input_scales=np.pad(gp_map.input_scales, before),
        weights=np.pad(gp_map.weights, (before, unpadded)),
        amplitude=np.pad(gp_map.amplitude, before),
    )
    size = structural.size + remainder.size
    estimate = replace(
        structural,
        transition=transition,
        emission=Map.of(np.c_[structural.emission.linear[:, :-1], remainder.emission.linear], False),
        gain=np.zeros((size, len(structural.noise))),
        initial_mean=np.r_[structural.initial_mean, remainder.initial_mean],
        initial_covariance=block_diag(structural.initial_covariance, remainder.initial_covariance),
        firsts=np.zeros((0, size)),
    )
    process = np.r_[structural_noises.process, remainder_noises.process]
    return Fit(estimate, Noises(process, remainder_noises.observation))
