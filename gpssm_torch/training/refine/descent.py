"""Levenberg-Marquardt on an estimate's prediction errors, in turn with updates of its noises and GP priors.

The objective is the negative log posterior of the parameters θ, whose Gaussian prior has the mean μ and the diagonal
precision Λ. With the loss, whitened errors e and Jacobian J of `estimate.py`,

    F = loss + ½ (θ − μ)ᵀ Λ (θ − μ)
    g = Λ (θ − μ) − Jᵀe
    H = JᵀJ + Λ

and Occam's factor and the user's priors add to all three. A step δ solves (H + λ M) δ = −g, for a damping λ and a
diagonal metric M (Levenberg, 1944; Marquardt, 1963). If F does not fall, λ grows and the step is tried again. If it
falls by the share ρ of what the quadratic promised, λ is multiplied by max(⅓, 1 − (2ρ − 1)³) (Nielsen, 1999).

Steps come in rounds. Before each round, what F takes for granted is brought up to date: the noise variances, the
states' units, and each GP's amplitude a, by MacKay's update a² = |w|² / tr Γ, which `evidence.py` explains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpssm_torch.training.refine.estimate import Estimate, Predictions, Rows
from gpssm_torch.training.refine.evidence import NO_OCCAM, Occam, evidence_update
from gpssm_torch.training.refine.stability import SlowModes, made_stable, slow_modes, stable_step

# Rounds. Shorter ones keep the noises and priors fresher, and spend more of the time on them.
STEPS_PER_ROUND = 5
SETTLED = 1.0  # nats in a round: far inside the posterior's own width
SETTLED_NOISE = 0.1  # the relative change of a noise variance in a round

# Damping. Steps take turns to damp all parameters alike, which suits noisy data, and partly by curvature, for clean
# data. The metric is the curvature's diagonal to the power of the blend.
BLENDS = (0.0, 0.5)
FIRST_DAMPING = 1e-4
FIRST_REFIT_DAMPING = 1e-7
MOST_CARRIED_DAMPING = 1.0  # so that one failed step does not stall the next
ATTEMPTS = 8  # at one step, over which the damping grows by nine orders of magnitude

LEAST_VARIANCE = 1e-12
CURVATURE_JITTER = 1e-13  # relative, so that rounding cannot make the curvature indefinite


class Quadratic(NamedTuple):
    """The objective near an estimate, in its F free parameters."""

    value: float
    gradient: np.ndarray  # (F,)
    curvature: np.ndarray  # (F, F)


class PriorPenalty(NamedTuple):
    """An estimate's negative log density under the user's priors, and its derivatives if they were asked for."""

    value: float
    gradient: np.ndarray | float = 0.0  # (N,)
    curvature: np.ndarray | float = 0.0  # (N,): the diagonal


class _Progress(NamedTuple):
    """Where some steps have led, and how many nats they took off the objective."""

    estimate: Estimate
    result: Predictions
    improvement: float


def autocorrelation_times(errors: np.ndarray) -> np.ndarray:
    """The autocorrelation time (E,) of errors (T, E), in rows and at least 1. NaN marks a gap.

    It is 1 + 2 Σ ρ[k], over the lags k ≥ 1 before the first whose correlation is not positive.
    """
    length = len(errors)
    spectrum = np.abs(np.fft.rfft(np.nan_to_num(errors), 2 * length, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[:length]
    correlation = covariance / covariance[0].clip(1e-300)
    still_positive = np.cumprod(correlation > 0, 0)
    return (2 * (correlation * still_positive).sum(0) - 1).clip(1)


def with_noise(estimate: Estimate, rows: Rows, result: Predictions) -> Estimate:
    """Correlated errors repeat themselves, so they count as a noise that is larger by their autocorrelation time."""
    observed = ~np.isnan(rows.outputs)
    # Rescaled to the size that they would have if the state were known.
    errors = np.where(observed, result.errors * np.sqrt(estimate.noise / result.variances), 0.0)
    if estimate.dof:
        student_weights = (estimate.dof + 1) / (estimate.dof + errors**2 / estimate.noise)
        errors = errors * np.sqrt(student_weights)
    counts = observed.sum(0)
    variance = np.where(counts > 0, (errors**2).sum(0) / counts.clip(1), 1.0)
    return replace(estimate, noise=(variance * autocorrelation_times(errors)).clip(LEAST_VARIANCE))


def _damped_step(local: Quadratic, damping: np.ndarray, modes: SlowModes) -> np.ndarray:
    """The Newton step (F,) with `damping` (F,) added to the curvature's diagonal, which keeps the `modes` stable."""
    damped = local.curvature.copy()
    damped.flat[:: len(damped) + 1] += damping
    upper = np.linalg.cholesky(damped).T
    right_sides = np.c_[-local.gradient, modes.gradients.T]
    solved = scipy.linalg.cho_solve((upper, False), right_sides, check_finite=False)
    return stable_step(solved[:, 0], solved[:, 1:], modes)


def _damping_factor(local: Quadratic, step: np.ndarray, improvement: float) -> float:
    """Nielsen's rule: less damping after a step that kept the quadratic's promise, and more after a poor one."""
    promised = -step @ (local.gradient + 0.5 * local.curvature @ step)
    share = min(improvement / max(promised, 1e-300), 1)
    return max(1 / 3, 1 - (2 * share - 1) ** 3)


@dataclass(frozen=True)
class Descent:
    """How estimates are fitted. `stable` keeps their linear parts so.

    `penalty` gives the user's priors for an estimate, with derivatives if its second argument is true.
    """

    stable: bool = True
    penalty: Callable[[Estimate, bool], PriorPenalty] | None = None

    def value(self, estimate: Estimate, result: Predictions, occam: Occam = NO_OCCAM) -> float:
        """The objective."""
        distance, precision = estimate.prior
        penalties = precision * distance**2 + occam.gradient(distance)
        value = result.loss + 0.5 * penalties[estimate.mask].sum()
        if self.penalty:
            value += self.penalty(estimate, False).value
        return value

    def expand(self, estimate: Estimate, result: Predictions, occam: Occam = NO_OCCAM) -> Quadratic:
        """The objective to second order, from a `result` with derivatives."""
        distance, precision = estimate.prior
        occam_gradient = occam.gradient(distance)
        gradient = precision * distance + occam_gradient - result.score
        diagonal = precision + 2 * occam_gradient
        if self.penalty:
            penalty = self.penalty(estimate, True)
            gradient = gradient + penalty.gradient
            diagonal = diagonal + penalty.curvature

        free = estimate.mask
        curvature = result.gram[free][:, free]
        curvature.flat[:: len(curvature) + 1] += diagonal[free] + CURVATURE_JITTER * curvature.diagonal()
        return Quadratic(self.value(estimate, result, occam), gradient[free], curvature)

    def fit(self, estimate: Estimate, rows: Rows, steps: int, *, update_priors: bool = True) -> Estimate:
        """Up to `steps` steps. Without `update_priors`, the GPs' amplitudes and the states' units stay as they are.

        That is for a refit, whose first steps are hardly damped: it must forget the rows that it no longer has.
        """
        dampings = dict.fromkeys(BLENDS, FIRST_DAMPING if update_priors else FIRST_REFIT_DAMPING)
        estimate = self._admissible(estimate)
        result = estimate.run(rows)
        with np.errstate(all="ignore"):
            for first_step in range(0, steps, STEPS_PER_ROUND):
                if not np.isfinite(result.loss):
                    break
                previous = estimate
                estimate = with_noise(estimate, rows, result)
                if update_priors and first_step > 0:
                    estimate = estimate.centred_on(result.states)
                result = estimate.run(rows, derive=True)
                if not np.isfinite(result.gram).all():
                    return previous

                occam = NO_OCCAM
                if update_priors and not estimate.is_linear:
                    estimate, occam = evidence_update(estimate, self.expand(estimate, result).curvature)
                step_numbers = range(first_step, min(first_step + STEPS_PER_ROUND, steps))
                estimate, result, improvement = self._round(estimate, rows, result, occam, dampings, step_numbers)
                if improvement < SETTLED and np.allclose(previous.noise, estimate.noise, rtol=SETTLED_NOISE, atol=0):
                    break
            return with_noise(estimate, rows, result) if np.isfinite(result.loss) else estimate

    def _admissible(self, estimate: Estimate) -> Estimate:
        return made_stable(estimate) if self.stable else estimate

    def _round(
        self,
        estimate: Estimate,
        rows: Rows,
        result: Predictions,
        occam: Occam,
        dampings: dict[float, float],
        step_numbers: range,
    ) -> _Progress:
        """Steps on one objective, for as long as they pay. Updates the `dampings`, of which each blend has its own."""
        total = 0.0
        for count, step_number in enumerate(step_numbers, 1):
            if count > 1:
                result = estimate.run(rows, derive=True)
            blend = BLENDS[step_number % len(BLENDS)]
            progress, damping = self._step(estimate, rows, result, occam, dampings[blend], blend)
            dampings[blend] = min(damping, MOST_CARRIED_DAMPING)
            estimate = progress.estimate
            result = progress.result
            total += progress.improvement
            if count >= len(BLENDS) and total < SETTLED * count / STEPS_PER_ROUND:
                break
        return _Progress(estimate, result, total)

    def _step(
        self, estimate: Estimate, rows: Rows, result: Predictions, occam: Occam, damping: float, blend: float
    ) -> tuple[_Progress, float]:
        """One step that lowers the objective, if there is one, and the damping for the next."""
        local = self.expand(estimate, result, occam)
        modes = slow_modes(estimate) if self.stable else SlowModes.none(estimate)
        typical_curvature = (len(rows.outputs) / estimate.noise).sum()  # of a parameter that moves predictions by 1
        metric = local.curvature.diagonal() ** blend * typical_curvature ** (1 - blend)

        full_step = np.zeros(estimate.layout.size)
        for attempt in range(ATTEMPTS):
            try:
                step = _damped_step(local, damping * metric, modes)
                full_step[estimate.mask] = step
                moved = self._admissible(estimate.moved(full_step))
                turned = moved.turned(full_step)
                new_result = turned.run(rows)
                # The priors are judged in the old axes, where the quadratic was made.
                improvement = local.value - self.value(moved, new_result, occam)
            except np.linalg.LinAlgError:
                improvement = -np.inf
            if improvement > 0:
                return _Progress(turned, new_result, improvement), damping * _damping_factor(local, step, improvement)
            damping *= 3 * 1.5**attempt
        return _Progress(estimate, result, 0.0), damping
