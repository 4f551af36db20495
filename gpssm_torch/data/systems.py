"""Simulated systems with known answers, for examples, tests and benchmarks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from gpssm_torch.runtime.memory import require_memory

__all__ = ["bent_sensor", "kink", "kink_function", "lorenz", "oscillator", "population", "rhythmic_unit", "spring"]


class Recording(NamedTuple):
    """Outputs (T, E), the hidden states (T, D) behind them, and inputs (T, U) or None."""

    outputs: np.ndarray
    states: np.ndarray
    inputs: np.ndarray | None = None


def _generator(seed: int, steps: int, width: int = 3) -> np.random.Generator:
    require_memory(40.0 * steps * width, "This simulation", "Lower steps.")
    return np.random.default_rng(seed)


def kink_function(x: np.ndarray) -> np.ndarray:
    """The transition of the paper's one-dimensional system."""
    return np.where(x < 4, x + 1, 21 - 4 * x)


def kink(steps: int, seed: int = 0) -> Recording:
    """The paper's kink system, with unit process and observation noise."""
    rng = _generator(seed, steps)
    x, path = 0.0, []
    for noise in rng.standard_normal(steps).tolist():
        x = (x + 1 if x < 4 else 21 - 4 * x) + noise
        path.append(x)
    states = np.array(path)[:, None]
    return Recording(states + rng.standard_normal(states.shape), states)


def _integrate(
    field: Callable[[np.ndarray, float], np.ndarray],
    start: list[float],
    force: np.ndarray,
    dt: float,
    noise: np.ndarray,
) -> np.ndarray:
    """One Runge-Kutta step for each row, with noise added afterwards."""
    x, states = np.array(start), np.empty_like(noise)
    for t, u in enumerate(force):
        states[t] = x
        a = field(x, u)
        b = field(x + dt / 2 * a, u)
        c = field(x + dt / 2 * b, u)
        x = x + dt / 6 * (a + 2 * b + 2 * c + field(x + dt * c, u)) + noise[t]
    return states


def _smooth_noise(rng: np.random.Generator, steps: int, memory: float) -> np.ndarray:
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(steps))


def oscillator(steps: int, seed: int = 0) -> Recording:
    """A Van der Pol oscillator with a period of about 35 steps, seen through its noisy position alone."""
    rng = _generator(seed, steps)
    noise = 0.02 * rng.standard_normal((steps, 2))
    states = _integrate(
        lambda x, _: np.array([x[1], 1.5 * (1 - x[0] ** 2) * x[1] - x[0]]), [2.0, 0.0], np.zeros(steps), 0.2, noise
    )
    return Recording(states[:, :1] + 0.1 * rng.standard_normal((steps, 1)), states)


def spring(steps: int, seed: int = 0) -> Recording:
    """A damped spring that stiffens with extension, under a random force, seen through its noisy position."""
    rng = _generator(seed, steps)
    force = _smooth_noise(rng, steps, 0.8)
    noise = 0.003 * rng.standard_normal((steps, 2))
    states = _integrate(lambda x, u: np.array([x[1], u - 0.6 * x[1] - x[0] - x[0] ** 3]), [0.0, 0.0], force, 0.3, noise)
    return Recording(states[:, :1] + 0.03 * rng.standard_normal((steps, 1)), states, force[:, None])


def lorenz(steps: int, seed: int = 0) -> Recording:
    """The chaotic Lorenz system, sampled every 0.04 time units and seen through its noisy first coordinate."""
    rng = _generator(seed, steps)
    noise = 0.02 * rng.standard_normal((steps + 100, 3))
    states = _integrate(
        lambda x, _: np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]),
        [1.0, 1.0, 20.0],
        np.zeros(steps + 100),
        0.04,
        noise,
    )[100:]
    return Recording(states[:, :1] + 0.3 * rng.standard_normal((steps, 1)), states)


def bent_sensor(steps: int, seed: int = 0) -> Recording:
    """A linear lag with a random input, read by a sensor that responds to the state's square as well."""
    rng = _generator(seed, steps)
    force = rng.standard_normal(steps)
    states = lfilter([0, 0.45], [1, -0.9], force + 0.1 * rng.standard_normal(steps))[:, None]
    return Recording(0.3 * states + states**2 + 0.1 * rng.standard_normal((steps, 1)), states, force[:, None])


def rhythmic_unit(steps: int, seed: int = 0) -> Recording:
    """Counts of one unit whose log rate follows a noisy limit cycle with a period of 14 steps."""
    rng = _generator(seed, steps)
    z, states = 1.0 + 0j, np.empty((steps, 2))
    for t, (real, imaginary) in enumerate(0.05 * rng.standard_normal((steps, 2))):
        states[t] = z.real, z.imag
        z = z * (1 + 0.15 * (1 - abs(z) ** 2)) * np.exp(2j * np.pi / 14) + complex(real, imaginary)
    return Recording(rng.poisson(np.exp(1.5 * states[:, :1] - 0.5)).astype(float), states)


def population(steps: int, seed: int = 0, units: int = 100, state_dim: int = 8) -> Recording:
    """Counts of many units, about 0.5 a bin, driven by a saturating recurrent network."""
    rng = _generator(seed, steps, units + state_dim)
    mixing = rng.standard_normal((state_dim, state_dim)) / np.sqrt(state_dim)
    coupling = 0.2 * (mixing - mixing.T) + 0.2 * np.eye(state_dim)
    x, states = np.zeros(state_dim), np.empty((steps, state_dim))
    for t, noise in enumerate(0.25 * rng.standard_normal((steps, state_dim))):
        states[t] = x = 0.8 * x + coupling @ np.tanh(x) + noise
    loadings = 0.8 * rng.standard_normal((state_dim, units)) / np.sqrt(state_dim)
    rates = np.exp(states / states.std() @ loadings + rng.normal(-1.1, 0.5, units))
    return Recording(rng.poisson(rates).astype(float), states)


SYSTEMS: dict[str, Callable[[int, int], Recording]] = {
    system.__name__: system for system in (kink, oscillator, spring, lorenz, bent_sensor, rhythmic_unit, population)
}
