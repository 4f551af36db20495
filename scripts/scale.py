"""Time and peak memory as the data grow, each size in a new process. The parts are long, growth, crowd and sessions."""

import multiprocessing
import resource
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, table, timed

import gpssm_torch as gpssm

SESSION_UNITS = 800
USUAL = {
    "plant": {"rows": 400, "trials": 2, "channels": 2, "inputs": 2},
    "population": {"rows": 50, "trials": 40, "channels": 40},
}


def peak() -> float:
    """This process's, in GiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def apart(job: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


def plant(rows: int, trials: int, channels: int, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """A stiffening spring seen through mixtures of its states, with further inputs that do nothing."""
    rng, (_, states, force) = np.random.default_rng(0), gpssm.systems.spring(rows * trials)
    y = states @ rng.standard_normal((2, channels)) + 0.05 * rng.standard_normal((len(states), channels))
    u = np.c_[force, rng.standard_normal((len(states), inputs - 1))]
    return y.reshape(trials, rows, -1), u.reshape(trials, rows, -1)


def population(rows: int, trials: int, channels: int) -> tuple[np.ndarray]:
    return (gpssm.systems.population(rows * trials, units=channels).outputs.reshape(trials, rows, -1),)


def measure_long(steps: int, device: str, trainer: dict[str, str]) -> list[str]:
    gpssm.fit(gpssm.systems.kink(50).outputs, state_dim=1, max_steps=1, progress=False)  # imports and compiles
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "y.npy", gpssm.systems.kink(steps).outputs)
        y = np.load(Path(folder) / "y.npy", mmap_mode="r")
        model, fitting = timed(gpssm.fit, y, state_dim=1, progress=False, trainer=trainer)
        scoring, smoothing = timed(model.to(device).log_prob, y)[1], timed(model.smooth, y)[1]
    each = 1e3 * fitting / len(model.record["bound"])
    return [f"{steps:,}", f"{fitting:.1f}", f"{each:.0f}", f"{scoring:.1f}", f"{smoothing:.1f}", f"{peak():.2f}"]


def measure_fit(kind: str, sizes: dict[str, int], settings: dict[str, Any]) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    make: Any = plant if kind == "plant" else population
    fit = partial(gpssm.fit, likelihood="gaussian" if kind == "plant" else "poisson", progress=False)
    fit(*make(**USUAL[kind]), state_dim=2, max_steps=1)  # imports and compiles
    return timed(fit, *make(**sizes), **settings)[1], peak()


def measure_sessions(count: int, settings: dict[str, Any]) -> list[str]:
    """Each session has units of its own, 200 trials of 40 bins, and the same dynamics."""
    warnings.simplefilter("ignore")
    fit = partial(gpssm.fit, likelihood="poisson", progress=False)
    fit(*population(**USUAL["population"]), state_dim=2, max_steps=1)  # imports and compiles
    trials = []
    rng = np.random.default_rng(0)
    all_states = gpssm.systems.population(count * 200 * 40, units=1).states
    for session, states in enumerate(np.split(all_states / all_states.std(), count)):
        loadings = 0.3 * rng.standard_normal((states.shape[1], SESSION_UNITS))
        counts = rng.poisson(np.exp(states @ loadings + rng.normal(-1.1, 0.5, SESSION_UNITS))).astype(np.uint8)
        names = [f"{session}/{unit}" for unit in range(SESSION_UNITS)]
        trials += [pd.DataFrame(trial, columns=names) for trial in counts.reshape(200, 40, -1)]
    model, seconds = timed(fit, trials, **settings)
    return [str(count), str(len(model.record["bound"])), f"{seconds:.0f}", f"{peak():.2f}"]


def sessions() -> Iterator[list[str]]:
    return (apart(measure_sessions, count, {"trainer": options.trainer}) for count in (5, 20))


def long() -> Iterator[list[str]]:
    return (apart(measure_long, steps, options.device, options.trainer) for steps in (100_000, 1_000_000))


def growth() -> Iterator[list[str]]:
    for kind, usual in USUAL.items():
        settings = {"state_dim": 2 if kind == "plant" else 8, "trainer": options.trainer}
        seconds, memory = apart(measure_fit, kind, usual, settings)
        yield [f"A {kind}", f"{seconds:.1f} s", f"{memory:.2f} GiB"]
        for name, size in usual.items():
            grown = apart(measure_fit, kind, usual | {name: 10 * size}, settings)
            yield [f"With {10 * size:,} {name}", f"{grown[0] / seconds:.1f}×", f"{grown[1] / memory:.1f}×"]


def crowd() -> Iterator[list[str]]:
    sizes = {"rows": 100, "trials": 2000, "channels": 500}
    for name, own in {
        "The defaults": {},
        "A GPU's smoother, 10 steps": {"smoother": "parallel", "max_steps": 10},
    }.items():
        settings = {"state_dim": 16, "trainer": options.trainer} | own
        seconds, memory = apart(measure_fit, "population", sizes, settings)
        yield [name, f"{seconds:.0f}", f"{memory:.1f}"]


if __name__ == "__main__":
    parts = {
        "long": (["T", "`fit` (s)", "Per step (ms)", "`log_prob` (s)", "`smooth` (s)", "Peak memory (GiB)"], long),
        "growth": (["Data", "Time", "Peak memory"], growth),
        "crowd": (["Settings", "`fit` (s)", "Peak memory (GiB)"], crowd),
        "sessions": (["Sessions", "Steps", "`fit` (s)", "Peak memory (GiB)"], sessions),
    }
    options = arguments(__doc__, 1, list(parts))
    for part in options.only:
        table(parts[part][0], parts[part][1]())
