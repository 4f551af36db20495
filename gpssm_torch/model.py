"""The GP state-space model and its verbs."""

import math
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from gpssm_torch.data.epochs import has_several_epochs
from gpssm_torch.data.frames import as_frame
from gpssm_torch.data.series import Series
from gpssm_torch.inference import carried, densities, ranges, sessions, simulation, sweeps
from gpssm_torch.inference.estimates import estimate_states, sampled_rates
from gpssm_torch.inference.filter_state import FilterState
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.inference.results import Forecast, Sampled, Simulation, StateEstimate, in_layout
from gpssm_torch.inference.slopes import linearised
from gpssm_torch.inference.summary import Summary
from gpssm_torch.inference.tables import seconds_per_row, unit_names
from gpssm_torch.online import sessions as streams
from gpssm_torch.online import updates
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.ambient import cpu_by_default, verb
from gpssm_torch.runtime.checks import as_flag, given, require_count, warn_unused
from gpssm_torch.runtime.seeds import derive_seed, resolve_seed, seeded
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.module import ModuleLikelihood
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.storage.files import read_stored, warn_if_unfinished, write_stored
from gpssm_torch.storage.modules import build_modules, custom_roles
from gpssm_torch.storage.payload import damage_reported, fill_member, pack, payload_of

PREDICTIVE_PARTICLES = 512  # four times as many as train: a verb sweeps only once, and its result is final


class GPSSM(Member):
    """A Gaussian process state-space model with D states, U inputs and E channels. `fit` returns one.

    `y` is an array, tensor or frame of shape (T,), (T, E) or (B, T, E), or a list of trials, which gives a list
    of results. NaN marks an unobserved value. `inputs[t]` drives the step from t to t + 1 and feeds through to
    `y[t]`. Named columns are matched by name, an index of times is a clock, and a panel is a list of trials.
    So are the epochs of a pynapple object. Results have `to_frame()`, `to_xarray()` and `to_pynapple()`.
    Everything is in the user's units. Given `num_particles`, a verb uses a particle
    filter of that size in place of `smoother`.
    `float()` makes the PyTorch path sweep in float32; the parameters stay in float64.

    Args:
        transition: The dynamics. Calling it gives the next state's Pyro distribution.
        likelihood: The observation model.
        smoother: What the verbs use. Default: a particle smoother with 512 particles, or on a GPU the Kalman smoother.

    Attributes:
        output_names, input_names: The training data's column names, or None.
        delay: Each input's dead time in rows. Every verb applies it, and `transition` takes inputs that are delayed.
        record: How training went: the bound and effective sample size at each step, the starts tried, any warnings.
    """

    def __init__(self, transition: Transition, likelihood: Likelihood, smoother: Smoother | None = None) -> None:
        super().__init__(transition, likelihood, smoother or ParticleSmoother(PREDICTIVE_PARTICLES).as_default())
        self.others: tuple[Member, ...] = ()  # further members. Their delays add to this one's
        self.member_weights = np.ones((1, 1))

    @property
    def mixture(self) -> Mixture:
        """This model as the leader of all its members. Internal."""
        return Mixture((self, *self.others), self.member_weights)

    @mixture.setter
    def mixture(self, mixture: Mixture) -> None:
        self.others = mixture.members[1:]
        self.member_weights = mixture.weights

    def _view(self, number: int) -> Self:
        view = super()._view(number)
        view.others = tuple(member._view(number) for member in self.others)
        return view

    def forget_validation(self) -> None:
        super().forget_validation()
        self.mixture = Mixture((self,), np.ones((1, 1)))

    @property
    def state(self) -> Tensor:
        """The mean state (D,) at the last row that `fit` or `update` saw."""
        if self.stream is None:
            raise ValueError("The model has seen no data yet. Call fit or update first.")
        mean = self.stream.log_weights[0].exp() @ self.stream.points[0]
        return self.transition.state_scaler.restore(mean.to(self.device)).to(self.dtype)

    @verb
    def estimates(self) -> dict[str, Tensor]:
        """The parameters under the names that `fixed` and `priors` take. Noises are variances."""
        return {name: quantity.get().clone() for name, quantity in parameters.quantities(self).items()}

    @verb
    def smooth(
        self,
        y: Any,
        inputs: Any = None,
        *,
        num_samples: int = 50,
        num_particles: int | None = None,
        seed: int | None = None,
    ) -> StateEstimate:
        """The states given all of `y`: `.states` (S, T, D), and `.observation_mean` (T, E) with the gaps filled."""
        return self._estimate(y, inputs, num_samples, num_particles, seed, causal=False)

    @verb
    def filter(
        self,
        y: Any,
        inputs: Any = None,
        *,
        num_samples: int = 50,
        num_particles: int | None = None,
        seed: int | None = None,
    ) -> StateEstimate:
        """As `smooth`, but each row is given only the rows up to it, and its samples are not joined into paths."""
        return self._estimate(y, inputs, num_samples, num_particles, seed, causal=True)

    @verb
    def log_prob(self, y: Any, inputs: Any = None, *, num_particles: int | None = None, seed: int | None = 0) -> Tensor:
        """log p(y[t] | y[:t]) in nats, shape (T,). A row with nothing observed scores 0."""
        series = self.series(y, inputs)

        def log_probs(model: GPSSM, trials: Series, seed: int) -> list[Tensor]:
            return model._log_probs(trials, num_particles, seed)

        return in_layout(sessions.each_session(self, series, resolve_seed(seed), log_probs), series)

    @verb
    def advance(
        self,
        y: Any,
        inputs: Any = None,
        state: FilterState | list[FilterState] | None = None,
        *,
        num_particles: int | None = None,
        seed: int | None = 0,
    ) -> Any:
        """Filter new rows without learning, and return the `FilterState` after them, which `forecast` takes as `y`.

        Neither the model nor the earlier state changes, and the cost does not depend on the rows before.

        Args:
            y: The rows (T, E) that follow the state's last. Trials give a list of states, one for each.
            inputs: The rows (T, U) that follow the last input given. They may end one row before `y` does, for a
                controller that reads y[t] before it chooses u[t]. The next call's inputs then begin with u[t], in
                `advance` and in `forecast`. To give u[t] alone, pass None for `y`.
            state: What an earlier call returned, or None to begin a history.
            seed: Combined with the number of rows seen, so one seed serves a whole history.
        """
        mixtures = [model.mixture for model in self.sessions()]
        states = None if state is None else carried.checked_states(mixtures, state)
        trials, membership = carried.continuations(self, states, y, inputs)
        smoother = self._smoother(num_particles)
        results = carried.advanced(mixtures, states, trials, membership, resolve_seed(seed), smoother)
        single = carried.is_one_trial(y) if state is None else isinstance(state, FilterState)
        return results[0] if single else results

    @verb
    def forecast(
        self,
        y: Any,
        horizon: int,
        inputs: Any = None,
        *,
        num_samples: int = 256,
        num_particles: int | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """The `horizon` rows after `y`. `inputs` has len(y) + horizon rows. Each path keeps one sampled function.

        In place of the history, `y` can be a state from `advance`, or a list of them. `inputs` then holds the rows to
        come alone. If the state awaits its last row's input, they begin with that one, and their last may be left out.

        In a mixture, `.samples` come from the members by weight, and `.states` all come from the leading one.
        """
        horizon = require_count("horizon", horizon)
        samples = require_count("num_samples", num_samples)
        simulation.require_path_memory(self, samples, horizon, "horizon")
        series, states = self._past_and_future(y, inputs, horizon)
        simulation.require_path_memory(self, samples, horizon * len(states), "horizon")
        smoother = self._smoother(num_particles)
        seed = resolve_seed(seed)
        mixtures = [model.mixture for model in self.sessions()]
        results = []
        for trial, state in enumerate(states):
            mixture = mixtures[series.session_of(trial)]
            result = mixture.forecast(series, trial, samples, seed, smoother, state)
            ranges.warn_if_unfamiliar(self, series.inputs[trial][-horizon - 1 :], result.states)
            results.append(result)
        return in_layout(sessions.widened(self, series, results, seed), series, ahead=True)

    @verb
    def simulate(
        self,
        steps: int,
        initial_state: Any = None,
        inputs: Any = None,
        process_noise: bool = True,
        *,
        num_samples: int = 50,
        seed: int | None = None,
    ) -> Simulation:
        """Run the model freely, each path under one sampled function. `inputs` has shape (steps, U).

        Row 0 of the states is `initial_state`, of shape (D,) or (S, D). By default it is drawn from p(x₀), which
        has the mean and covariance of the training states.
        """
        steps = require_count("steps", steps)
        samples = require_count("num_samples", num_samples)
        seed = resolve_seed(seed)
        simulation.require_path_memory(self, samples, steps, "steps")
        series = self._unobserved(steps, inputs)
        first = self.sessions()[0]
        noisy = as_flag("process_noise", process_noise)
        results = []
        for trial, window in enumerate(series.whole()):  # there are several if the inputs have several epochs
            start = self._first_states(initial_state, samples, derive_seed(seed, 2 * trial))
            batch = first.batch(series, [window])
            result = simulation.simulate(first, start, batch.inputs[0], batch, noisy, derive_seed(seed, 2 * trial + 1))
            ranges.warn_if_unfamiliar(self, series.inputs[trial], result.states)
            results.append(result)
        return in_layout(sessions.widened(self, series, results, seed), series)

    @verb
    def rates(
        self,
        y: Any,
        inputs: Any = None,
        *,
        bin_width: float | None = None,
        num_samples: int = 100,
        seed: int | None = None,
    ) -> Sampled:
        """Firing rates in hertz, given all of the counts `y`: `.mean` (T, E), `.quantile(q)` and `.samples` (S, T, E).

        `bin_width` is in seconds, and is known to a model whose training data had times. The samples vary with the
        states, and with what is uncertain in a population's readout. Channels of real values are left out.
        """
        bin_width = bin_width or seconds_per_row(self)
        if not self.likelihood.counts or not isinstance(bin_width, float | int) or not 0 < bin_width < math.inf:
            raise ValueError(f"rates needs a model of counts, and a positive bin_width in seconds, got {bin_width!r}.")
        series = self.series(y, inputs)
        samples = require_count("num_samples", num_samples)
        seed = resolve_seed(seed)

        def rates_per_bin(model: GPSSM, trials: Series, seed: int) -> list[Tensor]:
            return sampled_rates(model.mixture, trials, self._smoother(None), samples, seed)

        per_bin = sessions.each_session(self, series, seed, rates_per_bin)
        if sessions.is_padded(series):
            per_bin = sessions.widened_rates(self, series, per_bin, self._estimates(series, samples, None, seed, False))
        return in_layout([Sampled(trial.div_(bin_width)) for trial in per_bin], series, names=unit_names(self, series))

    @verb
    def linearise(self, state: Any, inputs: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A (D, D), B (D, U), C (E, D) and F (E, U) of the mean model at `state` (D,) and `inputs` (U,).

        They are for deviations from that point, in the user's units, with a time step of one row, as
        `scipy.signal.StateSpace(*matrices, dt=1)` and `control.ss(*matrices, 1)` take them. They leave out `delay`.
        """
        point = self.transition.standardise(state, inputs)
        return sessions.stacked_slopes(self, [linearised(model, point) for model in self.sessions()])

    @torch.inference_mode(False)
    @verb
    def update(
        self,
        y: Any,
        inputs: Any = None,
        *,
        new_sequence: bool = False,
        forgetting: float = 1.0,
        follow: bool = True,
        seed: int | None = 0,
    ) -> None:
        """Learn from the next chunk of the stream, in place. If the chunk is refused, nothing changes.

        q(u) learns from each row at once, and the noises and the linear part from every hundred. If the system has
        changed, a warning gives the row, which `record["changes"]` keeps.

        Args:
            y: One or more rows, which continue the training data or the last chunk. Further trials start afresh.
            inputs: One row for each row of `y`.
            new_sequence: This chunk does not continue the last one.
            forgetting: What is known fades by this factor at every row. Below 1, a change is also learned afresh.
            follow: Add or move inducing points where the state goes beyond those that there are.
            seed: Combined with the number of rows seen, so one seed serves a whole stream.
        """
        if not isinstance(forgetting, float | int) or not 0 < forgetting <= 1:
            raise ValueError(f"forgetting must be above 0 and at most 1, such as 0.999, got {forgetting!r}.")
        new_sequence = as_flag("new_sequence", new_sequence)
        follow = as_flag("follow", follow)
        series = self.checked(y, inputs)
        self.notice_freezing()
        update = updates.update if series.sessions is None else streams.update
        kept = update(self, series, new_sequence, float(forgetting), follow, resolve_seed(seed))
        if self.others:
            self.mixture = self.mixture.faded(kept)

    @verb
    def summary(self) -> str:
        """Whether to trust the model, in plain words: its accuracy, its bands, its range, and what to try next."""
        return Summary.of(self.mixture)

    def _repr_html_(self) -> str:
        return Summary.of(self.mixture)._repr_html_()

    @verb
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its stream, to one file that `load` opens. The write is atomic."""
        write_stored(pack(self.mixture), path)

    def _past_and_future(self, y: Any, inputs: Any, horizon: int) -> tuple[Series, Sequence[FilterState | None]]:
        """A forecast's trials, and for each, any state that stands for the rows before it."""
        if not carried.is_state(y):
            series = self.series(y, inputs, horizon)
            return series, [None] * len(series.lengths)
        states = carried.checked_states([model.mixture for model in self.sessions()], y)
        trials, membership = carried.continuations(self, states, None, inputs, horizon)
        return carried.as_one_series(self, trials, membership, isinstance(y, FilterState)), states

    def _unobserved(self, steps: int, inputs: Any) -> Series:
        """So many rows with nothing observed, on the index of the inputs if they have one."""
        frame = as_frame(inputs)
        rows = steps
        if frame is not None:
            rows = len(frame)
        elif np.ndim(inputs):
            rows = len(inputs)
        is_condition = rows == 1 and self.transition.conventions.per_trial
        if rows != steps and not is_condition:
            raise ValueError(f"inputs has {rows} rows, and needs one for each of the {steps} steps.")
        gaps = np.full((steps, self.likelihood.output_dim), np.nan)
        if frame is None or rows != steps or frame.index.nlevels > 1 or has_several_epochs(inputs):
            return self.series(gaps, inputs)
        return self.series(pd.DataFrame(gaps, frame.index), frame)

    def _first_states(self, initial_state: Any, samples: int, seed: int) -> Tensor:
        """Standardised, of shape (S, D)."""
        if initial_state is None:
            with seeded(seed, self.device):
                return seeds.sample(self.transition.initial_distribution(), (samples,))
        states = self.transition.as_rows("initial_state", initial_state, self.transition.state_dim)
        has_shape = states.ndim <= 2 and states[..., 0].numel() in (1, samples)
        if not has_shape or not bool(states.isfinite().all()):
            raise ValueError(f"initial_state must be finite, of shape (D,) or (num_samples={samples}, D).")
        return self.transition.state_scaler.standardise(states).expand(samples, -1)

    def _smoother_for_device(self) -> Smoother:
        return KalmanSmoother(self.backend) if self._replaces_particles() else self.assigned_smoother

    def _replaces_particles(self) -> bool:
        """Particles take a row at a time, which is slow on a device. So there they run only if they were asked for."""
        is_default = getattr(self.assigned_smoother, "is_default", False)
        return is_default and not self.marker.is_cpu and not isinstance(self.likelihood, ModuleLikelihood)

    def _smoother(self, num_particles: int | None) -> Smoother:
        if num_particles is None:
            return self.smoother
        return ParticleSmoother(num_particles, backend=self.backend)

    def _log_probs(self, series: Series, num_particles: int | None, seed: int) -> list[Tensor]:
        # Where a Gaussian filter stands in for particles, its own evidence for counts would be no density.
        stands_in = self.likelihood.counts and num_particles is None and self._replaces_particles()
        if not (self.likelihood.has_full_readout or stands_in):
            return sweeps.log_probs(self, series, self._smoother(num_particles), seed)
        samples = densities.SAMPLES if num_particles is None else require_count("num_particles", num_particles, 2)
        return densities.mixture_log_densities(self.mixture, series, seed, samples)

    def _estimate(
        self, y: Any, inputs: Any, samples: int, particles: int | None, seed: int | None, causal: bool
    ) -> Any:
        series = self.series(y, inputs)
        samples = require_count("num_samples", samples)
        seed = resolve_seed(seed)
        results = self._estimates(series, samples, particles, seed, causal)
        return in_layout(sessions.widened(self, series, results, seed), series)

    def _estimates(
        self, series: Series, samples: int, particles: int | None, seed: int, causal: bool
    ) -> list[StateEstimate]:
        def estimates(model: GPSSM, trials: Series, seed: int) -> list[StateEstimate]:
            return estimate_states(model.mixture, trials, self._smoother(particles), samples, seed, causal)

        return sessions.each_session(self, series, seed, estimates)


def restore(payload: dict[str, Any], **instances: nn.Module | None) -> GPSSM:
    """The model in a payload of `pack`."""
    with damage_reported():
        model = GPSSM(*build_modules(payload, instances))
        fill_member(model, payload)
        others = [restore(member, **instances) for member in payload["others"]]
        model.mixture = Mixture((model, *others), np.array(payload["weights"]))
    return model


def load(
    path: str | os.PathLike[str],
    *,
    kernel: nn.Module | None = None,
    mean: nn.Module | None = None,
    likelihood: nn.Module | None = None,
    physics: nn.Module | None = None,
) -> GPSSM:
    """Open a file of `GPSSM.save`, a checkpoint of ours, or a run's folder, on the CPU. No code in it is run.

    A module of your own class is stored by its values alone: pass a new instance, under the name that `fit` took.
    """
    instances = {"kernel": kernel, "mean": mean, "likelihood": likelihood, "physics": physics}
    with cpu_by_default():
        content = read_stored(path)
        payload = payload_of(content, path)
        model = restore(payload, **instances)
    warn_if_unfinished(content, path)
    needless = [role for role in given(**instances) if role not in custom_roles(payload)]
    warn_unused(needless, "the file holds its own")
    return model
