"""Which candidates are tried on a series."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from gpssm_torch.terms.periods import Season, detrended, find_seasons, frequencies_of, without
from gpssm_torch.training.refine.autoregression import MOST_LAG_STATES, autoregression, bent_autoregression, best_order
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Fit, Known, Noises, fit_noises
from gpssm_torch.training.refine.structural import FORMS, Form, Structure, assemble, fit_structure
from gpssm_torch.training.selection.candidates import FOLD_STEPS, Candidate, CandidateFactory, Component
from gpssm_torch.training.selection.plant_candidates import Job
from gpssm_torch.training.selection.validation import FOLDS, folds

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


def _structures(factory: CandidateFactory, seasons: list[list[Season]], form: Form) -> list[Structure]:
    noises = factory.known.values.observation if factory.known else np.full(len(seasons), np.nan)
    return [fit_structure(channel(factory.rows, e), own, form, factory.dof, noises[e]) for e, own in enumerate(seasons)]


def _joined(structures: list[Structure], dof: float, remainder: bool = True) -> tuple[Fit, tuple[Component, ...]]:
    parts = [(e, *pair) for e, own in enumerate(structures) for pair in zip(own.periods, own.blocks, strict=True)]
    named = [(e, period, block) for e, period, block in parts if period is not None]
    edges = np.cumsum([0, *(len(block.readout) for *_, block in named)]).tolist()
    components = tuple(Component(*part[:2], *span) for part, span in zip(named, pairwise(edges), strict=True))
    channels, _, blocks = zip(*named, *(part for part in parts if part[1] is None and remainder), strict=True)
    return assemble(blocks, channels, np.array([own.observation for own in structures]), dof), components


def structural(factory: CandidateFactory, seasons: list[list[Season]], name: str) -> list[Candidate]:
    """Its filter learns the trend and the seasons as it goes, so only its few variances have seen what it forecasts."""
    fit, components = _joined(_structures(factory, seasons, FORMS[name]), factory.dof)
    name += ", with seasons" * any(seasons)
    return [Candidate(name, *fit, factory.scheme.judge([fit] * FOLDS), fit[0], (), components)]


def _past(factory: CandidateFactory) -> list[Rows]:
    return [factory.rows.between(0, max(2, start)) for start, _ in factory.scheme.spans()]


def linear_lags(factory: CandidateFactory) -> list[Candidate]:
    def fitted(rows: Rows) -> Fit:
        estimate, noises = autoregression(rows, best_order(rows)[0], factory.dof, factory.descent.stable)
        return estimate, noises if factory.known is None else _as_known(noises, factory.known)

    fit, validation = fitted(factory.rows), factory.scheme.judge(list(map(fitted, _past(factory))))
    return [Candidate("an autoregression", *fit, validation, fit[0])]


def _as_known(noises: Noises, known: Known) -> Noises:
    return noises._replace(observation=np.where(np.isnan(known.values[1]), noises.observation, known.values[1]))


def _bent(factory: CandidateFactory, lags: int) -> Estimate:
    size = lags * factory.rows.outputs.shape[1]
    points = factory.num_inducing or int(min(12 + 10 * size, 72, (~np.isnan(factory.rows.outputs)).any(1).sum() / 6))
    return bent_autoregression(factory.rows, lags, points, factory.dof, factory.descent.stable)


def bent_lags(factory: CandidateFactory, lags: int) -> list[Candidate]:
    return factory.fit(f"GP on {lags} lag(s)", _bent(factory, lags))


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


def bent_remainder(factory: CandidateFactory, seasons: list[list[Season]], lags: int) -> list[Candidate]:
    """A GP for what a straight trend and steady seasons leave."""
    structure, components = _joined(_structures(factory, seasons, Form(1.0, 2)), factory.dof, remainder=False)
    left = [
        np.concatenate(list(map(detrended, without(factory.rows.trials(y), frequencies_of(own)))))
        for y, own in zip(factory.rows.outputs.T, seasons, strict=True)
    ]
    own = replace(factory, rows=factory.rows._replace(outputs=np.transpose(left).copy()))
    estimate = own.descent.fit(_bent(own, lags), own.rows, own.steps)
    noises = fit_noises(estimate, own.rows, own.known)
    refits = [own.descent.fit(*fold, FOLD_STEPS, priors=False) for fold in folds(estimate, own.scheme)]
    fit, *fits = (_beside(structure, (part, noises)) for part in (estimate, *refits))
    name = f"a slope{', seasons' * any(seasons)} and a GP on {lags} lag(s)"
    return [Candidate(name, *fit, factory.scheme.judge(fits), fit[0], (), components)]


def quick_jobs(factory: CandidateFactory, seasons: list[list[Season]]) -> list[Job]:
    """Linear candidates that take no descent."""
    jobs: list[Job] = [partial(linear_lags, factory)] if factory.rows.outputs.shape[1] <= MOST_LAG_STATES else []
    if seasons:
        jobs += [partial(structural, factory, seasons, name) for name in reversed(FORMS)]
    return jobs


def flexible_jobs(
    factory: CandidateFactory, seasons: list[list[Season]], best: Candidate, size: int | None
) -> list[Job]:
    """What may improve on the `best` so far. `size` is the number of states, if that is given."""
    length, channels = (~np.isnan(factory.rows.outputs)).any(1).sum(), factory.rows.outputs.shape[1]
    if length < ROWS_FOR_A_GP:
        return []
    lags = [count for count in (8, 4, 2) if 60 * count * channels <= length and count * channels <= 12] or [1]
    jobs: list[Job] = []
    if best.components and channels <= 4:
        jobs.append(partial(bent_remainder, factory, seasons, max(1, (size or 2) // channels)))
    if best.components and length < 5 * ROWS_FOR_A_GP:
        return jobs
    jobs += [partial(bent_lags, factory, count) for count in lags if count * channels <= 12]
    for count in {size or min(channels + 2, 8), size or min(channels + 3, 8)} if length >= 5 * ROWS_FOR_A_GP else ():
        starts = factory.starts(count)
        name = "derivatives" if "derivatives" in starts else next(iter(starts))
        jobs += [partial(factory.nonlinear, name, starts[name], True), partial(factory.linear, count)]
    return jobs
