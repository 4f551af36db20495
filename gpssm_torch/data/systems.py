"""Simulated systems with known answers, for examples, tests and benchmarks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from gpssm_torch.runtime.memory import require_memory

__all__ = ["bent_sensor", "kink", "kink_function", "lorenz", "oscillator", "population", "rhythmic_unit", "spring"]

_BYTES_PER_VALUE = 40.0  # five doubles: a value, its noise, and temporaries


class Recording(NamedTuple):
    """Outputs (T, E), the hidden states (T, D) behind them, and inputs (T, U) or None."""

    outputs: np.ndarray
    states: np.ndarray
    inputs: np.ndarray | None = None


def _start_simulation(seed: int, steps: int, width: int = 3) -> np.random.Generator:
    """Its generator, once it is clear that `steps` rows of `width` values fit in memory."""
    require_memory(_BYTES_PER_VALUE * steps * width, "This simulation", "Lower steps.")
    return np.random.default_rng(seed)


def _integrate(
    derivative: Callable[[np.ndarray, float], np.ndarray],
    start: list[float],
    inputs: np.ndarray,
    dt: float,
    process_noise: np.ndarray,
) -> np.ndarray:
    """States (T, D) of dx/dt = derivative(x, u): a classical Runge-Kutta step for each row, and then its noise."""
    x = np.array(start)
    states = np.empty_like(process_noise)
    for t, u in enumerate(inputs):
        states[t] = x
        k1 = derivative(x, u)
        k2 = derivative(x + dt / 2 * k1, u)
        k3 = derivative(x + dt / 2 * k2, u)
        k4 = derivative(x + dt * k3, u)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + process_noise[t]
    return states


def _observe_first_state(rng: np.random.Generator, states: np.ndarray, noise_std: float) -> np.ndarray:
    return states[:, :1] + noise_std * rng.standard_normal((len(states), 1))


def kink_function(x: np.ndarray) -> np.ndarray:
    """The transition of the paper's one-dimensional system."""
    return np.where(x < 4, x + 1, 21 - 4 * x)


def kink(steps: int, seed: int = 0) -> Recording:
    """The paper's kink system, with unit process and observation noise."""
    rng = _start_simulation(seed, steps)
    x = 0.0
    path = []
    for noise in rng.standard_normal(steps).tolist():
        mean = x + 1 if x < 4 else 21 - 4 * x  # `kink_function`, which is far slower on one number at a time
        x = mean + noise
        path.append(x)
    states = np.array(path)[:, None]
    return Recording(states + rng.standard_normal(states.shape), states)


def oscillator(steps: int, seed: int = 0) -> Recording:
    """A Van der Pol oscillator with a period of about 35 steps, seen through its noisy position alone."""

    def derivative(state: np.ndarray, _: float) -> np.ndarray:
        position, velocity = state
        acceleration = 1.5 * (1 - position**2) * velocity - position
        return np.array([velocity, acceleration])

    rng = _start_simulation(seed, steps)
    process_noise = 0.02 * rng.standard_normal((steps, 2))
    states = _integrate(derivative, start=[2.0, 0.0], inputs=np.zeros(steps), dt=0.2, process_noise=process_noise)
    return Recording(_observe_first_state(rng, states, noise_std=0.1), states)


def spring(steps: int, seed: int = 0) -> Recording:
    """A damped spring that stiffens with extension, under a random force, seen through its noisy position."""

    def derivative(state: np.ndarray, force: float) -> np.ndarray:
        position, velocity = state
        acceleration = force - 0.6 * velocity - position - position**3
        return np.array([velocity, acceleration])

    rng = _start_simulation(seed, steps)
    correlation = 0.8  # of the force from one row to the next: it is an AR(1) process of unit variance
    forces = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.standard_normal(steps))
    process_noise = 0.003 * rng.standard_normal((steps, 2))
    states = _integrate(derivative, start=[0.0, 0.0], inputs=forces, dt=0.3, process_noise=process_noise)
    return Recording(_observe_first_state(rng, states, noise_std=0.03), states, forces[:, None])


def lorenz(steps: int, seed: int = 0) -> Recording:
    """The chaotic Lorenz system, sampled every 0.04 time units and seen through its noisy first coordinate."""

    def derivative(state: np.ndarray, _: float) -> np.ndarray:
        x, y, z = state
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])  # the parameters of Lorenz (1963)

    rng = _start_simulation(seed, steps)
    burn_in = 100  # rows in which the state reaches the attractor
    num_rows = burn_in + steps
    process_noise = 0.02 * rng.standard_normal((num_rows, 3))
    path = _integrate(derivative, [1.0, 1.0, 20.0], inputs=np.zeros(num_rows), dt=0.04, process_noise=process_noise)
    states = path[burn_in:]
    return Recording(_observe_first_state(rng, states, noise_std=0.3), states)


def bent_sensor(steps: int, seed: int = 0) -> Recording:
    """A linear lag with a random input, read by a sensor that responds to the state's square as well."""
    rng = _start_simulation(seed, steps)
    forces = rng.standard_normal(steps)
    drive = forces + 0.1 * rng.standard_normal(steps)
    states = lfilter([0, 0.45], [1, -0.9], drive)[:, None]  # x[t + 1] = 0.9 x[t] + 0.45 drive[t]
    outputs = 0.3 * states + states**2 + 0.1 * rng.standard_normal((steps, 1))
    return Recording(outputs, states, forces[:, None])


def rhythmic_unit(steps: int, seed: int = 0) -> Recording:
    """Counts of one unit whose log rate follows a noisy limit cycle with a period of 14 steps."""
    rng = _start_simulation(seed, steps)
    process_noise = 0.05 * rng.standard_normal((steps, 2))
    rotation = np.exp(2j * np.pi / 14)
    z = 1.0 + 0j  # both states, as one complex number
    states = np.empty((steps, 2))
    for t, (real_noise, imaginary_noise) in enumerate(process_noise):
        states[t] = z.real, z.imag
        growth = 1 + 0.15 * (1 - abs(z) ** 2)  # towards the unit circle
        z = z * growth * rotation + complex(real_noise, imaginary_noise)
    rates = np.exp(1.5 * states[:, :1] - 0.5)
    return Recording(rng.poisson(rates).astype(float), states)


def population(steps: int, seed: int = 0, units: int = 100, state_dim: int = 8) -> Recording:
    """Counts of many units, about 0.5 a bin, driven by a saturating recurrent network."""
    rng = _start_simulation(seed, steps, units + state_dim)
    mixing = rng.standard_normal((state_dim, state_dim)) / np.sqrt(state_dim)
    coupling = 0.2 * (mixing - mixing.T) + 0.2 * np.eye(state_dim)  # rotation, and self-excitation
    process_noise = 0.25 * rng.standard_normal((steps, state_dim))
    x = np.zeros(state_dim)
    states = np.empty((steps, state_dim))
    for t, noise in enumerate(process_noise):
        x = 0.8 * x + coupling @ np.tanh(x) + noise
        states[t] = x

    loadings = 0.8 * rng.standard_normal((state_dim, units)) / np.sqrt(state_dim)
    base_log_rates = rng.normal(-1.1, 0.5, units)
    rates = np.exp((states / states.std()) @ loadings + base_log_rates)
    return Recording(rng.poisson(rates).astype(float), states)


SYSTEMS: dict[str, Callable[[int, int], Recording]] = {
    system.__name__: system for system in (kink, oscillator, spring, lorenz, bent_sensor, rhythmic_unit, population)
}
