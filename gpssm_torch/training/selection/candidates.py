"""The candidates: estimates from different starts, objectives and dimensions, each fitted and validated."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpssm_torch.data.lags import Trials
from gpssm_torch.runtime.threads import shared_map
from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.initial import (
    from_states,
    regressed,
    with_emission_gp,
    with_kalman_gain,
    with_transition_gp,
)
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Known, Noises, fit_noises
from gpssm_torch.training.refine.rows import after_warm_up
from gpssm_torch.training.selection.blocked import Blocked
from gpssm_torch.training.selection.rolling import Rolling
from gpssm_torch.training.selection.validation import CrossValidation, Scheme, between, folds, log_error, validate
from gpssm_torch.training.starts.real import LONG_HORIZON, real_starts

STEPS, FOLD_STEPS, FEWEST_STEPS = 30, 4, 8
WORK = 1.2e11  # multiplications that one fit may take: a few seconds
LINEAR_SHARE = 4  # linear candidates are few, and are all that a very large model has


def scheme_for(rows: Rows) -> Scheme:
    return Blocked(rows) if rows.inputs.size else Rolling(rows)


class Component(NamedTuple):
    """As `record.Found`."""

    channel: int
    period: float
    start: int
    stop: int


class Candidate(NamedTuple):
    name: str
    estimate: Estimate
    noises: Noises
    validation: CrossValidation
    seed: Estimate  # what its line of descent began with
    delay: tuple[int, ...] = ()  # of its inputs, beyond the model's own
    components: tuple[Component, ...] = ()  # its trends and seasons, whose states come first

    @property
    def line(self) -> tuple[str, int, tuple[int, ...]]:
        """Equal for candidates of one seed."""
        return self.name.rpartition(", ")[0], self.estimate.size, self.delay

    @property
    def free_size(self) -> int:
        """How many states it has beside those of trends and seasons."""
        return self.estimate.size - max((part.stop for part in self.components), default=0)

    @property
    def error(self) -> float:
        return log_error(self.validation.long.values)


@dataclass(frozen=True)
class CandidateFactory:
    """Makes candidates on these rows. With `identity`, any with as many states as channels has them as its states."""

    rows: Rows
    descent: Descent
    known: Known | None = None
    dof: float = 0.0
    identity: bool = False
    num_inducing: int | None = None
    steps: int = STEPS
    work: float = WORK
    delay: tuple[int, ...] = ()

    @property
    def scheme(self) -> Scheme:
        return scheme_for(self.rows)

    def delayed(self, delay: Sequence[int]) -> "CandidateFactory":
        return replace(self, rows=self.rows.shifted(delay), delay=tuple(delay)) if any(delay) else self

    def _affordable(self, estimate: Estimate) -> int:
        work = self.work * (LINEAR_SHARE if estimate.is_linear else 1)
        return int(work / (estimate.work * len(self.rows.first) + estimate.edges[-1] ** 3))

    def fit(self, name: str, estimate: Estimate) -> list[Candidate]:
        """The candidate that descends from `estimate`, or none if that costs too much or fails."""
        seed, steps = estimate, self._affordable(estimate)
        if steps < FEWEST_STEPS and not estimate.is_linear:
            return []
        try:
            estimate = self.descent.fit(estimate, self.rows, min(self.steps, max(steps, FEWEST_STEPS)))
            if not np.isfinite(estimate.run(self.rows).loss):
                return []
            noises = fit_noises(estimate, self.rows, self.known)
            validation = validate(
                estimate, noises, self.scheme, self.descent, min(FOLD_STEPS, self.steps, 1 + steps // 10)
            )
        except np.linalg.LinAlgError:
            return []
        name = f"{name}, {'one step' if estimate.feedback else 'free run'}"
        return [Candidate(name, estimate, noises, validation, seed, self.delay)]

    def both(self, name: str, estimate: Estimate) -> list[Candidate]:
        """A fit to one-step errors, which has few local optima, and from there a fit to the free run."""
        first = self.fit(name, estimate)
        if not self.rows.inputs.size:  # nothing would drive a free run
            return first
        second = self.fit(name, (first[0].estimate if first else estimate).running_free())
        return first + [candidate._replace(seed=estimate) for candidate in second]

    def rechecked(self, line: list[Candidate]) -> list[Candidate]:
        """Candidates of one seed, after their whole descent has been repeated without each block."""
        own, fits = self.delayed(line[0].delay), defaultdict(list)
        for estimate, rest in folds(line[0].seed, own.scheme):
            for feedback in (True, False)[not estimate.feedback :]:
                estimate = self.descent.fit(estimate if feedback else estimate.running_free(), rest, self.steps)
                fits[feedback].append((estimate, fit_noises(estimate, rest, self.known)))
        return [c._replace(validation=between(c.validation, own.scheme.judge(fits[c.estimate.feedback]))) for c in line]

    def starts(self, size: int, kind: str = "linear") -> dict[str, Callable[[], Trials]]:
        kind = "identity" if kind == "linear" and self._is_identity(size) else kind
        outputs, inputs = map(self.rows.trials, self.rows[:2])
        return dict(real_starts(outputs, inputs, size, kind, max(LONG_HORIZON, 4 * size)))

    def _is_identity(self, size: int) -> bool:
        return self.identity and size == self.rows.outputs.shape[1]

    def _seed(self, states: np.ndarray, identity: bool) -> Estimate:
        estimate = from_states(states, self.rows, self.dof, identity)
        if min(self.delay, default=0) >= 0:
            return estimate
        # Inputs from the next row may drive the step to it, and must not reach this row's outputs.
        emission, inputs = estimate.emission, np.zeros(estimate.emission.linear.shape[1], bool)
        inputs[estimate.size : -1] = True
        return replace(
            estimate, emission=replace(emission, linear=emission.linear * ~inputs, free=emission.free & ~inputs)
        )

    def _points(self, width: int) -> int:
        return int(max(4, min(24, 12 + 4 * width, len(self.rows.first) / 3)))

    def linear(self, size: int, horizon: int = -1) -> list[Candidate]:
        """From the subspace start with the shortest (0) or the longest (-1) horizon."""
        starts = self.starts(size)
        name = ([name for name in starts if name.startswith("subspace")] or list(starts))[horizon]
        return self.both(f"linear, from {name}", self._seed(np.concatenate(starts[name]()), self._is_identity(size)))

    def nonlinear(self, name: str, start: Callable[[], Trials], turning: bool) -> list[Candidate]:
        """With a GP that begins as the regression on guessed states."""
        states = np.concatenate(start())
        z, pairs = np.c_[states, self.rows.inputs], ~self.rows.first[1:]
        estimate = self._seed(states, self._is_identity(states.shape[1]))
        estimate = with_transition_gp(estimate, z, self.num_inducing or self._points(z.shape[1]))
        transition = regressed(estimate.transition, z[:-1][pairs], states[1:][pairs])
        return self.both(f"GP, from {name}", replace(estimate, transition=transition, turning=turning))

    def grown(self, linear: Estimate) -> list[Candidate]:
        """With a GP that grows from zero."""
        z = linear.inputs_on(self.rows)
        return self.fit(
            "GP, from the linear model", with_transition_gp(linear, z, self.num_inducing or self._points(z.shape[1]))
        )

    def bent(self, linear: Estimate) -> list[Candidate]:
        """Linear dynamics, seen through a GP that grows from zero."""
        linear = replace(linear, emission=Map.of(linear.emission.linear), free_units=True)
        return self.fit(
            "GP emission, from the linear model", with_emission_gp(linear, linear.inputs_on(self.rows), self._points(1))
        )

    def folded(self, size: int) -> list[Candidate]:
        """The same from filtered inputs, for a sensor that no linear model can see through."""
        if (start := self.starts(size, "gp").get("filtered inputs")) is None:
            return []
        states = np.concatenate(start())
        z = np.c_[states, self.rows.inputs]
        estimate = with_emission_gp(self._seed(states, False).running_free(), z, self._points(1))
        emission = regressed(estimate.emission, z, self.rows.outputs)
        return self.fit("GP emission, from filtered inputs", replace(estimate, emission=emission, turning=True))

    def continued(self, candidate: Candidate) -> list[Candidate]:
        """Refitted on these rows, which are more than it has seen, less each trial's first few."""
        own, index = self.delayed(candidate.delay), after_warm_up(self.rows)
        rows, estimate = own.rows.take(index), candidate.estimate
        states = candidate.noises.filter(estimate, own.rows).states[index]
        estimate = replace(estimate.starting_at(states[rows.first]), turning=True)
        own, z = replace(own, rows=rows), np.c_[states, rows.inputs]
        if len(estimate.transition.points) and not self.num_inducing:
            larger = replace(estimate, transition=estimate.transition.grown(z, len(estimate.transition.points) + 12))
            estimate = larger if own._affordable(larger) >= 2 * FEWEST_STEPS else estimate
        drift = np.where(np.isnan(rows.outputs), np.nan, estimate.run(rows).errors)
        if estimate.feedback or log_error(drift) < candidate.error + 2:
            return own.fit(candidate.line[0], estimate)
        # The longer run drifts so far that a descent on it would lose the model.
        return own.both(
            candidate.line[0],
            with_kalman_gain(estimate, z, np.diag(candidate.noises.process), candidate.noises.observation),
        )


def run_all(jobs: Sequence[Callable[[], list[Candidate]]], *, in_turn: bool = False) -> list[Candidate]:
    """Side by side, or `in_turn` if each job can keep all the workers busy."""

    def guarded(job: Callable[[], list[Candidate]]) -> list[Candidate]:
        with np.errstate(all="ignore"):  # a candidate may run away, and its errors then say so
            try:
                return job()
            except np.linalg.LinAlgError:
                return []

    return [candidate for found in (map if in_turn else shared_map)(guarded, jobs) for candidate in found]
