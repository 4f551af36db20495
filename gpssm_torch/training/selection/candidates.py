"""Candidates, and the factory that makes them: from a start, a descent, then the noises, then cross-validation.

A descent minimises either one-step errors, with a gain that feeds each error back into the state, or the errors of a
free run from the inputs alone. The first has few local optima, and the second is what a simulation is judged by.
"""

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
from gpssm_torch.training.refine.noises import Fit, KnownNoises, Noises, fit_noises
from gpssm_torch.training.refine.rows import after_warm_up
from gpssm_torch.training.selection.validation import (
    CrossValidation,
    Scheme,
    corrected_for_optimism,
    folds,
    geometric_mean,
    in_sample,
    log_error,
    validate,
)
from gpssm_torch.training.starts.real import LONG_HORIZON, real_starts

LOOP = "the loop"  # the name of the candidate that is the loop's model, unchanged

# What a candidate may cost. Each of these trades time for accuracy.
STEPS = 30  # of a descent
FOLD_STEPS = 4  # of a refit without one block, which begins near its optimum
FEWEST_STEPS = 8  # a nonlinear candidate that cannot afford so many is not tried
WORK = 1.2e11  # multiplications that one descent may take: a few seconds
LINEAR_WORK_FACTOR = 4  # linear candidates are few, and are all that a very large model has
ADDED_POINTS = 12  # inducing points that a finalist gains with more rows

LARGEST_DRIFT = 2  # in log error. A free run that gets so much worse on more rows has lost the state


class Component(NamedTuple):
    """A trend or a season, with the fields of `ComponentRecord`."""

    channel: int
    period: float
    start: int
    stop: int


class Candidate(NamedTuple):
    """One fitted model, and its errors on rows that it was refitted without."""

    name: str
    estimate: Estimate
    noises: Noises
    validation: CrossValidation
    start: Estimate  # what its descent began with
    delay: tuple[int, ...] = ()  # of its inputs, beyond the model's own
    components: tuple[Component, ...] = ()  # its trends and seasons, whose states come first

    @property
    def start_name(self) -> str:
        """Its name, less the objective of its descent."""
        start_name, _, _ = self.name.rpartition(", ")
        return start_name

    @property
    def lineage(self) -> tuple[str, int, tuple[int, ...]]:
        """Equal for candidates that descend from one start."""
        return self.start_name, self.estimate.size, self.delay

    @property
    def num_structural(self) -> int:
        """How many of its states belong to trends and seasons."""
        return max((part.stop for part in self.components), default=0)

    @property
    def error(self) -> float:
        """The log RMSE of its long forecasts."""
        return log_error(self.validation.long.values)


Job = Callable[[], list[Candidate]]  # it returns none if they cost too much, or fail


def run_all(jobs: Sequence[Job], *, in_turn: bool = False) -> list[Candidate]:
    """Side by side, or `in_turn` if each job can keep all the workers busy."""

    def guarded(job: Job) -> list[Candidate]:
        with np.errstate(all="ignore"):  # a candidate may run away, and its errors then say so
            try:
                return job()
            except np.linalg.LinAlgError:
                return []

    results = map(guarded, jobs) if in_turn else shared_map(guarded, jobs)
    candidates = []
    for result in results:
        candidates += result
    return candidates


@dataclass(frozen=True)
class CandidateFactory:
    """Makes candidates on these rows."""

    rows: Rows
    make_scheme: Callable[[Rows], Scheme]
    descent: Descent
    known: KnownNoises  # about the noises
    dof: float  # Student's ν, or 0
    identity: bool  # a candidate with as many states as channels has the channels as its states
    num_inducing: int | None
    steps: int
    work: float = WORK
    delay: tuple[int, ...] = ()  # that has been applied to the rows' inputs

    @property
    def scheme(self) -> Scheme:
        return self.make_scheme(self.rows)

    def delayed(self, delay: Sequence[int]) -> "CandidateFactory":
        if not any(delay):
            return self
        return replace(self, rows=self.rows.shifted(delay), delay=tuple(delay))

    # Descents

    def fit(self, name: str, start: Estimate) -> list[Candidate]:
        """The candidate that descends from `start`, or none if that costs too much or fails."""
        affordable = self._affordable_steps(start)
        if affordable < FEWEST_STEPS and not start.is_linear:
            return []
        steps = min(self.steps, max(affordable, FEWEST_STEPS))
        fold_steps = min(FOLD_STEPS, self.steps, 1 + affordable // 10)
        try:
            estimate = self.descent.fit(start, self.rows, steps)
            if not np.isfinite(estimate.run(self.rows).loss):
                return []
            noises = fit_noises(estimate, self.rows, self.known)
            validation = validate(estimate, noises, self.scheme, self.descent, fold_steps)
        except np.linalg.LinAlgError:
            return []
        objective = "one step" if estimate.feedback else "free run"
        return [Candidate(f"{name}, {objective}", estimate, noises, validation, start, self.delay)]

    def fit_both_objectives(self, name: str, start: Estimate) -> list[Candidate]:
        """A fit to one-step errors, and from there a fit to the free run."""
        one_step = self.fit(name, start)
        if not self.rows.inputs.size:  # nothing would drive a free run
            return one_step
        nearest = one_step[0].estimate if one_step else start
        free_run = self.fit(name, nearest.running_free())
        return one_step + [candidate._replace(start=start) for candidate in free_run]

    def _affordable_steps(self, estimate: Estimate) -> int:
        budget = self.work * LINEAR_WORK_FACTOR if estimate.is_linear else self.work
        num_parameters = estimate.layout.size
        step_work = estimate.work * len(self.rows.first) + num_parameters**3
        return int(budget / step_work)

    # Candidates from guessed states

    def starts(self, size: int, kind: str = "linear") -> dict[str, Callable[[], Trials]]:
        """Ways to guess `size` states, by name."""
        if kind == "linear" and self._is_identity(size):
            kind = "identity"
        outputs = self.rows.trials(self.rows.outputs)
        inputs = self.rows.trials(self.rows.inputs)
        return dict(real_starts(outputs, inputs, size, kind, max(LONG_HORIZON, 4 * size)))

    def linear(self, size: int, *, short_horizon: bool = False) -> list[Candidate]:
        """From the subspace start with the longest horizon, or with the shortest."""
        starts = self.starts(size)
        names = [name for name in starts if name.startswith("subspace")]
        if not names:
            names = list(starts)
        name = names[0] if short_horizon else names[-1]
        states = np.concatenate(starts[name]())
        return self.fit_both_objectives(f"linear, from {name}", self._linear_start(states, self._is_identity(size)))

    def nonlinear(self, name: str, guess_states: Callable[[], Trials], *, rotates: bool) -> list[Candidate]:
        """With a GP that begins as the regression on guessed states. If it `rotates`, their axes follow the GP."""
        states = np.concatenate(guess_states())
        z = np.c_[states, self.rows.inputs]
        start = self._linear_start(states, self._is_identity(states.shape[1]))
        start = with_transition_gp(start, z, self._transition_points(z))
        has_successor = ~self.rows.first[1:]
        transition = regressed(start.transition, z[:-1][has_successor], states[1:][has_successor])
        return self.fit_both_objectives(f"GP, from {name}", replace(start, transition=transition, rotates=rotates))

    def from_wiener_start(self, size: int) -> list[Candidate]:
        """Linear dynamics behind a GP emission, from filtered inputs: for a sensor that defeats linear models."""
        guess_states = self.starts(size, "gp").get("filtered inputs")
        if guess_states is None:
            return []
        states = np.concatenate(guess_states())
        z = np.c_[states, self.rows.inputs]
        linear = self._linear_start(states, identity=False).running_free()
        start = with_emission_gp(linear, z, self._default_points(1))
        emission = regressed(start.emission, z, self.rows.outputs)
        return self.fit("GP emission, from filtered inputs", replace(start, emission=emission, rotates=True))

    def _is_identity(self, size: int) -> bool:
        return self.identity and size == self.rows.outputs.shape[1]

    def _linear_start(self, states: np.ndarray, identity: bool) -> Estimate:
        estimate = from_states(states, self.rows, self.dof, identity)
        if min(self.delay, default=0) >= 0:
            return estimate
        # Inputs from the next row may drive the step to it, and must not reach this row's outputs.
        emission = estimate.emission
        allowed = np.ones(emission.linear.shape[1], bool)
        allowed[estimate.size : -1] = False
        emission = replace(emission, linear=emission.linear * allowed, free=emission.free & allowed)
        return replace(estimate, emission=emission)

    def _default_points(self, width: int) -> int:
        """Inducing points for a GP of `width` inputs: from 4 to 24, and no more than one for every three rows."""
        return int(max(4, min(24, 12 + 4 * width, len(self.rows.first) / 3)))

    def _transition_points(self, z: np.ndarray) -> int:
        return self.num_inducing or self._default_points(z.shape[1])

    # Candidates from another model

    def from_loop(self, loop: Estimate, noises: Noises) -> list[Candidate]:
        """The loop's model as it is, and then its refinements.

        The loop is too slow to repeat for each block. Its errors grow as validation makes its refinement's grow.
        """
        refinements = self.fit_both_objectives(f"GP, from {LOOP}", loop)
        validation = in_sample(loop, noises, self.scheme)
        if refinements:
            nearest = refinements[0]
            seen = in_sample(nearest.estimate, nearest.noises, self.scheme)
            validation = corrected_for_optimism(validation, seen, nearest.validation)
        return [Candidate(LOOP, loop, noises, validation, loop), *refinements]

    def linear_from_loop(self, loop: Estimate) -> list[Candidate]:
        """Linear models in the loop's own coordinates."""
        z = loop.states_and_inputs(self.rows)

        def linearised(part: Map) -> Map:
            return regressed(Map.of(part.linear, part.free), z, part(z))

        start = replace(loop, transition=linearised(loop.transition), emission=linearised(loop.emission))
        return self.fit_both_objectives(f"linear, from {LOOP}", start)

    def with_added_gp(self, linear: Estimate) -> list[Candidate]:
        """A linear model, with a GP in its transition that begins at zero."""
        z = linear.states_and_inputs(self.rows)
        return self.fit("GP, from the linear model", with_transition_gp(linear, z, self._transition_points(z)))

    def with_gp_emission(self, linear: Estimate) -> list[Candidate]:
        """A linear model, seen through a GP that begins at zero."""
        freed = replace(linear, emission=Map.of(linear.emission.linear), free_units=True)
        start = with_emission_gp(freed, freed.states_and_inputs(self.rows), self._default_points(1))
        return self.fit("GP emission, from the linear model", start)

    # Second looks at a candidate

    def rechecked(self, relatives: list[Candidate]) -> list[Candidate]:
        """Candidates of one lineage, after their whole descent has been repeated without each block."""
        scheme = self.delayed(relatives[0].delay).scheme
        one_step_fits: list[Fit] = []
        free_run_fits: list[Fit] = []
        for estimate, rest in folds(relatives[0].start, scheme):
            if estimate.feedback:
                estimate = self.descent.fit(estimate, rest, self.steps)
                one_step_fits.append(Fit(estimate, fit_noises(estimate, rest, self.known)))
            estimate = self.descent.fit(estimate.running_free(), rest, self.steps)
            free_run_fits.append(Fit(estimate, fit_noises(estimate, rest, self.known)))
        results = []
        for candidate in relatives:
            cold = scheme.judge(one_step_fits if candidate.estimate.feedback else free_run_fits)
            results.append(candidate._replace(validation=geometric_mean(candidate.validation, cold)))
        return results

    def continued(self, candidate: Candidate) -> list[Candidate]:
        """Refitted on these rows, which are more than it has seen, less each trial's first few."""
        delayed = self.delayed(candidate.delay)
        index = after_warm_up(self.rows)
        rows = delayed.rows.take(index)
        factory = replace(delayed, rows=rows)
        states = candidate.noises.filter(candidate.estimate, delayed.rows).states[index]
        z = np.c_[states, rows.inputs]
        start = replace(candidate.estimate.starting_at(states[rows.first]), rotates=True)
        start = factory._with_more_points(start, z)
        errors = np.where(np.isnan(rows.outputs), np.nan, start.run(rows).errors)
        if start.feedback or log_error(errors) < candidate.error + LARGEST_DRIFT:
            return factory.fit(candidate.start_name, start)
        # A descent on a free run that drifts so far would lose the model, so one-step errors go first.
        with_gain = with_kalman_gain(start, z, np.diag(candidate.noises.process), candidate.noises.observation)
        return factory.fit_both_objectives(candidate.start_name, with_gain)

    def _with_more_points(self, estimate: Estimate, z: np.ndarray) -> Estimate:
        """Unless it has no GP in its transition, their number is given, or they would cost too much."""
        num_points = len(estimate.transition.points)
        if not num_points or self.num_inducing:
            return estimate
        larger = replace(estimate, transition=estimate.transition.with_more_points(z, num_points + ADDED_POINTS))
        return larger if self._affordable_steps(larger) >= 2 * FEWEST_STEPS else estimate
