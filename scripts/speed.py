"""Speed, as ratios within one run."""

import copy
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import filter_baselines as baselines
import gpytorch
import numpy as np
import psutil
import torch
from common import arguments, race, table, timed
from plant_data import task
from torch.utils._python_dispatch import TorchDispatchMode

import gpssm_torch as gpssm
from gpssm_torch.smoothers.auxiliary import AuxiliaryModel, auxiliary_model

Rows = Iterator[list[Any]]
ROOT, FIRST_RELEASE = Path(__file__).resolve().parents[1], "812974a"
KINK = gpssm.systems.kink(500).outputs
fit = partial(gpssm.fit, progress=False)


@contextmanager
def one_core() -> Iterator[None]:
    """Pinning is the only limit that every library obeys."""
    process, threads = psutil.Process(), torch.get_num_threads()
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:1])
    torch.set_num_threads(1)
    yield
    for thread in process.threads():
        os.sched_setaffinity(thread.id, cores)
    torch.set_num_threads(threads)


def frozen(model: gpssm.GPSSM, y: Any) -> AuxiliaryModel:
    series = model.series(y, None)
    return auxiliary_model(
        model.transition, model.likelihood, model.batch(series, series.whole()), model.dtype, "paper"
    )


def kink_model() -> gpssm.GPSSM:
    return fit(KINK, state_dim=1, num_inducing=20, kernel=gpytorch.kernels.MaternKernel(1.5))


def sweeper(
    model: AuxiliaryModel, count: int = 1000, proposal: Any = "bootstrap", backend: Any = "fused", samples: int = 0
) -> Callable[[], float]:
    return lambda: float(
        gpssm.ParticleSmoother(count, proposal, backend=backend).run(model, samples, 0).log_evidence.sum()
    )


def sweep() -> Rows:
    model = kink_model()
    auxiliary, y = frozen(model, KINK), model.likelihood.scaler.standardise(torch.tensor(KINK))[:, 0].numpy()
    with one_core():
        jobs = {
            "Fused kernel": sweeper(auxiliary),
            "JAX, `jit` and `lax.scan`": baselines.jax_filter(model, y, 1000),
            "Hand-written eager PyTorch": baselines.eager_filter(model, y, 1000),
            "Our PyTorch path": sweeper(auxiliary, backend="torch"),
            "Pyro's `SMCFilter` with GPyTorch": baselines.pyro_filter(model, y, 1000),
        }
        ours, *others = (job() for job in list(jobs.values())[:3])
        shift = len(y) * math.log(model.likelihood.scaler.scale)
        assert all(abs(ours + shift - other) < 6 for other in others), "the baselines compute something else"
        seconds = race(jobs | {"A whole default `fit`": lambda: fit(KINK, state_dim=1)}, options.seeds)
    whole = seconds.pop("A whole default `fit`")
    for name, time in seconds.items():
        yield [name, f"{2e3 * time:.0f}", f"{time / seconds['Fused kernel']:.1f}×"]
    yield [
        "A whole default `fit`",
        f"{whole:.2f} s in all",
        f"{whole / seconds['JAX, `jit` and `lax.scan`']:.0f} JAX sweeps",
    ]


def operations(size: int, points: int, units: int, adapted: bool) -> float:
    """Vector instructions per particle that the algorithm cannot avoid, counting a fused multiply-add as one."""
    covariance = 9 if size == 1 else 2 * size + 22  # the distance, its root, an exponential and the polynomial
    gp = points * (covariance + size) + points * (points + 1) / 2 + size**2
    return gp + 45 * size + 40 + units * (size + 22) * (units > 1) + adapted * (size**3 / 3 + 6 * size**2)


def limit() -> Rows:
    wide, crowd = (
        gpssm.GPSSM(gpssm.Transition(4, num_inducing=50), gpssm.LinearLikelihood(4, 1)),
        gpssm.GPSSM(gpssm.Transition(8, num_inducing=50), gpssm.LinearLikelihood(8, 100, family="poisson")),
    )
    crowd.likelihood.weights[:, :8] = 0.3 * torch.randn(100, 8)
    cases = {
        "D = 1, M = 20, bootstrap": (sweeper(frozen(kink_model(), KINK)), operations(1, 20, 1, False)),
        "D = 4, M = 50, adapted": (sweeper(frozen(wide, KINK / 4), proposal="adapted"), operations(4, 50, 1, True)),
        "D = 8, M = 50, 100 Poisson units, Laplace": (
            sweeper(frozen(crowd, gpssm.systems.population(500).outputs), proposal="adapted"),
            operations(8, 50, 100, True),
        ),
    }
    matrix = torch.randn(1200, 1200, dtype=torch.float64)
    with one_core():
        seconds = race(
            {name: job for name, (job, _) in cases.items()} | {"peak": lambda: matrix @ matrix}, options.seeds
        )
    for name, (_, count) in cases.items():
        best = 1e9 * count * seconds["peak"] / 1200**3
        yield [name, f"{2e3 * seconds[name]:.0f}", f"{count:.0f}", f"{best:.0f}", f"{2e3 * seconds[name] / best:.1f}×"]


def threads() -> Rows:
    def on(count: int, job: Callable[[], Any]) -> None:
        torch.set_num_threads(count)
        job()

    model, (y, _, u) = kink_model(), gpssm.systems.spring(80_000)
    segments = gpssm.systems.kink(24 * 120).outputs.reshape(24, 120, 1)
    jobs = {
        "A sweep of 24 segments": sweeper(frozen(model, segments), 512, "adapted", samples=1),
        "`log_prob` of 8 trials": partial(model.log_prob, gpssm.systems.kink(8000).outputs.reshape(8, -1, 1)),
        "`log_prob` of one long series": partial(model.log_prob, gpssm.systems.kink(65_536).outputs),
        "A plant's candidates, 1,000 rows": partial(fit, y[:1000], u[:1000], state_dim=2, max_steps=5),
        "A plant's candidates, 8,000 rows": partial(fit, y[:8000], u[:8000], state_dim=2, max_steps=5),
        "A plant's candidates, 80,000 rows": partial(fit, y, u, state_dim=4, max_steps=5),
    }
    for name, job in jobs.items():
        seconds = race({str(count): partial(on, count, job) for count in (1, 2)}, options.seeds)
        yield [name, f"{seconds['1'] / seconds['2']:.2f}×"]


def latency() -> Rows:
    model, x = fit(KINK, state_dim=1), torch.tensor([1.0], dtype=torch.float64)
    stream, slow = iter(gpssm.systems.kink(5000).outputs[500:, None]), copy.deepcopy(model)
    slow.smoother = gpssm.ParticleSmoother(backend="torch")
    quick = race({"`update` with one row": lambda: model.update(next(stream))}, 500)
    quick |= race({"`transition` of one state": lambda: model.transition(x)}, 500)
    for name, seconds in quick.items():
        yield [name, f"{1e3 * seconds:.2f} ms", ""]
    for name, verb in (
        ("`simulate`", lambda m: m.simulate(20_000)),
        ("`forecast`", lambda m: m.forecast(KINK[:50], 20_000, num_samples=50)),
    ):
        seconds = race({"fused": partial(verb, model), "torch": partial(verb, slow)}, 1)
        yield [
            f"{name}, 50 paths of 20,000 steps",
            f"{1e3 * seconds['fused']:.0f} ms",
            f"{seconds['torch'] / seconds['fused']:.0f}×",
        ]


def seconds_in(script: str, folder: str | Path = ROOT, **variables: str) -> list[float]:
    """The times that a new process prints, which imports the package from `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)} | variables
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, check=True
    )
    return [float(word) for word in output.stdout.split()]


def start_up() -> Rows:
    script = (
        "import time; t = time.time(); import gpytorch, pyro, pytorch_lightning, gpssm_torch as g; a = time.time(); "
        "y, _, u = g.systems.spring(200); g.fit(y, u, state_dim=2, progress=False).forecast(y[:100], 100, u); "
        "print(a - t, time.time() - a)"
    )
    with tempfile.TemporaryDirectory() as folder:
        (imported, first), (_, later) = (seconds_in(script, NUMBA_CACHE_DIR=folder) for _ in range(2))
    yield [f"{imported:.1f}", f"{first:.1f}", f"{later:.1f}", f"{(first - later) / imported:.1f}×"]


def release() -> Rows:
    """Against the first release, which git extracts from this clone."""
    jobs = {
        "`fit` of 500 kink rows": "g.fit(y[:500], state_dim=1, progress=False)",
        "`fit` of 1,000 rows of a plant": "g.fit(plant[0], plant[2], state_dim=2, progress=False)",
        "`log_prob` of 10⁶ kink rows": "model.log_prob(y)",
        "`smooth` of 10⁶ kink rows": "model.smooth(y)",
    }
    script = (
        "import timeit, gpssm_torch as g; y, plant = g.systems.kink(10**6).outputs, g.systems.spring(1000); "
        "model = g.fit(y[:500], state_dim=1, progress=False); model.smooth(y[:500]); "
        "g.fit(plant[0], plant[2], state_dim=2, max_steps=1, progress=False); "
        f"print(*(timeit.timeit(job, number=1, globals=globals()) for job in {list(jobs.values())!r}))"
    )
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        times = [[seconds_in(script, place) for place in (folder, ROOT)] for _ in range(options.seeds)]
    for name, old, new in zip(jobs, *np.median(times, 0), strict=True):
        yield [name, f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}"]


def variational() -> Rows:
    data = task("dryer", 0)
    loop = partial(fit, data.y, data.u, state_dim=data.state_dim, refine=False)
    seconds = race({name: partial(loop, smoother=name) for name in ("kalman", "variational")}, options.seeds)
    yield [*(f"{own:.1f}" for own in seconds.values()), f"{seconds['variational'] / seconds['kalman']:.1f}×"]


def processes() -> Rows:
    """The whole command on Wiener-Hammerstein's training rows, with one thread in each process."""
    data, seconds = task("wiener_hammerstein", 0), []
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/log.csv", np.c_[data.u, data.y], delimiter=",", header="u,y", comments="")
        words = "fit --data.path log.csv --data.inputs u --data.outputs y --data.holdout 0 --model.state_dim 6"
        for flags in ("", "--trainer.devices 2 --trainer.strategy ddp"):
            command = [sys.executable, "-m", "gpssm_torch", *words.split(), *flags.split()]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            _, time = timed(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True)
            seconds.append(time)
    yield [f"{seconds[0]:.0f}", f"{seconds[1]:.0f}", f"{seconds[0] / seconds[1]:.2f}×"]


class Launches(TorchDispatchMode):
    """Counts the operations that would launch a kernel. Views launch none."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (func.is_view or func is torch.ops.aten._unsafe_view.default)
        return func(*args, **(kwargs or {}))


def batched() -> Rows:
    model = kink_model().to(options.device)
    for name, smoother in (
        ("Bootstrap", gpssm.ParticleSmoother(128, "bootstrap", backend="torch")),
        ("Adapted", gpssm.ParticleSmoother(128, backend="torch")),
        ("Kalman", gpssm.KalmanSmoother("torch")),
    ):
        counts = []
        for auxiliary in (frozen(model, KINK[:10]), frozen(model, KINK[:20])):
            with Launches() as launches:
                smoother.run(auxiliary, 0, 0)
            counts.append(launches.count)
        models = {size: frozen(model, np.tile(KINK[:100], (size, 1, 1))) for size in (1, 8, 64)}
        seconds = race(
            {str(size): lambda m=m, s=smoother: float(s.run(m, 0, 0).ess.sum()) for size, m in models.items()}, 3
        )
        yield [
            name,
            (counts[1] - counts[0]) // 10,
            *(f"{size * seconds['1'] / seconds[str(size)]:.1f}×" for size in (8, 64)),
        ]


def scans() -> Rows:
    for rows in (100, 800, 6400):
        counts, found = gpssm.systems.population(rows, units=10, state_dim=2).outputs, []
        for steps in (1, 2):
            with Launches() as launches:
                fit(
                    counts,
                    state_dim=2,
                    likelihood="poisson",
                    smoother="parallel",
                    mode="batch",
                    members=1,
                    max_steps=steps,
                )
            found.append(launches.count)
        yield [rows, found[1] - found[0]]


def answers() -> Rows:
    commands = {"`gpssm fit --help`": ["fit", "--help"], "A mistyped file name": ["fit", "--data.path", "absent.csv"]}
    run = partial(subprocess.run, capture_output=True)
    jobs = {name: partial(run, [sys.executable, "-m", "gpssm_torch", *words]) for name, words in commands.items()}
    jobs["Importing GPyTorch, Pyro and Lightning"] = partial(
        run, [sys.executable, "-c", "import gpytorch, pyro, pytorch_lightning"]
    )
    yield from ([name, f"{seconds:.2f}"] for name, seconds in race(jobs, 2).items())


if __name__ == "__main__":
    parts = {
        "sweep": (["Filter", "ns per particle and step", "Against the fused kernel"], sweep),
        "limit": (["Model", "ns per particle and step", "Operations", "ns at peak", "From the limit"], limit),
        "threads": (["Job", "Two threads against one"], threads),
        "latency": (["Call", "Time", "Faster than the PyTorch path"], latency),
        "start": (["Import (s)", "First `fit` and `forecast` (s)", "Later (s)", "Compiling over importing"], start_up),
        "release": (["Job", "First release (s)", "Now (s)", "Ratio"], release),
        "variational": (["Kalman (s)", "Variational (s)", "Ratio"], variational),
        "processes": (["One process (s)", "Two (s)", "Gain"], processes),
        "answers": (["Command", "Seconds"], answers),
        "scans": (["Rows", "Operations in a training step with the parallel smoother"], scans),
        "batched": (
            ["PyTorch path", "Operations per step", "Throughput, 8 segments against 1", "64 against 1"],
            batched,
        ),
    }
    options = arguments(__doc__, 5, list(parts))
    for part in options.only:
        table(parts[part][0], parts[part][1]())
