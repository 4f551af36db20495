"""The sigma-point Kalman smoother (Särkkä, 2013, Bayesian Filtering and Smoothing).

The filter keeps a Gaussian N(m, R Rᵀ). At each row, the transition is regressed on that Gaussian's sigma points,

    x' ≈ m' + F e + N(0, Ω)          for x = m + R e, with e ~ N(0, I)

which predicts N(m', P) with P = F Fᵀ + Ω. The row's site, a Gaussian stand-in for its likelihood, then conditions that.
The same regression gives the backward model of Rauch, Tung and Striebel (1965),

    x | x' ~ N(m + G (x' − m'), R Rᵀ − G P Gᵀ)          G = R Fᵀ P⁻¹

from which whole paths are sampled. The trace penalty lowers the evidence by its mean over the sigma points, and does
not move the state.

On a GPU a row at a time would be slow, so `parallel.py` iterates towards the same filter for a block of rows at once.
Only a block for which that does not settle is filtered row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeGuard

import torch

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime.checks import require_choice
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.chunking import affordable_chunks, sweep_in_chunks, working_values
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.gaussian import (
    BackwardStep,
    Conditioned,
    by_sequence,
    condition,
    gaussian_of,
    initial_gaussians,
    linearise,
    predict_and_reverse,
    require_gaussian,
)
from gpssm_torch.smoothers.parallel import num_sigma_points, settled_filter
from gpssm_torch.smoothers.passes import GaussianPass
from gpssm_torch.ssm.protocol import Backend, Cloud, GaussianMarkovModel, MarkovModel, Sweep

MEMORY_IN_PARTICLES = 8  # a sweep's memory is budgeted as that of a particle filter with so many
FEWEST_PARALLEL_ROWS = 17  # shorter sequences take fewer operations one by one than even two iterations do
BLOCK_VALUES = 2**27  # 512 MiB in float32. It is no share of the free memory, which results must not depend on


def gaussian_filter(model: GaussianMarkovModel, start: Cloud | None) -> GaussianPass:
    """One forward pass in batched PyTorch."""
    belief = _first_belief(model, start)
    nodes, weights = sigma_rule(belief.mean.shape[-1], belief.mean)
    beliefs = [belief]
    log_evidence = [belief.log_evidence]
    # A step of no rows gives the results their shapes when there is only one row.
    backward_steps = [BackwardStep(belief.mean[:, :0], belief.root[:, :0], belief.root[:, :0])]

    for t in range(1, max(model.lengths)):
        next_states, potential = model.step(t - 1, belief.mean + nodes @ belief.root[:, 0].mT)
        step = linearise(next_states, nodes, weights)
        predicted_root, backward_step = predict_and_reverse(belief.mean, belief.root, step)
        belief = condition(step.mean, predicted_root, model.site(t, step.mean, predicted_root))

        beliefs.append(belief)
        backward_steps.append(backward_step)
        if potential is None:
            log_evidence.append(belief.log_evidence)
        else:
            log_evidence.append(belief.log_evidence + potential @ weights[:, None])

    return GaussianPass(
        means=torch.cat([row.mean for row in beliefs], 1),
        roots=torch.cat([row.root for row in beliefs], 1),
        offsets=torch.cat([row.offset for row in backward_steps], 1),
        gains=torch.cat([row.gain for row in backward_steps], 1),
        noise_roots=torch.cat([row.noise_root for row in backward_steps], 1),
        log_evidence=torch.cat(log_evidence, 1),
    )


def _first_belief(model: GaussianMarkovModel, start: Cloud | None) -> Conditioned:
    """The filter at row 0. A `start` has seen that row already."""
    if start is None:
        mean, root = initial_gaussians(model)
        return condition(mean, root, model.site(0, mean, root))
    mean, root = gaussian_of(start)
    return Conditioned(mean, root, mean.new_zeros(len(model.lengths), 1))


def _is_parallel_in_time(model: GaussianMarkovModel) -> TypeGuard[EmissionModel]:
    return isinstance(model, EmissionModel) and not model.inputs.is_cpu and max(model.lengths) >= FEWEST_PARALLEL_ROWS


def _block_rows(model: EmissionModel) -> int:
    values_per_row = working_values(model, num_sigma_points(model), is_parallel=True)
    return max(FEWEST_PARALLEL_ROWS, BLOCK_VALUES // values_per_row)


def filter_in_parallel(model: EmissionModel, start: Cloud | None) -> GaussianPass:
    """As `gaussian_filter`, but a block of rows takes operations that grow only with the logarithm of its length."""
    block_rows = _block_rows(model)
    blocks = [_filter_block(model.block(slice(0, block_rows)), start)]
    for first in range(block_rows, max(model.lengths), block_rows):
        with_row_before = model.block(slice(first - 1, first + block_rows))
        blocks.append(_filter_block(with_row_before, blocks[-1].cloud()).after_first_row())
    return GaussianPass.joined(blocks, axis=1)


def _filter_block(model: EmissionModel, start: Cloud | None) -> GaussianPass:
    result, settled = settled_filter(model, start)
    if settled.all():
        return result
    row_by_row = gaussian_filter(model, start)
    return GaussianPass(*(by_sequence(settled, *fields) for fields in zip(result, row_by_row, strict=True)))


def gaussian_pass(model: GaussianMarkovModel, backend: str) -> GaussianPass:
    """One forward pass from p(x₀), on whichever execution path suits the model and its device."""
    fused_model = driver.select(model, backend)
    if fused_model is not None:
        return GaussianPass(*driver.gaussian_pass(fused_model))
    if not _is_parallel_in_time(model):
        return gaussian_filter(model, None)
    chunks = affordable_chunks(model, num_sigma_points(model), num_samples=0, rows_at_once=_block_rows(model))
    passes = [filter_in_parallel(model.chunk(sequences), None) for sequences in chunks]
    return GaussianPass.joined(passes, axis=0)


@dataclass(frozen=True)
class KalmanSmoother:
    """A sigma-point Kalman smoother, for systems that are nearly linear across the uncertainty about their state.

    It needs no process noise to stay on track, which makes it the better choice for precisely measured plants.
    On a GPU it is parallel in time.

    Args:
        backend: As for `ParticleSmoother`.
    """

    backend: Backend = "auto"

    def __post_init__(self) -> None:
        require_choice("backend", self.backend, driver.BACKENDS)

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """See `Smoother.run`."""
        model = require_gaussian(model, "Kalman")
        fused_model = driver.select(model, self.backend)
        if fused_model is not None:
            driver.require_room(model, MEMORY_IN_PARTICLES, num_samples)
            return driver.run_kalman(fused_model, num_samples, seed, start, causal)

        run_filter: Callable[[Any, Cloud | None], GaussianPass] = gaussian_filter
        num_points = MEMORY_IN_PARTICLES
        rows_at_once = 1
        if _is_parallel_in_time(model):
            run_filter = filter_in_parallel
            num_points = num_sigma_points(model)
            rows_at_once = _block_rows(model)

        def sweep(chunk: GaussianMarkovModel, chunk_start: Cloud | None) -> Sweep:
            return run_filter(chunk, chunk_start).sweep(num_samples, causal)

        return sweep_in_chunks(
            sweep, model, start, seed, num_points=num_points, num_samples=num_samples, rows_at_once=rows_at_once
        )
