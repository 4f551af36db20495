"""Chooses between the two execution paths, and runs the kernels over a batch, one sequence to a thread."""

import logging
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.gp.dynamics import Dynamics
from gpssm_torch.gp.functions import Functions
from gpssm_torch.runtime import derive_seed, parallel_map, require_memory, stop_flag
from gpssm_torch.smoothers.auxiliary import AuxiliaryModel, EmissionModel
from gpssm_torch.smoothers.fused import kalman, particles, paths, rollout
from gpssm_torch.smoothers.fused.belief import Belief
from gpssm_torch.smoothers.fused.emission import Linearised, PackedEmission
from gpssm_torch.smoothers.fused.lanes import WIDTH
from gpssm_torch.smoothers.fused.packing import (
    carve,
    counter_for,
    dense,
    moments_for,
    obstacle,
    pack_dynamics,
    pack_emission_gp,
    padded,
    tensors,
)
from gpssm_torch.smoothers.protocol import Cloud, MarkovModel, Sweep

BACKENDS = ("auto", "fused", "torch")
QUICK = 30_000  # particle steps that finish before threads would pay off, or anyone would press Ctrl-C

logger = logging.getLogger("gpssm_torch")


class Plan(NamedTuple):
    """How to run the particle kernels."""

    particles: int
    adapted: bool
    lag: int  # negative for backward simulation
    burn_in: int  # negative unless this is particle Gibbs
    rescue_below: float


@cache
def _log_once(message: str) -> None:
    logger.info(message)


def permitted(reason: str | None, backend: str) -> bool:
    """Whether to run fused, given the `reason` against it, if any."""
    if backend == "fused" and reason:
        raise ValueError(f'backend="fused" cannot be used, because {reason}. Use backend="auto".')
    reason = reason or ('backend="torch"' if backend == "torch" else None)
    _log_once(f"Using the PyTorch path: {reason}." if reason else "Using the fused CPU kernels.")
    return reason is None


def select(model: MarkovModel, backend: str) -> EmissionModel | None:
    """The model, if the kernels are to run it."""
    if not isinstance(model, EmissionModel):
        permitted("the model or its likelihood is not a built-in one", backend)
        return None
    emission_gp = model.observations.gp
    reason = obstacle(model.dynamics.posterior) or (obstacle(emission_gp) if emission_gp else None)
    return model if permitted(reason, backend) else None


def device_of(model: MarkovModel) -> torch.device:
    if isinstance(model, AuxiliaryModel):
        return model.inputs.device
    return getattr(model, "device", None) or torch.get_default_device()


def require_room(model: MarkovModel, count: int, num_samples: int) -> None:
    """Refuse a sweep whose trace and samples cannot fit in memory."""
    size = len(model.initial_mean) if isinstance(model, AuxiliaryModel) else 1
    rows = max(model.lengths) if num_samples else 2
    per_sequence = count * (rows * (3 * size + 3) + size**2 + 200) + 2 * rows * size * num_samples
    what = f"A sweep of {rows} rows with {count} particles and {num_samples} samples"
    require_memory(
        8.0 * len(model.lengths) * per_sequence, what, "Lower num_particles or num_samples.", device_of(model)
    )


class _Packed:
    """A model's arrays, from which each sequence takes the arguments that both filters start with."""

    def __init__(self, model: EmissionModel) -> None:
        emission = model.observations
        self.lengths, self.dtype, self.family = model.lengths, model.inputs.dtype, emission.family
        self.gp, self.emission_gp = pack_dynamics(model.dynamics), pack_emission_gp(emission.gp, emission.predictive)
        self.inputs, self.matrix, self.shape = dense(model.inputs), dense(emission.matrix), dense(self.family.shape)
        self.rows = [dense(part) for part in (emission.offsets, emission.values, emission.observed, emission.constants)]
        self.initial = dense(model.initial_mean), dense(model.initial_covariance)
        self.batch, self.steps, self.size = len(self.lengths), self.inputs.shape[1], len(self.gp.offset)

    def arguments(self, b: int, count: int, prior: tuple[np.ndarray, np.ndarray] | None) -> list[Any]:
        """`prior` is the mean and covariance to start from, if the kernel is to use one."""
        length, size, channels, family = self.lengths[b], self.size, len(self.shape), self.family
        rows = (part[b, :length] for part in self.rows)
        emission = PackedEmission(family.code, family.newton_steps, float(family.dof), self.shape, self.matrix, *rows)
        vector, matrix, sigma = (size,), (size, size), padded(2 * size + 1)
        belief = Belief(*carve(vector, matrix, vector, vector, matrix, vector, matrix, matrix, vector))
        if prior is not None:
            belief.mean[:] = prior[0]
            belief.root[:] = np.linalg.cholesky(prior[1] + np.diag(1e-10 * prior[1].diagonal() + 1e-14))
        plane = Linearised(*carve((channels, size), *[(channels,)] * 4, (size, sigma), (size + 1,)))
        emission_moments = moments_for(self.emission_gp, max(count, sigma))
        moments = moments_for(self.gp, count)
        return [self.gp, moments, self.inputs[b, :length], emission, self.emission_gp, emission_moments, plane, belief]

    def each(self, job: Callable[[int], None], count: int) -> None:
        parallel_map(job, range(self.batch), inline=count * sum(self.lengths) < QUICK)


def run_particles(model: EmissionModel, plan: Plan, num_samples: int, seed: int, start: Cloud | None) -> Sweep:
    """`ParticleSmoother.run` and `GibbsSmoother.run` on the CPU."""
    packed, count, width, seed = _Packed(model), plan.particles, padded(plan.particles), derive_seed(seed)
    batch, steps, size = packed.batch, packed.steps, packed.size
    states = np.zeros((batch, num_samples, steps, size))
    successors = np.zeros_like(states) if plan.lag > 0 else states
    log_evidence, ess = np.zeros((batch, steps)), np.ones((batch, steps))
    points, log_weights = np.empty((batch, count, size)), np.empty((batch, count))
    options = particles.Options(int(count), plan.adapted, model.exact_sites, plan.rescue_below, start is not None)

    def job(b: int) -> None:
        length, counter, stop = packed.lengths[b], counter_for(seed, b), stop_flag()
        rows = length if num_samples else 2
        cloud, row = (rows, size, width), (rows, width)
        x, log_w, means, stds, lookaheads, work = carve(cloud, row, cloud, cloud, row, (4, WIDTH))
        trace = particles.Trace(x, log_w, np.zeros(row, np.uint32), means, stds, lookaheads)
        scratch = particles.Scratch(*carve(*[(width,)] * 4, (size + 1, size, WIDTH)))
        if start is not None:
            cumulative = np.exp(dense(start.log_weights[b])).cumsum()
            chosen = cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1])
            x[0, :, :count] = dense(start.points[b])[chosen.clip(max=len(cumulative) - 1)].T
            log_w[0, :count], log_w[0, count:] = -math.log(count), -math.inf

        def sweep(reference: np.ndarray, evidence: np.ndarray, sizes: np.ndarray) -> None:
            shared = packed.arguments(b, width, packed.initial if start is None else None)
            particles.run_filter(*shared, options, trace, scratch, reference, counter, stop, evidence, sizes)

        def sample(out: np.ndarray, reselect: bool) -> None:
            spare = scratch.weights, work, np.zeros(len(out), np.int64)
            paths.sample_paths(trace, int(count), int(plan.lag), reselect, counter, stop, *spare, out, successors[b])

        sweep(np.empty((0, size)), log_evidence[b], ess[b])
        points[b], log_weights[b] = x[(length - 1) % rows, :, :count].T, log_w[(length - 1) % rows, :count]
        if plan.burn_in >= 0:
            path = np.zeros((1, steps, size))
            sample(path, True)
            for link in range(-plan.burn_in, num_samples):
                sweep(path[0], np.empty(steps), np.empty(steps))
                sample(path, False)
                states[b, max(link, 0)] = path[0]
        elif num_samples:
            sample(states[b], True)

    packed.each(job, count + 8 * num_samples)
    samples, later, *rest = tensors(packed.dtype, states, successors, log_evidence, ess, points, log_weights)
    return Sweep(samples, later[:, :, :-1] if plan.lag > 0 else samples[:, :, 1:], rest[0], rest[1], Cloud(*rest[2:]))


def _filter_gaussian(
    packed: _Packed, b: int, result: kalman.Pass, start: Cloud | None, log_evidence: np.ndarray
) -> None:
    prior, size, sigma = packed.initial, packed.size, padded(2 * packed.size + 1)
    if start is not None:
        weights, points = np.exp(dense(start.log_weights[b])), dense(start.points[b])
        mean = weights @ points / weights.sum()
        prior = mean, ((points - mean).T * weights) @ (points - mean)
    scratch = kalman.Scratch(*carve((size, size), (size, size + 1), (size, size), (sigma,)))
    kalman.run_filter(*packed.arguments(b, sigma, prior), start is not None, result, scratch, stop_flag(), log_evidence)


def _empty_pass(lead: tuple[int, ...], rows: int, links: int, size: int) -> list[np.ndarray]:
    shapes = (rows, size), (rows, size, size), (links, size), (links, size, size), (links, size, size)
    return [np.zeros(lead + shape) for shape in shapes]


def run_kalman(model: EmissionModel, num_samples: int, seed: int, start: Cloud | None, causal: bool) -> Sweep:
    """`KalmanSmoother.run` on the CPU."""
    packed, seed = _Packed(model), derive_seed(seed)
    size, reach = packed.size, max(packed.size, 3)
    states, log_evidence = (
        np.zeros((packed.batch, num_samples, packed.steps, size)),
        np.zeros((packed.batch, packed.steps)),
    )
    points = np.empty((packed.batch, 2 * size + 1, size))

    def job(b: int) -> None:
        rows = packed.lengths[b] if num_samples else 1
        result = kalman.Pass(*_empty_pass((), rows, 0 if causal else rows - 1, size))
        _filter_gaussian(packed, b, result, start, log_evidence[b])
        spread = math.sqrt(reach) * result.roots[-1].T
        points[b] = result.means[-1] + np.concatenate([np.zeros((1, size)), spread, -spread])
        if num_samples:
            work = carve((2, size, padded(num_samples)))[0]
            kalman.sample_paths(result, causal, counter_for(seed, b), stop_flag(), work, states[b])

    packed.each(job, 2 * WIDTH + num_samples)
    weights = np.full(points.shape[:2], 0.5 / reach)
    weights[:, 0] = 1 - size / reach
    samples, evidence, cloud, masses = tensors(packed.dtype, states, log_evidence, points, weights)
    return Sweep(samples, samples[:, :, 1:], evidence, torch.ones_like(evidence), Cloud(cloud, masses.log()))


def gaussian_pass(model: EmissionModel) -> list[Tensor]:
    """The fields of `kalman.GaussianPass`. Padding rows are filtered as unobserved."""
    packed = _Packed(model)
    packed.lengths = [packed.steps] * packed.batch
    parts, log_evidence = (
        _empty_pass((packed.batch,), packed.steps, packed.steps - 1, packed.size),
        np.zeros(packed.inputs.shape[:2]),
    )
    packed.each(
        lambda b: _filter_gaussian(packed, b, kalman.Pass(*(p[b] for p in parts)), None, log_evidence[b]), WIDTH
    )
    return tensors(packed.dtype, *parts, log_evidence)


def run_paths(
    dynamics: Dynamics, functions: Functions, start: Tensor, inputs: Tensor, noisy: bool, seed: int
) -> Tensor:
    """States (S, T, D) from `start` (S, D) under `inputs` (T, U)."""
    gp, controls, seed = pack_dynamics(dynamics), dense(inputs), derive_seed(seed)
    states = np.empty((len(start), len(inputs), start.shape[1]))
    by_path = [
        dense(functions.weights) - gp.weights[dynamics.integrators :, : len(gp.points)],
        dense(functions.frequencies) / (2 * math.pi),
        dense(functions.phases) / (2 * math.pi),
        dense(functions.heights),
        dense(start),
    ]

    def job(first: int) -> None:
        *blocks, waves = carve(*[(*part.shape[1:], WIDTH) for part in by_path], (functions.phases.shape[1], WIDTH))
        for block, part in zip(blocks, by_path, strict=True):
            block[..., : len(part) - first] = np.moveaxis(part[first : first + WIDTH], 0, -1)
        drawn, out = rollout.PackedFunctions(*blocks[:4]), states[first : first + WIDTH]
        counter = counter_for(seed, first // WIDTH)
        rollout.run_paths(
            gp, moments_for(gp, WIDTH), drawn, controls, float(noisy), blocks[4], waves, counter, stop_flag(), out
        )

    parallel_map(job, range(0, len(start), WIDTH), inline=len(start) * len(inputs) < QUICK // 4)
    return tensors(start.dtype, states)[0]
