"""The phase for a population: members of other sizes, a readout for each, and their weights.

Every member offers its emission and some tuning curves. All these options are mixed, in the shares that best explain
spikes whose units and bins were held out. A member's weight is the sum of its options' shares. Larger members are
added for as long as the newest takes more weight than any other.

Each session has curves of its own, and all the sessions choose the shares together.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.evaluation.cosmoothing import Gain, baseline_gain
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.threads import shared_map
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm.readout import Readout, TuningCurves
from gpssm_torch.svi.recovery import TrainingError
from gpssm_torch.training.selection.further_members import further_sizes, trained_member
from gpssm_torch.training.selection.pool import Pool
from gpssm_torch.training.selection.tuning_curves import Folds, readout_options
from gpssm_torch.training.starts.smoother_choice import asks_for_particles

# A session with less is read by the emission alone.
FEWEST_UNITS = 4
FEWEST_BINS = 40

MIXING_STEPS = 50  # of EM, from equal shares. So few keep the shares of options that do equally well near equal
LEAST_SHARE = 0.03  # an option with less is not worth its time in every verb
LEAST_LEADER_WEIGHT = 0.1  # the states and the transition that users see must have a part in what is predicted


class _Evidence(NamedTuple):
    """What one session says about one member's J options. The tensors are on the CPU."""

    curves: list[TuningCurves | None]
    spike_counts: Tensor  # (V,): the held-out counts that are not zero
    rates_at_spikes: Tensor  # (J, V)
    total_rates: Tensor  # (J,), over all the held-out counts
    compared_rates: Tensor  # (J, held-out rows, K), of the group of units on which the baseline is compared
    compared_counts: Tensor  # (held-out rows, K)


class _Tried(NamedTuple):
    member: GPSSM
    evidence: dict[int, _Evidence]  # by the session's number


def mix_population(pool: Pool) -> None:
    """Make the pool's model the leader of a mixture, in place."""
    leader = pool.model
    sessions = _sessions_to_learn(leader, pool.series)
    if leader.others or any(view.likelihood.has_full_readout for view in leader.sessions()):
        _read_new_sessions(pool, sessions)
        return
    if not sessions:
        return
    tried = [_tried(leader, sessions)]
    for size in _sizes(pool):
        try:
            tried.append(_tried(trained_member(pool, size), sessions))
        except TrainingError:  # the others serve without it
            break
        if _shares(tried).sum(1).argmax() < len(tried) - 1:
            break

    shares = _pruned(_shares(tried))
    weights = shares.sum(1)
    kept = np.flatnonzero(weights)
    for k in kept:
        _attach_readouts(tried[k], shares[k] / weights[k])
        if k > 0 or not asks_for_particles(pool.settings):
            tried[k].member.smoother = KalmanSmoother(leader.backend)
    leader.mixture = Mixture(tuple(tried[k].member for k in kept), weights[None, kept])
    _score(pool, tried, shares, sessions)


def _read_new_sessions(pool: Pool, sessions: dict[int, Series]) -> None:
    """For a mixture that was kept, with its weights, because its dynamics are frozen."""
    mixture = pool.model.mixture
    tried = [_tried(cast(GPSSM, member), sessions) for member in mixture.members]
    shares = [_pruned(_shares([each]))[0] if sessions else np.empty(0) for each in tried]
    for each, its_shares in zip(tried, shares, strict=True):
        _attach_readouts(each, its_shares)
    if not asks_for_particles(pool.settings):
        pool.model.smoother = KalmanSmoother(pool.model.backend)
    if sessions:
        _score(pool, tried, mixture.weights.T * np.stack(shares), sessions)


def _score(pool: Pool, tried: list[_Tried], shares: np.ndarray, sessions: dict[int, Series]) -> None:
    pool.co_smoothing = {
        "bits_per_spike": _gain(tried, shares).bits_per_spike,
        "baseline": _baseline(pool.model, sessions).bits_per_spike,
        "state_dims": [each.member.transition.state_dim for each in tried],
        "weights": shares.sum(1).tolist(),
    }


def _sessions_to_learn(leader: GPSSM, series: Series) -> dict[int, Series]:
    sessions = {}
    for number, (view, trials) in enumerate(zip(leader.sessions(), series.by_session(), strict=True)):
        is_large_enough = view.likelihood.num_units >= FEWEST_UNITS and sum(trials.lengths) >= FEWEST_BINS
        if is_large_enough and not view.likelihood.is_frozen:
            sessions[number] = trials
    return sessions


def _sizes(pool: Pool) -> list[int]:
    if not pool.plan.states_open:
        return []
    num_units = max(view.likelihood.num_units for view in pool.model.sessions())
    return further_sizes(pool.model.transition.state_dim, num_units)[: pool.settings.members - 1]


def _tried(member: GPSSM, sessions: dict[int, Series]) -> _Tried:
    views = member.sessions()

    def weigh(number: int) -> _Evidence:
        return _weigh(views[number], sessions[number])

    side_by_side = len(sessions) > 1 and member.device.type == "cpu"  # a lone session has the threads to itself
    evidence = shared_map(weigh, list(sessions)) if side_by_side else list(map(weigh, sessions))
    return _Tried(member, dict(zip(sessions, evidence, strict=True)))


def _weigh(member: GPSSM, series: Series) -> _Evidence:
    """For one session."""
    folds = Folds.of(member, series)
    options = readout_options(member, folds)
    rates = torch.stack([option.held_out_rates for option in options]).cpu()
    counts = folds.counts[folds.held_out].cpu()
    is_scored = ~counts.isnan() & member.likelihood.count_channels.cpu()
    has_spike = is_scored & (counts > 0)
    compared = folds.groups[0]
    return _Evidence(
        curves=[option.curves for option in options],
        spike_counts=counts[has_spike].double(),
        rates_at_spikes=rates[:, has_spike].double(),
        total_rates=torch.where(is_scored, rates, 0.0).sum((1, 2), dtype=torch.float64),
        compared_rates=rates[:, :, compared],
        compared_counts=counts[:, compared],
    )


def _shares(tried: list[_Tried]) -> np.ndarray:
    """Shape (members, options)."""
    rates = []
    totals = []
    for each in tried:
        rates.append(torch.cat([session.rates_at_spikes for session in each.evidence.values()], 1))
        totals.append(torch.stack([session.total_rates for session in each.evidence.values()]).sum(0))
    counts = torch.cat([session.spike_counts for session in tried[0].evidence.values()])
    return mixing_shares(torch.cat(rates), counts, torch.cat(totals)).numpy().reshape(len(tried), -1)


def mixing_shares(rates_at_spikes: Tensor, counts: Tensor, total_rates: Tensor, steps: int = MIXING_STEPS) -> Tensor:
    """The shares (J,) of J Poisson rates under which their sum best explains the `counts` (V,), by EM.

    Bins without a spike enter only through each option's `total_rates` (J,).
    """
    rates = rates_at_spikes + 1e-12
    shares = torch.ones_like(total_rates) / len(total_rates)
    for _ in range(steps):
        shares = shares * (rates @ (counts / (shares @ rates)) + 1e-12) / (total_rates + 1e-12)
    return shares / shares.sum()


def _pruned(shares: np.ndarray) -> np.ndarray:
    """(members, options), without the least of them, and with enough for the leader."""
    shares = shares.copy()
    leader_weight = shares[0].sum()
    if leader_weight < LEAST_LEADER_WEIGHT:
        shares[0] *= LEAST_LEADER_WEIGHT / leader_weight
    is_kept = shares > LEAST_SHARE
    is_kept[0, shares[0].argmax()] = True
    shares[~is_kept] = 0
    return shares / shares.sum()


def _attach_readouts(tried: _Tried, shares: np.ndarray) -> None:
    """With these `shares` of the member's options. A session that was passed over keeps what it has."""
    for number, view in enumerate(tried.member.sessions()):
        if number not in tried.evidence:
            view.likelihood.readout = view.likelihood.readout or Readout(())
            continue
        kept = []
        for curves, share in zip(tried.evidence[number].curves, shares.tolist(), strict=True):
            if curves is not None and share > 0:
                kept.append(curves._replace(share=share))
        view.likelihood.readout = Readout(tuple(kept))


def _gain(tried: list[_Tried], shares: np.ndarray) -> Gain:
    gain = Gain()
    for number, session in tried[0].evidence.items():
        rates = torch.cat([each.evidence[number].compared_rates for each in tried])
        mixed = torch.tensordot(torch.from_numpy(shares.ravel()).to(rates), rates, 1)
        gain = gain.plus(Gain.of(mixed, session.compared_counts))
    return gain


def _baseline(leader: GPSSM, sessions: dict[int, Series]) -> Gain:
    """Of Gaussian smoothing, on the units and bins of `_gain`."""
    views = leader.sessions()
    gain = Gain()
    for number, series in sessions.items():
        folds = Folds.of(views[number], series)
        hidden, *shown = folds.groups
        training = folds.training_counts(hidden)
        scored = folds.held_out_counts(hidden)
        gain = gain.plus(baseline_gain(folds.series.outputs, np.concatenate(shown), training, scored))
    return gain
