"""One member's tuning curves for one session, each learned from states that were inferred without its unit.

A unit's own spikes draw the state towards wherever it fires, and a curve through such states would learn its noise. So
groups of units are hidden in turn. With z the states' posterior mean and the inputs, a curve is the Poisson regression

    log rate(z) = offset + φ(z) w + history terms,        w ~ N(0, I)

on the whitened features φ of a sparse GP. It is fitted first without some blocks of rows, whose rates it then predicts
with neither its unit nor its bins seen, and after that on all the rows. Everything runs on the member's device.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.poisson_regression import mean_counts, poisson_weights, principal_axes
from gpssm_torch.data.series import Series
from gpssm_torch.gp.statistics import inverse_root
from gpssm_torch.gp.strategy import add_jitter
from gpssm_torch.inference.marginals import marginal_batches
from gpssm_torch.runtime.threads import parallel_map
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.readout import TuningCurves, covariances
from gpssm_torch.svi import segments


class CurvePrior(NamedTuple):
    """A kernel's hyperparameters."""

    lengthscale: float  # as a multiple of the states' deviation
    variance: float  # of a log rate


# For narrow fields, and for broad ones. Mixing them takes the place of a search. A shorter lengthscale predicts hidden
# units no better, and forecasts worse, since sampled states stray further than the mean states that a curve has seen.
PRIORS = (CurvePrior(1.3, 2.0), CurvePrior(4.0, 8.0))
LOG_LINEAR_VARIANCE = 0.25  # of the prior on each weight of the regression that stands in for the emission
HELD_OUT_BLOCK = 50  # rows: long beside a smoother's reach
BLOCKS_PER_HELD_OUT = 4

# Each of these trades time for accuracy.
MOST_ROWS = 20_000
MOST_VALUES = 4e6  # rows times units
NUM_GROUPS = 5
NUM_POINTS = 192


class Folds(NamedTuple):
    """How one session's units and rows are held out. All its members share them."""

    series: Series  # of N rows
    groups: list[np.ndarray]  # of the units' positions
    counts: Tensor  # (N, E), with NaN
    held_out: Tensor  # (N,) of bools

    @staticmethod
    def of(member: Member, series: Series) -> "Folds":
        most_rows = int(min(MOST_ROWS, MOST_VALUES / series.output_dim))
        if sum(series.lengths) > most_rows:
            series = segments.stretches(series, most_rows, BLOCKS_PER_HELD_OUT)
        units = np.flatnonzero(member.likelihood.count_channels.cpu().numpy())
        groups = np.array_split(np.random.default_rng(0).permutation(units), min(NUM_GROUPS, len(units)))
        counts = torch.from_numpy(np.concatenate(series.outputs, dtype=np.float32))
        block_rows = max(1, min(HELD_OUT_BLOCK, len(counts) // (2 * BLOCKS_PER_HELD_OUT)))
        block_numbers = np.arange(len(counts)) // block_rows
        held_out = torch.from_numpy(block_numbers % BLOCKS_PER_HELD_OUT == BLOCKS_PER_HELD_OUT // 2)
        return Folds(series, groups, counts.to(member.device), held_out.to(member.device))

    def training_counts(self, units: np.ndarray) -> Tensor:
        return torch.where(self.held_out.unsqueeze(1), torch.nan, self.counts[:, units])

    def held_out_counts(self, units: np.ndarray) -> Tensor:
        return torch.where(self.held_out.unsqueeze(1), self.counts[:, units], torch.nan)


class Option(NamedTuple):
    """One way to read a member's states: tuning `curves`, or None for its emission."""

    curves: TuningCurves | None
    held_out_rates: Tensor  # (held-out rows, E)


class _Design(NamedTuple):
    """A group of K units, and what is known on the N rows without them."""

    units: np.ndarray
    z: Tensor  # (N, P)
    history_terms: Tensor | float  # (N, K)


def readout_options(member: Member, folds: Folds) -> list[Option]:
    """The emission, and then the curves under each of the `PRIORS`."""
    on_device = member.device.type != "cpu"
    designs = parallel_map(lambda units: _without(member, folds, units), folds.groups, inline=on_device)
    metric = _fisher_metric(member, folds, designs)
    tuned = parallel_map(lambda prior: _tuned(member, folds, designs, metric, prior), PRIORS, inline=on_device)
    return [_log_linear(member, folds, designs), *tuned]


@torch.no_grad()
def _without(member: Member, folds: Folds, units: np.ndarray) -> _Design:
    """Behaviour is hidden too, since it is absent when it is to be decoded."""
    likelihood = member.likelihood
    hidden = np.concatenate([units, np.flatnonzero(~likelihood.count_channels.cpu().numpy())])
    width = member.transition.state_dim + member.transition.input_dim
    trials = [folds.counts.new_empty(length, width) for length in folds.series.lengths]
    for marginals in marginal_batches(member, folds.series, False, hidden):
        marginals.store(join(marginals.means.double(), marginals.batch.inputs), trials)
    z = torch.cat(trials).nan_to_num(0.0, 0.0, 0.0)
    if not isinstance(likelihood, LinearLikelihood) or likelihood.history is None:
        return _Design(units, z, 0.0)
    batches = (member.batch(folds.series, [window]) for window in folds.series.whole())
    return _Design(units, z, torch.cat([likelihood.history_terms(batch)[0][:, units] for batch in batches]).float())


def _fisher_metric(member: Member, folds: Folds, designs: list[_Design]) -> Tensor:
    """(P, P), a root of the emission's Fisher information: states are far apart if their rates differ much.

    It is scaled so that the states' total variance is 1.
    """
    z = designs[0].z.double()
    loadings = member.likelihood.get_buffer("weights")[:, : z.shape[1]]
    rates = torch.where(member.likelihood.count_channels, mean_counts(folds.counts).double(), 0.0)
    information, axes = principal_axes((loadings.T * rates) @ loadings)
    root = axes * information.sqrt()
    return root / ((z @ root).var(0).sum().sqrt() + 1e-12)


@torch.no_grad()
def _tuned(member: Member, folds: Folds, designs: list[_Design], unit_metric: Tensor, prior: CurvePrior) -> Option:
    metric = unit_metric * math.sqrt(3) / prior.lengthscale  # Matérn 3/2 takes √3 times the distance
    all_z = torch.cat([design.z for design in designs])
    chosen = np.random.default_rng(0).permutation(len(all_z))[:NUM_POINTS]
    points = all_z[chosen].double() @ metric
    whiten = math.sqrt(prior.variance) * inverse_root(add_jitter(covariances(points, points))).T

    whitened = [covariances(design.z @ metric.float(), points.float()) @ whiten.float() for design in designs]
    information, rotation = principal_axes(torch.stack([features.T @ features for features in whitened]).mean(0))
    fit = _regress(member, folds, designs, [features @ rotation for features in whitened])
    axes = whiten @ rotation.double()
    curves = TuningCurves(1.0, metric, points, axes, fit.weights.double(), fit.offsets.double(), information.double())
    return Option(curves, fit.held_out_rates)


def _log_linear(member: Member, folds: Folds, designs: list[_Design]) -> Option:
    """It stands in for the emission, which has seen the held-out rows."""
    features = []
    for design in designs:
        columns = math.sqrt(LOG_LINEAR_VARIANCE) * torch.nn.functional.pad(design.z, (0, 1), value=1.0)
        _, rotation = principal_axes(columns.T @ columns)
        features.append(columns @ rotation)
    return Option(None, _regress(member, folds, designs, features).held_out_rates)


class _Regression(NamedTuple):
    weights: Tensor  # (R, E), from all the rows
    offsets: Tensor  # (E,)
    held_out_rates: Tensor


def _regress(member: Member, folds: Folds, designs: list[_Design], features: list[Tensor]) -> _Regression:
    """Each group of units on its own `features` (N, R). Channels that are not counts keep zeros."""
    channels = folds.counts.shape[1]
    weights = folds.counts.new_zeros(features[0].shape[1], channels)
    offsets = folds.counts.new_zeros(channels)
    rates = torch.zeros_like(folds.counts)
    for design, columns in zip(designs, features, strict=True):
        units = design.units
        training = folds.training_counts(units)
        training_offsets = mean_counts(training).log()
        first_fit = poisson_weights(columns, training, training_offsets + design.history_terms)
        rates[:, units] = (training_offsets + columns @ first_fit).exp()  # a hidden unit has no history

        counts = folds.counts[:, units]
        offsets[units] = mean_counts(counts).log()
        all_offsets = offsets[units] + design.history_terms
        weights[:, units] = poisson_weights(columns, counts, all_offsets, first_fit)
    ceiling = member.likelihood.get_buffer("ceiling").float()
    return _Regression(weights, offsets, torch.minimum(rates[folds.held_out], ceiling))
