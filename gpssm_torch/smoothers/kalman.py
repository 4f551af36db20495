"""The sigma-point Kalman smoother (Särkkä, 2013, Bayesian Filtering and Smoothing).

The filter keeps a Gaussian N(m, R Rᵀ). At each row, the transition is regressed on that Gaussian's sigma points,

    x' ≈ m' + F e + N(0, Ω)          for x = m + R e, with e ~ N(0, I)

which predicts N(m', P) with P = F Fᵀ + Ω. The row's site, a Gaussian stand-in for its likelihood, then conditions that.
The same regression gives the backward model of Rauch, Tung and Striebel (1965),

    x | x' ~ N(m + G (x' − m'), R Rᵀ − G P Gᵀ)          G = R Fᵀ P⁻¹

from which whole paths are sampled. The trace penalty lowers the evidence by its mean over the sigma points, and does
not move the state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import require_choice
from gpssm_torch.smoothers.chunking import sweep_in_chunks
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.gaussian import (
    BackwardStep,
    Conditioned,
    Marginals,
    condition,
    gaussian_of,
    initial_gaussians,
    linearise,
    predict_and_reverse,
    require_gaussian,
    safe_root,
    sample_backward,
)
from gpssm_torch.smoothers.scan import backward_moments
from gpssm_torch.ssm.protocol import Backend, Cloud, GaussianMarkovModel, MarkovModel, Sweep

MEMORY_IN_PARTICLES = 8  # a sweep's memory is budgeted as that of a particle filter with so many


class GaussianPass(NamedTuple):
    """Filtered moments, and the backward model x[t] = offsets[t] + gains[t] x[t + 1] + noise_roots[t] ε."""

    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D)
    offsets: Tensor  # (B, T - 1, D)
    gains: Tensor  # (B, T - 1, D, D)
    noise_roots: Tensor  # (B, T - 1, D, D)
    log_evidence: Tensor  # (B, T)

    def filtered(self) -> Marginals:
        """Each state given the rows so far."""
        return Marginals(self.means, self.roots)

    def smoothed(self) -> Marginals:
        """Each state given all the rows."""
        offsets = torch.cat([self.offsets, self.means[:, -1:]], 1)
        roots = torch.cat([self.noise_roots, self.roots[:, -1:]], 1)
        means, covariances = backward_moments(self.gains, offsets, roots @ roots.mT)
        return Marginals(means, safe_root(covariances))

    def sweep(self, num_samples: int, causal: bool) -> Sweep:
        """With samples from the smoother, or if `causal` from the filter."""
        if causal:
            states = _sample_rows(self.means, self.roots, num_samples)
        else:
            last = _sample_rows(self.means[:, -1:], self.roots[:, -1:], num_samples)[:, :, 0]
            states = sample_backward(last, BackwardStep(self.offsets, self.gains, self.noise_roots))
        ess = torch.ones_like(self.log_evidence)
        return Sweep(states, states[:, :, 1:], self.log_evidence, ess, self.cloud())

    def cloud(self) -> Cloud:
        """The last row's filter as sigma points."""
        nodes, weights = sigma_rule(self.means.shape[-1], self.means)
        points = self.means[:, -1:] + nodes @ self.roots[:, -1].mT
        return Cloud(points, weights.log().expand(len(self.means), -1))


def _sample_rows(means: Tensor, roots: Tensor, num_samples: int) -> Tensor:
    """Draws (B, S, T, D) that are independent from row to row."""
    batch, rows, state_dim = means.shape
    noise = seeds.normal(means, batch, rows, num_samples, state_dim)
    return (means.unsqueeze(2) + noise @ roots.mT).transpose(1, 2)


def gaussian_filter(model: GaussianMarkovModel, start: Cloud | None) -> GaussianPass:
    """One forward pass in batched PyTorch."""
    belief = _first_belief(model, start)
    nodes, weights = sigma_rule(belief.mean.shape[-1], belief.mean)
    beliefs = [belief]
    log_evidence = [belief.log_evidence]
    # A step of no rows gives the results their shapes when there is only one row.
    backward_steps = [BackwardStep(belief.mean[:, :0], belief.root[:, :0], belief.root[:, :0])]

    for t in range(1, max(model.lengths)):
        next_states, potential = model.step(t - 1, belief.mean + nodes @ belief.root[:, 0].mT)
        step = linearise(next_states, nodes, weights)
        predicted_root, backward_step = predict_and_reverse(belief.mean, belief.root, step)
        belief = condition(step.mean, predicted_root, model.site(t, step.mean, predicted_root))

        beliefs.append(belief)
        backward_steps.append(backward_step)
        if potential is None:
            log_evidence.append(belief.log_evidence)
        else:
            log_evidence.append(belief.log_evidence + potential @ weights[:, None])

    return GaussianPass(
        means=torch.cat([row.mean for row in beliefs], 1),
        roots=torch.cat([row.root for row in beliefs], 1),
        offsets=torch.cat([row.offset for row in backward_steps], 1),
        gains=torch.cat([row.gain for row in backward_steps], 1),
        noise_roots=torch.cat([row.noise_root for row in backward_steps], 1),
        log_evidence=torch.cat(log_evidence, 1),
    )


def _first_belief(model: GaussianMarkovModel, start: Cloud | None) -> Conditioned:
    """The filter at row 0. A `start` has seen that row already."""
    if start is None:
        mean, root = initial_gaussians(model)
        return condition(mean, root, model.site(0, mean, root))
    mean, root = gaussian_of(start)
    return Conditioned(mean, root, mean.new_zeros(len(model.lengths), 1))


def gaussian_pass(model: GaussianMarkovModel, backend: str) -> GaussianPass:
    """One forward pass from p(x₀), on either execution path."""
    fused_model = driver.select(model, backend)
    if fused_model is None:
        return gaussian_filter(model, None)
    return GaussianPass(*driver.gaussian_pass(fused_model))


@dataclass(frozen=True)
class KalmanSmoother:
    """A sigma-point Kalman smoother, for systems that are nearly linear across the uncertainty about their state.

    It needs no process noise to stay on track, which makes it the better choice for precisely measured plants.

    Args:
        backend: As for `ParticleSmoother`.
    """

    backend: Backend = "auto"

    def __post_init__(self) -> None:
        require_choice("backend", self.backend, driver.BACKENDS)

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """See `Smoother.run`."""
        model = require_gaussian(model, "Kalman")
        fused_model = driver.select(model, self.backend)
        if fused_model is not None:
            driver.require_room(model, MEMORY_IN_PARTICLES, num_samples)
            return driver.run_kalman(fused_model, num_samples, seed, start, causal)

        def sweep(chunk: GaussianMarkovModel, chunk_start: Cloud | None) -> Sweep:
            return gaussian_filter(chunk, chunk_start).sweep(num_samples, causal)

        return sweep_in_chunks(sweep, model, start, seed, num_points=MEMORY_IN_PARTICLES, num_samples=num_samples)
