"""Filtering and smoothing with a trained model, over series of any length in bounded memory."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import own_the_cores, parallel_map, worker_count
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.gaussian import moments
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud, Smoother, Sweep

BLOCK_VALUES = 2**24  # about how many numbers one sweep may hold
SHARED_ROWS = 2**13  # in a block that runs beside others: enough to pay for its settling, and few enough to share well
SETTLING = 100  # rows in which a filter is expected to forget its start
LOOKAHEAD = 100  # rows past a block's end that inform its samples


class Diverged(ValueError):
    """A filter or a simulation left the range of finite numbers."""


class Piece(NamedTuple):
    """A sweep's results for one window."""

    window: Window
    states: Tensor  # (S, T, D)
    log_evidence: Tensor  # (T,)
    ess: Tensor  # (T,)
    cloud: Cloud  # the filter at the window's last row, if the series is a single trial


def sweep(
    model: Member, batch: Batch, smoother: Smoother, samples: int, seed: int, start: Cloud | None, causal: bool = False
) -> Sweep:
    """Run the predictive model, and refuse a result that is not finite."""
    predictive = auxiliary_model(model.transition, model.likelihood, batch, model.dtype)
    result = smoother.run(predictive, samples, seed, start=start, causal=causal)
    if not bool((result.log_evidence.sum() + result.states.sum()).isfinite()):
        raise Diverged(
            "The filter lost the state: these data are impossible under the model. Check that y and inputs have the "
            "training data's columns and units."
        )
    return result


def _block_rows(model: Member, smoother: Smoother, samples: int, causal: bool) -> int:
    size, channels = model.transition.state_dim, model.likelihood.output_dim
    if samples and not causal and model.transition.integrators and isinstance(smoother, ParticleSmoother):
        return 2 * LOOKAHEAD  # noiseless states tie paths to their ancestry, which thins out with length
    trace = getattr(smoother, "num_particles", size) * (3 * size + 3) if samples else 0
    return max(2 * LOOKAHEAD, BLOCK_VALUES // (trace + 3 * samples * (size + channels) + 20 * channels + 100))


def _side_by_side(model: Member, smoother: Smoother) -> bool:
    return isinstance(smoother, ParticleSmoother) and model.device.type == "cpu"


def similar_lengths(windows: list[Window], rows: int) -> Iterator[list[Window]]:
    """Trials of similar length, as many to a batch as `rows` allows."""
    group: list[Window] = []
    for window in sorted(windows, key=lambda w: w.stop):
        if group and ((len(group) + 1) * window.stop > rows or window.stop > 2 * group[0].stop):
            yield group
            group = []
        group.append(window)
    if group:
        yield group


def pieces(
    model: Member, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool = False
) -> Iterator[Piece]:
    """Sweep short trials together, and long ones block by block with the filter carried across."""
    rows = _block_rows(model, smoother, samples, causal)
    block = min(rows, SHARED_ROWS) if _side_by_side(model, smoother) else rows
    whole = min(rows, 4 * block)
    for group in similar_lengths([w for w in series.whole() if w.stop <= whole], rows):
        result = sweep(
            model, model.batch(series, group), smoother, samples, derive_seed(seed, group[0].trial), None, causal
        )
        for b, window in enumerate(group):
            kept = slice(window.stop)
            yield Piece(
                window, result.states[b, :, kept], result.log_evidence[b, kept], result.ess[b, kept], result.cloud
            )
    for window in (w for w in series.whole() if w.stop > whole):
        yield from _blocks(model, series, window.trial, block, _Job(smoother, samples, seed, causal))


class _Job(NamedTuple):
    smoother: Smoother
    samples: int
    seed: int
    causal: bool


class _Block(NamedTuple):
    piece: Piece
    entry: Cloud | None  # the filter that it began with
    seam: Tensor  # (S, D): its samples of the row before its first


def _block(model: Member, series: Series, window: Window, job: _Job, entry: Cloud | None) -> _Block:
    """Without an `entry`, it finds its own from the rows before it."""
    (trial, start, stop), (smoother, samples, seed, causal) = window, job
    seed, overlap = derive_seed(seed, trial, start), min(start, 1)

    def filtered(first: int, last: int, cloud: Cloud | None) -> Cloud:
        return sweep(model, model.batch(series, [Window(trial, first, last)]), smoother, 0, seed, cloud).cloud

    if entry is None and start:
        entry = filtered(max(0, start - SETTLING), start, None)
    end = stop if causal or not samples else min(stop + LOOKAHEAD, series.lengths[trial])
    result = sweep(
        model, model.batch(series, [Window(trial, start - overlap, end)]), smoother, samples, seed, entry, causal
    )
    cloud = result.cloud
    if end > stop:  # the filter at `stop`, which a long run-up finds as well as the whole block does
        late = filtered(stop - 4 * SETTLING, stop, None) if stop - start > 5 * SETTLING else None
        trusted = (
            late and isinstance(smoother, ParticleSmoother) and _agree(late, filtered(stop - SETTLING // 4, stop, None))
        )
        cloud = late if late and trusted else filtered(start - overlap, stop, entry)
    kept = slice(overlap, overlap + stop - start)
    parts = result.states[0, :, kept], result.log_evidence[0, kept], result.ess[0, kept]
    return _Block(Piece(window, *parts, cloud), entry, result.states[0, :, 0])


def _agree(first: Cloud, second: Cloud) -> bool:
    """Whether two filters are one, as far as their particles can tell."""
    (mean, covariance), (other_mean, other) = (moments(own.points, own.log_weights.exp()) for own in (first, second))
    variance, ratio = covariance.diagonal(dim1=-2, dim2=-1), (other / covariance).diagonal(dim1=-2, dim2=-1)
    return bool(((mean - other_mean).square() < 0.1 * variance).all() and (ratio.log().abs() < 0.4).all())


def _joined(states: Tensor, seam: Tensor, before: Tensor) -> Tensor:
    """A block's paths (S, T, D), each put after the earlier path whose end, `before` (S, D), its `seam` is nearest."""
    both = torch.cat([before, seam]).double().cpu()
    before, seam = ((both - both.mean(0)) / both.std(0).clamp_min(1e-12)).split(len(seam))
    if len(seam) > 2000:  # too many to pair off exactly
        axis = torch.linalg.eigh(seam.T @ seam)[1][:, -1]
        return states[(seam @ axis).argsort()[(before @ axis).argsort().argsort()]]
    return states[torch.from_numpy(linear_sum_assignment(torch.cdist(before, seam).square())[1])]


def _blocks(model: Member, series: Series, trial: int, rows: int, job: _Job) -> Iterator[Piece]:
    """A particle filter is slow and forgets its start, so its blocks run side by side. One that has not is redone."""
    windows = [
        Window(trial, start, min(start + rows, series.lengths[trial]))
        for start in range(0, series.lengths[trial], rows)
    ]
    apart = _side_by_side(model, job.smoother) and rows > 5 * SETTLING
    width, last = worker_count() if apart else 1, None
    for first in range(0, len(windows), width):
        group = windows[first : first + width]
        with own_the_cores() if apart else nullcontext():
            guesses = parallel_map(partial(_block, model, series, job=job, entry=None), group) if apart else [None]
        for window, block in zip(group, guesses, strict=True):
            if block is None or (last and block.entry and not _agree(last.cloud, block.entry)):
                block = _block(model, series, window, job, last and last.cloud)
            joins = last is not None and job.samples > 1 and not job.causal
            last = (
                block.piece._replace(states=_joined(block.piece.states, block.seam, last.states[:, -1]))
                if last and joins
                else block.piece
            )
            yield last


def log_probs(model: Member, series: Series, smoother: Smoother, seed: int) -> list[Tensor]:
    """One-step log densities (T,) for each trial."""
    results = [model.marker.new_empty(length) for length in series.lengths]
    for (trial, start, stop), _, log_evidence, _, _ in pieces(model, series, smoother, 0, seed):
        results[trial][start:stop] = log_evidence
    return results


def final_cloud(model: Member, series: Series, smoother: Smoother, seed: int) -> Cloud:
    """The filter after the last row of a single trial."""
    for piece in pieces(model, series, smoother, 0, seed):
        cloud = piece.cloud
    return cloud
