"""From a filter's history to smoothed samples, in batched PyTorch.

Backward simulation (Godsill, Doucet and West, 2004) draws a last state, and then each earlier one from the filter's
particles, with probability ∝ weight × p(the state already drawn | the particle). That costs O(N) for a path and row.
Here a path chooses among its own parent and those of a few random particles. The filter drew these parents by their
weights times their lookaheads, so a candidate's probability is

    ∝ p(the state already drawn | the parent) / the parent's lookahead

It is a Markov step that leaves the exact backward kernel invariant at O(1), and that simply keeps the parent when a
noiseless component rules the others out.

The fixed-lag smoother, which the paper's experiments use, takes for each row the ancestors of the particles some rows
later. It gives pairs of successive states, and no whole paths.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.auxiliary import DiagonalNormal
from gpssm_torch.smoothers.filtering import NextState, ParticleHistory, log_step_density, pick_steps
from gpssm_torch.smoothers.resampling import multinomial_indices, pick
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Sweep

CANDIDATES = 16  # parents, a path's own included. More come closer to independent paths, and cost in proportion


class StatePairs(NamedTuple):
    """The samples of a `Sweep`."""

    states: Tensor  # (B, S, T, D)
    successors: Tensor  # (B, S, T - 1, D)

    @staticmethod
    def of_paths(paths: Tensor) -> "StatePairs":
        return StatePairs(paths, paths[:, :, 1:])


def backward(model: MarkovModel, history: ParticleHistory, count: int, *, reselect: bool = True) -> Tensor:
    """`count` paths (B, S, T, D) by backward simulation. Without `reselect`, paths follow their ancestry."""
    index = multinomial_indices(history.log_weights[-1].softmax(-1), count)
    states = [pick(history.points[-1], index)]
    for t in range(len(history.parents), 0, -1):
        if reselect:
            index = _reselect(model, history, t, index, states[-1])
        index = pick(history.parents[t - 1], index)
        states.append(pick(history.points[t - 1], index))
    return torch.stack(states[::-1], 2)


def _reselect(model: MarkovModel, history: ParticleHistory, t: int, index: Tensor, states: Tensor) -> Tensor:
    """For paths at the particles `index` (B, S) of row t, with these `states`: the particles whose parents to take."""
    num_particles = history.points[t].shape[1]
    shape = (*index.shape, CANDIDATES - 1)
    others = seeds.integers(num_particles, shape, index.device)
    candidates = torch.cat([index.unsqueeze(-1), others], -1).flatten(1)  # (B, S CANDIDATES)

    targets = states.unsqueeze(2).expand(-1, -1, CANDIDATES, -1).flatten(1, 2)
    scores = log_step_density(_steps_from_parents(model, history, t, candidates), targets)
    if history.lookaheads:
        scores = scores - pick(history.lookaheads[t - 1], candidates)

    choices = multinomial_indices(scores.reshape(-1, CANDIDATES).softmax(-1), 1)
    return candidates.reshape(-1, CANDIDATES).gather(1, choices).reshape(index.shape)


def _steps_from_parents(model: MarkovModel, history: ParticleHistory, t: int, particles: Tensor) -> NextState:
    """The transition into row t from the parents of its `particles` (B, K)."""
    steps = history.steps[t - 1]
    if isinstance(steps, DiagonalNormal):
        return pick_steps(steps, particles)
    parents = pick(history.parents[t - 1], particles)
    step, _ = model.step(t - 1, pick(history.points[t - 1], parents))
    return step


def fixed_lag(history: ParticleHistory, count: int, lag: int) -> StatePairs:
    """For each row, the ancestors of `count` particles drawn `lag` rows later. All rows are traced back together."""
    points = torch.stack(history.points, 1)
    batch, num_rows, num_particles, _ = points.shape
    rows = torch.arange(num_rows, device=points.device)
    lagged_rows = (rows + lag).clamp_max(num_rows - 1)
    probabilities = torch.stack(history.log_weights, 1)[:, lagged_rows].softmax(-1)
    index = multinomial_indices(probabilities.flatten(0, 1), count).unflatten(0, (batch, num_rows))

    successor_index = index
    longest_distance = min(lag, num_rows - 1)
    if longest_distance > 0:
        parents = torch.stack(history.parents, 1).flatten(1)  # row t's particle n has its parent at (t − 1) N + n
        for distance in range(longest_distance, 0, -1):  # `index` is of particles that many rows ahead
            parent_rows = (rows + distance - 1).clamp_max(num_rows - 2)
            positions = parent_rows.unsqueeze(-1) * num_particles + index
            parent_index = parents.gather(1, positions.flatten(1)).reshape(index.shape)
            within_sequence = (rows + distance < num_rows).unsqueeze(-1)  # the others wait at the last row
            successor_index = index
            index = torch.where(within_sequence, parent_index, index)
    return StatePairs(_pick_in_rows(points, index), _pick_in_rows(points[:, 1:], successor_index[:, :-1]))


def _pick_in_rows(points: Tensor, index: Tensor) -> Tensor:
    """(B, S, T, D): the particles `index` (B, T, S) of `points` (B, T, N, D)."""
    return points.gather(2, index.unsqueeze(-1).expand(-1, -1, -1, points.shape[-1])).transpose(1, 2)


def as_sweep(history: ParticleHistory, samples: StatePairs | None) -> Sweep:
    """The history's diagnostics, with the samples if there are any."""
    last_points = history.points[-1]
    batch, num_particles, state_dim = last_points.shape
    log_evidence = torch.cat(history.log_evidence, 1)
    if samples is None:
        samples = StatePairs.of_paths(last_points.new_empty(batch, 0, log_evidence.shape[1], state_dim))
    ess = torch.cat(history.ess, 1) / num_particles
    # The copy is an ordinary tensor, even if the filter ran in inference mode.
    cloud = Cloud(last_points.clone(), history.log_weights[-1].log_softmax(-1))
    return Sweep(samples.states, samples.successors, log_evidence, ess, cloud)
