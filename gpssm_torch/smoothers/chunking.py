"""Sweeps on the PyTorch path, in chunks of as many sequences as fit in memory.

Free memory changes from run to run, so a sequence gets the same random numbers however the batch is split.
"""

from collections.abc import Callable
from typing import Any

import torch

from gpssm_torch.runtime.ambient import full_precision
from gpssm_torch.runtime.memory import free_memory, require_memory
from gpssm_torch.runtime.seeds import for_sequences, seeded
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Sweep

SMALL_SWEEP_BYTES = 2**26  # a smaller sweep is never split
USABLE_SHARE = 0.5  # of the free memory, as `sequence_bytes` is only an estimate
SAMPLE_COPIES = 4  # states and successors, in chunks and joined. The whole batch's draws fit in the same space


def sweep_in_chunks(
    sweep: Callable[[Any, Cloud | None], Sweep],
    model: MarkovModel,
    start: Cloud | None,
    seed: int,
    *,
    num_points: int,
    num_samples: int,
    rows_at_once: int = 1,
) -> Sweep:
    """Call `sweep(model, start)` under the `seed`, on chunks if need be. The other arguments give its size."""
    device = driver.device_of(model)
    with torch.no_grad(), full_precision(), seeded(seed, device):
        if not isinstance(model, EmissionModel):  # only a built-in model can be split
            driver.require_room(model, num_points, num_samples)
            return sweep(model, start)

        chunks = affordable_chunks(model, num_points, num_samples, rows_at_once)
        if len(chunks) == 1:
            return sweep(model, start)

        sweeps = []
        for sequences in chunks:
            chunk_start = None if start is None else Cloud(start.points[sequences], start.log_weights[sequences])
            with seeded(seed, device), for_sequences(sequences, len(model.lengths)):
                sweeps.append(sweep(model.chunk(sequences), chunk_start))
        return _concatenate(sweeps)


def affordable_chunks(model: EmissionModel, num_points: int, num_samples: int, rows_at_once: int) -> list[slice]:
    """The model's sequences, in runs that each fit in the free memory."""
    batch = len(model.lengths)
    bytes_each = sequence_bytes(model, num_points, num_samples, rows_at_once)
    _require_room_for_one(model, bytes_each, num_points, num_samples)
    size = _chunk_size(batch, bytes_each, model.inputs.device)
    return [slice(first, min(first + size, batch)) for first in range(0, batch, size)]


def sequence_bytes(model: EmissionModel, num_points: int, num_samples: int, rows_at_once: int) -> float:
    """An estimate of one sequence's memory at the peak of a sweep with so many particles or sigma points.

    Each factor is roughly how many arrays of that shape are alive together.
    """
    rows = model.inputs.shape[1]
    state_dim = len(model.initial_mean)
    temporary = working_values(model, num_points, is_parallel=rows_at_once > 1)

    # The values that a row keeps: samples, Gaussian moments, and the particles that samples are traced through.
    kept = 6 * state_dim * (num_samples + state_dim)
    if num_samples > 0:
        kept += num_points * (3 * state_dim + 4)
    return float(model.inputs.element_size() * (rows * kept + min(rows, rows_at_once) * temporary))


def working_values(model: EmissionModel, num_points: int, is_parallel: bool) -> int:
    """What a row needs only while it is worked on: for the transition, the update and any GP emission."""
    input_dim = model.inputs.shape[-1]
    state_dim = len(model.initial_mean)
    channels = model.observations.values.shape[-1]
    num_inducing = len(model.dynamics.function.gp.basis.points)
    emission_gp = model.observations.function.posterior

    values = num_points * (num_inducing * (3 * state_dim + input_dim + 8) + 8 * state_dim)
    if is_parallel:
        values += 12 * channels + 50 * state_dim**2
    else:
        values += 8 * num_points * (channels + state_dim**2)
    if emission_gp is not None:
        values += num_points * channels * (len(emission_gp.basis.points) + 8)
    return values


def _require_room_for_one(model: EmissionModel, bytes_each: float, num_points: int, num_samples: int) -> None:
    """Refuse a sweep if even one sequence does not fit beside the samples of all."""
    rows = max(model.lengths)
    sampled_values = len(model.lengths) * num_samples * rows * len(model.initial_mean)
    sample_bytes = SAMPLE_COPIES * model.inputs.element_size() * sampled_values
    what = f"A sweep of {rows} rows with {num_points} particles and {num_samples} samples"
    require_memory(bytes_each + sample_bytes, what, "Lower num_particles or num_samples.", model.inputs.device)


def _chunk_size(batch: int, bytes_each: float, device: torch.device) -> int:
    if bytes_each * batch < SMALL_SWEEP_BYTES:
        return batch
    return max(1, int(USABLE_SHARE * free_memory(device) / bytes_each))


def _concatenate(sweeps: list[Sweep]) -> Sweep:
    cloud = Cloud(
        points=torch.cat([sweep.cloud.points for sweep in sweeps]),
        log_weights=torch.cat([sweep.cloud.log_weights for sweep in sweeps]),
    )
    return Sweep(
        states=torch.cat([sweep.states for sweep in sweeps]),
        successors=torch.cat([sweep.successors for sweep in sweeps]),
        log_evidence=torch.cat([sweep.log_evidence for sweep in sweeps]),
        ess=torch.cat([sweep.ess for sweep in sweeps]),
        cloud=cloud,
    )
