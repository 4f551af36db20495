"""A model's scores and predictions on a data module."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from gpssm_torch.evaluation import holdout
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.threads import single_threaded_math
from gpssm_torch.ssm.record import Scores
from gpssm_torch.training.lightning.datamodule import GPSSMDataModule

SMOOTHED_PATHS = 50


def held_out(model: GPSSM, data: GPSSMDataModule) -> Scores:
    """On the rows that the fit keeps out of training."""
    return holdout.evaluate(model, data.series, data.split)


def during_fit(model: GPSSM, data: GPSSMDataModule, watched: set[str]) -> Scores:
    """At the end of an epoch. Only the log density is worked out, unless a callback has `watched` other scores."""
    if "holdout" in model.record:  # they are final, or from before those rows joined the training
        return model.record["holdout"]
    try:
        with single_threaded_math():
            if watched - {"val_log_density"}:
                return held_out(model, data)
            return {"log_density": holdout.log_density(model, data.series, data.split)}
    except Diverged:
        return {"log_density": -math.inf}


def after_fit(model: GPSSM, data: GPSSMDataModule) -> Scores:
    """On data that need not be the model's own."""
    series, split = data.for_model(model)
    return holdout.evaluate(model, series, split)


def smoothed_outputs(model: GPSSM, data: GPSSMDataModule) -> list[Tensor]:
    """For each trial, the observation mean (T, E)."""
    series, _ = data.for_model(model)
    estimates: Any = model.smooth(replace(series, layout="list", labels=None), num_samples=SMOOTHED_PATHS, seed=0)
    return [estimate.observation_mean for estimate in estimates]
