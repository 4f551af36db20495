"""The spike benchmarks, with their baselines in the same run. The "paper" part also draws docs/images/spikes.png."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import spike_baselines as baselines
import torch
from common import arguments, median_and_worst, recordings, table, timed
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.signal import welch
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsRegressor

import gpssm_torch as gpssm

UNITS = [
    ("theta_mouse4_181114b", 0, 5910, 5950, 5970),
    ("theta_mouse4_181114b", 0, 5820, 6000, 6120),
    ("theta_mouse6_190331", 1, 60, 240, 360),
]
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "spikes.png"


def fits(counts: Any, seeds: int | None = None, **settings: Any) -> tuple[list[gpssm.GPSSM], str]:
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


def populations() -> Iterator[tuple[str, baselines.Trials, baselines.Trials]]:
    """Training and test trials, of the units with 20 training spikes. Test is every fourth, or the last third."""

    def binned(name: str, rate: float, width: float, variable: str | None = None) -> baselines.Trials:
        return gpssm.read_spikes(recordings() / "spikes" / name, sample_rate=rate, variable=variable).bin_trials(width)

    sets = {
        "Linear track": [read("pop_nelpy_linear", 0.1, 4430, 5330)],
        "Head direction": [binned("pop_head_direction", 100, 0.1, "Qrun")[0][:9000]],
        "Pursuit": [
            np.vstack([binned(f"pop_pursuit/midterm_{part}.mat", 1 / 0.07, 0.07)[0] for part in ("train", "test")])
        ],
        "Reaches, one target": binned("pop_reaches/sample_dat.mat", 1000, 0.02),
        "Reaches, seven targets": binned("pop_reaches/ex1_spikecounts.mat", 1000, 0.02),
        "Reaches, unequal lengths": binned("pop_reaches/ex2_rawspiketrains.mat", 1000, 0.02),
    }
    for name, trials in sets.items():
        cut = len(trials[0]) * 2 // 3
        train, test = (
            ([t for k, t in enumerate(trials) if k % 4 != 3], trials[3::4])
            if len(trials) > 1
            else ([trials[0][:cut]], [trials[0][cut:]])
        )
        active = np.concatenate(train).sum(0) >= 20
        yield name, [trial[:, active] for trial in train], [trial[:, active] for trial in test]


def population() -> Iterator[list[str]]:
    for name, train, test in populations():
        held, (models, seconds) = np.arange(train[0].shape[1]) % 4 == 3, fits(train, state_dim=8)
        results = [model.smooth([np.where(held, np.nan, trial) for trial in test], seed=0) for model in models]
        rates = [torch.cat([own.observation_mean for own in result]).cpu().numpy() for result in results]
        scores = [baselines.rate_score(own[:, held], np.concatenate(test)[:, held]) for own in rates]
        gpfa = f"{baselines.gpfa(train, test, held, 8):.3f}" if len(train) > 1 else ""
        yield [
            name,
            median_and_worst(scores, higher_is_better=True),
            seconds,
            f"{baselines.smoothing(train, test, held):.3f}",
            gpfa,
        ]


def decoding() -> Iterator[list[str]]:
    """R² on the last third, of one kind of decoder from our states and from counts with their best smoothing."""
    pursuit = [loadmat(recordings() / "spikes" / "pop_pursuit" / f"midterm_{part}.mat") for part in ("train", "test")]
    head = loadmat(recordings() / "spikes" / "pop_head_direction" / "dataHD.mat")
    angle = head["angRun"][5:90_000:10, 1]
    tasks = {
        "Pursuit: position and velocity": [
            np.vstack([part[key] for part in pursuit]).astype(float) for key in ("rate", "kin")
        ],
        "Head direction: sine and cosine": [
            head["Qrun"][:90_000].reshape(9000, 10, -1).sum(1).astype(float),
            np.c_[np.sin(angle), np.cos(angle)],
        ],
    }
    for name, (counts, behaviour) in tasks.items():
        cut, known = len(counts) * 2 // 3, ~np.isnan(behaviour).any(1)
        train, test = known & (np.arange(len(counts)) < cut), known & (np.arange(len(counts)) >= cut)
        model = fits(counts[:cut], 1)[0][0].cpu()
        features = {"states": [model.smooth(counts, seed=0).states.mean(0).numpy()]}
        features["counts"] = [baselines.smoothed([counts], bins) for bins in (0.7, 1.5, 3.0, 6.0)]
        for kind, decoder in (("Ridge", RidgeCV(np.logspace(-1, 4))), ("Nearest neighbours", KNeighborsRegressor(30))):
            scores = []
            for choices in features.values():
                best = max(
                    choices, key=lambda x, d=decoder, t=train, b=behaviour: cross_val_score(d, x[t], b[t], cv=3).mean()
                )
                scores.append(decoder.fit(best[train], behaviour[train]).score(best[test], behaviour[test]))
            yield [name, kind, *(f"{score:.3f}" for score in scores)]


def with_behaviour() -> Iterator[tuple[str, baselines.Trials, baselines.Trials, int]]:
    """Trials of counts and then behaviour, to train and to validate on, and the number of units. Test rows stay out."""
    pursuit = loadmat(recordings() / "spikes" / "pop_pursuit" / "midterm_train.mat")
    rows = np.c_[pursuit["rate"], pursuit["kin"]].astype(float)
    cut = len(rows) * 2 // 3
    yield "Pursuit: position and velocity", [rows[:cut]], [rows[cut:]], pursuit["rate"].shape[1]

    with h5py.File(recordings() / "spikes" / "pop_maze" / "mc_maze_small_full.h5") as file:
        spikes = np.concatenate([file["train_spikes_heldin"], file["train_spikes_heldout"]], 2).astype(float)
        velocity = np.array(file["train_behavior"], float)
    in_20_ms = (len(spikes), spikes.shape[1] // 4, 4, -1)
    trials = list(np.concatenate([spikes.reshape(in_20_ms).sum(2), velocity.reshape(in_20_ms).mean(2)], 2))
    train = [trial for k, trial in enumerate(trials) if k % 4 != 3]
    yield "Maze: velocity", train, trials[3::4], spikes.shape[2]


def behaviour() -> Iterator[list[str]]:
    """R² of hidden behaviour, and of a ridge regression with the smoothing that does best on the scored rows."""
    for name, train, validation, num_units in with_behaviour():
        is_unit = np.arange(train[0].shape[1]) < num_units
        families = ["poisson" if unit else "gaussian" for unit in is_unit]
        (model,), seconds = fits(train, 1, likelihood=families)
        (spikes_alone,), seconds_alone = fits([trial[:, is_unit] for trial in train], 1)

        actual = np.concatenate(validation)[:, ~is_unit]
        hidden = [np.where(is_unit, trial, np.nan) for trial in validation]
        scores = []
        for verb in (model.smooth, model.filter):
            means = torch.cat([result.observation_mean for result in verb(hidden, num_samples=2, seed=0)])
            scores.append(r2_score(actual, means.cpu().numpy()[:, ~is_unit]))

        known = np.concatenate(train)[:, ~is_unit]
        ridge_scores = []
        for bins in (0.7, 1.5, 3.0, 6.0):
            ridge = RidgeCV(np.logspace(-1, 4)).fit(baselines.smoothed(train, bins, is_unit), known)
            ridge_scores.append(ridge.score(baselines.smoothed(validation, bins, is_unit), actual))
        yield [
            name,
            *(f"{score:.3f}" for score in (*scores, max(ridge_scores))),
            f"{seconds} ({len(model.record['bound'])})",
            f"{seconds_alone} ({len(spikes_alone.record['bound'])})",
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
    parts = {
        "paper": (
            ["Counts", "Their peak (Hz)", "The model's", "Functions with a limit cycle, by seed", "Fit (s)"],
            paper,
        ),
        "unit": (["Unit", "Train, test (s)", "Bits per spike (worst)", "GLM", "Fit (s)"], one_unit),
        "population": (["Population", "Bits per spike (worst)", "Fit (s)", "Smoothing", "GPFA"], population),
        "decoding": (["Behaviour", "Decoder", "R² from the states", "From smoothed counts"], decoding),
        "behaviour": (["Behaviour", "`smooth`", "`filter`", "Ridge", "Fit, s (steps)", "Spikes alone"], behaviour),
    }
    options = arguments(__doc__, 5, list(parts))
    gpssm.fit(np.arange(60) % 3, state_dim=2, likelihood="poisson", max_steps=1, progress=False)  # imports and compiles
    for part in options.only:
        table(parts[part][0], parts[part][1]())
