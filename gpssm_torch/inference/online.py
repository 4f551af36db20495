"""Online learning: the paper's section 5, with forgetting and inducing points that follow the state."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch

from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import mixture, ranges, sweeps
from gpssm_torch.inference.absorb import Absorber
from gpssm_torch.inference.rows import RowSweeper
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import own_the_cores
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.parts import Parts, Stream
from gpssm_torch.ssm.protocol import Cloud

BLOCK = 100  # a long chunk is learned in blocks, each smoothed with what the earlier ones taught
SAMPLES = 8
WARM_UP = 500  # rows from the end of the training data that start the stream

_sweepers: WeakKeyDictionary[Parts, RowSweeper | None] = WeakKeyDictionary()  # apart, so that no copy shares one


def _stream_after(model: Parts, series: Series, stop: int, cloud: Cloud, rows: int) -> Stream:
    tail = slice(max(0, stop - model.likelihood.history_length - 1), stop)
    outputs, inputs = (torch.from_numpy(np.array(part[0][tail], float)) for part in (series.outputs, series.inputs))
    return Stream(cloud.points, cloud.log_weights, outputs, inputs, rows)


def stream_at_end(model: Parts, series: Series, seed: int) -> Stream:
    """A stream that continues the last trial."""
    length = series.lengths[-1]
    tail = series.select([Window(len(series.lengths) - 1, max(0, length - WARM_UP), length)])
    return _stream_after(model, tail, tail.lengths[0], sweeps.final_cloud(model, tail, model.smoother, seed), 0)


def _learn_block(model: Parts, series: Series, forgetting: float, follow: bool, seed: int, rows: int) -> None:
    stream, begin, cloud = model.stream, 0, None
    if stream is not None:
        begin, cloud = len(stream.outputs), Cloud(*(part.to(model.device, model.dtype) for part in stream[:2]))
        outputs = np.concatenate([stream.outputs.numpy(), series.outputs[0][:BLOCK]])
        inputs = np.concatenate([stream.inputs.numpy(), series.inputs[0][:BLOCK]])
        head = replace(series, outputs=[outputs], inputs=[inputs])
    else:
        head = series.select([Window(0, 0, min(BLOCK, series.lengths[0]))])
    window = Window(0, max(0, begin - 1), head.lengths[0])
    batch = model.batch(head, [window])
    # The predictive model, not the auxiliary one: the trace penalty would keep the state out of new regions.
    sweep = sweeps.sweep(model, batch, model.smoother, SAMPLES, derive_seed(seed, rows), cloud)
    if batch.lengths[0] > 1:
        steps = sweep.states[0, :, :-1], sweep.successors[0], batch.inputs[0, :-1]
        before, after, controls = map(dense, steps)
        Absorber(model.transition).add(before, after, controls, forgetting, follow)
    model.stream = _stream_after(model, head, window.stop, sweep.cloud, rows + window.stop - begin)


def _learn_row(model: Parts, series: Series, forgetting: float, follow: bool, seed: int) -> bool:
    """`_learn_block` for one row, on a sweep that stays packed. If it returns False, it has changed nothing."""
    stream, sweeper = model.stream, _sweepers.get(model)
    if sweeper is None or not sweeper.serves(model):
        _sweepers[model] = sweeper = RowSweeper.of(model, SAMPLES)
    if stream is None or sweeper is None:
        return False
    kept = slice(-model.likelihood.history_length - 2, None)
    outputs = np.concatenate([stream.outputs.numpy(), series.outputs[0]])[kept]
    inputs = np.concatenate([stream.inputs.numpy(), series.inputs[0]])[kept]
    start = dense(stream.points)[0], dense(stream.log_weights)[0]
    if (cloud := sweeper.sweep(start, outputs, inputs, derive_seed(seed, stream.rows))) is None:
        return False
    sweeper.learn(forgetting, follow)
    tail = slice(kept.start + 1, None)
    points, log_weights, *rows = map(torch.from_numpy, (cloud[0][None], cloud[1][None], outputs[tail], inputs[tail]))
    model.stream = Stream(points, log_weights, rows[0], rows[1], stream.rows + 1)
    return True


def _learn_trials(model: Parts, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> None:
    for trial, length in enumerate(series.lengths):
        for start in range(0, length, BLOCK):
            rows = model.stream.rows if model.stream else 0
            if start == 0 and (new_sequence or trial > 0):
                model.stream = None
            block = series.select([Window(trial, start, min(start + BLOCK, length))])
            _learn_block(model, block, forgetting, follow, seed, rows)


def update(model: Parts, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> None:
    """See `GPSSM.update`. Whatever goes wrong, Ctrl-C included, the model is put back as it was."""
    strategy, stream = model.transition.gp.variational_strategy, model.stream
    natural, points = strategy._variational_distribution, strategy.inducing_points
    saved = natural.natural_vec.clone(), natural.natural_mat.clone(), model.transition.doubt
    continued = None if new_sequence else model.recent_inputs
    given, series = series, series.delayed(model.delay, continued)
    try:
        if series.lengths != [1] or new_sequence or not _learn_row(model, series, forgetting, follow, seed):
            with own_the_cores():  # threads only stall on matrices this small
                _learn_trials(model, series, new_sequence, forgetting, follow, seed)
    except BaseException:
        strategy._variational_distribution, strategy.inducing_points, model.stream = natural, points, stream
        natural.natural_vec.copy_(saved[0])
        natural.natural_mat.copy_(saved[1])
        model.transition.doubt = saved[2]
        raise
    remember_inputs(model, given, continued if len(given.lengths) == 1 else None)
    ranges.widen(model, given)
    if model.others:
        rows, total = sum(given.lengths), model.record["rows"] + (model.stream.rows if model.stream else 0)
        mixture.fade(model, forgetting**rows * (1 - rows / total))


def remember_inputs(model: Parts, series: Series, before: np.ndarray | None = None) -> None:
    """Keep the stream's last inputs, which have yet to act."""
    if longest := max(model.delay, default=0):
        last = np.array(series.inputs[-1][-longest:], float)
        model.recent_inputs = last if before is None else np.concatenate([before, last])[-longest:]
