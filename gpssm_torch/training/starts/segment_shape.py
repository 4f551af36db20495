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
from gpssm_torch.svi import segments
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
RICCATI_STEPS = 200


@torch.no_grad()
def _filter_memory(model: GPSSM, pilot: Series) -> float:
    """The rows over which the filter of the model's linear part forgets its start."""
    transition = model.transition
    information = model.likelihood.information(model.batch(pilot, pilot.whole()))
    if information is None:
        return UNKNOWN_MEMORY

    state_matrix = transition.linear[:, : transition.state_dim]
    process_noise = torch.nn.functional.pad(transition.log_noise.exp(), (transition.integrators, 0)).diag()
    identity = torch.eye(transition.state_dim, dtype=torch.float64)
    covariance = identity
    for _ in range(RICCATI_STEPS):
        closed_loop = state_matrix @ torch.linalg.inv(identity + covariance @ information)
        covariance = closed_loop @ covariance @ state_matrix.T + process_noise

    eigenvalues = torch.linalg.eigvals(closed_loop.nan_to_num(1.0, 1.0, 1.0))
    radius = np.clip(float(eigenvalues.abs().max()), *RADIUS_RANGE)
    return -1 / math.log(radius)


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
        memory = _filter_memory(model, segments.pilot(series))
        buffer = int(np.clip(MEMORIES_PER_BUFFER * memory, *BUFFER_RANGE))

    length = settings.segment_length
    if not length:
        length = _default_length(model, series, buffer, cheap_rows)

    number = settings.num_segments
    if not number:
        step_rows = min(segments.STEP_ROWS, sum(series.lengths))
        number = 2 * math.ceil(step_rows / length / 2)  # rounded up to an even number
    return segments.Segments(int(length), int(number), int(buffer))
