"""The phase for a population: members of other sizes, a readout for each, and their weights.

No one number of states suits all the units, and a larger model errs in other ways than a smaller one. So further
members, with nearly linear dynamics, take a short run of the paper's loop. Every member then offers its emission and
some tuning curves. All these options are mixed, in the shares that best explain spikes whose units and bins were held
out. A member's weight is the sum of its options' shares.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.evaluation.cosmoothing import Gain, baseline_gain
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import stop_flag
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.readout import Readout, TuningCurves
from gpssm_torch.ssm.record import CoSmoothing
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.recovery import TrainingError
from gpssm_torch.svi.schedule import Schedule
from gpssm_torch.training.selection.pool import Pool
from gpssm_torch.training.selection.tuning_curves import Folds, readout_options
from gpssm_torch.training.starts.search import search_for_start
from gpssm_torch.training.starts.smoother_choice import asks_for_particles

# The further members. Each of these trades time for accuracy.
SIZES = (16, 8, 24)  # by preference
MOST_FURTHER_MEMBERS = 2
UNITS_PER_STATE = 2  # with fewer, a state is hardly more than one unit's own rate
STEPS = 24
INDUCING_POINTS = 2  # a GP in the dynamics helps forecasts a little, and hidden units not at all
SEGMENT_ROWS = 100
BUFFER_ROWS = 10
MEMBER_STREAM = 2  # of random numbers, beside the loop's and the search's

MIXING_STEPS = 50  # of EM, from equal shares. So few keep the shares of options that do equally well near equal
LEAST_SHARE = 0.03  # an option with less is not worth its time in every verb
LEAST_LEADER_WEIGHT = 0.1  # the states and the transition that users see must have a part in what is predicted


class _Evidence(NamedTuple):
    """What one session says about J options."""

    curves: list[TuningCurves | None]
    spike_counts: Tensor  # (V,): the held-out counts that are not zero
    rates_at_spikes: Tensor  # (J, V)
    total_rates: Tensor  # (J,), over all the held-out counts
    first_group_rates: Tensor  # (J, held-out rows, K), of the units on which the baseline is compared
    first_group_counts: Tensor
    baseline: Gain


def mix_population(pool: Pool) -> None:
    """Make the pool's model the leader of a mixture, in place."""
    leader = pool.model
    members = [leader, *_further_members(pool)]
    evidence = [_weigh(members, pool.series)]
    shares = mixing_shares(
        torch.cat([session.rates_at_spikes for session in evidence], 1),
        torch.cat([session.spike_counts for session in evidence]),
        torch.stack([session.total_rates for session in evidence]).sum(0),
    )
    shares = _pruned(shares.cpu().numpy().reshape(len(members), -1))

    weights = shares.sum(1)
    kept = np.flatnonzero(weights)
    options_per_member = shares.shape[1]
    for k in kept:
        options = slice(k * options_per_member, (k + 1) * options_per_member)
        members[k].likelihood.readout = _readout(evidence[0].curves[options], shares[k] / weights[k])
        if k > 0 or not asks_for_particles(pool.settings):
            members[k].smoother = KalmanSmoother(leader.backend)
    leader.mixture = Mixture(tuple(members[k] for k in kept), weights[None, kept])
    pool.co_smoothing = _scores(members, shares, evidence)


def further_sizes(leader_size: int, num_units: int, most: int) -> list[int]:
    largest = num_units // UNITS_PER_STATE
    sizes = dict.fromkeys(min(size, largest) for size in SIZES)
    return [size for size in sizes if size != leader_size][: min(most, MOST_FURTHER_MEMBERS)]


def _further_members(pool: Pool) -> list[GPSSM]:
    if not pool.plan.states_open:
        return []
    leader = pool.model
    num_units = int(leader.likelihood.count_channels.sum())
    members = []
    for size in further_sizes(leader.transition.state_dim, num_units, pool.settings.members - 1):
        try:
            members.append(_trained(pool, size))
        except TrainingError:  # the others serve without it
            continue
    return members


def _trained(pool: Pool, size: int) -> GPSSM:
    """A member of `size` states, on the leader's device."""
    leader = pool.model
    series = pool.series
    smoother = "parallel" if pool.settings.smoother == "parallel" else "auto"
    settings = replace(pool.settings, state_dim=size, num_inducing=INDUCING_POINTS, smoother=smoother)
    settings = replace(settings, num_particles=None, lag=None, proposal="adapted")
    if max(series.lengths) > 3 * SEGMENT_ROWS:
        settings = replace(settings, mode="svi", segment_length=SEGMENT_ROWS, buffer=BUFFER_ROWS)
    setup = search_for_start(series, settings, None, leader.device.type == "cpu", lambda _: None, brief=True)
    member = setup.model.to(leader.device, leader.dtype)

    learner = Learner(member, setup.smoother, settings)
    optimizer = learner.make_optimizer()
    schedule = Schedule(setup.segments is not None, min(STEPS, settings.max_steps))
    with torch.enable_grad():
        while not schedule.done and not stop_flag()[0]:
            seed = derive_seed(settings.seed, MEMBER_STREAM, size, schedule.step)
            if setup.segments is None:
                minibatch = segments.everything(series)
            else:
                minibatch = segments.random_segments(series, setup.segments, seed)
            step_sizes = (schedule.rho(), schedule.lambda_share())
            schedule.record(learner.step(series, minibatch, step_sizes, seed, optimizer).bound)
    member.zero_grad()
    return member


def _weigh(members: list[Member], series: Series) -> _Evidence:
    """The options of single-session `members`."""
    folds = Folds.of(members[0], series)
    options = [option for member in members for option in readout_options(member, folds)]
    counts = folds.counts[folds.held_out]
    is_scored = ~counts.isnan() & members[0].likelihood.count_channels
    has_spike = is_scored & (counts > 0)
    rates = torch.stack([option.held_out_rates for option in options])

    hidden, *shown = folds.groups
    training_counts = folds.training_counts(hidden)
    baseline = baseline_gain(
        folds.series.outputs, np.concatenate(shown), training_counts, folds.held_out_counts(hidden)
    )
    return _Evidence(
        curves=[option.curves for option in options],
        spike_counts=counts[has_spike].double(),
        rates_at_spikes=rates[:, has_spike].double(),
        total_rates=torch.where(is_scored, rates, 0.0).sum((1, 2), dtype=torch.float64),
        first_group_rates=rates[:, :, hidden],
        first_group_counts=counts[:, hidden],
        baseline=baseline,
    )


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


def _readout(options: list[TuningCurves | None], shares: np.ndarray) -> Readout:
    kept = []
    for curves, share in zip(options, shares.tolist(), strict=True):
        if curves is not None and share > 0:
            kept.append(curves._replace(share=share))
    return Readout(tuple(kept))


def _scores(members: list[GPSSM], shares: np.ndarray, evidence: list[_Evidence]) -> CoSmoothing:
    gain = Gain()
    baseline = Gain()
    for session in evidence:
        rates = session.first_group_rates
        mixed = torch.tensordot(torch.from_numpy(shares.ravel()).to(rates), rates, 1)
        gain = gain.plus(Gain.of(mixed, session.first_group_counts))
        baseline = baseline.plus(session.baseline)
    return {
        "bits_per_spike": gain.bits_per_spike,
        "baseline": baseline.bits_per_spike,
        "state_dims": [member.transition.state_dim for member in members],
        "weights": shares.sum(1).tolist(),
    }
