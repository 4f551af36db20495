"""What a model keeps of its stream from one `update` to the next."""

from typing import NamedTuple

from torch import Tensor


class Stream(NamedTuple):
    """Where the stream stands: the filter at its last row, and its last few rows in the user's units."""

    points: Tensor  # (1, N, D)
    log_weights: Tensor  # (1, N)
    outputs: Tensor
    inputs: Tensor
    rows: int  # seen by `update`


class Cusum(NamedTuple):
    """A two-sided CUSUM of one-step log densities. Each pair is for a fall and for a rise."""

    channels: int = 0  # only rows with this many observed values are compared
    rows: float = 0.0  # behind the usual mean and variance
    mean: float = 0.0
    variance: float = 0.0
    sums: tuple[float, float] = (0.0, 0.0)
    onsets: tuple[int, int] = (0, 0)  # the rows of the stream from which they have risen


class OnlineState(NamedTuple):
    """What reviews of the stream have to remember. Its size is bounded."""

    anchor: tuple[Tensor, Tensor] | None  # the filter before the rows that await a review, unless they begin a trial
    pending: list[float]  # those rows' log densities, each from before it was learned
    weight: float  # of the rows behind the linear part, after forgetting
    moments: Tensor  # (P + 1, P + 1): their mean products of states, inputs and 1
    noise_weight: float  # of the rows behind the noises
    alarm: Cusum
    recent: list[tuple[Tensor, Tensor]]  # outputs and inputs of the last trials, back to where a change may have begun
    changed_at: int = 0
    due: int = 0  # so many rows after the change, the model learns afresh from them. 0 for never
    relearned: bool = False
