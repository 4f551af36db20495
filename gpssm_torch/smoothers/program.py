"""A user's Pyro program, written with `init` and `step` as for `SMCFilter`, as a model for our smoothers."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from gpssm_torch.runtime.checks import require_count
from gpssm_torch.runtime.seeds import borrowed, resolve_seed, seeded
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.protocol import Smoother


class ProgramPosterior(NamedTuple):
    """For the T calls of `step`: samples (S, T, ...) of each entry of the state, and two diagnostics (T,)."""

    states: dict[str, Tensor]
    log_evidence: Tensor  # log p(y[t] | y[:t]); the sum is the evidence
    ess: Tensor  # the effective sample size, as a share of the particles


class _Replay(Messenger):
    """Gives latent sites their values in order. Names won't do: programs put a counter in them."""

    def __init__(self, values: list[Tensor]) -> None:
        self.values = iter(values)

    def _pyro_sample(self, site: Any) -> None:
        if not site["is_observed"] and not site_is_subsample(site):
            site["value"] = next(self.values)


class _Run(NamedTuple):
    program: Any  # as the call left it, since programs count their steps
    state: dict[str, Tensor]
    latents: list[Tensor]
    log_prior: Tensor
    log_likelihood: Tensor


def _flat(tensors: Sequence[Tensor], count: int) -> Tensor:
    return torch.cat([tensor.reshape(count, -1).double() for tensor in tensors], 1)


def _split(rows: Tensor, examples: Sequence[Tensor]) -> list[Tensor]:
    """Columns (..., K) as tensors shaped and typed like the examples, which each lead with a particle dimension."""
    parts = rows.split([example[0].numel() for example in examples], -1)
    return [part.reshape(*rows.shape[:-1], *e.shape[1:]).to(e.dtype) for part, e in zip(parts, examples, strict=True)]


class _Program:
    """Row 0 is `init`, and row t is call t of `step`. A particle holds the state, the latent sites, and its weight."""

    def __init__(self, program: Any, observations: Sequence[Any], init_args: tuple[Any, ...], nesting: int) -> None:
        self.calls = [init_args, *(item if isinstance(item, tuple) else (item,) for item in observations)]
        self.lengths, self.nesting, self.programs = [len(self.calls)], nesting, {0: program}
        first = self.call(0, {}, 2)
        self.programs[1], self.initial_keys = first.program, list(first.state)
        self.example = self.call(1, first.state, 2)
        self.device = self.example.log_prior.device
        self.state_width = _flat(list(self.example.state.values()), 2).shape[1]

    def call(self, t: int, state: dict[str, Tensor], count: int, latents: list[Tensor] | None = None) -> _Run:
        program, state = copy.copy(self.programs[t]), dict(state)
        with poutine.block(), poutine.trace() as tracer, pyro.plate("particles", count, dim=-1 - self.nesting):
            method = program.step if t else program.init
            (method if latents is None else _Replay(latents)(method))(state, *self.calls[t])
        if not state or any(not isinstance(value, Tensor) or value.shape[:1] != (count,) for value in state.values()):
            raise ValueError(
                "The program must keep tensors in `state`, each with the particles as its first dimension."
            )
        tracer.trace.compute_log_prob()
        sites: list[Any] = [
            site for site in tracer.trace.nodes.values() if site["type"] == "sample" and not site_is_subsample(site)
        ]
        zero = next(iter(state.values())).new_zeros(count, dtype=torch.float64)
        totals = (
            sum((s["log_prob"].reshape(count, -1).sum(1) for s in sites if s["is_observed"] == seen), zero)
            for seen in (False, True)
        )
        return _Run(program, state, [site["value"] for site in sites if not site["is_observed"]], *totals)

    def pack(self, t: int, run: _Run, count: int) -> Tensor:
        def zeros(example: Tensor) -> Tensor:
            return example[:1].expand(count, *example.shape[1:]) * 0

        shapes = [[value.shape[1:] for value in (*r.state.values(), *r.latents)] for r in (run, self.example)]
        if t and shapes[0] != shapes[1]:
            raise ValueError("Every call of `step` must have the same latent sites, and leave a state of one shape.")
        state = [run.state[key] if key in run.state else zeros(value) for key, value in self.example.state.items()]
        latents = run.latents if t else [zeros(value) for value in self.example.latents]
        return _flat([*state, *latents, run.log_likelihood], count).unsqueeze(0)

    def unpack(self, x: Tensor) -> dict[str, Tensor]:
        examples = self.example.state
        return dict(zip(examples, _split(x[..., : self.state_width], list(examples.values())), strict=True))

    def initial(self) -> Distribution:
        return _Move(self, 0, None)

    def step(self, t: int, x: Tensor) -> tuple[Distribution, None]:
        return _Move(self, t + 1, x), None

    def log_likelihood(self, t: int, x: Tensor) -> Tensor:
        return x[..., -1]


class _Move(Distribution):
    """The distribution of row t's particles, given their parents."""

    def __init__(self, model: _Program, t: int, parents: Tensor | None) -> None:
        super().__init__(validate_args=False)
        self.model, self.t = model, t
        state = {} if parents is None else model.unpack(parents[0])
        self.state = {key: value for key, value in state.items() if t > 1 or key in model.initial_keys}
        self.count = 0 if parents is None else parents.shape[1]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = self.count or sample_shape[-1]
        run = self.model.call(self.t, self.state, count)
        self.model.programs[self.t + 1] = run.program
        return self.model.pack(self.t, run, count)

    def log_prob(self, value: Tensor) -> Tensor:
        """Replays the latent sites from each parent. A parent that then gives another state could not have led here."""
        model, rows = self.model, value[0].expand(self.count, -1)
        run = model.call(self.t, self.state, self.count, _split(rows[:, model.state_width : -1], model.example.latents))
        same = torch.isclose(_flat(list(run.state.values()), self.count), rows[:, : model.state_width], 1e-5, 1e-8).all(
            1
        )
        return torch.where(same, run.log_prior + run.log_likelihood, -math.inf).unsqueeze(0)


@torch.no_grad()
def smooth_program(
    program: Any,
    observations: Sequence[Any],
    *,
    init_args: tuple[Any, ...] = (),
    smoother: Smoother | None = None,
    num_samples: int = 50,
    max_plate_nesting: int = 0,
    seed: int | None = None,
) -> ProgramPosterior:
    """Smooth a Pyro state-space program, and estimate its evidence. The program's own dynamics are the proposal.

    Args:
        program: Has `init(state, *init_args)` and `step(state, observation)`, as a model for `SMCFilter` does.
        observations: The argument of each of T calls of `step`. A tuple gives several arguments.
        init_args: The arguments of `init`.
        smoother: A `ParticleSmoother` or `GibbsSmoother`. Default: 1000 particles and backward simulation.
        num_samples: S, the number of sampled paths.
        max_plate_nesting: The depth of the program's own plates.
        seed: For the same result every time.
    """
    if not (hasattr(program, "init") and hasattr(program, "step")) or len(observations) == 0:
        raise ValueError(
            "program needs the methods init(state) and step(state, observation), and observations to step on."
        )
    seed = resolve_seed(seed)
    with seeded(seed, torch.get_default_device()), borrowed():
        model = _Program(program, observations, init_args, max_plate_nesting)
        sweep = (smoother or ParticleSmoother(1000)).run(model, require_count("num_samples", num_samples), seed)
    log_evidence = sweep.log_evidence[0, 1:].clone()
    log_evidence[0] += sweep.log_evidence[0, 0]
    if not bool(log_evidence.isfinite().all()):
        step = int(log_evidence.isfinite().int().argmin())
        raise ValueError(f"No particle explains observation {step}. Check it for NaN, or use more particles.")
    return ProgramPosterior(model.unpack(sweep.states[0, :, 1:]), log_evidence, sweep.ess[0, 1:])
