"""What a pandas index says: which trial a row is from, and when."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpssm_torch.data.clock import Clock, Step
from gpssm_torch.data.series import Labels, Series
from gpssm_torch.data.spread import HELD, spread_inputs, spread_outputs
from gpssm_torch.data.ticks import read_clock

TIMES = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)


def is_panel(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series) and value.index.nlevels > 1


def split_panel(value: pd.DataFrame | pd.Series, like: Sequence[Any] = ()) -> tuple[list[dict[Any, Any]], list[Any]]:
    """Each trial's key and rows. The time is the level that holds times, or else the last. The key is the rest."""
    index = value.index
    time = max(range(index.nlevels), key=lambda k: (isinstance(index.levels[k], TIMES), k))
    others = [k for k in range(index.nlevels) if k != time]
    codes, keys = index.droplevel(time).factorize()
    if (codes < 0).any():
        raise ValueError(f"The index lacks a trial's key in row {codes.argmin()}. Fill it in.")
    names = list(like) if len(like) == len(others) else [index.names[k] or f"level_{k}" for k in others]
    flat, rows = value.droplevel(others), np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return [dict(zip(names, key if len(others) > 1 else [key], strict=True)) for key in keys], [
        flat.iloc[own] for own in rows
    ]


def for_keys(inputs: Any, keys: list[dict[Any, Any]]) -> Any:
    """A panel's inputs as its trials, in their order. They are a panel too, or have one row for each key."""
    wanted = [tuple(key.values()) for key in keys]
    if not isinstance(inputs, pd.DataFrame | pd.Series):
        return inputs
    if inputs.index.nlevels > len(keys[0]):
        own, parts = split_panel(inputs, list(keys[0]))
        found = {tuple(key.values()): part for key, part in zip(own, parts, strict=True)}
    else:
        found = {
            key if isinstance(key, tuple) else (key,): inputs.iloc[[k]].reset_index(drop=True)
            for k, key in enumerate(inputs.index)
        }
    if absent := [key for key in wanted if key not in found]:
        raise ValueError(
            f"The index of y has the trial {absent[0]}, and that of inputs has not. Give both the same levels."
        )
    return [found[key] for key in wanted]


def _clocks(indexes: Sequence[pd.Index], step: Step | None) -> list[Clock]:
    first, edges = indexes[0], np.cumsum([0, *map(len, indexes)])
    column = first.append(list(indexes[1:])).to_series(name=first.name or "index").reset_index(drop=True)
    if getattr(first, "freq", None) is not None and all(
        getattr(index, "freq", None) == first.freq for index in indexes
    ):
        own = Step(1.0, first.freqstr)
        odd = isinstance(first, pd.DatetimeIndex) and first.freq.name.lstrip("-").startswith(
            ("B", "C", "SM", "bh", "cbh", "WOM")
        )
        if odd and first.freqstr != "B" and step in (None, own):  # a calendar of pandas', which only it can count
            return [Clock(index.array, index, np.arange(len(index)), own) for index in indexes]
    return read_clock(column, [np.arange(*span) for span in zip(edges, edges[1:], strict=False)], step)


def _from_first(y: pd.Index, inputs: pd.Index, grid: bool) -> int:
    """The row of the inputs that is in force at the first row of y."""
    if type(y) is not type(inputs) or (getattr(y, "tz", None) is None) != (getattr(inputs, "tz", None) is None):
        raise ValueError(f"The index of y holds {y.dtype}, and that of inputs {inputs.dtype}. Give both the same kind.")
    absent = y[:1][y[:1] < inputs[0]] if grid else y[~y.isin(inputs)]
    if len(absent):
        raise ValueError(
            f"y has a row at {absent[0]}, and inputs has none there: its index runs from {inputs[0]} to {inputs[-1]}. "
            "Align them."
        )
    return 0 if grid else int(np.argmax(inputs == y[0]))


def _shared_clocks(ys: Sequence[pd.Index], us: Sequence[pd.Index], step: Step | None) -> list[tuple[Clock, Clock]]:
    """The clocks of y and of the inputs, which may begin earlier, end later, and fill the gaps of y."""
    grid = step is not None and step.grid
    for y in (y for y in ys if not y.is_monotonic_increasing):
        _clocks([y], None)  # says where
    tails = [u[_from_first(y, u, grid) :] for y, u in zip(ys, us, strict=True)]
    if grid:
        return list(zip(_clocks(ys, step), _clocks(tails, step), strict=True))
    pairs = []
    for y, u, clock in zip(ys, tails, _clocks(tails, step), strict=True):
        rows = np.flatnonzero(u.isin(y)) if u.is_unique else np.arange(len(y))
        if len(rows) != len(y):
            _clocks([y], None)
        pairs.append((Clock(clock.stamps[rows], clock.times[rows], clock.ticks[rows], clock.step), clock))
    return pairs


def is_timed(indexes: Sequence[pd.Index | None], step: Step | None, panel: bool) -> bool:
    """Plain numbers are times only in a panel, or on a grid."""
    numbers = panel or (step is not None and step.grid and step.unit in ("", "number"))
    return all(
        isinstance(index, TIMES)
        or (numbers and index is not None and index.dtype.kind in "iuf" and not isinstance(index, pd.RangeIndex))
        for index in indexes
    )


def on_clock(series: Series, ys: Sequence[pd.Index], us: Sequence[pd.Index] | None, future: int) -> Series:
    """With a row for every step. Without their indexes `us`, the inputs' rows are those of y and then the `future`."""
    step, outputs, inputs, held = series.conventions.step, [], [], False
    pairs = [(clock, clock) for clock in _clocks(ys, step)] if us is None else _shared_clocks(ys, us, step)
    for y, u, (clock, own) in zip(series.outputs, series.inputs, pairs, strict=True):
        outputs.append(spread_outputs(y, clock.ticks, series.input_dim))
        length = len(outputs[-1]) + future * (us is not None)
        if own.ticks[-1] + 1 < length and not own.step.grid:
            last = clock.at(np.array([length - 1]))[0]
            raise ValueError(f"inputs ends at {own.times[-1]}, and must reach {last}, {future} step(s) after y.")
        stamped, later = (u[: len(y)], u[len(y) :]) if us is None else (u[-len(own.ticks) :], u[:0])
        spread = spread_inputs(stamped, own, length, clock.times[0])
        inputs.append(np.concatenate([spread, later]) if len(later) else spread)
        held |= not own.step.grid and int(own.ticks.searchsorted(length)) < length
    if held and series.input_dim and not series.conventions.per_trial:
        warnings.warn(HELD, stacklevel=4)
    labels = [Labels(y, clock) for y, (clock, _) in zip(ys, pairs, strict=True)]
    conventions = series.conventions._replace(step=pairs[0][0].step)
    return replace(series, outputs=outputs, inputs=inputs, labels=labels, conventions=conventions)
