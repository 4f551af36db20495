"""The spike benchmarks, with their baselines in the same run. The "paper" part also draws docs/images/spikes.png."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import spike_baselines as baselines
import torch
from common import arguments, median_and_worst, recordings, table, timed
from matplotlib.figure import Figure
from scipy.signal import welch

import gpssm_torch as gpssm

UNITS = [
    ("theta_mouse4_181114b", 0, 5910, 5950, 5970),
    ("theta_mouse4_181114b", 0, 5820, 6000, 6120),
    ("theta_mouse6_190331", 1, 60, 240, 360),
]
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "spikes.png"


def fits(counts: np.ndarray, seeds: int | None = None, **settings: Any) -> tuple[list[gpssm.GPSSM], str]:
    """A model for each seed, and the median seconds that one took."""
    settings = {"likelihood": "poisson", "progress": False, "trainer": options.trainer} | settings
    models, seconds = zip(
        *(timed(gpssm.fit, counts, seed=seed, **settings) for seed in range(seeds or options.seeds)), strict=True
    )
    return [model.to(options.device) for model in models], f"{np.median(seconds):.0f}"


def read(folder: str, width: float, start: float, stop: float, unit: int | None = None) -> np.ndarray:
    return gpssm.read_spikes(recordings() / "spikes" / folder, units=unit).bin(width, start, stop)


def one_unit() -> Iterator[list[str]]:
    for folder, unit, start, split, stop in UNITS:
        counts, train = read(folder, 0.01, start, stop, unit), 100 * (split - start)
        models, seconds = fits(counts[:train], state_dim=3, history=40)
        scores = [
            baselines.bits_per_spike(float(model.log_prob(counts)[train:].sum()), counts[train:]) for model in models
        ]
        glm = baselines.history_glm(counts[:, 0], train, 0.01)
        yield [
            f"{folder.split('_')[1]}, {unit}",
            f"{start}–{split}, {split}–{stop}",
            median_and_worst(scores, higher_is_better=True),
            f"{glm:.3f}",
            seconds,
        ]


def co_smoothing(train: np.ndarray, test: np.ndarray, **settings: Any) -> list[str]:
    held, masked = np.arange(test.shape[1]) % 4 == 3, test.copy()
    masked[:, held] = np.nan
    models, seconds = fits(train, state_dim=8, **settings)
    results = [model.smooth(masked, seed=0) for model in models]
    scores = [baselines.rate_score(result.observation_mean.cpu().numpy()[:, held], test[:, held]) for result in results]
    return [
        median_and_worst(scores, higher_is_better=True),
        f"{np.median([float(result.ess.mean()) for result in results]):.0%}",
        seconds,
    ]


def population() -> Iterator[list[str]]:
    train, test = read("pop_nelpy_linear", 0.1, 4430, 5030), read("pop_nelpy_linear", 0.1, 5030, 5330)
    held = np.arange(test.shape[1]) % 4 == 3
    yield ["Ours", *co_smoothing(train, test)]
    yield ['Ours, `"gp_poisson"`, one seed', *co_smoothing(train, test, likelihood="gp_poisson", seeds=1)]
    yield ["Smoothing and a GLM", f"{baselines.smoothing(train, test, held):.3f}", "", ""]
    score, seconds = timed(baselines.gpfa, train, test, held, 0.1, 8)
    yield ["GPFA and a GLM", f"{score:.3f}", "", f"{seconds:.0f}"]


def large() -> Iterator[list[str]]:
    counts = gpssm.systems.population(7000).outputs
    yield ["Ours, 100 simulated units", *co_smoothing(counts[:6000], counts[6000:])]
    yield [
        "Smoothing and a GLM",
        f"{baselines.smoothing(counts[:6000], counts[6000:], np.arange(100) % 4 == 3):.3f}",
        "",
        "",
    ]


def peak(counts: np.ndarray) -> float:
    """In Hz, above the slow drift, for counts (..., T) in 10 ms bins."""
    frequencies, power = welch(np.atleast_2d(counts), 100, nperseg=200, nfft=1000)
    return float(frequencies[frequencies >= 2][power.mean(0)[frequencies >= 2].argmax()])


def paper() -> Iterator[list[str]]:
    for name, counts in (
        ("mouse4, 5910–5970 s", read(UNITS[0][0], 0.01, 5910, 5970)),
        ("Simulated limit cycle", gpssm.systems.rhythmic_unit(6000).outputs),
    ):
        models, seconds = fits(counts, state_dim=2, structure="second_order")
        peaks = [
            peak(model.simulate(6000, num_samples=8, seed=0).observations[..., 0].cpu().numpy()) for model in models
        ]
        cycling = [cycle.probability if (cycle := gpssm.limit_cycle(model)) else 0 for model in models]
        if name.startswith("mouse"):
            draw(models[0].cpu(), counts)
        yield [
            name,
            f"{peak(counts[:, 0]):.1f}",
            f"{min(peaks):.1f}–{max(peaks):.1f}",
            ", ".join(f"{share:.0%}" for share in cycling),
            seconds,
        ]


def draw(model: gpssm.GPSSM, counts: np.ndarray) -> None:
    """The equivalents of the paper's Figures 2 and 3."""
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    top, bottom = figure.subplots(2, 4)
    path, time = model.smooth(counts[:600], seed=0).states[0], np.arange(150) / 100
    simulation = model.simulate(150, path[0], process_noise=False, num_samples=100, seed=0)
    top[0].bar(time, counts[:150, 0], 0.01, color="#333")
    top[1].plot(time, path[:150] / path.std(0))
    top[2].bar(time, simulation.observations[..., 0].mean(0), 0.01, color="#333")
    top[3].plot(time, simulation.states[:15, :, 0].T / path[:, 0].std(), color="tab:blue", alpha=0.4, linewidth=0.8)
    titles = (
        "Observed counts",
        "A smoothed path (standardised)",
        "Mean simulated counts, Q = 0",
        "Simulated first state, Q = 0",
    )
    for ax, title in zip(top, titles, strict=True):
        ax.set(title=title, xlabel="time (s)")
    axes = [
        np.linspace(-1.15, 1.15, 60) * float((column - column.mean()).abs().max()) + float(column.mean())
        for column in path.T
    ]
    grid, functions = (
        torch.tensor(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)),
        model.transition.sample_functions(3, seed=0),
    )
    runs = [path[0].expand(3, 1, 2)]
    for _ in range(300):
        runs.append(functions(runs[-1]))
    surfaces, tracks = [model.transition(grid).mean, *functions(grid)], [path[:300], *torch.cat(runs, 1)]
    for k, (ax, surface, track) in enumerate(zip(bottom, surfaces, tracks, strict=True)):
        ax.contourf(*axes, surface[:, 1].reshape(60, 60), levels=14, cmap="coolwarm", alpha=0.7)
        ax.plot(*track.T, color="#222", linewidth=0.6)
        ax.set(
            title=f"Sampled function {k}, Q = 0" if k else "Mean function, smoothed path",
            xlabel="x₁",
            ylabel="x₂",
        )
    figure.savefig(PICTURE, dpi=80)


if __name__ == "__main__":
    population_header = ["Method", "Bits per spike (worst)", "Effective particles", "Fit (s)"]
    parts = {
        "paper": (
            ["Counts", "Their peak (Hz)", "The model's", "Functions with a limit cycle, by seed", "Fit (s)"],
            paper,
        ),
        "unit": (["Unit", "Train, test (s)", "Bits per spike (worst)", "GLM", "Fit (s)"], one_unit),
        "population": (population_header, population),
        "large": (population_header, large),
    }
    options = arguments(__doc__, 5, list(parts))
    gpssm.fit(np.arange(60) % 3, state_dim=2, likelihood="poisson", max_steps=1, progress=False)  # imports and compiles
    for part in options.only:
        table(parts[part][0], parts[part][1]())
