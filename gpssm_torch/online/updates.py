"""Online learning: the paper's section 5, with forgetting and inducing points that follow the state."""

import warnings
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import ranges, sweeps
from gpssm_torch.online.absorb import Absorber
from gpssm_torch.online.cusum import listen
from gpssm_torch.online.review import densities, new_online_state, review
from gpssm_torch.online.row_sweep import RowSweeper
from gpssm_torch.online.snapshot import Snapshot
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import own_the_cores
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud, Sweep
from gpssm_torch.ssm.stream import Cusum, Stream

BLOCK = 100  # rows between reviews. A long chunk is learned in such blocks, each with what the earlier ones taught
SAMPLES = 8
MOST_SKIPPED = 1000  # steps between two chunks. More would leave the filter knowing no less
WARM_UP = 500  # rows from the end of the training data that start the stream

_sweepers: WeakKeyDictionary[Member, RowSweeper | None] = WeakKeyDictionary()  # apart, so that no copy shares one


def begin_stream(model: Member, series: Series, seed: int) -> None:
    """Give the model a stream that continues the last trial."""
    length = series.lengths[-1]
    tail = series.select([Window(len(series.lengths) - 1, max(0, length - WARM_UP), length)])
    sweep = sweeps.sweep(model, batch := model.batch(tail, tail.whole()), model.smoother, 0, seed, None)
    kept = slice(-model.likelihood.history_length - 1, None)
    outputs, inputs = (torch.from_numpy(np.array(part[0][kept], float)) for part in (tail.outputs, tail.inputs))
    model.stream = Stream(sweep.cloud.points.cpu(), sweep.cloud.log_weights.cpu(), outputs, inputs, 0)
    model.online_state = new_online_state(
        model, listen(Cusum(), *densities(model, batch, sweep.log_evidence[0].tolist()), 0)[0]
    )


def _sweep_last(
    model: Member, outputs: Tensor, inputs: Tensor, count: int, start: tuple[Tensor, Tensor] | None, seed: int
) -> tuple[Batch, Sweep]:
    """The last `count` rows, from the filter at the row before them, or else from p(x₀)."""
    length, rows = len(outputs), Series([outputs.numpy()], [inputs.numpy()])
    batch = model.batch(rows, [Window(0, length - count - (start is not None), length)])
    cloud = start and Cloud(*(part.to(model.device, model.dtype) for part in start))
    # The predictive model, not the auxiliary one: the trace penalty would keep the state out of new regions.
    return batch, sweeps.sweep(model, batch, model.smoother, SAMPLES, seed, cloud)


def _review(model: Member, forgetting: float, seed: int, swept: tuple[Batch, Sweep] | None = None) -> None:
    if model.stream is None or model.online_state is None or not model.online_state.pending:
        return
    seed = derive_seed(seed, model.stream.rows, 1)
    batch, sweep = swept or _sweep_last(
        model, *model.stream[2:4], len(model.online_state.pending), model.online_state.anchor, seed
    )
    review(model, batch, sweep, forgetting, seed)
    kept = slice(-model.likelihood.history_length - 1, None)
    model.stream = model.stream._replace(outputs=model.stream.outputs[kept], inputs=model.stream.inputs[kept])


def _learn_block(model: Member, series: Series, joined: bool, forgetting: float, follow: bool, seed: int) -> None:
    """`series` is one trial, of no more rows than complete a block."""
    old, online_state, count = model.stream, model.online_state, series.lengths[0]
    assert online_state is not None
    outputs, inputs = (torch.from_numpy(np.array(part[0], float)) for part in (series.outputs, series.inputs))
    start, rows = old[:2] if old and joined else None, old.rows if old else 0
    if old and joined:
        outputs, inputs = torch.cat([old.outputs, outputs]), torch.cat([old.inputs, inputs])
    batch, sweep = _sweep_last(model, outputs, inputs, count, start, derive_seed(seed, rows))
    if batch.lengths[0] > 1:
        before, after, controls = map(dense, (sweep.states[0, :, :-1], sweep.successors[0], batch.inputs[0, :-1]))
        Absorber(model.transition).add(before, after, controls, forgetting, follow)
    model.stream = Stream(sweep.cloud.points.cpu(), sweep.cloud.log_weights.cpu(), outputs, inputs, rows + count)
    model.online_state = online_state._replace(
        pending=online_state.pending + sweep.log_evidence[0, -count:].tolist(),
        anchor=online_state.anchor if start else None,
    )
    if len(model.online_state.pending) == BLOCK:
        _review(model, forgetting, seed, (batch, sweep) if count == BLOCK else None)


def _learn_row(model: Member, series: Series, forgetting: float, follow: bool, seed: int) -> bool:
    """`_learn_block` for one row, on a sweep that stays packed. If it returns False, it has changed nothing."""
    stream, sweeper = model.stream, _sweepers.get(model)
    if sweeper is None or not sweeper.serves(model):
        _sweepers[model] = sweeper = RowSweeper.of(model, SAMPLES)
    if stream is None or sweeper is None or model.online_state is None:
        return False
    outputs = np.concatenate([stream.outputs.numpy(), series.outputs[0]])
    inputs = np.concatenate([stream.inputs.numpy(), series.inputs[0]])
    kept = slice(-model.likelihood.history_length - 2, None)
    start = dense(stream.points)[0], dense(stream.log_weights)[0]
    if (cloud := sweeper.sweep(start, outputs[kept], inputs, derive_seed(seed, stream.rows))) is None:
        return False
    sweeper.learn(forgetting, follow)
    points, log_weights, *rows = map(torch.from_numpy, (cloud[0][None], cloud[1][None], outputs, inputs))
    model.stream = Stream(points, log_weights, rows[0], rows[1], stream.rows + 1)
    model.online_state = model.online_state._replace(
        pending=[*model.online_state.pending, float(sweeper.results.log_evidence[1])]
    )
    return True


def _learn_trials(
    model: Member, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int
) -> None:
    model.online_state = model.online_state or new_online_state(model, Cusum())
    for trial, length in enumerate(series.lengths):
        start, joined = 0, trial == 0 and not new_sequence
        if not joined:
            _review(model, forgetting, seed)
        while start < length:
            stop = min(start + BLOCK - len(model.online_state.pending), length)
            _learn_block(model, series.select([Window(trial, start, stop)]), joined, forgetting, follow, seed)
            start, joined = stop, True


def update(model: Member, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> float:
    """See `GPSSM.update`. Whatever goes wrong, Ctrl-C included, the model is put back as it was."""
    series = series if new_sequence else _after_gap(model, series)
    quick = (
        series.lengths == [1]
        and not new_sequence
        and model.online_state is not None
        and len(model.online_state.pending) < BLOCK - 1
    )
    snapshot, known = Snapshot(model, whole=not quick), model.record.get("changes", [])
    continued = None if new_sequence else model.recent_inputs
    given, series = series, series.delayed(model.delay, continued)
    try:
        if not quick or not _learn_row(model, series, forgetting, follow, seed):
            with own_the_cores():  # threads only stall on matrices this small
                _learn_trials(model, series, new_sequence, forgetting, follow, seed)
    except BaseException:
        snapshot.restore()
        raise
    remember_inputs(model, given, continued if len(given.lengths) == 1 else None)
    remember_end(model, given)
    ranges.widen(model, given)
    if rows_seen := [row for row in model.record.get("changes", ()) if row not in known]:
        remedy = "The model is learning it afresh" if forgetting < 1 else "To let go of the past, pass forgetting=0.998"
        places = ", ".join(map(str, rows_seen))
        where = f"row {places} of the stream, counted from the end of training"
        warnings.warn(f"The system seems to have changed at {where}. {remedy}.", stacklevel=4)
    rows, total = sum(given.lengths), model.record.get("rows", 0) + (model.stream.rows if model.stream else 0)
    return forgetting**rows * (1 - rows / total)


def _instant(time: Any) -> float:
    return float(time.value / 1e9 if hasattr(time, "value") else time)


def remember_end(model: Member, series: Series) -> None:
    """The time of the stream's last row, if it has one."""
    if clock := series.labels and series.labels[-1].clock:
        model.record["end"] = _instant(clock.at(clock.ticks[-1:])[0])
    else:
        model.record.pop("end", None)


def _after_gap(model: Member, series: Series) -> Series:
    """With an unobserved row in front for each step that has been skipped since the stream's last row."""
    clock, end = series.labels[0].clock if series.labels else None, model.record.get("end")
    if clock is None or end is None or model.stream is None:
        return series
    if _instant(clock.times[0]) <= end:
        warnings.warn(
            f"This chunk starts at {clock.times[0]}, which is not after the stream's last row. "
            "If it does not continue the stream, pass new_sequence=True.",
            stacklevel=5,
        )
        return series
    count, half = 0, (_instant(clock.times[0]) - _instant(clock.at(np.array([-1]))[0])) / 2
    if _instant(clock.times[0]) > end + 3 * half:
        count = sum(_instant(time) > end + half for time in clock.at(-np.arange(1, MOST_SKIPPED + 1)))
    last = model.stream.inputs.numpy()[-1:] if model.recent_inputs is None else model.recent_inputs[-1:]
    outputs = np.concatenate([np.full((count, series.output_dim), np.nan), series.outputs[0]])
    inputs = np.concatenate([last.repeat(count, 0), series.inputs[0]])
    return replace(series, outputs=[outputs, *series.outputs[1:]], inputs=[inputs, *series.inputs[1:]])


def remember_inputs(model: Member, series: Series, before: np.ndarray | None = None) -> None:
    """Keep the stream's last inputs, which have yet to act."""
    if longest := max(model.delay, default=0):
        last = np.array(series.inputs[-1][-longest:], float)
        model.recent_inputs = last if before is None else np.concatenate([before, last])[-longest:]
