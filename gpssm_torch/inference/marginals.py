"""Each state's mean and covariance, from a Gaussian filter or smoother, in batches of bounded size.

A long trial is cut into windows that overlap by enough rows for a filter to forget the cut.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference.sweeps import BLOCK_VALUES, BURN_IN
from gpssm_torch.smoothers.auxiliary import EmissionModel, auxiliary_model
from gpssm_torch.smoothers.kalman import gaussian_pass
from gpssm_torch.ssm.member import Member

OVERLAP = 2 * BURN_IN  # rows on either side of a window. Nothing checks it here, so it is generous


class Cut(NamedTuple):
    """The `kept` rows of a trial, and the `swept` ones around them."""

    kept: Window
    swept: Window

    @property
    def length(self) -> int:
        return self.swept.stop - self.swept.start


class MarginalBatch(NamedTuple):
    """B cuts, and the Gaussian of each of their states."""

    cuts: list[Cut]
    batch: Batch
    model: EmissionModel
    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D)

    def store(self, values: Tensor, trials: list[Tensor]) -> None:
        """Copy the kept rows of `values` (B, T, ...) to their places in the `trials`."""
        for rows, (kept, swept) in zip(values, self.cuts, strict=True):
            trials[kept.trial][kept.start : kept.stop] = rows[kept.start - swept.start : kept.stop - swept.start]


def marginal_batches(
    member: Member, series: Series, causal: bool, hidden: np.ndarray | None = None
) -> Iterator[MarginalBatch]:
    """Smoothed states, or if `causal` filtered ones, for every row once. `hidden` channels count as unobserved."""
    size = member.transition.state_dim
    values_per_row = 8 * size**2 + 10 * member.likelihood.output_dim
    most_rows = max(8 * OVERLAP, BLOCK_VALUES // values_per_row)
    for cuts in _batched(_cuts(series, most_rows, causal), most_rows):
        batch = member.batch(series, [cut.swept for cut in cuts])
        if hidden is not None:
            batch.outputs[..., hidden] = torch.nan
            batch.past[..., hidden] = torch.nan
        model = auxiliary_model(member.transition, member.likelihood, batch, member.dtype)
        assert isinstance(model, EmissionModel)
        filtered = gaussian_pass(model, member.backend)
        means, roots = filtered.filtered() if causal else filtered.smoothed()
        yield MarginalBatch(cuts, batch, model, means, roots)


def _cuts(series: Series, most_rows: int, causal: bool) -> Iterator[Cut]:
    lookahead = 0 if causal else OVERLAP
    for trial, length in enumerate(series.lengths):
        kept_rows = length if length <= most_rows else most_rows - 2 * OVERLAP
        for start in range(0, length, kept_rows):
            stop = min(start + kept_rows, length)
            swept = Window(trial, max(0, start - OVERLAP), min(stop + lookahead, length))
            yield Cut(Window(trial, start, stop), swept)


def _batched(cuts: Iterator[Cut], most_rows: int) -> Iterator[list[Cut]]:
    """By length, so that padding at most doubles any of them."""
    group: list[Cut] = []
    for cut in sorted(cuts, key=lambda cut: cut.length):
        if group and ((len(group) + 1) * cut.length > most_rows or cut.length > 2 * group[0].length):
            yield group
            group = []
        group.append(cut)
    if group:
        yield group
