"""Free-running simulation of one block of paths, each under a function of its own.

A function drawn by `gp/functions.py` is packed as its departure from the posterior mean. At z = (x, inputs),

    x' = mean(z) + linear (z, 1) + weights · k(z) + Σ heights cos 2π(frequencies · z + phases) + noise,

where k holds the covariances with the inducing points. The last three terms drive only the last G of the D states.
"""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.functions import cos_turns, normal, sqrt
from gpssm_torch.fused.gp import GPEvaluation, PackedGP, evaluate
from gpssm_torch.fused.lanes import Lanes, load, store
from gpssm_torch.fused.splicing import spliced
from gpssm_torch.runtime.jit import entry, inlined


class PackedFunctions(NamedTuple):
    """The functions of WIDTH paths, with F waves each. Angles are in turns."""

    weights: np.ndarray  # (G, M, WIDTH), less the posterior mean's
    frequencies: np.ndarray  # (F, P, WIDTH)
    phases: np.ndarray  # (F, WIDTH)
    heights: np.ndarray  # (F, G, WIDTH)
    linear: np.ndarray  # (D, P + 1, WIDTH), less the posterior mean's. Empty if the paths share their linear part


@inlined
def _add_dot(result: Lanes, coefficients: np.ndarray, row: int, x: np.ndarray, inputs: np.ndarray) -> Lanes:
    """result + coefficients[row] · z."""
    size = len(x)
    for p in range(size):
        result += load(coefficients, (row, p, 0)) * load(x, (p, 0))
    for p in range(len(inputs)):
        result += load(coefficients, (row, size + p, 0)) * inputs[p]
    return result


@spliced
def _advance(
    gp: PackedGP,
    step: GPEvaluation,
    functions: PackedFunctions,
    inputs: np.ndarray,
    noise_gain: float,
    x: np.ndarray,
    waves: np.ndarray,
    counter: np.ndarray,
) -> None:
    """Move x on by one row, under that row's `inputs` (U,)."""
    size = len(x)
    evaluate(gp, x, inputs, step)
    for f in range(len(waves)):
        angle = _add_dot(load(functions.phases, (f, 0)), functions.frequencies, f, x, inputs)
        store(waves, (f, 0), cos_turns(angle))
    for d in range(len(functions.linear)):
        with_offset = load(step.mean, (d, 0)) + load(functions.linear, (d, size + len(inputs), 0))
        store(step.mean, (d, 0), _add_dot(with_offset, functions.linear, d, x, inputs))

    integrators = size - len(functions.weights)
    for d in range(size):
        state = load(step.mean, (d, 0))
        if d >= integrators:
            g = d - integrators
            for m in range(len(gp.points)):
                state += load(functions.weights, (g, m, 0)) * load(step.covariances, (m, 0))
            for f in range(len(waves)):
                state += load(functions.heights, (f, g, 0)) * load(waves, (f, 0))
            state += noise_gain * sqrt(load(step.variance, (d, 0))) * normal(counter)
        store(x, (d, 0), state)


@entry
def run_paths(
    gp: PackedGP,
    step: GPEvaluation,
    functions: PackedFunctions,
    inputs: np.ndarray,
    noise_gain: float,
    x: np.ndarray,
    waves: np.ndarray,
    counter: np.ndarray,
    stop: np.ndarray,
    states: np.ndarray,
) -> None:
    """Fill `states` (paths, T, D) from x (D, WIDTH) at row 0. `waves` (F, WIDTH) is scratch space."""
    for t in range(len(inputs)):
        if stop[0]:
            return
        for s in range(len(states)):
            for d in range(len(x)):
                states[s, t, d] = x[d, s]
        _advance(gp, step, functions, inputs[t], noise_gain, x, waves, counter)
