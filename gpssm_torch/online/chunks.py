"""Smoothing a chunk of the stream from the filter at the row before it, and adding it to q(u).

The stream is cut into blocks of equal length, however it arrives, and each block is reviewed when it is full or its
trial ends. A long chunk is thus learned block by block, each with what the earlier ones have taught.

Rows are smoothed under the predictive model. The trace penalty of the paper's auxiliary model would keep the state out
of new regions, which are where there is most to learn.
"""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import sweeps
from gpssm_torch.online.absorb import Absorber
from gpssm_torch.online.review import new_online_state, review
from gpssm_torch.online.row_sweep import SWEPT_ROWS, RowSweeper
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud, Sweep
from gpssm_torch.ssm.stream import Cusum, StoredCloud, Stream

# These are judgements.
BLOCK_ROWS = 100  # shorter blocks notice a change sooner, and make reviews noisier and more frequent
NUM_SAMPLES = 8  # paths from each sweep. More make the statistics less noisy, and a row slower

_REVIEW_SEED_KEY = 1  # keeps a review's random numbers apart from those of the rows after it

# Held outside the models, so that no copy of one shares a sweeper.
_sweepers: WeakKeyDictionary[Member, RowSweeper | None] = WeakKeyDictionary()


def as_stream_rows(values: np.ndarray) -> Tensor:
    """A float64 copy, which the user's later changes to `values` do not reach."""
    return torch.from_numpy(np.array(values, float))


def context_rows(model: Member) -> int:
    """How many rows the next one depends on: the one that its step starts from, and that row's spike history."""
    return model.likelihood.history_length + 1


def learn_trials(model: Member, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> None:
    """Learn any chunk. Only its first trial can continue the stream."""
    if model.online_state is None:
        model.online_state = new_online_state(model, Cusum())
    for trial, length in enumerate(series.lengths):
        continues = trial == 0 and not new_sequence
        if not continues:
            review_pending(model, forgetting, seed)
        start = 0
        while start < length:
            room_in_block = BLOCK_ROWS - len(model.online_state.pending)
            stop = min(start + room_in_block, length)
            _learn_within_block(model, series.select([Window(trial, start, stop)]), continues, forgetting, follow, seed)
            start = stop
            continues = True


def _learn_within_block(
    model: Member, series: Series, continues: bool, forgetting: float, follow: bool, seed: int
) -> None:
    """Learn one trial, of no more rows than complete the present block."""
    state = model.online_state
    assert state is not None
    stream = model.stream
    earlier_rows = 0 if stream is None else stream.rows
    new_rows = series.lengths[0]
    outputs = as_stream_rows(series.outputs[0])
    inputs = as_stream_rows(series.inputs[0])
    if continues and stream is not None:
        start = stream.cloud
        outputs = torch.cat([stream.outputs, outputs])
        inputs = torch.cat([stream.inputs, inputs])
    else:
        start = None
        state = state._replace(anchor=None)

    batch, sweep = _sweep_last_rows(model, outputs, inputs, new_rows, start, derive_seed(seed, earlier_rows))
    _absorb_sweep(model, batch, sweep, forgetting, follow)

    cloud = sweep.cloud
    model.stream = Stream(cloud.points.cpu(), cloud.log_weights.cpu(), outputs, inputs, earlier_rows + new_rows)
    log_densities = sweep.log_evidence[0, -new_rows:].tolist()
    model.online_state = state._replace(pending=state.pending + log_densities)
    if new_rows == BLOCK_ROWS:
        review_pending(model, forgetting, seed, swept=(batch, sweep))
    elif len(model.online_state.pending) == BLOCK_ROWS:
        review_pending(model, forgetting, seed)


def _sweep_last_rows(
    model: Member, outputs: Tensor, inputs: Tensor, count: int, start: StoredCloud | None, seed: int
) -> tuple[Batch, Sweep]:
    """Smooth the last `count` rows, from the filter at the row before them, or without a `start` from p(x₀)."""
    first_row = len(outputs) - count
    cloud = None
    if start is not None:
        first_row -= 1
        points, log_weights = start
        cloud = Cloud(points.to(model.device, model.dtype), log_weights.to(model.device, model.dtype))
    series = Series([outputs.numpy()], [inputs.numpy()])
    batch = model.batch(series, [Window(0, first_row, len(outputs))])
    return batch, sweeps.sweep(model, batch, model.smoother, NUM_SAMPLES, seed, cloud)


def _absorb_sweep(model: Member, batch: Batch, sweep: Sweep, forgetting: float, follow: bool) -> None:
    if batch.lengths[0] == 1 or model.transition.is_frozen:  # one row alone holds no step
        return
    states = dense(sweep.states[0, :, :-1])
    successors = dense(sweep.successors[0])
    inputs = dense(batch.inputs[0, :-1])
    Absorber(model.transition).add(states, successors, inputs, forgetting, follow)


def review_pending(model: Member, forgetting: float, seed: int, swept: tuple[Batch, Sweep] | None = None) -> None:
    """Review any pending rows, and drop them from the stream. They are smoothed together, unless already `swept` so."""
    state = model.online_state
    if model.stream is None or state is None or not state.pending:
        return
    review_seed = derive_seed(seed, model.stream.rows, _REVIEW_SEED_KEY)
    if swept is None:
        stream = model.stream
        swept = _sweep_last_rows(model, stream.outputs, stream.inputs, len(state.pending), state.anchor, review_seed)
    batch, sweep = swept
    review(model, batch, sweep, forgetting, review_seed)

    context = slice(-context_rows(model), None)
    model.stream = model.stream._replace(outputs=model.stream.outputs[context], inputs=model.stream.inputs[context])


def is_lone_row(model: Member, series: Series, new_sequence: bool) -> bool:
    """Whether the chunk is one row that continues the stream, and brings on no review."""
    if new_sequence or series.lengths != [1] or model.online_state is None:
        return False
    return len(model.online_state.pending) + 1 < BLOCK_ROWS


def learn_lone_row(model: Member, series: Series, forgetting: float, follow: bool, seed: int) -> bool:
    """As `learn_trials`, on a sweep that stays packed. If it returns False, it could not, and has changed nothing."""
    stream = model.stream
    state = model.online_state
    sweeper = _current_sweeper(model)
    if stream is None or state is None or sweeper is None:
        return False
    outputs = np.concatenate([stream.outputs.numpy(), series.outputs[0]])
    inputs = np.concatenate([stream.inputs.numpy(), series.inputs[0]])
    needed_outputs = outputs[-(model.likelihood.history_length + SWEPT_ROWS) :]
    start = dense(stream.points)[0], dense(stream.log_weights)[0]
    cloud = sweeper.sweep(start, needed_outputs, inputs, derive_seed(seed, stream.rows))
    if cloud is None:
        return False
    if not model.transition.is_frozen:
        sweeper.learn(forgetting, follow)

    points, log_weights = cloud
    model.stream = Stream(
        points=torch.from_numpy(points[None]),
        log_weights=torch.from_numpy(log_weights[None]),
        outputs=torch.from_numpy(outputs),
        inputs=torch.from_numpy(inputs),
        rows=stream.rows + 1,
    )
    model.online_state = state._replace(pending=[*state.pending, sweeper.log_density])
    return True


def _current_sweeper(model: Member) -> RowSweeper | None:
    sweeper = _sweepers.get(model)
    if sweeper is None or not sweeper.is_current(model):
        sweeper = RowSweeper.of(model, NUM_SAMPLES)
        _sweepers[model] = sweeper
    return sweeper
