"""Online learning: the paper's section 5, with forgetting and inducing points that follow the state."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from gpssm_torch import inference
from gpssm_torch.data.series import Series, Window
from gpssm_torch.gp.dynamics import join
from gpssm_torch.gp.transition import Transition
from gpssm_torch.one_row import RowLearner
from gpssm_torch.runtime import derive_seed, own_the_cores
from gpssm_torch.smoothers.fused.packing import dense
from gpssm_torch.smoothers.protocol import Cloud

if TYPE_CHECKING:
    from gpssm_torch.model import GPSSM

BLOCK = 100  # a long chunk is learned in blocks, each smoothed with what the earlier ones taught
SAMPLES = 8
MOST_INDUCING = 96
WARM_UP = 500  # rows from the end of the training data that start the stream

_row_learners: "WeakKeyDictionary[GPSSM, RowLearner | None]" = WeakKeyDictionary()  # apart, so that no copy shares one


class Stream(NamedTuple):
    """Where the stream stands: the filter at its last row, and its last rows (H + 1 at most) in the user's units."""

    points: Tensor  # (1, N, D)
    log_weights: Tensor  # (1, N)
    outputs: Tensor
    inputs: Tensor
    rows: int  # seen by `update`


def _stream_after(model: "GPSSM", series: Series, stop: int, cloud: Cloud, rows: int) -> Stream:
    tail = slice(max(0, stop - model.likelihood.history_length - 1), stop)
    outputs, inputs = (torch.from_numpy(np.array(part[0][tail], float)) for part in (series.outputs, series.inputs))
    return Stream(cloud.points, cloud.log_weights, outputs, inputs, rows)


def stream_at_end(model: "GPSSM", series: Series, seed: int) -> Stream:
    """A stream that continues the last trial."""
    length = series.lengths[-1]
    tail = series.select([Window(len(series.lengths) - 1, max(0, length - WARM_UP), length)])
    return _stream_after(model, tail, tail.lengths[0], inference.final_cloud(model, tail, model.smoother, seed), 0)


def strain(transition: Transition, residual: Tensor) -> Tensor:
    """The largest B / Q over the states (N,), from the unscaled B (K, N): how badly the inducing points cover."""
    amplitude = transition.gp.frozen_basis().amplitude
    return (residual * (amplitude**2 / transition.log_noise.exp()).unsqueeze(-1)).amax(0)


def _strain_limit(transition: Transition) -> float:
    return max(0.25, 2 * float(transition.coverage))


def _follow(transition: Transition, visited: Tensor, limit: float) -> None:
    """Add inducing points among `visited` (N, P) until all are covered. When full, the most redundant one goes."""
    gp, strategy = transition.gp, transition.gp.variational_strategy
    for _ in range(8):
        old = gp.frozen_basis()
        residual = old.project(visited)[1]
        worst = int(strain(transition, residual).argmax())
        if strain(transition, residual)[worst] <= limit:
            return
        kept = torch.arange(len(old.points), device=visited.device)
        if len(kept) >= MOST_INDUCING:
            # Each point's variance given the others is the reciprocal of its diagonal entry in the inverse.
            redundancy = old.whiten.square().sum(1).mean(0)
            if 1 / redundancy.max() >= residual[:, worst].mean():
                return
            kept = kept[kept != redundancy.argmax()]
        statistics = strategy.absorbed()
        strategy.resize(torch.cat([old.points[kept], visited[worst, None]]))
        partners = old.points.new_zeros(len(old.points), len(kept) + 1)
        partners[:, :-1] = torch.eye(len(old.points), dtype=partners.dtype, device=partners.device)[:, kept]
        strategy.set_optimum(gp.basis().transport(statistics, old, torch.zeros_like(statistics.shift), partners))


def absorb(transition: Transition, z: Tensor, successors: Tensor, forgetting: float, follow: bool) -> None:
    """Add S samples of T transitions, from z (S, T, P) to `successors` (S, T, D), to the natural parameters."""
    samples, steps = z.shape[:2]
    flat, basis = z.flatten(0, 1), transition.gp.frozen_basis()
    features, residual = basis.project(flat)
    limit = _strain_limit(transition)
    if follow and float(strain(transition, residual).max()) > limit:
        _follow(transition, z.mean(0), limit)
        basis = transition.gp.frozen_basis()
        features, residual = basis.project(flat)
    ages = np.tile(np.arange(steps - 1, -1, -1), samples)
    weights = torch.from_numpy(forgetting**ages / samples).to(flat)
    statistics, _ = transition.evidence(basis, flat, successors.flatten(0, 1), weights, (features, residual))
    transition.gp.variational_strategy.add(statistics, forgetting**steps)


def _learn_block(model: "GPSSM", series: Series, forgetting: float, follow: bool, seed: int, rows: int) -> None:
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
    sweep = inference.sweep(model, batch, model.smoother, SAMPLES, derive_seed(seed, rows), cloud)
    if batch.lengths[0] > 1:
        z = join(sweep.states[0, :, :-1].double(), batch.inputs[0, :-1])
        absorb(model.transition, z, sweep.successors[0].double(), forgetting, follow)
    model.stream = _stream_after(model, head, window.stop, sweep.cloud, rows + window.stop - begin)


def _learn_row(model: "GPSSM", series: Series, forgetting: float, follow: bool, seed: int) -> bool:
    """The quick way to continue the stream by one row. If it returns False, it has changed nothing."""
    stream, learner = model.stream, _row_learners.get(model)
    if learner is None or not learner.serves(model):
        _row_learners[model] = learner = RowLearner.of(model, SAMPLES)
    if stream is None or learner is None:
        return False
    kept = slice(-model.likelihood.history_length - 2, None)
    outputs = np.concatenate([stream.outputs.numpy(), series.outputs[0]])[kept]
    inputs = np.concatenate([stream.inputs.numpy(), series.inputs[0]])[kept]
    start, limit = (dense(stream.points)[0], dense(stream.log_weights)[0]), _strain_limit(model.transition)
    cloud = learner.learn(
        start, outputs, inputs, forgetting, limit if follow else np.inf, derive_seed(seed, stream.rows)
    )
    if cloud is None:
        return False
    tail = slice(kept.start + 1, None)
    points, log_weights, *rows = map(torch.from_numpy, (cloud[0][None], cloud[1][None], outputs[tail], inputs[tail]))
    model.stream = Stream(points, log_weights, rows[0], rows[1], stream.rows + 1)
    return True


def _learn_trials(
    model: "GPSSM", series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int
) -> None:
    for trial, length in enumerate(series.lengths):
        for start in range(0, length, BLOCK):
            rows = model.stream.rows if model.stream else 0
            if start == 0 and (new_sequence or trial > 0):
                model.stream = None
            block = series.select([Window(trial, start, min(start + BLOCK, length))])
            _learn_block(model, block, forgetting, follow, seed, rows)
    if not bool(model.transition.gp.posterior().q.mean.sum().isfinite()):
        raise ValueError("This chunk made q(u) impossible to factorise. Check its units against the training data.")


def update(model: "GPSSM", series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> None:
    """See `GPSSM.update`. Whatever goes wrong, Ctrl-C included, the model is put back as it was."""
    strategy, stream = model.transition.gp.variational_strategy, model.stream
    natural, points = strategy._variational_distribution, strategy.inducing_points
    saved = natural.natural_vec.clone(), natural.natural_mat.clone()
    try:
        if series.lengths != [1] or new_sequence or not _learn_row(model, series, forgetting, follow, seed):
            with own_the_cores():  # threads only stall on matrices this small
                _learn_trials(model, series, new_sequence, forgetting, follow, seed)
    except BaseException:
        strategy._variational_distribution, strategy.inducing_points, model.stream = natural, points, stream
        natural.natural_vec.copy_(saved[0])
        natural.natural_mat.copy_(saved[1])
        raise
