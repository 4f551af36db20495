"""Checks that a GPU agrees with the CPU on a simulated population, and prints both times."""

import argparse
import copy
from functools import partial

import numpy as np
import torch
from common import table, timed

import gpssm_torch as gpssm

TOLERANCE = 0.02  # of what the model gains over constant rates, or of the rates' spread


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu runs the same code as a GPU would, in float32")
    for name, default in (("units", 200), ("trials", 200), ("bins", 100), ("states", 8), ("steps", 40)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error("PyTorch sees no CUDA device.")
    counts = gpssm.systems.population(options.trials * options.bins, units=options.units).outputs
    counts, rows = counts.reshape(options.trials, options.bins, -1), []
    fit = partial(gpssm.fit, state_dim=options.states, likelihood="poisson", members=1, progress=False)
    there = {"smoother": "parallel"} if options.device == "cpu" else {"trainer": {"accelerator": "gpu"}}
    train, test = counts[4:], counts[:4]
    for place in ({}, there):  # compiles, and starts the device
        fit(train[:2], max_steps=1, **place)
    (model, ours), (other, theirs) = (timed(fit, train, max_steps=options.steps, **place) for place in ({}, there))
    flat = float(torch.distributions.Poisson(torch.tensor(train.mean((0, 1)))).log_prob(torch.tensor(test)).sum())
    gains = [float(own.log_prob(test).sum()) - flat for own in (model, other)]
    rows.append(("`fit`: held-out gain", ours, theirs, abs(gains[1] / gains[0] - 1)))
    moved = copy.deepcopy(model).to(options.device, torch.float32)
    model.smoother, moved.smoother = gpssm.KalmanSmoother(), gpssm.ParallelSmoother()
    (first, ours), (second, theirs) = (
        timed(lambda own=own: own.smooth(test, num_samples=2000, seed=0).observation_mean.cpu())
        for own in (model, moved)
    )
    rows.append(("`smooth`: rates", ours, theirs, float((first - second).abs().mean() / first.std())))
    table(
        ["Job", "CPU (s)", f"The device's code on {options.device} (s)", "Difference"],
        ([job, f"{a:.2f}", f"{b:.2f}", f"{gap:.2%}"] for job, a, b, gap in rows),
    )
    if options.device != "cpu":
        print(f"\n{torch.cuda.get_device_name()}: {torch.cuda.max_memory_allocated() / 2**30:.2f} GiB at the peak")
    agreed = bool(np.all([row[-1] < TOLERANCE for row in rows]))
    print("They agree." if agreed else "They DISAGREE.")
    return int(not agreed)


if __name__ == "__main__":
    raise SystemExit(main())
