"""The particle smoothers, for posteriors that no Gaussian describes: sections 3.4 and 3.5 of the paper.

Sequential Monte Carlo approximates the filter by weighted particles, p(x[t] | y[:t + 1]) ≈ ∑ w[n] δ(x[t] − x[n]), and
then draws smoothed samples from those. `filtering.py` has the equations of the first half, and `paths.py` those of the
second. With N particles, the samples have a bias of order 1 / N.

Particle Gibbs (Andrieu, Doucet and Holenstein, 2010) removes that bias. It runs the filter with one particle held on
the path drawn before, and draws a new path from the result. That leaves the exact posterior invariant for any N ≥ 2.
With ancestor sampling (Lindsten, Jordan and Schön, 2014), the held path also draws a new parent at each row,

    P(parent n) ∝ w[n] p(the held x[t + 1] | x[n])

so that early rows mix as well as late ones.
"""

import copy
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import torch

from gpssm_torch.runtime.ambient import full_precision
from gpssm_torch.runtime.checks import require_choice, require_count, warn_unused
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.smoothers import paths
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.chunking import sweep_in_chunks
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.sequences import ParticlePlan
from gpssm_torch.smoothers.filtering import ParticleFilter, rescue_threshold
from gpssm_torch.ssm.protocol import Backend, Cloud, MarkovModel, Sweep

# How the kernels' options say that a field does not apply.
NO_LAG = -1  # backward simulation
NO_CHAIN = -1  # as a burn-in: no particle Gibbs


@dataclass(frozen=True)
class ParticleSmoother:
    """Sequential Monte Carlo.

    Args:
        num_particles: Particles in each training sweep.
        proposal: "adapted" looks at the observation: exactly for Gaussian noise, and through a Laplace step
            otherwise. "bootstrap" samples the transition, as do models without a built-in likelihood.
        method: "backward" simulates whole paths. "fixed_lag", the paper's choice, gives each row's marginal.
        lag: How many later rows "fixed_lag" looks at.
        backend: "fused" is the Numba kernel, "torch" the batched PyTorch path, "auto" the first where it applies.
    """

    num_particles: int = 128
    proposal: Literal["adapted", "bootstrap"] = "adapted"
    method: Literal["backward", "fixed_lag"] = "backward"
    lag: int = 10
    backend: Backend = "auto"

    is_default = False  # nobody asked for these particles. It is no field, so it plays no part in comparisons

    def __post_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2)
        require_count("lag", self.lag)
        require_choice("proposal", self.proposal, ("adapted", "bootstrap"))
        require_choice("method", self.method, ("backward", "fixed_lag"))
        require_choice("backend", self.backend, driver.BACKENDS)
        if self.method == "backward" and self.lag != ParticleSmoother.lag:
            warn_unused(["lag"], 'it belongs to method="fixed_lag"')

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """See `Smoother.run`."""
        plan = self.plan(causal)
        fused_model = driver.select(model, self.backend)
        if fused_model is not None:
            driver.require_room(model, self.num_particles, num_samples)
            return driver.run_particles(fused_model, plan, num_samples, seed, start)

        def sweep(chunk: MarkovModel, chunk_start: Cloud | None) -> Sweep:
            return _torch_sweep(chunk, chunk_start, plan, num_samples)

        return sweep_in_chunks(sweep, model, start, seed, num_points=self.num_particles, num_samples=num_samples)

    def as_default(self) -> "ParticleSmoother":
        """A copy that a model on a GPU may replace with a smoother that is parallel in time. Internal."""
        smoother = copy.copy(self)
        object.__setattr__(smoother, "is_default", True)
        return smoother

    def plan(self, causal: bool) -> ParticlePlan:
        """These options as the kernels take them. Internal."""
        if causal:
            lag = 0
        elif self.method == "fixed_lag":
            lag = self.lag
        else:
            lag = NO_LAG
        return ParticlePlan(
            particles=self.num_particles,
            adapted=self.proposal == "adapted",
            lag=lag,
            burn_in=NO_CHAIN,
            rescue_below=rescue_threshold(self.num_particles),
        )


def _torch_sweep(model: MarkovModel, start: Cloud | None, plan: ParticlePlan, num_samples: int) -> Sweep:
    # Inference mode makes small operations cheaper. A user's model might not allow it.
    built_in_on_cpu = isinstance(model, EmissionModel) and model.inputs.is_cpu
    with torch.inference_mode() if built_in_on_cpu else nullcontext():
        history = ParticleFilter(model, plan.particles, plan.adapted, keep=num_samples > 0).run(start)

    if num_samples == 0:
        samples = None
    elif plan.lag == NO_LAG:
        samples = paths.StatePairs.of_paths(paths.backward(model, history, num_samples))
    else:
        samples = paths.fixed_lag(history, num_samples, plan.lag)
    return paths.as_sweep(history, samples)


@dataclass(frozen=True)
class GibbsSmoother:
    """Particle Gibbs with ancestor sampling: a Markov chain whose paths have no bias from using few particles.

    Args:
        num_particles: Particles in each conditional sweep. Every sample costs one sweep.
        burn_in: Conditional sweeps to discard after the first, ordinary one, which also gives the evidence.
        backend: As for `ParticleSmoother`.
    """

    num_particles: int = 32
    burn_in: int = 3
    backend: Backend = "auto"

    def __post_init__(self) -> None:
        require_count("num_particles", self.num_particles, 2)
        require_count("burn_in", self.burn_in, 0)
        require_choice("backend", self.backend, driver.BACKENDS)

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """See `Smoother.run`."""
        if num_samples == 0 or causal or start is not None:  # a chain adds nothing to a filter
            smoother = ParticleSmoother(self.num_particles, backend=self.backend)
            return smoother.run(model, num_samples, seed, start=start, causal=causal)

        # A Laplace site depends on the whole cloud, which the conditional sweep's proof does not allow.
        adapted = getattr(model, "exact_sites", False)
        driver.require_room(model, self.num_particles, num_samples)
        fused_model = driver.select(model, self.backend)
        if fused_model is None:
            with torch.no_grad(), full_precision(), seeded(seed, driver.device_of(model)):
                return self._torch_chain(model, adapted, num_samples)

        plan = ParticlePlan(
            particles=self.num_particles,
            adapted=adapted,
            lag=NO_LAG,
            burn_in=self.burn_in,
            rescue_below=rescue_threshold(self.num_particles),
        )
        return driver.run_particles(fused_model, plan, num_samples, seed, None)

    def _torch_chain(self, model: MarkovModel, adapted: bool, num_samples: int) -> Sweep:
        first_history = ParticleFilter(model, self.num_particles, adapted).run(None)
        chain = [paths.backward(model, first_history, 1)]
        for _ in range(self.burn_in + num_samples):
            reference = chain[-1][:, 0]
            history = ParticleFilter(model, self.num_particles, adapted, reference=reference).run(None)
            chain.append(paths.backward(model, history, 1, reselect=False))  # ancestor sampling has done that
        states = torch.cat(chain[-num_samples:], 1)
        return paths.as_sweep(first_history, paths.StatePairs.of_paths(states))
