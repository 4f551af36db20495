"""The Lightning data module, for data that are already in memory or memory-mapped."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import repeat
from typing import Any

import pytorch_lightning as pl

from gpssm_torch.data.series import Series, as_series
from gpssm_torch.evaluation.holdout import Split, signature
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import as_flag
from gpssm_torch.ssm.record import Record


class _Ticks:
    """An endless loader with no state to lose on resuming."""

    def __iter__(self) -> Iterator[int]:
        return repeat(0)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class GPSSMDataModule(pl.LightningDataModule):
    """The data for a `GPSSMModule`.

    Args:
        y: The outputs, in any form that `fit` takes.
        inputs: The inputs, with a row for each row of `y`.
        holdout: The share of the rows, from the end, that is kept out of training and scored.
        refit: Learn from the held-out rows too, once they have been scored.
    """

    def __init__(self, y: Any, inputs: Any = None, *, holdout: float = 0.0, refit: bool = False) -> None:
        super().__init__()
        if not 0 <= holdout <= 0.9:
            raise ValueError(f"holdout is a share of the rows, from 0 to 0.9, got {holdout}.")
        self._source, self.holdout, self.refit = (y, inputs), holdout, as_flag("refit", refit)
        self.facts: Record = {}  # about the data, for the model's record

    @cached_property
    def series(self) -> Series:
        return as_series(*self._source)

    @cached_property
    def split(self) -> Split:
        return Split.of(self.series, self.holdout)

    @cached_property
    def training_series(self) -> Series:
        return self.series.select(self.split.train) if self.split.held else self.series

    def for_model(self, model: GPSSM) -> tuple[Series, Split]:
        """The data to score. The model's own training data are scored on their held-out part, and any other whole."""
        series = model.series(*self._source)
        if signature(series) != model.record.get("data"):
            return series, Split([], series.whole())
        split = Split.of(series, self.holdout)
        if model.record["refitted"] or not split.held or not model.record.get("holdout"):
            warnings.warn("The model was trained on these rows, so its scores on them flatter it.", stacklevel=2)
        return series, split if split.held else Split([], series.whole())

    def train_dataloader(self) -> _Ticks:
        return _Ticks()

    def val_dataloader(self) -> list[int]:
        # A fit scores its held-out rows itself, before it may learn from them.
        return [] if self.trainer is not None and self.trainer.state.fn == "fit" else [0]

    test_dataloader = predict_dataloader = val_dataloader
