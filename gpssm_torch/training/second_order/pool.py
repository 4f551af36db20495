"""Which candidates are tried."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gpssm_torch.training.second_order.candidates import Candidate, Workshop
from gpssm_torch.training.second_order.estimate import Estimate
from gpssm_torch.training.second_order.maps import Map
from gpssm_torch.training.second_order.noises import Noises
from gpssm_torch.training.second_order.seeds import regressed
from gpssm_torch.training.second_order.survey import likely_delays
from gpssm_torch.training.second_order.validation import FOLDS, inflated

LOOP = "the loop"

Job = Callable[[], list[Candidate]]


def from_loop(shop: Workshop, loop: Estimate, noises: Noises) -> list[Candidate]:
    """The loop's model as it is, and its refinements.

    The loop is too slow to repeat for each block. Its errors grow as validation makes its refinement's grow.
    """
    found, own = shop.both(f"GP, from {LOOP}", loop), shop.scheme.judge([(loop, noises)] * FOLDS)
    if found:
        own = inflated(own, shop.scheme.judge([(found[0].estimate, found[0].noises)] * FOLDS), found[0].verdict)
    return [Candidate(LOOP, loop, noises, own, loop), *found]


def linear_in_place(shop: Workshop, loop: Estimate) -> list[Candidate]:
    """Linear models in the loop's own coordinates."""
    z = loop.inputs_on(shop.rows)
    transition, emission = (regressed(Map.of(part.linear, part.free), z, part(z)) for part in loop.maps)
    return shop.both(f"linear, from {LOOP}", replace(loop, transition=transition, emission=emission))


def linear_jobs(shop: Workshop, size: int, larger: int) -> list[Job]:
    return [partial(shop.linear, max(larger, min(2 * size, 10)), -1), partial(shop.linear, size, 0)]


def nonlinear_jobs(shop: Workshop, size: int, larger: int, found: list[Candidate], try_delays: bool) -> list[Job]:
    """With `size` states, or a `larger` number. Some build on the linear candidates among those `found`."""
    jobs: list[Job] = []
    for count, own in ((larger, shop), (size + 1, shop.delayed((-1,) * shop.rows.inputs.shape[1]))):
        starts = own.starts(count)
        name = "derivatives" if "derivatives" in starts else next(iter(starts))
        jobs.append(partial(own.nonlinear, name, starts[name], True))
    starts = shop.starts(size)
    for name in [name for name in starts if name.startswith("subspace")][1:]:
        del starts[name]
    jobs += [partial(shop.nonlinear, name, start, name == "derivatives") for name, start in starts.items()]
    can_bend = not shop.dof  # a GP emission has Gaussian noise
    if linear := [c for c in found if c.estimate.is_linear and c.estimate.size == size and not c.estimate.feedback]:
        best = min(linear, key=lambda candidate: candidate.error).estimate
        jobs += [partial(shop.grown, best), *[partial(shop.bent, best)] * can_bend]
    if try_delays and max(delay := likely_delays(shop.rows)) > 0:  # too short to have been adopted for the whole model
        jobs.append(partial(shop.delayed(delay).linear, size, 0))
    return [*jobs, *[partial(shop.folded, size)] * can_bend]
