"""What a Gaussian filter leaves behind, from which marginals and paths both follow."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.gaussian import BackwardStep, Marginals, safe_root, sample_backward
from gpssm_torch.smoothers.scan import backward_moments
from gpssm_torch.ssm.protocol import Cloud, Sweep


class GaussianPass(NamedTuple):
    """Filtered moments, and the backward model x[t] = offsets[t] + gains[t] x[t + 1] + noise_roots[t] ε."""

    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D)
    offsets: Tensor  # (B, T - 1, D)
    gains: Tensor  # (B, T - 1, D, D)
    noise_roots: Tensor  # (B, T - 1, D, D)
    log_evidence: Tensor  # (B, T)

    @staticmethod
    def joined(passes: list["GaussianPass"], axis: int) -> "GaussianPass":
        """Along the sequences, which are axis 0, or along the rows."""
        return GaussianPass(*(torch.cat(field, axis) for field in zip(*passes, strict=True)))

    def after_first_row(self) -> "GaussianPass":
        """To be joined to a pass that ends at that row. The step from it stays."""
        return self._replace(means=self.means[:, 1:], roots=self.roots[:, 1:], log_evidence=self.log_evidence[:, 1:])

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
