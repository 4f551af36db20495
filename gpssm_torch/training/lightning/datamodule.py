"""The Lightning data module, for data that are already in memory or memory-mapped."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import repeat
from typing import Any

import pytorch_lightning as pl

from gpssm_torch.data.arrays import columns_differ
from gpssm_torch.data.clock import Step
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Conventions, Series
from gpssm_torch.evaluation.signatures import is_training_data
from gpssm_torch.evaluation.split import Split
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import as_flag
from gpssm_torch.ssm.record import Record

EPOCH = 10  # steps. Lightning validates, checkpoints and stops early between epochs
LARGEST_HOLDOUT = 0.9


class _Ticks:
    """A loader with no state to lose on resuming. The module ends the run, so the last epoch allowed has no end."""

    def __init__(self, trainer: pl.Trainer | None) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        return repeat(0) if self._is_endless() else repeat(0, EPOCH)

    def _is_endless(self) -> bool:
        trainer = self.trainer
        if trainer is None:
            return True
        is_last = trainer.max_epochs is not None and 0 <= trainer.max_epochs <= trainer.current_epoch + 1
        # An epoch that ended sooner would never reach its validation.
        validates_later = isinstance(trainer.val_check_interval, int) and trainer.val_check_interval > EPOCH
        return is_last or validates_later

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def watched_scores(trainer: Any) -> set[str]:
    """The validation scores that callbacks monitor."""
    names = (getattr(callback, "monitor", None) for callback in trainer.callbacks)
    return {name for name in names if isinstance(name, str) and name.startswith("val_")}


class GPSSMDataModule(pl.LightningDataModule):
    """The data for a `GPSSMModule`.

    Args:
        y: The outputs, in any form that `fit` takes.
        inputs: The inputs, with a row for each row of `y`.
        holdout: The share of the rows, from the end, that is kept out of training and scored.
        refit: Learn from the held-out rows too, once they have been scored.
        time_step: As for `fit`.
    """

    def __init__(
        self, y: Any, inputs: Any = None, *, holdout: float = 0.0, refit: bool = False, time_step: Any = None
    ) -> None:
        super().__init__()
        if not 0 <= holdout <= LARGEST_HOLDOUT:
            raise ValueError(f"holdout is a share of the rows, from 0 to {LARGEST_HOLDOUT}, got {holdout}.")
        self.holdout = float(holdout)
        self.refit = as_flag("refit", refit)
        self._source = (y, inputs)
        self._step = None if time_step is None else Step.chosen(time_step)
        self._is_divided = False
        self.facts: Record = {}  # about the data, for the model's record

    @cached_property
    def series(self) -> Series:
        """As the last fit has divided them into sessions."""
        return self.read()

    def read(self, by_columns: bool | None = None) -> Series:
        """The data, in which trials whose columns differ are sessions, unless `by_columns` is False."""
        y, inputs = self._source
        if by_columns is None:
            by_columns = columns_differ(y)
        return as_series(y, inputs, conventions=Conventions(step=self._step), by_columns=by_columns)

    def use(self, series: Series) -> None:
        """Take the same data, divided into other sessions."""
        self.series = series
        self._is_divided = series.sessions is not None
        for name in ("split", "training_series"):
            vars(self).pop(name, None)

    def undivided(self) -> Series:
        """The data as they were before any fit divided them."""
        return self.read() if self._is_divided else self.series

    @cached_property
    def split(self) -> Split:
        return Split.of(self.series, self.holdout)

    @cached_property
    def training_series(self) -> Series:
        return self.series.select(self.split.train) if self.split.held else self.series

    def for_model(self, model: GPSSM) -> tuple[Series, Split]:
        """The data to score. The model's own training data are scored on their held-out part, and any other whole."""
        checked = model.checked(*self._source)
        series = model.series(checked, None)
        all_held_out = Split([], series.whole())
        if not is_training_data(model, checked):
            return series, all_held_out
        split = Split.of(series, self.holdout)
        if model.record["refitted"] or not split.held or not model.record.get("holdout"):
            warnings.warn("The model was trained on these rows, so its scores on them flatter it.", stacklevel=2)
        return series, split if split.held else all_held_out

    def train_dataloader(self) -> _Ticks:
        return _Ticks(self.trainer)

    def val_dataloader(self) -> list[int]:
        if self.trainer is None or self.trainer.state.fn != "fit":
            return [0]
        # A fit scores its held-out rows once by itself. It does so at every epoch only if anyone is listening.
        has_listeners = bool(self.trainer.loggers or watched_scores(self.trainer))
        return [0] if self.split.held and has_listeners else []

    test_dataloader = predict_dataloader = val_dataloader
