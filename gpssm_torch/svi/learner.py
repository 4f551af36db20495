"""One iteration of Algorithm 1 of the paper (Frigola, Chen and Rasmussen, 2014).

The bound L(q(u), q(x), θ) of eq. 9 is raised in each of its arguments in turn. At the state and inputs of row t, the
GP has the mean A u and the variance B given its inducing values u. With m for the linear part, and q(u) = N(μ, Σ):

    q*(x) ∝ p(x₀) ∏ p(y[t] | x[t]) exp(−tr(Q⁻¹ (B + A Σ Aᵀ)) / 2) N(x[t + 1] | m + A μ, Q)          eq. 12

    η₁* = Q⁻¹ ∑ ⟨Aᵀ (x[t + 1] − m)⟩        η₂* = −(K⁻¹ + Q⁻¹ ∑ ⟨Aᵀ A⟩) / 2                          eq. 11

    η ← η + ρ (η* − η)                     θ ← θ + λ ∇L

η holds the natural parameters of q(u), K is the prior covariance of u, and ⟨·⟩ is a mean over samples of q*(x). On a
minibatch the sums are weighted to stand for all the rows (eq. 14). θ is the kernel, the inducing points and the noises.

Each departure from the paper has a module:

    linear.py      The linear parts are solved, and take no gradient steps.
    natural.py     q(u) is whitened, so η has to follow θ.
    priors.py      θ has priors.
    optimiser.py   θ's step is Adam's.
    gauge.py       A population's states are held at unit variance.
    sessions.py    Each session has an emission of its own, and their transitions are pooled.
    decoding.py    The noise of behaviour beside a population is the error with which its counts decode it.
    recovery.py    A step whose filter has lost the state goes back to an earlier model.

The Lightning module, the search over starts and online refits all call `Learner.step`.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.series import Series
from gpssm_torch.gp.posterior import Basis, Posterior
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother, Sweep
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.svi import decoding, gauge
from gpssm_torch.svi.choices import Choices
from gpssm_torch.svi.natural import NaturalStep
from gpssm_torch.svi.optimiser import make_adam, set_step_size
from gpssm_torch.svi.priors import log_prior
from gpssm_torch.svi.recovery import Recovery
from gpssm_torch.svi.segments import MANY_TRIALS, Minibatch
from gpssm_torch.svi.sessions import Emissions, Ranks, mean_of_one_process, pooled

# More samples give η* and the gradient less noise, and each costs an evaluation of the kernel.
SAMPLED_ROWS = 2000  # a step draws about this many states, in as many paths as that takes
MOST_PATHS = 8
# The data hold a slow mode so loosely that sampling noise makes it wander. The linear part needs no kernel, and the
# Kalman smoother's paths are nearly free, so under that smoother the linear part gets more of them.
KALMAN_PATHS = 16

# The range of a noise's variance, in standard units. It only keeps the arithmetic finite.
NOISE_FLOOR = 1e-7
LOG_NOISE_CEILING = 12.0

Model = TypeVar("Model", bound=Member)


class Outcome(NamedTuple):
    """What a step's sweep says about the model as it was before the step."""

    bound: float  # per row
    ess: float  # the mean effective sample size, as a share of the particles


class _Draw(NamedTuple):
    """What one session's sweep gives a step."""

    log_normaliser: Tensor  # weighted to stand for all of the session's rows
    ess: Tensor
    samples: Samples
    all_samples: Samples  # for the linear dynamics


class Learner(Generic[Model]):
    """Learns `model` in place. `average` takes a mean over processes, for whatever does not go through autograd."""

    def __init__(self, model: Model, smoother: Smoother, settings: Choices) -> None:
        self.model = model
        self.smoother = smoother
        self.settings = settings
        self.average: Callable[[Tensor], Tensor] = mean_of_one_process
        self.ranks = Ranks()
        self.emissions = Emissions(model, settings)
        self.maps = self.emissions.maps[0]  # any session's would serve for the transition, which they share
        self.recovery = Recovery(model)
        self.gps = [gp for gp in (model.transition.gp, model.likelihood.gp) if gp is not None]
        self.num_steps = 0  # that were sound
        self.last: Samples | None = None  # those of the latest sound step

    def step(
        self,
        series: Series,
        minibatch: Minibatch,
        step_sizes: tuple[float, float],
        seed: int,
        optimizer: Any,
        backward: Callable[[Tensor], Any] = Tensor.backward,
    ) -> Outcome:
        """One iteration on a `minibatch` of the `series`. `step_sizes` are ρ, and λ over the learning rate."""
        rho, lambda_share = step_sizes
        num_rows = sum(series.lengths)
        optimizer.zero_grad()

        # Sample q*(x), eq. 12.
        parts = minibatch.by_session(series)
        draws = {session: self._draw(series, session, part, seed) for session, part in self.ranks.share(parts).items()}
        outcome = self._outcome(list(draws.values()), num_rows)
        if not self.recovery.is_sound(outcome.bound, minibatch):
            return self._recover(outcome, optimizer)
        self.recovery.note_sound_step(outcome.bound, num_rows)
        by_session = {session: draw.samples for session, draw in draws.items()}
        samples = pooled(list(by_session.values()))
        self.last = samples

        # Solve the linear parts. Before that, note the prior that η is relative to.
        natural = NaturalStep(self.model, rho, self.average)
        if not self.model.transition.is_frozen:
            all_samples = pooled([draw.all_samples for draw in draws.values()])
            has_trials = learns_first_state(self.model, series, minibatch)
            self.maps.update_transition(all_samples, rho, self.average, has_trials)
        owners = self.ranks.owners(parts)
        self.emissions.update(series, by_session, rho, self.average, owners)
        if self.num_steps % decoding.INTERVAL == 0:
            self.emissions.update_tied_noises(by_session, self.smoother, seed, rho, self.average, owners)
        self.num_steps += 1

        # η ← η + ρ (η* − η), and with that q(u), the bound as a function of θ.
        objective = self.step_natural(natural, samples, by_session)

        # θ ← θ + λ ∇L.
        if objective.requires_grad:
            backward(-objective / num_rows)
        set_step_size(optimizer, self.settings.learning_rate, lambda_share, self.recovery.count)
        optimizer.step()
        self._constrain_parameters()

        # Express η under the new θ.
        natural.follow_parameters(lambda basis: self._transition_evidence(basis, samples)[0])
        if gauge.has_free_scale(self.model, self.settings):
            gauge.normalise(self.model, [maps.curvatures for maps in self.emissions.maps])
        return outcome

    def step_natural(
        self, natural: NaturalStep, samples: Samples, by_session: dict[int, Samples] | None = None
    ) -> Tensor:
        """Step η towards η*. Returns the terms of eq. 9 that depend on θ, plus θ's log prior, ready for `backward`."""
        emission_gp = self.model.likelihood.gp
        basis = self.model.transition.gp.basis()
        emission_basis = None if emission_gp is None else emission_gp.basis()

        # η* of eq. 11 or 14, less the prior's share. The rest of ∑ ⟨Φ⟩ does not involve u.
        optimum, rest = self._transition_evidence(basis, samples)
        q = natural.step_transition(basis, optimum)

        transition_terms = rest + optimum.expected_log(q) - q.kl()
        prior_terms = log_prior(self.model, self.gps, self.settings)
        if emission_basis is None:
            return transition_terms + prior_terms + self.emissions.bound_terms(by_session or {0: samples})
        return transition_terms + prior_terms + self._step_emission(natural, emission_basis, samples)

    def _step_emission(self, natural: NaturalStep, basis: Basis, samples: Samples) -> Tensor:
        """∑ ⟨log p(y[t] | x[t])⟩ of a GP emission, less its KL. It also steps its own η."""
        likelihood = self.model.likelihood
        absorbed = natural.absorbed_by_emission(basis)
        q = absorbed.posterior()
        divergence = q.kl()
        row_terms, optimum, rho_share = likelihood.bound_term(samples, Posterior(basis, q))
        if optimum is not None:
            natural.step_emission(absorbed, optimum, rho_share)
        return (row_terms * samples.row_weights).sum() - divergence

    def _draw(self, series: Series, session: int, minibatch: Minibatch, seed: int) -> _Draw:
        """Sweep one session's part of a step."""
        model = self.emissions.maps[session].model
        batch = model.batch(series, minibatch.windows)
        auxiliary = auxiliary_model(model.transition, model.likelihood, batch, model.dtype, self.settings.objective)
        num_paths = KALMAN_PATHS if isinstance(self.smoother, KalmanSmoother) else _num_paths(minibatch)
        sweep = self.smoother.run(auxiliary, num_paths, derive_seed(seed, session) if session else seed)
        weights = torch.from_numpy(minibatch.weights).to(model.device)
        log_normaliser = (sweep.log_evidence * weights).sum() + 0 * sweep.states.sum()  # NaN if any state is not finite
        ess = (sweep.ess * weights).sum() / weights.sum()
        return _Draw(log_normaliser, ess, *_arrange_samples(batch, sweep, minibatch))

    def _outcome(self, draws: list[_Draw], num_rows: int) -> Outcome:
        """At q*(x) the bound is log Z − KL(q(u) ‖ p(u)), and the filter yields eq. 12's normaliser Z for free."""
        log_normaliser = torch.stack([draw.log_normaliser for draw in draws]).sum()
        divergence = sum(gp.posterior().q.kl() for gp in self.gps)
        bound = (log_normaliser - divergence) / num_rows
        ess = torch.stack([draw.ess for draw in draws]).mean()
        return Outcome(*self.average(torch.stack([bound, ess])).tolist())  # one wait for the device serves both

    def _transition_evidence(self, basis: Basis, samples: Samples) -> tuple[Statistics, Tensor]:
        return self.model.transition.evidence(
            basis, samples.z, samples.successors, samples.weights, objective=self.settings.objective
        )

    @torch.no_grad()
    def _constrain_parameters(self) -> None:
        """Bring θ back into its range, and restore the fixed entries of parameters that are learned in part."""
        for log_noise in (self.model.transition.log_noise, *self.model.likelihood.log_noises()):
            if log_noise.requires_grad:
                log_noise.clamp_(math.log(NOISE_FLOOR), LOG_NOISE_CEILING)
        for maps in self.emissions.maps:
            if maps.partly_fixed:
                parameters.fix(maps.model, maps.partly_fixed)
        for gp in self.gps:
            gp.keep_in_range()

    def _recover(self, failed: Outcome, optimizer: Any) -> Outcome:
        """Go back to the last sound model, forget the running averages since, and report that model's bound."""
        bound = self.recovery.roll_back()
        for maps in self.emissions.maps:
            maps.curvatures.clear()
        optimizer.state.clear()
        optimizer.step()  # it has no gradients, but Lightning counts its steps
        return Outcome(bound, failed.ess)

    def make_optimizer(self) -> torch.optim.Adam:
        """The optimiser that `step` takes."""
        partly_fixed = {name for maps in self.emissions.maps for name in maps.partly_fixed}
        wholly_fixed = set(self.maps.fixed) - partly_fixed
        return make_adam(self.model, self.gps, wholly_fixed)

    @property
    def recoveries(self) -> int:
        return self.recovery.count

    def state_dict(self) -> dict[str, Any]:
        first, *further = [maps.curvatures for maps in self.emissions.maps]
        own = {"curvatures": first, "further_curvatures": further, "num_steps": self.num_steps}
        return self.recovery.state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.recovery.load_state_dict(state)
        self.num_steps = state.get("num_steps", 0)
        tables = [state["curvatures"], *state.get("further_curvatures", ())]
        for maps, curvatures in zip(self.emissions.maps, tables, strict=True):
            maps.curvatures = dict(curvatures)


def learns_first_state(model: Member, series: Series, minibatch: Minibatch) -> bool:
    """Whether a step sees enough whole trials of counts. Otherwise p(x₀) has the moments of all the states."""
    lengths = series.lengths
    whole = all(window.stop - window.start == lengths[window.trial] for window in minibatch.windows)
    return model.likelihood.counts and len(lengths) >= MANY_TRIALS and whole


def _num_paths(minibatch: Minibatch) -> int:
    """How many sampled paths the GPs and the emission learn from."""
    counted_rows = (minibatch.weights > 0).sum()
    return min(MOST_PATHS, math.ceil(SAMPLED_ROWS / counted_rows))


def _arrange_samples(batch: Batch, sweep: Sweep, minibatch: Minibatch) -> tuple[Samples, Samples]:
    """The samples that the GPs and the emission learn from, and all that the sweep drew, for the linear dynamics."""
    weights = torch.from_numpy(minibatch.weights)
    all_samples = Samples.of(batch, sweep.states, sweep.successors, weights)
    num_paths = _num_paths(minibatch)
    if sweep.states.shape[1] <= num_paths:
        return all_samples, all_samples
    samples = Samples.of(batch, sweep.states[:, :num_paths], sweep.successors[:, :num_paths], weights)
    return samples, all_samples
