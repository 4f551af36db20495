"""The Lightning module: Algorithm 1 of the paper, and then one stage. `fit`, the command and any Trainer run it."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from typing import Any, Self, cast

import pytorch_lightning as pl
import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.online.sessions import begin_stream
from gpssm_torch.runtime.ambient import usual_settings
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import among_ranks, single_threaded_math
from gpssm_torch.ssm.record import Record
from gpssm_torch.storage.payload import damage_reported
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.schedule import HANDOVER_TOLERANCE, Schedule
from gpssm_torch.svi.sessions import Ranks
from gpssm_torch.training.lightning import checkpoints, records, scoring
from gpssm_torch.training.lightning.datamodule import EPOCH, GPSSMDataModule, watched_scores
from gpssm_torch.training.plan import FitPlan
from gpssm_torch.training.plan.omissions import announce
from gpssm_torch.training.plan.unused import unused_settings
from gpssm_torch.training.prepare import plan_for_resumed, prepare
from gpssm_torch.training.selection.pool import StagePlan
from gpssm_torch.training.selection.stage import Stage
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import with_physics
from gpssm_torch.training.starts.checks import collapses
from gpssm_torch.training.starts.sessions import find_sessions, hold_still
from gpssm_torch.training.starts.smoother_choice import asks_for_particles, predictive_smoother, users_smoother

MAIN_STREAM = 0  # of random numbers. The search for a start has another
OUT_OF_TIME = "The model is the loop's alone, unvalidated, because the Trainer's time ran out."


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
        names = [field.name for field in fields(Settings)]
        unknown = sorted(set(settings) - set(names))
        if unknown:
            raise ValueError(f"Unknown setting(s) {unknown}. The settings are: {', '.join(names)}.")
        self.settings = Settings(**settings)
        self._unused_settings = unused_settings(self.settings, settings, model)
        announce(self._unused_settings)
        self.automatic_optimization = False
        self.notify: Callable[[str], None] = lambda _: None
        self.finished = False
        self._given_in_list = [model]  # so that it is no submodule
        self._needs_start = False  # a fit has begun, and neither a search nor a checkpoint has given it a model
        self._plan: FitPlan | None = None
        self._segments: segments.Segments | None = None
        self._ess: list[float] = []
        self._stage: Stage | None = None
        self._stage_state: dict[str, Any] | None = None  # from a checkpoint
        self._delayed_series: dict[bool, Series] = {}  # by whether the held-out rows have joined
        if model is not None:
            self.model = model

    # Before the loop

    @usual_settings()
    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError('Apple\'s GPU has no float64, which the model needs. Give the Trainer accelerator="cpu".')
        self._needs_start = stage == "fit"
        if stage == "fit":
            data = self._data
            data.use(find_sessions(data.read, data.undivided(), self.settings, self._given))
            self.settings = with_physics(self.settings, data.training_series, self._given)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Lightning's first call to the module after it has restored any checkpoint, which makes a search needless."""
        self._start()
        return super().to(*args, **kwargs)

    @usual_settings()
    def _start(self) -> None:
        """The plan, and what Algorithm 1 requires: initial values for θ and η, and schedules for ρ and λ."""
        if not self._needs_start:
            return
        self._needs_start = False
        data = self._data
        on_cpu = self.trainer.strategy.root_device.type == "cpu"
        with single_threaded_math():
            plan, setup = prepare(
                data.training_series, self.settings, self._given, self._unused_settings, on_cpu, self.notify
            )
        model = setup.model
        predictive = predictive_smoother(setup.smoother, model.likelihood.counts, asks_for_particles(self.settings))
        model.smoother = users_smoother(self._given) or predictive
        model.stream = None
        model.online_state = None
        records.add_data(model, data)
        rows_will_join = data.refit and bool(data.split.held)
        schedule = Schedule(setup.segments is not None, self.settings.max_steps, rows_will_join)
        if plan.hands_over_early(model.transition.state_dim):
            schedule.tolerance = HANDOVER_TOLERANCE
        learner = Learner(model, setup.smoother, self.settings)
        self._take_up(checkpoints.Run(model, self.settings, plan, schedule, setup.segments, learner, ess=[]))

    @usual_settings()
    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._start()
        self.model.to(self.device)
        # Lightning's default precision is float32, which on the CPU would gain nothing.
        is_single = self.device.type != "cpu" and self.trainer.precision != "64-true"
        self.model.to(torch.float32 if is_single else torch.float64)
        return self.learner.make_optimizer()

    def on_train_start(self) -> None:
        if self.trainer.world_size > 1:
            self.learner.average = self._mean_over_ranks
            self.learner.ranks = Ranks(self.global_rank, self.trainer.world_size)

    def _mean_over_ranks(self, value: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(value.contiguous().clone(), reduce_op="mean")

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        if self.finished:  # resumed from the end of a run
            self.trainer.should_stop = True
            return -1
        return None

    # The loop

    @usual_settings()
    def training_step(self, batch: Any, batch_idx: int) -> None:
        """An iteration of the loop, or after its last, a task of the stage. `batch` is only a tick."""
        in_stage = self.schedule.done
        with single_threaded_math():
            if in_stage:
                self._advance_stage()
            else:
                self._iterate()
        ends_epoch = (batch_idx + 1) % EPOCH == 0
        if in_stage or self.trainer.loggers or batch_idx == 0 or ends_epoch:  # it costs as much as a small step
            self.log_dict({"bound": self.schedule.bounds[-1], "ess": self._ess[-1]}, batch_size=1, prog_bar=True)
        self.trainer.should_stop |= self.finished

    def _iterate(self) -> None:
        """Algorithm 1: sample a minibatch, sample q(x) on it, and step in η by ρ and in θ by λ."""
        schedule = self.schedule
        series = self._series
        seed = derive_seed(self.settings.seed, MAIN_STREAM, schedule.step, self.global_rank)
        minibatch = self._sample_minibatch(series, seed)
        step_sizes = (schedule.rho(), schedule.lambda_share())
        outcome = self.learner.step(series, minibatch, step_sizes, seed, self.optimizers(), self.manual_backward)
        schedule.record(outcome.bound)
        self._ess.append(outcome.ess)

        held_out_rows_join_now = schedule.rejoin and schedule.levelled_at == schedule.step
        if held_out_rows_join_now:
            self.model.record["holdout"] = scoring.held_out(self._as_if_finished(series), self._data)
        if schedule.done and self._stage_plan is None:
            self._finish()
        elif schedule.done:
            self._set_coverage()

    def _sample_minibatch(self, series: Series, seed: int) -> segments.Minibatch:
        shape = self._segments
        if shape is None:
            return segments.everything(series)
        divides_sessions = self.learner.ranks.divide(sum(map(bool, series.trials_by_session())))
        if not self.settings.num_segments and not divides_sessions:  # the ranks share a step's rows, to shorten it
            shape = shape._replace(number=max(2, math.ceil(shape.number / self.trainer.world_size)))
        return segments.random_segments(series, shape, seed)

    @torch.no_grad()
    def _set_coverage(self) -> None:
        """Note where the states of the last step lay."""
        if self.learner.last is not None and not self.model.transition.is_frozen:
            transition = self.model.transition
            transition.set_coverage(self.learner.last.z)
            transition.coverage.copy_(self.learner.average(transition.coverage))

    # The stage

    @torch.no_grad()
    def _advance_stage(self) -> None:
        """One task, or after the last, the end of the run."""
        with self._sharing():
            if self._stage is None and self._stage_plan is not None:
                self._stage = self._new_stage(self._series, self._stage_plan)
                if self._stage_state:
                    with damage_reported():
                        self._stage.load_state_dict(self._stage_state)
            if self._stage is None or self._stage.next_task is None:
                self._finish()
            else:
                self.notify(self._stage.next_task.label)
                self._stage.advance()

    @torch.no_grad()
    def _as_if_finished(self, series: Series) -> GPSSM:
        """What the run would end with if it saw no more rows. The model stays as it is."""
        plan = self._stage_plan
        if plan is None:
            return self.model
        with self._sharing():
            stage = self._new_stage(series, plan)
            for task in stage.tasks:
                self.notify(f"{task.label}, before the held-out rows join")
                stage.advance()
            model, _ = stage.result()
        return model

    def _new_stage(self, series: Series, plan: StagePlan) -> Stage:
        model = copy.deepcopy(self.model)
        if plan.validation is not None:  # candidates are NumPy's
            model = model.cpu().double()
        model.zero_grad()
        return Stage(model, series, self.settings, plan)

    def _sharing(self) -> AbstractContextManager[None]:
        return among_ranks() if self.trainer.world_size > 1 else nullcontext()

    # The end

    @usual_settings()
    def on_train_end(self) -> None:
        """If the Trainer has stopped the run early, the stage still follows, for as long as there is time."""
        while not self.finished:
            with single_threaded_math():
                if self._is_out_of_time():
                    self._finish()
                else:
                    self._advance_stage()

    def _is_out_of_time(self) -> bool:
        callbacks = cast(Any, self.trainer).callbacks
        remaining = [callback.time_remaining() for callback in callbacks if isinstance(callback, pl.callbacks.Timer)]
        return any(seconds is not None and seconds < 0 for seconds in remaining)

    @torch.no_grad()
    def _finish(self) -> None:
        series = self._series
        self._set_coverage()
        records.add_scope(self.model, self._undelayed_series, self.settings)
        if self._stage is not None and self._stage.num_done:
            self._adopt(*self._stage.result())
        elif self._stage_plan is not None:
            records.add_notes(self.model, [OUT_OF_TIME])
        records.add_notes(self.model, collapses(self.model, series))
        if self._data.split.held and not self.schedule.has_all_rows:
            self.model.record["holdout"] = scoring.held_out(self.model, self._data)
        hold_still(self.model, False)
        begin_stream(self.model, series, self._undelayed_series, self.settings.seed)
        self.model.zero_grad()
        self.finished = True
        self._stage = None
        self._stage_state = None
        records.add_progress(self._run())

    def _adopt(self, model: GPSSM, additions: Record) -> None:
        """Make the stage's result the model."""
        records.inherit(model, self.model.record, additions)
        model.smoother = users_smoother(self._given) or model.assigned_smoother
        self.model = model.to(self.model.device, self.model.dtype)

    # Lightning's other verbs

    def on_validation_start(self) -> None:
        if not hasattr(self, "model"):
            raise ValueError("There is no model yet. Pass --ckpt_path with a checkpoint from `gpssm fit`.")

    on_test_start = on_predict_start = on_validation_start

    @usual_settings()
    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if self.trainer.state.fn == "fit":
            self._log_scores("val", scoring.during_fit(self.model, self._data, watched_scores(self.trainer)))
        else:
            self._log_scores("val", scoring.after_fit(self.model, self._data))

    @usual_settings()
    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._log_scores("test", scoring.after_fit(self.model, self._data))

    def _log_scores(self, prefix: str, scores: Mapping[str, Any]) -> None:
        numbers = {f"{prefix}_{name}": value for name, value in scores.items() if isinstance(value, float)}
        self.log_dict(numbers, batch_size=1)

    @usual_settings()
    def predict_step(self, batch: Any, batch_idx: int) -> list[Tensor]:
        """For each trial, the smoothed observation mean (T, E), with the gaps filled."""
        return scoring.smoothed_outputs(self.model, self._data)

    # Checkpoints

    @usual_settings()
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        run = self._run()
        records.add_progress(run)
        checkpoints.write(checkpoint, run, self._data)

    @usual_settings()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        is_fitting = self._trainer is not None and self.trainer.state.fn == "fit"
        if is_fitting:
            run = checkpoints.read_to_resume(checkpoint, self.settings, self._data)
            if run.plan is None and not run.finished:
                run.plan = plan_for_resumed(run.model, self._data.training_series, run.settings, self._given)
        else:
            run = checkpoints.read(checkpoint, self.settings)
        self._needs_start = False
        self._take_up(run)

    def _run(self) -> checkpoints.Run:
        stage_state = self._stage_state if self._stage is None else self._stage.state_dict()
        return checkpoints.Run(
            model=self.model,
            settings=self.settings,
            plan=self._plan,
            schedule=self.schedule,
            segments=self._segments,
            learner=self.learner,
            ess=self._ess,
            stage_state=stage_state,
            finished=self.finished,
        )

    def _take_up(self, run: checkpoints.Run) -> None:
        self.model = run.model
        self.settings = run.settings
        self.schedule = run.schedule
        self.learner = run.learner
        self.finished = run.finished
        self._plan = run.plan
        self._segments = run.segments
        self._ess = run.ess
        self._stage = None
        self._stage_state = run.stage_state
        self._delayed_series = {}

    # What the run works on

    @property
    def _given(self) -> GPSSM | None:
        return self._given_in_list[0]

    @property
    def _stage_plan(self) -> StagePlan | None:
        assert self._plan is not None  # every unfinished fit has one
        return self._plan.stage

    @property
    def _data(self) -> GPSSMDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, GPSSMDataModule):
            raise ValueError("Pass the data as datamodule=GPSSMDataModule(y, inputs).")
        return data

    @property
    def _undelayed_series(self) -> Series:
        """The rows that training may see now."""
        return self._data.series if self.schedule.has_all_rows else self._data.training_series

    @property
    def _series(self) -> Series:
        """The same, with the dead times applied."""
        has_all_rows = self.schedule.has_all_rows
        if has_all_rows not in self._delayed_series:
            self._delayed_series[has_all_rows] = self._undelayed_series.delayed(self.model.delay)
        return self._delayed_series[has_all_rows]
