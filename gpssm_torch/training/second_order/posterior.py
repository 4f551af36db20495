"""A Laplace posterior over a candidate's linear parts and GP weights, and what its validation adds to its bands."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import torch

from gpssm_torch.ssm.parts import Band
from gpssm_torch.training.second_order.candidates import Candidate
from gpssm_torch.training.second_order.descent import Descent, memory_of
from gpssm_torch.training.second_order.estimate import Estimate, Rows
from gpssm_torch.training.second_order.validation import Errors, Scheme, mean_square

PROBES = 6
FAIR = 2.0  # draws may fit the data this many times worse than the quadratic says


def posterior_root(estimate: Estimate, rows: Rows, descent: Descent) -> np.ndarray:
    """A factor (N, R) of the covariance. The lengthscales stay as they are.

    The quadratic is flat along valleys that are really curved, such as changes of the states' axes, and a draw along
    one would leave it. The precision is therefore raised until draws fit the data about as well as they should.
    """
    maps = [replace(part, learns_rates=False) for part in estimate.maps]
    estimate = replace(estimate, transition=maps[0], emission=maps[1], turning=False)
    result, free, rng = estimate.run(rows, derive=True), estimate.mask, np.random.default_rng(0)
    local = descent.expand(estimate, result)
    curvature = np.nan_to_num(local.curvature)
    values, vectors = np.linalg.eigh(curvature)
    values = values.clip(max(1e-6, 1e-15 * values[-1]))
    informed = np.einsum("ij,ij->j", vectors, np.nan_to_num(result.gram)[np.ix_(free, free)] @ vectors)
    unseen = result.gram.diagonal()[free] == 0  # such as the effect of an input that never moved
    normal, root = rng.standard_normal((len(values), PROBES)), np.zeros((len(free), len(values)))
    for extra in (0.0, *np.geomspace(1, 1e16, 17)):
        root[free] = vectors / np.sqrt(values + extra * ((vectors[unseen] ** 2).sum(0) < 0.5))
        excess = [np.mean([estimate.moved(s * step).run(rows).loss for s in (-1, 1)]) for step in (root @ normal).T]
        if np.mean(excess) - result.loss < FAIR * (0.5 * (informed / (values + extra)).sum() + 1):
            break
    kept = root[estimate.edges[0] : estimate.edges[2]]
    return np.pad(scipy.linalg.qr(kept.T, mode="r")[0][: len(kept)].T, ((estimate.edges[0], estimate.size**2), (0, 0)))


def calibrate(candidate: Candidate, scheme: Scheme, root: np.ndarray, errors: Errors, horizon: int) -> Band:
    """Compare the validation's `errors` with the spread that the noises and the posterior give at this horizon."""
    estimate, noises = candidate.estimate, candidate.noises
    runs = [run for span in scheme.spans() for run in scheme.runs(*span, horizon)]
    if not runs:
        return Band(horizon, 1.0, 1.0, torch.zeros(len(noises.observation), dtype=torch.float64), 0.0, 0.0)
    forecast, rng = scheme.forecaster((estimate, noises), runs), np.random.default_rng(1)
    centre, *draws = (
        (
            forecast(estimate.moved(step)).values
            for step in [0.0 * root[:, 0], *rng.standard_normal((2 * PROBES, root.shape[1])) @ root.T]
        )
        if root.any()
        else (0.0 * errors.values,) * 2
    )
    doubt = np.nan_to_num(np.median([mean_square(draw - centre) for draw in draws], 0))
    noise = np.nan_to_num(mean_square(np.sqrt((errors.variances - noises.observation).clip(0))))
    sensor = noises.observation * (estimate.dof / (estimate.dof - 2) if estimate.dof > 3 else 1)
    needed, spread = (np.nan_to_num(mean_square(errors.values)) - sensor).clip(0), doubt + noise + 1e-300
    gain = min(1.0, float(np.exp(0.5 * np.log((needed + 0.1 * sensor) / spread).mean())))
    # What is missing becomes a disturbance that starts at zero, and is as slow as the errors are.
    memory = float(np.exp(np.log(memory_of(errors.values)).mean()))
    decay, lengths = (memory - 1) / (memory + 1), np.array([len(run) - 1 for run in runs])
    reached = 1 - (decay**2 * (1 - decay ** (2 * lengths)) / (1 - decay**2)).sum() / lengths.sum()
    variance = (needed - gain**2 * spread).clip(0) / reached
    independent = len(np.unique(np.concatenate([run[1:] for run in runs]))) / memory
    return Band(int(lengths.max()), 1.0, gain, torch.from_numpy(variance), decay, max(4.0, independent))
