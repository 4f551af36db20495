"""A Gaussian q(x) with Markov structure, fitted by maximising the bound."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.checks import require_choice, require_count
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.gaussian import apply, eye_like, require_gaussian, safe_root, sample_backward
from gpssm_torch.smoothers.kalman import GaussianPass, KalmanSmoother, gaussian_pass
from gpssm_torch.ssm.protocol import Backend, Cloud, GaussianMarkovModel, MarkovModel, Sweep

NEGLIGIBLE = 1e-5  # nats a row


class Chain(NamedTuple):
    """x[t] = means[t] + roots[t] e[t], with e[t] ~ N(0, I) and e[t] ∝ couplings[t] e[t + 1] + noise.

    Any values give a valid Gaussian whose marginals are known without a recursion, so rows are evaluated together.
    """

    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D), lower triangular
    couplings: Tensor  # (B, T - 1, D, D)

    @staticmethod
    def smoothed(result: GaussianPass) -> "Chain":
        """The Kalman smoother's answer in this form."""
        means, roots = result.smoothed()
        noise_roots = safe_root(result.noise_roots @ result.noise_roots.mT)
        return Chain(means, roots, solve_triangular(noise_roots, result.gains @ roots[:, 1:], upper=False))

    def noise_roots(self) -> Tensor:
        """The factor (B, T - 1, D, D) of x[t] given x[t + 1]."""
        norm = torch.linalg.cholesky_ex(eye_like(self.roots) + self.couplings @ self.couplings.mT)[0]
        return solve_triangular(norm, self.roots[:, :-1], upper=False, left=False)

    def moved(self, shift: Tensor, stretch: Tensor, twist: Tensor) -> "Chain":
        """A neighbour, in coordinates scaled by this chain's own spread, which precondition the search."""
        factor = stretch.tril(-1) + torch.diag_embed(stretch.diagonal(dim1=-2, dim2=-1).exp())
        return Chain(self.means + apply(self.roots, shift), self.roots @ factor, self.couplings + twist)

    def bound(self, model: GaussianMarkovModel) -> Tensor:
        """Each row's share (B, T) of the bound, with expectations taken on sigma points."""
        size, later = self.means.shape[-1], slice(0, self.means.shape[1] - 1)
        nodes, weights = sigma_rule(size, self.means)
        x = self.means.unsqueeze(2) + nodes @ self.roots.mT
        first = model.initial().log_prob(x[:, :1]) @ weights
        noise_roots = self.noise_roots()
        pair_nodes, pair_weights = sigma_rule(2 * size, self.means)
        ahead, own = pair_nodes.split(size, -1)
        before = self.means[:, :-1].unsqueeze(2) + (ahead @ self.couplings.mT + own) @ noise_roots.mT
        step, potential = model.step(later, before)
        moves = step.log_prob(self.means[:, 1:].unsqueeze(2) + ahead @ self.roots[:, 1:].mT)
        moves = (moves if potential is None else moves + potential) @ pair_weights
        spreads = torch.cat([noise_roots, self.roots[:, -1:]], 1).diagonal(dim1=-2, dim2=-1)
        entropy = spreads.abs().log().sum(-1) + size / 2 * math.log(2 * math.pi * math.e)
        return torch.cat([first, moves], 1) + model.log_likelihood(slice(None), x) @ weights + entropy

    def sample(self, count: int) -> Tensor:
        noise_roots = self.noise_roots()
        gains = solve_triangular(self.roots[:, 1:], noise_roots @ self.couplings, upper=False, left=False)
        last = self.means[:, -1:].expand(-1, count, -1)
        last = last + seeds.normal(last) @ self.roots[:, -1].mT
        return sample_backward(last, self.means[:, :-1] - apply(gains, self.means[:, 1:]), gains, noise_roots)


def maximise(model: GaussianMarkovModel, start: Chain, iterations: int) -> tuple[Chain, Tensor]:
    """Climb the bound from `start` with L-BFGS. Returns the chain, and each row's share (B, T) of its bound."""
    with torch.inference_mode(False), torch.enable_grad():
        moves = [torch.zeros(part.shape, dtype=part.dtype, device=part.device, requires_grad=True) for part in start]

        def climb() -> Tensor:
            shares = start.moved(*moves).bound(model)
            for move, gradient in zip(moves, torch.autograd.grad(-shares.sum(), moves), strict=True):
                move.grad = gradient.nan_to_num(0.0, 0.0, 0.0).contiguous()
            return shares.detach()

        before = climb()
        # The moves are scaled for a curvature near 1, so this is about what there is to gain.
        promise = sum(move.grad.square().sum() / 2 for move in moves if move.grad is not None)
        if promise < NEGLIGIBLE * sum(model.lengths):  # as on a nearly linear system
            return start, before
        optimiser = torch.optim.LBFGS(moves, max_iter=iterations, history_size=10, line_search_fn="strong_wolfe")
        optimiser.step(lambda: (-climb().sum()).nan_to_num(1e15, 1e15))
    found = start.moved(*(move.detach() for move in moves))
    after = found.bound(model)
    return (found, after) if after.sum() >= before.sum() else (start, before)


@dataclass(frozen=True)
class VariationalSmoother:
    """A Gaussian Markov q(x) that maximises the bound, starting from the Kalman smoother's. It runs in PyTorch.

    Args:
        iterations: The most L-BFGS iterations in each sweep.
        backend: For filtering, which is the Kalman smoother's job.
    """

    iterations: int = 15
    backend: Backend = "auto"

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)
        require_choice("backend", self.backend, driver.BACKENDS)

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """See `Smoother.run`. The log evidence is the maximised bound."""
        model = require_gaussian(model, "variational")
        if num_samples == 0 or causal or start is not None or max(model.lengths) == 1:
            return KalmanSmoother(self.backend).run(model, num_samples, seed, start=start, causal=causal)
        driver.require_room(model, 200, num_samples)
        with torch.no_grad(), seeded(seed, driver.device_of(model)):
            result = gaussian_pass(model, self.backend)
            if bool((model.step(0, result.means[:, :1])[0].variance == 0).any()):
                raise ValueError('The variational smoother needs noise on every state. Use smoother="kalman".')
            chain, bound = maximise(model, Chain.smoothed(result), self.iterations)
            states = chain.sample(num_samples)
        return Sweep(states, states[:, :, 1:], bound, torch.ones_like(bound), result.cloud())
