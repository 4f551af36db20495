"""Free-running simulation of one block of paths, each under a function of its own."""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.functions import cos_turns, normal, sqrt
from gpssm_torch.fused.gp import Moments, PackedGP, evaluate
from gpssm_torch.fused.lanes import load, store
from gpssm_torch.runtime.jit import entry


class PackedFunctions(NamedTuple):
    """`functions.Functions` for WIDTH paths, with angles in turns."""

    weights: np.ndarray  # (G, M, WIDTH), less the posterior mean's
    frequencies: np.ndarray  # (F, P, WIDTH)
    phases: np.ndarray  # (F, WIDTH)
    heights: np.ndarray  # (F, G, WIDTH)
    linear: np.ndarray  # (D or 0, P + 1, WIDTH), likewise


@entry
def run_paths(
    gp: PackedGP,
    moments: Moments,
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
    size = len(x)
    integrators = size - len(functions.weights)
    for t in range(len(inputs)):
        if stop[0]:
            return
        for s in range(len(states)):
            for d in range(size):
                states[s, t, d] = x[d, s]
        evaluate(gp, x, inputs[t], moments)
        for f in range(len(waves)):
            angle = load(functions.phases, (f, 0))
            for p in range(size):
                angle += load(functions.frequencies, (f, p, 0)) * load(x, (p, 0))
            for p in range(inputs.shape[1]):
                angle += load(functions.frequencies, (f, size + p, 0)) * inputs[t, p]
            store(waves, (f, 0), cos_turns(angle))
        for d in range(len(functions.linear)):
            change = load(moments.mean, (d, 0)) + load(functions.linear, (d, size + inputs.shape[1], 0))
            for p in range(size):
                change += load(functions.linear, (d, p, 0)) * load(x, (p, 0))
            for p in range(inputs.shape[1]):
                change += load(functions.linear, (d, size + p, 0)) * inputs[t, p]
            store(moments.mean, (d, 0), change)
        for d in range(size):
            value = load(moments.mean, (d, 0))
            if d >= integrators:
                for m in range(len(gp.points)):
                    value += load(functions.weights, (d - integrators, m, 0)) * load(moments.covariances, (m, 0))
                for f in range(len(waves)):
                    value += load(functions.heights, (f, d - integrators, 0)) * load(waves, (f, 0))
                value += noise_gain * sqrt(load(moments.variance, (d, 0))) * normal(counter)
            store(x, (d, 0), value)
