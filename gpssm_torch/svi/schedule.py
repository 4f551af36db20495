"""The step sizes ρ and λ of Algorithm 1, and when to stop."""

from dataclasses import dataclass, field

import numpy as np

TOLERANCE = 1e-4  # the gain in the bound, in nats per row and step, that counts as none
HANDOVER = 3e-3  # the same, where a second-order stage follows and takes the slow part in a few steps
SVI_RHO = 0.5


@dataclass
class Schedule:
    """Full steps until the bound levels off, then a cool-down: λ falls to zero while ρ averages the sampling noise.

    With held-out rows, a stretch of full steps on all the rows comes between the two.
    """

    stochastic: bool
    max_steps: int
    rejoin: bool = False  # held-out rows are waiting to join the training data
    bounds: list[float] = field(default_factory=list)  # per row
    levelled_at: int | None = None
    converged: bool = False
    tolerance: float = TOLERANCE
    joined: bool = False  # held-out rows joined before the run was extended

    @property
    def step(self) -> int:
        return len(self.bounds)

    @property
    def _cooling_steps(self) -> int:
        return min(40 if self.stochastic else 15, self.max_steps // 4)

    @property
    def _rejoin_steps(self) -> int:
        return min(30, self.max_steps // 4) if self.rejoin else 0

    @property
    def _cooled(self) -> int:
        """Steps of the cool-down so far; negative before it."""
        return -1 if self.levelled_at is None else self.step - self.levelled_at - self._rejoin_steps

    @property
    def done(self) -> bool:
        return self._cooled >= self._cooling_steps

    @property
    def has_all_rows(self) -> bool:
        """Whether held-out rows have joined."""
        return self.joined or (self.rejoin and self.levelled_at is not None)

    def extend(self, max_steps: int) -> bool:
        """Take a new limit. Returns whether that sends a run back to full steps, which its old limit had cut short."""
        if self.levelled_at is None:
            self.max_steps = max_steps
        if self.levelled_at is None or self.converged or max_steps <= self.max_steps:
            return False
        self.joined, self.rejoin, self.levelled_at, self.max_steps = self.has_all_rows, False, None, max_steps
        return True

    def rho(self) -> float:
        full = SVI_RHO if self.stochastic and self.step > 0 else 1.0
        return 1 / (1 / full + max(0, self._cooled) * (1 if self.stochastic else 0.5))

    def pace(self) -> float:
        """λ as a share of the learning rate."""
        return (1 - max(0, self._cooled) / max(1, self._cooling_steps)) ** 2

    def record(self, bound: float) -> None:
        self.bounds.append(bound)
        if self.levelled_at is None:
            self.converged = self._level()
            if self.converged or self.step + self._cooling_steps + self._rejoin_steps >= self.max_steps:
                self.levelled_at = self.step

    def _level(self) -> bool:
        # Windows grow with the run, so that slow progress is not mistaken for noise.
        window, every = (max(40, self.step // 3), 20) if self.stochastic else (max(15, self.step // 4), 10)
        if self.step < 2 * window + every or self.step % every:
            return False
        return bool(
            np.mean(self.bounds[-window:]) - np.mean(self.bounds[-2 * window : -window]) < self.tolerance * window
        )
