"""The Lightning module: the one training loop, for `fit`, the command, and a Trainer of your own."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Self, cast

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.evaluation import holdout
from gpssm_torch.inference import sweeps
from gpssm_torch.inference.estimates import estimate_states
from gpssm_torch.model import GPSSM, restore
from gpssm_torch.online import updates
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import among_ranks, own_the_cores
from gpssm_torch.smoothers.registry import build_smoother, describe_smoother
from gpssm_torch.ssm.record import Record
from gpssm_torch.storage.files import CHECKPOINT_FILE
from gpssm_torch.storage.payload import CHECKPOINT_KEY, damage_reported, pack, payload_of
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import NOISE_FLOOR, Learner
from gpssm_torch.svi.schedule import HANDOVER, Schedule
from gpssm_torch.training.lightning import resume
from gpssm_torch.training.lightning.datamodule import EPOCH, GPSSMDataModule, watched_scores
from gpssm_torch.training.prepare import prepare
from gpssm_torch.training.refine.convert import constrained_names, obstacle_to
from gpssm_torch.training.selection.plant_stage import PlantStage
from gpssm_torch.training.selection.series_stage import SeriesStage, obstacle_to_series
from gpssm_torch.training.selection.stage import Stage, is_plant
from gpssm_torch.training.selection.tuning_curves import PopulationStage, wants_tuning
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import collapses, with_physics
from gpssm_torch.training.starts.search import own_smoother, predictive_smoother
from gpssm_torch.training.unused import warn_about_unused

MAIN_STREAM = 0


class GPSSMModule(pl.LightningModule):
    """Trains a `GPSSM` on a `GPSSMDataModule`: natural-gradient steps in η, and Adam steps in θ.

    It stops the Trainer when the bound has settled and any second-order stage has run, a phase to a step. An epoch is
    ten steps, and logs "bound", and "val_log_density" if rows are held out. The result is `model`.
    Every random number derives from the seed, the step and the rank, so a resumed run ends exactly as an
    unbroken one does.

    Args:
        model: A model that you have composed or trained. A copy of it is trained.
    """

    model: GPSSM
    learner: Learner
    schedule: Schedule

    def __init__(self, model: GPSSM | None = None, **settings: Any) -> None:
        super().__init__()
        if unknown := sorted(set(settings) - set(inspect.signature(Settings).parameters)):
            raise ValueError(
                f"Unknown setting(s) {unknown}. The settings are: {', '.join(Settings.__dataclass_fields__)}."
            )
        self.settings = Settings(**settings)
        warn_about_unused(self.settings, settings, model)
        self.automatic_optimization = False
        self.notify: Callable[[str], None] = lambda _: None
        self._given = [model]  # in a list, so that it is no submodule
        self._unprepared = False  # a fit has begun, and neither a search nor a checkpoint has given it a model
        self._segments: segments.Segments | None = None
        self._ess: list[float] = []
        self._stage: Stage | PopulationStage | None = None
        self._stage_state: dict[str, Any] | None = None  # from a checkpoint
        self._delayed: dict[bool, Series] = {}
        self.finished = False
        if model is not None:
            self.model = model

    @property
    def _data(self) -> GPSSMDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, GPSSMDataModule):
            raise ValueError("Pass the data as datamodule=GPSSMDataModule(y, inputs).")
        return data

    @property
    def _series(self) -> Series:
        """The rows that training may see now."""
        if self._rejoined not in self._delayed:
            self._delayed[self._rejoined] = self._undelayed.delayed(self.model.delay)
        return self._delayed[self._rejoined]

    @property
    def _undelayed(self) -> Series:
        return self._data.series if self._rejoined else self._data.training_series

    @property
    def _rejoined(self) -> bool:
        return self.schedule.has_all_rows

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError('Apple\'s GPU has no float64, which the model needs. Give the Trainer accelerator="cpu".')
        self._unprepared = stage == "fit"
        if stage == "fit":
            self.settings = with_physics(self.settings, self._data.training_series, self._given[0])

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Lightning's first call to the module after it has restored any checkpoint, which makes a search needless."""
        self._prepare()
        return super().to(*args, **kwargs)

    def _prepare(self) -> None:
        if not self._unprepared:
            return
        series, self._unprepared = self._data.training_series, False
        with own_the_cores():
            on_cpu = self.trainer.strategy.root_device.type == "cpu"
            self.model, smoother, self._segments = prepare(series, self.settings, self._given[0], on_cpu, self.notify)
        self.model.smoother = own_smoother(self._given[0]) or predictive_smoother(
            smoother, self.model.likelihood.counts
        )
        self.model.stream = self.model.online_state = None
        self.finished, self._stage, self._delayed = False, None, {}
        self.model.record |= {"data": holdout.signature(self._data.series)}
        self.model.record |= self._data.facts
        rejoin = self._data.refit and bool(self._data.split.held)
        self.schedule = Schedule(self._segments is not None, self.settings.max_steps, rejoin)
        handed_over = self._refines and not self.model.likelihood.counts and not obstacle_to(self.model)
        if handed_over and (series.input_dim or self.model.transition.state_dim > 1):
            self.schedule.tolerance = HANDOVER
        self.learner, self._ess = Learner(self.model, smoother, self.settings), []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._prepare()
        self.model.to(self.device)
        # Lightning's default precision is float32, which on the CPU would gain nothing.
        single = self.device.type != "cpu" and self.trainer.precision != "64-true"
        self.model.to(torch.float32 if single else torch.float64)
        return self.learner.make_optimizer()

    def on_train_start(self) -> None:
        if self.trainer.world_size > 1:
            self.learner.average = lambda value: self.trainer.strategy.reduce(
                value.contiguous().clone(), reduce_op="mean"
            )

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        if self.finished:  # resumed from the end of a run
            self.trainer.should_stop = True
            return -1
        return None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """One iteration. `batch` is only a tick: the minibatch follows from the step's number."""
        schedule, series = self.schedule, self._series
        if schedule.done:
            self._refine_further()
            self._log_progress()
            self.trainer.should_stop |= self.finished
            return
        seed = derive_seed(self.settings.seed, MAIN_STREAM, schedule.step, self.global_rank)
        shape = self._segments
        if shape and not self.settings.num_segments:  # the ranks share a step's rows, so that it gets shorter
            shape = shape._replace(number=max(2, math.ceil(shape.number / self.trainer.world_size)))
        minibatch = segments.random_segments(series, shape, seed) if shape else segments.everything(series)
        with own_the_cores():
            rates = schedule.rho(), schedule.pace()
            outcome = self.learner.step(series, minibatch, rates, seed, self.optimizers(), self.manual_backward)
            schedule.record(outcome.bound)
            self._ess.append(outcome.ess)
            if schedule.levelled_at == schedule.step and schedule.rejoin:
                self._score_held_out(self._refined(series))
            if schedule.done and not self._refines:
                self._finish()
            elif schedule.done:
                self._note_coverage()
        if self.trainer.loggers or batch_idx == 0 or (batch_idx + 1) % EPOCH == 0:  # it costs as much as a small step
            self._log_progress()
        self.trainer.should_stop |= self.finished

    def _log_progress(self) -> None:
        self.log_dict({"bound": self.schedule.bounds[-1], "ess": self._ess[-1]}, batch_size=1, prog_bar=True)

    def on_train_end(self) -> None:
        timers = [
            callback for callback in cast(Any, self.trainer).callbacks if isinstance(callback, pl.callbacks.Timer)
        ]
        while not self.finished:  # the Trainer has stopped the run early
            if any((timer.time_remaining() or 0) < 0 for timer in timers):
                self._stage = self._stage if self._stage and self._stage.phase else None
                with own_the_cores():
                    return self._finish("the Trainer's time ran out")
            self._refine_further()

    @property
    def _refines(self) -> bool:
        if self.model.likelihood.counts:
            return (
                self.settings.refine
                and self.settings.members > 1
                and wants_tuning(self.model, self._data.training_series)
            )
        if self.model.transition.input_dim:
            return self.settings.refine and is_plant(self.model)
        return not obstacle_to_series(self.model, self._data.training_series, self.settings, self._given[0] is not None)

    def _new_stage(self, series: Series) -> Stage | PopulationStage | None:
        if not self._refines or (not self.model.likelihood.counts and obstacle_to(self.model)):
            return None
        model = copy.deepcopy(self.model).cpu().double()
        model.zero_grad()
        if model.likelihood.counts:
            return PopulationStage(model, series)
        if series.input_dim:
            return PlantStage(model, series, self.settings, self._given[0] is not None)
        return SeriesStage(model, series, self.settings)

    @torch.no_grad()
    def _refined(self, series: Series) -> GPSSM:
        """What the run would end with if it saw no more rows. The model stays as it is."""
        if self.model.likelihood.counts or (stage := self._new_stage(series)) is None:  # tunings change no score
            return self.model
        with self._sharing():
            for phase in stage.phases:
                self.notify(f"{phase}, before the held-out rows join")
                stage.advance()
            return stage.result()[0]

    def _sharing(self) -> AbstractContextManager[None]:
        return among_ranks() if self.trainer.world_size > 1 else nullcontext()

    @torch.no_grad()
    def _refine_further(self) -> None:
        """One phase of the second-order stage, or after the last, the end of the run."""
        with own_the_cores(), self._sharing():
            if self._stage is None:
                self._stage = self._new_stage(self._series)
                if self._stage and self._stage_state:
                    with damage_reported():
                        self._stage.load_state_dict(self._stage_state)
            if self._stage is None or self._stage.phase == len(self._stage.phases):
                return self._finish()
            self.notify(list(self._stage.phases)[self._stage.phase])
            self._stage.advance()

    def _score_held_out(self, model: GPSSM) -> None:
        self.model.record["holdout"] = holdout.evaluate(model, self._data.series, self._data.split)

    @torch.no_grad()
    def _finish(self, obstacle: str | None = None) -> None:
        series, record = self._series, self.model.record
        self._note_coverage()
        record["rows"], record["refined"] = sum(series.lengths), 0.0
        record["held"], record["stable"] = sorted(constrained_names(self.settings)), self.settings.stable
        if series.input_dim:
            moments = column_moments(self._undelayed.inputs)
            record["input_range"] = torch.from_numpy(np.stack([moments.smallest, moments.largest]))
        if self._stage is not None:
            self._adopt(*self._stage.result())
        elif self._refines:
            note = f"The model is the loop's alone, unvalidated, because {obstacle or obstacle_to(self.model)}."
            self._adopt(self.model, {"notes": [*record["notes"], note]})
        if notes := collapses(self.model, series):
            self._adopt(self.model, {"notes": [*self.model.record["notes"], *notes]})
        if self._data.split.held and not self._rejoined:
            self._score_held_out(self.model)
        updates.begin_stream(self.model, series, self.settings.seed)
        updates.remember_inputs(self.model, self._undelayed)
        updates.remember_end(self.model, self._undelayed)
        self.model.zero_grad()
        self.finished, self._stage, self._stage_state = True, None, None
        self._write_record()

    @torch.no_grad()
    def _note_coverage(self) -> None:
        if self.learner.last is not None:
            self.model.transition.set_coverage(self.learner.last.z)
            self.model.transition.coverage.copy_(self.learner.average(self.model.transition.coverage))

    def _adopt(self, model: GPSSM, found: Record) -> None:
        """Make the stage's result the model, and warn of the notes that it has added."""
        said = len(self.model.record["notes"])
        model.record, model.smoother = self.model.record | found, own_smoother(self._given[0]) or model.smoother
        self.model = model.to(self.model.device, self.model.dtype)
        for note in model.record["notes"][said:]:
            warnings.warn(note, stacklevel=2)

    def _write_record(self) -> None:
        noises = [self.model.transition.log_noise, *self.model.likelihood.log_noises()[:1]]
        collapsed = all(bool((noise.exp() < 2 * NOISE_FLOOR).any()) for noise in noises)
        self.model.record |= {
            "bound": torch.tensor(self.schedule.bounds, dtype=torch.float64),
            "ess": torch.tensor(self._ess, dtype=torch.float64),
            "converged": self.schedule.converged and self.schedule.done,
            "mode": "svi" if self._segments else "batch",
            "smoother": describe_smoother(self.learner.smoother),
            "recoveries": self.learner.recoveries,
            "refitted": self._rejoined,
            "collapsed": collapsed and "validation" not in self.model.record,  # the stage has no floor
        }

    def on_validation_start(self) -> None:
        if not hasattr(self, "model"):
            raise ValueError("There is no model yet. Pass --ckpt_path with a checkpoint from `gpssm fit`.")

    on_test_start = on_predict_start = on_validation_start

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if self.trainer.state.fn != "fit":
            return self._log_scores("val")
        scores: Any = self.model.record.get("holdout")  # final, or from before those rows joined the training
        with own_the_cores(), suppress(sweeps.Diverged):
            if scores is None and watched_scores(self.trainer) - {"val_log_density"}:
                scores = holdout.evaluate(self.model, self._data.series, self._data.split)
            elif scores is None:
                scores = {"log_density": holdout.log_density(self.model, self._data.series, self._data.split)}
        self._log("val", {"log_density": -math.inf} if scores is None else scores)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._log_scores("test")

    def _log_scores(self, prefix: str) -> None:
        series, split = self._data.for_model(self.model)
        self._log(prefix, holdout.evaluate(self.model, series, split))

    def _log(self, prefix: str, scores: Mapping[str, Any]) -> None:
        self.log_dict(
            {f"{prefix}_{key}": value for key, value in scores.items() if isinstance(value, float)}, batch_size=1
        )

    def predict_step(self, batch: Any, batch_idx: int) -> list[Tensor]:
        """For each trial, the smoothed observation mean (T, E), with the gaps filled."""
        series = self._data.for_model(self.model)[0]
        return [
            result.observation_mean for result in estimate_states(self.model, series, self.model.smoother, 50, 0, False)
        ]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Stored hyperparameters would name classes for LightningCLI to import, and opening a file must run no code.
        for key in ("hyper_parameters", "hparams_name", "datamodule_hyper_parameters", "datamodule_hparams_name"):
            checkpoint.pop(key, None)
        self._write_record()
        checkpoint[CHECKPOINT_KEY] = pack(self.model.mixture)
        checkpoint["gpssm_training"] = {
            "schedule": vars(self.schedule),
            "segments": self._segments and list(self._segments),
            "learner": self.learner.state_dict(),
            "stage": self._stage.state_dict() if self._stage else self._stage_state,
            "finished": self.finished,
            "settings": resume.describe(self.settings),
            "split": [self._data.holdout, self._data.refit],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings, payload = self.settings, payload_of(checkpoint, "The checkpoint")
        likelihood = None if isinstance(settings.likelihood, str) else settings.likelihood
        self.model = restore(
            payload, kernel=settings.kernel, mean=settings.mean, likelihood=likelihood, physics=settings.physics
        )
        if "gpssm_training" not in checkpoint:
            raise ValueError(f"This is a saved model, not a checkpoint. Pass the run's {CHECKPOINT_FILE}.")
        fitting = self._trainer is not None and self.trainer.state.fn == "fit"
        self._unprepared = False
        if fitting and not holdout.is_training_data(self.model, self._data.series):
            raise ValueError("The checkpoint was trained on other data. Resume with the run's config.yaml.")
        with damage_reported():
            state = checkpoint["gpssm_training"]
            if fitting:
                self.settings = settings = resume.resumed(settings, state.get("settings"), self.model)
                if (split := state.get("split", own := [self._data.holdout, self._data.refit])) != own:
                    raise ValueError(f"holdout and refit cannot change when a run resumes. They were {split}.")
            self.schedule, self._ess = Schedule(**state["schedule"]), self.model.record["ess"].tolist()
            self._segments = state["segments"] and segments.Segments(*state["segments"])
            self.learner = Learner(self.model, build_smoother(self.model.record["smoother"]), settings)
            self.learner.load_state_dict(state["learner"])
            self._stage, self._stage_state, self._delayed = None, state.get("stage"), {}
            self.finished = state.get("finished", True) and self.schedule.done
            if fitting and self.schedule.extend(settings.max_steps):
                self.finished, self._stage_state, self.model.tunings = False, None, []
                self.model.stream = self.model.online_state = None
                if not self._rejoined:
                    self.model.record.pop("holdout", None)
            elif fitting and self.finished and settings.max_steps != self.schedule.max_steps:
                warn_unused(["max_steps"], f"the run had ended after {self.schedule.step} steps")
            if fitting and not self.finished and "validation" in self.model.record:
                self._rewind(checkpoint)

    def _rewind(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the loop from the leader of a run that was cut short. Its history was another model's."""
        self.model.forget_validation()
        del self.model.record["validation"]
        self.model.record.pop("components", None)
        self.learner = Learner(self.model, self.learner.smoother, self.settings)
        for optimizer in checkpoint["optimizer_states"]:
            optimizer["state"] = {}
