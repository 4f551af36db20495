"""Every choice that training offers. `fit`, the Lightning module and the command share this one list."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeVar, dataclass_transform

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import nn
from torch.distributions import Distribution

from gpssm_torch.runtime.checks import as_flag, require_choice, require_count
from gpssm_torch.runtime.devices import on_cpu
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.smoothers.registry import SMOOTHERS
from gpssm_torch.ssm.dynamics import OBJECTIVES, VARIANCES
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.families import FAMILIES
from gpssm_torch.ssm.likelihoods.gp import GP_FAMILIES
from gpssm_torch.storage.builtins import to_builtins

# q(u) holds states times squared inducing points, and a step's cost is cubic in each.
MOST_STATES = 32
MOST_INDUCING = 1000

OPTIONAL_COUNTS = ("num_inducing", "num_particles", "lag", "segment_length", "num_segments", "buffer")
MINIMUM_BY_COUNT = {"history": 0, "max_steps": 1, "seed": 0, "members": 1}
POWER_BY_NAME = {None: 1, "none": 1, "sqrt": 0.5, "log": 0}

if TYPE_CHECKING:
    LikelihoodName = str
    FamilyName = str
else:  # the command lists the choices from this
    LikelihoodName = Literal[(*FAMILIES, *GP_FAMILIES)]
    FamilyName = Literal[(*FAMILIES,)]


Class = TypeVar("Class")


@dataclass_transform(kw_only_default=True, frozen_default=True)
def _keywords(cls: type[Class]) -> type[Class]:
    """A frozen dataclass whose fields type checkers take for keywords, so that `fit` can put its data before them."""
    return dataclass(frozen=True)(cls)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _period(value: Any) -> float:
    if not _is_number(value) or not 2 <= value < np.inf:
        raise ValueError(f'period must be "auto", "none", or numbers of rows of at least 2, got {value!r}.')
    return float(value)


def _power(value: Any) -> float:
    power = POWER_BY_NAME.get(value, value)
    if not _is_number(power) or not 0 <= power <= 1:
        raise ValueError(f'transform must be "auto", "none", "log", "sqrt" or a power from 0 to 1, got {value!r}.')
    return float(power)


def _is_word(value: Any, word: str) -> bool:
    """An array would be compared entry by entry."""
    return isinstance(value, str) and value == word


def _entries(value: Any) -> list[Any]:
    """Of one value, or of a sequence or an array of them."""
    return list(np.ravel(np.array(value, object)))


def _delay(value: Any) -> int | list[int] | str:
    if _is_word(value, "auto"):
        return "auto"
    delays = [require_count('delay, unless "auto",', entry, 0) for entry in _entries(value)]
    return delays if np.ndim(value) else delays[0]


def _likelihood(value: Any) -> Any:
    """A module or a name as it is, and a family for each channel as a list or a dictionary."""
    if isinstance(value, nn.Module):
        return value
    if isinstance(value, Mapping):
        return {str(column): _family(name) for column, name in value.items()}
    if np.iterable(value) and not isinstance(value, str):
        return [_family(name) for name in value]
    require_choice("likelihood", value, (*FAMILIES, *GP_FAMILIES))
    return value


def _family(name: Any) -> str:
    require_choice("Each channel's likelihood", name, tuple(FAMILIES))
    return str(name)


def _numbers_or_word(value: Any, as_number: Callable[[Any], float]) -> list[float] | str:
    """A period or a transform as "auto", "none" or a list."""
    if _is_word(value, "auto"):
        return "auto"
    if value is None or value is False or _is_word(value, "none"):
        return "none"
    return [as_number(entry) for entry in _entries(value)]


def _with_builtin_scalars(value: Any) -> Any:
    """A stored model names some settings, and could not be opened if they were NumPy's. Arrays stay as they are."""
    if isinstance(value, Mapping):
        return {to_builtins(name): _with_builtin_scalars(item) for name, item in value.items()}
    return to_builtins(value) if isinstance(value, np.generic | str) else value


@_keywords
class Settings:
    """How to fit. Whatever is None or "auto" is chosen from the training data.

    Args:
        state_dim: The number of states, up to 32.
        likelihood: The observation model. "gp" and "gp_poisson" add a GP to the emission. A list gives a family for
            each channel, and {default: poisson, speed: gaussian} gives them by column. A module must map states
            (..., D) to a distribution over observations (..., E).
        structure: "second_order" makes the first half of the states integrals of the second half.
        history: For counts, how many of a unit's own earlier bins its rate depends on.
        num_inducing: The number of inducing points, up to 1000.
        kernel: A GPyTorch kernel on the standardised states and inputs. Default is Matern 5/2.
        mean: A GPyTorch mean, added to the linear part.
        variance: What the inducing points leave unexplained is part of the function ("gp"), fresh noise at every
            step ("heteroscedastic"), or absent ("rbf").
        objective: "paper" is the paper's bound. "heteroscedastic" counts that unexplained variance as noise.
        stable: Keep the linear part's eigenvalues on or inside the unit circle, so that nothing explodes.
        refine: Follow the paper's loop with a second-order stage, which fits several candidates, validates them on
            the training data, and mixes the best. False gives the paper's algorithm alone.
        fixed: Known values by parameter name, in the data's units, such as {observation_noise: 0.01}. NaN marks
            an entry to learn.
        priors: Distributions by parameter name, in the data's units.
        smoother: How to get q(x). On a GPU, "auto" takes "parallel" in place of "kalman".
        num_particles: Particles in each training sweep.
        proposal: For the particle smoother, "adapted" looks at the observation, and "bootstrap" does not.
        lag: Use the paper's fixed-lag smoother with this lag, in place of backward simulation.
        backend: "fused" is the Numba kernel, "torch" the batched PyTorch path, "auto" the first where it applies.
        mode: "batch" smooths all the data at every step, and "svi" random segments.
        segment_length: Rows in each SVI segment.
        num_segments: Segments in each SVI step, on each process. By default the processes share about 2,400 rows.
        buffer: Rows of context on either side of a segment.
        max_steps: The most steps to take, if the bound does not settle first.
        learning_rate: Adam's step in the logarithms of noises and kernel parameters.
        seed: One seed gives one model.
        members: The most models that a forecast mixes. 1 gives a single model.
        delay: The dead time of all the inputs, or of each one, in rows.
        period: For a series without inputs, the length of each season in rows, such as 12 or [24, 168], or "none".
        transform: For positive outputs whose noise grows with their level: "log", "sqrt", a power from 0 to 1, a list
            with one for each channel, or "none". With inputs, "auto" is "none".
        physics: What you know of the transition: a module that maps states (N, D), and any inputs (N, U), to the next
            states, in your units. It replaces the linear part, and its parameters that require a gradient are learned.
    """

    state_dim: int | Literal["auto"] = "auto"
    likelihood: LikelihoodName | list[FamilyName] | dict[str, FamilyName] | nn.Module = "gaussian"
    structure: Literal["full", "second_order"] = "full"
    history: int = 0
    num_inducing: int | None = None
    kernel: Kernel | None = None
    mean: Mean | None = None
    variance: Literal["gp", "heteroscedastic", "rbf"] = "gp"
    objective: Literal["paper", "heteroscedastic"] = "paper"
    stable: bool = True
    refine: bool = True
    fixed: dict[str, Any] | None = None
    priors: dict[str, Distribution] | None = None
    smoother: Literal["auto", "particle", "kalman", "gibbs", "variational", "parallel"] = "auto"
    num_particles: int | None = None
    proposal: Literal["adapted", "bootstrap"] = "adapted"
    lag: int | None = None
    backend: Literal["auto", "fused", "torch"] = "auto"
    mode: Literal["auto", "batch", "svi"] = "auto"
    segment_length: int | None = None
    num_segments: int | None = None
    buffer: int | None = None
    max_steps: int = 400
    learning_rate: float = 0.1
    seed: int = 0
    members: int = 8
    delay: int | list[int] | Literal["auto"] = "auto"
    period: float | list[float] | Literal["auto", "none"] | None = "auto"
    transform: float | list[float | str] | Literal["auto", "none", "log", "sqrt"] | None = "auto"
    physics: nn.Module | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            self._set(field.name, _with_builtin_scalars(getattr(self, field.name)))
        self._check_counts()
        self._set("delay", _delay(self.delay))
        self._set("period", _numbers_or_word(self.period, _period))
        self._set("transform", _numbers_or_word(self.transform, _power))
        for name in ("stable", "refine"):
            self._set(name, as_flag(name, getattr(self, name)))
        self._set("likelihood", _likelihood(self.likelihood))
        self._check_choices()
        if not isinstance(self.learning_rate, float | int) or not 0 < self.learning_rate <= 1:
            raise ValueError(f"learning_rate must be above 0 and at most 1, got {self.learning_rate!r}.")
        self._check_physics()
        self._check_priors()
        self._set("priors", on_cpu(self.priors))  # where they are evaluated

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)  # the class is frozen

    def _check_counts(self) -> None:
        for name in OPTIONAL_COUNTS:
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        for name, minimum in MINIMUM_BY_COUNT.items():
            require_count(name, getattr(self, name), minimum)
        if self.state_dim != "auto" and require_count('state_dim, unless "auto",', self.state_dim) > MOST_STATES:
            raise ValueError(f"state_dim can be at most {MOST_STATES}, got {self.state_dim}.")
        if self.num_inducing is not None and self.num_inducing > MOST_INDUCING:
            raise ValueError(f"num_inducing can be at most {MOST_INDUCING}, got {self.num_inducing}.")

    def _check_choices(self) -> None:
        require_choice("structure", self.structure, ("full", "second_order"))
        require_choice("variance", self.variance, tuple(VARIANCES))
        require_choice("objective", self.objective, tuple(OBJECTIVES))
        require_choice("smoother", self.smoother, ("auto", *SMOOTHERS))
        require_choice("mode", self.mode, ("auto", "batch", "svi"))
        ParticleSmoother(self.num_particles or 2, self.proposal, backend=self.backend)  # it checks its options

    def _check_physics(self) -> None:
        if self.physics is None:
            return
        if not isinstance(self.physics, nn.Module) or self.mean is not None or self.structure != "full":
            raise ValueError("physics must be a torch.nn.Module, and takes the place of mean and structure.")

    def _check_priors(self) -> None:
        for name, prior in (self.priors or {}).items():
            if not isinstance(prior, Distribution):
                raise ValueError(f"priors[{name!r}] must be a distribution, such as GammaPrior(2, 1), got {prior!r}.")
            if name in (self.fixed or {}):
                raise ValueError(f"{name!r} is in both fixed and priors. Keep one.")

    @property
    def stated_periods(self) -> list[float] | None:
        """In rising order, or None if they are to be found."""
        if isinstance(self.period, list):
            return sorted(set(self.period))
        return None if self.period == "auto" else []

    @property
    def implied_state_dim(self) -> int | Literal["auto"]:
        """`state_dim`, unless the likelihood is one of ours, which comes with its own."""
        return self.likelihood.state_dim if isinstance(self.likelihood, Likelihood) else self.state_dim
