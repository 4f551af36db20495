"""The phases that try a plant's candidates on the pilot: linear ones first, and then nonlinear ones."""

from functools import partial

from gpssm_torch.training.refine.convert import noises_of
from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.selection.candidates import CandidateFactory, Job, run_all
from gpssm_torch.training.selection.pool import Pool
from gpssm_torch.training.selection.survey import likely_delays

MOST_DOUBLED_STATES = 10  # a linear candidate has twice the loop's states, up to so many


def try_linear(pool: Pool) -> None:
    """The loop's model, its refinements, and linear models."""
    factory = pool.factory
    size = pool.loop.size
    jobs: list[Job] = [partial(factory.from_loop, pool.loop, noises_of(pool.model))]
    if pool.plan.states_open:
        largest = max(_larger_size(pool), min(2 * size, MOST_DOUBLED_STATES))
        jobs.append(partial(factory.linear, largest))
        jobs.append(partial(factory.linear, size, short_horizon=True))
    else:
        jobs.append(partial(factory.linear_from_loop, pool.loop))
    pool.candidates = run_all(jobs)


def try_nonlinear(pool: Pool) -> None:
    """GPs from guessed states and from the best linear model. The states must be open."""
    factory = pool.factory
    size = pool.loop.size
    allows_gp_emission = not factory.dof  # its noise is Gaussian
    # With the next row's inputs, a state can express a nonlinear feedthrough.
    looking_ahead = factory.delayed((-1,) * pool.series.input_dim)
    jobs = [rotating_gp_job(factory, _larger_size(pool)), rotating_gp_job(looking_ahead, size + 1)]
    jobs += _gp_job_for_each_start(factory, size)
    linear = _best_linear_simulator(pool)
    if linear is not None:
        jobs.append(partial(factory.with_added_gp, linear))
        if allows_gp_emission:
            jobs.append(partial(factory.with_gp_emission, linear))
    if pool.settings.delay == "auto":
        delay = likely_delays(factory.rows)
        if max(delay) > 0:  # too short, or too doubtful, to have been adopted for the whole model
            jobs.append(partial(factory.delayed(delay).linear, size, short_horizon=True))
    if allows_gp_emission:
        jobs.append(partial(factory.from_wiener_start, size))
    pool.candidates += run_all(jobs)


def rotating_gp_job(factory: CandidateFactory, size: int) -> Job:
    """A GP whose states' axes rotate, from the outputs' derivatives if they make `size` states."""
    starts = factory.starts(size)
    name = "derivatives" if "derivatives" in starts else next(iter(starts))
    return partial(factory.nonlinear, name, starts[name], rotates=True)


def _gp_job_for_each_start(factory: CandidateFactory, size: int) -> list[Job]:
    """The subspace starts are so alike that the first stands for all."""
    starts = factory.starts(size)
    subspace_names = [name for name in starts if name.startswith("subspace")]
    names = [name for name in starts if name not in subspace_names[1:]]
    return [partial(factory.nonlinear, name, starts[name], rotates=name == "derivatives") for name in names]


def _larger_size(pool: Pool) -> int:
    """More states than the loop's. A nonlinearity can hide some from the survey, which tries linear models."""
    if pool.loop.size == 1 and pool.settings.state_dim == "auto":
        return 4
    return pool.loop.size + 2


def _best_linear_simulator(pool: Pool) -> Estimate | None:
    """Of the loop's size, and fitted to the free run."""
    for candidate in pool.ranked():
        estimate = candidate.estimate
        if estimate.is_linear and estimate.size == pool.loop.size and not estimate.feedback:
            return estimate
    return None
