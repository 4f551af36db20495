"""One candidate's parameters, and its prediction errors on rows of data. Units are standard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpssm_torch.data.series import delayed
from gpssm_torch.fused.arrays import padded
from gpssm_torch.fused.innovations import Noise
from gpssm_torch.runtime.threads import shared_map
from gpssm_torch.training.refine.maps import LINEAR_PRECISION, Map
from gpssm_torch.training.refine.normal_equations import Belief, NormalEquations, Stretch, joined

LONG_RECORD = 24_000  # rows, from which the normal equations are summed in stretches, side by side
STRETCHES = 8  # whatever the number of workers, so that the sums are the same
TURN_PRECISION = 4.0
MOST_FIRSTS = 96  # numbers in all the first states that are parameters
FIRST_WIDTH = 3.0  # a record often starts from rest, outside the states' usual spread


class Rows(NamedTuple):
    """Trials end to end."""

    outputs: np.ndarray  # (T, E), NaN where unobserved
    inputs: np.ndarray  # (T, U)
    first: np.ndarray  # (T,) of bools: a trial starts here

    def take(self, index: np.ndarray) -> "Rows":
        """These rows, with a new trial wherever they skip some."""
        return Rows(self.outputs[index], self.inputs[index], self.first[index] | (np.diff(index, prepend=-2) != 1))

    def shifted(self, delay: Sequence[int]) -> "Rows":
        return self._replace(inputs=np.concatenate([delayed(u, delay) for u in self.trials(self.inputs)]))

    def spans(self) -> list[tuple[int, int]]:
        """Where each trial starts and stops."""
        return list(pairwise([*np.flatnonzero(self.first).tolist(), len(self.first)]))

    def between(self, start: int, stop: int) -> "Rows":
        return Rows(self.outputs[start:stop], self.inputs[start:stop], np.r_[True, self.first[start + 1 : stop]])

    def trials(self, values: np.ndarray) -> list[np.ndarray]:
        """`values` (T, ...) cut into trials."""
        return np.split(values, np.flatnonzero(self.first)[1:])


class Predictions(NamedTuple):
    """What a run over T rows gives."""

    loss: float  # the negative log likelihood, up to a constant
    errors: np.ndarray  # (T, E). Where an output is unobserved, minus its prediction
    variances: np.ndarray  # (T, E)
    states: np.ndarray  # (T, D)
    gram: np.ndarray  # (N, N): JᵀJ for the whitened errors, if it was asked for
    pull: np.ndarray  # (N,): Jᵀe
    beliefs: list[Belief]  # where they were asked for


@dataclass(frozen=True)
class Estimate:
    """The predictor x ← transition(x + gain e, u), with e = y − emission(x, u). Without `feedback`, a free run."""

    transition: Map
    emission: Map
    gain: np.ndarray  # (D, E)
    feedback: bool
    noise: np.ndarray  # (E,): the errors' variance, times the rows that it takes them to forget
    initial_mean: np.ndarray
    initial_covariance: np.ndarray
    firsts: np.ndarray  # (K, D): the first states of the first K trials. A filter finds the others'
    dof: float = 0.0  # Student's ν, or 0
    free_units: bool = True  # nothing that the user chose depends on the states' origin and scale
    turning: bool = False  # see `turned`

    @property
    def size(self) -> int:
        return len(self.gain)

    @property
    def maps(self) -> tuple[Map, Map]:
        return self.transition, self.emission

    @property
    def is_linear(self) -> bool:
        return not any(len(part.points) for part in self.maps)

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each group of parameters ends: the gain and first states, the two maps, and a turn of the axes."""
        return np.cumsum(
            [
                self.gain.size + self.firsts.size,
                *(part.linear.size + part.weights.size + len(part.rates) for part in self.maps),
                self.size**2,
            ]
        )

    @property
    def work(self) -> float:
        """About how many multiplications a row costs in a step of the descent."""
        return float(self.edges[-1] * (len(self.noise) * self.edges[-1] / 2 + 4 * self.size**2) + 15_000)

    def inputs_on(self, rows: Rows) -> np.ndarray:
        """What the maps see (T, P)."""
        return np.c_[self.run(rows).states, rows.inputs]

    @cached_property
    def mask(self) -> np.ndarray:
        """Which parameters (N,) are free."""
        turns = ~np.eye(self.size, dtype=bool).ravel() & self.turns
        return np.concatenate(
            [
                np.full(self.gain.size, self.feedback),
                np.ones(self.firsts.size, bool),
                *(part.mask for part in self.maps),
                turns,
            ]
        )

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's distance from its prior mean, and its prior precision."""
        own = self.gain.ravel(), np.full(self.gain.size, LINEAR_PRECISION)
        spread = np.broadcast_to(FIRST_WIDTH**2 * self.initial_covariance.diagonal(), self.firsts.shape)
        firsts = (self.firsts - self.initial_mean).ravel(), 1 / spread.ravel()
        turn = np.zeros(self.size**2), np.full(self.size**2, TURN_PRECISION)
        distance, precision = map(
            np.concatenate, zip(own, firsts, *(part.prior for part in self.maps), turn, strict=True)
        )
        return distance, precision

    def moved(self, step: np.ndarray) -> "Estimate":
        """After all of `step` (N,) but its turn."""
        gain, transition, emission = (step[start:stop] for start, stop in pairwise([0, *self.edges[:3]]))
        maps = self.transition.moved(transition), self.emission.moved(emission)
        gain, firsts = (
            gain[: self.gain.size].reshape(self.gain.shape),
            gain[self.gain.size :].reshape(self.firsts.shape),
        )
        return replace(self, transition=maps[0], emission=maps[1], gain=self.gain + gain, firsts=self.firsts + firsts)

    def turned(self, step: np.ndarray) -> "Estimate":
        """After the turn in `step`: the states become (I + E) x, and the GP keeps its points and lengthscales.

        A GP with one lengthscale for each axis is cheapest where few axes matter. Moving the linear parts would find
        those too, but along a curved valley.
        """
        turn = step[self.edges[2] :].reshape(self.size, -1)
        return self._in_axes(np.eye(self.size) + turn, np.zeros(self.size)) if turn.any() else self

    def _in_axes(self, matrix: np.ndarray, origin: np.ndarray) -> "Estimate":
        """For the states matrix (x − origin). The GPs' points and rates are the caller's business."""
        size, back = self.size, np.linalg.inv(matrix)
        f, h = (part.linear.copy() for part in self.maps)
        for linear in (f, h):
            linear[:, -1] += linear[:, :size] @ origin
            linear[:, :size] = linear[:, :size] @ back
        f[:, -1] -= origin
        old = self.transition
        return replace(
            self,
            transition=replace(
                old, linear=matrix @ f, weights=matrix @ old.weights, amplitude=np.sqrt(matrix**2 @ old.amplitude**2)
            ),
            emission=replace(self.emission, linear=h),
            gain=matrix @ self.gain,
            firsts=(self.firsts - origin) @ matrix.T,
            initial_mean=matrix @ (self.initial_mean - origin),
            initial_covariance=matrix @ self.initial_covariance @ matrix.T,
        )

    @property
    def turns(self) -> bool:
        """Whether the states' axes can follow the GP."""
        return self.free_units and [len(part.points) > 0 for part in self.maps].count(True) == 1 and self.turning

    def starting_at(self, firsts: np.ndarray) -> "Estimate":
        """For other trials, with these first states (K, D). With too many to learn, a filter finds the later ones."""
        return replace(self, firsts=firsts[: MOST_FIRSTS // self.size])

    def running_free(self) -> "Estimate":
        return replace(self, gain=0 * self.gain, feedback=False)

    def centred_on(self, states: np.ndarray) -> "Estimate":
        """With p(x₀) the spread of `states` (T, D), which become standard if their units are free.

        If their axes are free too, they become uncorrelated, along the GP's principal axes. Otherwise they would
        drift into each other, to escape the priors.
        """
        size, mean, covariance = self.size, states.mean(0), np.atleast_2d(np.cov(states.T))
        covariance = covariance + np.diag(1e-4 * covariance.diagonal() + 1e-9)
        spread = replace(self, initial_mean=mean, initial_covariance=covariance)
        if not self.free_units:
            return spread
        back = np.diag(np.sqrt(covariance.diagonal()).clip(0.1, 10))
        if self.turns:
            values, vectors = np.linalg.eigh(covariance)
            back = (vectors * np.sqrt(values).clip(0.1, 10)) @ vectors.T
            back = back @ np.linalg.svd((self.transition.rates + self.emission.rates)[:size, None] * back)[2].T
        moved = spread._in_axes(matrix := np.linalg.inv(back), mean)

        def carried(part: Map) -> Map:
            rates = np.r_[np.linalg.norm(part.rates[:size, None] * back, axis=0), part.rates[size:]]
            return replace(
                part, points=np.c_[(part.points[:, :size] - mean) @ matrix.T, part.points[:, size:]], rates=rates
            )

        return replace(moved, transition=carried(moved.transition), emission=carried(moved.emission))

    def run(
        self, rows: Rows, *, derive: bool = False, process: np.ndarray | None = None, before: Sequence[int] = ()
    ) -> Predictions:
        """Predict the rows in turn, with `process` (D,) as the variances of any noise on the states.

        The predicted state is noted just `before` some rows, none of which may start a trial.
        """
        (length, channels), count = rows.outputs.shape, int(self.edges[-1])
        shared = derive and length >= LONG_RECORD
        cuts = [length * k // STRETCHES for k in range(STRETCHES + 1)] if shared else [0, length]
        results = np.empty((length, channels)), np.empty((length, channels)), np.empty((length, self.size))
        arrays = rows.outputs, rows.inputs, rows.first * rows.first.cumsum(), *results
        walker, beliefs = self._walker(process, count if derive and not shared else 0), {}
        for start, stop in pairwise(sorted({*cuts, *before})):
            beliefs[start] = walker.belief()
            walker.walk(arrays, start, stop)

        def stretch(span: tuple[int, int]) -> Stretch:
            own = self._walker(process, count + self.size)
            own.resume(beliefs[span[0]], count)
            with np.errstate(all="ignore"):  # a thread does not inherit its caller's
                own.walk(arrays, *span)  # it writes the same results again
            return Stretch(own.gram, own.state.sensitivity)

        gram = joined(shared_map(stretch, list(pairwise(cuts))), count) if shared else walker.gram
        loss, noted = walker.loss if np.isfinite(walker.loss) else np.inf, sorted(beliefs.keys() & set(before))
        return Predictions(
            loss, *results, gram[:count, :count], gram[:count, -1:].ravel(), [beliefs[row] for row in noted]
        )

    def _walker(self, process: np.ndarray | None, count: int) -> NormalEquations:
        """With derivatives in `count` parameters, of which this estimate's come first."""
        edges, columns = self.edges.tolist(), padded(count + 1) if count else 0
        # Where most parameters are held, as in a chain of lags, their columns would take most of the time.
        few = count and self.mask.mean() < 0.5
        free = np.r_[np.flatnonzero(self.mask), edges[-1] : count, columns - 1] if few else slice(None)
        maps = [
            part.packed(edge, edges[2] * bool(len(part.points)), count > 0)
            for part, edge in zip(self.maps, edges, strict=False)
        ]
        arrays = self.gain, self.noise, np.zeros(self.size) if process is None else process
        gain, observation, added, mean, covariance, firsts = map(
            np.ascontiguousarray, (*arrays, self.initial_mean, self.initial_covariance, self.firsts)
        )
        return NormalEquations(
            maps, Noise(gain, observation, added, float(self.dof), mean, covariance, firsts), columns, free
        )
