"""The other methods of the paper's Table 1. Each trains on y (T,), and returns a predictor of the next state.

A predictor takes true states (N,) and gives the mean and variance of states[ORDER:], each from those before it.
"""

from collections.abc import Callable

import gpytorch
import numpy as np
import torch
from linear_baseline import LinearModel
from scipy.linalg import cho_factor, cho_solve

ORDER = 5
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _lags(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(np.lib.stride_tricks.sliding_window_view(values[:-1], ORDER))


def narx(y: np.ndarray, inducing: int | None) -> Predictor:
    """GP regression on the last five values, with a Matérn ARD kernel: exact, or by FITC."""
    loc, scale = y.mean(), y.std()
    x, targets = _lags((y - loc) / scale), torch.tensor((y[ORDER:] - loc) / scale)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=ORDER)).double()
    kernel.base_kernel.lengthscale = 2.0
    log_noise = torch.tensor(-1.5, dtype=torch.float64, requires_grad=True)
    points = x if inducing is None else x[:: len(x) // inducing][:inducing].clone().requires_grad_()

    def features(rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        root = torch.linalg.cholesky(kernel(points).to_dense() + 1e-6 * torch.eye(len(points)))
        phi = torch.linalg.solve_triangular(root, kernel(points, rows).to_dense(), upper=False).T
        return phi, (kernel.outputscale - phi.square().sum(1)).clamp_min(0) + log_noise.exp()

    def marginal() -> torch.distributions.Distribution:
        if inducing is None:
            return torch.distributions.MultivariateNormal(
                0 * targets, kernel(x).to_dense() + log_noise.exp() * torch.eye(len(x))
            )
        return torch.distributions.LowRankMultivariateNormal(0 * targets, *features(x))

    optimizer = torch.optim.Adam([*kernel.parameters(), log_noise, *([] if inducing is None else [points])], 0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (-marginal().log_prob(targets)).backward()
        optimizer.step()
    with torch.no_grad():
        phi, noise = features(x)
        covariance = torch.linalg.inv(torch.eye(len(points)) + (phi.T / noise) @ phi)
        weights = covariance @ (phi.T @ (targets / noise))

    @torch.no_grad()
    def predict(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = map(features, _lags((states - loc) / scale).split(5000))
        mean, variance = zip(
            *((phi @ weights, noise + ((phi @ covariance) * phi).sum(1)) for phi, noise in parts), strict=True
        )
        return torch.cat(mean).numpy() * scale + loc, torch.cat(variance).numpy() * scale**2

    return predict


def n4sid(y: np.ndarray) -> Predictor:
    """A one-state linear model, whose state is mapped onto the channel."""
    model = LinearModel(y[:, None], None, 1)
    slope, variance = model.system.a[0, 0], model.system.c[0, 0] ** 2 * model.noise[1, 1] + model.noise[0, 0]
    return lambda states: (
        y.mean() + slope * (states[ORDER - 1 : -1] - y.mean()),
        np.full(len(states) - ORDER, variance),
    )


def particle_gibbs(y: np.ndarray, seed: int, samples: int = 100, burn_in: int = 100, particles: int = 20) -> Predictor:
    """A Gibbs sampler for the sparse GP-SSM: x by conditional SMC with ancestor sampling, u and both noises from
    their conjugate conditionals, and the kernel's two scales by Metropolis steps with u integrated out."""
    rng, points = np.random.default_rng(seed), np.linspace(y.min(), y.max(), 40)

    def features(x: np.ndarray, scales: np.ndarray, whiten: np.ndarray | None = None) -> np.ndarray:
        distance = np.abs(x[:, None] - points) * np.sqrt(3) / np.exp(scales[0])
        k = np.exp(2 * scales[1] - distance) * (1 + distance)
        return k if whiten is None else k @ whiten

    def whitener(scales: np.ndarray) -> np.ndarray:
        return np.linalg.inv(np.linalg.cholesky(features(points, scales) + 1e-6 * np.eye(len(points)))).T

    def collapsed(x: np.ndarray, scales: np.ndarray, q: float) -> tuple[float, np.ndarray, np.ndarray]:
        phi = features(x[:-1], scales, whitener(scales))
        factor, shift = cho_factor(np.eye(len(points)) + phi.T @ phi / q), phi.T @ x[1:] / q
        mean = cho_solve(factor, shift)
        return (
            0.5 * shift @ mean - np.log(factor[0].diagonal()).sum() - 0.125 * ((scales - 1.5) ** 2).sum(),
            mean,
            np.triu(factor[0]),
        )

    def sweep(reference: np.ndarray, weights: np.ndarray, scales: np.ndarray, q: float, r: float) -> np.ndarray:
        x, parents = np.empty((len(y), particles)), np.empty((len(y), particles), int)
        noise, levels = rng.standard_normal(x.shape), rng.random(x.shape)
        x[0] = np.r_[reference[0], y.mean() + y.std() * noise[0, 1:]]
        for t in range(1, len(y)):
            mean, fit = features(x[t - 1], scales) @ weights, -0.5 * (y[t - 1] - x[t - 1]) ** 2 / r
            for slots, score in ((slice(1, None), fit), (slice(1), fit - 0.5 * (reference[t] - mean) ** 2 / q)):
                cumulative = np.exp(score - score.max()).cumsum()
                parents[t, slots] = cumulative.searchsorted(levels[t, slots] * cumulative[-1])
            x[t] = mean[parents[t]] + np.sqrt(q) * noise[t]
            x[t, 0] = reference[t]
        index, path = np.argmax(-0.5 * (y[-1] - x[-1]) ** 2 / r + rng.gumbel(size=particles)), np.empty(len(y))
        for t in reversed(range(len(y))):
            path[t], index = x[t, index], parents[t, index]
        return path

    x, scales, q, r, draws = y.copy(), np.array([1.5, 1.5]), y.var() / 4, y.var() / 8, []
    for _ in range(burn_in + samples):
        proposed = scales + 0.2 * rng.standard_normal(2)
        current, other = collapsed(x, scales, q), collapsed(x, proposed, q)
        if np.log(rng.random()) < other[0] - current[0]:
            scales, current = proposed, other
        weights = whitener(scales) @ (current[1] + np.linalg.solve(current[2], rng.standard_normal(len(points))))
        x = sweep(x, weights, scales, q, r)
        q, r = (
            (1 + 0.5 * (e**2).sum()) / rng.gamma(1 + len(e) / 2)
            for e in (x[1:] - features(x[:-1], scales) @ weights, y - x)
        )
        draws.append((weights, scales, q))

    def predict(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = np.array([features(states[ORDER - 1 : -1], scales) @ weights for weights, scales, _ in draws[burn_in:]])
        return means.mean(0), means.var(0) + np.mean([q for _, _, q in draws[burn_in:]])

    return predict
