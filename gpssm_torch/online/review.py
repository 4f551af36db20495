"""The review of a block of rows, which q(u) has already absorbed.

It first looks for a change of the system. After one, and if the stream forgets, the model is refitted to the rows since
the change each time that their number has doubled. In any other block, θ takes one recursive step.
"""

import numpy as np
import torch

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series
from gpssm_torch.inference import sweeps
from gpssm_torch.online.cusum import ONSET_THRESHOLD, detect_change
from gpssm_torch.online.recursive import learn_parameters, prior_moments
from gpssm_torch.online.refit import refit, settling_rows
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Sweep
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.stream import Cusum, OnlineState, StoredTrial, Stream

# These are judgements.
FEWEST_REFIT_ROWS = 50  # an earlier refit recovers sooner, and is likelier to fit noise
MOST_REFIT_ROWS = 1000  # bounds the time of a refit, and the rows that a model keeps
MOST_REFIT_MEMORIES = 2  # of 1 / (1 − forgetting) rows. By then forgetting has removed most of the old system
MOST_CHANGES = 100  # that the record keeps
ASSUMED_TRAINING_ROWS = 500  # the weight of what a model knows, if its record does not say


def new_online_state(model: Member, cusum: Cusum) -> OnlineState:
    """The state of a stream that has only the training rows behind it."""
    training_rows = float(model.record.get("rows", ASSUMED_TRAINING_ROWS))
    return OnlineState(
        anchor=None if model.stream is None else model.stream.cloud,
        pending=[],
        weight=training_rows,
        moments=prior_moments(model),
        noise_weight=training_rows,
        alarm=cusum,
        recent=[],
    )


def monitor(
    model: Member, cusum: Cusum, batch: Batch, log_densities: list[float], first_row: int
) -> tuple[Cusum, int | None]:
    """`detect_change` on the `log_densities` of a batch's last rows. If those are all its rows, they begin a trial."""
    earlier_rows = batch.lengths[0] - len(log_densities)
    outputs = batch.outputs[0, earlier_rows:]
    values = np.array(log_densities)
    warp = model.likelihood.warp
    if warp is not None:  # its Jacobian follows the outputs' level, which is no change of the system
        log_jacobians = warp.log_slope(model.likelihood.restore(outputs)).nansum(-1)
        values = values - log_jacobians.cpu().numpy()
    num_observed = (~outputs.isnan()).sum(-1).cpu().numpy()
    if earlier_rows == 0:
        num_observed[: settling_rows(len(num_observed))] = 0
    return detect_change(cusum, values, num_observed, first_row)


def review(model: Member, batch: Batch, sweep: Sweep, forgetting: float, seed: int) -> None:
    """Review the stream's pending rows. `batch` holds them, after one earlier row unless they begin a trial."""
    state = model.online_state
    stream = model.stream
    assert state is not None and stream is not None

    cusum, onset = monitor(model, state.alarm, batch, state.pending, stream.rows - len(state.pending))
    state = state._replace(alarm=cusum)
    if onset is not None:
        state = _note_change(model, state, onset, forgetting)
    state = _close_block(state, stream)

    rows_since_change = _rows_since_change(state, stream)
    if forgetting < 1 and 0 < state.due <= rows_since_change:
        state = state._replace(due=_next_refit(rows_since_change, forgetting))
        series = _as_series(_last_rows(state.recent, rows_since_change))
        has_steps = max(series.lengths) > 1
        if has_steps and refit(model, series, not state.relearned, seed):
            _resume_after_refit(model, state, stream, series, seed)
            return

    if batch.lengths[0] > 1:
        row_weights = torch.ones(1, batch.lengths[0], dtype=torch.float64)
        samples = Samples.of(batch, sweep.states, sweep.successors, row_weights)
        state = learn_parameters(model, state, samples, forgetting)
    model.online_state = state


def _note_change(model: Member, state: OnlineState, onset: int, forgetting: float) -> OnlineState:
    """Record a change, let the noises forget their past, and plan a refit if the stream forgets."""
    changes = [*model.record.get("changes", ()), onset]
    model.record = model.record | {"changes": changes[-MOST_CHANGES:]}  # a new record: a snapshot holds the old one
    due = FEWEST_REFIT_ROWS if forgetting < 1 else 0
    return state._replace(noise_weight=0.0, changed_at=onset, due=due, relearned=False)


def _rows_since_change(state: OnlineState, stream: Stream) -> int:
    """As many of them as a refit can take."""
    return min(stream.rows - state.changed_at, MOST_REFIT_ROWS)


def _next_refit(rows_since_change: int, forgetting: float) -> int:
    """`OnlineState.due`, after a refit to this many rows."""
    enough_rows = min(MOST_REFIT_ROWS, MOST_REFIT_MEMORIES / (1 - forgetting))
    if rows_since_change >= enough_rows:
        return 0
    return min(2 * rows_since_change, MOST_REFIT_ROWS)


def _close_block(state: OnlineState, stream: Stream) -> OnlineState:
    """Move the pending rows to the recent ones, and keep as many of those as a refit may come to need."""
    outputs = stream.outputs[-len(state.pending) :]
    inputs = stream.inputs[-len(state.pending) :]
    trials = list(state.recent)
    if state.anchor is not None and trials:  # the block continues the last trial
        earlier_outputs, earlier_inputs = trials.pop()
        outputs = torch.cat([earlier_outputs, outputs])
        inputs = torch.cat([earlier_inputs, inputs])
    trials.append((outputs, inputs))
    return state._replace(anchor=stream.cloud, pending=[], recent=_last_rows(trials, _rows_to_keep(state, stream)))


def _rows_to_keep(state: OnlineState, stream: Stream) -> int:
    """Back to the change that awaits a refit, and to the onset of any that the CUSUM suspects."""
    count = 1
    if state.due:
        count = max(count, _rows_since_change(state, stream))
    for onset, total in zip(state.alarm.onsets, state.alarm.sums, strict=True):
        if total > ONSET_THRESHOLD:
            count = max(count, stream.rows - onset)
    return min(count, MOST_REFIT_ROWS)


def _last_rows(trials: list[StoredTrial], count: int) -> list[StoredTrial]:
    """The last `count` rows of consecutive trials, copied so that the earlier rows can be freed."""
    kept: list[StoredTrial] = []
    for outputs, inputs in reversed(trials):
        if count <= 0:
            break
        kept.insert(0, (outputs[-count:].clone(), inputs[-count:].clone()))
        count -= len(outputs)
    return kept


def _as_series(trials: list[StoredTrial]) -> Series:
    return Series([outputs.numpy() for outputs, _ in trials], [inputs.numpy() for _, inputs in trials])


def _resume_after_refit(model: Member, state: OnlineState, stream: Stream, series: Series, seed: int) -> None:
    """Filter again under the model that was refitted to `series`, and drop what described the old one."""
    last_trial = series.select(series.whole()[-1:])
    cloud = sweeps.final_cloud(model, last_trial, model.smoother, seed)
    model.stream = stream._replace(points=cloud.points, log_weights=cloud.log_weights)

    model.record = model.record.copy()  # a snapshot holds the old one
    model.record.pop("validation", None)

    rows_since_change = _rows_since_change(state, stream)
    model.online_state = state._replace(
        anchor=model.stream.cloud,
        weight=rows_since_change,
        noise_weight=rows_since_change,
        moments=prior_moments(model),
        alarm=Cusum(),
        relearned=True,
    )
