"""The sigma-point Kalman smoother."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import require_choice
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.gaussian import (
    condition,
    linearise,
    link,
    moments,
    require_gaussian,
    safe_root,
    sample_backward,
)
from gpssm_torch.smoothers.parts import in_parts
from gpssm_torch.smoothers.scan import run_backward
from gpssm_torch.ssm.protocol import Backend, Cloud, GaussianMarkovModel, MarkovModel, Sweep


class GaussianPass(NamedTuple):
    """Filtered moments, and the backward model x[t] = offsets[t] + gains[t] x[t + 1] + noise_roots[t] ε."""

    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D)
    offsets: Tensor  # (B, T - 1, D)
    gains: Tensor  # (B, T - 1, D, D)
    noise_roots: Tensor  # (B, T - 1, D, D)
    log_evidence: Tensor  # (B, T)

    def smoothed(self) -> tuple[Tensor, Tensor]:
        """Means (B, T, D) and covariance factors (B, T, D, D) given all rows."""
        offsets, roots = (
            torch.cat([self.offsets, self.means[:, -1:]], 1),
            torch.cat([self.noise_roots, self.roots[:, -1:]], 1),
        )
        means, covariances = run_backward(self.gains, offsets.unsqueeze(2), roots @ roots.mT)
        return means[:, :, 0], safe_root(covariances)

    def sweep(self, num_samples: int, causal: bool) -> Sweep:
        """With samples from the smoother, or if `causal` from the filter."""
        means, roots = (part if causal else part[:, -1:] for part in self[:2])
        noise = seeds.normal(means, *means.shape[:2], num_samples, means.shape[-1])
        states = (means.unsqueeze(2) + noise @ roots.mT).transpose(1, 2)
        if not causal:
            states = sample_backward(states[:, :, 0], self.offsets, self.gains, self.noise_roots)
        return Sweep(states, states[:, :, 1:], self.log_evidence, torch.ones_like(self.log_evidence), self.cloud())

    def cloud(self) -> Cloud:
        """The last row's filter as sigma points."""
        nodes, weights = sigma_rule(self.means.shape[-1], self.means)
        return Cloud(self.means[:, -1:] + nodes @ self.roots[:, -1].mT, weights.log().expand(len(self.means), -1))


def gaussian_filter(model: GaussianMarkovModel, start: Cloud | None) -> GaussianPass:
    """One forward pass in batched PyTorch. The potential lowers the evidence, and does not move the state."""
    batch, initial = len(model.lengths), model.initial()
    if start is None:
        mean, root = initial.mean.expand(batch, 1, -1), initial.scale_tril.expand(batch, 1, -1, -1)
        mean, root, log_evidence = condition(mean, root, model.site(0, mean, root))
    else:
        mean, covariance = moments(start.points, start.log_weights.exp())
        root, log_evidence = safe_root(covariance), mean.new_zeros(batch, 1)
    nodes, weights = sigma_rule(mean.shape[-1], mean)
    rows = [(mean, root, log_evidence)]
    links: list[tuple[Tensor, ...]] = [(mean[:, :0], root[:, :0], root[:, :0])]
    for t in range(1, max(model.lengths)):
        step, potential = model.step(t - 1, mean + nodes @ root[:, 0].mT)
        predicted, slope, noise = linearise(step, nodes, weights)
        wide, *backward = link(mean, root, predicted, slope, noise)
        links.append(tuple(backward))
        mean, root, log_evidence = condition(predicted, wide, model.site(t, predicted, wide))
        rows.append((mean, root, log_evidence if potential is None else log_evidence + potential @ weights[:, None]))
    means, roots, log_evidence = (torch.cat(part, 1) for part in zip(*rows, strict=True))
    offsets, gains, noise_roots = (torch.cat(part, 1) for part in zip(*links, strict=True))
    return GaussianPass(means, roots, offsets, gains, noise_roots, log_evidence)


def gaussian_pass(model: GaussianMarkovModel, backend: str) -> GaussianPass:
    """One forward pass from p(x₀), on either execution path."""
    fused = driver.select(model, backend)
    return GaussianPass(*driver.gaussian_pass(fused)) if fused else gaussian_filter(model, None)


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
        if fused := driver.select(model, self.backend):
            driver.require_room(model, 8, num_samples)
            return driver.run_kalman(fused, num_samples, seed, start, causal)
        return in_parts(
            model,
            start,
            seed,
            8,
            num_samples,
            lambda part, cloud: gaussian_filter(part, cloud).sweep(num_samples, causal),
        )
