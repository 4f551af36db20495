"""What a model keeps of its stream from one `update` to the next. `gpssm_torch.online` holds the algorithms.

Model files store `Stream` and `Cusum` by the order of their fields, and `OnlineState` by their names. What the fields
hold must be plain data too, so the pairs below are bare tuples.
"""

from typing import NamedTuple

from torch import Tensor

StoredCloud = tuple[Tensor, Tensor]  # a filter's points (1, N, D) and log weights (1, N), on the CPU
StoredTrial = tuple[Tensor, Tensor]  # outputs (T, E) and delayed inputs (T, U), in the user's units


class Stream(NamedTuple):
    """Where the stream stands: the filter at its last row, and its last few rows in the user's units."""

    points: Tensor  # (1, N, D)
    log_weights: Tensor  # (1, N)
    outputs: Tensor  # (T, E): the rows that await a review, after the earlier ones that they depend on
    inputs: Tensor  # (T, U), delayed
    rows: int  # how many `update` has seen

    @property
    def cloud(self) -> StoredCloud:
        return self.points, self.log_weights


class Cusum(NamedTuple):
    """A two-sided CUSUM of one-step log densities. Each pair is for a fall and for a rise."""

    channels: int = 0  # only rows with this many observed values are compared
    rows: float = 0.0  # how many rows the baseline rests on
    mean: float = 0.0  # of the baseline
    variance: float = 0.0  # of the baseline
    sums: tuple[float, float] = (0.0, 0.0)
    onsets: tuple[int, int] = (0, 0)  # the rows of the stream from which the sums have risen


class OnlineState(NamedTuple):
    """What one review of the stream hands to the next. Its size is bounded."""

    anchor: StoredCloud | None  # the filter before the rows that await a review, or None if they begin a trial
    pending: list[float]  # those rows' one-step log densities, each from before the row was learned
    weight: float  # the effective number of rows behind the linear part, after forgetting
    moments: Tensor  # (P + 1, P + 1): those rows' mean of φφᵀ, where φ joins the states, the inputs and 1
    noise_weight: float  # the effective number of rows behind the noises
    alarm: Cusum
    recent: list[StoredTrial]  # the last trials, back to where a change may have begun
    changed_at: int = 0  # the row of the stream at which the last change began
    due: int = 0  # the next refit comes this many rows after the change; 0 if none is to come
    relearned: bool = False  # whether a refit has been kept since the change
