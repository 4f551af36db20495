"""One-step densities of counts from a Gaussian filter, by importance sampling.

    p(y[t] | y[:t]) = ∫ p(y[t] | x) N(x; predicted) dx ≈ mean of p(y[t] | xₛ) N(xₛ; predicted) / q(xₛ)

The filter's own evidence for counts is Laplace's approximation, which does not sum to one, and it knows nothing of a
readout. This integral is the density that a forecast of one row draws from. The proposal q is mostly the filter's
posterior at t, and partly its prediction, which bounds the weights (Hesterberg, 1995). Rows are independent given the
filter, so they are sampled in parallel.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series
from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.inference.marginals import MarginalBatch, marginal_batches
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.inference.sweeps import LOST_STATE, Diverged
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.seeds import derive_seed, seeded
from gpssm_torch.smoothers.gaussian import safe_root
from gpssm_torch.ssm.member import Member

SAMPLES = 32  # for each row and member. The logarithm's bias falls as their reciprocal
PAIRS_PER_PREDICTED_PAIR = 4
VALUES_AT_ONCE = 2**21  # bounds the (rows, samples, channels) tensors


def mixture_log_densities(mixture: Mixture, series: Series, seed: int, samples: int = SAMPLES) -> list[Tensor]:
    """log Σₖ wₖ pₖ(y[t] | y[:t]), of shape (T,) for each trial. A member that has lost the state adds nothing."""
    by_member = []
    for number, (member, weight) in enumerate(mixture.weighted_members()):
        trials = log_densities(member, series, derive_seed(seed, number), samples)
        by_member.append(torch.cat(trials).nan_to_num(-math.inf, -math.inf, -math.inf) + math.log(weight))
    mixed = torch.stack(by_member).logsumexp(0)
    if not bool(mixed.isfinite().all()):
        raise Diverged(LOST_STATE)
    is_gap = np.concatenate([np.isnan(trial).all(1) for trial in series.outputs])
    mixed[torch.from_numpy(is_gap).to(mixed.device)] = 0.0  # exactly, and not to within the sampling error
    return list(mixed.split(series.lengths))


def log_densities(member: Member, series: Series, seed: int, samples: int = SAMPLES) -> list[Tensor]:
    """One member's, of shape (T,) for each trial."""
    results = [member.marker.new_empty(length) for length in series.lengths]
    size = member.transition.state_dim
    num_inducing = len(member.transition.gp.variational_strategy.inducing_points)
    values_per_row = max(samples * series.output_dim, 2 * size**2 * num_inducing)
    for marginals in marginal_batches(member, series, causal=True):
        trials, rows, _ = marginals.means.shape
        rows_at_once = max(1, VALUES_AT_ONCE // (trials * values_per_row))
        first = marginals.cuts[0].kept
        with seeded(derive_seed(seed, first.trial, first.start), member.device):
            spans = [slice(start, min(start + rows_at_once, rows)) for start in range(0, rows, rows_at_once)]
            values = torch.cat([_sampled_density(member, marginals, span, samples) for span in spans], 1)
        marginals.store(values, results)
    return results


def _sampled_density(member: Member, marginals: MarginalBatch, rows: slice, samples: int) -> Tensor:
    """Of some rows of the batch: (B, T)."""
    roots = marginals.roots[:, rows].double()
    filtered = _gaussian(marginals.means[:, rows].double(), roots @ roots.mT)
    predicted = _predicted(marginals, rows)
    pairs = max(2, samples // 2)
    predicted_pairs = max(1, pairs // PAIRS_PER_PREDICTED_PAIR)
    x = torch.cat([_antithetic(predicted, predicted_pairs), _antithetic(filtered, pairs - predicted_pairs)])

    share = predicted_pairs / pairs
    log_prior = predicted.log_prob(x)
    log_proposal = torch.logaddexp(log_prior + math.log(share), filtered.log_prob(x) + math.log(1 - share))
    batch = _rows_of(marginals.batch, rows, member.likelihood.history_length)
    log_likelihood = member.likelihood.predictive_log_prob(batch, x.transpose(0, 1)).transpose(0, 1)
    return (log_likelihood + log_prior - log_proposal).logsumexp(0) - math.log(len(x))


def _predicted(marginals: MarginalBatch, rows: slice) -> MultivariateNormal:
    """p(x[t] | y[:t]), by moment matching on the sigma points of the row before, as the filter found it."""
    before = slice(max(0, rows.start - 1), rows.stop - 1)
    nodes, weights = sigma_rule(marginals.means.shape[-1], marginals.means)
    means = []
    covariances = []
    if rows.start == 0:
        initial = marginals.model.initial()
        means.append(initial.mean.expand(len(marginals.means), 1, -1))
        covariances.append(initial.covariance_matrix.expand(len(marginals.means), 1, -1, -1))
    if before.stop > before.start:
        points = marginals.means[:, before].unsqueeze(2) + nodes @ marginals.roots[:, before].mT
        step, _ = marginals.model.step(before, points)
        mean = weights @ step.mean
        centred = step.mean - mean.unsqueeze(2)
        means.append(mean)
        covariances.append((centred.mT * weights) @ centred + torch.diag_embed(weights @ step.variance))
    return _gaussian(torch.cat(means, 1).double(), torch.cat(covariances, 1).double())


def _gaussian(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    return MultivariateNormal(mean, scale_tril=safe_root(covariance), validate_args=False)


def _antithetic(gaussian: MultivariateNormal, pairs: int) -> Tensor:
    """Draws (2 · pairs, B, T, D)."""
    normal = seeds.normal(gaussian.loc, *gaussian.loc.shape, pairs)
    deviations = (gaussian.scale_tril @ normal).movedim(-1, 0)
    return torch.cat([gaussian.loc + deviations, gaussian.loc - deviations])


def _rows_of(batch: Batch, rows: slice, history_length: int) -> Batch:
    earlier = torch.cat([batch.past, batch.outputs[:, max(0, rows.start - history_length) : rows.start]], 1)
    past = earlier[:, max(0, earlier.shape[1] - history_length) :]
    lengths = [rows.stop - rows.start] * len(batch.lengths)
    return Batch(batch.outputs[:, rows], batch.inputs[:, rows], past, lengths)
