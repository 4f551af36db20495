"""Starting a model's stream, and continuing it with a chunk of rows.

This is the paper's section 5: Bayes' rule is applied chunk by chunk, with the posterior so far as the prior,

    q(u | rows so far, chunk) ∝ q(u | rows so far) exp⟨log p(the chunk's states | u)⟩

where ⟨·⟩ is the mean over the smoothed states. To that the package adds forgetting, inducing points that follow the
state, steps in θ, and a test for changes. This module joins a chunk to the stream, across dead times and skipped
steps, and sees that it is learned either whole or not at all.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gpssm_torch.data.clock import Clock
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import ranges, sweeps
from gpssm_torch.online import chunks
from gpssm_torch.online.review import monitor, new_online_state
from gpssm_torch.online.snapshot import Snapshot
from gpssm_torch.runtime.threads import single_threaded_math
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.stream import Cusum, Stream

# Both bound a cost, and assume that a filter forgets its past in fewer rows than this.
WARM_UP_ROWS = 500  # from the end of the training data, which give the stream its filter and the CUSUM its baseline
MOST_SKIPPED_STEPS = 1000  # that are filled in between two chunks

_USERS_CALL = 6  # the stack level above a helper here, `update`, `GPSSM.update` and its two decorators


def begin_stream(model: Member, series: Series, seed: int) -> None:
    """Give the model a stream that continues the last trial."""
    last_trial = len(series.lengths) - 1
    length = series.lengths[last_trial]
    tail = series.select([Window(last_trial, max(0, length - WARM_UP_ROWS), length)])
    batch = model.batch(tail, tail.whole())
    sweep = sweeps.sweep(model, batch, model.smoother, 0, seed, None)

    context = slice(-chunks.context_rows(model), None)
    model.stream = Stream(
        points=sweep.cloud.points.cpu(),
        log_weights=sweep.cloud.log_weights.cpu(),
        outputs=chunks.as_stream_rows(tail.outputs[0][context]),
        inputs=chunks.as_stream_rows(tail.inputs[0][context]),
        rows=0,
    )
    cusum, _ = monitor(model, Cusum(), batch, sweep.log_evidence[0].tolist(), first_row=0)
    model.online_state = new_online_state(model, cusum)


def update(model: Member, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int) -> float:
    """See `GPSSM.update`. Returns the share of their weight that the other members keep, as they do not learn."""
    if new_sequence:
        earlier_inputs = None
    else:
        earlier_inputs = model.recent_inputs
        series = _with_skipped_steps(model, series)
    known_changes = model.record.get("changes", [])
    had_readout = model.likelihood.has_full_readout

    _learn_or_restore(model, series.delayed(model.delay, earlier_inputs), new_sequence, forgetting, follow, seed)

    remember_inputs(model, series, earlier_inputs if len(series.lengths) == 1 else None)
    remember_end(model, series)
    ranges.widen(model, series)
    new_changes = [row for row in model.record.get("changes", ()) if row not in known_changes]
    if new_changes:
        _warn_of_changes(new_changes, forgetting)
    if had_readout and not model.likelihood.has_full_readout:
        _warn_of_lost_readout()

    if model.transition.is_frozen:
        return 1.0
    new_rows = sum(series.lengths)
    all_rows = model.record.get("rows", 0)
    if model.stream is not None:
        all_rows += model.stream.rows
    return forgetting**new_rows * (1 - new_rows / all_rows)


def _learn_or_restore(
    model: Member, series: Series, new_sequence: bool, forgetting: float, follow: bool, seed: int
) -> None:
    """Whatever goes wrong, Ctrl-C included, the model is put back as it was."""
    lone_row = chunks.is_lone_row(model, series, new_sequence)
    snapshot = Snapshot(model, absorbing_only=lone_row)
    try:
        if lone_row and chunks.learn_lone_row(model, series, forgetting, follow, seed):
            return
        with single_threaded_math(), emission_held(model):  # threads only stall on matrices this small
            chunks.learn_trials(model, series, new_sequence, forgetting, follow, seed)
    except BaseException:
        snapshot.restore()
        raise


@contextmanager
def emission_held(model: Member) -> Iterator[None]:
    """For one session of several. A refit that moved its emission would change what the states mean to the others."""
    is_held = model.session_number is not None and not model.likelihood.is_frozen
    if is_held:
        model.likelihood.requires_grad_(False)
    try:
        yield
    finally:
        if is_held:
            model.likelihood.requires_grad_(True)


def _warn_of_changes(rows: list[int], forgetting: float) -> None:
    where = f"row {', '.join(map(str, rows))} of the stream, counted from the end of training"
    remedy = "The model is learning it afresh" if forgetting < 1 else "To let go of the past, pass forgetting=0.998"
    warnings.warn(f"The system seems to have changed at {where}. {remedy}.", stacklevel=_USERS_CALL)


def _warn_of_lost_readout() -> None:
    warnings.warn(
        "The tuning curves no longer fit the states that were learned after the change, so rates are now log-linear. "
        "To learn new curves, call fit(y, model=model) on the rows since the change.",
        stacklevel=_USERS_CALL,
    )


def remember_inputs(model: Member, series: Series, before: np.ndarray | None = None) -> None:
    """Keep the stream's last inputs, which have yet to act. `before` holds those that its last trial continues."""
    longest_delay = max(model.delay, default=0)
    if longest_delay == 0:
        return
    inputs = np.array(series.inputs[-1][-longest_delay:], float)
    if before is not None:
        inputs = np.concatenate([before, inputs])[-longest_delay:]
    model.recent_inputs = inputs


def remember_end(model: Member, series: Series) -> None:
    """Keep the time of the stream's last row, if it has one."""
    clock = series.labels[-1].clock if series.labels else None
    if clock is None:
        model.record.pop("end", None)
    else:
        last_time = clock.at(clock.ticks[-1:])[0]
        model.record["end"] = _as_number(last_time)


def _as_number(time: Any) -> float:
    """A pandas time in seconds, or a number as it is."""
    if hasattr(time, "value"):
        return float(time.value / 1e9)  # from nanoseconds
    return float(time)


def _with_skipped_steps(model: Member, series: Series) -> Series:
    """Put an unobserved row in front for each step that was skipped since the stream's last row. Inputs are held."""
    clock = series.labels[0].clock if series.labels else None
    stream_end = model.record.get("end")
    if clock is None or stream_end is None or model.stream is None:
        return series
    if _as_number(clock.times[0]) <= stream_end:
        warnings.warn(
            f"This chunk starts at {clock.times[0]}, which is not after the stream's last row. "
            "If it does not continue the stream, pass new_sequence=True.",
            stacklevel=_USERS_CALL,
        )
        return series

    num_skipped = _count_skipped_steps(clock, stream_end)
    undelayed_inputs = model.stream.inputs.numpy() if model.recent_inputs is None else model.recent_inputs
    held_inputs = undelayed_inputs[-1:].repeat(num_skipped, 0)
    missing_outputs = np.full((num_skipped, series.output_dim), np.nan)
    outputs = np.concatenate([missing_outputs, series.outputs[0]])
    inputs = np.concatenate([held_inputs, series.inputs[0]])
    return replace(series, outputs=[outputs, *series.outputs[1:]], inputs=[inputs, *series.inputs[1:]])


def _count_skipped_steps(clock: Clock, stream_end: float) -> int:
    """The ticks before the clock's first that lie after `stream_end`, by more than half a step of jitter."""
    start = _as_number(clock.times[0])
    previous_tick = _as_number(clock.at(np.array([-1]))[0])
    half_step = (start - previous_tick) / 2
    if start <= stream_end + 3 * half_step:
        return 0
    # Steps can differ in length, as months do, so they are counted and not divided.
    earlier_times = clock.at(-np.arange(1, MOST_SKIPPED_STEPS + 1))
    return sum(_as_number(time) > stream_end + half_step for time in earlier_times)
