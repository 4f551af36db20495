"""One candidate's parameters, and its prediction errors on rows of data. Units are standard.

The prediction-error method (Ljung, 1999) fits a model by the errors of its predictor, so that the states need no
smoother. With a transition f, an emission h and a gain K, the predictor is

    e[t]     = y[t] − h(x[t], u[t])
    x[t + 1] = f(x[t] + K e[t], u[t])

A free K gives one-step errors. K = 0 gives a free run, whose errors are those of a simulation. Channels correct the
state one after another, so each column of K acts on the error that the earlier channels have left. An extended Kalman
filter on top carries what is unknown about x: the first state, gaps, and any process noise. If the errors have the
variances s, the negative log likelihood is, up to a constant and with Student's form where ν is given,

    loss = ½ Σ (e² / s + log s)

With J the Jacobian of the predictions in the parameters, and J and e divided by √s, its gradient is −Jᵀe and its
Gauss-Newton curvature is JᵀJ. `Layout` gives the order of the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gpssm_torch.data.series import delayed
from gpssm_torch.fused.arrays import padded
from gpssm_torch.fused.innovations import PackedMap, PredictorNoise
from gpssm_torch.runtime.threads import shared_map
from gpssm_torch.training.refine.maps import LINEAR_PRECISION, Map
from gpssm_torch.training.refine.normal_equations import (
    NormalEquations,
    PredictedState,
    RowArrays,
    Stretch,
    joined,
)

# Priors, which are weak: they only have to hold what the data leave open.
FIRST_STATE_WIDTH = 3.0  # in the states' deviations. A record often starts from rest, outside their usual range
TURN_PRECISION = 4.0  # of each entry of a turn, which is accurate only while it is small
RESCALING_RANGE = (0.1, 10)  # how far one standardisation may change a state's unit

# Cost.
MOST_FIRSTS = 96  # numbers in all the first states that are parameters
LONG_RECORD = 24_000  # rows, from which the normal equations are summed in stretches, side by side
STRETCHES = 8  # whatever the number of workers, so that the sums are the same
ROW_OVERHEAD = 15_000  # what a row costs whatever the model's size, in multiplications


class Rows(NamedTuple):
    """Trials end to end."""

    outputs: np.ndarray  # (T, E), NaN where unobserved
    inputs: np.ndarray  # (T, U)
    first: np.ndarray  # (T,) of bools: a trial starts here

    def take(self, index: np.ndarray) -> "Rows":
        """These rows, with a new trial wherever they skip some."""
        after_skip = np.diff(index, prepend=-2) != 1
        return Rows(self.outputs[index], self.inputs[index], self.first[index] | after_skip)

    def shifted(self, delay: Sequence[int]) -> "Rows":
        """With each input delayed by its dead time."""
        inputs = [delayed(trial, delay) for trial in self.trials(self.inputs)]
        return self._replace(inputs=np.concatenate(inputs))

    def spans(self) -> list[tuple[int, int]]:
        """Where each trial starts and stops."""
        starts = np.flatnonzero(self.first).tolist()
        return list(pairwise([*starts, len(self.first)]))

    def between(self, start: int, stop: int) -> "Rows":
        first = np.r_[True, self.first[start + 1 : stop]]
        return Rows(self.outputs[start:stop], self.inputs[start:stop], first)

    def trials(self, values: np.ndarray) -> list[np.ndarray]:
        """`values` (T, ...) cut into trials."""
        return np.split(values, np.flatnonzero(self.first)[1:])


class Layout(NamedTuple):
    """Where each group lies in the vector (N,) of an estimate's parameters. The predictor's kernel sets this order."""

    gain: slice
    firsts: slice
    transition: slice  # in the order of `Map.join`
    emission: slice
    turn: slice  # a matrix (D, D): see `Estimate.turned`

    @property
    def size(self) -> int:
        return self.turn.stop


class Predictions(NamedTuple):
    """What a run over T rows gives. `gram` and `score` are empty unless derivatives were asked for."""

    loss: float  # the negative log likelihood, up to a constant
    errors: np.ndarray  # (T, E). Where an output is unobserved, minus its prediction
    variances: np.ndarray  # (T, E)
    states: np.ndarray  # (T, D)
    gram: np.ndarray  # (N, N): JᵀJ
    score: np.ndarray  # (N,): Jᵀe, the gradient of the log likelihood
    beliefs: list[PredictedState]  # where they were asked for


@dataclass(frozen=True)
class Estimate:
    """A predictor's parameters. Without `feedback`, the gain stays at zero, which is a free run."""

    transition: Map
    emission: Map
    gain: np.ndarray  # (D, E)
    feedback: bool
    noise: np.ndarray  # (E,): the errors' variance, times their autocorrelation time
    initial_mean: np.ndarray
    initial_covariance: np.ndarray
    firsts: np.ndarray  # (K, D): the first states of the first K trials. A filter finds the others'
    dof: float = 0.0  # Student's ν, or 0
    free_units: bool = True  # nothing that the user chose depends on the states' origin and scale
    rotates: bool = False  # see `turned`

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.gain)

    @property
    def maps(self) -> tuple[Map, Map]:
        return self.transition, self.emission

    @property
    def num_gps(self) -> int:
        return sum(len(part.points) > 0 for part in self.maps)

    @property
    def is_linear(self) -> bool:
        return self.num_gps == 0

    @property
    def turns(self) -> bool:
        """Whether the states' axes can follow the GP. Two GPs would each want axes of their own."""
        return self.rotates and self.free_units and self.num_gps == 1

    @property
    def work(self) -> float:
        """About how many multiplications a row costs in a step of the descent."""
        num_parameters = self.layout.size
        for_gram = len(self.noise) * num_parameters / 2
        for_sensitivity = 4 * self.size**2
        return num_parameters * (for_gram + for_sensitivity) + ROW_OVERHEAD

    # The vector of parameters.

    @cached_property
    def layout(self) -> Layout:
        map_sizes = [part.linear.size + part.weights.size + len(part.input_scales) for part in self.maps]
        sizes = [self.gain.size, self.firsts.size, *map_sizes, self.size**2]
        edges = accumulate(sizes, initial=0)
        return Layout._make(slice(start, stop) for start, stop in pairwise(edges))

    @cached_property
    def mask(self) -> np.ndarray:
        """Which parameters (N,) are free."""
        layout = self.layout
        mask = np.zeros(layout.size, bool)
        mask[layout.gain] = self.feedback
        mask[layout.firsts] = True
        mask[layout.transition] = self.transition.mask
        mask[layout.emission] = self.emission.mask
        if self.turns:  # the diagonal would only repeat the lengthscales
            mask[layout.turn] = ~np.eye(self.size, dtype=bool).ravel()
        return mask

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's distance (N,) from its prior mean, and its prior precision (N,)."""
        layout = self.layout
        distance = np.zeros(layout.size)
        precision = np.empty(layout.size)
        distance[layout.gain] = self.gain.ravel()
        precision[layout.gain] = LINEAR_PRECISION
        first_variance = FIRST_STATE_WIDTH**2 * self.initial_covariance.diagonal()
        distance[layout.firsts] = (self.firsts - self.initial_mean).ravel()
        precision[layout.firsts] = np.tile(1 / first_variance, len(self.firsts))
        distance[layout.transition], precision[layout.transition] = self.transition.prior
        distance[layout.emission], precision[layout.emission] = self.emission.prior
        precision[layout.turn] = TURN_PRECISION
        return distance, precision

    def moved(self, step: np.ndarray) -> "Estimate":
        """After all of `step` (N,) but its turn."""
        layout = self.layout
        return replace(
            self,
            gain=self.gain + step[layout.gain].reshape(self.gain.shape),
            firsts=self.firsts + step[layout.firsts].reshape(self.firsts.shape),
            transition=self.transition.moved(step[layout.transition]),
            emission=self.emission.moved(step[layout.emission]),
        )

    def turned(self, step: np.ndarray) -> "Estimate":
        """After the turn E in `step`: the states become (I + E) x, and the GP keeps its points and lengthscales.

        A GP with one lengthscale for each axis is cheapest where few axes matter. Moving the linear parts would find
        those too, but along a curved valley.
        """
        turn = step[self.layout.turn].reshape(self.size, self.size)
        if not turn.any():
            return self
        return self._in_axes(np.eye(self.size) + turn, np.zeros(self.size))

    # The same model in other forms.

    def starting_at(self, firsts: np.ndarray) -> "Estimate":
        """For other trials, with these first states (K, D). With too many to learn, a filter finds the later ones."""
        return replace(self, firsts=firsts[: MOST_FIRSTS // self.size])

    def running_free(self) -> "Estimate":
        return replace(self, gain=np.zeros_like(self.gain), feedback=False)

    def centred_on(self, states: np.ndarray) -> "Estimate":
        """With p(x₀) the distribution of `states` (T, D), which become standard if their units are free.

        If their axes are free too, they become uncorrelated, along the GP's principal axes. Otherwise they would
        drift into each other, to escape the priors.
        """
        mean = states.mean(0)
        covariance = np.atleast_2d(np.cov(states.T))
        covariance = covariance + np.diag(1e-4 * covariance.diagonal() + 1e-9)
        estimate = replace(self, initial_mean=mean, initial_covariance=covariance)
        if not self.free_units:
            return estimate

        to_old = self._standard_axes(covariance)
        to_new = np.linalg.inv(to_old)

        def with_gp_in_new_axes(part: Map) -> Map:
            state_points = (part.points[:, : self.size] - mean) @ to_new.T
            state_rates = np.linalg.norm(part.input_scales[: self.size, None] * to_old, axis=0)
            points = np.c_[state_points, part.points[:, self.size :]]
            return replace(part, points=points, input_scales=np.r_[state_rates, part.input_scales[self.size :]])

        estimate = estimate._in_axes(to_new, mean)
        transition, emission = map(with_gp_in_new_axes, estimate.maps)
        return replace(estimate, transition=transition, emission=emission)

    def _standard_axes(self, covariance: np.ndarray) -> np.ndarray:
        """A matrix (D, D) that takes standard states to ones with this covariance, or only with its diagonal."""
        if not self.turns:
            return np.diag(np.sqrt(covariance.diagonal()).clip(*RESCALING_RANGE))
        variances, directions = np.linalg.eigh(covariance)
        root = (directions * np.sqrt(variances).clip(*RESCALING_RANGE)) @ directions.T
        # Any rotation of white states is white. This one keeps the GP's metric diagonal.
        input_scales = self.transition.input_scales + self.emission.input_scales  # the map without a GP has zeros
        _, _, principal_axes = np.linalg.svd(input_scales[: self.size, None] * root)
        return root @ principal_axes.T

    def _in_axes(self, to_new: np.ndarray, origin: np.ndarray) -> "Estimate":
        """For the states `to_new` (x − origin). The GPs' points and input scales are the caller's business."""
        to_old = np.linalg.inv(to_new)

        def reading_new_states(part: Map) -> np.ndarray:
            linear = part.linear.copy()
            linear[:, -1] += linear[:, : self.size] @ origin
            linear[:, : self.size] = linear[:, : self.size] @ to_old
            return linear

        transition_linear = reading_new_states(self.transition)
        transition_linear[:, -1] -= origin
        transition = replace(
            self.transition,
            linear=to_new @ transition_linear,
            weights=to_new @ self.transition.weights,
            amplitude=np.sqrt(to_new**2 @ self.transition.amplitude**2),
        )
        return replace(
            self,
            transition=transition,
            emission=replace(self.emission, linear=reading_new_states(self.emission)),
            gain=to_new @ self.gain,
            firsts=(self.firsts - origin) @ to_new.T,
            initial_mean=to_new @ (self.initial_mean - origin),
            initial_covariance=to_new @ self.initial_covariance @ to_new.T,
        )

    # Running the predictor.

    def states_and_inputs(self, rows: Rows) -> np.ndarray:
        """What the maps see (T, P): the states, then the inputs."""
        return np.c_[self.run(rows).states, rows.inputs]

    def run(
        self, rows: Rows, *, derive: bool = False, process: np.ndarray | None = None, before: Sequence[int] = ()
    ) -> Predictions:
        """Predict the rows in turn, with `process` (D,) as the variances of any noise on the states.

        The predicted state is noted just `before` some rows, none of which may start a trial.
        """
        length = len(rows.outputs)
        num_parameters = self.layout.size
        arrays = RowArrays.of(rows.outputs, rows.inputs, rows.first, self.size)

        # On a long record, a first pass without derivatives finds the state at which each stretch starts.
        in_stretches = derive and length >= LONG_RECORD
        num_stretches = STRETCHES if in_stretches else 1
        cuts = [length * k // num_stretches for k in range(num_stretches + 1)]
        equations = self._normal_equations(process, num_parameters if derive and not in_stretches else 0)
        predicted = {}
        for start, stop in pairwise(sorted({*cuts, *before})):
            predicted[start] = equations.predicted_state()
            equations.add_rows(arrays, start, stop)

        def differentiate(span: tuple[int, int]) -> Stretch:
            start, stop = span
            partial_sums = self._normal_equations(process, num_parameters + self.size)
            partial_sums.resume(predicted[start], num_parameters)
            with np.errstate(all="ignore"):  # a thread does not inherit its caller's
                partial_sums.add_rows(arrays, start, stop)  # it writes the same results again
            return Stretch(partial_sums.gram, partial_sums.state.sensitivity)

        gram = equations.gram
        if in_stretches:
            gram = joined(shared_map(differentiate, list(pairwise(cuts))), num_parameters)
        return Predictions(
            loss=equations.loss if np.isfinite(equations.loss) else np.inf,
            errors=arrays.errors,
            variances=arrays.variances,
            states=arrays.states,
            gram=gram[:num_parameters, :num_parameters],
            score=gram[:num_parameters, -1:].ravel(),
            beliefs=[predicted[row] for row in sorted(predicted.keys() & set(before))],
        )

    def _normal_equations(self, process: np.ndarray | None, num_derivatives: int) -> NormalEquations:
        """Empty sums, with derivatives in so many parameters, of which this estimate's come first."""
        layout = self.layout
        derive = num_derivatives > 0
        num_columns = padded(num_derivatives + 1) if derive else 0  # the last holds the errors

        summed: slice | np.ndarray = slice(None)
        if derive and self.mask.mean() < 0.5:
            # Where most parameters are held, as in a chain of lags, their columns would take most of the time.
            summed = np.r_[np.flatnonzero(self.mask), layout.size : num_derivatives, num_columns - 1]

        def packed(part: Map, place: slice) -> PackedMap:
            turn_column = layout.turn.start if len(part.points) else 0
            return part.packed(place.start, turn_column, derive)

        noise = PredictorNoise(
            np.ascontiguousarray(self.gain),
            np.ascontiguousarray(self.noise),
            np.zeros(self.size) if process is None else np.ascontiguousarray(process),
            float(self.dof),
            np.ascontiguousarray(self.initial_mean),
            np.ascontiguousarray(self.initial_covariance),
            np.ascontiguousarray(self.firsts),
        )
        transition = packed(self.transition, layout.transition)
        emission = packed(self.emission, layout.emission)
        return NormalEquations(transition, emission, noise, num_columns, summed)
