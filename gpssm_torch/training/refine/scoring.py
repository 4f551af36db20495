"""Maximum likelihood for a filter's few parameters θ, by the method of scoring on finite differences.

With g the gradient of the penalised loss and I the information, a step δ solves (I + λ) δ = −g. The damping λ grows
until the loss falls. I is a sum of outer products of first derivatives, so K parameters cost K runs of the filter.
What is differentiated depends on what the filter gives:

    errors e with variances s    I = Σ e' e'ᵀ / s + ½ (log s)' (log s)'ᵀ    Fisher's (Harvey, 1989)
    each row's log density l     I = Σ l' l'ᵀ                               Berndt, Hall, Hall and Hausman (1974)

The second suits any likelihood. But it equals the first only near the maximum. Far away it is much too large, and
its steps too short, so a step that succeeds is lengthened for as long as that pays.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

LONGEST_STEP = 3  # before any lengthening. Parameters are logarithms, or have a scale of about 1
LEAST_DAMPING = 1e-6
LENGTHENING = 2.5


class GaussianErrors(NamedTuple):
    """A filter's negative log likelihood, and the errors and variances (N,) of the observed values."""

    loss: float
    errors: np.ndarray
    variances: np.ndarray

    def change_to(self, other: "GaussianErrors") -> np.ndarray:
        """A vector whose square is the information along the move to `other`."""
        in_means = (other.errors - self.errors) / np.sqrt(self.variances)
        in_variances = np.log(other.variances / self.variances) / 2**0.5
        return np.r_[in_means, in_variances]


class LogDensities(NamedTuple):
    """The log density (T,) of each row, given those before it."""

    rows: np.ndarray

    @property
    def loss(self) -> float:
        return -self.rows.sum()

    def change_to(self, other: "LogDensities") -> np.ndarray:
        return other.rows - self.rows


Result = TypeVar("Result", GaussianErrors, LogDensities)


class Effort(NamedTuple):
    """How hard the maximum is sought. The defaults suit log variances, which need no great precision."""

    steps: int = 8
    settled: float = 2.0  # nats: a step that gains less is the last
    nudge: float = 0.01  # for finite differences. The maximum is missed by about half of it
    dampings: tuple[float, ...] = (0.03, 0.3, 3, 30)  # times the largest gradient, tried in turn
    lengthenings: int = 0  # the most, in one step


class _Objective(Generic[Result]):
    """The penalised loss, at the best point that has been tried."""

    def __init__(
        self, run: Callable[[np.ndarray], Result], penalty: Callable[[np.ndarray], float], start: np.ndarray
    ) -> None:
        self.run: Callable[[np.ndarray], Result] = run
        self.penalty = penalty
        self.point = start
        self.result: Result = run(start)
        self.loss = self.result.loss + penalty(start)

    def move_if_better(self, point: np.ndarray) -> bool:
        result = self.run(point)
        loss = result.loss + self.penalty(point)
        if not loss < self.loss:
            return False
        self.point = point
        self.result = result
        self.loss = loss
        return True

    def derivatives(self, nudge: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (K,) and information (K, K). The penalty adds the diagonal of its curvature."""
        central_penalty = self.penalty(self.point)
        rises = []
        changes = []
        second_differences = []
        for move in nudge * np.eye(len(self.point)):
            result = self.run(self.point + move)
            penalty = self.penalty(self.point + move)
            rises.append(result.loss + penalty - self.loss)
            changes.append(self.result.change_to(result))
            second_differences.append(penalty + self.penalty(self.point - move) - 2 * central_penalty)
        stacked = np.array(changes)
        information = stacked @ stacked.T + np.diag(np.abs(second_differences))
        return np.array(rises) / nudge, information / nudge**2

    def descend(self, effort: Effort) -> None:
        """Take one step, if any lowers the loss."""
        gradient, information = self.derivatives(effort.nudge)
        if not np.isfinite(information.sum() + gradient.sum()):
            return
        origin = self.point
        for damping in np.abs(gradient).max() * np.array(effort.dampings) + LEAST_DAMPING:
            damped = information + damping * np.eye(len(origin))
            step = -np.linalg.solve(damped, gradient).clip(-LONGEST_STEP, LONGEST_STEP)
            if self.move_if_better(origin + step):
                break
        else:
            return
        for _ in range(effort.lengthenings):
            step = LENGTHENING * step
            if not self.move_if_better(origin + step):
                return


def most_likely(
    run: Callable[[np.ndarray], Result], penalty: Callable[[np.ndarray], float], start: np.ndarray, effort: Effort
) -> np.ndarray:
    """The parameters (K,), from `start`, with the least sum of the loss that `run` gives and the `penalty`."""
    if not len(start):
        return start
    objective = _Objective(run, penalty, start)
    for _ in range(effort.steps):
        before = objective.loss
        objective.descend(effort)
        if not before - objective.loss >= effort.settled:
            break
    return objective.point
