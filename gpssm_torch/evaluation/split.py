"""Which rows train a model, and which are held out."""

from typing import NamedTuple

import numpy as np

from gpssm_torch.data.series import Series, Window


class Split(NamedTuple):
    """The training windows, and the held-out ones that follow them."""

    train: list[Window]
    held: list[Window]

    @staticmethod
    def of(series: Series, fraction: float) -> "Split":
        """Hold out the last `fraction` of each session's rows."""
        train = []
        held = []
        for trials, part in zip(series.trials_by_session(), series.by_session(), strict=True):
            if trials:
                split = Split._of_session(part, fraction)
                train += [window._replace(trial=trials[window.trial]) for window in split.train]
                held += [window._replace(trial=trials[window.trial]) for window in split.held]
        return Split(sorted(train), sorted(held))

    def within(self, trials: list[int]) -> "Split":
        """The windows of these trials, numbered as in a series of them alone."""
        places = {trial: place for place, trial in enumerate(trials)}
        train, held = (
            [each._replace(trial=places[each.trial]) for each in side if each.trial in places] for side in self
        )
        return Split(train, held)

    @staticmethod
    def _of_session(series: Series, fraction: float) -> "Split":
        """Where a trial ends near the cut, the cut goes there."""
        trial_ends = np.cumsum(series.lengths)
        num_rows = int(trial_ends[-1])
        num_held = round(fraction * num_rows)
        cut = num_rows - num_held
        nearest_end = int(trial_ends[np.abs(trial_ends - cut).argmin()])
        if abs(nearest_end - cut) <= num_held / 2:
            cut = nearest_end

        train = []
        held = []
        trial_start = 0
        for trial, length in enumerate(series.lengths):
            num_trained = min(max(cut - trial_start, 0), length)
            if num_trained > 0:
                train.append(Window(trial, 0, num_trained))
            if num_trained < length:
                held.append(Window(trial, num_trained, length))
            trial_start += length
        return Split(train, held)
