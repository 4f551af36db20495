"""Noticing that a stream has become less predictable than it was, or more: the CUSUM test of Page (1954).

Each row's one-step log density is standardised by a running baseline into a score s[t]. Two sums, one for a fall and
one for a rise, gather what exceeds an allowance k:

    S[t] = max(0, S[t − 1] ∓ s[t] − k)

Without a change they keep returning to zero. When one passes a threshold, the system has changed, and the test starts
again with no baseline.
"""

import numpy as np

from gpssm_torch.ssm.stream import Cusum

# In standard deviations of the baseline. These are judgements: higher values give fewer false alarms, and later ones.
ALLOWANCE = 0.15  # k. The test is most sensitive to a shift of twice this
ALARM_THRESHOLD = 45.0
LARGEST_SCORE = 4.0  # so it takes a dozen wild rows to raise the alarm, and a lone glitch cannot
ONSET_THRESHOLD = 5.0  # a change is dated to the last row before which its sum was no higher
FREEZE_THRESHOLD = ALARM_THRESHOLD / 2  # above it the baseline stands still, or it would absorb the change

# In rows. A longer baseline is more exact, and slower to start and to follow a drift.
FEWEST_BASELINE_ROWS = 100
MOST_BASELINE_ROWS = 2000
BATCH_ROWS = 20  # correlation between rows is accounted for up to about this distance

LEAST_STD = 1e-6  # for a baseline of equal densities
SIGNS = (-1, 1)  # a fall and a rise, as in the pairs of a `Cusum`


def detect_change(
    cusum: Cusum, log_densities: np.ndarray, num_observed: np.ndarray, first_row: int
) -> tuple[Cusum, int | None]:
    """Take the `log_densities` (T,) of the stream's rows from `first_row` on, with `num_observed` (T,) values in each.

    Returns the new state, and the row at which a change began, if the alarm was raised.
    """
    if not num_observed.any():
        return cusum, None
    if cusum.channels == 0 or not (num_observed == cusum.channels).any():
        # Densities of different numbers of values cannot be compared, so start again with the commonest number.
        commonest = np.bincount(num_observed[num_observed > 0]).argmax()
        cusum = Cusum(channels=int(commonest))
    comparable = np.flatnonzero(num_observed == cusum.channels)
    values = log_densities[comparable]

    if cusum.rows >= FEWEST_BASELINE_ROWS:
        cusum, onset = _accumulate(cusum, values, first_row + comparable)
        if onset is not None:
            return cusum, onset
    if max(cusum.sums) < FREEZE_THRESHOLD:
        cusum = _extend_baseline(cusum, values)
    return cusum, None


def _accumulate(cusum: Cusum, log_densities: np.ndarray, rows: np.ndarray) -> tuple[Cusum, int | None]:
    """Run both sums over the `log_densities` (T,) of the stream's `rows` (T,), up to the first alarm."""
    std = cusum.variance**0.5 + LEAST_STD
    scores = ((log_densities - cusum.mean) / std).clip(-LARGEST_SCORE, LARGEST_SCORE)
    allowance = ALLOWANCE + 2 / cusum.rows**0.5  # with two standard errors of the baseline's mean
    sums = list(cusum.sums)
    onsets = list(cusum.onsets)
    for index, score in enumerate(scores.tolist()):
        for side, sign in enumerate(SIGNS):
            if sums[side] <= ONSET_THRESHOLD:
                onsets[side] = int(rows[index])
            sums[side] = max(0.0, sums[side] + sign * score - allowance)
            if sums[side] > ALARM_THRESHOLD:
                so_far = slice(index + 1)
                return Cusum(), _date_change(sign * scores[so_far], rows[so_far], onsets[side], allowance)
    return cusum._replace(sums=(sums[0], sums[1]), onsets=(onsets[0], onsets[1])), None


def _date_change(scores: np.ndarray, rows: np.ndarray, onset: int, allowance: float) -> int:
    """The likeliest first row of a rise in the `scores` (T,) of `rows` (T,), the last of which raised the alarm.

    The likelihood ratio of a shift of unknown size in the last n scores grows with their sum over √n. That is compared
    among the tails of these rows, and with all the rows from the sum's `onset`, which may lie in an earlier block.
    """
    rows_since_onset = int(rows[-1]) + 1 - onset
    # Earlier scores are not kept, but their sum follows from how far the CUSUM has climbed.
    sum_since_onset = ALARM_THRESHOLD - ONSET_THRESHOLD + allowance * rows_since_onset
    onset_statistic = sum_since_onset / rows_since_onset**0.5

    tail_lengths = np.arange(1, len(scores) + 1)
    tail_statistics = scores[::-1].cumsum() / tail_lengths**0.5
    if tail_statistics.max() > onset_statistic:
        return int(rows[-tail_lengths[tail_statistics.argmax()]])
    return onset


def _extend_baseline(cusum: Cusum, log_densities: np.ndarray) -> Cusum:
    """Add the `log_densities` (T,), with their outliers clipped, to the baseline's running mean and variance."""
    if cusum.rows > BATCH_ROWS:
        centre = cusum.mean
        std = cusum.variance**0.5
    else:
        centre = np.median(log_densities)
        std = log_densities.std()
    values = log_densities.clip(centre - LARGEST_SCORE * std, centre + LARGEST_SCORE * std)

    total_rows = cusum.rows + len(values)
    share = len(values) / total_rows
    mean = cusum.mean + share * (values.mean() - cusum.mean)
    variance = cusum.variance + share * (_long_run_variance(values - mean) - cusum.variance)
    return cusum._replace(rows=float(min(total_rows, MOST_BASELINE_ROWS)), mean=float(mean), variance=float(variance))


def _long_run_variance(deviations: np.ndarray) -> float:
    """The variance that each row adds to a sum, by the method of batch means, and at least that of a single row.

    Sums of correlated rows wander further than those of independent ones, and would raise false alarms.
    """
    batched_rows = len(deviations) // BATCH_ROWS * BATCH_ROWS
    batch_sums = deviations[:batched_rows].reshape(-1, BATCH_ROWS).sum(1)
    return max(np.mean(deviations**2), (batch_sums**2).sum() / max(1, batched_rows))
