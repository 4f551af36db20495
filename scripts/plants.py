"""Free-run forecasts of real and simulated plants, beside a linear state-space model."""

import numpy as np
from common import arguments, median_and_worst, rmse, table, timed
from linear_baseline import LinearModel
from plant_data import PLANTS, SIMULATED, Task, free_run, task

import gpssm_torch as gpssm

ROWS = {name: (name, {}) for name in (*PLANTS, *SIMULATED)}
ROWS |= {f"{name}-gp": (name, {"likelihood": "gp"}) for name in ("Drive", "Sensor")}


def linear_scores(data: Task) -> tuple[float, float]:
    model = LinearModel(data.y, data.u, data.state_dim)
    mean, std = map(np.array, zip(*(model.forecast(y, len(future), u) for y, u, future in data.cases), strict=True))
    actual = np.array([case.future for case in data.cases])
    return rmse(mean, actual), float(np.mean(np.abs(actual - mean) <= 1.645 * std))


def row(label: str) -> list[str]:
    (name, settings), runs = ROWS[label], []
    for seed in range(options.seeds):
        data = task(name, seed)
        model, seconds = timed(
            gpssm.fit,
            data.y,
            data.u,
            state_dim=data.state_dim,
            seed=seed,
            progress=False,
            trainer=options.trainer,
            **settings,
        )
        runs.append((*free_run(model.to(options.device), data.cases, seed), seconds, *linear_scores(data)))
    errors, *rest = zip(*runs, strict=True)
    coverage, seconds, linear_error, linear_coverage = map(np.median, rest)
    return [
        label,
        median_and_worst(errors),
        f"{coverage:.0%}",
        f"{seconds:.0f}",
        f"{linear_error:.3g}",
        f"{linear_coverage:.0%}",
    ]


if __name__ == "__main__":
    options = arguments(__doc__, 5, list(ROWS))
    gpssm.fit(gpssm.systems.spring(60).outputs, state_dim=2, max_steps=1, progress=False)  # imports and compiles
    table(
        ["System", "RMSE (worst)", "In the 90% band", "Fit (s)", "Linear RMSE", "Linear, in band"],
        map(row, options.only),
    )
