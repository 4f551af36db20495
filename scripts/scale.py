"""Time and peak memory of fitting, scoring and smoothing a memory-mapped kink series, each length in a new process."""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import arguments, table, timed

import gpssm_torch as gpssm


def measure(steps: int, device: str, trainer: dict[str, str]) -> list[str]:
    gpssm.fit(gpssm.systems.kink(50).outputs, state_dim=1, max_steps=1, progress=False)  # imports and compiles
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "y.npy", gpssm.systems.kink(steps).outputs)
        y = np.load(Path(folder) / "y.npy", mmap_mode="r")
        model, fitting = timed(gpssm.fit, y, state_dim=1, progress=False, trainer=trainer)
        scoring, smoothing = timed(model.to(device).log_prob, y)[1], timed(model.smooth, y)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return [
        f"{steps:,}",
        f"{fitting:.1f}",
        f"{1e3 * fitting / len(model.record['bound']):.0f}",
        f"{scoring:.1f}",
        f"{smoothing:.1f}",
        f"{peak:.2f}",
    ]


if __name__ == "__main__":
    options = arguments(__doc__, 1, ["10000", "100000", "1000000"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = (pool.submit(measure, int(steps), options.device, options.trainer).result() for steps in options.only)
        table(["T", "`fit` (s)", "Per step (ms)", "`log_prob` (s)", "`smooth` (s)", "Peak memory (GiB)"], rows)
