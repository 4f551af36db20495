"""The step sizes ρ and λ of Algorithm 1, and when to stop. A run has up to three phases.

1. Full steps, until the bound levels off or `max_steps` leaves only enough for the other phases.
2. If rows were held out, more full steps on all the rows.
3. A cool-down of n steps. At its step k, λ is (1 − k / n)² of the learning rate, and 1 / ρ has grown in proportion
   to k. θ then comes to rest, while η averages out the sampling noise.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

# The gain in the bound, in nats per row and step, that counts as none.
TOLERANCE = 1e-4
HANDOVER_TOLERANCE = 3e-3  # where a stage follows: it takes the slow part in a few steps, or has no use for it

REJOIN_STEPS = 30  # the length of phase 2
LATE_PHASE_DIVISOR = 4  # neither phase 2 nor phase 3 takes more than `max_steps` over this


class Regime(NamedTuple):
    """The constants that depend on how noisy a step is. Longer averages lower the noise, and cost steps."""

    rho: float  # of a full step
    cooling_steps: int
    cooling_rate: float  # how much 1 / ρ grows in each of them
    check_every: int  # steps between tests of whether the bound has levelled off
    least_window: int  # that test compares the mean bounds of two windows of at least so many steps,
    window_divisor: int  # or of the steps so far over this


BATCH = Regime(rho=1.0, cooling_steps=15, cooling_rate=0.5, check_every=10, least_window=15, window_divisor=4)
STOCHASTIC = Regime(rho=0.5, cooling_steps=40, cooling_rate=1.0, check_every=20, least_window=40, window_divisor=3)


@dataclass
class Schedule:
    """A run's progress. Checkpoints store these fields by name."""

    stochastic: bool  # whether steps see random segments
    max_steps: int
    rejoin: bool = False  # held-out rows are waiting to join the training data
    bounds: list[float] = field(default_factory=list)  # per row, one for each step
    levelled_at: int | None = None  # the step at which phase 1 ended
    converged: bool = False  # whether it ended because the bound had levelled off
    tolerance: float = TOLERANCE
    joined: bool = False  # held-out rows joined before the run was extended

    @property
    def step(self) -> int:
        """How many steps have been taken."""
        return len(self.bounds)

    @property
    def done(self) -> bool:
        if self.levelled_at is None:
            return False
        return self.step >= self.levelled_at + self._rejoin_steps + self._cooling_steps

    @property
    def has_all_rows(self) -> bool:
        """Whether held-out rows have joined."""
        return self.joined or (self.rejoin and self.levelled_at is not None)

    def rho(self) -> float:
        """The next step's ρ. The first step has nothing to average with."""
        full_rho = self._regime.rho if self.step > 0 else 1.0
        return 1 / (1 / full_rho + self._steps_cooled * self._regime.cooling_rate)

    def lambda_share(self) -> float:
        """The next step's λ, as a share of the learning rate."""
        return (1 - self._steps_cooled / max(1, self._cooling_steps)) ** 2

    def record(self, bound: float) -> None:
        """Count a step, and end phase 1 if it is time to."""
        self.bounds.append(bound)
        if self.levelled_at is not None:
            return
        self.converged = self._has_levelled_off()
        out_of_steps = self.step + self._rejoin_steps + self._cooling_steps >= self.max_steps
        if self.converged or out_of_steps:
            self.levelled_at = self.step

    def extend(self, max_steps: int) -> bool:
        """Take a new limit. Returns whether that sends a run back to full steps, which its old limit had cut short."""
        if self.levelled_at is None:
            self.max_steps = max_steps
            return False
        if self.converged or max_steps <= self.max_steps:
            return False
        self.joined = self.has_all_rows
        self.rejoin = False
        self.levelled_at = None
        self.max_steps = max_steps
        return True

    @property
    def _regime(self) -> Regime:
        return STOCHASTIC if self.stochastic else BATCH

    @property
    def _rejoin_steps(self) -> int:
        if not self.rejoin:
            return 0
        return min(REJOIN_STEPS, self.max_steps // LATE_PHASE_DIVISOR)

    @property
    def _cooling_steps(self) -> int:
        return min(self._regime.cooling_steps, self.max_steps // LATE_PHASE_DIVISOR)

    @property
    def _steps_cooled(self) -> int:
        """k, which is 0 until the cool-down."""
        if self.levelled_at is None:
            return 0
        return max(0, self.step - self.levelled_at - self._rejoin_steps)

    def _has_levelled_off(self) -> bool:
        regime = self._regime
        # Windows grow with the run, so that slow progress is not mistaken for noise.
        window = max(regime.least_window, self.step // regime.window_divisor)
        if self.step < 2 * window + regime.check_every or self.step % regime.check_every != 0:
            return False
        recent = np.mean(self.bounds[-window:])
        earlier = np.mean(self.bounds[-2 * window : -window])
        return bool(recent - earlier < self.tolerance * window)
