"""The arrays that the kernels need to sweep one sequence. They can be kept, and swept again with other rows."""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from gpssm_torch.fused import kalman, particles, paths
from gpssm_torch.fused.arrays import carve, evaluation_for, padded
from gpssm_torch.fused.belief import PackedBelief
from gpssm_torch.fused.emission import LinearisedEmission, PackedEmission
from gpssm_torch.fused.gp import GPEvaluation, PackedGP
from gpssm_torch.fused.lanes import WIDTH
from gpssm_torch.fused.linalg import ABSOLUTE_JITTER, RELATIVE_JITTER
from gpssm_torch.fused.sigma_points import LEAST_SQUARED_RADIUS
from gpssm_torch.runtime.threads import stop_flag
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.cpu.packing import dense, pack_dynamics, pack_emission_gp

ArrayCloud = tuple[np.ndarray, np.ndarray]  # points (N, D) and their log weights (N,)


class ParticlePlan(NamedTuple):
    """How to run the particle kernels."""

    particles: int
    adapted: bool
    lag: int  # negative for backward simulation
    burn_in: int  # negative unless this is particle Gibbs
    rescue_below: float  # an effective sample size


class SweepArrays(NamedTuple):
    """Where a sweep writes. T may exceed the sequence's length."""

    states: np.ndarray  # (S, T, D)
    successors: np.ndarray  # (S, T, D), written only by a fixed-lag smoother
    log_evidence: np.ndarray  # (T,)
    ess: np.ndarray  # (T,)


class EmissionRows(NamedTuple):
    """The fields of `PackedEmission` that have rows, for B sequences."""

    offsets: np.ndarray  # (B, T, E)
    values: np.ndarray  # (B, T, E)
    observed: np.ndarray  # (B, T, E)
    constants: np.ndarray  # (B, T)


class FilterArguments(NamedTuple):
    """The arguments that both filters' kernels start with."""

    gp: PackedGP
    step: GPEvaluation
    inputs: np.ndarray
    emission: PackedEmission
    emission_gp: PackedGP
    emission_evaluation: GPEvaluation
    plane: LinearisedEmission
    belief: PackedBelief


def _num_sigma_points(size: int) -> int:
    """With padding."""
    return padded(2 * size + 1)


def _empty_belief(size: int) -> PackedBelief:
    vector = (size,)
    matrix = (size, padded(size))
    prior = (vector, matrix)
    site = (vector, vector, matrix)
    posterior = (vector, matrix, matrix)
    scratch = (matrix, vector)
    return PackedBelief(*carve(*prior, *site, *posterior, *scratch))


def _empty_plane(size: int, channels: int) -> LinearisedEmission:
    matrix = (size, channels)
    by_channel = [(channels,)] * 6
    sigma_points = (size, _num_sigma_points(size))
    misfit = (size + 1,)
    return LinearisedEmission(*carve(matrix, matrix, *by_channel, sigma_points, misfit))


def _empty_kalman_scratch(size: int) -> kalman.KalmanScratch:
    deviations = (size, _num_sigma_points(size))
    transposed = (2 * size + 1, padded(size))
    product = (size, padded(size))
    penalties = (_num_sigma_points(size),)
    return kalman.KalmanScratch(*carve(deviations, transposed, product, penalties))


def _root(covariance: np.ndarray) -> np.ndarray:
    jitter = RELATIVE_JITTER * covariance.diagonal() + ABSOLUTE_JITTER
    return np.linalg.cholesky(covariance + np.diag(jitter))


def _set_prior(belief: PackedBelief, mean: np.ndarray, root: np.ndarray) -> None:
    belief.prior_mean[:] = mean
    belief.prior_root[:, : len(mean)] = root


class PackedModel:
    """A model of `batch` sequences with up to `steps` rows and `size` states, as arrays that its sequences share."""

    def __init__(self, model: EmissionModel) -> None:
        self.lengths = model.lengths
        self.inputs = dense(model.inputs)
        self.initial_mean = dense(model.initial_mean)
        self.initial_covariance = dense(model.initial_covariance)
        self.dynamics = pack_dynamics(model.dynamics)
        self.batch = len(self.lengths)
        self.steps = self.inputs.shape[1]
        self.size = len(self.initial_mean)

        emission = model.observations
        self.family = emission.family
        self.shape = dense(emission.family.shape)
        self.exact_sites = model.exact_sites
        self.emission_gp = pack_emission_gp(emission.function, emission.predictive)
        channels = len(emission.function.matrix)
        (self.matrix,) = carve((self.size, padded(channels)))
        self.matrix[:, :channels] = dense(emission.function.matrix).T
        self.codes = np.array([kind.code for kind in self.family.kinds], np.int64)
        (self.is_averaged,) = carve((padded(channels),))
        self.is_averaged[:channels] = [kind.averages_predictor for kind in self.family.kinds]
        self.rows = EmissionRows(
            dense(emission.offsets), dense(emission.values), dense(emission.observed), dense(emission.constants)
        )

    @cached_property
    def initial_root(self) -> np.ndarray:
        return _root(self.initial_covariance)

    def _emission(self, b: int) -> PackedEmission:
        length = self.lengths[b]
        return PackedEmission(
            families=self.codes,
            newton_steps=self.family.newton_steps,
            averages_predictor=self.family.averages_predictor,
            is_averaged=self.is_averaged,
            dof=float(self.family.dof),
            shape=self.shape,
            matrix=self.matrix,
            offsets=self.rows.offsets[b, :length],
            values=self.rows.values[b, :length],
            observed=self.rows.observed[b, :length],
            constants=self.rows.constants[b, :length],
        )

    def arguments(self, b: int, count: int) -> FilterArguments:
        """For sequence b and `count` (padded) points: views of its rows, and new scratch space."""
        emission_count = max(count, _num_sigma_points(self.size))  # sites need sigma points in either filter
        return FilterArguments(
            gp=self.dynamics.gp,
            step=evaluation_for(self.dynamics.gp, count),
            inputs=self.inputs[b, : self.lengths[b]],
            emission=self._emission(b),
            emission_gp=self.emission_gp,
            emission_evaluation=evaluation_for(self.emission_gp, emission_count),
            plane=_empty_plane(self.size, self.matrix.shape[1]),
            belief=_empty_belief(self.size),
        )


class ParticleSequence:
    """Particle sweeps of sequence b, for `num_samples` paths."""

    def __init__(self, packed: PackedModel, b: int, num_samples: int, plan: ParticlePlan) -> None:
        self.packed = packed
        self.plan = plan
        self.count = int(plan.particles)  # a NumPy integer of another width would compile the kernels again
        self.length = packed.lengths[b]
        rows = self.length if num_samples > 0 else 2  # a filter alone needs only the row before
        size = packed.size
        width = padded(self.count)

        by_state = (rows, size, width)
        by_particle = (rows, width)
        points, log_weights, means, stds, lookaheads, self.work = carve(
            by_state, by_particle, by_state, by_state, by_particle, paths.WORK_SHAPE
        )
        parents = np.zeros(by_particle, np.uint32)
        self.trace = particles.PackedTrace(points, log_weights, parents, means, stds, lookaheads)
        vector = (width,)
        self.scratch = particles.ParticleScratch(*carve(vector, vector, vector, vector, (size + 1, size, WIDTH)))
        self.arguments = packed.arguments(b, width)

    def sweep(self, start: ArrayCloud | None, counter: np.ndarray, out: SweepArrays) -> ArrayCloud:
        """Fill `out`, and return the filter at the last row."""
        no_reference = np.empty((0, self.packed.size))
        self._filter(start, no_reference, counter, out.log_evidence, out.ess)
        last = (self.length - 1) % len(self.trace.points)
        points = self.trace.points[last, :, : self.count].T.copy()
        log_weights = self.trace.log_weights[last, : self.count].copy()
        if self.plan.burn_in >= 0:
            self._run_gibbs(counter, out)
        elif len(out.states) > 0:
            self._sample(counter, out.states, out.successors, reselect=True)
        return points, log_weights

    def _run_gibbs(self, counter: np.ndarray, out: SweepArrays) -> None:
        """A chain of paths that starts from the trace. Each is the reference of the filter that draws the next."""
        path = np.zeros_like(out.states[:1])
        discarded = np.empty_like(out.ess)
        self._sample(counter, path, out.successors, reselect=True)
        for sample in range(-self.plan.burn_in, len(out.states)):
            self._filter(None, path[0], counter, discarded, discarded)
            self._sample(counter, path, out.successors, reselect=False)  # the filter has sampled the ancestors
            if sample >= 0:
                out.states[sample] = path[0]

    def _start_from(self, start: ArrayCloud) -> None:
        """Fill row 0 with equally weighted particles, at evenly spaced quantiles of the cloud's weights."""
        points, log_weights = start
        count = self.count
        cumulative = np.exp(log_weights).cumsum()
        levels = np.arange(0.5, count) * (cumulative[-1] / count)
        chosen = cumulative[:-1].searchsorted(levels)
        self.trace.points[0, :, :count] = points[chosen].T
        self.trace.log_weights[0, :count] = -math.log(count)
        self.trace.log_weights[0, count:] = -math.inf

    def _filter(
        self,
        start: ArrayCloud | None,
        reference: np.ndarray,
        counter: np.ndarray,
        log_evidence: np.ndarray,
        ess: np.ndarray,
    ) -> None:
        if start is None:
            _set_prior(self.arguments.belief, self.packed.initial_mean, self.packed.initial_root)
        else:
            self._start_from(start)
        options = particles.ParticleOptions(
            particles=self.count,
            adapted=self.plan.adapted,
            exact_sites=self.packed.exact_sites,
            rescue_below=self.plan.rescue_below,
            started=start is not None,
        )
        particles.run_filter(
            *self.arguments, options, self.trace, self.scratch, reference, counter, stop_flag(), log_evidence, ess
        )

    def _sample(self, counter: np.ndarray, states: np.ndarray, successors: np.ndarray, *, reselect: bool) -> None:
        lag = int(self.plan.lag)
        indices = np.zeros(len(states), np.int64)
        scratch = (self.scratch.weights, self.work, indices)
        paths.sample_paths(self.trace, self.count, lag, reselect, counter, stop_flag(), *scratch, states, successors)


@cache
def _standard_sigma_points(size: int) -> ArrayCloud:
    """The rule of `fused/sigma_points.py` for N(0, I), as a cloud."""
    squared_radius = max(size, LEAST_SQUARED_RADIUS)
    directions = np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    log_weights = np.full(2 * size + 1, math.log(0.5 / squared_radius))
    log_weights[0] = math.log(1 - size / squared_radius) if size < squared_radius else -math.inf
    return math.sqrt(squared_radius) * directions, log_weights


def _mean_and_root(cloud: ArrayCloud) -> tuple[np.ndarray, np.ndarray]:
    points, log_weights = cloud
    weights = np.exp(log_weights)
    mean = weights @ points / weights.sum()
    centred = points - mean
    return mean, _root((centred.T * weights) @ centred)


class KalmanSequence:
    """Kalman sweeps of sequence b, for `num_samples` paths. `result` holds the last one's moments."""

    def __init__(self, packed: PackedModel, b: int, num_samples: int, causal: bool) -> None:
        self.packed = packed
        self.causal = causal
        size = packed.size
        rows = packed.lengths[b] if num_samples > 0 else 1
        backward_rows = 0 if causal else rows - 1
        self.result = kalman.PackedGaussianPass(
            means=np.zeros((rows, size)),
            roots=np.zeros((rows, size, size)),
            offsets=np.zeros((backward_rows, size)),
            gains=np.zeros((backward_rows, size, size)),
            noise_roots=np.zeros((backward_rows, size, size)),
        )
        self.scratch = _empty_kalman_scratch(size)
        self.arguments = packed.arguments(b, _num_sigma_points(size))
        (self.work,) = carve((2, size, padded(num_samples)))
        self.nodes, self.log_weights = _standard_sigma_points(size)

    def filter(self, start: ArrayCloud | None, log_evidence: np.ndarray) -> None:
        """Fill `result` and `log_evidence` (T,). A `start` is the filter at row 0."""
        started = start is not None
        if start is None:
            _set_prior(self.arguments.belief, self.packed.initial_mean, self.packed.initial_root)
        else:
            _set_prior(self.arguments.belief, *_mean_and_root(start))
        kalman.run_filter(*self.arguments, started, self.result, self.scratch, stop_flag(), log_evidence)

    def sweep(self, start: ArrayCloud | None, counter: np.ndarray, out: SweepArrays) -> ArrayCloud:
        """Fill `out`, and return the filter at the last row, as sigma points."""
        self.filter(start, out.log_evidence)
        if len(out.states) > 0:
            kalman.sample_paths(self.result, self.causal, counter, stop_flag(), self.work, out.states)
        points = self.result.means[-1] + self.nodes @ self.result.roots[-1].T
        return points, self.log_weights.copy()
