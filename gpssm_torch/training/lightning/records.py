"""Keeping `model.record` as a fit goes on. `ssm.record` describes its keys."""

import warnings

import numpy as np
import torch

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.evaluation.signatures import signature
from gpssm_torch.model import GPSSM
from gpssm_torch.smoothers.registry import describe_smoother
from gpssm_torch.ssm.record import Record
from gpssm_torch.storage.builtins import to_builtins
from gpssm_torch.svi.learner import NOISE_FLOOR
from gpssm_torch.training.lightning.checkpoints import Run
from gpssm_torch.training.lightning.datamodule import GPSSMDataModule
from gpssm_torch.training.refine.convert import constrained_names
from gpssm_torch.training.settings import Settings


def add_data(model: GPSSM, data: GPSSMDataModule) -> None:
    """Which data the model is trained on."""
    model.record["data"] = signature(data.series)
    model.record |= to_builtins(data.facts)


def add_progress(run: Run) -> None:
    """How the loop has gone so far."""
    model = run.model
    schedule = run.schedule
    model.record |= {
        "bound": torch.tensor(schedule.bounds, dtype=torch.float64),
        "ess": torch.tensor(run.ess, dtype=torch.float64),
        "converged": schedule.converged and schedule.done,
        "mode": "batch" if run.segments is None else "svi",
        "smoother": describe_smoother(run.learner.smoother),
        "recoveries": run.learner.recoveries,
        "refitted": schedule.has_all_rows,
        "collapsed": "validation" not in model.record and _noises_are_at_floor(model),  # the stage has no floor
    }


def _noises_are_at_floor(model: GPSSM) -> bool:
    """Both of them, in some state and in some channel."""
    log_noises = [model.transition.log_noise, *model.likelihood.log_noises()[:1]]
    return all(bool((log_noise.exp() < 2 * NOISE_FLOOR).any()) for log_noise in log_noises)


def add_scope(model: GPSSM, undelayed: Series, settings: Settings) -> None:
    """What the fit saw and what it held, which forecasts and `update` go by."""
    model.record |= {
        "rows": sum(undelayed.lengths),
        "refined": 0.0,
        "held": sorted(constrained_names(settings)),
        "stable": settings.stable,
    }
    if undelayed.input_dim:
        moments = column_moments(undelayed.inputs)
        model.record["input_range"] = torch.from_numpy(np.stack([moments.smallest, moments.largest]))


def add_notes(model: GPSSM, notes: list[str]) -> None:
    """Keep these warnings about the model, and give them."""
    model.record["notes"] = model.record["notes"] + notes
    for note in notes:
        warnings.warn(note, stacklevel=2)


def inherit(model: GPSSM, loop_record: Record, additions: Record) -> None:
    """Give the stage's model the loop's record, with the stage's `additions`. Their notes join the loop's."""
    model.record = loop_record | additions | {"notes": loop_record["notes"]}
    add_notes(model, additions.get("notes", []))
