"""Free-run forecasts of real and simulated plants. The parts are ours, auto, peers, simulated and large."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import plant_peers as peers
from common import arguments, table, timed
from plant_data import LARGE, PLANTS, SIMULATED, error, free_run, task

import gpssm_torch as gpssm

HEADER = ["Plant", "Error (worst)", "In the band", "Width", "Fit (s)", "ARX", "NARX"]


def figure(value: float) -> str:
    if not value < 1e3:
        return "Unstable"
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def measure(name: str, **settings: Any) -> np.ndarray:
    """The error, cover, width and seconds (seeds, 4)."""
    runs = []
    for seed in range(options.seeds):
        data, common = task(name, seed), {"seed": seed, "progress": False, "trainer": options.trainer}
        model, seconds = timed(gpssm.fit, data.y, data.u, **{"state_dim": data.state_dim} | common | settings)
        runs.append((*free_run(model.to(options.device), data, seed), seconds))
    return np.array(runs)


def cells(name: str, runs: np.ndarray) -> list[str]:
    middle, cover, width, seconds = np.median(runs, 0)
    return [name, f"{figure(middle)} ({figure(runs[:, 0].max())})", f"{cover:.0%}", f"{width:.2f}", f"{seconds:.0f}"]


def recorded(names: Iterable[str], **settings: Any) -> Iterator[list[str]]:
    results = []
    for name in (name for name in names if name in (options.names or [name])):
        data, runs = task(name, 0), measure(name, **settings)
        baselines = [error(data, peer(data)) for peer in (peers.arx, peers.narx)]
        results.append([*np.median(runs, 0), *baselines])
        yield [*cells(name, runs), *map(figure, baselines)]
    if len(results) > 1:
        errors, cover, width, seconds, linear, polynomial = np.transpose(results)
        ratio = np.exp(np.log(errors / np.minimum(linear, polynomial)).mean())
        yield [
            "All",
            f"{ratio:.2f} of the better baseline",
            f"{cover.mean():.0%}",
            f"{np.median(width):.2f}",
            f"{seconds.sum():.0f}",
            "",
            "",
        ]


def simulated() -> Iterator[list[str]]:
    for name, settings in [*((name, {}) for name in SIMULATED), ("sensor", {"likelihood": "gp"})]:
        linear = np.median(
            [error(data, peers.arx(data)) for data in (task(name, seed) for seed in range(options.seeds))]
        )
        yield [*cells(name + ", GP emission" * bool(settings), measure(name, **settings)), figure(linear)]


def time_to_reach(data: Any, target: float) -> float:
    """Seconds of the shortest of three fits that errs no more than `target`, or NaN."""
    for budget in ({"max_steps": 3}, {"max_steps": 10}, {}):
        model, seconds = timed(gpssm.fit, data.y, data.u, state_dim=data.state_dim, progress=False, **budget)
        if free_run(model, data, 0)[0] <= target:
            return seconds
    return np.nan


def peer() -> Iterator[list[str]]:
    for name in (name for name in PLANTS if name in (options.names or [name])):
        data = task(name, 0)
        runs = [timed(peers.jax_sysid, data, nonlinear) for nonlinear in (False, True)]
        results = [(error(data, means), seconds) for means, seconds in runs]
        target, allowed = min(result for result in results if np.isfinite(result[0]))
        share = time_to_reach(data, target) / allowed
        yield [
            name,
            *(f"{figure(value)} in {seconds:.0f} s" for value, seconds in results),
            "Never" if np.isnan(share) else f"{share:.2f}",
        ]


if __name__ == "__main__":
    parts = {
        "ours": (HEADER, partial(recorded, PLANTS)),
        "auto": (HEADER, partial(recorded, PLANTS, state_dim="auto")),
        "peers": (["Plant", "jax-sysid, linear", "jax-sysid, network", "Our time to its better error"], peer),
        "simulated": (HEADER[:-1], simulated),
        "large": (HEADER, partial(recorded, LARGE)),
    }
    options = arguments(__doc__, 3, list(parts), names=[*PLANTS, *LARGE])
    warnings.simplefilter("ignore")
    y, _, u = gpssm.systems.spring(60)
    gpssm.fit(y, u, state_dim=2, max_steps=1, progress=False)  # imports and compiles
    for part in options.only:
        table(parts[part][0], parts[part][1]())
