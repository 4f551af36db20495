"""Online learning after a change in mid-stream, against a fresh fit, and on a stream that does not change."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import arguments, table
from scipy.signal import lfilter

import gpssm_torch as gpssm

MEMORY, BEFORE, TEST = 500, 1000, 5000  # rows
LONG_STREAM = 1_000_000


def kink(steps: int, seed: int, at: float = 4.0, process: float = 1.0, sensor: float = 1.0) -> tuple[np.ndarray, None]:
    rng, x = np.random.default_rng(seed), [0.0]
    for noise in (process * rng.standard_normal(steps - 1)).tolist():
        x.append((x[-1] + 1 if x[-1] < at else 5 * at + 1 - 4 * x[-1]) + noise)
    return np.array(x) + sensor * rng.standard_normal(steps), None


def spring(
    steps: int, seed: int, gain: float = 1.0, cubic: float = 1.0, sensor: float = 0.03
) -> tuple[np.ndarray, np.ndarray]:
    rng, x, v, path = np.random.default_rng(seed), 0.0, 0.0, []
    force = lfilter([0.6], [1, -0.8], rng.standard_normal(steps))
    for u, noise in zip(force.tolist(), (0.01 * rng.standard_normal(steps)).tolist(), strict=True):
        path.append(x)
        v += 0.3 * (gain * u - 0.6 * v - x - cubic * x**3) + noise
        x += 0.3 * v
    return np.array(path) + sensor * rng.standard_normal(steps), force


SYSTEMS: dict[str, tuple[Any, int, list[dict[str, float]]]] = {
    "kink": (kink, 1, [{}, {"at": 2}, {"process": 2}, {"process": 0.4}, {"sensor": 3}, {"sensor": 0.3}]),
    "spring": (spring, 2, [{}, {"gain": 2}, {"gain": 1.15}, {"cubic": 0}, {"sensor": 0.15}, {"sensor": 0.01}]),
}


def changes(name: str) -> Iterator[list[str]]:
    system, size, cases = SYSTEMS[name]
    trained = [
        gpssm.fit(*system(500, seed), state_dim=size, seed=seed, progress=False) for seed in range(options.seeds)
    ]
    for change in cases:
        gaps, rows = [], []
        for seed, model in enumerate(map(copy.deepcopy, trained)):
            after, test = system(5 * MEMORY, 200 + seed, **change), system(TEST, 1000, **change)
            for chunk in (system(BEFORE, 100 + seed), after):
                model.update(*chunk, forgetting=1 - 1 / MEMORY, new_sequence=True)
            fresh = gpssm.fit(*after, state_dim=size, seed=seed, progress=False)
            gaps.append(float((fresh.log_prob(*test) - model.log_prob(*test))[10:].mean()))
            rows.append(" and ".join(str(row - BEFORE) for row in model.record.get("changes", ())) or "none")
        what = ", ".join(f"{key} = {value}" for key, value in change.items()) or "nothing"
        yield [what, f"{np.median(gaps):.3f} ({max(gaps):.3f})", "; ".join(rows)]


def steady() -> Iterator[list[Any]]:
    for name, (system, size, _) in SYSTEMS.items():
        trained, test = gpssm.fit(*system(2000, 0), state_dim=size, progress=False), system(4 * TEST, 1000)
        for forgetting in (1.0, 1 - 1 / MEMORY):
            model = copy.deepcopy(trained)
            model.update(*system(LONG_STREAM, 1), forgetting=forgetting, new_sequence=True)
            gain = float((model.log_prob(*test) - trained.log_prob(*test))[10:].mean())
            yield [name, forgetting, f"{gain:+.3f}", len(model.record.get("changes", ()))]


if __name__ == "__main__":
    options = arguments(__doc__, 3, [*SYSTEMS, "steady"])
    warnings.simplefilter("ignore")
    for part in options.only:
        if part == "steady":
            table(["System", "`forgetting`", "Nats a row gained", "Changes reported"], steady())
        else:
            table([f"{part}: what changes", "Nats a row behind a fresh fit (worst)", "Rows reported"], changes(part))
