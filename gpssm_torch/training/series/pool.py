"""Which candidates are tried on a series."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from gpssm_torch.training.second_order.candidates import FOLD_STEPS, Candidate, Component, Workshop
from gpssm_torch.training.second_order.estimate import Estimate, Rows
from gpssm_torch.training.second_order.maps import Map
from gpssm_torch.training.second_order.noises import Known, Noises, fit_noises
from gpssm_torch.training.second_order.pool import Job
from gpssm_torch.training.second_order.validation import FOLDS, Fit, folds
from gpssm_torch.training.series.lags import MOST_LAG_STATES, autoregression, bent_autoregression, best_order
from gpssm_torch.training.series.seasons import Season, detrended, find_seasons, frequencies_of, without
from gpssm_torch.training.series.structure import FORMS, Form, Structure, assemble, fit_structure

MOST_SEASON_STATES = 64
MOST_STRUCTURED_CHANNELS = 16
ROWS_FOR_A_GP = 60


def channel(rows: Rows, index: int) -> Rows:
    return rows._replace(outputs=rows.outputs[:, index, None])


def seasons_in(rows: Rows, stated: Sequence[float] | None) -> list[list[Season]]:
    """For each channel. If they would take too many states, the weakest harmonics go."""
    found = [find_seasons(rows.trials(y), stated) for y in rows.outputs.T]
    strengths = np.sort(np.concatenate([[0.0], *(season.strengths for own in found for season in own)]))
    least = strengths[-1 - min(len(strengths) - 1, MOST_SEASON_STATES // 2)]

    def trimmed(season: Season) -> Season:
        kept = (season.strengths > least) | (season.strengths == season.strengths.max())
        return Season(season.period, *(part[kept] for part in season[1:]))

    return [list(map(trimmed, own)) for own in found]


def _structures(shop: Workshop, seasons: list[list[Season]], form: Form) -> list[Structure]:
    noises = shop.known.values.observation if shop.known else np.full(len(seasons), np.nan)
    return [fit_structure(channel(shop.rows, e), own, form, shop.dof, noises[e]) for e, own in enumerate(seasons)]


def _joined(structures: list[Structure], dof: float, remainder: bool = True) -> tuple[Fit, tuple[Component, ...]]:
    parts = [(e, *pair) for e, own in enumerate(structures) for pair in zip(own.periods, own.blocks, strict=True)]
    named = [(e, period, block) for e, period, block in parts if period is not None]
    edges = np.cumsum([0, *(len(block.readout) for *_, block in named)]).tolist()
    components = tuple(Component(*part[:2], *span) for part, span in zip(named, pairwise(edges), strict=True))
    channels, _, blocks = zip(*named, *(part for part in parts if part[1] is None and remainder), strict=True)
    return assemble(blocks, channels, np.array([own.observation for own in structures]), dof), components


def structural(shop: Workshop, seasons: list[list[Season]], name: str) -> list[Candidate]:
    """Its filter learns the trend and the seasons as it goes, so only its few variances have seen what it forecasts."""
    fit, components = _joined(_structures(shop, seasons, FORMS[name]), shop.dof)
    name += ", with seasons" * any(seasons)
    return [Candidate(name, *fit, shop.scheme.judge([fit] * FOLDS), fit[0], (), components)]


def _past(shop: Workshop) -> list[Rows]:
    return [shop.rows.between(0, max(2, start)) for start, _ in shop.scheme.spans()]


def linear_lags(shop: Workshop) -> list[Candidate]:
    def fitted(rows: Rows) -> Fit:
        estimate, noises = autoregression(rows, best_order(rows)[0], shop.dof, shop.descent.stable)
        return estimate, noises if shop.known is None else _as_known(noises, shop.known)

    fit, verdict = fitted(shop.rows), shop.scheme.judge(list(map(fitted, _past(shop))))
    return [Candidate("an autoregression", *fit, verdict, fit[0])]


def _as_known(noises: Noises, known: Known) -> Noises:
    return noises._replace(observation=np.where(np.isnan(known.values[1]), noises.observation, known.values[1]))


def _bent(shop: Workshop, lags: int) -> Estimate:
    size = lags * shop.rows.outputs.shape[1]
    points = shop.num_inducing or int(min(12 + 10 * size, 72, (~np.isnan(shop.rows.outputs)).any(1).sum() / 6))
    return bent_autoregression(shop.rows, lags, points, shop.dof, shop.descent.stable)


def bent_lags(shop: Workshop, lags: int) -> list[Candidate]:
    return shop.fit(f"GP on {lags} lag(s)", _bent(shop, lags))


def _beside(structure: Fit, rest: Fit) -> Fit:
    """The sum of two models' outputs. Only the second has a GP, and an offset."""
    (first, outer), (second, inner) = structure, rest
    size, f = first.size, second.transition
    linear = block_diag(first.transition.linear[:, :-1], f.linear)
    f = replace(
        f,
        linear=linear,
        free=np.pad(f.free, ((size, 0), (size, 0))),
        points=np.pad(f.points, ((0, 0), (size, 0))),
        rates=np.pad(f.rates, (size, 0)),
        weights=np.pad(f.weights, ((size, 0), (0, 0))),
        amplitude=np.pad(f.amplitude, (size, 0)),
    )
    estimate = replace(
        first,
        transition=f,
        emission=Map.of(np.c_[first.emission.linear[:, :-1], second.emission.linear], False),
        gain=np.zeros((len(linear), len(first.noise))),
        initial_mean=np.r_[first.initial_mean, second.initial_mean],
        initial_covariance=block_diag(first.initial_covariance, second.initial_covariance),
        firsts=np.zeros((0, len(linear))),
    )
    return estimate, Noises(np.r_[outer.process, inner.process], inner.observation)


def bent_remainder(shop: Workshop, seasons: list[list[Season]], lags: int) -> list[Candidate]:
    """A GP for what a straight trend and steady seasons leave."""
    structure, components = _joined(_structures(shop, seasons, Form(1.0, 2)), shop.dof, remainder=False)
    left = [
        np.concatenate(list(map(detrended, without(shop.rows.trials(y), frequencies_of(own)))))
        for y, own in zip(shop.rows.outputs.T, seasons, strict=True)
    ]
    own = replace(shop, rows=shop.rows._replace(outputs=np.transpose(left).copy()))
    estimate = own.descent.fit(_bent(own, lags), own.rows, own.steps)
    noises = fit_noises(estimate, own.rows, own.known)
    refits = [own.descent.fit(*fold, FOLD_STEPS, priors=False) for fold in folds(estimate, own.scheme)]
    fit, *fits = (_beside(structure, (part, noises)) for part in (estimate, *refits))
    name = f"a slope{', seasons' * any(seasons)} and a GP on {lags} lag(s)"
    return [Candidate(name, *fit, shop.scheme.judge(fits), fit[0], (), components)]


def quick_jobs(shop: Workshop, seasons: list[list[Season]]) -> list[Job]:
    """Linear candidates that take no descent."""
    jobs: list[Job] = [partial(linear_lags, shop)] if shop.rows.outputs.shape[1] <= MOST_LAG_STATES else []
    if seasons:
        jobs += [partial(structural, shop, seasons, name) for name in reversed(FORMS)]
    return jobs


def flexible_jobs(shop: Workshop, seasons: list[list[Season]], best: Candidate, size: int | None) -> list[Job]:
    """What may improve on the `best` so far. `size` is the number of states, if that is given."""
    length, channels = (~np.isnan(shop.rows.outputs)).any(1).sum(), shop.rows.outputs.shape[1]
    if length < ROWS_FOR_A_GP:
        return []
    lags = [count for count in (8, 4, 2) if 60 * count * channels <= length and count * channels <= 12] or [1]
    jobs: list[Job] = []
    if best.components and channels <= 4:
        jobs.append(partial(bent_remainder, shop, seasons, max(1, (size or 2) // channels)))
    if best.components and length < 5 * ROWS_FOR_A_GP:
        return jobs
    jobs += [partial(bent_lags, shop, count) for count in lags if count * channels <= 12]
    for count in {size or min(channels + 2, 8), size or min(channels + 3, 8)} if length >= 5 * ROWS_FOR_A_GP else ():
        starts = shop.starts(count)
        name = "derivatives" if "derivatives" in starts else next(iter(starts))
        jobs += [partial(shop.nonlinear, name, starts[name], True), partial(shop.linear, count)]
    return jobs
