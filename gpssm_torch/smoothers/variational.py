"""A Gaussian q(x) with Markov structure, fitted by maximising the bound, as section 3.5 of the paper suggests.

The terms of eq. 9 that depend on q(x) are

    ⟨log p(x₀)⟩ + ∑ ⟨log p(x[t + 1] | x[t]) + potential(x[t])⟩ + ∑ ⟨log p(y[t] | x[t])⟩ + H[q(x)]

Each involves one state or two neighbours, and so does a Markov chain's entropy H. If q(x) is given by those marginals,
all rows can be evaluated together on sigma points. L-BFGS then climbs from the Kalman smoother's answer. Unlike that
answer, the maximum lets the trace penalty move the states.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.ambient import full_precision
from gpssm_torch.runtime.checks import require_choice, require_count
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.gaussian import BackwardStep, eye_like, matvec, require_gaussian, safe_root, sample_backward
from gpssm_torch.smoothers.kalman import KalmanSmoother, gaussian_pass
from gpssm_torch.smoothers.passes import GaussianPass
from gpssm_torch.ssm.protocol import Backend, Cloud, GaussianMarkovModel, MarkovModel, Sweep

NEGLIGIBLE_GAIN = 1e-5  # in nats per row: a tenth of what the training loop counts as no progress
FAILED_LOSS = 1e15  # stands for a loss that is not finite, so that the line search backs away from it
LBFGS_HISTORY = 10  # each entry holds two vectors of all the parameters
MEMORY_IN_PARTICLES = 200  # a sweep's memory is budgeted as that of a particle filter with so many


class Chain(NamedTuple):
    """x[t] = means[t] + roots[t] e[t], where the whitened states e[t] ~ N(0, I) are linked by

        L e[t] = couplings[t] e[t + 1] + ε          L Lᵀ = I + couplings[t] couplings[t]ᵀ,  ε ~ N(0, I)

    Any values give a valid Gaussian, whose marginals are known without a recursion.
    """

    means: Tensor  # (B, T, D)
    roots: Tensor  # (B, T, D, D), lower triangular
    couplings: Tensor  # (B, T - 1, D, D)

    @staticmethod
    def smoothed(result: GaussianPass) -> "Chain":
        """The Kalman smoother's answer in this form."""
        means, roots = result.smoothed()
        noise_roots = safe_root(result.noise_roots @ result.noise_roots.mT)
        couplings = solve_triangular(noise_roots, result.gains @ roots[:, 1:], upper=False)
        return Chain(means, roots, couplings)

    def noise_roots(self) -> Tensor:
        """The root (B, T - 1, D, D) of x[t] given x[t + 1], which is roots[t] L⁻¹."""
        factor = torch.linalg.cholesky_ex(eye_like(self.roots) + self.couplings @ self.couplings.mT).L
        return solve_triangular(factor, self.roots[:, :-1], upper=False, left=False)

    def moved(self, mean_step: Tensor, root_step: Tensor, coupling_step: Tensor) -> "Chain":
        """A neighbour. The steps are in this chain's whitened coordinates, which precondition the search."""
        factor = root_step.tril(-1) + torch.diag_embed(root_step.diagonal(dim1=-2, dim2=-1).exp())
        means = self.means + matvec(self.roots, mean_step)
        return Chain(means, self.roots @ factor, self.couplings + coupling_step)

    def bound(self, model: GaussianMarkovModel) -> Tensor:
        """Each row's share (B, T) of the bound."""
        nodes, weights = sigma_rule(self.means.shape[-1], self.means)
        x = self.means.unsqueeze(2) + nodes @ self.roots.mT
        initial_term = model.initial().log_prob(x[:, :1]) @ weights
        noise_roots = self.noise_roots()
        transition_terms = self._transition_terms(model, noise_roots)
        entropies = self._entropies(noise_roots)
        likelihood_terms = model.log_likelihood(slice(None), x) @ weights
        return torch.cat([initial_term, transition_terms], 1) + likelihood_terms + entropies

    def _transition_terms(self, model: GaussianMarkovModel, noise_roots: Tensor) -> Tensor:
        """(B, T - 1), on sigma points of the independent pair e[t + 1] and ε."""
        _, rows, state_dim = self.means.shape
        nodes, weights = sigma_rule(2 * state_dim, self.means)
        next_nodes, noise_nodes = nodes.split(state_dim, -1)
        states = self.means[:, :-1].unsqueeze(2) + (next_nodes @ self.couplings.mT + noise_nodes) @ noise_roots.mT
        step, potential = model.step(slice(0, rows - 1), states)
        next_states = self.means[:, 1:].unsqueeze(2) + next_nodes @ self.roots[:, 1:].mT
        log_densities = step.log_prob(next_states)
        if potential is not None:
            log_densities = log_densities + potential
        return log_densities @ weights

    def _entropies(self, noise_roots: Tensor) -> Tensor:
        """(B, T): that of each state given the next, and of the last one alone."""
        diagonals = torch.cat([noise_roots, self.roots[:, -1:]], 1).diagonal(dim1=-2, dim2=-1)
        state_dim = self.means.shape[-1]
        return diagonals.abs().log().sum(-1) + state_dim / 2 * math.log(2 * math.pi * math.e)

    def sample(self, count: int) -> Tensor:
        """Paths (B, count, T, D)."""
        noise_roots = self.noise_roots()
        gains = solve_triangular(self.roots[:, 1:], noise_roots @ self.couplings, upper=False, left=False)
        offsets = self.means[:, :-1] - matvec(gains, self.means[:, 1:])
        last_means = self.means[:, -1:].expand(-1, count, -1)
        last = last_means + seeds.normal(last_means) @ self.roots[:, -1].mT
        return sample_backward(last, BackwardStep(offsets, gains, noise_roots))


def maximise(model: GaussianMarkovModel, start: Chain, iterations: int) -> tuple[Chain, Tensor]:
    """Climb the bound from `start` with L-BFGS. Returns the chain, and each row's share (B, T) of its bound."""
    with torch.inference_mode(False), torch.enable_grad():
        steps = [torch.zeros(field.shape, requires_grad=True, **seeds.options_of(field)) for field in start]

        def bound_and_gradients() -> Tensor:
            bound = start.moved(*steps).bound(model)
            gradients = torch.autograd.grad(-bound.sum(), steps)
            for step, gradient in zip(steps, gradients, strict=True):
                step.grad = gradient.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0).contiguous()
            return bound.detach()

        def loss() -> Tensor:
            return (-bound_and_gradients().sum()).nan_to_num(nan=FAILED_LOSS, posinf=FAILED_LOSS)

        start_bound = bound_and_gradients()
        # In the steps' coordinates the curvature is near 1, so |gradient|² / 2 is about what there is to gain.
        expected_gain = sum(step.grad.square().sum() / 2 for step in steps if step.grad is not None)
        if expected_gain < NEGLIGIBLE_GAIN * sum(model.lengths):  # as on a nearly linear system
            return start, start_bound
        lbfgs = torch.optim.LBFGS(steps, max_iter=iterations, history_size=LBFGS_HISTORY, line_search_fn="strong_wolfe")
        lbfgs.step(loss)

    end = start.moved(*(step.detach() for step in steps))
    end_bound = end.bound(model)
    if end_bound.sum() >= start_bound.sum():
        return end, end_bound
    return start, start_bound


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
        only_filters = num_samples == 0 or causal or start is not None
        if only_filters or max(model.lengths) == 1:
            return KalmanSmoother(self.backend).run(model, num_samples, seed, start=start, causal=causal)

        driver.require_room(model, MEMORY_IN_PARTICLES, num_samples)
        with torch.no_grad(), full_precision(), seeded(seed, driver.device_of(model)):
            kalman = gaussian_pass(model, self.backend)
            first_step, _ = model.step(0, kalman.means[:, :1])
            if (first_step.variance == 0).any():
                raise ValueError('The variational smoother needs noise on every state. Use smoother="kalman".')
            chain, bound = maximise(model, Chain.smoothed(kalman), self.iterations)
            states = chain.sample(num_samples)
        return Sweep(states, states[:, :, 1:], bound, torch.ones_like(bound), kalman.cloud())
