"""The phase for a population: tuning curves, each learned from states that were inferred without its unit.

A unit's own spikes draw the state towards wherever it fires, and a curve through such states would learn its noise. So
groups of units are hidden in turn. With z the states' posterior mean and the inputs, a curve is the Poisson regression

    log rate(z) = offset + k(z, points) w,

under the prior that makes it a sparse GP. Curves with several kernels, and a log-linear readout, are then mixed in the
shares that best explain held-out blocks of rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.gp.statistics import inverse_root
from gpssm_torch.gp.strategy import add_jitter
from gpssm_torch.inference.rates import emission_rates
from gpssm_torch.inference.sweeps import similar_lengths
from gpssm_torch.runtime.threads import parallel_map
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.tuning import Tuning, covariances
from gpssm_torch.svi import segments
from gpssm_torch.training.selection.pool import Pool


class CurvePrior(NamedTuple):
    """A kernel's hyperparameters."""

    lengthscale: float  # as a multiple of the states' deviation
    variance: float  # of a log rate


# From narrow fields to broad ones. Mixing a few takes the place of a search.
PRIORS = (CurvePrior(0.5, 1.0), CurvePrior(1.0, 0.5), CurvePrior(1.0, 3.0), CurvePrior(2.5, 3.0))
LOG_LINEAR_VARIANCE = 0.25  # of the prior on each of the log-linear readout's weights
HELD_OUT_BLOCK = 50  # rows. Every fourth block is held out
LEAST_SHARE = 0.03  # a curve with less is not worth storing

# Each of these trades time for accuracy.
MOST_ROWS = 20_000
MOST_VALUES = 4e6  # rows times units
BATCH_ROWS = 4000
NUM_GROUPS = 5
NUM_POINTS = 160
REGRESSION_STEPS = 25
MIXING_STEPS = 200


class HiddenGroup(NamedTuple):
    """K units on N rows, and what the model infers there from the other units."""

    units: np.ndarray
    counts: Tensor  # (N, K), with NaN
    z: Tensor  # (N, P)


def fit_tuning_curves(pool: Pool) -> None:
    """Choose the curves' shares on held-out blocks, and then fit those that have any to all the rows."""
    model = pool.model
    groups = _hidden_groups(model, pool.series)
    num_rows = len(groups[0].z)
    block_numbers = torch.arange(num_rows) // min(HELD_OUT_BLOCK, num_rows // 8)
    held_out = block_numbers % 4 == 2
    trial_curves = parallel_map(partial(_fit_curves, model, groups, ~held_out), PRIORS)
    _, *shares = _held_out_shares(model, groups, held_out, trial_curves)  # the first is the emission's own
    share_by_prior = {prior: share for prior, share in zip(PRIORS, shares, strict=True) if share}
    all_rows = torch.ones_like(held_out)
    curves = parallel_map(partial(_fit_curves, model, groups, all_rows), list(share_by_prior))
    pool.tunings = [each._replace(share=share) for each, share in zip(curves, share_by_prior.values(), strict=True)]


def _hidden_groups(model: Member, series: Series) -> list[HiddenGroup]:
    most_rows = int(min(MOST_ROWS, MOST_VALUES / series.output_dim))
    if sum(series.lengths) > most_rows:
        series = segments.stretches(series, most_rows, 4)
    shuffled = np.random.default_rng(0).permutation(series.output_dim)
    return parallel_map(partial(_hide, model, series), np.array_split(shuffled, NUM_GROUPS))


def _hide(model: Member, series: Series, units: np.ndarray) -> HiddenGroup:
    counts = []
    z = []
    for windows in similar_lengths(series.whole(), BATCH_ROWS):
        batch = model.batch(series, windows)
        batch_counts = batch.outputs[..., units]
        batch.outputs[..., units] = torch.nan
        batch.past[..., units] = torch.nan
        batch_z = emission_rates(model, batch)[0]
        for trial, length in enumerate(batch.lengths):
            counts.append(batch_counts[trial, :length])
            z.append(batch_z[trial, :length])
    return HiddenGroup(units, torch.cat(counts), torch.cat(z).nan_to_num(0.0))


def _mean_counts(counts: Tensor) -> Tensor:
    """(N, K) -> (K,). One more bin, with a tenth of a spike, keeps a silent unit's logarithm finite."""
    num_observed = (~counts.isnan()).sum(0)
    return (counts.nansum(0) + 0.1) / (num_observed + 1)


def _fit_curves(model: Member, groups: list[HiddenGroup], rows: Tensor, prior: CurvePrior) -> Tuning:
    """Every unit's curve, from the `rows` that are true."""
    all_z = torch.cat([group.z for group in groups])
    means = torch.zeros_like(model.likelihood.scaler.loc)
    for group in groups:
        means[group.units] = _mean_counts(group.counts[rows])
    metric = _fisher_metric(model, all_z, means, prior.lengthscale)
    chosen = np.random.default_rng(0).permutation(len(all_z))[:NUM_POINTS]
    points = all_z[chosen] @ metric
    whiten = inverse_root(add_jitter(covariances(points, points)))
    weights = points.new_zeros(len(points), len(means))
    for group in groups:
        features = covariances(group.z[rows] @ metric, points) @ whiten.T
        whitened_weights = regress(features, group.counts[rows], means[group.units].log(), prior.variance)
        weights[:, group.units] = whiten.T @ whitened_weights
    return Tuning(1.0, metric, points, weights, means.log())


def _fisher_metric(model: Member, z: Tensor, mean_counts: Tensor, lengthscale: float) -> Tensor:
    """(P, P), a root of the emission's Fisher information: states are far apart if their rates differ much."""
    loadings = model.likelihood.get_buffer("weights")[:, : z.shape[1]]
    eigenvalues, eigenvectors = torch.linalg.eigh((loadings.T * mean_counts) @ loadings)
    root = eigenvectors * eigenvalues.clamp_min(0).sqrt()
    deviation = (z @ root).var(0).sum().sqrt()
    return root * 3**0.5 / (lengthscale * deviation + 1e-12)  # Matérn 3/2 takes √3 times the distance


def _held_out_shares(model: Member, groups: list[HiddenGroup], held_out: Tensor, curves: list[Tuning]) -> list[float]:
    """Of a log-linear readout, and then of each of the `curves`."""
    ceiling = model.likelihood.get_buffer("ceiling")
    rates = [torch.cat([_log_linear_rates(group, held_out, ceiling) for group in groups], 1)]
    for tuning in curves:
        by_group = [tuning.rates(group.z[held_out], ceiling)[:, group.units] for group in groups]
        rates.append(torch.cat(by_group, 1))
    counts = torch.cat([group.counts[held_out] for group in groups], 1)
    observed = ~counts.isnan()
    return mixing_shares(torch.stack(rates)[:, observed], counts[observed]).tolist()


def _log_linear_rates(group: HiddenGroup, held_out: Tensor, ceiling: Tensor) -> Tensor:
    """Rates on the `held_out` rows that stand in for the emission's, which has seen those rows."""
    design = torch.nn.functional.pad(group.z, (0, 1), value=1.0)
    counts = group.counts[~held_out]
    offsets = _mean_counts(counts).log()
    weights = regress(design[~held_out], counts, offsets, LOG_LINEAR_VARIANCE)
    rates = (design[held_out] @ weights + offsets).exp()
    return torch.minimum(rates, ceiling[group.units])


def regress(features: Tensor, counts: Tensor, offsets: Tensor, variance: float) -> Tensor:
    """The most probable weights (M, K) of Poisson regressions of `counts` (N, K) on `features` (N, M)."""
    eigenvalues, eigenvectors = torch.linalg.eigh(features.T @ features)
    design = (features @ eigenvectors).float()
    observed = (~counts.isnan()).float()
    y = counts.nan_to_num(0.0).float()
    # In these coordinates the curvature at a constant rate is the identity, so a few steps serve every unit.
    scale = (eigenvalues.clamp_min(0)[:, None] * y.mean(0) + 1 / variance).rsqrt()

    def as_weights(point: np.ndarray) -> Tensor:
        return torch.from_numpy(point).view_as(scale) * scale

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights = as_weights(point)
        log_rates = torch.addmm(offsets.float(), design, weights.float()).clamp_(-30, 30)
        rates = log_rates.exp() * observed
        loss = (rates - y * log_rates).sum(dtype=torch.float64) + weights.square().sum() / (2 * variance)
        gradient = (design.T @ (rates - y) + weights / variance) * scale
        return float(loss), gradient.flatten().numpy()

    start = np.zeros(scale.numel())
    optimum = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": REGRESSION_STEPS})
    return eigenvectors @ as_weights(optimum.x)


def mixing_shares(rates: Tensor, counts: Tensor) -> Tensor:
    """The mixture (J,) of `rates` (J, N) that best explains `counts` (N,), by EM. Its few steps keep it near even."""
    spiking = counts > 0
    rates_at_spikes = rates[:, spiking] + 1e-12
    totals = rates.sum(1) + 1e-12
    shares = torch.ones(len(rates), dtype=rates.dtype)
    for _ in range(MIXING_STEPS):
        ratios = counts[spiking] / (shares @ rates_at_spikes)
        shares = shares * (rates_at_spikes @ ratios + 1e-12) / totals
    shares = shares / shares.sum()
    shares = shares * (shares > LEAST_SHARE)
    return shares / shares.sum()
