"""Noticing that a stream is no longer as predictable as it was."""

import numpy as np

from gpssm_torch.ssm.stream import Cusum

ALLOWANCE, LIMIT, CLIP = 0.15, 45.0, 4.0  # in standard deviations. It takes a dozen wild rows to pass the limit
STIRRED = 5.0  # a change is dated to the last row at which its sum was no higher
FEWEST_ROWS, MOST_ROWS = 100, 2000  # behind what counts as usual
RUN = 20  # rows whose mean shows how far neighbours go together


def _with_usual(alarm: Cusum, values: np.ndarray) -> Cusum:
    centre, spread = (alarm.mean, alarm.variance**0.5) if alarm.rows > RUN else (np.median(values), values.std())
    values, share = (
        values.clip(centre - CLIP * spread, centre + CLIP * spread),
        len(values) / (alarm.rows + len(values)),
    )
    mean = alarm.mean + share * (values.mean() - alarm.mean)
    runs = (values[: len(values) // RUN * RUN] - mean).reshape(-1, RUN).sum(1)
    variance = max(np.mean((values - mean) ** 2), (runs**2).sum() / max(1, RUN * len(runs)))
    return alarm._replace(
        rows=float(min(alarm.rows + len(values), MOST_ROWS)),
        mean=float(mean),
        variance=float(alarm.variance + share * (variance - alarm.variance)),
    )


def listen(alarm: Cusum, densities: np.ndarray, observed: np.ndarray, first: int) -> tuple[Cusum, int | None]:
    """Take the log `densities` (T,) of rows from `first` on, with so many values `observed` (T,) in each.

    Returns the new state, and the row at which a change began, if one is now certain.
    """
    if not observed.any():
        return alarm, None
    if not alarm.channels or not (observed == alarm.channels).any():
        alarm = Cusum(int(np.bincount(observed[observed > 0]).argmax()))
    rows = np.flatnonzero(observed == alarm.channels)
    if alarm.rows >= FEWEST_ROWS:
        scores = ((densities[rows] - alarm.mean) / (alarm.variance**0.5 + 1e-6)).clip(-CLIP, CLIP)
        allowance = ALLOWANCE + 2 / alarm.rows**0.5  # the usual mean is itself uncertain
        sums, onsets = list(alarm.sums), list(alarm.onsets)
        for seen, (row, score) in enumerate(zip((first + rows).tolist(), scores.tolist(), strict=True), 1):
            for side, sign in enumerate((-1, 1)):
                onsets[side] = onsets[side] if sums[side] > STIRRED else row
                sums[side] = max(0.0, sums[side] + sign * score - allowance)
                if sums[side] > LIMIT:
                    whole = (LIMIT - STIRRED + allowance * (row + 1 - onsets[side])) / (row + 1 - onsets[side]) ** 0.5
                    # The likeliest start of a shift in the mean may be later than that of the sum's rise.
                    tails = (sign * scores[:seen][::-1]).cumsum() / np.arange(1, seen + 1) ** 0.5
                    return Cusum(), first + int(rows[seen - 1 - tails.argmax()]) if tails.max() > whole else onsets[
                        side
                    ]
        alarm = alarm._replace(sums=(sums[0], sums[1]), onsets=(onsets[0], onsets[1]))
    return _with_usual(alarm, densities[rows]) if max(alarm.sums) < LIMIT / 2 else alarm, None
