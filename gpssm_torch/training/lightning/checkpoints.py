"""What a checkpoint holds beside Lightning's own state: the model, and all that its run needs in order to go on."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from gpssm_torch.evaluation.signatures import is_training_data
from gpssm_torch.model import GPSSM, restore
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.smoothers.registry import build_smoother
from gpssm_torch.storage.builtins import to_builtins
from gpssm_torch.storage.files import CHECKPOINT_FILE
from gpssm_torch.storage.payload import CHECKPOINT_KEY, damage_reported, pack, payload_of
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.schedule import Schedule
from gpssm_torch.svi.segments import Segments
from gpssm_torch.training.lightning import resume
from gpssm_torch.training.lightning.datamodule import GPSSMDataModule
from gpssm_torch.training.plan import FitPlan
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.sessions import hold_still

TRAINING_KEY = "gpssm_training"
# These would name classes for LightningCLI to import, and opening a file must run no code.
HYPERPARAMETER_KEYS = ("hyper_parameters", "hparams_name", "datamodule_hyper_parameters", "datamodule_hparams_name")


@dataclass
class Run:
    """Where a fit stands."""

    model: GPSSM
    settings: Settings
    plan: FitPlan | None  # checkpoints of release 0.2.0 and earlier have none
    schedule: Schedule
    segments: Segments | None  # None in batch mode
    learner: Learner
    ess: list[float]  # at each step
    stage_state: dict[str, Any] | None = None
    finished: bool = False


def write(checkpoint: dict[str, Any], run: Run, data: GPSSMDataModule) -> None:
    """Add the run to Lightning's `checkpoint`, as tensors and builtin values."""
    for key in HYPERPARAMETER_KEYS:
        checkpoint.pop(key, None)
    state = {
        "plan": None if run.plan is None else run.plan.to_record(),
        "schedule": vars(run.schedule),
        "segments": None if run.segments is None else list(run.segments),
        "learner": run.learner.state_dict(),
        "stage": run.stage_state,
        "finished": run.finished,
        "settings": resume.describe(run.settings),
        "split": [data.holdout, data.refit],
    }
    checkpoint[CHECKPOINT_KEY] = pack(run.model.mixture)
    checkpoint[TRAINING_KEY] = to_builtins(state)


def read(checkpoint: dict[str, Any], settings: Settings) -> Run:
    """The run as it was stored. The `settings` supply any modules of the user's own classes."""
    model = _read_model(checkpoint, settings)
    with damage_reported():
        return _read_run(checkpoint[TRAINING_KEY], model, settings)


def read_to_resume(checkpoint: dict[str, Any], settings: Settings, data: GPSSMDataModule) -> Run:
    """The same, after checking that the settings and the data are the run's. A higher `max_steps` can extend it."""
    model = _read_model(checkpoint, settings)
    if data.series.sessions is not None and len(model.known_sessions) == 1:  # 0.2.0 took padded trials as one session
        data.use(data.undivided())
    if not is_training_data(model, data.series):
        raise ValueError("The checkpoint was trained on other data. Resume with the run's config.yaml.")
    with damage_reported():
        state = checkpoint[TRAINING_KEY]
        settings = resume.resumed(settings, state.get("settings"), model)
        split = [data.holdout, data.refit]
        if state.get("split", split) != split:
            raise ValueError(f"holdout and refit cannot change when a run resumes. They were {state['split']}.")
        run = _read_run(state, model, settings)
        if run.schedule.extend(settings.max_steps):
            _reopen(run)
        elif run.finished and settings.max_steps != run.schedule.max_steps:
            warn_unused(["max_steps"], f"the run had ended after {run.schedule.step} steps")
        if not run.finished and "validation" in model.record:
            _go_on_from_leader(run, checkpoint)
    return run


def _read_model(checkpoint: dict[str, Any], settings: Settings) -> GPSSM:
    payload = payload_of(checkpoint, "The checkpoint")
    likelihood = settings.likelihood if isinstance(settings.likelihood, nn.Module) else None
    model = restore(
        payload, kernel=settings.kernel, mean=settings.mean, likelihood=likelihood, physics=settings.physics
    )
    if TRAINING_KEY not in checkpoint:
        raise ValueError(f"This is a saved model, not a checkpoint. Pass the run's {CHECKPOINT_FILE}.")
    return model


def _read_run(state: dict[str, Any], model: GPSSM, settings: Settings) -> Run:
    """Format 1 has only the schedule, the segments and the learner."""
    schedule = Schedule(**state["schedule"])
    learner = Learner(model, build_smoother(model.record["smoother"]), settings)
    learner.load_state_dict(state["learner"])
    return Run(
        model=model,
        settings=settings,
        plan=FitPlan.from_record(state["plan"]) if state.get("plan") else None,
        schedule=schedule,
        segments=Segments(*state["segments"]) if state["segments"] else None,
        learner=learner,
        ess=model.record["ess"].tolist(),
        stage_state=state.get("stage"),
        finished=state.get("finished", True) and schedule.done,
    )


def _reopen(run: Run) -> None:
    """The loop goes on, so whatever came after it is void."""
    run.finished = False
    run.stage_state = None
    hold_still(run.model, True)
    if any(session.likelihood.readout is not None for session in run.model.sessions()):
        run.model.forget_validation()
        run.model.record.pop("co_smoothing", None)
    run.model.stream = None
    run.model.online_state = None
    if not run.schedule.has_all_rows:
        run.model.record.pop("holdout", None)


def _go_on_from_leader(run: Run, checkpoint: dict[str, Any]) -> None:
    """The stored model is the leader of a stage. What the learner and Adam remember was about the loop's model."""
    run.model.forget_validation()
    del run.model.record["validation"]
    run.model.record.pop("components", None)
    run.learner = Learner(run.model, run.learner.smoother, run.settings)
    for optimizer in checkpoint["optimizer_states"]:
        optimizer["state"] = {}
