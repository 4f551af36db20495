"""Recovery of online learning after the kink moves from 4 to 2 in mid-stream, with and without forgetting."""

import copy

import numpy as np
from common import arguments, rmse, table

import gpssm_torch as gpssm

CHECKS = (0, 500, 1000, 3000)  # rows after the change
FORGETTING = (1.0, 0.998, 0.99)


def moved_kink(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The kink system, two lower throughout, is the same system with its kink at 2."""
    outputs, states, _ = gpssm.systems.kink(steps, seed)
    return outputs - 2, states - 2


def errors(seed: int) -> list[list[float]]:
    before, after = gpssm.systems.kink(5000, seed).outputs, moved_kink(CHECKS[-1], 100 + seed)[0]
    states, results = moved_kink(20_001, 1000)[1], []
    trained = gpssm.fit(before[:500], state_dim=1, seed=seed, progress=False)
    for forgetting in FORGETTING:
        model = copy.deepcopy(trained)
        model.update(before[500:], forgetting=forgetting)
        results.append([])
        for chunk in np.split(after, CHECKS)[:-1]:
            if len(chunk):
                model.update(chunk, forgetting=forgetting)
            results[-1].append(rmse(model.transition(states[:-1]).mean, states[1:]))
    return results


if __name__ == "__main__":
    medians = np.median([errors(seed) for seed in range(arguments(__doc__, 10).seeds)], 0)
    rows = ([factor, *(f"{error:.2f}" for error in row)] for factor, row in zip(FORGETTING, medians, strict=True))
    table(["`forgetting`", *(f"{rows} rows after" for rows in CHECKS)], rows)
