"""A user's Pyro program, written with `init` and `step` as for `SMCFilter`, as a model for the particle smoothers.

Row 0 is the call of `init`, and row t is call t of `step`. A call both moves the state and scores the observation, so
a particle is one vector that holds all that the call produced:

    [ the entries of the state | the values of the latent sites | the log density of the observed sites ]

Running the program samples the transition, and the likelihood is read from the last column. Backward simulation and
ancestor sampling also need the density of a particle given another parent. For that, the call is replayed from that
parent with the particle's latent values.
"""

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
from gpssm_torch.runtime.seeds import resolve_seed, seeded, through_global_generator
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.protocol import Smoother

DEFAULT_PARTICLES = 1000  # as in the paper's bootstrap filter: proposals that ignore the observation need many
EXAMPLE_PARTICLES = 2  # of the calls that find the shapes. With one, a value without that dimension could pass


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


class _CallResult(NamedTuple):
    """What one call of `init` or `step` produced. Every tensor leads with the N particles."""

    program: Any  # as the call left it, since programs count their steps
    state: dict[str, Tensor]
    latents: list[Tensor]
    log_prior: Tensor  # of the latent sites
    log_likelihood: Tensor  # of the observed sites

    def shapes(self) -> list[torch.Size]:
        return [value.shape[1:] for value in (*self.state.values(), *self.latents)]


class _ProgramModel:
    """A program and its observations as a `MarkovModel` of one sequence."""

    def __init__(self, program: Any, observations: Sequence[Any], init_args: tuple[Any, ...], nesting: int) -> None:
        self.arguments = [init_args]
        for observation in observations:
            self.arguments.append(observation if isinstance(observation, tuple) else (observation,))
        self.lengths = [len(self.arguments)]
        self.nesting = nesting
        self.programs = {0: program}  # as each row finds it

        initialised = self.call(0, {}, EXAMPLE_PARTICLES)
        self.programs[1] = initialised.program
        self.initial_keys = list(initialised.state)
        self.example = self.call(1, initialised.state, EXAMPLE_PARTICLES)  # it sets the layout of a particle
        self.device = self.example.log_prior.device
        self.state_width = sum(value[0].numel() for value in self.example.state.values())

    def initial(self) -> Distribution:
        return _CallDistribution(self, 0, None)

    def step(self, t: int, x: Tensor) -> tuple[Distribution, None]:
        return _CallDistribution(self, t + 1, x), None

    def log_likelihood(self, t: int, x: Tensor) -> Tensor:
        return x[..., -1]

    def call(self, t: int, state: dict[str, Tensor], count: int, latents: list[Tensor] | None = None) -> _CallResult:
        """Run row t for `count` particles, on copies of the program and the `state`. Any `latents` are replayed."""
        program = copy.copy(self.programs[t])
        state = dict(state)
        method = program.init if t == 0 else program.step
        if latents is not None:
            method = _Replay(latents)(method)
        with poutine.block(), poutine.trace() as tracer, pyro.plate("particles", count, dim=-1 - self.nesting):
            method(state, *self.arguments[t])
        _require_particles(state, count)

        tracer.trace.compute_log_prob()
        nodes = tracer.trace.nodes.values()
        sites: list[Any] = [site for site in nodes if site["type"] == "sample" and not site_is_subsample(site)]
        latent_sites = [site for site in sites if not site["is_observed"]]
        observed_sites = [site for site in sites if site["is_observed"]]
        zeros = next(iter(state.values())).new_zeros(count, dtype=torch.float64)
        return _CallResult(
            program=program,
            state=state,
            latents=[site["value"] for site in latent_sites],
            log_prior=_add_log_probs(zeros, latent_sites),
            log_likelihood=_add_log_probs(zeros, observed_sites),
        )

    def pack(self, t: int, result: _CallResult, count: int) -> Tensor:
        """Row t's particles (1, N, K). Row 0 has zeros for the latents, and for the entries that only `step` sets."""
        if t > 0 and result.shapes() != self.example.shapes():
            raise ValueError("Every call of `step` must have the same latent sites, and leave a state of one shape.")
        values = []
        for key, example in self.example.state.items():
            values.append(result.state[key] if key in result.state else _zeros_like(example, count))
        if t == 0:
            values.extend(_zeros_like(example, count) for example in self.example.latents)
        else:
            values.extend(result.latents)
        values.append(result.log_likelihood)
        return _as_columns(values, count).unsqueeze(0)

    def unpack_state(self, x: Tensor) -> dict[str, Tensor]:
        """The program's state in the particles x (..., K)."""
        examples = self.example.state
        values = _from_columns(x[..., : self.state_width], list(examples.values()))
        return dict(zip(examples, values, strict=True))

    def unpack_latents(self, x: Tensor) -> list[Tensor]:
        return _from_columns(x[..., self.state_width : -1], self.example.latents)


class _CallDistribution(Distribution):
    """The distribution of row t's particles, given their `parents` (1, N, K). Row 0 has none."""

    def __init__(self, model: _ProgramModel, t: int, parents: Tensor | None) -> None:
        super().__init__(validate_args=False)
        self.model = model
        self.t = t
        self.num_parents = 0
        self.state: dict[str, Tensor] = {}
        if parents is not None:
            self.num_parents = parents.shape[1]
            self.state = model.unpack_state(parents[0])
        if t == 1:  # without the zeros that `pack` added
            self.state = {key: value for key, value in self.state.items() if key in model.initial_keys}

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = sample_shape[-1] if self.t == 0 else self.num_parents
        result = self.model.call(self.t, self.state, count)
        self.model.programs[self.t + 1] = result.program
        return self.model.pack(self.t, result, count)

    def log_prob(self, value: Tensor) -> Tensor:
        """Replays the latent sites from each parent. A parent that then gives another state could not have led here."""
        model = self.model
        particles = value[0].expand(self.num_parents, -1)
        replayed = model.call(self.t, self.state, self.num_parents, model.unpack_latents(particles))
        replayed_state = _as_columns(list(replayed.state.values()), self.num_parents)
        same_state = torch.isclose(replayed_state, particles[:, : model.state_width]).all(1)
        log_density = replayed.log_prior + replayed.log_likelihood
        return torch.where(same_state, log_density, -math.inf).unsqueeze(0)


def _require_particles(state: dict[str, Any], count: int) -> None:
    has_particles = [isinstance(value, Tensor) and value.shape[:1] == (count,) for value in state.values()]
    if not state or not all(has_particles):
        raise ValueError("The program must keep tensors in `state`, each with the particles as its first dimension.")


def _add_log_probs(total: Tensor, sites: list[Any]) -> Tensor:
    """`total` (N,) plus each particle's log density at the `sites`."""
    for site in sites:
        total = total + site["log_prob"].reshape(len(total), -1).sum(1)
    return total


def _zeros_like(example: Tensor, count: int) -> Tensor:
    return example.new_zeros(count, *example.shape[1:])


def _as_columns(values: Sequence[Tensor], count: int) -> Tensor:
    """Tensors that each lead with `count` particles, side by side in float64."""
    return torch.cat([value.reshape(count, -1).double() for value in values], 1)


def _from_columns(columns: Tensor, examples: Sequence[Tensor]) -> list[Tensor]:
    """Columns (..., K) as tensors shaped and typed like the examples, which each lead with a particle dimension."""
    widths = [example[0].numel() for example in examples]
    values = []
    for block, example in zip(columns.split(widths, -1), examples, strict=True):
        values.append(block.reshape(*columns.shape[:-1], *example.shape[1:]).to(example.dtype))
    return values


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
    if smoother is None:
        smoother = ParticleSmoother(DEFAULT_PARTICLES)
    seed = resolve_seed(seed)
    with seeded(seed, torch.get_default_device()), through_global_generator():
        model = _ProgramModel(program, observations, init_args, max_plate_nesting)
        sweep = smoother.run(model, require_count("num_samples", num_samples), seed)

    log_evidence = sweep.log_evidence[0, 1:].clone()
    log_evidence[0] += sweep.log_evidence[0, 0]  # whatever `init` observes counts with the first step
    explained = log_evidence.isfinite()
    if not explained.all():
        first_failure = int(explained.int().argmin())
        raise ValueError(f"No particle explains observation {first_failure}. Check it for NaN, or use more particles.")
    return ProgramPosterior(model.unpack_state(sweep.states[0, :, 1:]), log_evidence, sweep.ess[0, 1:])
