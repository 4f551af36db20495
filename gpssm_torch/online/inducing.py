"""Inducing points that follow the state into new regions.

The variance B(z) that the inducing points leave unexplained at z cannot be learned away, and matters once it is
comparable to the process noise Q. So z counts as covered while B(z) / Q stays below a limit, and points are added
greedily where that ratio is largest. What q(u) has learned is then carried over to the new points.
"""

import torch
from torch import Tensor

from gpssm_torch.gp.posterior import Basis
from gpssm_torch.ssm.transition import Transition

# These are judgements. More points, and a lower limit, fit new regions better and make every row slower.
MOST_INDUCING = 96
MOST_ADDED_AT_ONCE = 8  # bounds the latency of one chunk
COVERAGE_MARGIN = 2  # B / Q may reach this multiple of what it reached on the training states,
LEAST_COVERAGE_LIMIT = 0.25  # and may always reach this


def coverage_limit(transition: Transition) -> float:
    """The B / Q above which a state is not covered."""
    return max(LEAST_COVERAGE_LIMIT, COVERAGE_MARGIN * float(transition.coverage))


def cover(transition: Transition, visited: Tensor, limit: float) -> None:
    """Add inducing points among `visited` (N, P) until all are covered. When full, the most redundant one goes."""
    for _ in range(MOST_ADDED_AT_ONCE):
        basis = transition.gp.frozen_basis()
        _, unexplained = basis.project(visited)
        ratios = transition.unexplained_to_noise(basis, unexplained)
        worst = int(ratios.argmax())
        if ratios[worst] <= limit:
            return
        kept = torch.arange(len(basis.points), device=visited.device)
        if len(kept) >= MOST_INDUCING:
            # A point's variance given the others is the reciprocal of its diagonal entry in the inverse covariance.
            inverse_diagonal = basis.whiten.square().sum(1).mean(0)
            if 1 / inverse_diagonal.max() >= unexplained[:, worst].mean():
                return  # even the most redundant point explains more than the new one would
            kept = kept[kept != inverse_diagonal.argmax()]
        _replace_points(transition, basis, kept, visited[worst])


def _replace_points(transition: Transition, old: Basis, kept: Tensor, new_point: Tensor) -> None:
    """Keep the `old` points with the indices `kept`, append `new_point` (P,), and carry the posterior over."""
    gp = transition.gp
    strategy = gp.variational_strategy
    statistics = strategy.absorbed()
    strategy.resize(torch.cat([old.points[kept], new_point[None]]))
    if transition.laplace is not None:
        transition.laplace = transition.laplace.carried(old, gp.frozen_basis())

    partners = old.points.new_zeros(len(old.points), len(kept) + 1)  # 1 where an old point is a new one
    partners[:, :-1] = torch.eye(len(old.points), dtype=partners.dtype, device=partners.device)[:, kept]
    no_drift = torch.zeros_like(statistics.shift)
    strategy.set_optimum(gp.basis().transport(statistics, old, no_drift, partners))
