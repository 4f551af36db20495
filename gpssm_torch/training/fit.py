"""`fit`: the Lightning module and a quiet Trainer, in one call."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ParamSpec

import pytorch_lightning as pl
import torch

from gpssm_torch.data.clock import Step
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.ambient import cpu_by_default
from gpssm_torch.runtime.checks import as_flag, warn_unused
from gpssm_torch.training.lightning.datamodule import GPSSMDataModule
from gpssm_torch.training.lightning.module import GPSSMModule
from gpssm_torch.training.lightning.quiet import (
    TRAINER_DEFAULTS,
    Progress,
    listed,
    lone_environment,
    quiet_lightning,
    usual_signals,
)
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.sessions import read_for_fit

# Lightning refuses these callbacks unless their flag is on.
CALLBACK_BY_FLAG = {"enable_checkpointing": pl.callbacks.Checkpoint, "enable_progress_bar": pl.callbacks.ProgressBar}

Arguments = ParamSpec("Arguments")

if TYPE_CHECKING:

    @dataclass(frozen=True)
    class _Call(Settings):
        y: Any
        inputs: Any = None
        _: KW_ONLY
        model: GPSSM | None = None
        progress: bool = True
        time_step: Any = None
        trainer: dict[str, Any] | None = None

else:
    _Call = Settings


def _with_settings(_: Callable[Arguments, Any]) -> Callable[[Callable[..., GPSSM]], Callable[Arguments, GPSSM]]:
    """Spell `**settings` out: for type checkers as the fields of `_Call`, and for `help` as those of `Settings`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        explicit = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        settings = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(Settings).parameters.values()]
        function.__signature__ = signature.replace(parameters=explicit + settings)
        return function

    return decorate


@_with_settings(_Call)
@torch.inference_mode(False)
@cpu_by_default()
def fit(
    y: Any,
    inputs: Any = None,
    *,
    model: GPSSM | None = None,
    progress: bool = True,
    trainer: dict[str, Any] | None = None,
    time_step: Any = None,
    **settings: Any,
) -> GPSSM:
    """Learn a GP state-space model. It writes no files, and leaves the global random generators alone.

    Args:
        y: Outputs of shape (T,), (T, E) or (B, T, E), or a list of trials of unequal length: arrays, tensors or
            frames, in any units. NaN marks an unobserved value. An index of times is a clock, whose skipped steps are
            gaps, and a panel with a MultiIndex is a set of trials.
        inputs: Known inputs, likewise, with a row for each row of `y`. `inputs[t]` drives the step from t to t + 1
            and feeds through to `y[t]`. Words are coded. For trials, one row for each is its condition.
        model: A model that you have composed, or trained before. A copy of it is trained, and keeps its own structure.
        progress: Show a progress bar.
        trainer: Arguments for Lightning's Trainer, such as {"accelerator": "gpu"}.
        time_step: Put the uneven times of an index on a grid: a length such as "15min", or a number in the index's
            own units. Readings go to the nearest step and are averaged, and inputs hold until their next value.
        **settings: Any field of `Settings`. The usual ones are `state_dim`, `likelihood`, `structure`, `history`,
            `num_inducing`, `kernel` and `seed`.

    Returns:
        The trained model, on the CPU.
    """
    module = GPSSMModule(model, **settings)
    data = GPSSMDataModule(y, inputs, time_step=time_step)
    if model is not None and (model.record or model.output_names or model.input_names):  # it has read data before
        if time_step is not None and not _has_time_step(model, time_step):
            warn_unused(["time_step"], "the model that was passed keeps its own")
        data = GPSSMDataModule(read_for_fit(model, y, inputs))
    options = _trainer_options(trainer or {}, as_flag("progress", progress))
    with quiet_lightning(), usual_signals():
        pl.Trainer(**options).fit(module, datamodule=data)
    return module.model.cpu().double()


def _has_time_step(model: GPSSM, time_step: Any) -> bool:
    step = model.transition.conventions.step
    return step is not None and step.size == Step.chosen(time_step).size


def _trainer_options(given: dict[str, Any], progress: bool) -> dict[str, Any]:
    """The user's arguments for the Trainer, over our defaults."""
    options = TRAINER_DEFAULTS | given
    callbacks = listed(options.get("callbacks"))
    if progress:
        callbacks.append(Progress())
    options["callbacks"] = callbacks
    options["plugins"] = lone_environment(options)
    for flag, kind in CALLBACK_BY_FLAG.items():
        if flag not in given:
            options[flag] = any(isinstance(callback, kind) for callback in callbacks)
    return options
