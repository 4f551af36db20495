"""Judging and improving a model of a plant as a simulator, on its training data.

The bound measures predictions one step ahead. When the model is not exactly right, that can leave its gain or its
slowest mode badly wrong at almost no cost, and a free run shows it. So a model with inputs is scored per row as
    one-step log density − log(continuous ranked probability score of a free run),
which counts each observation once as a one-step prediction and once as a long-range one.
"""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, Window
from gpssm_torch.gp.functions import Functions
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.inference import simulation, sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.training.svi.linear import stabilised

SPAN = 1024  # the longest free run
WORTHWHILE = 0.05  # a smaller gain in the score could be chance, and the bound's optimum stands
STIFFNESS = (3.0, 0.5, 0.1, 0.02)  # sampled states overstate how well the function is known, by an unknown factor
MOST_PARAMETERS = 1000
PATHS = 32


def is_plant(model: GPSSM) -> bool:
    """Whether a free run from the inputs says anything about the model."""
    return model.transition.input_dim > 0 and model.likelihood.start in ("linear", "gp")


class FreeRun:
    """Noiseless runs of the mean dynamics over a pilot series, from its smoothed states."""

    def __init__(self, model: GPSSM, pilot: Series, smoother: Smoother) -> None:
        self.model, self.pilot, self.smoother = model, pilot, smoother
        self.runs, self.visited = [], []
        for window, states, *_ in sweeps.pieces(model, pilot, smoother, 8, 0):
            for first in range(window.start, window.stop, SPAN):
                batch = model.batch(pilot, [Window(window.trial, first, min(first + SPAN, window.stop))])
                known = states[:, first - window.start :][:, : batch.lengths[0]].mean(0).double()
                self.runs.append((known[0], batch))
                self.visited.append(join(known, batch.inputs[0]))
        # Channels count by their own spread, and an outlier counts like any bad miss.
        self.cap = 1.0 if model.likelihood.family_name == "student_t" else math.inf

    def paths(self) -> list[tuple[Tensor, Tensor]]:
        """For each run, its states and inputs z (T, P), and its errors (T, E), with NaN in the gaps."""
        dynamics, results = self.model.transition.dynamics(), []
        mean = Functions.mean_of(dynamics.function.gp)
        for start, batch in self.runs:
            states = simulation.run_paths(self.model, dynamics, mean, start[None], batch.inputs[0], False, 0)
            errors = batch.outputs[0] - self.model.likelihood.mean(batch, states[None])[0, 0]
            errors = torch.where(batch.outputs[0].isnan(), torch.nan, errors.nan_to_num(1e6).clamp(-self.cap, self.cap))
            results.append((join(states[0], batch.inputs[0]), errors))
        return results

    @staticmethod
    def log_rmse(paths: list[tuple[Tensor, Tensor]]) -> float:
        return 0.5 * math.log(float(torch.cat([errors for _, errors in paths]).square().nanmean()) + 1e-8)

    def log_crps(self) -> float:
        """Of the model's own forecasts of these runs, sampled functions and noise included."""
        scores, ranks = [], (2 * torch.arange(PATHS, device=self.model.device) + 1 - PATHS) / PATHS**2
        for start, batch in self.runs:
            result = simulation.simulate(self.model, start.expand(PATHS, -1), batch.inputs[0], batch, True, 0)
            draws = self.model.likelihood.scaler.standardise(result.observations).sort(0)[0]
            scores.append((draws - batch.outputs).abs().mean(0) - (ranks[:, None, None] * draws).sum(0))
        return math.log(float(torch.cat(scores).clamp_max(self.cap).nanmean()) + 1e-4)

    def score(self) -> float:
        try:
            return float(torch.cat(sweeps.log_probs(self.model, self.pilot, self.smoother, 0)).mean()) - self.log_crps()
        except sweeps.Diverged:
            return -math.inf


class _Refiner:
    """Gauss-Newton on the free-run error, in the linear part and the mean of q(u): a row for each driven state."""

    def __init__(self, run: FreeRun, stable: bool) -> None:
        self.run, self.stable, self.transition = run, stable, run.model.transition
        self.basis, self.width = self.transition.gp.frozen_basis(), self.transition.linear.shape[1]
        self.precision = self.transition.gp.variational_strategy.absorbed().precision
        linear = self.transition.linear[self.transition.integrators :]
        self.origin = torch.cat([linear, self.transition.gp.posterior().q.mean], 1).cpu().numpy()
        design = self.design(torch.cat(run.visited))
        noise = self.transition.log_noise.exp().cpu().numpy()
        prior = np.eye(design.shape[-1])
        self.metric = scipy.linalg.block_diag(
            *(rows.T @ rows / q + prior for rows, q in zip(design, noise, strict=True))
        )

    def design(self, z: Tensor) -> np.ndarray:
        """How each driven state's next value depends on its own row of values: (G, T, K)."""
        features = self.basis.project(z)[0] * self.basis.amplitude[:, None, None]
        plain = torch.cat([z, torch.ones_like(z[:, :1])], 1).expand(len(features), -1, -1)
        return torch.cat([plain, features], -1).cpu().numpy()

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Write the values into the model, and return them as they are after stabilising."""
        transition, size = self.transition, self.transition.state_dim
        linear = transition.linear.cpu().numpy().copy()
        linear[transition.integrators :] = values[:, : self.width]
        if self.stable:
            linear[:, :size] = stabilised(linear[:, :size], transition.integrators)
        transition.linear.copy_(torch.from_numpy(linear))
        mean = torch.from_numpy(values[:, self.width :].copy()).to(self.precision)
        transition.gp.variational_strategy.set_optimum(
            Statistics(mean + (self.precision @ mean[..., None])[..., 0], self.precision)
        )
        return np.c_[linear[transition.integrators :], values[:, self.width :]]

    def normal_equations(self, paths: list[tuple[Tensor, Tensor]]) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀe for the errors' Jacobian J, by carrying the state's sensitivity along each run."""
        size, dynamics = self.transition.state_dim, self.transition.dynamics()
        matrix = self.run.model.likelihood.get_buffer("weights")[:, :size].cpu().numpy()
        gram, pull = np.zeros_like(self.metric), np.zeros(len(self.metric))
        driven = np.arange(len(self.origin))
        for z, errors in paths:
            slopes, design = dynamics.jacobian(z).cpu().numpy(), self.design(z)
            sensitivity = np.zeros((len(z), size, *self.origin.shape))
            sensitivity[1:, driven + self.transition.integrators, driven] = design.transpose(1, 0, 2)[:-1]
            sensitivity = sensitivity.reshape(len(z), size, -1)
            for t in range(1, len(z)):
                sensitivity[t] = (sensitivity[t] + slopes[t - 1] @ sensitivity[t - 1]).clip(-1e8, 1e8)
            seen = (errors.abs() < self.run.cap).cpu().numpy()
            information = np.einsum("te,ei,ej->tij", seen, matrix, matrix)
            flat = sensitivity.reshape(-1, len(pull))
            gram += flat.T @ (information @ sensitivity).reshape(flat.shape)
            pull += flat.T @ ((errors.nan_to_num(0.0).cpu().numpy() * seen) @ matrix).ravel()
        return gram, pull

    def descend(self, values: np.ndarray, stiffness: float) -> np.ndarray:
        """Lower rows · log RMSE + stiffness · (distance from the origin)² / 2, with Levenberg-Marquardt damping."""
        rows, damping = sum(map(len, self.run.visited)), 1.0

        def cost(candidate: np.ndarray) -> tuple[float, np.ndarray, list[tuple[Tensor, Tensor]]]:
            candidate, paths = self.apply(candidate), self.run.paths()
            shift = (candidate - self.origin).ravel()
            return rows * self.run.log_rmse(paths) + 0.5 * stiffness * shift @ self.metric @ shift, candidate, paths

        best = cost(values)
        for _ in range(5):
            previous, values, paths = best
            self.apply(values)
            gram, pull = self.normal_equations(paths)
            weight = rows / float(torch.cat([errors for _, errors in paths]).square().nansum() + 1e-8)
            gradient = weight * pull - stiffness * self.metric @ (values - self.origin).ravel()
            for _ in range(5):
                step = np.linalg.solve(weight * gram + stiffness * damping * self.metric, gradient)
                trial = cost(values + step.reshape(values.shape))
                if trial[0] < previous:
                    best, damping = trial, max(1.0, damping / 5)
                    break
                damping *= 10
            if best[0] > previous - 0.003 * rows:
                break
        return self.apply(best[1])


@torch.no_grad()
def refine(model: GPSSM, pilot: Series, smoother: Smoother, stable: bool) -> float:
    """Move the mean dynamics, in place, halfway to the best score if that is clearly better. Returns by how much."""
    transition = model.transition
    if model.likelihood.gp is not None:  # the sensitivities assume a linear emission
        return 0.0
    if (
        len(transition.log_noise) * (transition.linear.shape[1] + len(transition.gp.frozen_basis().points))
        > MOST_PARAMETERS
    ):
        return 0.0
    run = FreeRun(model, pilot, smoother)
    refiner, before = _Refiner(run, stable), run.score()
    saved = {name: value.clone() for name, value in transition.state_dict().items()}
    values, best, best_score = refiner.origin, refiner.origin, before
    for stiffness in STIFFNESS:
        values = refiner.descend(values, stiffness)
        if (score := run.score()) <= best_score:
            break
        best, best_score = values, score
    if not best_score > before + WORTHWHILE:
        transition.load_state_dict(saved)
        return 0.0
    refiner.apply((refiner.origin + best) / 2)  # the two estimates err in different ways, so their mean is steadier
    return best_score - before
