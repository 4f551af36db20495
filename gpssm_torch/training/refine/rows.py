"""The rows that candidates learn from: in standard units, without glitches, and past a filter's warm-up."""

from collections.abc import Callable

import numpy as np

from gpssm_torch.data.series import Series
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.ssm.member import Member
from gpssm_torch.svi import segments
from gpssm_torch.training.refine.estimate import Rows

# Both err on the side of keeping a reading.
GLITCH = 10.0  # a lone reading that stands out this many times more than all but a hundredth of the others
FEWEST_GLITCH_ROWS = 20  # a shorter trial does not show what is usual

# A longer warm-up leaves less of the first state in the errors, and fewer rows.
MOST_WARM_UP_ROWS = 30
ROWS_PER_WARM_UP_ROW = 8


def without_glitches(outputs: np.ndarray) -> np.ndarray:
    """One trial's outputs (T, E), with NaN for each reading that leaps away from both of its neighbours."""
    if len(outputs) < FEWEST_GLITCH_ROWS:
        return outputs
    steps = np.diff(outputs, axis=0)
    step_in = np.r_[-steps[:1], steps]  # an end has only one neighbour, which counts twice
    step_out = np.r_[steps, -steps[-1:]]
    turns_back = step_in * step_out < 0
    leaps = np.nan_to_num(np.minimum(np.abs(step_in), np.abs(step_out)) * turns_back)

    num_unusual = 2 + len(steps) // 100  # a glitch makes two large steps itself
    usual_step = np.sort(np.nan_to_num(np.abs(steps)), axis=0)[-1 - num_unusual]
    is_glitch = (leaps > GLITCH * usual_step) & (usual_step > 0)
    return np.where(is_glitch, np.nan, outputs)


def standard_rows(
    model: Member, series: Series, most: int, clean: Callable[[np.ndarray], np.ndarray] = without_glitches
) -> Rows:
    """All of the series in the model's standard units, or if it has more than `most` rows, stretches of it."""
    if sum(series.lengths) > most:
        series = segments.stretches(series, most, 2)
    batches = [model.batch(series, [window]) for window in series.whole()]
    outputs = np.concatenate([clean(dense(batch.outputs[0])) for batch in batches])
    inputs = np.concatenate([dense(batch.inputs[0]) for batch in batches])
    first = np.concatenate([np.arange(length) == 0 for length in series.lengths])
    return Rows(outputs, inputs, first)


def count_glitches(model: Member, series: Series, most: int) -> int:
    """How many readings `standard_rows` drops."""
    raw = standard_rows(model, series, most, clean=np.asarray)
    cleaned = standard_rows(model, series, most)
    return int(np.isnan(cleaned.outputs).sum() - np.isnan(raw.outputs).sum())


def warm_up(length: int) -> int:
    """The rows that a filter gets to find the state, in a trial of this length."""
    return min(MOST_WARM_UP_ROWS, length // ROWS_PER_WARM_UP_ROW)


def after_warm_up(rows: Rows) -> np.ndarray:
    """The index of the rows that are left once a filter has found each trial's state."""
    return np.concatenate([np.arange(start + warm_up(stop - start), stop) for start, stop in rows.spans()])
