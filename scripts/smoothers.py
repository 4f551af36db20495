"""Accuracy against training time for each way to get q(x), on the kink and two plants."""

from collections.abc import Iterator

import numpy as np
from common import arguments, rmse, table, timed
from plant_data import free_run, task

import gpssm_torch as gpssm

SYSTEMS = ("kink", "dryer", "furnace")
STATES = gpssm.systems.kink(100_001, seed=1000).states


def run(system: str, smoother: str, seed: int) -> tuple[float, float]:
    settings = {"smoother": smoother, "seed": seed, "progress": False, "trainer": options.trainer}
    if system == "kink":
        model, seconds = timed(gpssm.fit, gpssm.systems.kink(500, seed).outputs, state_dim=1, **settings)
        return rmse(model.transition(STATES[:-1]).mean, STATES[1:]), seconds
    data = task(system, seed)
    model, seconds = timed(gpssm.fit, data.y, data.u, state_dim=data.state_dim, refine=False, **settings)
    return free_run(model, data, seed)[0], seconds


def rows() -> Iterator[list[str]]:
    for smoother in options.only:
        medians = (np.median([run(system, smoother, seed) for seed in range(options.seeds)], 0) for system in SYSTEMS)
        yield [f'`"{smoother}"`', *(f"{error:.3f} in {seconds:.0f} s" for error, seconds in medians)]


if __name__ == "__main__":
    options = arguments(__doc__, 3, ["particle", "kalman", "gibbs", "variational"])
    gpssm.fit(STATES[:60], state_dim=2, max_steps=1, progress=False)  # imports and compiles
    table(["`smoother`", *SYSTEMS], rows())
