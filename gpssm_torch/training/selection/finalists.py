"""The phase that takes a second look at a plant's best candidates.

On a short record, a flexible candidate can win by luck, so the finalists are fitted again from their starts. On a long
one they have seen only the pilot, so they go on to more and more rows, while fewer and fewer of them remain.
"""

from dataclasses import replace
from functools import partial

from gpssm_torch.training.refine.estimate import LONG_RECORD
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.rows import after_warm_up, standard_rows
from gpssm_torch.training.selection.candidates import (
    FEWEST_STEPS,
    LINEAR_WORK_FACTOR,
    LOOP,
    STEPS,
    WORK,
    Candidate,
    CandidateFactory,
    Job,
    run_all,
)
from gpssm_torch.training.selection.pool import Pool, Task
from gpssm_torch.training.selection.validation import in_sample

# Each of these trades time for accuracy.
SHORT_RECORD = 2000  # rows, up to which the finalists are checked again
FINALISTS = 4  # in the first round
FEWEST_FINALISTS = 2  # in later rounds, and where a check is dear
CHEAP_STEP = WORK / 500  # multiplications, below which a check is not dear
GROWTH = 6  # of the rows, from one round to the next
LAST_GROWTH = 1.5 * GROWTH  # a round takes all the rows if that is less than this
MOST_ROWS = 100_000

HOPELESS = 1.0  # a linear model so far behind in log error gets no weight, and is kept only for comparison
HOPELESS_STEPS = 2
REFIT_SHARE = 0.7  # of the rows, at least, that validation's refits see


def rounds(pool: Pool) -> list[Task]:
    """None at all for a record that is neither short nor longer than the pilot."""
    tasks = []
    if len(pool.factory.rows.first) <= SHORT_RECORD and pool.plan.states_open:
        tasks.append(Task("checking the finalists", partial(_recheck, pool)))
    most_rows = _affordable_rows(pool)
    num_rows = pool.most_pilot_rows
    while num_rows < most_rows:
        num_rows = most_rows if most_rows < LAST_GROWTH * num_rows else GROWTH * num_rows
        num_finalists = FEWEST_FINALISTS if tasks else FINALISTS
        tasks.append(Task(f"finalists on up to {num_rows} rows", partial(_continue, pool, num_rows, num_finalists)))
    return tasks


def _affordable_rows(pool: Pool) -> int:
    """As many as a linear model of the loop's size can take a short descent on."""
    loop = pool.loop
    linear = replace(loop, transition=Map.of(loop.transition.linear), emission=Map.of(loop.emission.linear))
    affordable = int(LINEAR_WORK_FACTOR * WORK / (2 * FEWEST_STEPS * linear.work))
    return min(sum(pool.series.lengths), MOST_ROWS, affordable)


def _is_flexible(candidate: Candidate) -> bool:
    return not candidate.estimate.is_linear and candidate.name != LOOP


def _recheck(pool: Pool) -> None:
    """Of the flexible candidates, only those that are checked again stay."""
    ranked = pool.ranked()
    leader = pool.leader_of(ranked)
    by_priority = ranked if leader is None else [leader, *ranked]
    lineages = list(dict.fromkeys(candidate.lineage for candidate in by_priority if _is_flexible(candidate)))
    step_work = pool.loop.work * len(pool.factory.rows.first)
    num_finalists = FINALISTS if step_work < CHEAP_STEP else FEWEST_FINALISTS
    jobs: list[Job] = []
    for lineage in lineages[:num_finalists]:
        relatives = [candidate for candidate in ranked if candidate.lineage == lineage]
        jobs.append(partial(pool.factory.rechecked, relatives))
    rechecked = run_all(jobs)
    if rechecked:
        pool.candidates = [candidate for candidate in ranked if not _is_flexible(candidate)] + rechecked


def _continue(pool: Pool, num_rows: int, num_finalists: int) -> None:
    """The best few, the leader and the best linear model go on to `num_rows` rows."""
    rows = standard_rows(pool.model, pool.series, num_rows)
    work = 2 * WORK if pool.finalist_rows is None else WORK
    factory = replace(pool.factory, rows=rows, steps=min(2 * STEPS, pool.settings.max_steps), work=work)
    ranked = pool.ranked()
    winner = ranked[0]
    best_linear = next((candidate for candidate in ranked if candidate.estimate.is_linear), None)
    best_few = [candidate for candidate in ranked if candidate.name != LOOP][:num_finalists]
    wanted = [*best_few, pool.leader_of(ranked), best_linear]
    finalists = {id(candidate): candidate for candidate in wanted if candidate is not None}

    jobs: list[Job] = []
    for candidate in finalists.values():
        if candidate.name == LOOP:
            jobs.append(partial(_loop_judged_again, factory, candidate))
        elif candidate is best_linear and candidate.error > winner.error + HOPELESS:
            jobs.append(partial(replace(factory, steps=min(factory.steps, HOPELESS_STEPS)).continued, candidate))
        else:
            jobs.append(partial(factory.continued, candidate))
    continued = run_all(jobs, in_turn=REFIT_SHARE * len(rows.first) >= LONG_RECORD)

    # A nonlinear winner that cannot afford these rows is better off as it is.
    only_linear_remain = all(candidate.estimate.is_linear for candidate in continued)
    winner_is_lost = only_linear_remain and not winner.estimate.is_linear
    if pool.leader_of(continued) is not None and not winner_is_lost:
        pool.candidates = continued
        pool.finalist_rows = num_rows


def _loop_judged_again(factory: CandidateFactory, loop: Candidate) -> list[Candidate]:
    """It has seen all the rows already, and so many that it cannot have fitted their noise."""
    index = after_warm_up(factory.rows)
    rows = factory.rows.take(index)
    states = loop.noises.filter(loop.estimate, factory.rows).states[index]
    estimate = loop.estimate.starting_at(states[rows.first])
    validation = in_sample(estimate, loop.noises, factory.make_scheme(rows))
    return [loop._replace(estimate=estimate, validation=validation)]
