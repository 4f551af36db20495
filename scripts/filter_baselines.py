"""The kink's bootstrap filter with the trace penalty, written by hand three more times.

All use systematic resampling at every step, float64, and the same precomputed factors as our kernel: the JAX and
eager versions get the penalty as one quadratic form.
"""

import math
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

from gpssm_torch import GPSSM


def factors(model: GPSSM) -> dict[str, np.ndarray]:
    """A one-state Matérn 3/2 model in standard units, as plain numbers."""
    dynamics = model.transition.dynamics("paper")
    basis, q = dynamics.function.gp.basis, dynamics.function.gp.q
    whiten, scale, spread = basis.whiten[0], basis.amplitude[0] ** 2, q.root[0] @ basis.whiten[0]
    values = {
        "points": basis.points[:, 0],
        "rate": basis.covariance.input_scales[0],
        "weights": basis.amplitude[0] * q.mean[0] @ whiten,
        "form": scale * (spread.T @ spread - whiten.T @ whiten),
        "scale": scale,
        "slope": dynamics.function.matrix[0, 0],
        "offset": dynamics.function.offset[0],
        "q": dynamics.noise[0],
        "r": model.likelihood.log_shape[0].exp(),
        "mean": model.transition.initial_mean[0],
        "std": model.transition.initial_covariance[0, 0].sqrt(),
    }
    return {name: value.detach().numpy() for name, value in values.items()}


def jax_filter(model: GPSSM, y: np.ndarray, count: int) -> Callable[[], float]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    p = factors(model)

    def log_likelihood(x: jax.Array, value: jax.Array) -> jax.Array:
        return -0.5 * ((value - x) ** 2 / p["r"] + math.log(2 * math.pi * p["r"]))

    def step(
        carry: tuple[jax.Array, jax.Array], row: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        (x, log_weights), (value, noise, phase) = carry, row
        distance = jnp.abs(x[:, None] - p["points"]) * p["rate"]
        k = (1 + distance) * jnp.exp(-distance)
        mean = p["slope"] * x + p["offset"] + k @ p["weights"]
        log_weights = log_weights - 0.5 * (p["scale"] + ((k @ p["form"]) * k).sum(1)) / p["q"]
        total = jax.nn.logsumexp(log_weights)
        # Marking each particle's last offspring and summing is faster in XLA than a sorted search.
        ends = (jnp.cumsum(jnp.exp(log_weights - total)) * count + phase).astype(jnp.int32)
        parents = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
        x = mean[parents] + math.sqrt(p["q"]) * noise
        return (x, log_likelihood(x, value)), total

    @jax.jit
    def sweep(key: jax.Array, values: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (len(values), count))
        x, phases = p["mean"] + p["std"] * noise[0], jax.random.uniform(jax.random.fold_in(key, 1), (len(values) - 1,))
        (_, last), totals = jax.lax.scan(step, (x, log_likelihood(x, values[0])), (values[1:], noise[1:], phases))
        return totals.sum() + jax.nn.logsumexp(last) - len(values) * math.log(count)

    return lambda: float(sweep(jax.random.key(0), y))


def eager_filter(model: GPSSM, y: np.ndarray, count: int) -> Callable[[], float]:
    p = {name: torch.tensor(value) if value.ndim else float(value) for name, value in factors(model).items()}
    grid = torch.arange(count, dtype=torch.float64) / count

    @torch.inference_mode()
    def sweep() -> float:
        noise, phases = torch.randn(len(y), count, dtype=torch.float64), (torch.rand(len(y)) / count).tolist()
        x, total = p["mean"] + p["std"] * noise[0], 0.0
        for t, value in enumerate(y[:-1].tolist()):
            distance = (x[:, None] - p["points"]).abs_().mul_(p["rate"])
            k = distance.neg().exp_().mul_(distance.add_(1))
            mean = torch.addmv(x, k, p["weights"], beta=p["slope"]) + p["offset"]
            log_weights = (x - value).square() * (-0.5 / p["r"]) - ((k @ p["form"]).mul_(k).sum(1) + p["scale"]) * (
                0.5 / p["q"]
            )
            total = total + (mass := log_weights.logsumexp(0))
            parents = torch.searchsorted((log_weights - mass).exp().cumsum(0), grid + phases[t]).clamp_max(count - 1)
            x = torch.add(mean[parents], noise[t + 1], alpha=math.sqrt(p["q"]))
        total = total + ((x - y[-1]).square() * (-0.5 / p["r"])).logsumexp(0)
        return float(total) - len(y) * (math.log(count) + 0.5 * math.log(2 * math.pi * p["r"]))

    return sweep


def pyro_filter(model: GPSSM, y: np.ndarray, count: int) -> Callable[[], None]:
    """`SMCFilter` calling the `ApproximateGP`, with GPyTorch's own strategy and its caches."""
    import copy

    from gpytorch.variational import VariationalStrategy

    p, gp = {name: torch.tensor(value) for name, value in factors(model).items()}, copy.deepcopy(model.transition.gp)
    ours = gp.variational_strategy
    gp.variational_strategy = VariationalStrategy(gp, ours.inducing_points, ours._variational_distribution).double()
    gp.variational_strategy.variational_params_initialized.fill_(1)
    gp.eval()
    shared: dict[str, dist.Normal] = {}

    class Model:
        def init(self, state: dict[str, torch.Tensor]) -> None:
            self.t, state["x"] = 0, pyro.sample("x_0", dist.Normal(p["mean"], p["std"]))

        def step(self, state: dict[str, torch.Tensor], value: torch.Tensor) -> None:
            self.t += 1
            pyro.factor(f"penalty_{self.t}", shared["penalty"])
            state["x"] = pyro.sample(f"x_{self.t}", shared["next"])
            pyro.sample(f"y_{self.t}", dist.Normal(state["x"], p["r"].sqrt()), obs=value)

    class Guide:
        def init(self, state: dict[str, torch.Tensor]) -> None:
            self.t = 0
            pyro.sample("x_0", dist.Normal(p["mean"], p["std"]))

        def step(self, state: dict[str, torch.Tensor], value: torch.Tensor) -> None:
            self.t, f = self.t + 1, gp(state["x"][:, None])  # the model reuses this one call
            shared["penalty"] = -0.5 * f.variance[0] / p["q"]
            shared["next"] = dist.Normal(p["slope"] * state["x"] + p["offset"] + f.mean[0], p["q"].sqrt())
            pyro.sample(f"x_{self.t}", shared["next"])

    @torch.no_grad()
    def sweep() -> None:
        smc = SMCFilter(Model(), Guide(), count, max_plate_nesting=0, ess_threshold=1)
        smc.state._log_weights = smc.state._log_weights.double()  # in float32, its resampler can run off the end
        smc.init()
        for value in torch.tensor(y):
            smc.step(value)

    return sweep
