"""A linear Gaussian system, and its exact smoother by dense Gaussian conditioning: no recursion to share a bug with."""

import numpy as np
import torch
from scipy.stats import multivariate_normal

from gpssm_torch.data.batch import Batch
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.transition import Transition

A = np.array([[0.8, 0.3], [-0.3, 0.7]])
B = np.array([[0.5], [-0.2]])
C = np.array([[1.0, 0.5], [0.0, 1.0], [0.7, -0.4]])
F = np.array([[0.3], [0.0], [-0.1]])
Q = np.array([0.2, 0.1])
R = np.array([0.3, 0.5, 0.4])


def parts(family="gaussian"):
    """The system as a GP-SSM whose GP has no variance."""
    transition, likelihood = Transition(2, 1, num_inducing=5), LinearLikelihood(2, 3, 1, family=family)
    transition.gp.covar_module.outputscale = 1e-14
    transition.linear[:, :3] = torch.tensor(np.hstack([A, B]))
    transition.log_noise.data = torch.tensor(Q).log()
    likelihood.weights[:, :3] = torch.tensor(np.hstack([C, F]))
    likelihood.log_shape.data = torch.tensor(R).log()
    return transition, likelihood


def sample(steps, seed=0, missing=0.2):
    rng = np.random.default_rng(seed)
    u, x, y = rng.standard_normal((steps, 1)), rng.standard_normal(2), np.empty((steps, 3))
    for t in range(steps):
        y[t] = C @ x + F @ u[t] + np.sqrt(R) * rng.standard_normal(3)
        x = A @ x + B @ u[t] + np.sqrt(Q) * rng.standard_normal(2)
    y[rng.random(y.shape) < missing] = np.nan
    return y, u


def as_batch(*pairs):
    steps = max(len(y) for y, _ in pairs)
    y = np.stack([np.pad(y, ((0, steps - len(y)), (0, 0)), constant_values=np.nan) for y, _ in pairs])
    u = np.stack([np.pad(u, ((0, steps - len(u)), (0, 0))) for _, u in pairs])
    return Batch(torch.tensor(y), torch.tensor(u), torch.tensor(y[:, :0]), [len(y) for y, _ in pairs])


def exact(y, u):
    """The smoothed means (T, 2), the covariance of all states (2T, 2T), and the log evidence."""
    steps = len(y)
    spread = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A))
    mean = spread @ np.concatenate([np.zeros(2), (u[:-1] @ B.T).ravel()])
    prior = spread @ np.diag(np.concatenate([np.ones(2), np.tile(Q, steps - 1)])) @ spread.T
    seen = ~np.isnan(y.ravel())
    design = np.kron(np.eye(steps), C)[seen]
    residual = (y - u @ F.T).ravel()[seen] - design @ mean
    marginal = design @ prior @ design.T + np.diag(np.tile(R, steps)[seen])
    gain = np.linalg.solve(marginal, design @ prior).T
    log_evidence = multivariate_normal(cov=marginal).logpdf(residual)
    return (mean + gain @ residual).reshape(steps, 2), prior - gain @ design @ prior, log_evidence
