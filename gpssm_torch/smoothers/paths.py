"""From a filter's trace to smoothed samples, in batched PyTorch."""

import torch
from torch import Tensor

from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.filtering import Move, Trace, draw_indices, log_step_density, pick, pick_steps
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Sweep

CANDIDATES = 16


def _other_parents(model: MarkovModel, trace: Trace, t: int, candidates: Tensor) -> Move:
    """The transition into row t from the parents of the particles `candidates` (B, K)."""
    if isinstance(step := trace.steps[t - 1], tuple):
        return pick_steps(step, candidates)
    return model.step(t - 1, pick(trace.points[t - 1], pick(trace.parents[t - 1], candidates)))[0]


def backward(model: MarkovModel, trace: Trace, count: int, *, reselect: bool = True) -> tuple[Tensor, Tensor]:
    """Backward simulation at O(1) per path and row: each path chooses among its own parent and a few random ones.

    That is a Markov step which leaves the exact backward kernel invariant, and which simply keeps the parent when a
    noiseless component rules the others out. Without `reselect`, paths follow their ancestry.
    """
    index = draw_indices(trace.log_weights[-1].softmax(-1), count)
    rows = [pick(trace.points[-1], index)]
    for t in range(len(trace.parents), 0, -1):
        if reselect:
            others = torch.randint(
                trace.points[t].shape[1],
                (*index.shape, CANDIDATES - 1),
                device=index.device,
                generator=seeds.generator(),
            )
            candidates = torch.cat([index.unsqueeze(-1), others], -1).flatten(1)
            target = rows[-1].unsqueeze(2).expand(-1, -1, CANDIDATES, -1).flatten(1, 2)
            score = log_step_density(_other_parents(model, trace, t, candidates), target)
            score = (score - pick(trace.lookaheads[t - 1], candidates) if trace.lookaheads else score).reshape(
                -1, CANDIDATES
            )
            choice = draw_indices(score.softmax(-1), 1)
            index = candidates.reshape(-1, CANDIDATES).gather(1, choice).reshape(index.shape)
        index = pick(trace.parents[t - 1], index)
        rows.append(pick(trace.points[t - 1], index))
    states = torch.stack(rows[::-1], 2)
    return states, states[:, :, 1:]


def fixed_lag(trace: Trace, count: int, lag: int) -> tuple[Tensor, Tensor]:
    """For each row, the ancestors of particles drawn `lag` rows later. All rows are traced back together."""
    points = torch.stack(trace.points, 1)
    batch, steps = points.shape[:2]
    rows = torch.arange(steps, device=points.device)
    source = (rows + lag).clamp_max(steps - 1)
    weights = torch.stack(trace.log_weights, 1)[:, source].softmax(-1)
    index = later = draw_indices(weights.flatten(0, 1), count).unflatten(0, (batch, steps))
    parents = torch.stack(trace.parents, 1).flatten(1) if trace.parents else index
    for distance in range(min(lag, steps - 1), 0, -1):
        place = (rows + distance - 1).clamp_max(steps - 2).unsqueeze(-1) * points.shape[2] + index
        moved = parents.gather(1, place.flatten(1)).reshape(index.shape)
        later, index = index, torch.where((rows + distance < steps).unsqueeze(-1), moved, index)

    def take(source: Tensor, chosen: Tensor) -> Tensor:
        return source.gather(2, chosen.unsqueeze(-1).expand(-1, -1, -1, source.shape[-1])).transpose(1, 2)

    return take(points, index), take(points[:, 1:], later[:, :-1])


def finish(trace: Trace, samples: tuple[Tensor, Tensor] | None) -> Sweep:
    """The trace's diagnostics, with the samples if there are any."""
    last, log_evidence = trace.points[-1], torch.cat(trace.log_evidence, 1)
    if samples is None:
        none = last.new_empty(len(last), 0, log_evidence.shape[1], last.shape[-1])
        samples = none, none[:, :, 1:]
    return Sweep(
        *samples,
        log_evidence,
        torch.cat(trace.ess, 1) / last.shape[1],
        Cloud(last.clone(), trace.log_weights[-1].log_softmax(-1)),
    )
