"""The paper's Table 1 on the kink system, with the noises that were learned, and the online protocol."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import kink_baselines as baselines
import numpy as np
import torch
import yaml
from common import arguments, median_and_worst, rmse, table, timed
from scipy.stats import norm

import gpssm_torch as gpssm

STATES = gpssm.systems.kink(100_000 + baselines.ORDER, seed=1000).states[:, 0]
PAPER = yaml.safe_load((Path(__file__).parents[1] / "configs" / "kink_paper.yaml").read_text())["model"]


class Ours:
    def __init__(self, y: np.ndarray, seed: int, first: int | None = None, **settings: Any) -> None:
        """Fit on the `first` rows, and stream the rest."""
        self.model = gpssm.fit(
            y[:first], **{"state_dim": 1, **settings}, seed=seed, progress=False, trainer=options.trainer
        )
        self.model.to(options.device)
        for start in range(first or len(y), len(y), 100):
            self.model.update(y[start : start + 100])

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = map(self.model.transition, torch.tensor(states[baselines.ORDER - 1 : -1, None]).split(5000))
        mean, variance = zip(*((step.mean, step.variance) for step in steps), strict=True)
        return torch.cat(mean)[:, 0].cpu().numpy(), torch.cat(variance)[:, 0].cpu().numpy()


METHODS: dict[str, list[tuple[str, int, Callable[[np.ndarray, int], baselines.Predictor]]]] = {
    "ours": [
        ("Ours, batch", 500, Ours),
        ("Ours, SVI", 10_000, Ours),
        ("Ours, online after 500 rows", 10_000, partial(Ours, first=500)),
        ("Ours, the paper's smoother", 500, partial(Ours, **PAPER)),
    ],
    "objective": [
        ("Ours, heteroscedastic objective", 500, partial(Ours, objective="heteroscedastic")),
        ("Ours, heteroscedastic objective", 10_000, partial(Ours, objective="heteroscedastic")),
    ],
    "baselines": [
        ("Particle Gibbs over x and u", 500, baselines.particle_gibbs),
        ("GP-NARX", 500, lambda y, _: baselines.narx(y, None)),
        ("GP-NARX with FITC", 500, lambda y, _: baselines.narx(y, 40)),
        ("N4SID", 500, lambda y, _: baselines.n4sid(y)),
    ],
}


def rows() -> Iterator[list[Any]]:
    for name, steps, train in (method for part in options.only for method in METHODS[part]):
        runs, noises = [], []
        for seed in range(options.seeds):
            predictor, training = timed(train, gpssm.systems.kink(steps, seed).outputs[:, 0], seed)
            (mean, variance), testing = timed(predictor, STATES)
            actual = STATES[baselines.ORDER :]
            runs.append((rmse(mean, actual), norm.logpdf(actual, mean, np.sqrt(variance)).mean(), training, testing))
            if isinstance(predictor, Ours):
                noises.append(
                    [float(predictor.model.estimates()[f"{kind}_noise"]) for kind in ("process", "observation")]
                )
        errors, densities, training, testing = zip(*runs, strict=True)
        learned = "{:.2f}, {:.2f}".format(*np.median(noises, 0)) if noises else ""
        scores = median_and_worst(errors), median_and_worst(densities, higher_is_better=True)
        yield [name, steps, *scores, learned, f"{np.median(training):.2f}", f"{np.median(testing):.3f}"]


if __name__ == "__main__":
    options = arguments(__doc__, 10, list(METHODS))
    gpssm.fit(STATES[:50], state_dim=1, max_steps=1, progress=False)  # imports and compiles
    table(["Method", "T", "RMSE (worst)", "Log density (worst)", "Q, R", "Train (s)", "Test (s)"], rows())
