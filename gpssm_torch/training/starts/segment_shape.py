"""Whether a training step smooths all the data or some segments, and the shape of those.

A segment is smoothed with a buffer of rows on each side, which do not count. The buffer must outlast the filter's
memory of its start. An error in the start shrinks in each row by the spectral radius ρ of the filter's closed loop,
so that memory is −1 / log ρ rows.
"""

import math

import numpy as np
import torch

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.svi import segments
from gpssm_torch.training.refine.riccati import steady_filter
from gpssm_torch.training.settings import Settings

# Longer buffers and segments bias a step less, and make it cost more.
MEMORIES_PER_BUFFER = 3  # leaves e⁻³, a twentieth, of an error in the start
BUFFER_RANGE = (10, 100)  # rows
BUFFERS_PER_SEGMENT = 4
CHEAP_SEGMENT_ROWS = 100  # the least length of a segment, where rows are cheap
COSTLY_BATCH_ROWS = 6 * segments.SHORT_ROWS  # the longest trial that is smoothed whole, where rows are costly
WHOLE_TRIAL_ROWS = 300  # an experiment's trials of up to this length are never cut
UNKNOWN_MEMORY = 10.0  # rows, where the likelihood does not say how informative a row is

RADIUS_RANGE = (0.1, 0.999)  # keeps the memory positive and finite


def filter_memory(state_matrix: np.ndarray, information: np.ndarray, process: np.ndarray) -> float:
    """The rows over which a filter forgets its start, if each row adds this `information` (D, D) about the state."""
    # Channels of unit noise that give the same information.
    precisions, directions = np.linalg.eigh(information)
    emission_matrix = (directions * np.sqrt(precisions.clip(0))).T
    gain = steady_filter(state_matrix, emission_matrix, process, np.ones(len(precisions))).gain

    closed_loop = state_matrix  # from one filtered error to the next
    for channel, loading in enumerate(emission_matrix):
        closed_loop = closed_loop - np.outer(gain[:, channel], loading @ closed_loop)
    radius = np.abs(np.linalg.eigvals(closed_loop)).max()
    return -1 / math.log(np.clip(radius, *RADIUS_RANGE))


@torch.no_grad()
def _linear_memory(model: GPSSM, pilot: Series) -> float:
    """The memory of the filter of the model's linear part."""
    transition = model.transition
    information = model.likelihood.information(model.batch(pilot, pilot.whole()))
    if information is None:
        return UNKNOWN_MEMORY
    state_matrix = dense(transition.linear[:, : transition.state_dim])
    process = np.diag(np.pad(dense(transition.log_noise.exp()), (transition.integrators, 0)))
    matrices = (state_matrix, dense(information), process)
    if not all(np.isfinite(matrix).all() for matrix in matrices):  # training reports such a model
        return UNKNOWN_MEMORY
    return filter_memory(*matrices)


def _smooths_everything(series: Series, settings: Settings, cheap_rows: bool) -> bool:
    if settings.mode != "auto":
        return settings.mode == "batch"
    if settings.segment_length or settings.num_segments or settings.buffer:
        return False
    return segments.suits_batch(series) and (cheap_rows or max(series.lengths) <= COSTLY_BATCH_ROWS)


def _default_length(model: GPSSM, series: Series, buffer: int, cheap_rows: bool) -> int:
    longest_trial = max(series.lengths)
    is_experiment = model.likelihood.counts and len(series.lengths) >= segments.MANY_TRIALS
    if is_experiment and longest_trial <= WHOLE_TRIAL_ROWS:
        return longest_trial
    shortest = CHEAP_SEGMENT_ROWS if cheap_rows else segments.SHORT_ROWS
    return min(max(shortest, BUFFERS_PER_SEGMENT * buffer), longest_trial)


def choose_segments(model: GPSSM, series: Series, settings: Settings, cheap_rows: bool) -> segments.Segments | None:
    """The shape of an SVI step, or None to smooth all the data in each step.

    Unless the smoother has `cheap_rows`, each row costs dozens of calls to PyTorch, and segments are kept short.
    """
    if _smooths_everything(series, settings, cheap_rows):
        return None

    buffer = settings.buffer
    if not buffer:
        sessions = zip(model.sessions(), series.by_session(), strict=True)
        memory = max(_linear_memory(session, segments.pilot(part)) for session, part in sessions if part.lengths)
        buffer = int(np.clip(MEMORIES_PER_BUFFER * memory, *BUFFER_RANGE))

    length = settings.segment_length
    if not length:
        length = _default_length(model, series, buffer, cheap_rows)

    number = settings.num_segments
    if not number:
        step_rows = min(segments.STEP_ROWS, max(sum(part.lengths) for part in series.by_session()))
        number = 2 * math.ceil(step_rows / length / 2)  # rounded up to an even number
    return segments.Segments(int(length), int(number), int(buffer))
