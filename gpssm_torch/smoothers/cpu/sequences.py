"""The arrays that the kernels need to sweep one sequence. They can be kept, and swept again with other rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpssm_torch.fused import kalman, particles, paths
from gpssm_torch.fused.arrays import carve, moments_for, padded
from gpssm_torch.fused.belief import Belief
from gpssm_torch.fused.emission import Linearised, PackedEmission
from gpssm_torch.fused.lanes import WIDTH
from gpssm_torch.runtime.threads import stop_flag
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.cpu.packing import dense, pack_dynamics, pack_emission_gp

ArrayCloud = tuple[np.ndarray, np.ndarray]  # points (N, D) and their log weights (N,)


class Plan(NamedTuple):
    """How to run the particle kernels."""

    particles: int
    adapted: bool
    lag: int  # negative for backward simulation
    burn_in: int  # negative unless this is particle Gibbs
    rescue_below: float


class Results(NamedTuple):
    """Where a sweep writes. T may exceed the sequence's length."""

    states: np.ndarray  # (S, T, D)
    successors: np.ndarray  # (S, T, D), written only by a fixed-lag smoother
    log_evidence: np.ndarray  # (T,)
    ess: np.ndarray  # (T,)


class Packed:
    """A model's arrays, from which each sequence takes the arguments that both filters start with."""

    def __init__(self, model: EmissionModel) -> None:
        emission = model.observations
        self.lengths, self.family, self.exact_sites = model.lengths, emission.family, model.exact_sites
        self.dynamics = pack_dynamics(model.dynamics)
        self.emission_gp = pack_emission_gp(emission.function, emission.predictive)
        self.inputs, self.shape, matrix = map(dense, (model.inputs, self.family.shape, emission.function.matrix))
        (self.matrix,) = carve((matrix.shape[1], padded(len(matrix))))
        self.matrix[:, : len(matrix)] = matrix.T
        self.rows = [dense(part) for part in (emission.offsets, emission.values, emission.observed, emission.constants)]
        self.initial = dense(model.initial_mean), dense(model.initial_covariance)
        self.batch, self.steps, self.size = len(self.lengths), self.inputs.shape[1], len(self.initial[0])

    def arguments(self, b: int, count: int) -> list[Any]:
        """For sequence b and `count` points, padded. The last one is the belief."""
        length, size, channels, family = self.lengths[b], self.size, self.matrix.shape[1], self.family
        rows = (part[b, :length] for part in self.rows)
        emission = PackedEmission(
            family.code, family.newton_steps, family.blurred, float(family.dof), self.shape, self.matrix, *rows
        )
        vector, matrix, sigma, gp = (size,), (size, size), padded(2 * size + 1), self.dynamics.gp
        belief = Belief(*carve(vector, matrix, vector, vector, matrix, vector, matrix, matrix, vector))
        plane = Linearised(*carve((size, channels), *[(channels,)] * 6, (size, sigma), (size + 1,)))
        moments, emission_moments = moments_for(gp, count), moments_for(self.emission_gp, max(count, sigma))
        return [gp, moments, self.inputs[b, :length], emission, self.emission_gp, emission_moments, plane, belief]


def _set_prior(belief: Belief, mean: np.ndarray, covariance: np.ndarray) -> None:
    belief.mean[:] = mean
    belief.root[:] = np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-14))


class ParticleSequence:
    """Particle sweeps of sequence b, for `num_samples` paths."""

    def __init__(self, packed: Packed, b: int, num_samples: int, plan: Plan) -> None:
        self.packed, self.plan, self.length = packed, plan, packed.lengths[b]
        rows, size, width = self.length if num_samples else 2, packed.size, padded(plan.particles)
        cloud, row = (rows, size, width), (rows, width)
        x, log_weights, means, stds, lookaheads, self.work = carve(cloud, row, cloud, cloud, row, (4, WIDTH))
        self.trace = particles.Trace(x, log_weights, np.zeros(row, np.uint32), means, stds, lookaheads)
        self.scratch = particles.Scratch(*carve(*[(width,)] * 4, (size + 1, size, WIDTH)))
        self.arguments = packed.arguments(b, width)

    def sweep(self, start: ArrayCloud | None, counter: np.ndarray, out: Results) -> ArrayCloud:
        """Fill `out`, and return the filter at the last row."""
        count, last = self.plan.particles, (self.length - 1) % len(self.trace.points)
        self._filter(start, np.empty((0, self.packed.size)), counter, out.log_evidence, out.ess)
        cloud = self.trace.points[last, :, :count].T.copy(), self.trace.log_weights[last, :count].copy()
        if self.plan.burn_in >= 0:
            path, ignored = np.zeros_like(out.states[:1]), np.empty_like(out.ess)
            self._sample(True, counter, path, out.successors)
            for link in range(-self.plan.burn_in, len(out.states)):
                self._filter(None, path[0], counter, ignored, ignored)
                self._sample(False, counter, path, out.successors)
                out.states[max(link, 0)] = path[0]
        elif len(out.states):
            self._sample(True, counter, out.states, out.successors)
        return cloud

    def _filter(self, start: ArrayCloud | None, reference: np.ndarray, counter: np.ndarray, *out: np.ndarray) -> None:
        plan, trace, count = self.plan, self.trace, int(self.plan.particles)
        if start is None:
            _set_prior(self.arguments[-1], *self.packed.initial)
        else:
            cumulative = np.exp(start[1]).cumsum()
            chosen = cumulative[:-1].searchsorted(np.arange(0.5, count) * (cumulative[-1] / count))
            trace.points[0, :, :count] = start[0][chosen].T
            trace.log_weights[0, :count], trace.log_weights[0, count:] = -math.log(count), -math.inf
        options = particles.Options(count, plan.adapted, self.packed.exact_sites, plan.rescue_below, start is not None)
        particles.run_filter(*self.arguments, options, trace, self.scratch, reference, counter, stop_flag(), *out)

    def _sample(self, reselect: bool, counter: np.ndarray, states: np.ndarray, successors: np.ndarray) -> None:
        count, lag = int(self.plan.particles), int(self.plan.lag)
        spare = self.scratch.weights, self.work, np.zeros(len(states), np.int64)
        paths.sample_paths(self.trace, count, lag, reselect, counter, stop_flag(), *spare, states, successors)


class KalmanSequence:
    """Kalman sweeps of sequence b, for `num_samples` paths. `result` holds the last one's moments."""

    def __init__(self, packed: Packed, b: int, num_samples: int, causal: bool) -> None:
        self.packed, self.causal, size = packed, causal, packed.size
        rows, sigma, reach = packed.lengths[b] if num_samples else 1, padded(2 * size + 1), max(size, 3)
        links = 0 if causal else rows - 1
        shapes = (rows, size), (rows, size, size), (links, size), (links, size, size), (links, size, size)
        self.result = kalman.Pass(*map(np.zeros, shapes))
        self.scratch = kalman.Scratch(*carve((size, size), (size, size + 1), (size, size), (sigma,)))
        self.arguments, (self.work,) = packed.arguments(b, sigma), carve((2, size, padded(num_samples)))
        self.nodes = math.sqrt(reach) * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        self.log_weights = np.full(2 * size + 1, math.log(0.5 / reach))
        self.log_weights[0] = math.log(1 - size / reach) if size < reach else -math.inf

    def filter(self, start: ArrayCloud | None, log_evidence: np.ndarray) -> None:
        mean, covariance = self.packed.initial
        if start is not None:
            weights = np.exp(start[1])
            mean = weights @ start[0] / weights.sum()
            covariance = ((start[0] - mean).T * weights) @ (start[0] - mean)
        _set_prior(self.arguments[-1], mean, covariance)
        kalman.run_filter(*self.arguments, start is not None, self.result, self.scratch, stop_flag(), log_evidence)

    def sweep(self, start: ArrayCloud | None, counter: np.ndarray, out: Results) -> ArrayCloud:
        """Fill `out`, and return the filter at the last row, as sigma points."""
        self.filter(start, out.log_evidence)
        if len(out.states):
            kalman.sample_paths(self.result, self.causal, counter, stop_flag(), self.work, out.states)
        return self.result.means[-1] + self.nodes @ self.result.roots[-1].T, self.log_weights.copy()
