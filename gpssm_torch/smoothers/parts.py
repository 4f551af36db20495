"""Sweeps on the PyTorch path, of as many sequences at a time as fit in memory."""

from collections.abc import Callable
from typing import Any

import torch

from gpssm_torch.runtime.memory import free_memory, require_memory
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Sweep


def sequence_bytes(model: EmissionModel, count: int, num_samples: int, at_once: bool) -> float:
    """At the peak of a sweep with `count` points. It holds one row's temporaries, or all rows' `at_once`."""
    (_, rows, inputs), size = model.inputs.shape, len(model.initial_mean)
    points, channels = len(model.dynamics.function.gp.basis.points), model.observations.values.shape[-1]
    bent = model.observations.function.posterior
    work = count * (points * (3 * size + inputs + 8) + 8 * size)
    work += (8 * channels * count + 8 * count * size**2) if not at_once else 12 * channels + 50 * size**2
    work += count * channels * (len(bent.basis.points) + 8) if bent else 0
    kept = (count * (3 * size + 4) if num_samples else 0) + 6 * size * num_samples + 6 * size**2
    return float(model.inputs.element_size() * (rows * kept + work * (rows if at_once else 1)))


def in_parts(
    model: MarkovModel,
    start: Cloud | None,
    seed: int,
    count: int,
    num_samples: int,
    sweep: Callable[[Any, Cloud | None], Sweep],
    at_once: bool = False,
) -> Sweep:
    """`sweep`, which uses `count` points for each sequence, with its results joined."""
    device, batch = driver.device_of(model), len(model.lengths)
    with torch.no_grad(), seeded(seed, device):
        if not isinstance(model, EmissionModel):
            driver.require_room(model, count, num_samples)
            return sweep(model, start)
        size = sequence_bytes(model, count, num_samples, at_once)
        what = f"A sweep of {max(model.lengths)} rows with {count} particles and {num_samples} samples"
        results = 4 * model.inputs.element_size() * batch * max(model.lengths) * num_samples * len(model.initial_mean)
        require_memory(size + results, what, "Lower num_particles or num_samples.", device)
        if size * batch < 2**26 or (step := max(1, int(free_memory(device) / 2 / size))) >= batch:
            return sweep(model, start)
        spans = [slice(first, first + step) for first in range(0, batch, step)]
        *fields, clouds = zip(
            *(sweep(model.part(span), start and Cloud(*(p[span] for p in start))) for span in spans), strict=True
        )
        states, successors, log_evidence, ess = map(torch.cat, fields)
        return Sweep(states, successors, log_evidence, ess, Cloud(*map(torch.cat, zip(*clouds, strict=True))))
