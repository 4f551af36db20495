"""One iteration of the paper's Algorithm 1. The Lightning module, the search over starts and streams call it."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother, Sweep
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.svi import gauge
from gpssm_torch.svi.choices import Choices
from gpssm_torch.svi.linear import LinearMaps
from gpssm_torch.svi.segments import MANY_TRIALS, Minibatch

SAMPLED_ROWS = 2000  # a step draws about this many states, in as many paths as that takes
# The data hold a slow mode so loosely that sampling noise makes it wander. The linear part, which costs little for
# each path, therefore gets this many where they are nearly free.
CHEAP_PATHS = 16
NOISE_FLOOR = 1e-7  # of a standardised variance
INDUCING_PACE = 0.2  # inducing points move more slowly than logarithms do
HYPERPRIORS = {"outputscale": (0.03, 3.0), "lengthscale": (4.0, 1.5)}  # medians, and deviations of the logarithm
SAVE_EVERY = 10
MOST_RECOVERIES = 5
LOST = 2.0  # a fall in the bound, in nats per value, that means that the filter has lost the state


Model = TypeVar("Model", bound=Member)


class TrainingError(ValueError):
    """Training failed, and the message says what to change."""


class Outcome(NamedTuple):
    bound: float  # per row, before the step
    ess: float


def learns_first_state(model: Member, series: Series, minibatch: Minibatch) -> bool:
    """Whether a step sees enough whole trials of counts. Otherwise p(x₀) has the moments of all the states."""
    lengths = series.lengths
    whole = all(window.stop - window.start == lengths[window.trial] for window in minibatch.windows)
    return model.likelihood.counts and len(lengths) >= MANY_TRIALS and whole


def _same(tensor: Tensor) -> Tensor:
    return tensor


class Learner(Generic[Model]):
    """Learns `model` in place. `average` takes a mean over processes, for whatever does not go through autograd."""

    def __init__(self, model: Model, smoother: Smoother, settings: Choices) -> None:
        self.model, self.smoother, self.settings = model, smoother, settings
        self.average: Callable[[Tensor], Tensor] = _same
        self.maps = LinearMaps(model, settings)
        self.recoveries, self.steps = 0, 0
        self.safe: dict[str, Any] | None = None  # the last state that is known to be sound
        self.last: Samples | None = None
        self.gps = [gp for gp in (model.transition.gp, model.likelihood.gp) if gp is not None]

    def make_optimizer(self) -> torch.optim.Adam:
        points = {id(gp.variational_strategy.inducing_points) for gp in self.gps}
        table, names = parameters.quantities(self.model), set(self.maps.fixed) - set(self.maps.partly)
        # Known physics is solved at the start, as the linear part is in each step. Adam's steps would wreck it.
        held = {id(table[name].parameter) for name in names} | set(
            map(id, self.model.physics.parameters() if self.model.physics else ())
        )
        learned = [
            parameter for parameter in self.model.parameters() if parameter.requires_grad and id(parameter) not in held
        ]
        idle = torch.zeros(1, device=self.model.device, requires_grad=True)  # Adam refuses an empty list
        groups = [
            {"params": [idle, *(p for p in learned if id(p) not in points)], "pace": 1.0},
            {"params": [p for p in learned if id(p) in points], "pace": INDUCING_PACE},
        ]
        return torch.optim.Adam(groups, betas=(0.8, 0.98), fused=self.model.device.type == "cpu")

    def step(
        self,
        series: Series,
        minibatch: Minibatch,
        rates: tuple[float, float],
        seed: int,
        optimizer: Any,
        backward: Callable[[Tensor], Any] = Tensor.backward,
    ) -> Outcome:
        """Smooth, then step in η and θ. `rates` holds ρ, and λ as a share of the learning rate."""
        (rho, pace), model = rates, self.model
        batch, weights = model.batch(series, minibatch.windows), torch.from_numpy(minibatch.weights)
        count = min(8, math.ceil(SAMPLED_ROWS / (minibatch.weights > 0).sum()))
        auxiliary = auxiliary_model(model.transition, model.likelihood, batch, model.dtype, self.settings.objective)
        sweep = self.smoother.run(auxiliary, CHEAP_PATHS if isinstance(self.smoother, KalmanSmoother) else count, seed)
        outcome = self._judge(sweep, weights.to(model.device), sum(series.lengths))
        optimizer.zero_grad()
        if not self._sound(outcome, minibatch):
            self._recover(optimizer)
            optimizer.step()  # it has no gradients, but Lightning counts its steps
            return Outcome(self.safe["bound"] if self.safe else outcome.bound, outcome.ess)
        if self.steps % SAVE_EVERY == 0:
            self.safe = {"bound": outcome.bound, "rows": sum(series.lengths), "judged": True}
            self.safe["tensors"] = {name: value.clone() for name, value in model.state_dict().items()}
        self.steps += 1
        self.last = samples = every_path = Samples.of(batch, sweep.states, sweep.successors, weights)
        if sweep.states.shape[1] > count:
            self.last = samples = Samples.of(batch, sweep.states[:, :count], sweep.successors[:, :count], weights)
        old = [gp.frozen_basis() for gp in self.gps]
        old_mean = model.transition.prior_mean(old[0], old[0].points)
        self.maps.update_transition(every_path, rho, self.average, learns_first_state(model, series, minibatch))
        self.maps.update_emission(samples, rho, self.average)
        objective = self.objective(samples, rho, old, old_mean)
        if objective.requires_grad:
            backward(-objective / sum(series.lengths))
        for group in optimizer.param_groups:
            group["lr"] = self.settings.learning_rate * group["pace"] * pace * 0.7**self.recoveries
        optimizer.step()
        self._settle(samples, rho, old, model.transition.prior_mean(old[0], old[0].points))
        if gauge.has_free_scale(model, self.settings):
            gauge.normalise(model, self.maps.curvatures)
        return outcome

    def objective(self, samples: Samples, rho: float, old: list[Basis], old_mean: Tensor) -> Tensor:
        """The bound, up to q(x)'s entropy, as a function of θ. On the way, η takes its step.

        At ρ = 1 the optimal q(u) is plugged in, as in the paper. Otherwise the gradient holds fixed what the earlier
        steps have said about the function, and not η itself, which means another function once θ moves.
        """
        transition, likelihood = self.model.transition, self.model.likelihood
        bases = [gp.basis() for gp in self.gps]
        statistics, rest = transition.evidence(bases[0], *samples[3:], objective=self.settings.objective)
        held = statistics
        if rho < 1:
            held = self._carried(
                transition.gp, bases[0], old[0], transition.prior_mean(bases[0], old[0].points) - old_mean
            )
        self._step_natural(transition.gp, held, statistics, rho)
        q = (held if rho < 1 else transition.gp.variational_strategy.absorbed()).posterior()
        total = rest + statistics.expected_log(q) - q.kl() + self._log_prior()
        posterior = None
        if likelihood.gp is not None:
            held = self._carried(likelihood.gp, bases[1], old[1])
            posterior = Posterior(bases[1], held.posterior())
            total = total - posterior.q.kl()
        elif not any(parameter.requires_grad for parameter in likelihood.parameters()):
            return total
        fit, target, share = likelihood.bound_term(samples, posterior)
        if target is not None:
            self._step_natural(self.gps[1], held, target, rho * share)
        return total + (fit * samples.row_weights).sum()

    def _log_prior(self) -> Tensor | float:
        registered = [entry for gp in self.gps for entry in gp.named_priors()]
        total = sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in registered)
        return total + self._default_log_prior() + parameters.log_prior(self.model, self.settings.priors or {})

    def _default_log_prior(self) -> Tensor | float:
        """Vague log-normal priors on the default kernel. A GP that the data do not need then stays as a small doubt
        about the linear part, where it would otherwise vanish and claim that the system is exactly linear."""
        if self.settings.kernel is not None:
            return 0.0
        kernel, given = self.model.transition.gp.covar_module, self.settings.priors or {}
        raw = {
            "outputscale": kernel.raw_outputscale,
            "lengthscale": getattr(kernel.base_kernel, "raw_lengthscale", None),
        }
        terms = (
            (raw[name] - math.log(median)) / width
            for name, (median, width) in HYPERPRIORS.items()
            if name not in given and raw[name] is not None
        )
        return -0.5 * sum(term.square().sum() for term in terms)

    @staticmethod
    def _carried(gp: SparseGP, basis: Basis, old: Basis, drift: Tensor | None = None) -> Statistics:
        statistics = gp.variational_strategy.absorbed()
        return basis.transport(statistics, old, torch.zeros_like(statistics.shift) if drift is None else drift, None)

    @torch.no_grad()
    def _step_natural(self, gp: SparseGP, held: Statistics, fresh: Statistics, rho: float) -> None:
        gp.variational_strategy.set_optimum(held)
        gp.variational_strategy.step(Statistics(*(self.average(part.detach()) for part in fresh)), rho)

    @torch.no_grad()
    def _settle(self, samples: Samples, rho: float, old: list[Basis], old_mean: Tensor) -> None:
        """Keep θ in range, and bring η up to date with it."""
        transition, likelihood = self.model.transition, self.model.likelihood
        for parameter in (transition.log_noise, *likelihood.log_noises()):
            if parameter.requires_grad:
                parameter.clamp_(math.log(NOISE_FLOOR), 12.0)
        if self.maps.partly:
            parameters.fix(self.model, self.maps.partly)
        for gp, before in zip(self.gps, old, strict=True):
            gp.keep_in_range()
            basis = gp.frozen_basis()
            if gp is not transition.gp:
                statistics = self._carried(gp, basis, before)
            elif rho < 1:
                statistics = self._carried(gp, basis, before, transition.prior_mean(basis, before.points) - old_mean)
            else:
                fresh = transition.evidence(basis, *samples[3:], objective=self.settings.objective)[0]
                statistics = Statistics(*map(self.average, fresh))
            gp.variational_strategy.set_optimum(statistics)

    def _judge(self, sweep: Sweep, weights: Tensor, rows: int) -> Outcome:
        """The bound, log Z − KL, which the filter yields for free."""
        bound = (sweep.log_evidence * weights).sum() - sum(gp.posterior().q.kl() for gp in self.gps)
        ess = (sweep.ess * weights).sum() / weights.sum()
        return Outcome(*self.average(torch.stack([bound / rows + 0 * sweep.states.sum(), ess])).tolist())

    def _sound(self, outcome: Outcome, minibatch: Minibatch) -> bool:
        if not math.isfinite(outcome.bound):
            return False
        # Only bounds on the same rows can be compared.
        if not (self.safe and self.safe["judged"] and self.safe["rows"] == (minibatch.weights == 1).sum()):
            return True
        return outcome.bound > self.safe["bound"] - LOST * self.model.likelihood.output_dim

    @torch.no_grad()
    def _recover(self, optimizer: Any) -> None:
        """Go back to the last sound state, with more process noise and shorter steps."""
        self.recoveries += 1
        if self.safe is None or self.recoveries > MOST_RECOVERIES:
            raise TrainingError(
                "Training failed: the filter lost the state, or a factorisation failed, and backing off did not help. "
                'For outliers, set likelihood="student_t". Otherwise lower state_dim or learning_rate, raise '
                "num_particles, or loosen what is fixed."
            )
        self.model.load_state_dict(self.safe["tensors"])
        if self.model.transition.log_noise.requires_grad:
            self.model.transition.log_noise.add_(self.recoveries)
        self.safe["judged"] = False
        self.maps.curvatures.clear()
        optimizer.state.clear()

    def state_dict(self) -> dict[str, Any]:
        return {
            "recoveries": self.recoveries,
            "steps": self.steps,
            "safe": self.safe,
            "curvatures": self.maps.curvatures,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.recoveries, self.steps, self.safe = state["recoveries"], state["steps"], state["safe"]
        self.maps.curvatures = dict(state["curvatures"])
