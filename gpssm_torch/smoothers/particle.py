"""The particle smoothers: sequential Monte Carlo, and particle Gibbs."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import torch

from gpssm_torch.runtime.checks import require_choice, require_count, warn_unused
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.smoothers import paths
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.sequences import Plan
from gpssm_torch.smoothers.filtering import ParticleFilter, rescue_threshold
from gpssm_torch.smoothers.parts import in_parts
from gpssm_torch.ssm.protocol import Backend, Cloud, MarkovModel, Sweep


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
        if fused := driver.select(model, self.backend):
            driver.require_room(model, self.num_particles, num_samples)
            return driver.run_particles(fused, plan, num_samples, seed, start)

        def sweep(part: MarkovModel, cloud: Cloud | None) -> Sweep:
            quick = (
                isinstance(part, EmissionModel) and part.inputs.is_cpu
            )  # inference mode makes small operations cheaper
            with torch.inference_mode() if quick else nullcontext():
                trace = ParticleFilter(part, self.num_particles, plan.adapted).run(cloud, keep=num_samples > 0)
            if num_samples == 0:
                return paths.finish(trace, None)
            if plan.lag < 0:
                return paths.finish(trace, paths.backward(part, trace, num_samples))
            return paths.finish(trace, paths.fixed_lag(trace, num_samples, plan.lag))

        return in_parts(model, start, seed, self.num_particles, num_samples, sweep)

    def plan(self, causal: bool) -> Plan:
        """These options as the kernels take them. Internal."""
        lag = 0 if causal else self.lag if self.method == "fixed_lag" else -1
        return Plan(self.num_particles, self.proposal == "adapted", lag, -1, rescue_threshold(self.num_particles))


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
            plain = ParticleSmoother(self.num_particles, backend=self.backend)
            return plain.run(model, num_samples, seed, start=start, causal=causal)
        # A Laplace site depends on the whole cloud, which the conditional sweep's proof does not allow.
        adapted = getattr(model, "exact_sites", False)
        driver.require_room(model, self.num_particles, num_samples)
        if fused := driver.select(model, self.backend):
            plan = Plan(self.num_particles, adapted, -1, self.burn_in, rescue_threshold(self.num_particles))
            return driver.run_particles(fused, plan, num_samples, seed, None)
        with torch.no_grad(), seeded(seed, driver.device_of(model)):
            first = ParticleFilter(model, self.num_particles, adapted).run(None, keep=True)
            chain = [paths.backward(model, first, 1)[0]]
            for _ in range(self.burn_in + num_samples):
                trace = ParticleFilter(model, self.num_particles, adapted, chain[-1][:, 0]).run(None, keep=True)
                chain.append(paths.backward(model, trace, 1, reselect=False)[0])
            states = torch.cat(chain[-num_samples:], 1)
            return paths.finish(first, (states, states[:, :, 1:]))
