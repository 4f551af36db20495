"""The plant recordings and simulated systems, split as the benchmarks' protocols say."""

from typing import NamedTuple

import numpy as np
from common import recordings

import gpssm_torch as gpssm

# The file, its input and output columns.
PLANTS = {
    "Actuator": ("actuator.mat", "u", "p"),
    "Ballbeam": ("ballbeam.dat", 0, 1),
    "Drive": ("drive.mat", "u1", "z1"),
    "Dryer": ("dryer.dat", 0, 1),
    "Furnace": ("gas_furnace.csv", "InputGasRate", "CO2"),
    "Tanks": ("dataBenchmark.csv", "uEst", "yEst"),
}
# The system, its states, training rows, test rows, and the forecast's horizon if it is restarted.
SIMULATED = {
    "Oscillator": (gpssm.systems.oscillator, 2, 2000, 2000, 40),
    "Spring": (gpssm.systems.spring, 2, 50_000, 2000, None),
    "Lorenz": (gpssm.systems.lorenz, 3, 2000, 2000, 20),
    "Sensor": (gpssm.systems.bent_sensor, 1, 500, 500, None),
}


class Case(NamedTuple):
    history: np.ndarray
    inputs: np.ndarray | None
    future: np.ndarray


class Task(NamedTuple):
    y: np.ndarray
    u: np.ndarray | None
    state_dim: int
    cases: list[Case]


def task(name: str, seed: int) -> Task:
    if name in SIMULATED:
        system, size, train, test, horizon = SIMULATED[name]
        y, _, u = system(train + test, seed)
        if horizon:
            return Task(
                y[:train],
                None,
                size,
                [
                    Case(y[t - 100 : t], None, y[t : t + horizon])
                    for t in range(train + 100, train + test - horizon, 60)
                ],
            )
        return Task(y[:train], u[:train], size, [Case(y[train - 100 : train], u[train - 100 :], y[train:])])
    file, input_column, output_column = PLANTS[name]
    frame = gpssm.read_table(recordings() / "plants" / file)
    y, u = frame[[output_column]].to_numpy(), frame[[input_column]].to_numpy()
    if name == "Tanks":
        later = frame[["yVal"]].to_numpy()
        return Task(y, u, 2, [Case(later[:50], frame[["uVal"]].to_numpy(), later[50:])])
    half = len(y) // 2
    return Task(y[:half], u[:half], 4, [Case(y[:half], u, y[half:])])


def free_run(model: gpssm.GPSSM, cases: list[Case], seed: int) -> tuple[float, float]:
    """The forecasts' RMSE, and the share of the data inside their 90% bands."""
    errors, inside = [], []
    for history, inputs, future in cases:
        forecast = model.forecast(history, len(future), inputs, seed=seed)
        low, high = forecast.quantile([0.05, 0.95]).cpu().numpy()
        errors.append(forecast.mean.cpu().numpy() - future)
        inside.append((low <= future) & (future <= high))
    return float(np.sqrt(np.mean(np.square(errors)))), float(np.mean(inside))
