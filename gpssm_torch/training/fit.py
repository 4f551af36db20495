"""`fit`: the Lightning module and a quiet Trainer, in one call."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ParamSpec

import pytorch_lightning as pl
from pytorch_lightning.plugins.environments import LightningEnvironment

from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import as_flag
from gpssm_torch.training.lightning.datamodule import GPSSMDataModule
from gpssm_torch.training.lightning.module import GPSSMModule
from gpssm_torch.training.lightning.quiet import TRAINER_DEFAULTS, Progress, quiet_lightning
from gpssm_torch.training.settings import Settings

Arguments = ParamSpec("Arguments")

if TYPE_CHECKING:

    @dataclass(frozen=True)
    class _Call(Settings):
        y: Any
        inputs: Any = None
        _: KW_ONLY
        model: GPSSM | None = None
        progress: bool = True
        trainer: dict[str, Any] | None = None

else:
    _Call = Settings


def _with_settings(_: Callable[Arguments, Any]) -> Callable[[Callable[..., GPSSM]], Callable[Arguments, GPSSM]]:
    """Spell `**settings` out: for type checkers as the fields of `_Call`, and for `help` as those of `Settings`."""

    def decorate(function: Any) -> Any:
        signature, options = inspect.signature(function), inspect.signature(Settings).parameters.values()
        own = [parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
        function.__signature__ = signature.replace(parameters=own + [p.replace(kind=p.KEYWORD_ONLY) for p in options])
        return function

    return decorate


@_with_settings(_Call)
def fit(
    y: Any,
    inputs: Any = None,
    *,
    model: GPSSM | None = None,
    progress: bool = True,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> GPSSM:
    """Learn a GP state-space model. It writes no files, and leaves the global random generators alone.

    Args:
        y: Outputs of shape (T,), (T, E) or (B, T, E), or a list of trials of unequal length: arrays, tensors or
            DataFrames, in any units. NaN marks an unobserved value.
        inputs: Known inputs, likewise, with a row for each row of `y`. `inputs[t]` drives the step from t to t + 1
            and feeds through to `y[t]`.
        model: A model that you have composed, or trained before. A copy of it is trained, and keeps its own structure.
        progress: Show a progress bar.
        trainer: Arguments for Lightning's Trainer, such as {"accelerator": "gpu"}.
        **settings: Any field of `Settings`. The usual ones are `state_dim`, `likelihood`, `structure`, `history`,
            `num_inducing`, `kernel` and `seed`.

    Returns:
        The trained model, on the CPU.
    """
    module, data = GPSSMModule(model, **settings), GPSSMDataModule(y, inputs)
    if model is not None:
        data = GPSSMDataModule(model.checked(y, inputs))
    # Naming the environment stops Lightning from probing for a cluster, which is slow and can start MPI.
    alone = (
        {} if trainer and {"devices", "num_nodes", "strategy"} & set(trainer) else {"plugins": [LightningEnvironment()]}
    )
    options: dict[str, Any] = TRAINER_DEFAULTS | alone | (trainer or {})
    options["callbacks"] = [*options.get("callbacks", ()), *([Progress()] if as_flag("progress", progress) else [])]
    with quiet_lightning():
        try:
            pl.Trainer(**options).fit(module, datamodule=data)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C would end a notebook's kernel
            raise KeyboardInterrupt from stop
    return module.model.cpu().double()
