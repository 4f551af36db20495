"""Which rows a training step sees, and what each of them counts for.

The bound and η* are sums over rows, so segments drawn at random estimate them without bias once each row is weighted
by the inverse of how often it is drawn: the T / S of the paper's eq. 14. q(x) at a row hardly depends on distant
rows (section 4), so a segment is smoothed with only a buffer on either side, whose rows have no weight.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpssm_torch.data.series import Series, Window

# These three trade the time of a step against its noise.
BATCH_ROWS = 3000  # more rows than this, padding included, are learned by SVI
STEP_ROWS = 2400  # about how many rows an SVI step counts
PILOT_ROWS = 3000  # starting points are compared on about so many rows,
PILOT_PIECES = 4  # from at least so many places in the record

MANY_TRIALS = 8  # enough to show how a trial begins, and to be sampled whole
SHORT_ROWS = 50  # the PyTorch path pays for each row in turn, and little for more sequences side by side

LEAST_OBSERVED_SHARE = 0.25  # a stretch with fewer readings, over those of the fullest stretch, is mostly a gap
WIDER_SEARCH = 8  # how many times more stretches are looked at when gaps spoil the first choice


class Minibatch(NamedTuple):
    """Windows to smooth, and `weights` (B, T) that make a sum over their rows estimate the sum over all rows."""

    windows: list[Window]
    weights: np.ndarray

    def by_session(self, series: Series) -> dict[int, "Minibatch"]:
        """The part of each session that has any windows, by its number."""
        if series.sessions is None:
            return {0: self}
        sessions = np.array([series.sessions.of_trial[window.trial] for window in self.windows])
        parts = {}
        for session in np.unique(sessions).tolist():
            positions = np.flatnonzero(sessions == session)
            windows = [self.windows[position] for position in positions]
            longest = max(window.stop - window.start for window in windows)
            parts[session] = Minibatch(windows, self.weights[positions, :longest])
        return parts


class Segments(NamedTuple):
    """The shape of an SVI step."""

    length: int  # the rows that count in a segment
    number: int  # of segments, in each session
    buffer: int  # the rows on either side that are only smoothed


def suits_batch(series: Series) -> bool:
    """Whether every step can afford all the rows of each session."""
    return all(len(part.lengths) * max(part.lengths, default=0) <= BATCH_ROWS for part in series.by_session())


def everything(series: Series) -> Minibatch:
    """All the rows, each counted once."""
    return Minibatch(series.whole(), _within(np.array(series.lengths)).astype(float))


def random_segments(series: Series, shape: Segments, seed: int) -> Minibatch:
    """The minibatch of an SVI step. Many trials that are no longer than a segment are taken whole."""
    lengths = np.array(series.lengths)
    rng = np.random.default_rng(seed)
    takes_whole_trials = len(lengths) >= MANY_TRIALS and shape.length >= lengths.max()
    windows = []
    weights = []
    for trials in filter(None, series.trials_by_session()):
        if takes_whole_trials:
            part = _random_trials(lengths[trials], shape.number, rng)
        else:
            part = _stratified_segments(lengths[trials], shape, rng)
        windows += [window._replace(trial=trials[window.trial]) for window in part.windows]
        weights.append(part.weights)
    longest = max(each.shape[1] for each in weights)
    return Minibatch(
        windows, np.concatenate([np.pad(each, ((0, 0), (0, longest - each.shape[1]))) for each in weights])
    )


def _within(lengths: np.ndarray) -> np.ndarray:
    """(B, T): which rows of a padded batch belong to sequences of these `lengths`."""
    return np.arange(lengths.max()) < lengths[:, None]


def _random_trials(lengths: np.ndarray, number: int, rng: np.random.Generator) -> Minibatch:
    trials = rng.permutation(len(lengths))[:number].tolist()
    windows = [Window(trial, 0, int(lengths[trial])) for trial in trials]
    weight = len(lengths) / len(trials)
    return Minibatch(windows, _within(lengths[trials]) * weight)


def _stratified_segments(lengths: np.ndarray, shape: Segments, rng: np.random.Generator) -> Minibatch:
    """Segments may overhang a trial's ends, so every row lies in `shape.length` of them and is as likely as any."""
    # Lay all the possible segments in a line, trial after trial, and draw one from each of equal parts of it.
    trial_ends = np.cumsum(lengths + shape.length - 1)
    num_possible = trial_ends[-1]
    strata = np.arange(shape.number) + rng.random(shape.number)
    positions = (strata * num_possible / shape.number).astype(np.int64)
    trials = trial_ends.searchsorted(positions.clip(max=num_possible - 1), side="right")
    trial_lengths = lengths[trials]
    starts = positions - trial_ends[trials] + trial_lengths  # negative where a segment overhangs row 0

    counted_start = starts.clip(min=0)
    counted_stop = np.minimum(starts + shape.length, trial_lengths)
    window_start = (counted_start - shape.buffer).clip(min=0)
    window_stop = np.minimum(counted_stop + shape.buffer, trial_lengths)
    windows = [
        Window(int(trial), int(start), int(stop))
        for trial, start, stop in zip(trials, window_start, window_stop, strict=True)
    ]

    rows = window_start[:, None] + np.arange((window_stop - window_start).max())
    counted = (rows >= counted_start[:, None]) & (rows < counted_stop[:, None])
    weight = num_possible / (shape.length * shape.number)
    return Minibatch(windows, counted * weight)


def chopped(series: Series, rows: int = SHORT_ROWS) -> Series:
    """The same rows as trials of about so many."""
    windows = []
    for trial, length in enumerate(series.lengths):
        pieces = math.ceil(length / rows)
        edges = np.linspace(0, length, pieces + 1).astype(int).tolist()
        for start, stop in pairwise(edges):
            windows.append(Window(trial, start, stop))
    return series.select(windows)


def pilot(series: Series) -> Series:
    """A few thousand rows, spaced evenly over the observed data, on which to compare starting points."""
    return series if suits_batch(series) else stretches(series, PILOT_ROWS, PILOT_PIECES)


def stretches(series: Series, rows: int, pieces: int) -> Series:
    """About so many `rows`, in at least so many `pieces`, spaced evenly over the observed data of each session."""
    windows = []
    for trials, part in zip(series.trials_by_session(), series.by_session(), strict=True):
        if trials:
            windows += [window._replace(trial=trials[window.trial]) for window in _stretches(part, rows, pieces)]
    return series.select(windows)


def _stretches(series: Series, rows: int, pieces: int) -> list[Window]:
    # Among many short trials, one long stretch would fill a batch with padding.
    span = int(min(rows // pieces, 2 * np.average(series.lengths), max(series.lengths)))
    windows = _tiles(series, span)
    wanted = max(1, rows // span)

    for count in (wanted, WIDER_SEARCH * wanted, len(windows)):
        centres = (np.arange(count) + 0.5) * len(windows) / count
        usable = _well_observed(series, _at_positions(windows, centres))
        if len(usable) >= wanted:
            break
    return _at_positions(usable, np.linspace(0, len(usable) - 1, wanted))


def _tiles(series: Series, span: int) -> list[Window]:
    """Windows of `span` rows that cover the series. A trial's last one overlaps the one before, to be as long."""
    windows = []
    for trial, length in enumerate(series.lengths):
        for start in range(0, length, span):
            stop = min(start + span, length)
            windows.append(Window(trial, max(0, stop - span), stop))
    return windows


def _at_positions(windows: list[Window], positions: np.ndarray) -> list[Window]:
    """The windows at these fractional indices, each at most once."""
    return [windows[index] for index in np.unique(positions.astype(int))]


def _well_observed(series: Series, windows: list[Window]) -> list[Window]:
    """Those of the `windows` that are not mostly gaps."""
    observed_rows = [np.mean(~np.isnan(outputs)) * len(outputs) for outputs in series.select(windows).outputs]
    least = LEAST_OBSERVED_SHARE * max(observed_rows)
    return [window for window, observed in zip(windows, observed_rows, strict=True) if observed > least]
