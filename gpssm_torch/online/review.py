"""The review of a block of rows: a step in θ, and a look for a change."""

from typing import cast

import numpy as np
import torch

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series
from gpssm_torch.inference import sweeps
from gpssm_torch.online.cusum import STIRRED, listen
from gpssm_torch.online.recursive import learn_parameters, prior_moments
from gpssm_torch.online.refit import SETTLING, relearn
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Sweep
from gpssm_torch.ssm.record import Record
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.stream import Cusum, OnlineState

FEWEST_AFRESH, MOST_AFRESH = 50, 1000  # rows
MOST_CHANGES = 100  # that the record keeps


def new_online_state(model: Member, alarm: Cusum) -> OnlineState:
    rows, stream = float(model.record.get("rows", 500)), model.stream
    return OnlineState(stream and stream[:2], [], rows, prior_moments(model), rows, alarm, [])


def densities(model: Member, batch: Batch, scores: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The `scores` of a batch's last T rows without a transform's Jacobian, and how many values each row has."""
    skip, values, warp = batch.lengths[0] - len(scores), np.array(scores), model.likelihood.warp
    outputs = batch.outputs[0, skip:]
    if warp:
        values = values - warp.log_slope(model.likelihood.restore(outputs)).nansum(-1).cpu().numpy()
    observed = (~outputs.isnan()).sum(-1).cpu().numpy()
    observed[: 0 if skip else min(SETTLING, len(observed) // 2)] = 0
    return values, observed


def _last_rows(trials: list[tuple[torch.Tensor, torch.Tensor]], count: int) -> list[tuple[torch.Tensor, torch.Tensor]]:
    kept: list[tuple[torch.Tensor, torch.Tensor]] = []
    for outputs, inputs in reversed(trials):
        if count > 0:
            kept, count = [(outputs[-count:].clone(), inputs[-count:].clone()), *kept], count - len(outputs)
    return kept


def review(model: Member, batch: Batch, sweep: Sweep, forgetting: float, seed: int) -> None:
    """Of the stream's pending rows, which `batch` holds, after one earlier row unless they begin a trial."""
    online_state, stream = model.online_state, model.stream
    assert online_state is not None and stream is not None
    count, recent = len(online_state.pending), [*online_state.recent]
    fresh = stream.outputs[-count:], stream.inputs[-count:]
    if online_state.anchor and recent:
        outputs, inputs = recent.pop()
        fresh = torch.cat([outputs, fresh[0]]), torch.cat([inputs, fresh[1]])
    alarm, onset = listen(online_state.alarm, *densities(model, batch, online_state.pending), stream.rows - count)
    online_state = online_state._replace(alarm=alarm)
    if onset is not None:
        model.record = model.record | {"changes": [*model.record.get("changes", ()), onset][-MOST_CHANGES:]}
        online_state = online_state._replace(
            noise_weight=0.0, changed_at=onset, due=FEWEST_AFRESH * (forgetting < 1), relearned=False
        )
    since = min(stream.rows - online_state.changed_at, MOST_AFRESH)
    suspects = [stream.rows - row for row, total in zip(alarm.onsets, alarm.sums, strict=True) if total > STIRRED]
    recent = _last_rows([*recent, fresh], min(max([since * bool(online_state.due), 1, *suspects]), MOST_AFRESH))
    online_state = online_state._replace(anchor=stream[:2], pending=[], recent=recent)
    if 0 < online_state.due <= since and forgetting < 1:
        online_state = online_state._replace(
            due=min(2 * since, MOST_AFRESH) * (since < min(MOST_AFRESH, 2 / (1 - forgetting)))
        )
        trials = _last_rows(recent, since)
        series = Series([y.numpy() for y, _ in trials], [u.numpy() for _, u in trials])
        if max(series.lengths) > 1 and relearn(model, series, online_state.relearned, seed):
            cloud = sweeps.final_cloud(model, series.select(series.whole()[-1:]), model.smoother, seed)
            model.stream = stream._replace(points=cloud.points, log_weights=cloud.log_weights)
            model.record = cast(Record, {key: value for key, value in model.record.items() if key != "validation"})
            model.online_state = online_state._replace(
                anchor=model.stream[:2],
                weight=since,
                noise_weight=since,
                moments=prior_moments(model),
                alarm=Cusum(),
                relearned=True,
            )
            return
    if batch.lengths[0] > 1:
        samples = Samples.of(
            batch, sweep.states, sweep.successors, torch.ones(1, batch.lengths[0], dtype=torch.float64)
        )
        online_state = learn_parameters(model, online_state, samples, forgetting)
    model.online_state = online_state
