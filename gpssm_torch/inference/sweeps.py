"""Filtering and smoothing with one trained member, over series of any length in bounded memory.

A sweep is one run of a smoother over a batch. Short trials share a sweep. A long trial is cut into blocks, and the
filter at the end of each block starts the next.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference.joins import filters_agree, joined_paths
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import parallel_map, single_threaded_math, worker_count
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud, Smoother, Sweep

BLOCK_VALUES = 2**24  # about how many numbers one sweep may hold: 128 MiB
PARALLEL_ROWS = 2**13  # in a block that runs beside others: enough to pay for its burn-in, few enough to share well
BURN_IN = 100  # rows in which a filter is expected to forget its start. That is checked wherever it is relied on
LOOKAHEAD = 100  # rows past a block's end that inform its samples

LOST_STATE = (
    "The filter lost the state: these data are impossible under the model. Check that y and inputs have the "
    "training data's columns and units."
)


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
    member: Member,
    batch: Batch,
    smoother: Smoother,
    samples: int,
    seed: int,
    start: Cloud | None,
    causal: bool = False,
) -> Sweep:
    """Run the predictive model, and refuse a result that is not finite."""
    predictive = auxiliary_model(member.transition, member.likelihood, batch, member.dtype)
    result = smoother.run(predictive, samples, seed, start=start, causal=causal)
    total = result.log_evidence.sum() + result.states.sum()
    if not bool(total.isfinite()):
        raise Diverged(LOST_STATE)
    return result


def pieces(
    member: Member, series: Series, smoother: Smoother, samples: int, seed: int, causal: bool = False
) -> Iterator[Piece]:
    """Sweep every row of the series once."""
    affordable = affordable_rows(member, smoother, samples, causal)
    block_rows = affordable
    if _runs_in_parallel(member, smoother):
        block_rows = min(affordable, PARALLEL_ROWS)
    longest_uncut = min(affordable, 4 * block_rows)

    short_trials = [window for window in series.whole() if window.stop <= longest_uncut]
    for group in similar_lengths(short_trials, affordable):
        batch = member.batch(series, group)
        result = sweep(member, batch, smoother, samples, derive_seed(seed, group[0].trial), None, causal)
        for index, window in enumerate(group):
            yield _piece(window, result, index, slice(window.stop), result.cloud)

    for window in series.whole():
        if window.stop > longest_uncut:
            yield from _LongTrial(member, series, window.trial, smoother, samples, seed, causal).pieces(block_rows)


def log_probs(member: Member, series: Series, smoother: Smoother, seed: int) -> list[Tensor]:
    """One-step log densities (T,) for each trial."""
    results = [member.marker.new_empty(length) for length in series.lengths]
    for piece in pieces(member, series, smoother, 0, seed):
        window = piece.window
        results[window.trial][window.start : window.stop] = piece.log_evidence
    return results


def final_cloud(member: Member, series: Series, smoother: Smoother, seed: int) -> Cloud:
    """The filter after the last row of a single trial."""
    for piece in pieces(member, series, smoother, 0, seed):
        cloud = piece.cloud
    return cloud


def similar_lengths(trials: list[Window], rows: int) -> Iterator[list[Window]]:
    """Whole trials in groups, each of which pads to at most `rows` rows, and no trial to over twice its length."""
    group: list[Window] = []
    for trial in sorted(trials, key=lambda window: window.stop):
        padded_rows = (len(group) + 1) * trial.stop
        if group and (padded_rows > rows or trial.stop > 2 * group[0].stop):
            yield group
            group = []
        group.append(trial)
    if group:
        yield group


def affordable_rows(member: Member, smoother: Smoother, samples: int, causal: bool) -> int:
    """The most rows that one sweep may take."""
    shortest = 2 * LOOKAHEAD
    draws_paths = samples > 0 and not causal
    if draws_paths and member.transition.integrators and isinstance(smoother, ParticleSmoother):
        return shortest  # noiseless states tie paths to their ancestry, which thins out with length
    states = member.transition.state_dim
    channels = member.likelihood.output_dim
    values_per_row = 3 * samples * (states + channels) + 20 * channels + 100
    if samples:  # the backward pass needs every row's particles, or its covariances
        values_per_row += getattr(smoother, "num_particles", states) * (3 * states + 3)
    return max(shortest, BLOCK_VALUES // values_per_row)


def _runs_in_parallel(member: Member, smoother: Smoother) -> bool:
    return isinstance(smoother, ParticleSmoother) and member.device.type == "cpu"


def _piece(window: Window, result: Sweep, index: int, rows: slice, cloud: Cloud) -> Piece:
    return Piece(
        window, result.states[index, :, rows], result.log_evidence[index, rows], result.ess[index, rows], cloud
    )


class _Block(NamedTuple):
    piece: Piece
    entry: Cloud | None  # the filter that it began with
    overlap: Tensor  # (S, D): its samples of the row before its first


@dataclass(frozen=True)
class _LongTrial:
    """A trial that is swept in blocks.

    A particle filter is slow, and forgets its start. So its blocks run in parallel, each from a burn-in of its own.
    A block whose start disagrees with the end of the one before it is swept again from there.
    """

    member: Member
    series: Series
    trial: int
    smoother: Smoother
    samples: int
    seed: int
    causal: bool

    @property
    def length(self) -> int:
        return self.series.lengths[self.trial]

    def pieces(self, block_rows: int) -> Iterator[Piece]:
        starts = range(0, self.length, block_rows)
        windows = [Window(self.trial, start, min(start + block_rows, self.length)) for start in starts]
        in_parallel = _runs_in_parallel(self.member, self.smoother) and block_rows > 5 * BURN_IN
        group_size = worker_count() if in_parallel else 1
        previous = None
        for first in range(0, len(windows), group_size):
            group = windows[first : first + group_size]
            guesses: Sequence[_Block | None] = [None]
            if in_parallel:
                with single_threaded_math():
                    guesses = parallel_map(self._block, group)
            for window, guess in zip(group, guesses, strict=True):
                previous = self._following(previous, window, guess)
                yield previous

    def _following(self, previous: Piece | None, window: Window, guess: _Block | None) -> Piece:
        """The piece after the `previous` one: the `guess` if that began where it should have."""
        if previous is None:
            return (guess or self._block(window)).piece
        if guess is not None and guess.entry is not None and filters_agree(previous.cloud, guess.entry):
            block = guess
        else:
            block = self._block(window, previous.cloud)
        if self.causal or self.samples <= 1:
            return block.piece
        states = joined_paths(block.piece.states, block.overlap, previous.states[:, -1])
        return block.piece._replace(states=states)

    def _block(self, window: Window, entry: Cloud | None = None) -> _Block:
        """From the filter at the row before the window. Without that `entry`, a burn-in finds one."""
        seed = derive_seed(self.seed, self.trial, window.start)
        if entry is None and window.start > 0:
            entry = self._filter(max(0, window.start - BURN_IN), window.start, None, seed)
        first = max(0, window.start - 1)
        last = window.stop
        if self.samples and not self.causal:
            last = min(window.stop + LOOKAHEAD, self.length)
        batch = self.member.batch(self.series, [Window(self.trial, first, last)])
        result = sweep(self.member, batch, self.smoother, self.samples, seed, entry, self.causal)
        cloud = result.cloud if last == window.stop else self._filter_at_end(window, entry, seed)
        piece = _piece(window, result, 0, slice(window.start - first, window.stop - first), cloud)
        return _Block(piece, entry, result.states[0, :, 0])

    def _filter_at_end(self, window: Window, entry: Cloud | None, seed: int) -> Cloud:
        """For a block that was swept past its end. A long burn-in serves, if a short one agrees with it."""
        if isinstance(self.smoother, ParticleSmoother) and window.stop - window.start > 5 * BURN_IN:
            from_long = self._filter(window.stop - 4 * BURN_IN, window.stop, None, seed)
            from_short = self._filter(window.stop - BURN_IN // 4, window.stop, None, seed)
            if filters_agree(from_long, from_short):
                return from_long
        return self._filter(max(0, window.start - 1), window.stop, entry, seed)

    def _filter(self, start: int, stop: int, entry: Cloud | None, seed: int) -> Cloud:
        batch = self.member.batch(self.series, [Window(self.trial, start, stop)])
        return sweep(self.member, batch, self.smoother, 0, seed, entry).cloud
