"""The stage for a population: tuning curves, each learned from states that were inferred without its unit.

A unit's own spikes pull the state towards wherever it fires, and a curve through such states would learn its noise.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.gp.statistics import inverse_root
from gpssm_torch.gp.strategy import add_jitter
from gpssm_torch.inference.rates import own_rates
from gpssm_torch.inference.sweeps import similar_lengths
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.threads import parallel_map
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.record import Record
from gpssm_torch.ssm.tuning import Tuning, covariances
from gpssm_torch.svi import segments

FEWEST_UNITS, FEWEST_ROWS = 8, 200
MOST_ROWS, MOST_VALUES = 20_000, 4e6
GROUPS = 5  # of units, each hidden in turn
BLOCK = 50  # rows. Every fourth block is held out
POINTS = 160
SHAPES = ((0.5, 1.0), (1.0, 0.5), (1.0, 3.0), (2.5, 3.0))  # lengthscales over the states' spread, and prior variances
STEPS = 25
LEAST_SHARE = 0.03


def wants_tuning(model: Member, series: Series) -> bool:
    enough = series.output_dim >= FEWEST_UNITS and sum(series.lengths) >= FEWEST_ROWS
    return enough and model.likelihood.is_population


class Group(NamedTuple):
    """K units on N rows, and what the model infers there from the other units."""

    units: np.ndarray
    counts: Tensor  # (N, K), with NaN
    z: Tensor  # (N, P)


def _hidden(model: Member, series: Series, units: np.ndarray) -> Group:
    parts = []
    for windows in similar_lengths(series.whole(), 4000):
        batch = model.batch(series, windows)
        counts = batch.outputs[..., units]
        batch.outputs[..., units], batch.past[..., units] = torch.nan, torch.nan
        z = own_rates(model, batch)[0]
        parts += [(counts[b, :n], z[b, :n]) for b, n in enumerate(batch.lengths)]
    counts, z = map(torch.cat, zip(*parts, strict=True))
    return Group(units, counts, z.nan_to_num(0.0))


def _mean_counts(counts: Tensor) -> Tensor:
    return (counts.nansum(0) + 0.1) / ((~counts.isnan()).sum(0) + 1)


def _log_linear(group: Group, held: Tensor, ceiling: Tensor) -> Tensor:
    """Rates on the `held` rows that stand in for the emission's, which has seen those rows."""
    design, counts = torch.nn.functional.pad(group.z, (0, 1), value=1.0), group.counts[~held]
    weights = regress(design[~held], counts, offsets := _mean_counts(counts).log(), 0.25)
    return torch.minimum((design[held] @ weights + offsets).exp(), ceiling[group.units])


def regress(features: Tensor, counts: Tensor, offsets: Tensor, variance: float) -> Tensor:
    """The most probable weights (M, K) of Poisson regressions of `counts` (N, K) on `features` (N, M)."""
    values, vectors = torch.linalg.eigh(features.T @ features)
    design, seen, y = (features @ vectors).float(), (~counts.isnan()).float(), counts.nan_to_num(0.0).float()
    # In these coordinates the curvature at a constant rate is the identity, so a few steps serve every unit.
    scale = (values.clamp_min(0)[:, None] * y.mean(0) + 1 / variance).rsqrt()

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = torch.from_numpy(flat).view_as(scale) * scale
        eta = torch.addmm(offsets.float(), design, weights.float()).clamp_(-30, 30)
        rates = eta.exp() * seen
        value = (rates - y * eta).sum(dtype=torch.float64) + weights.square().sum() / (2 * variance)
        return float(value), ((design.T @ (rates - y) + weights / variance) * scale).flatten().numpy()

    found = minimize(loss, np.zeros(scale.numel()), jac=True, method="L-BFGS-B", options={"maxiter": STEPS})
    return vectors @ (torch.from_numpy(found.x).view_as(scale) * scale)


def shares_of(rates: Tensor, counts: Tensor) -> Tensor:
    """The mixture (J,) of `rates` (J, N) that best explains `counts` (N,), by EM. Its few steps keep it near even."""
    shares, spiking = torch.ones(len(rates), dtype=rates.dtype), counts > 0
    at_spikes, totals = rates[:, spiking] + 1e-12, rates.sum(1) + 1e-12
    for _ in range(200):
        shares = shares * (at_spikes @ (counts[spiking] / (shares @ at_spikes)) + 1e-12) / totals
    shares = shares / shares.sum()
    shares = shares * (shares > LEAST_SHARE)
    return shares / shares.sum()


class PopulationStage:
    """Follows the loop, on a `model` that is on the CPU. It has one phase, which a resumed run repeats."""

    def __init__(self, model: GPSSM, series: Series) -> None:
        rows = int(min(MOST_ROWS, MOST_VALUES / series.output_dim))
        self.model, self.series = model, segments.stretches(series, rows, 4) if sum(series.lengths) > rows else series
        self.phase, self.phases = 0, {"tuning curves": None}

    def advance(self) -> None:
        model, count = self.model, self.series.output_dim
        units = np.array_split(np.random.default_rng(0).permutation(count), GROUPS)
        groups = parallel_map(partial(_hidden, model, self.series), units)
        held = torch.arange(len(groups[0].z)) // min(BLOCK, len(groups[0].z) // 8) % 4 == 2
        trials = parallel_map(partial(self._tuning, groups, ~held), SHAPES)
        ceiling, counts = model.likelihood.get_buffer("ceiling"), torch.cat([g.counts[held] for g in groups], 1)
        rates = [torch.cat([_log_linear(g, held, ceiling) for g in groups], 1)]
        rates += [torch.cat([t.rates(g.z[held], ceiling)[:, g.units] for g in groups], 1) for t in trials]
        shares = shares_of(torch.stack(rates)[:, seen := ~counts.isnan()], counts[seen]).tolist()
        chosen = [(shape, share) for shape, share in zip(SHAPES, shares[1:], strict=True) if share]
        tunings = parallel_map(partial(self._tuning, groups, held | True), [shape for shape, _ in chosen])
        model.tunings = [tuning._replace(share=share) for tuning, (_, share) in zip(tunings, chosen, strict=True)]
        self.phase = 1

    def _tuning(self, groups: list[Group], rows: Tensor, shape: tuple[float, float]) -> Tuning:
        """Distance is measured by how much the emission's rates differ."""
        likelihood, everywhere = self.model.likelihood, torch.cat([group.z for group in groups])
        means, loadings = (
            torch.zeros_like(likelihood.scaler.loc),
            likelihood.get_buffer("weights")[:, : everywhere.shape[1]],
        )
        for group in groups:
            means[group.units] = _mean_counts(group.counts[rows])
        values, vectors = torch.linalg.eigh((loadings.T * means) @ loadings)
        metric = vectors * values.clamp_min(0).sqrt()
        metric = metric * 3**0.5 / (shape[0] * (everywhere @ metric).var(0).sum().sqrt() + 1e-12)
        points = everywhere[np.random.default_rng(0).permutation(len(everywhere))[:POINTS]] @ metric
        whiten, weights = (
            inverse_root(add_jitter(covariances(points, points))),
            points.new_zeros(len(points), len(means)),
        )
        for group in groups:
            features = covariances(group.z[rows] @ metric, points) @ whiten.T
            weights[:, group.units] = whiten.T @ regress(
                features, group.counts[rows], means[group.units].log(), shape[1]
            )
        return Tuning(1.0, metric, points, weights, means.log())

    def result(self) -> tuple[GPSSM, Record]:
        return self.model, {}

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
