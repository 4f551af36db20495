"""The plant recordings and simulated systems, split as the benchmarks' protocols say."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.io
from common import recordings

import gpssm_torch as gpssm


class Plant(NamedTuple):
    """Columns of a file. It trains on the rows up to `split`, a share or a count, and is tested on the rest.

    With a `second` file or second columns, it is tested on those, after seeing their first `split` rows.
    """

    file: str
    inputs: list[Any]
    outputs: list[Any]
    state_dim: int
    split: float = 0.6
    second: dict[str, Any] | None = None
    rows: slice = slice(None)


PLANTS = {
    "actuator": Plant("actuator.mat", ["u"], ["p"], 4, 0.5),
    "ballbeam": Plant("ballbeam.dat", [0], [1], 4, 0.5),
    "drive": Plant("drive.mat", ["u1"], ["z1"], 4, 0.5),
    "dryer": Plant("dryer.dat", [0], [1], 4, 0.5),
    "furnace": Plant("gas_furnace.csv", [0], [1], 4, 0.5),
    "tanks": Plant("dataBenchmark.csv", ["uEst"], ["yEst"], 2, 50, {"inputs": ["uVal"], "outputs": ["yVal"]}),
    "drive_low": Plant("DATAUNIF.MAT", ["u11"], ["z11"], 4, 400),
    "drive_high": Plant("DATAUNIF.MAT", ["u12"], ["z12"], 4, 400),
    "heating": Plant("heating_system.dat", [1], [2], 2),
    "tclab": Plant("tclab.txt", [1, 2], [3, 4], 4),
    "wall": Plant("thermic_res_wall.dat", [0, 1], [2], 3),
    "exchanger": Plant("exchanger.dat", [1], [2], 4),
    "powerplant": Plant("powerplant.dat", [1, 2, 3, 4, 5], [6, 7, 8], 4),
    "glass": Plant("glassfurnace.dat", [1, 2, 3], [4, 5, 6, 7, 8, 9], 6),
    "winding": Plant("winding.dat", [0, 1, 2, 3, 4], [5, 6], 4),
    "cd_arm": Plant("CD_player_arm.dat", [0, 1], [2, 3], 6),
    "reactor": Plant("cstr.dat", [1], [2, 3], 2),
    "river": Plant("fulda_climate.csv", [4, 3], [5], 4),
    "drone": Plant("sinal4_multiseno_malha_fechada.csv", [3], [2], 3, 50, {"file": "sinal2_degraus_malha_fechada.csv"}),
    "emps": Plant("DATA_EMPS.mat", ["vir"], ["qm"], 2, 20, {"file": "DATA_EMPS_PULSES.mat"}),
    "wiener_hammerstein": Plant(
        "WienerHammerBenchmark.csv", [0], [1], 6, 50, {"rows": slice(105_200, 184_000)}, slice(5200, 105_200)
    ),
}
LARGE = {
    "f16": Plant(
        "F16Data_FullMSine_Level5.mat",
        ["Force"],
        ["Acceleration"],
        20,
        50,
        {"file": "F16Data_FullMSine_Level6_Validation.mat"},
    )
}
# The system, its states, training rows, test rows, and the forecast's horizon if it is restarted.
SIMULATED = {
    "oscillator": (gpssm.systems.oscillator, 2, 2000, 2000, 40),
    "spring": (gpssm.systems.spring, 2, 50_000, 2000, None),
    "lorenz": (gpssm.systems.lorenz, 3, 2000, 2000, 20),
    "sensor": (gpssm.systems.bent_sensor, 1, 500, 500, None),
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
    plant = (PLANTS | LARGE)[name]
    y, u = columns(plant)
    split = int(plant.split * len(y) if plant.split < 1 else plant.split)
    if plant.second is None:
        return Task(y[:split], u[:split], plant.state_dim, [Case(y[:split], u, y[split:])])
    later, inputs = columns(plant._replace(**plant.second))
    return Task(y, u, plant.state_dim, [Case(later[:split], inputs, later[split:])])


def columns(plant: Plant) -> list[np.ndarray]:
    """Its outputs (T, E) and inputs (T, U). A column is named, or given by its position."""
    path = recordings() / "plants" / plant.file
    if path.suffix.lower() == ".mat":
        table = {name: np.squeeze(values).T for name, values in scipy.io.loadmat(path).items()}
    else:
        frame = pd.read_csv(path, comment="#") if path.suffix == ".csv" else gpssm.read_table(path)
        table = dict(frame.items()) | {place: frame.iloc[:, place] for place in range(frame.shape[1])}
    return [
        np.column_stack([table[key] for key in keys]).astype(float)[plant.rows]
        for keys in (plant.outputs, plant.inputs)
    ]


def error(data: Task, means: list[np.ndarray]) -> float:
    """The RMSE of a forecast for each case. With several outputs, the mean of each one's over its training spread."""
    errors = np.sqrt(
        np.mean(np.concatenate([mean - case.future for mean, case in zip(means, data.cases, strict=True)]) ** 2, 0)
    )
    return float(errors[0] if len(errors) == 1 else np.mean(errors / data.y.std(0)))


def free_run(model: gpssm.GPSSM, data: Task, seed: int, num_samples: int = 100) -> tuple[float, float, float]:
    """The `error`, the share of the data in the 90% band, and its width over that of a band that knows the error."""
    forecasts = [model.forecast(y, len(future), u, num_samples=num_samples, seed=seed) for y, u, future in data.cases]
    means, future = (
        [forecast.mean.cpu().numpy() for forecast in forecasts],
        np.concatenate([case.future for case in data.cases]),
    )
    low, high = np.concatenate([forecast.quantile([0.05, 0.95]).cpu().numpy() for forecast in forecasts], 1)
    knowing = 3.29 * np.sqrt(np.mean((np.concatenate(means) - future) ** 2, 0))
    return error(data, means), float(np.mean((low < future) & (future < high))), float(np.mean((high - low) / knowing))
