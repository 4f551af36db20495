"""A verb on a model of several sessions: the ordinary verb on each session's trials, with the results put in order.

Padded trials get results with every session's channels. The states are shared, so the channels of another session are
what its units would have done along the same states.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series
from gpssm_torch.inference.results import Forecast, Simulation, StateEstimate
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.runtime.seeds import derive_seed, seeded
from gpssm_torch.ssm.member import Member

Model = TypeVar("Model", bound=Member)


def each_session(model: Model, series: Series, seed: int, verb: Callable[[Model, Series, int], list[Any]]) -> list[Any]:
    """A result for each trial. `verb` takes a model of one session, its trials, and a seed."""
    results: list[Any] = [None] * len(series.lengths)
    sessions = zip(model.sessions(), series.by_session(), series.trials_by_session(), strict=True)
    for number, (view, part, trials) in enumerate(sessions):
        if trials:
            for trial, result in zip(
                trials, verb(view, part, derive_seed(seed, number) if number else seed), strict=True
            ):
                results[trial] = result
    return results


def is_padded(series: Series) -> bool:
    return series.sessions is not None and series.sessions.padded


def widened(model: Member, series: Series, results: list[Any], seed: int) -> list[Any]:
    """The estimates, forecasts or simulations of a padded series, with every session's channels."""
    if not is_padded(series):
        return results
    wide: list[Any] = []
    for trial, result in enumerate(results):
        with seeded(derive_seed(seed, trial, len(results)), model.device):
            if isinstance(result, StateEstimate):
                mean = _all_channels(model, series, trial, result.observation_mean, result.states, _mean)
                wide.append(replace(result, observation_mean=mean))
            elif isinstance(result, Forecast):
                samples = _all_channels(model, series, trial, result.samples, result.states, _draws)
                wide.append(replace(result, samples=samples))
            else:
                draws = _all_channels(model, series, trial, result.observations, result.states, _draws)
                wide.append(Simulation(result.states, draws))
    return wide


def widened_rates(model: Member, series: Series, rates: list[Tensor], estimates: list[StateEstimate]) -> list[Tensor]:
    """Likewise for sampled `rates` (S, T, units). Other sessions' units follow the states of the `estimates`."""
    is_unit = [view.likelihood.count_channels for view in model.sessions()]
    wide = []
    for trial, (unit_rates, estimate) in enumerate(zip(rates, estimates, strict=True)):
        own_units = is_unit[series.session_of(trial)]
        own = unit_rates.new_zeros(*unit_rates.shape[:2], len(own_units))
        own[..., own_units] = unit_rates
        every_channel = _all_channels(model, series, trial, own, estimate.states, _path_means)
        wide.append(every_channel[..., model.likelihood.count_channels])
    return wide


def _all_channels(
    model: Member,
    series: Series,
    trial: int,
    own: Tensor,
    states: Tensor,
    predict: Callable[[Member, Batch, Tensor], Tensor],
) -> Tensor:
    """A trial's `own` values (..., T, E), among what other sessions `predict` along its last `states` (S, T, D)."""
    assert series.sessions is not None
    known = series.sessions.known
    its_session = series.sessions.of_trial[trial]
    width = model.likelihood.output_dim
    size = 8.0 * own[..., 0].numel() * width * len(series.lengths)
    require_memory(size, "A result with every session's channels", "Give each trial its own columns alone.", own.device)

    rows = states.shape[1]
    paths = model.transition.state_scaler.standardise(states.double())
    inputs = series.inputs[trial][-rows:]
    wide = own.new_empty(*own.shape[:-1], width)
    for number, view in enumerate(model.sessions()):
        if number != its_session:
            unobserved = Series([np.full((rows, view.likelihood.output_dim), np.nan)], [inputs])
            values = predict(view, view.batch(unobserved, unobserved.whole()), paths)
            wide[..., list(known[number].columns)] = view.likelihood.restore(values).to(own)
    wide[..., list(known[its_session].columns)] = own
    return wide


def _path_means(view: Member, batch: Batch, paths: Tensor) -> Tensor:
    """The expected observations (S, T, E) along each of the `paths` (S, T, D)."""
    states = paths.unsqueeze(0)
    means = view.likelihood.mean(batch, states)
    if view.likelihood.has_full_readout:
        means = view.likelihood.through_readout(batch, states, means)
    return means[0]


def _mean(view: Member, batch: Batch, paths: Tensor) -> Tensor:
    return _path_means(view, batch, paths).mean(0)


def _draws(view: Member, batch: Batch, paths: Tensor) -> Tensor:
    return view.likelihood.simulate(batch, paths, False)


def stacked_slopes(model: Member, by_session: list[tuple[np.ndarray, ...]]) -> Any:
    """A and B, which the sessions share, and C and F with a row for each of all their channels."""
    state_matrix, input_matrix, _, _ = by_session[0]
    emission_matrix = np.empty((model.likelihood.output_dim, state_matrix.shape[1]))
    feedthrough_matrix = np.empty((model.likelihood.output_dim, input_matrix.shape[1]))
    for session, (_, _, emission, feedthrough) in zip(model.known_sessions, by_session, strict=True):
        emission_matrix[list(session.columns)] = emission
        feedthrough_matrix[list(session.columns)] = feedthrough
    return state_matrix, input_matrix, emission_matrix, feedthrough_matrix
