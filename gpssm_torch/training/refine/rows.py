"""The rows that the second-order stage learns from."""

from collections.abc import Callable

import numpy as np

from gpssm_torch.data.series import Series
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.member import Member
from gpssm_torch.svi import segments
from gpssm_torch.training.refine.estimate import Rows

GLITCH = 10.0  # a lone reading that stands out this many times more than all but a hundredth of the others


def without_glitches(outputs: np.ndarray) -> np.ndarray:
    """One trial's outputs (T, E), with NaN for each reading that leaps away from both of its neighbours."""
    if len(outputs) < 20:
        return outputs
    steps = np.diff(outputs, axis=0)
    before, after = np.r_[-steps[:1], steps], np.r_[steps, -steps[-1:]]  # an end has only one neighbour
    leaps = np.nan_to_num(np.minimum(np.abs(before), np.abs(after)) * (before * after < 0))
    usual = np.sort(np.nan_to_num(np.abs(steps)), axis=0)[-3 - len(steps) // 100]
    return np.where((leaps > GLITCH * usual) & (usual > 0), np.nan, outputs)


def standard_rows(
    model: Member, series: Series, most: int, clean: Callable[[np.ndarray], np.ndarray] = without_glitches
) -> Rows:
    """All of the series in the model's standard units, or if it has more than `most` rows, stretches of it."""
    if sum(series.lengths) > most:
        series = segments.stretches(series, most, 2)
    batches = [model.batch(series, [window]) for window in series.whole()]
    outputs = np.concatenate([clean(dense(batch.outputs[0])) for batch in batches])
    first = np.concatenate([np.arange(length) == 0 for length in series.lengths])
    return Rows(outputs, np.concatenate([dense(batch.inputs[0]) for batch in batches]), first)


def count_glitches(model: Member, series: Series, most: int) -> int:
    raw, cleaned = (standard_rows(model, series, most, clean).outputs for clean in (np.asarray, without_glitches))
    return int(np.isnan(cleaned).sum() - np.isnan(raw).sum())


def after_warm_up(rows: Rows) -> np.ndarray:
    """The index of the rows that are left once a filter has found each trial's state."""
    return np.concatenate([np.arange(start + warm_up(stop - start), stop) for start, stop in rows.spans()])


def warm_up(length: int) -> int:
    return min(30, length // 8)
