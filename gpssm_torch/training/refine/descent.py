"""Levenberg-Marquardt on an estimate's prediction errors, in turn with updates of its noises and GP priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpssm_torch.svi.linear import stabilised
from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows
from gpssm_torch.training.refine.maps import Map

INTEGRATOR = 1 - 1e-7  # the largest eigenvalue of a stable model
STEPS_PER_ROUND = 5
# Steps take turns to damp all parameters alike, which suits noisy data, and partly by curvature, for clean data.
BLENDS = (0.0, 0.5)
SETTLED = 1.0  # nats in a round: far inside the posterior's own width
LEAST_VARIANCE = 1e-12

# An estimate's negative log density under the user's priors, and if asked, its gradient and diagonal curvature.
Penalty = Callable[[Estimate, bool], tuple[float, np.ndarray, np.ndarray]]


def memory_of(errors: np.ndarray) -> np.ndarray:
    """The autocorrelation time (E,) of errors (T, E), in rows and at least 1. NaN marks a gap."""
    values = np.nan_to_num(errors)
    spectrum = np.abs(np.fft.rfft(values, 2 * len(values), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: len(values)]
    correlation = covariance / covariance[0].clip(1e-300)
    return (2 * (correlation * np.cumprod(correlation > 0, 0)).sum(0) - 1).clip(1)


def with_noise(estimate: Estimate, rows: Rows, result: Predictions) -> Estimate:
    """Correlated errors repeat themselves, so they count as a noise that is larger by their memory."""
    seen = ~np.isnan(rows.outputs)
    errors = np.where(seen, result.errors * np.sqrt(estimate.noise / result.variances), 0.0)
    if estimate.dof:
        errors = errors * np.sqrt((estimate.dof + 1) / (estimate.dof + errors**2 / estimate.noise))
    variance = ((errors**2).sum(0) + ~seen.any(0)) / seen.sum(0).clip(1)
    return replace(estimate, noise=(variance * memory_of(errors)).clip(LEAST_VARIANCE))


def _with_evidence(part: Map, covariance: np.ndarray) -> tuple[Map, np.ndarray]:
    """MacKay's update of the amplitudes, given the posterior's block, and the slope of Occam's factor in the rates."""
    if not len(part.points):
        return part, part.join(0.0, 0.0, 0.0)
    index, eye = part.split(np.arange(len(covariance)))[1], np.eye(len(part.points))
    used = part.amplitude > 0
    learned = eye - covariance[index[used, :, None], index[used, None]] / part.amplitude[used, None, None] ** 2
    occam = part.join(0.0, 0.0, 0.5 * (part.stretches * learned.sum(0)).sum((1, 2)))
    if not part.learns_amplitude:
        return part, occam
    amplitude = part.amplitude.copy()
    wanted = np.sqrt((part.weights[used] ** 2).sum(1) / np.trace(learned, axis1=1, axis2=2).clip(1e-3))
    amplitude[used] = wanted.clip(amplitude[used] / 2, amplitude[used] * 3).clip(1e-7, 10)
    return replace(part, amplitude=amplitude), occam


def slow_modes(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The moduli (K,) of the linear part's slow eigenvalues, and their gradients (K, N)."""
    part, size = estimate.transition, estimate.size
    values, right = np.linalg.eig(part.linear[:, :size])
    slow = np.flatnonzero((np.abs(values) > 0.95) & (values.imag >= 0))
    gradients = np.zeros((len(slow), estimate.edges[-1]))
    if not len(slow):
        return np.zeros(0), gradients
    left = np.linalg.inv(right + 1e-12 * np.eye(size))
    places = estimate.edges[0] + part.split(np.arange(estimate.edges[1] - estimate.edges[0]))[0][:, :size]
    for row, k in zip(gradients, slow, strict=True):
        row[places] = (np.outer(left[k], right[:, k]) * np.abs(values[k]) / values[k]).real
    return np.abs(values[slow]), gradients


def made_stable(estimate: Estimate) -> Estimate:
    """With no eigenvalue of the linear part beyond an integrator's, and the same step from the mean state."""
    part, size = estimate.transition, estimate.size
    free = part.free[:, :size].any(1)
    if not free.any():
        return estimate
    change = stabilised(part.linear[:, :size], int(free.argmax()), INTEGRATOR) - part.linear[:, :size]
    if not change.any():
        return estimate
    linear = part.linear.copy()
    linear[:, :size] += change
    linear[:, -1] -= part.free[:, -1] * (change @ estimate.initial_mean)
    return replace(estimate, transition=replace(part, linear=linear))


class Occam(NamedTuple):
    """The evidence's penalty for short lengthscales: its `slope` (N,) in each log rate, at the distances `origin` (N,).

    It is taken to grow with the squared rate, as it does for small ones.
    """

    slope: np.ndarray | float = 0.0
    origin: np.ndarray | float = 0.0

    def gradient(self, distance: np.ndarray) -> np.ndarray:
        return self.slope * np.exp(2 * np.minimum(distance - self.origin, 20))


NO_OCCAM = Occam()


class Quadratic(NamedTuple):
    """The objective near an estimate, in its free parameters."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True)
class Descent:
    """How estimates are fitted. `stable` keeps their linear parts so."""

    stable: bool = True
    penalty: Penalty | None = None

    def value(self, estimate: Estimate, result: Predictions, occam: Occam = NO_OCCAM) -> float:
        distance, precision = estimate.prior
        own = 0.5 * (precision * distance**2 + occam.gradient(distance))[estimate.mask].sum()
        return result.loss + own + (self.penalty(estimate, False)[0] if self.penalty else 0.0)

    def expand(self, estimate: Estimate, result: Predictions, occam: Occam = NO_OCCAM) -> Quadratic:
        (distance, precision), free = estimate.prior, estimate.mask
        gradient = precision * distance + occam.gradient(distance) - result.pull
        precision = precision + 2 * occam.gradient(distance)
        if self.penalty:
            _, pull, bend = self.penalty(estimate, True)
            gradient, precision = gradient + pull, precision + bend
        curvature = result.gram[free][:, free]
        curvature.flat[:: len(curvature) + 1] += precision[free] + 1e-13 * curvature.diagonal()
        return Quadratic(self.value(estimate, result, occam), gradient[free], curvature)

    def _step(self, local: Quadratic, damping: np.ndarray, moduli: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The damped Newton step. Eigenvalues that it would carry past an integrator's stop there, to first order."""
        damped = local.curvature.copy()
        damped.flat[:: len(damped) + 1] += damping
        factor = np.linalg.cholesky(damped).T, False
        solved = scipy.linalg.cho_solve(factor, np.c_[-local.gradient, slopes.T], check_finite=False)
        step, held = solved[:, 0], np.zeros(len(moduli), bool)
        while (over := (moduli + slopes @ step > INTEGRATOR) & ~held).any():
            held |= over
            ways, excess = solved[:, 1:][:, held], (moduli + slopes @ solved[:, 0] - INTEGRATOR)[held]
            step = solved[:, 0] - ways @ np.linalg.lstsq(slopes[held] @ ways, excess, rcond=1e-12)[0]
        return step

    def fit(self, estimate: Estimate, rows: Rows, steps: int, *, priors: bool = True) -> Estimate:
        """Up to `steps` steps. Without `priors`, the GPs' amplitudes and the states' units stay as they are.

        That is for a refit, whose first steps are hardly damped: it must forget the rows that it no longer has.
        """
        estimate, dampings = (
            made_stable(estimate) if self.stable else estimate,
            dict.fromkeys(BLENDS, 1e-4 if priors else 1e-7),
        )
        result, occam = estimate.run(rows), NO_OCCAM
        with np.errstate(all="ignore"):
            for done in range(0, steps, STEPS_PER_ROUND):
                if not np.isfinite(result.loss):
                    break
                before, estimate = estimate, with_noise(estimate, rows, result)
                if priors and done:
                    estimate = estimate.centred_on(result.states)
                result = estimate.run(rows, derive=True)
                if not np.isfinite(result.gram).all():
                    return before
                if priors and not estimate.is_linear:
                    estimate, occam = self._with_evidence(estimate, result)
                gained = 0.0
                for step in range(min(STEPS_PER_ROUND, steps - done)):
                    if step:
                        result = estimate.run(rows, derive=True)
                    blend = BLENDS[(done + step) % len(BLENDS)]
                    estimate, result, damping, gain = self._descend(
                        estimate, rows, result, occam, dampings[blend], blend
                    )
                    dampings[blend] = min(damping, 1.0)
                    gained += gain
                    if step and gained < SETTLED * (step + 1) / STEPS_PER_ROUND:
                        break
                if gained < SETTLED and np.allclose(before.noise, estimate.noise, 0.1, 0):
                    break
            return with_noise(estimate, rows, result) if np.isfinite(result.loss) else estimate

    def _with_evidence(self, estimate: Estimate, result: Predictions) -> tuple[Estimate, Occam]:
        free, edges = estimate.mask, estimate.edges
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = np.linalg.inv(self.expand(estimate, result).curvature)
        blocks = (covariance[a:b, a:b] for a, b in zip(edges, edges[1:], strict=False))
        (transition, first), (emission, second) = map(_with_evidence, estimate.maps, blocks)
        slope = np.r_[np.zeros(edges[0]), first, second, np.zeros(estimate.size**2)].clip(0)
        return replace(estimate, transition=transition, emission=emission), Occam(slope, estimate.prior[0])

    def _descend(
        self, estimate: Estimate, rows: Rows, result: Predictions, occam: Occam, damping: float, blend: float
    ) -> tuple[Estimate, Predictions, float, float]:
        """One step that lowers the objective, if there is one. Returns the next damping and the gain too."""
        local, free = self.expand(estimate, result, occam), estimate.mask
        moduli, slopes = slow_modes(estimate) if self.stable else (np.zeros(0), np.zeros((0, len(free))))
        metric, full = (
            local.curvature.diagonal() ** blend * (len(rows.outputs) / estimate.noise).sum() ** (1 - blend),
            np.zeros(len(free)),
        )
        for attempt in range(8):
            try:
                full[free] = step = self._step(local, damping * metric, moduli, slopes[:, free])
                trial = made_stable(estimate.moved(full)) if self.stable else estimate.moved(full)
                turned = trial.turned(full)
                outcome = turned.run(rows)
                gain = local.value - self.value(trial, outcome, occam)
            except np.linalg.LinAlgError:
                gain = -np.inf
            if gain > 0:
                realised = gain / max(-step @ (local.gradient + 0.5 * local.curvature @ step), 1e-300)
                return turned, outcome, damping * max(1 / 3, 1 - (2 * min(realised, 1) - 1) ** 3), gain
            damping *= 3 * 1.5**attempt
        return estimate, result, damping, 0.0
