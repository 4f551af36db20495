"""Chooses between the two execution paths, and runs the kernels over a batch, one sequence to a thread."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.fused import rollout
from gpssm_torch.fused.arrays import DOUBLE_BYTES, carve, counter_for, evaluation_for
from gpssm_torch.fused.gp import PackedGP
from gpssm_torch.fused.lanes import WIDTH
from gpssm_torch.gp.functions import Functions
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import parallel_map, stop_flag
from gpssm_torch.smoothers.auxiliary import AuxiliaryModel, EmissionModel
from gpssm_torch.smoothers.cpu.packing import as_tensor, dense, obstacle, pack_dynamics
from gpssm_torch.smoothers.cpu.sequences import (
    ArrayCloud,
    KalmanSequence,
    PackedModel,
    ParticlePlan,
    ParticleSequence,
    SweepArrays,
)
from gpssm_torch.ssm.dynamics import Dynamics
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Sweep

BACKENDS = ("auto", "fused", "torch")

# Work is counted in steps of one particle through one row. The costs are rough, and decide only whether to use threads.
LEAST_THREADED_WORK = 30_000  # less than this finishes before threads would pay off, or anyone would press Ctrl-C
BACKWARD_STEP_COST = 8  # of one sampled path, which weighs a block of candidates
KALMAN_STEP_COST = 2 * WIDTH  # a block of sigma points, and as much again for the algebra
SIMULATION_STEP_COST = 4  # of one path, which also evaluates its waves

WORKING_VALUES = 200  # an allowance for each particle's covariances, features and other temporaries in one row

logger = logging.getLogger("gpssm_torch")


@cache
def _log_once(message: str) -> None:
    logger.info(message)


def permitted(reason: str | None, backend: str) -> bool:
    """Whether to run fused, given the `reason` against it, if any."""
    if reason is not None:
        if backend == "fused":
            raise ValueError(f'backend="fused" cannot be used, because {reason}. Use backend="auto".')
        _log_once(f"Using the PyTorch path: {reason}.")
        return False
    if backend == "torch":
        _log_once('Using the PyTorch path: backend="torch".')
        return False
    _log_once("Using the fused CPU kernels.")
    return True


def select(model: MarkovModel, backend: str) -> EmissionModel | None:
    """The model, if the kernels are to run it."""
    if not isinstance(model, EmissionModel):
        permitted("the model or its likelihood is not a built-in one", backend)
        return None
    reason = obstacle(model.dynamics.function.gp)
    emission_gp = model.observations.function.posterior
    if reason is None and emission_gp is not None:
        reason = obstacle(emission_gp)
    return model if permitted(reason, backend) else None


def device_of(model: MarkovModel) -> torch.device:
    """Where a model's tensors are. A user's own model may say so with a `device` attribute."""
    if isinstance(model, AuxiliaryModel):
        return model.inputs.device
    device = getattr(model, "device", None)
    return device if device else torch.get_default_device()


def require_room(model: MarkovModel, count: int, num_samples: int) -> None:
    """Refuse a sweep whose trace of `count` particles, and whose samples, cannot fit in memory."""
    size = len(model.initial_mean) if isinstance(model, AuxiliaryModel) else 1
    rows = max(model.lengths) if num_samples > 0 else 2
    trace_values = rows * (3 * size + 3)  # points, means and deviations; a weight, a parent and a lookahead
    particle_values = trace_values + size**2 + WORKING_VALUES
    sample_values = 2 * rows * size  # states and successors
    values = len(model.lengths) * (count * particle_values + num_samples * sample_values)
    what = f"A sweep of {rows} rows with {count} particles and {num_samples} samples"
    require_memory(float(DOUBLE_BYTES * values), what, "Lower num_particles or num_samples.", device_of(model))


def _stack_fields(records: Sequence[Sequence[np.ndarray]], dtype: torch.dtype) -> list[Tensor]:
    """A tensor for each field of the sequences' records, with the sequences on its first axis."""
    return [as_tensor(np.stack(field), dtype) for field in zip(*records, strict=True)]


def _sweep_all(
    model: EmissionModel,
    make_sequence: Callable[[PackedModel, int], ParticleSequence | KalmanSequence],
    num_samples: int,
    seed: int,
    start: Cloud | None,
    row_cost: int,
    fixed_lag: bool,
) -> Sweep:
    """Sweep every sequence. A `fixed_lag` smoother draws successors of its own, and others take the next state."""
    packed = PackedModel(model)
    kernel_seed = derive_seed(seed)
    states = np.zeros((packed.batch, num_samples, packed.steps, packed.size))
    successors = np.zeros_like(states) if fixed_lag else states
    log_evidence = np.zeros((packed.batch, packed.steps))
    ess = np.ones((packed.batch, packed.steps))

    def sweep_one(b: int) -> ArrayCloud:
        cloud = None
        if start is not None:
            cloud = dense(start.points[b]), dense(start.log_weights[b])
        out = SweepArrays(states[b], successors[b], log_evidence[b], ess[b])
        return make_sequence(packed, b).sweep(cloud, counter_for(kernel_seed, b), out)

    work = row_cost * sum(packed.lengths)
    clouds = parallel_map(sweep_one, range(packed.batch), inline=work < LEAST_THREADED_WORK)

    dtype = model.inputs.dtype
    samples = as_tensor(states, dtype)
    return Sweep(
        states=samples,
        successors=as_tensor(successors, dtype)[:, :, :-1] if fixed_lag else samples[:, :, 1:],
        log_evidence=as_tensor(log_evidence, dtype),
        ess=as_tensor(ess, dtype),
        cloud=Cloud(*_stack_fields(clouds, dtype)),
    )


def run_particles(model: EmissionModel, plan: ParticlePlan, num_samples: int, seed: int, start: Cloud | None) -> Sweep:
    """`ParticleSmoother.run` and `GibbsSmoother.run` on the CPU."""
    make_sequence = partial(ParticleSequence, num_samples=num_samples, plan=plan)
    row_cost = plan.particles + BACKWARD_STEP_COST * num_samples
    return _sweep_all(model, make_sequence, num_samples, seed, start, row_cost, fixed_lag=plan.lag > 0)


def run_kalman(model: EmissionModel, num_samples: int, seed: int, start: Cloud | None, causal: bool) -> Sweep:
    """`KalmanSmoother.run` on the CPU."""
    make_sequence = partial(KalmanSequence, num_samples=num_samples, causal=causal)
    row_cost = KALMAN_STEP_COST + num_samples
    return _sweep_all(model, make_sequence, num_samples, seed, start, row_cost, fixed_lag=False)


def gaussian_pass(model: EmissionModel) -> list[Tensor]:
    """The fields of `kalman.GaussianPass`. Padding rows are filtered as unobserved."""
    packed = PackedModel(model)
    packed.lengths = [packed.steps] * packed.batch

    def filter_one(b: int) -> list[np.ndarray]:
        sequence = KalmanSequence(packed, b, num_samples=1, causal=False)  # with a sample to draw, it keeps every row
        log_evidence = np.zeros(packed.steps)
        sequence.filter(None, log_evidence)
        return [*sequence.result, log_evidence]

    work = WIDTH * sum(packed.lengths)  # a block of sigma points in each row
    passes = parallel_map(filter_one, range(packed.batch), inline=work < LEAST_THREADED_WORK)
    return _stack_fields(passes, model.inputs.dtype)


def _functions_by_path(functions: Functions, gp: PackedGP, integrators: int) -> list[np.ndarray]:
    """The fields of `PackedFunctions` for all S paths, with the paths still on the first axis."""
    mean_weights = gp.weights[integrators:, : len(gp.points)]
    weights = dense(functions.weights) - mean_weights
    frequencies = dense(functions.frequencies) / (2 * math.pi)
    phases = dense(functions.phases) / (2 * math.pi)
    linear = np.zeros((len(weights), 0, 0)) if functions.linear is None else dense(functions.linear)
    return [weights, frequencies, phases, dense(functions.heights), linear]


def _into_lanes(by_path: Sequence[np.ndarray], block: slice) -> list[np.ndarray]:
    """One block of paths from each array (S, ...), as (..., WIDTH). Lanes without a path hold zeros."""
    shapes = [(*array.shape[1:], WIDTH) for array in by_path]
    by_lane = carve(*shapes)
    for source, target in zip(by_path, by_lane, strict=True):
        paths = source[block]
        target[..., : len(paths)] = np.moveaxis(paths, 0, -1)
    return by_lane


def run_paths(
    dynamics: Dynamics, functions: Functions, start: Tensor, inputs: Tensor, noise: float, seed: int
) -> Tensor:
    """States (S, T, D) from `start` (S, D) under `inputs` (T, U), with the process noise scaled by `noise`."""
    num_paths, size = start.shape
    gp = pack_dynamics(dynamics).gp
    controls = dense(inputs)
    kernel_seed = derive_seed(seed)
    by_path = [dense(start), *_functions_by_path(functions, gp, dynamics.integrators)]
    states = np.empty((num_paths, len(inputs), size))

    def simulate_block(first_path: int) -> None:
        block = slice(first_path, first_path + WIDTH)
        x, *fields = _into_lanes(by_path, block)
        drawn = rollout.PackedFunctions(*fields)
        (waves,) = carve(drawn.phases.shape)
        step = evaluation_for(gp, WIDTH)
        counter = counter_for(kernel_seed, first_path // WIDTH)
        rollout.run_paths(gp, step, drawn, controls, float(noise), x, waves, counter, stop_flag(), states[block])

    work = SIMULATION_STEP_COST * num_paths * len(inputs)
    parallel_map(simulate_block, range(0, num_paths, WIDTH), inline=work < LEAST_THREADED_WORK)
    return as_tensor(states, start.dtype)
