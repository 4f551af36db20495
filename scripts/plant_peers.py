"""What an engineer would use instead. Each takes a task, and returns its forecast for each case."""

import contextlib
import io
import math
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numba
import numpy as np
from plant_data import Task

from gpssm_torch.data.intake import as_series
from gpssm_torch.data.lags import shifted
from gpssm_torch.evaluation.baseline import Autoregression

MOST_ROWS = 20_000


def _inputs(u: np.ndarray | None, rows: int) -> np.ndarray:
    return np.zeros((rows, 0)) if u is None else u


def arx(data: Task) -> list[np.ndarray]:
    """The command's own baseline."""
    horizon = len(data.cases[0].future) if data.u is None else None
    model = Autoregression(as_series(data.y[-MOST_ROWS:], None if data.u is None else data.u[-MOST_ROWS:]), horizon)
    return [
        model.predict(np.r_[y, np.nan * future], _inputs(u, len(y) + len(future)))[len(y) :]
        for y, u, future in data.cases
    ]


class Scaled:
    """A plant's single case in standard units."""

    def __init__(self, data: Task) -> None:
        (history, inputs, _), self.centre, self.spread = data.cases[0], data.y.mean(0), data.y.std(0)
        self.y, self.history = ((part - self.centre) / self.spread for part in (data.y[-MOST_ROWS:], history))
        self.u, self.inputs = ((part - data.u.mean(0)) / data.u.std(0) for part in (data.u[-MOST_ROWS:], inputs))

    def restore(self, forecast: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(forecast) * self.spread + self.centre]


@numba.njit
def _simulate(y: np.ndarray, driven: np.ndarray, start: int, lags: int, terms: np.ndarray, weights: np.ndarray) -> None:
    for t in range(start, len(y)):
        row = np.concatenate((y[t - lags : t].ravel(), driven[t]))
        y[t] = np.clip((row[terms[0]] * row[terms[1]] * row[terms[2]]) @ weights, -20, 20)


def narx(data: Task) -> list[np.ndarray]:
    """A polynomial of past outputs and inputs, up to cubic, chosen by its free run over the last 30% of the rows."""
    own, width = Scaled(data), data.y.shape[1] + data.u.shape[1]

    def driven(u: np.ndarray, lags: int) -> np.ndarray:
        return np.c_[shifted(u, range(-lags, 1)), np.ones(len(u))]

    def run(rows: int, lags: int, degree: int, ridge: float, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        past = np.c_[shifted(own.y, range(-lags, 0)), driven(own.u, lags)][lags:rows]
        one, products = past.shape[1] - 1, combinations_with_replacement(range(past.shape[1]), degree)
        terms = np.array([(*term, *[one] * (3 - degree)) for term in products]).T.copy()
        design = past[:, terms].prod(1)
        weights = np.linalg.solve(design.T @ design + ridge * np.eye(design.shape[1]), design.T @ own.y[lags:rows])
        path = np.ascontiguousarray(np.pad(y, ((0, len(u) - len(y)), (0, 0))))
        _simulate(path, driven(u, lags), len(y), lags, terms, np.ascontiguousarray(weights))
        return path[len(y) :]

    cut = int(0.7 * len(own.y))
    choices = [
        (lags, degree, ridge)
        for lags, degree, ridge in product((1, 2, 3, 4, 6, 9, 14), (1, 2, 3), (1e-6, 1e-2, 1.0))
        if math.comb(lags * width + data.u.shape[1] + degree, degree) <= min(300, cut / 1.5)
    ]
    best = min(choices, key=lambda choice: np.mean((run(cut, *choice, own.y[:cut], own.u) - own.y[cut:]) ** 2))
    return own.restore(run(len(own.y), *best, own.history, own.inputs))


def jax_sysid(data: Task, nonlinear: bool) -> list[np.ndarray]:
    """Its linear model, or its residual network with five neurons in each map, with the settings of its README."""
    import jax
    from jax_sysid.models import LinearModel, Model

    own, rng, (size, outputs, inputs) = (
        Scaled(data),
        np.random.default_rng(0),
        (data.state_dim, data.y.shape[1], data.u.shape[1]),
    )

    def step(x: Any, u: Any, params: list[Any]) -> Any:
        p = params
        return p[0] @ x + p[1] @ u + p[5] @ jax.nn.sigmoid(p[3] @ x + p[4] @ u + p[6]) + p[7]

    def observe(x: Any, u: Any, params: list[Any]) -> Any:
        p = params
        return p[2] @ x + p[9] @ jax.nn.sigmoid(p[8] @ x + p[10]) + p[11]

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if nonlinear:
            model = Model(size, outputs, inputs, state_fcn=jax.jit(step), output_fcn=jax.jit(observe))
            shapes = [
                (size, inputs),
                (outputs, size),
                (5, size),
                (5, inputs),
                (size, 5),
                5,
                size,
                (5, size),
                (outputs, 5),
                5,
                outputs,
            ]
            scales = [0.1, 0.1, 0.1, 0.5, 0.5, 0, 0, 0.5, 0.5, 0, 0]
            model.init(params=[0.5 * np.eye(size), *map(partial(rng.normal, 0), scales, shapes)])
            model.loss(rho_x0=1e-4, rho_th=1e-4)
        else:
            np.random.seed(0)  # noqa: NPY002 (it draws its start from there)
            model = LinearModel(size, outputs, inputs)
            model.loss(rho_x0=1e-3, rho_th=1e-2)
        model.optimization(adam_epochs=1000 * nonlinear, lbfgs_epochs=1000, iprint=-1)
        model.fit(own.y, own.u)
        continues = np.array_equal(own.history, own.y)  # then it has fitted the first state already
        first = model.x0 if continues else model.learn_x0(own.inputs[: len(own.history)], own.history)
        return own.restore(model.predict(first, own.inputs)[0][len(own.history) :])
