"""Which candidates are tried."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gpssm_torch.training.refine.estimate import Estimate
from gpssm_torch.training.refine.initial import regressed
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.noises import Noises
from gpssm_torch.training.selection.candidates import Candidate, CandidateFactory
from gpssm_torch.training.selection.survey import likely_delays
from gpssm_torch.training.selection.validation import FOLDS, inflated

LOOP = "the loop"

Job = Callable[[], list[Candidate]]


def from_loop(factory: CandidateFactory, loop: Estimate, noises: Noises) -> list[Candidate]:
    """The loop's model as it is, and its refinements.

    The loop is too slow to repeat for each block. Its errors grow as validation makes its refinement's grow.
    """
    found, own = factory.both(f"GP, from {LOOP}", loop), factory.scheme.judge([(loop, noises)] * FOLDS)
    if found:
        own = inflated(own, factory.scheme.judge([(found[0].estimate, found[0].noises)] * FOLDS), found[0].validation)
    return [Candidate(LOOP, loop, noises, own, loop), *found]


def linear_in_place(factory: CandidateFactory, loop: Estimate) -> list[Candidate]:
    """Linear models in the loop's own coordinates."""
    z = loop.inputs_on(factory.rows)
    transition, emission = (regressed(Map.of(part.linear, part.free), z, part(z)) for part in loop.maps)
    return factory.both(f"linear, from {LOOP}", replace(loop, transition=transition, emission=emission))


def linear_jobs(factory: CandidateFactory, size: int, larger: int) -> list[Job]:
    return [partial(factory.linear, max(larger, min(2 * size, 10)), -1), partial(factory.linear, size, 0)]


def nonlinear_jobs(
    factory: CandidateFactory, size: int, larger: int, found: list[Candidate], try_delays: bool
) -> list[Job]:
    """With `size` states, or a `larger` number. Some build on the linear candidates among those `found`."""
    jobs: list[Job] = []
    for count, own in ((larger, factory), (size + 1, factory.delayed((-1,) * factory.rows.inputs.shape[1]))):
        starts = own.starts(count)
        name = "derivatives" if "derivatives" in starts else next(iter(starts))
        jobs.append(partial(own.nonlinear, name, starts[name], True))
    starts = factory.starts(size)
    for name in [name for name in starts if name.startswith("subspace")][1:]:
        del starts[name]
    jobs += [partial(factory.nonlinear, name, start, name == "derivatives") for name, start in starts.items()]
    can_bend = not factory.dof  # a GP emission has Gaussian noise
    if linear := [c for c in found if c.estimate.is_linear and c.estimate.size == size and not c.estimate.feedback]:
        best = min(linear, key=lambda candidate: candidate.error).estimate
        jobs += [partial(factory.grown, best), *[partial(factory.bent, best)] * can_bend]
    if (
        try_delays and max(delay := likely_delays(factory.rows)) > 0
    ):  # too short to have been adopted for the whole model
        jobs.append(partial(factory.delayed(delay).linear, size, 0))
    return [*jobs, *[partial(factory.folded, size)] * can_bend]
