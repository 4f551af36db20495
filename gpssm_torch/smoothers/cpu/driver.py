"""Chooses between the two execution paths, and runs the kernels over a batch, one sequence to a thread."""

import logging
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.fused import rollout
from gpssm_torch.fused.arrays import carve, counter_for, moments_for
from gpssm_torch.fused.lanes import WIDTH
from gpssm_torch.gp.functions import Functions
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import parallel_map, stop_flag
from gpssm_torch.smoothers.auxiliary import AuxiliaryModel, EmissionModel
from gpssm_torch.smoothers.cpu.packing import dense, obstacle, pack_dynamics, tensors
from gpssm_torch.smoothers.cpu.sequences import ArrayCloud, KalmanSequence, Packed, ParticleSequence, Plan, Results
from gpssm_torch.ssm.dynamics import Dynamics
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Sweep

BACKENDS = ("auto", "fused", "torch")
QUICK = 30_000  # particle steps that finish before threads would pay off, or anyone would press Ctrl-C

logger = logging.getLogger("gpssm_torch")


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
    emission_gp = model.observations.function.posterior
    reason = obstacle(model.dynamics.function.gp) or (obstacle(emission_gp) if emission_gp else None)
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


def _sweep_all(
    model: EmissionModel,
    make: Callable[[Packed, int], ParticleSequence | KalmanSequence],
    num_samples: int,
    seed: int,
    start: Cloud | None,
    cost: int,
    lagged: bool = False,
) -> Sweep:
    """`cost` is the work in one row, in particle steps. A `lagged` smoother draws the successors apart."""
    packed, seed = Packed(model), derive_seed(seed)
    states = np.zeros((packed.batch, num_samples, packed.steps, packed.size))
    rows = packed.batch, packed.steps
    results = states, np.zeros_like(states) if lagged else states, np.zeros(rows), np.ones(rows)

    def job(b: int) -> ArrayCloud:
        cloud = None if start is None else (dense(start.points[b]), dense(start.log_weights[b]))
        return make(packed, b).sweep(cloud, counter_for(seed, b), Results(*(part[b] for part in results)))

    clouds = parallel_map(job, range(packed.batch), inline=cost * sum(packed.lengths) < QUICK)
    dtype = model.inputs.dtype
    samples, later, log_evidence, ess = tensors(dtype, *results)
    cloud = Cloud(*tensors(dtype, *map(np.stack, zip(*clouds, strict=True))))
    return Sweep(samples, later[:, :, :-1] if lagged else samples[:, :, 1:], log_evidence, ess, cloud)


def run_particles(model: EmissionModel, plan: Plan, num_samples: int, seed: int, start: Cloud | None) -> Sweep:
    """`ParticleSmoother.run` and `GibbsSmoother.run` on the CPU."""
    make = partial(ParticleSequence, num_samples=num_samples, plan=plan)
    return _sweep_all(model, make, num_samples, seed, start, plan.particles + 8 * num_samples, plan.lag > 0)


def run_kalman(model: EmissionModel, num_samples: int, seed: int, start: Cloud | None, causal: bool) -> Sweep:
    """`KalmanSmoother.run` on the CPU."""
    make = partial(KalmanSequence, num_samples=num_samples, causal=causal)
    return _sweep_all(model, make, num_samples, seed, start, 2 * WIDTH + num_samples)


def gaussian_pass(model: EmissionModel) -> list[Tensor]:
    """The fields of `kalman.GaussianPass`. Padding rows are filtered as unobserved."""
    packed = Packed(model)
    packed.lengths = [packed.steps] * packed.batch

    def job(b: int) -> list[np.ndarray]:
        sequence, log_evidence = KalmanSequence(packed, b, 1, causal=False), np.zeros(packed.steps)
        sequence.filter(None, log_evidence)
        return [*sequence.result, log_evidence]

    passes = parallel_map(job, range(packed.batch), inline=WIDTH * sum(packed.lengths) < QUICK)
    return tensors(model.inputs.dtype, *map(np.stack, zip(*passes, strict=True)))


def run_paths(
    dynamics: Dynamics, functions: Functions, start: Tensor, inputs: Tensor, noise: float, seed: int
) -> Tensor:
    """States (S, T, D) from `start` (S, D) under `inputs` (T, U), with the process noise scaled by `noise`."""
    gp, controls, seed = pack_dynamics(dynamics).gp, dense(inputs), derive_seed(seed)
    states = np.empty((len(start), len(inputs), start.shape[1]))
    by_path = [
        dense(functions.weights) - gp.weights[dynamics.integrators :, : len(gp.points)],
        dense(functions.frequencies) / (2 * math.pi),
        dense(functions.phases) / (2 * math.pi),
        dense(functions.heights),
        np.zeros((len(start), 0, 0)) if functions.linear is None else dense(functions.linear),
        dense(start),
    ]

    def job(first: int) -> None:
        *blocks, waves = carve(*[(*part.shape[1:], WIDTH) for part in by_path], (functions.phases.shape[1], WIDTH))
        for block, part in zip(blocks, by_path, strict=True):
            block[..., : len(part) - first] = np.moveaxis(part[first : first + WIDTH], 0, -1)
        drawn, out = rollout.PackedFunctions(*blocks[:5]), states[first : first + WIDTH]
        counter = counter_for(seed, first // WIDTH)
        rollout.run_paths(
            gp, moments_for(gp, WIDTH), drawn, controls, float(noise), blocks[5], waves, counter, stop_flag(), out
        )

    parallel_map(job, range(0, len(start), WIDTH), inline=len(start) * len(inputs) < QUICK // 4)
    return tensors(start.dtype, states)[0]
