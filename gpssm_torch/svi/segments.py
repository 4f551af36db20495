"""Which rows a training step sees, and what each of them counts for."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpssm_torch.data.series import Series, Window

BATCH_ROWS = 3000  # more rows than this, padding included, are learned by SVI
STEP_ROWS = 2400  # about how many rows an SVI step counts
PILOT_ROWS = 3000
MANY_TRIALS = 8  # show how a trial begins
SHORT_ROWS = 50  # the PyTorch path pays for each row in turn, and little for more sequences side by side


class Minibatch(NamedTuple):
    """Windows to smooth, and `weights` (B, T) that make a sum over their rows estimate the sum over all rows."""

    windows: list[Window]
    weights: np.ndarray


class Segments(NamedTuple):
    """The shape of an SVI step."""

    length: int
    number: int
    buffer: int


def suits_batch(series: Series) -> bool:
    return len(series.lengths) * max(series.lengths) <= BATCH_ROWS


def everything(series: Series) -> Minibatch:
    lengths = np.array(series.lengths)
    return Minibatch(series.whole(), (np.arange(lengths.max()) < lengths[:, None]).astype(float))


def chopped(series: Series, rows: int = SHORT_ROWS) -> Series:
    """The same rows as trials of about so many."""
    edges = [np.linspace(0, length, -(-length // rows) + 1).astype(int).tolist() for length in series.lengths]
    return series.select([Window(trial, *span) for trial, cuts in enumerate(edges) for span in pairwise(cuts)])


def random_segments(series: Series, shape: Segments, seed: int) -> Minibatch:
    """Segments may overhang a trial's ends, so every row is as likely as any other. Their starts are stratified.

    Many trials that are no longer than a segment are taken whole.
    """
    lengths, rng = np.array(series.lengths), np.random.default_rng(seed)
    if len(lengths) >= MANY_TRIALS and shape.length >= lengths.max():
        chosen = rng.permutation(len(lengths))[: shape.number].tolist()
        weights = np.arange(lengths[chosen].max()) < lengths[chosen, None]
        return Minibatch([Window(k, 0, int(lengths[k])) for k in chosen], weights * (len(lengths) / len(chosen)))
    ends = np.cumsum(lengths + shape.length - 1)
    positions = ((np.arange(shape.number) + rng.random(shape.number)) * ends[-1] / shape.number).astype(np.int64)
    trials = ends.searchsorted(positions.clip(max=ends[-1] - 1), side="right")
    starts = positions - ends[trials] + lengths[trials]
    first, last = starts.clip(min=0), np.minimum(starts + shape.length, lengths[trials])
    low, high = (first - shape.buffer).clip(min=0), np.minimum(last + shape.buffer, lengths[trials])
    rows = low[:, None] + np.arange((high - low).max())
    weights = ((rows >= first[:, None]) & (rows < last[:, None])) * (ends[-1] / (shape.length * shape.number))
    return Minibatch([Window(*map(int, window)) for window in zip(trials, low, high, strict=True)], weights)


def pilot(series: Series) -> Series:
    """A few thousand rows, spread evenly over the observed data, on which to compare starting points."""
    return series if suits_batch(series) else stretches(series, PILOT_ROWS, 4)


def stretches(series: Series, rows: int, pieces: int) -> Series:
    """About so many `rows`, in at least so many `pieces`, spread evenly over the observed data."""
    span = int(min(rows // pieces, 2 * np.average(series.lengths), max(series.lengths)))
    windows = [
        Window(trial, max(0, min(start, length - span)), min(start + span, length))
        for trial, length in enumerate(series.lengths)
        for start in range(0, length, span)
    ]
    wanted = max(1, rows // span)
    for count in (wanted, 8 * wanted, len(windows)):  # look further only if gaps spoil the first choice
        chosen = [windows[i] for i in np.unique(((np.arange(count) + 0.5) * len(windows) / count).astype(int))]
        seen = np.array([np.mean(~np.isnan(part)) * len(part) for part in series.select(chosen).outputs])
        usable = [window for window, share in zip(chosen, seen, strict=True) if share > 0.25 * seen.max()]
        if len(usable) >= wanted:
            break
    return series.select([usable[i] for i in np.unique(np.linspace(0, len(usable) - 1, wanted).astype(int))])
