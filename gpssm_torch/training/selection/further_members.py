"""A population's further members: larger than the leader, with nearly linear dynamics, and trained only briefly.

A longer run predicts hidden units no better, since the loadings of sparse units soon begin to fit their noise.
"""

from dataclasses import replace

import torch

from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.schedule import Schedule
from gpssm_torch.training.selection.pool import Pool
from gpssm_torch.training.starts.search import search_for_start

# Each of these trades time for accuracy.
FEWEST_STATES = 8
MOST_STATES = 24  # a filter's cost is cubic in them
STATES_PER_UNIT = 2 / 3  # with more, a state is hardly other than one unit's own rate
LEAST_GROWTH = 1.2  # a member that is nearly as small as the last would err in the same ways
STEPS = 24
INDUCING_POINTS = 2  # a GP in the dynamics helps forecasts a little, and hidden units not at all
SEGMENT_ROWS = 100
BUFFER_ROWS = 10

KEPT_MEMORY = 0.7  # the share of one session's dynamics with which several begin

MEMBER_STREAM = 2  # of random numbers, beside the loop's and the search's


def further_sizes(leader_size: int, num_units: int) -> list[int]:
    """Each is twice the one before, as far as the units allow. After a leader that is already large, one of half."""
    largest = min(MOST_STATES, int(STATES_PER_UNIT * num_units))
    sizes = []
    size = leader_size
    while largest >= LEAST_GROWTH * size:
        size = min(max(2 * size, FEWEST_STATES), largest)
        sizes.append(size)
    if not sizes and leader_size > 1:
        sizes.append(leader_size // 2)
    return sizes


def trained_member(pool: Pool, size: int) -> GPSSM:
    """A member of `size` states, on the leader's device."""
    leader = pool.model
    series = pool.series
    settings = replace(pool.settings, state_dim=size, num_inducing=INDUCING_POINTS)
    if settings.smoother != "parallel":  # particles degenerate with so many states
        settings = replace(settings, smoother="auto", num_particles=None, lag=None, proposal="adapted")
    if max(series.lengths) > 3 * SEGMENT_ROWS:
        settings = replace(settings, mode="svi", segment_length=SEGMENT_ROWS, buffer=BUFFER_ROWS)
    setup = search_for_start(series, settings, None, leader.device.type == "cpu", lambda _: None, brief=True)
    if series.sessions is not None:
        _loosen(setup.model.transition)
    member = setup.model.to(leader.device, leader.dtype)

    learner = Learner(member, setup.smoother, settings)
    optimizer = learner.make_optimizer()
    schedule = Schedule(setup.segments is not None, min(STEPS, settings.max_steps))
    with torch.enable_grad():
        while not schedule.done:
            seed = derive_seed(settings.seed, MEMBER_STREAM, size, schedule.step)
            if setup.segments is None:
                minibatch = segments.everything(series)
            else:
                minibatch = segments.random_segments(series, setup.segments, seed)
            step_sizes = (schedule.rho(), schedule.lambda_share())
            schedule.record(learner.step(series, minibatch, step_sizes, seed, optimizer).bound)
    member.zero_grad()
    return member


@torch.no_grad()
def _loosen(transition: Transition) -> None:
    """Shorten the states' memory, and keep their unit variance.

    The dynamics begin as one session's. If those are slow, they smooth away what is quick in the other sessions, and
    the next step then finds them slower still. From dynamics that are too quick, the loop soon recovers.
    """
    transition.linear[:, : transition.state_dim] *= KEPT_MEMORY
    noise = KEPT_MEMORY**2 * transition.log_noise.exp() + 1 - KEPT_MEMORY**2
    transition.log_noise.copy_(noise.log())
