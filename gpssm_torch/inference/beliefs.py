"""One member's belief p(x[t] | y[:t + 1]), carried forward over rows.

A stable filter forgets its start, so of a long run only the end can matter. How much of the end depends on the model:
a few rows for a fast plant, and all of them for a season. So it is measured. Two Gaussian filters read the same last
rows from different starts, and if they finish as one, the rows before those change nothing.
"""

import torch

from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference.joins import mean_and_variance
from gpssm_torch.inference.sweeps import affordable_rows, final_cloud, sweep
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud, Smoother

LONG_RUN = 2000  # rows. Fewer cost less to filter than to test
FIRST_TEST_ROWS = 250
TEST_GROWTH = 4  # tests stop at a quarter of the run, so those that fail add at most two thirds to its cost
FORGOTTEN = 1e-6  # of a standard deviation: what may be left of a filter's start


def belief_after(
    member: Member, series: Series, first: int, earlier: Cloud | None, smoother: Smoother, seed: int
) -> Cloud:
    """The belief at the last row of one trial. `earlier` is that at row `first` − 1, or None to start from p(x₀)."""
    length = series.lengths[0]
    if isinstance(smoother, KalmanSmoother) and length - first > LONG_RUN:
        belief = _from_the_end(member, series, (length - first) // TEST_GROWTH, smoother)
        if belief is not None:
            return belief
    if earlier is None:
        return final_cloud(member, series, smoother, seed)
    belief = Cloud(*(part.to(member.device, member.dtype) for part in earlier))
    block_rows = affordable_rows(member, smoother, 0, False)
    for start in range(first, length, block_rows):
        window = Window(0, start - 1, min(start + block_rows, length))
        belief = sweep(member, member.batch(series, [window]), smoother, 0, derive_seed(seed, start), belief).cloud
    return belief


def _from_the_end(member: Member, series: Series, most_rows: int, smoother: KalmanSmoother) -> Cloud | None:
    """The belief from the last rows alone, or None if the filter remembers more than `most_rows`."""
    length = series.lengths[0]
    rows = FIRST_TEST_ROWS
    while rows <= min(most_rows, affordable_rows(member, smoother, 0, False)):
        batch = member.batch(series, [Window(0, length - rows, length)])
        from_prior = sweep(member, batch, smoother, 0, 0, None).cloud
        from_elsewhere = sweep(member, batch, smoother, 0, 0, _displaced(from_prior)).cloud
        if _same(from_prior, from_elsewhere):
            return from_prior
        rows *= TEST_GROWTH
    return None


def _displaced(belief: Cloud) -> Cloud:
    """By unequal amounts, so that the displacement has a part in every mode."""
    size = belief.points.shape[-1]
    shift = torch.arange(1, size + 1, dtype=belief.points.dtype, device=belief.points.device).sin()
    return belief._replace(points=belief.points + 0.1 * shift)


def _same(first: Cloud, second: Cloud) -> bool:
    """Of two clouds of sigma points, whose order is fixed."""
    _, variance = mean_and_variance(first)
    return bool(((first.points - second.points).abs() <= FORGOTTEN * variance.sqrt()).all())
